# One iteration of the dual and of the primal simplex method: pricing, ratio test and updates.

cimport cython
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, copysign, fabs
from libcpp.algorithm cimport sort
from libcpp.vector cimport vector

from pyomo_gqopt._numerics.simplex.model cimport AT_LOWER, AT_UPPER, BASIC

# Partial pricing scans this many candidates, plus more in proportion to the last iteration's cost.
cdef int MIN_CANDIDATES = 300
# Pricing is repeated if the exact weight exceeds this multiple of the estimate.
cdef double MAX_WEIGHT_ERROR = 4.0
cdef double MIN_WEIGHT = 1e-4
cdef double MAX_WEIGHT = 1e30
cdef double DEVEX_RESET = 1e8
# The ratio test prefers a shorter step to a pivot below this fraction of the largest.
cdef double PIVOT_FRACTION = 0.1
# The fraction of a tolerance that Harris's ratio test may use.
cdef double HARRIS_FRACTION = 0.5


cdef enum StepResult:
    MOVED  # one iteration is done
    STALLED  # one iteration is done, but the objective is unchanged
    FEASIBLE  # nothing is violated
    UNBLOCKED  # the ratio test found no pivot for `selected`
    INACCURATE  # the factors gave two values for the pivot

cdef struct Breakpoint:
    double ratio, rate, slack, span
    int variable


@cython.final
cdef class Pricing:
    """Selects a variable of large violation²/weight, from a list of all violated variables."""

    cdef vector[double] weight
    cdef vector[double] _violation
    cdef vector[int] _candidates, _is_listed
    cdef int _count, _cursor

    cdef void reset(self, int size) noexcept nogil:
        self._violation.resize(size)
        self._candidates.resize(size + 1)
        self._is_listed.assign(size, 0)
        self._count = self._cursor = 0

    cdef inline void set_violation(self, int variable, double violation) noexcept nogil:
        cdef int is_new = <int>(violation > 0) & ~self._is_listed[variable]
        self._violation[variable] = violation
        self._candidates[self._count] = variable
        self._count += is_new
        self._is_listed[variable] |= is_new

    cdef int select_candidate(self, Basis basis) noexcept nogil:
        """Return the best candidate, or −1 if nothing is violated."""
        cdef int variable, best = -1, k = self._cursor
        cdef int remaining = min(
            self._count, MIN_CANDIDATES + 4 * (basis.edge.count + basis.row.count)
        )
        cdef double violation, merit = -1.0
        basis.operations += 3 * remaining
        while self._count and (remaining > 0 or best < 0):
            remaining -= 1
            if k >= self._count:
                k = 0
            variable = self._candidates[k]
            violation = self._violation[variable]
            if violation > 0:
                k += 1
                if best < 0 or violation * violation > merit * self.weight[variable]:
                    best, merit = variable, violation * violation / self.weight[variable]
            else:
                self._is_listed[variable] = 0
                self._count -= 1
                self._candidates[k] = self._candidates[self._count]
        self._cursor = k if self._count > MIN_CANDIDATES else 0
        return best


cdef class Pivoting:
    cdef Basis basis
    cdef Vertex vertex
    cdef Pricing pricing
    cdef int selected
    cdef vector[Breakpoint] _breakpoints

    def __init__(self, Vertex vertex):
        self.basis, self.vertex, self.pricing = vertex.basis, vertex, Pricing()

    cdef void price_all(self) noexcept nogil:
        """Rebuild the candidate list. Call this whenever the vertex has been recomputed."""

    cdef StepResult run_iteration(self, double min_pivot) noexcept nogil:
        return FEASIBLE


