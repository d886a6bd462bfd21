"""Depth-first search over boxes, which bound the integer variables and then the outcomes.

A plane (κ, s) bounds the objective from below by κ + Σ y[i] (s[i] − y[i]), which is minimal at a
corner. Its rounding error is subtracted, since a box bound may be much larger than the optimum.
"""

cimport cython
from libc.math cimport INFINITY, fabs, floor, isfinite, rint, sqrt

from pyomo_gqopt._methods.lowrank.planes cimport PlanePool
from pyomo_gqopt._numerics.dense_qp.active_set cimport ActiveSet
from pyomo_gqopt._numerics.dense_qp.certificate cimport Subproblem
from pyomo_gqopt._numerics.vectors cimport axpy
from pyomo_gqopt._search.pseudocosts cimport DOWN, UP, Pseudocosts

import numpy as np

from pyomo_gqopt._model import tolerances
from pyomo_gqopt._search.pseudocosts import create_pseudocost_table

cdef double ROUNDING = tolerances.ROUNDING
cdef double FEASIBILITY = tolerances.FEASIBILITY
cdef Py_ssize_t CAPACITY = 200
cdef double SLICE_WORK = 1e8  # steps of the active set, times the entries of its matrix
cdef double STEP_MARGIN = 1e-9  # so that rounding never cuts off an integer value
cdef double WIDTH_WEIGHT = 0.05  # relative to the secant error, in the branching score


cdef inline double compute_corner_term(double slope, double y) noexcept nogil:
    """y (slope − y), rounded down."""
    return y * (slope - y) - ROUNDING * fabs(y) * (fabs(slope) + fabs(y))


cdef double compute_tightened_end(
    double slope, double best_end, double other_end, double slack
) noexcept nogil:
    """Return where the concave term exceeds its value at `best_end` by `slack`.

    Return `other_end` unless the term stays above that value up to `other_end`.
    """
    cdef double base = compute_corner_term(slope, best_end), derivative, target, step, end
    if not compute_corner_term(slope, other_end) - base > slack:
        return other_end
    # After a step t the term has increased by t (derivative − t). Overshoot slightly, then verify.
    derivative = fabs(slope - 2 * best_end)
    target = 1.000001 * slack + 2 * ROUNDING * fabs(best_end) * (fabs(slope) + fabs(best_end))
    step = min(
        2 * target / (derivative + sqrt(max(derivative * derivative - 4 * target, 0.0))),
        fabs(other_end - best_end),
    )
    end = (
        min(best_end + step, other_end) if best_end < other_end else max(best_end - step, other_end)
    )
    return end if compute_corner_term(slope, end) - base >= slack else other_end


