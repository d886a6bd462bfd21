# The primal and dual solution of a basis, for costs and bounds that the method may shift.

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libcpp.vector cimport vector

from pyomo_gqopt._numerics.randomness cimport hash_integer
from pyomo_gqopt._numerics.simplex.model cimport (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    FAILED,
    INFEASIBLE,
    UNFINISHED,
    LpModel,
    LpStatus,
)

# A bound of larger magnitude is treated as infinite, as in HiGHS.
cdef double INFINITE_BOUND = 1e20
# The rounding error of a sum, relative to the magnitude of its terms.
cdef double RELATIVE_ERROR = 1e-14
# A nonbasic variable is at a larger bound only if its reduced cost or its other bound forces it.
cdef double LARGE_BOUND = 1e6
# The safe bound multiplies the error of a reduced cost by the variable's range. If a range exceeds
# this, the reduced costs get iterative refinement.
cdef double WIDE_RANGE = 1e3


@cython.final
cdef class Vertex:
    """All arrays but `cost` are indexed by variable, and `reduced` holds only for nonbasic ones.

    With b the active bounds of the nonbasic variables, M'x = b and M·reduced = cost.
    """

    cdef LpModel lp
    cdef Basis basis
    cdef vector[double] cost, lower, upper, value, reduced, tolerance
    cdef double objective, cost_scale, primal_tolerance, dual_tolerance
    cdef bint cost_is_shifted, bounds_are_shifted, has_wide_ranges
    cdef int64_t random_state

    def __init__(self, Basis basis):
        self.lp, self.basis = basis.lp, basis

    cdef inline double get_primal_violation(self, int variable) noexcept nogil:
        cdef double value = self.value[variable]
        cdef double excess = max(self.lower[variable] - value, value - self.upper[variable])
        return excess if excess > self.tolerance[variable] else 0.0

    cdef inline double get_excess_violation(self, int variable) noexcept nogil:
        """Return a value that is positive if `get_primal_violation` is. It needs no branch."""
        cdef double value = self.value[variable]
        cdef double excess = max(self.lower[variable] - value, value - self.upper[variable])
        return excess - self.tolerance[variable]

    cdef inline double get_dual_violation(self, int variable) noexcept nogil:
        # The safe bound loses reduced cost times range, so wide ranges get a tighter tolerance.
        cdef double span = self.upper[variable] - self.lower[variable]
        cdef double excess = self.reduced[variable] * (self.basis.status[variable] - 1)
        if self.is_free(variable):
            excess = fabs(excess)
        return excess if span > 0 and excess * min(max(span, 1.0), 1e3) > self.dual_tolerance else 0

    cdef inline bint is_free(self, int variable) noexcept nogil:
        return self.lower[variable] == -INFINITY and self.upper[variable] == INFINITY

    cdef inline void move_basic(self, int variable, double step) noexcept nogil:
        self.value[variable] += step

    cdef inline void move_nonbasic(self, int variable, double step) noexcept nogil:
        self.value[variable] += step
        self.objective += step * self.reduced[variable]

    cdef inline void decrease_reduced_cost(self, int variable, double amount) noexcept nogil:
        self.reduced[variable] -= amount

    cdef inline void flip_bound(self, int variable) noexcept nogil:
        self.basis.status[variable] = AT_LOWER + AT_UPPER - self.basis.status[variable]

    cdef bint load_cost(self) noexcept nogil:
        """Load the model's cost. Return False if it is not finite."""
        cdef double value, total = 0.0, largest = 1.0
        self.cost = self.lp.cost
        for value in self.cost:
            total += fabs(value)
            largest = max(largest, fabs(value))
        self.cost_scale, self.cost_is_shifted = largest, False
        return total < INFINITY

    cdef LpStatus load_bounds(self) noexcept nogil:
        """Load the model's bounds. Return UNFINISHED unless they are crossed or invalid."""
        cdef int variable, n = self.lp.n, size = n + self.lp.get_row_count()
        cdef double lower, upper
        cdef LpStatus status = UNFINISHED
        self.lower.resize(size)
        self.upper.resize(size)
        self.value.resize(size)
        self.reduced.resize(size)
        self.tolerance.resize(size)
        for variable in range(size):
            if variable < n:
                lower, upper = self.lp.lower[variable], self.lp.upper[variable]
            else:
                lower, upper = self.lp.row_lower[variable - n], self.lp.row_upper[variable - n]
            if not (lower <= upper and lower < INFINITY and upper > -INFINITY):
                if not fabs(lower - upper) < INFINITY:
                    return FAILED
                if lower - upper > self.primal_tolerance + RELATIVE_ERROR * fabs(lower):
                    status = INFEASIBLE
                upper = lower
            self.lower[variable] = lower if lower > -INFINITE_BOUND else -INFINITY
            self.upper[variable] = upper if upper < INFINITE_BOUND else INFINITY
        self.has_wide_ranges = False
        for variable in range(n):
            self.has_wide_ranges |= self.upper[variable] - self.lower[variable] > WIDE_RANGE
        self.bounds_are_shifted = False
        self.basis.add_work(2 * size)
        return status

    cdef void loosen_tolerances(self) noexcept nogil:
        self.primal_tolerance *= 3
        self.dual_tolerance *= 5

    cdef void use_phase_one_bounds(self) noexcept nogil:
        """Set the bounds of Fourer's auxiliary problem.

        Every basis can then be made dual feasible by flips, and the optimal one minimises the sum
        of dual infeasibilities for the original bounds.
        """
        cdef int variable
        for variable in range(self.basis.size):
            if variable >= self.basis.n and self.is_free(variable):
                continue  # a free row is always basic
            self.lower[variable] = -1.0 if self.lower[variable] == -INFINITY else 0.0
            self.upper[variable] = 1.0 if self.upper[variable] == INFINITY else 0.0
        self.bounds_are_shifted = True

    cdef void correct_statuses(self) noexcept nogil:
        """Move nonbasic variables off infinite bounds, and off large ones at zero reduced cost."""
        cdef int variable
        cdef double active_magnitude, opposite_magnitude
        for variable in self.basis.nonbasic:
            active_magnitude, opposite_magnitude = (
                fabs(self.lower[variable]),
                fabs(self.upper[variable]),
            )
            if self.basis.status[variable] == AT_UPPER:
                active_magnitude, opposite_magnitude = opposite_magnitude, active_magnitude
            if active_magnitude > LARGE_BOUND:
                if opposite_magnitude < active_magnitude and (
                    active_magnitude == INFINITY or self.reduced[variable] == 0
                ):
                    self.flip_bound(variable)
                elif active_magnitude == INFINITY:
                    self.basis.status[variable] = AT_LOWER
        self.basis.add_work(3 * self.basis.n)

    cdef bint compute_values(self) noexcept nogil:
        """Compute the primal values. Return False if they are not finite."""
        cdef int k, variable, _attempt, n = self.basis.n
        cdef double residual
        cdef bint accurate
        for k in range(n):
            self.value[k] = 0.0
        for _attempt in range(3):
            accurate = _attempt > 0
            self.basis.scratch.clear()
            for k in range(n):
                variable = self.basis.nonbasic[k]
                residual = _get_nonbasic_value(self, variable)
                if _attempt:
                    residual -= self.value[variable]
                    accurate &= fabs(residual) <= 0.1 * self.tolerance[variable]
                self.basis.scratch.set_entry(k, residual)
            if accurate:
                break
            self.basis.lu.solve_transposed(self.basis.scratch, 0.0, False)
            for k in range(n):
                self.value[k] += self.basis.scratch.values[k]
                if self.basis.status[k] != BASIC:
                    self.value[k] = _get_nonbasic_value(self, k)
            if not self._compute_activities():
                return False
        self.objective = 0.0
        for k in range(n):
            self.objective += self.cost[k] * self.value[k]
            self.value[self.basis.nonbasic[k]] = _get_nonbasic_value(self, self.basis.nonbasic[k])
        return True

    cdef bint _compute_activities(self) noexcept nogil:
        cdef int j, p, row, n = self.basis.n
        cdef double term, total, magnitude, total_magnitude = 0.0
        for j in range(n):
            self.tolerance[j] = self.primal_tolerance + RELATIVE_ERROR * fabs(self.value[j])
            total_magnitude += self.tolerance[j]
        for row in range(self.basis.size - n):
            total = magnitude = 0.0
            for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                term = self.lp.values[p] * self.value[self.lp.columns[p]]
                total += term
                magnitude += fabs(term)
            self.value[n + row] = total
            self.tolerance[n + row] = self.primal_tolerance + RELATIVE_ERROR * magnitude
            total_magnitude += magnitude
        self.basis.add_work(10 * n + 3 * self.basis.size + self.lp.values.size())
        return total_magnitude < INFINITY

    cdef void compute_reduced_costs(self, bint refined) noexcept nogil:
        cdef int k
        self.solve_for_cost(self.cost.data(), refined)
        for k in range(self.basis.n):
            self.reduced[self.basis.nonbasic[k]] = self.basis.row.values[k]

    cdef void solve_for_cost(self, const double *cost, bint refined) noexcept nogil:
        """Write the reduced costs for `cost` to `basis.row`."""
        cdef int j
        self.basis.row.clear()
        for j in range(self.basis.n):
            self.basis.row.set_entry(j, cost[j])
        self.basis.lu.solve(self.basis.row, 0.0, False)
        if refined and self.has_wide_ranges:
            self.basis.refine_row(cost)
        self.basis.add_work(3 * self.basis.n)

    cdef bint is_primal_feasible(self) noexcept nogil:
        cdef int variable
        self.basis.add_work(self.basis.size)
        for variable in range(self.basis.size):
            if self.get_primal_violation(variable) > 0:
                return False
        return True

    cdef bint is_dual_feasible(self) noexcept nogil:
        cdef int variable
        self.basis.add_work(2 * self.basis.n)
        for variable in self.basis.nonbasic:
            if self.get_dual_violation(variable) > 0:
                return False
        return True

    cdef double flip_to_dual_feasibility(self) noexcept nogil:
        """Flip bounds, and return the largest remaining violation. Invalidates `value`."""
        cdef int variable
        cdef double violation, span, largest = 0.0
        for variable in self.basis.nonbasic:
            violation = self.get_dual_violation(variable)
            if violation > 0:
                span = self.upper[variable] - self.lower[variable]
                if span < LARGE_BOUND or (span < INFINITY and violation > self.dual_tolerance):
                    self.flip_bound(variable)
                else:
                    largest = max(largest, violation)
        self.basis.add_work(3 * self.basis.n)
        return largest

    cdef void shift_to_dual_feasibility(self) noexcept nogil:
        cdef int variable
        for variable in self.basis.nonbasic:
            if self.get_dual_violation(variable) > 0:
                self.shift_cost(variable, -self.reduced[variable])

    cdef void shift_cost(self, int variable, double amount) noexcept nogil:
        """Add `amount` to the reduced cost of one nonbasic variable, and change no other."""
        cdef int p, row = variable - self.basis.n
        self.reduced[variable] += amount
        self.objective += amount * self.value[variable]
        self.cost_is_shifted = True
        if row < 0:
            self.cost[variable] += amount
        else:
            for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                self.cost[self.lp.columns[p]] += amount * self.lp.values[p]

    cdef void shift_bound(self, int variable) noexcept nogil:
        """Relax the bounds of `variable` to include its value."""
        self.lower[variable] = min(self.lower[variable], self.value[variable])
        self.upper[variable] = max(self.upper[variable], self.value[variable])
        self.bounds_are_shifted = True

    cdef void perturb_cost(self, double size) noexcept nogil:
        """Moves the reduced costs away from zero by different amounts, which breaks ties."""
        cdef int variable
        cdef double amount
        for variable in self.basis.nonbasic:
            if self.lower[variable] < self.upper[variable] and not self.is_free(variable):
                amount = size * self.cost_scale * self._draw_random()
                self.shift_cost(variable, amount * (1 - self.basis.status[variable]))
        self.basis.add_work(12 * self.basis.n)

    cdef void perturb_bounds(self, double size) noexcept nogil:
        """Moves the bounds of basic variables away from their values."""
        cdef int variable
        cdef double amount
        for variable in range(self.basis.size):
            if self.basis.status[variable] == BASIC:
                amount = size * self._draw_random()
                if self.value[variable] - self.lower[variable] < amount:
                    self.lower[variable] -= amount
                if self.upper[variable] - self.value[variable] < amount:
                    self.upper[variable] += amount
        self.bounds_are_shifted = True
        self.basis.add_work(6 * self.basis.size)

    cdef double _draw_random(self) noexcept nogil:
        """Return a pseudorandom number in [1, 2)."""
        self.random_state += 1
        return 1 + (hash_integer(self.random_state) & 0xFFFFFF) / 16777216.0


cdef inline double _get_nonbasic_value(Vertex vertex, int variable) noexcept nogil:
    cdef double lower = vertex.lower[variable], upper = vertex.upper[variable]
    cdef double bound = upper if vertex.basis.status[variable] == AT_UPPER else lower
    return bound if bound > -INFINITY else 0.0