@cython.final
cdef class DualPivoting(Pivoting):
    """Exact or approximate steepest edge, and the bound-flipping ratio test of Harris's type.

    `selected` is the leaving variable. `direction` is 1 if it must increase, else −1.
    `row_density` is a moving average over the rows of the tableau.
    """

    cdef double direction, row_density
    cdef bint is_steepest
    cdef double weight_work
    cdef vector[int] _flips, _slots

    cdef void price_all(self) noexcept nogil:
        cdef int variable
        self.pricing.reset(self.basis.size)
        for variable in range(self.basis.size):
            self.pricing.set_violation(variable, self.vertex.get_excess_violation(variable))
        self.basis.add_work(2 * self.basis.size)

    cdef StepResult run_iteration(self, double min_pivot) noexcept nogil:
        cdef double weight = self._select_leaving()
        cdef int k, slot, entering, leaving = self.selected
        if leaving < 0:
            return FEASIBLE
        cdef bint increases = self.vertex.value[leaving] < self.vertex.lower[leaving]
        self.direction = 1.0 if increases else -1.0
        entering = self._run_ratio_test(min_pivot)
        if entering < 0:
            return UNBLOCKED
        self.basis.compute_edge(entering)
        if not self.basis.is_pivot_accurate(entering, leaving):
            return INACCURATE

        cdef double pivot = self.basis.row.values[self.basis.slot[entering]]
        if self.vertex.reduced[entering] * pivot * self.direction < 0:
            self.vertex.shift_cost(entering, -self.vertex.reduced[entering])
        self._apply_bound_flips()
        cdef double bound = self.vertex.lower[leaving] if increases else self.vertex.upper[leaving]
        cdef double step = (bound - self.vertex.value[leaving]) / pivot
        cdef double reduced = self.vertex.reduced[entering], dual_step = reduced / pivot
        self._move_along_edge(step, weight, pivot)
        self.vertex.move_nonbasic(entering, step)
        self.vertex.value[leaving] = bound
        for k in range(self.basis.row.count):
            slot = self.basis.row.index[k]
            self.vertex.decrease_reduced_cost(
                self.basis.nonbasic[slot], dual_step * self.basis.row.values[slot]
            )
        self.vertex.reduced[leaving] = dual_step
        self.pricing.weight[entering] = _clip_weight(weight / (pivot * pivot))
        self.pricing.set_violation(entering, self.vertex.get_excess_violation(entering))
        self.pricing.set_violation(leaving, 0.0)
        self.basis.exchange_variables(entering, leaving, AT_LOWER if increases else AT_UPPER)
        return MOVED if fabs(reduced) > self.vertex.dual_tolerance else STALLED

    cdef double _select_leaving(self) noexcept nogil:
        """Select the leaving variable and compute its row. Return its weight, ‖row of B⁻¹‖²."""
        cdef int k, slot, _attempt
        cdef double estimate, entry, weight = 1.0
        for _attempt in range(8):
            self.selected = self.pricing.select_candidate(self.basis)
            if self.selected < 0:
                break
            self.basis.compute_row(self.selected)
            weight = self.selected >= self.basis.n
            for k in range(self.basis.row.count):
                slot = self.basis.row.index[k]
                entry = self.basis.row.values[slot] * (self.basis.nonbasic[slot] >= self.basis.n)
                weight += entry * entry
            estimate = self.pricing.weight[self.selected]
            self.pricing.weight[self.selected] = _clip_weight(weight)
            if weight <= MAX_WEIGHT_ERROR * estimate:
                break
        self.row_density += 0.05 * (self.basis.row.count / (self.basis.n + 1.0) - self.row_density)
        return weight

    cdef int _filter_slots(self, double min_pivot) noexcept nogil:
        """Write to `_slots` those whose variable can enter the basis. Return their count."""
        cdef int k, slot, variable, is_free, can_enter, count = 0
        cdef double rate, lower, upper, direction = self.direction
        self._slots.resize(self.basis.n + 1)
        for k in range(self.basis.row.count):
            slot = self.basis.row.index[k]
            variable, rate = self.basis.nonbasic[slot], direction * self.basis.row.values[slot]
            lower, upper = self.vertex.lower[variable], self.vertex.upper[variable]
            # Bitwise operators, since a branch would be mispredicted.
            is_free = <int>(lower < -DBL_MAX) & <int>(upper > DBL_MAX)
            can_enter = rate * (1 - self.basis.status[variable]) > min_pivot
            can_enter |= is_free & <int>(fabs(rate) > min_pivot)
            self._slots[count] = slot
            count += can_enter & <int>(lower < upper)
        return count

    cdef void _find_breakpoints(self, double slope, double min_pivot) noexcept nogil:
        """List the steps at which reduced costs change sign, up to one that no flip can pass."""
        cdef int k, slot, count = 0
        cdef double sign, rate, max_step = INFINITY
        cdef double tolerance = HARRIS_FRACTION * self.vertex.dual_tolerance
        cdef Breakpoint candidate
        self._breakpoints.clear()
        for k in range(self._filter_slots(min_pivot)):
            slot = self._slots[k]
            candidate.variable = self.basis.nonbasic[slot]
            rate = self.direction * self.basis.row.values[slot]
            sign = 1 - self.basis.status[candidate.variable]
            if self.vertex.is_free(candidate.variable):
                sign = 1.0 if rate > 0 else -1.0
            candidate.rate = sign * rate
            candidate.slack = sign * self.vertex.reduced[candidate.variable]
            candidate.span = (
                self.vertex.upper[candidate.variable] - self.vertex.lower[candidate.variable]
            )
            if candidate.slack <= max_step * candidate.rate:
                candidate.ratio = max(candidate.slack, 0.0) / candidate.rate
                self._breakpoints.push_back(candidate)
                if candidate.rate * candidate.span >= slope:
                    max_step = min(max_step, max(candidate.slack + tolerance, 0.0) / candidate.rate)
        for k in range(<int>self._breakpoints.size()):
            self._breakpoints[count] = self._breakpoints[k]
            count += self._breakpoints[k].ratio <= max_step
        self._breakpoints.resize(count)
        sort(self._breakpoints.begin(), self._breakpoints.end(), _compare_breakpoints)
        self.basis.add_work(150 + 10 * self.basis.row.count + 30 * count)

    cdef int _run_ratio_test(self, double min_pivot) noexcept nogil:
        """Return the entering variable, or −1. List the passed breakpoints in `_flips`."""
        cdef double slope = self.vertex.get_primal_violation(self.selected)
        cdef double tolerance = HARRIS_FRACTION * self.vertex.dual_tolerance
        cdef double largest = 0.0, max_step = INFINITY
        cdef int k, best, last = -1
        cdef Breakpoint *candidate
        self._find_breakpoints(slope, min_pivot)
        cdef int count = self._breakpoints.size()
        # The dual objective increases until the bound flips have removed the violation.
        while slope > self.vertex.tolerance[self.selected] and last + 1 < count:
            last += 1
            slope -= self._breakpoints[last].rate * self._breakpoints[last].span
            largest = max(largest, self._breakpoints[last].rate)
        if last < 0 or slope > self.vertex.tolerance[self.selected]:
            return -1
        best = last
        for k in range(last, count):
            candidate = &self._breakpoints[k]
            if candidate.ratio > max_step:
                break
            max_step = min(max_step, max(candidate.slack + tolerance, 0.0) / candidate.rate)
            if candidate.rate > self._breakpoints[best].rate:
                best = k
        while self._breakpoints[best].rate < PIVOT_FRACTION * min(largest, 1.0):
            best = min(best, last) - 1
        self._flips.clear()
        for k in range(min(best, last)):
            candidate = &self._breakpoints[k]
            if candidate.slack - self._breakpoints[best].ratio * candidate.rate < -tolerance:
                self._flips.push_back(candidate.variable)
        return self._breakpoints[best].variable

    cdef void _apply_bound_flips(self) noexcept nogil:
        cdef int k, variable
        cdef double bound
        if self._flips.empty():
            return
        self.basis.scratch.clear()
        for variable in self._flips:
            self.vertex.flip_bound(variable)
            bound = self.vertex.lower[variable]
            if self.basis.status[variable] == AT_UPPER:
                bound = self.vertex.upper[variable]
            self.basis.scratch.set_entry(
                self.basis.slot[variable], bound - self.vertex.value[variable]
            )
            self.vertex.move_nonbasic(variable, bound - self.vertex.value[variable])
            self.vertex.value[variable] = bound
        self.basis.propagate_change(self.basis.scratch, False)
        for k in range(self.basis.scratch.count):
            variable = self.basis.scratch.index[k]
            if self.basis.status[variable] == BASIC:
                self.vertex.move_basic(variable, self.basis.scratch.values[variable])
                self.pricing.set_violation(variable, self.vertex.get_excess_violation(variable))
        self.basis.add_work(6 * self.basis.scratch.count)

    cdef void _move_along_edge(self, double step, double weight, double pivot) noexcept nogil:
        """Move the basic variables along the edge, and update their weights.

        With κ = edge/pivot, w ← w − 2κ·g'τ + κ²·weight, where τ = M⁻ᵀ(the rows' part of `row`).
        Unless `is_steepest`, τ = 0 saves that solve: sparse rows of B⁻¹ are nearly orthogonal.
        """
        cdef int k, variable, n = self.basis.n, count = self.basis.edge.count
        cdef double rate, updated, reciprocal = 1 / pivot
        cdef const double *tau = self._solve_for_weights() if self.is_steepest else NULL
        for k in range(count):
            variable = self.basis.edge.index[k]
            rate = self.basis.edge.values[variable]
            if self.basis.status[variable] == BASIC:
                self.vertex.move_basic(variable, step * rate)
                self.pricing.set_violation(variable, self.vertex.get_excess_violation(variable))
                rate *= reciprocal
                updated = self.pricing.weight[variable] + rate * rate * weight
                if tau:
                    updated -= 2 * rate * self.basis.compute_activity(variable, tau)
                    updated = max(MIN_WEIGHT + <double>(variable >= n), updated)
                self.pricing.weight[variable] = updated
        self.basis.add_work(8.0 * count)
        if tau:
            self.basis.add_work(count * (2 + self.basis.lp.values.size() / <double>self.basis.size))

    cdef const double *_solve_for_weights(self) noexcept nogil:
        cdef int k, slot
        self.basis.scratch.clear()
        for k in range(self.basis.row.count):
            slot = self.basis.row.index[k]
            self.basis.scratch.set_entry(
                slot, self.basis.row.values[slot] * (self.basis.nonbasic[slot] >= self.basis.n)
            )
        self.basis.lu.solve_transposed(self.basis.scratch, 1e-12, False)
        return self.basis.scratch.values.data()