@cython.final
cdef class BoxStack:
    """The open boxes in one node's subtree, with their planes and pseudocosts.

    `indices` has the constraint index in `sub` for each dimension of a box. `integrality` has each
    integer's tolerance, and `magnitudes` the magnitude of each outcome's terms. A box is split
    without solving a QP if adding `error_fraction` of its secant error would prune it.
    """

    cdef Subproblem sub
    cdef PlanePool planes
    cdef Pseudocosts pseudocosts
    cdef const Py_ssize_t[::1] indices
    cdef const double[::1] integrality, magnitudes
    cdef Py_ssize_t integer_count, dimension
    cdef double error_fraction
    # Indexed by depth. `branched` is the integer whose branching created the box, or −1, and
    # `moved` is the signed distance from its relaxed value to its new bound.
    cdef double[:, ::1] lower, upper
    cdef double[::1] bounds, moved
    cdef int[::1] branched
    cdef readonly Py_ssize_t depth
    # For the top box: its relaxed point, its plane, and its secants' slopes.
    cdef double[::1] point, plane, slopes
    # For this slice: the node count, a bound on the pruned boxes, and whether `sub` has an
    # improving solution.
    cdef readonly Py_ssize_t nodes
    cdef readonly double pruned_bound
    cdef readonly bint has_new_solution
    cdef double cutoff, accuracy, incumbent
    # For all slices: the number of bounds that each reduction has tightened.
    cdef readonly Py_ssize_t plane_tightening_count, reduced_cost_fixing_count

    def __init__(self, Subproblem sub, indices, integrality, magnitudes, double error_fraction):
        self.sub, self.indices = sub, indices.astype(np.intp)
        self.magnitudes, self.error_fraction = magnitudes, error_fraction
        self.dimension, self.integer_count = len(indices), len(integrality)
        self.integrality = integrality
        self.planes = PlanePool(len(magnitudes))
        self.pseudocosts = Pseudocosts(create_pseudocost_table(self.integer_count))
        # The extra column keeps the address of the first outcome valid at rank 0.
        self.lower, self.upper = np.zeros((2, CAPACITY, self.dimension + 1))
        self.bounds, self.moved = np.zeros((2, CAPACITY))
        self.branched = np.zeros(CAPACITY, dtype=np.intc)
        self.point, self.plane, self.slopes = np.zeros((3, self.dimension + 1))

    def start_slice(self, double bound, box, double cutoff, double accuracy, double incumbent):
        """Begin a slice, with one Box on the stack."""
        cdef const double[::1] lower = box.lower, upper = box.upper
        cdef Py_ssize_t k
        for k in range(self.dimension):
            self.lower[0, k], self.upper[0, k] = lower[k], upper[k]
        self.bounds[0], self.branched[0], self.moved[0] = bound, box.branched, box.moved
        self.cutoff, self.accuracy, self.incumbent = cutoff, accuracy, incumbent
        self.depth, self.nodes, self.pruned_bound, self.has_new_solution = 1, 0, cutoff, False

    def pop(self):
        """Remove the top box, and return its bound and the fields of its Box."""
        if self.depth == 0:
            raise IndexError("no box is open")
        self.depth -= 1
        cdef Py_ssize_t top = self.depth
        lower = np.array(self.lower[top, : self.dimension])
        upper = np.array(self.upper[top, : self.dimension])
        return self.bounds[top], (lower, upper, self.branched[top], self.moved[top])

    def search_slice(self, ActiveSet solver, root, Py_ssize_t node_limit):
        """Process up to `node_limit` nodes, or until an improving solution is found.

        Return True if the top box requires another subsolver. `root` is the QP without secants. If
        `solver` is None, only the planes are used.
        """
        cdef const double[::1] c = root.c
        cdef double constant = root.constant
        cdef bint needs_fallback
        self.sub.load_data(root)
        with nogil:
            if solver is None:
                needs_fallback = self._prune_by_planes(node_limit)
            else:
                needs_fallback = self._search_with_active_set(solver, &c[0], constant, node_limit)
        return needs_fallback

    def relax_top(self):
        """Return the top box's bounds, and the slopes and the constant of its secants."""
        constant = self._load_relaxation()
        lower = np.array(self.lower[self.depth - 1, : self.dimension])
        upper = np.array(self.upper[self.depth - 1, : self.dimension])
        return lower, upper, np.array(self.slopes[: self.dimension - self.integer_count]), constant

    cdef bint _search_with_active_set(
        self, ActiveSet solver, const double *c, double constant, Py_ssize_t node_limit
    ) noexcept nogil:
        cdef Py_ssize_t n = self.sub.n, i, j
        cdef double last_step = solver.steps + SLICE_WORK / self.sub.row_count / self.sub.row_count
        while (
            solver.steps < last_step
            and not self.has_new_solution
            and self._prune_by_planes(node_limit)
        ):
            self.sub.constant = constant + self._load_relaxation()
            for j in range(n):
                self.sub.c[j] = c[j]
            for i in range(self.dimension - self.integer_count):
                j = self.indices[self.integer_count + i] - n
                axpy(self.slopes[i], &solver.dense.A[j, 0], &self.sub.c[0], n)
            if not solver.run_rounds():
                return True
            self.process_relaxation(solver.bound, solver.value)
        return False

    cdef bint _prune_by_planes(self, Py_ssize_t node_limit) noexcept nogil:
        """Prune and branch using only the planes. Return True once the top box requires a QP."""
        cdef Py_ssize_t top, k
        cdef double value, error
        while self.nodes < node_limit and 0 < self.depth < CAPACITY:
            top = self.depth - 1
            if self.bounds[top] >= self.cutoff:
                self.depth -= 1
                continue
            if self.planes.added_count == 0:
                return True
            value = self.planes.find_best_mixture(
                &self.lower[top, 0], &self.upper[top, 0], self.cutoff, &self.plane[0],
                &self.point[0]
            )
            error = 0.0
            for k in range(self.dimension):
                error += self._compute_secant_error(k, self.point[k])
            self._tighten_by_plane(top)
            if self.bounds[top] < self.cutoff:
                if not (
                    value + self.error_fraction * error > self.cutoff and error > self.accuracy
                ):
                    return True
                if not self._branch_top():
                    return True
            self.nodes += 1
        return False

    cdef inline double _compute_secant_error(self, Py_ssize_t k, double y) noexcept nogil:
        return (y - self.lower[self.depth - 1, k]) * (self.upper[self.depth - 1, k] - y)

    cdef double _load_relaxation(self) noexcept nogil:
        """−y² ≥ l·u − (l + u) y. Set the bounds of `sub` and `slopes`, and return Σ l·u."""
        cdef double constant = 0.0, low, high
        cdef Py_ssize_t k, i
        for k in range(self.dimension):
            low, high = self.lower[self.depth - 1, k], self.upper[self.depth - 1, k]
            self.sub.lower[self.indices[k]], self.sub.upper[self.indices[k]] = low, high
            i = k - self.integer_count
            if i >= 0:
                self.slopes[i] = -(low + high)
                constant += low * high
                constant -= ROUNDING * (fabs(low * high) + fabs(low + high) * self.magnitudes[i])
        return constant

    cpdef void process_relaxation(self, double bound, double value) noexcept nogil:
        """Replace the top box by its children, given its relaxation's `bound` and `value`."""
        cdef Py_ssize_t top = self.depth - 1, k
        self.nodes += 1
        for k in range(self.dimension):
            self.point[k] = self.sub.values[self.indices[k]]
        self.has_new_solution = self._compute_objective(value) < self.incumbent - self.accuracy
        if self.branched[top] >= 0:
            self.pseudocosts.add_observation(
                self.branched[top],
                UP if self.moved[top] > 0 else DOWN,
                min(bound, self.cutoff) - self.bounds[top],
                max(fabs(self.moved[top]), 1e-3),
            )
        self.bounds[top] = max(self.bounds[top], bound)
        if isfinite(bound):
            self._extract_plane(bound)
            if self.integer_count == 0:  # a plane found with integers fixed does not hold elsewhere
                self.planes.add_plane(&self.plane[0])
            if self.bounds[top] < self.cutoff:
                self._fix_by_reduced_costs(self.cutoff - bound)
                self._tighten_by_plane(top)
                if self.bounds[top] < self.cutoff and self._branch_top():
                    return
        self.depth -= 1
        self.pruned_bound = min(self.pruned_bound, self.bounds[top])

    cdef double _compute_objective(self, double value) noexcept nogil:
        """Convert the relaxation's `value` to the true objective, or inf if fractional."""
        cdef Py_ssize_t k
        for k in range(self.dimension):
            if k >= self.integer_count:
                value += self._compute_secant_error(k, self.point[k])
            elif fabs(self.point[k] - rint(self.point[k])) > FEASIBILITY:
                return INFINITY
        return value

    cdef void _extract_plane(self, double bound) noexcept nogil:
        """With multiplier μ on a bound e of the box: s = l + u + μ and κ = bound − l·u − μ·e."""
        cdef double size = fabs(bound), low, high, multiplier, side_term
        cdef Py_ssize_t k, i
        self.plane[0] = bound
        for k in range(self.integer_count, self.dimension):
            low, high = self.lower[self.depth - 1, k], self.upper[self.depth - 1, k]
            multiplier, i = self.sub.multipliers[self.indices[k]], k - self.integer_count
            side_term = multiplier * (low if multiplier > 0 else high)
            self.plane[1 + i] = low + high + multiplier
            self.plane[0] -= low * high + side_term
            size += fabs(low * high) + fabs(side_term)
            size += (fabs(low + high) + fabs(multiplier)) * self.magnitudes[i]
        self.plane[0] -= ROUNDING * size

    cdef void _tighten_by_plane(self, Py_ssize_t box) noexcept nogil:
        """The plane's bound reaches the cutoff in a ball about s/2. Cut off the slabs inside it."""
        cdef double *lower = &self.lower[box, self.integer_count]
        cdef double *upper = &self.upper[box, self.integer_count]
        cdef double bound = self.plane[0] - ROUNDING * fabs(self.plane[0]), slope, width
        cdef Py_ssize_t i
        for i in range(self.dimension - self.integer_count):
            slope = self.plane[1 + i]
            bound += min(compute_corner_term(slope, lower[i]), compute_corner_term(slope, upper[i]))
        if bound > self.bounds[box]:
            self.bounds[box] = bound
        if not bound < self.cutoff:
            return
        for i in range(self.dimension - self.integer_count):
            slope, width = self.plane[1 + i], upper[i] - lower[i]
            if compute_corner_term(slope, lower[i]) < compute_corner_term(slope, upper[i]):
                upper[i] = compute_tightened_end(slope, lower[i], upper[i], self.cutoff - bound)
            else:
                lower[i] = compute_tightened_end(slope, upper[i], lower[i], self.cutoff - bound)
            self.plane_tightening_count += upper[i] - lower[i] < width

    cdef void _fix_by_reduced_costs(self, double slack) noexcept nogil:
        """An integer with reduced cost g cannot move further than slack / |g| from its bound."""
        cdef Py_ssize_t top = self.depth - 1, k
        cdef double cost, steps, width
        for k in range(self.integer_count):
            cost = self.sub.multipliers[self.indices[k]]
            steps = floor(slack / fabs(cost) * (1 + STEP_MARGIN) + STEP_MARGIN)
            width = self.upper[top, k] - self.lower[top, k]
            if cost > 0 and isfinite(self.lower[top, k]):
                self.upper[top, k] = min(self.upper[top, k], self.lower[top, k] + steps)
            elif cost < 0 and isfinite(self.upper[top, k]):
                self.lower[top, k] = max(self.lower[top, k], self.upper[top, k] - steps)
            self.reduced_cost_fixing_count += self.upper[top, k] - self.lower[top, k] < width

    cdef bint _branch_top(self) noexcept nogil:
        """Branch on an integer or an outcome of the top box. Return False if none qualifies."""
        cdef Py_ssize_t top = self.depth - 1, integer, outcome
        cdef double gain, error, low, high, branch_point
        integer, gain = self._select_integer()
        outcome, error = self._select_outcome()
        if integer >= 0 and (outcome < 0 or error < max(gain, self.accuracy)):
            low, high = self.lower[top, integer], self.upper[top, integer]
            branch_point = min(max(floor(self.point[integer]), low), high - 1)
            self._split_top(integer, branch_point, branch_point + 1)
        elif outcome >= 0 and error * self.dimension > 1e-3 * self.accuracy:
            low, high = self.lower[top, outcome], self.upper[top, outcome]
            branch_point = (min(max(self.point[outcome], low), high) + (low + high) / 2) / 2
            self._split_top(outcome, branch_point, branch_point)
        else:
            return False
        return True

    cdef void _split_top(self, Py_ssize_t k, double left_upper, double right_lower) noexcept nogil:
        """Split dimension k, and push the child that is nearer to the relaxed point last."""
        cdef Py_ssize_t old = self.depth - 1, new = self.depth, left, right, i
        for i in range(self.dimension):
            self.lower[new, i], self.upper[new, i] = self.lower[old, i], self.upper[old, i]
        self.bounds[new] = self.bounds[old]
        left = new if self.point[k] < (left_upper + right_lower) / 2 else old
        right = old + new - left
        self.upper[left, k], self.lower[right, k] = left_upper, right_lower
        self.branched[left] = self.branched[right] = <int>k if k < self.integer_count else -1
        self.moved[left] = left_upper - self.point[k]
        self.moved[right] = right_lower - self.point[k]
        self._tighten_by_plane(left)
        self._tighten_by_plane(right)
        self.depth += 1

    cdef (Py_ssize_t, double) _select_outcome(self) noexcept nogil:
        """Return the outcome with the largest secant error, or −1, and that error."""
        cdef Py_ssize_t best_index = -1, k
        cdef double max_error = 0.0, low, high, error
        for k in range(self.integer_count, self.dimension):
            low, high = self.lower[self.depth - 1, k], self.upper[self.depth - 1, k]
            error = max(self._compute_secant_error(k, self.point[k]), 0.0)
            error += WIDTH_WEIGHT * (high - low) * (high - low)
            if error > max_error and high - low > 100 * ROUNDING * fabs(high):
                best_index, max_error = k, error
        return best_index, max_error

    cdef (Py_ssize_t, double) _select_integer(self) noexcept nogil:
        """Return the fractional integer with the best pseudocost score, or −1, and its gain."""
        cdef Py_ssize_t best_index = -1, k
        cdef double best = -1.0, expected = INFINITY, fraction, down, up, min_gain, score
        for k in range(self.integer_count):
            fraction = self.point[k] - floor(self.point[k])
            if self.lower[self.depth - 1, k] == self.upper[self.depth - 1, k]:
                continue
            if min(fraction, 1 - fraction) > self.integrality[k]:
                down = self.pseudocosts.get_unit_gain(<int>k, DOWN) * fraction
                up = self.pseudocosts.get_unit_gain(<int>k, UP) * (1 - fraction)
                min_gain = 1e-3 * max(down, up)
                score = max(down, min_gain) * max(up, min_gain)
                if score > best:
                    best_index, best, expected = k, score, (down + up) / 2
        return best_index, INFINITY if self.pseudocosts.is_empty() else expected