@cython.final
cdef class PrimalPivoting(Pivoting):
    """Devex pricing and Harris's ratio test. `selected` is the variable that enters the basis."""

    cdef void price_all(self) noexcept nogil:
        cdef int variable
        self.pricing.reset(self.basis.size)
        for variable in self.basis.nonbasic:
            self.pricing.set_violation(variable, self.vertex.get_dual_violation(variable))
        self.basis.add_work(4 * self.basis.n)

    cdef StepResult run_iteration(self, double min_pivot) noexcept nogil:
        cdef int entering = self.pricing.select_candidate(self.basis)
        self.selected = entering
        if entering < 0:
            return FEASIBLE
        cdef double direction = 1.0 if self.vertex.reduced[entering] < 0 else -1.0
        self.basis.compute_edge(entering)
        cdef int leaving = self._run_ratio_test(direction, min_pivot)
        if leaving < 0:
            return UNBLOCKED
        cdef double rate = 1.0 if leaving == entering else self.basis.edge.values[leaving]
        cdef bint increases = rate * direction > 0
        cdef double bound = self.vertex.upper[leaving] if increases else self.vertex.lower[leaving]
        cdef double step = (bound - self.vertex.value[leaving]) / rate
        if leaving == entering:
            self._move_along_edge(step)
            self.basis.row.clear()
            self.vertex.flip_bound(entering)
            self.vertex.value[entering] = bound
            self.pricing.set_violation(entering, 0.0)
            return MOVED
        self.basis.compute_row(leaving)
        if not self.basis.is_pivot_accurate(entering, leaving):
            return INACCURATE
        if step * direction < 0:
            self.vertex.shift_bound(leaving)
            step, bound = 0.0, self.vertex.value[leaving]
        self._move_along_edge(step)
        self.vertex.value[leaving] = bound
        self._update_reduced_costs(leaving)
        self.basis.exchange_variables(entering, leaving, AT_UPPER if increases else AT_LOWER)
        self.pricing.set_violation(entering, 0.0)
        self.pricing.set_violation(leaving, 0.0)
        return MOVED if fabs(step * rate) > self.vertex.primal_tolerance else STALLED

    cdef int _run_ratio_test(self, double direction, double min_pivot) noexcept nogil:
        """Return the blocking variable, which may be the entering one, or −1."""
        cdef int k, variable, best = -1
        cdef double span = self.vertex.upper[self.selected] - self.vertex.lower[self.selected]
        cdef double rate, sign, value, max_step = INFINITY, largest = 0.0
        cdef Breakpoint candidate
        self._breakpoints.clear()
        for k in range(self.basis.edge.count):
            variable = self.basis.edge.index[k]
            rate = direction * self.basis.edge.values[variable]
            candidate.variable, candidate.rate = variable, fabs(rate)
            sign, value = copysign(1.0, rate), self.vertex.value[variable]
            candidate.slack = max(
                sign * (self.vertex.upper[variable] - value),
                sign * (self.vertex.lower[variable] - value),
            )
            if (
                (candidate.slack < max_step * candidate.rate)
                & (candidate.rate > min_pivot)
                & (self.basis.status[variable] == BASIC)
            ):
                candidate.ratio = max(candidate.slack, 0.0) / candidate.rate
                candidate.slack += HARRIS_FRACTION * self.vertex.tolerance[variable]
                max_step = min(max_step, max(candidate.slack, 0.0) / candidate.rate)
                self._breakpoints.push_back(candidate)
        self.basis.add_work(150 + 8 * self.basis.edge.count)
        if span <= max_step:
            return self.selected if span < INFINITY else -1
        for candidate in self._breakpoints:
            if candidate.ratio <= max_step and candidate.rate > largest:
                best, largest = candidate.variable, candidate.rate
        return best

    cdef void _move_along_edge(self, double step) noexcept nogil:
        cdef int k, variable
        for k in range(self.basis.edge.count):
            variable = self.basis.edge.index[k]
            if self.basis.status[variable] == BASIC:
                self.vertex.move_basic(variable, step * self.basis.edge.values[variable])
        self.vertex.move_nonbasic(self.selected, step)

    cdef void _update_reduced_costs(self, int leaving) noexcept nogil:
        cdef int k, variable
        cdef double rate, pivot = self.basis.row.values[self.basis.slot[self.selected]]
        cdef double dual_step = self.vertex.reduced[self.selected] / pivot
        cdef double weight = self.pricing.weight[self.selected] / (pivot * pivot)
        if not self.pricing.weight[self.selected] < DEVEX_RESET:
            self.pricing.weight.assign(self.basis.size, 1.0)
            weight = 1.0
        for k in range(self.basis.row.count):
            variable = self.basis.nonbasic[self.basis.row.index[k]]
            rate = self.basis.row.values[self.basis.row.index[k]]
            self.vertex.decrease_reduced_cost(variable, dual_step * rate)
            self.pricing.weight[variable] = max(self.pricing.weight[variable], rate * rate * weight)
            self.pricing.set_violation(variable, self.vertex.get_dual_violation(variable))
        self.vertex.reduced[leaving] = dual_step
        self.pricing.weight[leaving] = max(weight, 1.0)
        self.basis.add_work(10 * self.basis.row.count)


cdef inline double _clip_weight(double weight) noexcept nogil:
    return min(weight, MAX_WEIGHT) if weight > MIN_WEIGHT else MIN_WEIGHT


cdef inline bint _compare_breakpoints(const Breakpoint &a, const Breakpoint &b) noexcept nogil:
    return a.ratio < b.ratio or (a.ratio == b.ratio and a.variable < b.variable)
