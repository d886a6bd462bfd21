"""Bound tightening from LP duals: reduced-cost fixing, dual proofs and OBBT."""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite, isinf

from pyomo_gqopt._plugins.branching.candidates cimport SPATIAL, Candidate
from pyomo_gqopt._relaxation.domain cimport Term
from pyomo_gqopt._numerics.intervals cimport Interval
from pyomo_gqopt._relaxation.rows cimport OBJECTIVE

from pyomo_gqopt._model import tolerances
from pyomo_gqopt._search.parameters import PARAMETERS

cdef double CANCELLATION = tolerances.CANCELLATION
cdef int MAX_OBBT_COLUMNS = PARAMETERS.node_obbt_columns
cdef int MAX_LEARNED_ROWS = 400
cdef double MAX_CONFLICT_FRACTION = 0.15  # maximum length, as a fraction of the columns
cdef int TRIAL_LP_COUNT = 20  # after this many LPs, OBBT continues only above MIN_MEAN_GAIN
cdef double MIN_MEAN_GAIN = 0.02
cdef double FILTER_FRACTION = 0.02  # of a column's width


cdef int tighten_by_reduced_costs(Relaxation relaxation, double bound) noexcept nogil:
    """Limit each column's distance from its optimal bound to the gap over its reduced cost."""
    cdef double objective_limit = relaxation.work_counter.objective_limit, reduced, new_bound
    cdef double gap = (
        max(objective_limit - bound + 1e-13 * fabs(objective_limit), 0.0)
        / relaxation.formulation.scale
    )
    cdef int j, changes = 0
    if not (relaxation.has_duals and isfinite(objective_limit - bound)):
        return 0
    for j in range(relaxation.lp.n):
        reduced = relaxation.reduced_costs[j]
        if fabs(reduced) * (relaxation.domain.upper[j] - relaxation.domain.lower[j]) > gap:
            new_bound = gap / fabs(reduced) * (1 + 1e-9) + 1e-12
            if reduced > 1e-9:
                new_bound += relaxation.lp.lower[j]
                changes += relaxation.domain.tighten_bounds(j, Interval(-INFINITY, new_bound))
            elif reduced < -1e-9:
                new_bound = relaxation.lp.upper[j] - new_bound
                changes += relaxation.domain.tighten_bounds(j, Interval(new_bound, INFINITY))
    return changes


@cython.final
cdef class DualProofs(Component):
    """Aggregates the global LP rows with their multipliers y into a row for propagation:

        (μc − A'y)'z ≤ μ·objective_limit − y'b,

    where μ ≥ 0 is the objective weight. The row is valid for any y, so inaccurate multipliers only
    weaken it.
    """

    def __init__(self, Relaxation relaxation):
        Component.__init__(self, "conflicts", relaxation.work_counter, 0.01, 0.1, 2000)
        self.relaxation, self.domain, self.lp = relaxation, relaxation.domain, relaxation.lp

    cdef void learn_conflict(self, bint infeasible) noexcept nogil:
        """Learn a conflict from the global rows of an infeasible or bound-exceeding LP."""
        if self.relaxation.has_duals and self.is_within_budget():
            self.begin_call()
            self.domain.remove_inactive_rows(MAX_LEARNED_ROWS)
            self._aggregate_rows(0.0 if infeasible else 1.0)
            self.end_call(self._store_proof(True))

    cdef void learn_variable_bound(self) noexcept nogil:
        """After an OBBT LP, learn a bound in terms of the other bounds and the objective limit."""
        if (
            self.relaxation.has_duals
            and <int>self.domain.rows.size() < self.domain.original_row_count + 200
        ):
            self._aggregate_rows(0.0)
            self._store_proof(False)

    cdef void _aggregate_rows(self, double objective_weight) noexcept nogil:
        cdef int row, j, p
        cdef double y, side, size = 0.0
        self._sum.assign(self.lp.n, 0.0)
        self._abs_sum.assign(self.lp.n, 0.0)
        self._side = 0.0
        for row in range(self.lp.get_row_count()):
            y = self.lp.duals[row]
            if y != 0 and self.relaxation.rows.tags[row].kind == OBJECTIVE:
                objective_weight += y
            elif y != 0 and not self.relaxation.rows.tags[row].local:
                side = self.lp.row_lower[row] if y > 0 else self.lp.row_upper[row]
                self._side -= y * side
                size += fabs(y * side)
                if row < self.relaxation.row_tolerances.shape[0] and objective_weight == 0:
                    self._side += fabs(y) * self.relaxation.row_tolerances[row]
                for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                    self._sum[self.lp.columns[p]] -= y * self.lp.values[p]
                    self._abs_sum[self.lp.columns[p]] += fabs(y * self.lp.values[p])
                self.work_counter.work += 0.003 * (self.lp.starts[row + 1] - self.lp.starts[row])
        for j in range(self.lp.n if objective_weight else 0):
            self._sum[j] += objective_weight * self.domain.formulation.cost[j]
            self._abs_sum[j] += fabs(objective_weight * self.domain.formulation.cost[j])
        self._side += CANCELLATION * size
        self._objective_weight = objective_weight
        self.work_counter.work += 0.015 * self.lp.n + 0.2

    cdef bint _store_proof(self, bint conflict) noexcept nogil:
        """Store the aggregated row if it is short and, for a conflict, excludes the current box."""
        cdef size_t p, start = self.domain.terms.size()
        cdef double a, root_bound, local_bound, max_abs_bound, min_activity = 0.0
        cdef double max_coefficient = 1e-9, side = self._side
        cdef int j
        cdef bint unchanged
        for j in range(self.lp.n):
            a = self._sum[j]
            if self._abs_sum[j] == 0:
                continue
            root_bound = self.domain.root_lower[j] if a > 0 else self.domain.root_upper[j]
            local_bound = self.domain.lower[j] if a > 0 else self.domain.upper[j]
            max_abs_bound = max(-self.domain.root_lower[j], self.domain.root_upper[j])
            side += (
                CANCELLATION * self._abs_sum[j] * (max_abs_bound if max_abs_bound < 1e12 else 1e3)
            )
            unchanged = (
                conflict and local_bound == root_bound and not self.domain.formulation.integer[j]
            )
            if isinf(root_bound) and fabs(a) <= CANCELLATION * self._abs_sum[j]:
                continue
            unchanged |= self.domain.root_lower[j] == self.domain.root_upper[j]
            if isfinite(root_bound) and (unchanged or fabs(a) <= 1e-9 * self._abs_sum[j]):
                side -= a * root_bound - CANCELLATION * fabs(a * root_bound)
            else:
                self.domain.terms.push_back(Term(j, 0, a, 0.0))
                min_activity, max_coefficient = (
                    min_activity + a * local_bound,
                    max(max_coefficient, fabs(a)),
                )
        if self._objective_weight:
            min_activity -= self._objective_weight * self.domain.formulation.objective_to_cost(
                self.work_counter.objective_limit
            )
        cdef size_t length = self.domain.terms.size() - start
        cdef bint useful = (
            min_activity > side if conflict else length > 1 or self._objective_weight > 0
        )
        if not (useful and isfinite(side) and 0 < length < 15 + MAX_CONFLICT_FRACTION * self.lp.n):
            self.domain.terms.resize(start)
            return False
        for p in range(start, self.domain.terms.size()):
            self.domain.terms[p].slope = self.domain.terms[p].slope / max_coefficient
        self.domain.add_row(side / max_coefficient, self._objective_weight / max_coefficient)
        return True


cdef class Propagator(Component):
    """Base class of bound tightening that uses the LP. List it in `registry.PROPAGATORS`.

    Parameters
    ----------
    name : str
        Label in the statistics table.
    host : PluginHost
        The worker's components.
    """

    def __init__(self, name, host):
        Component.__init__(self, name, host.work_counter)
        self.relaxation, self.domain = host.relaxation, host.domain

    @staticmethod
    def accepts(lifted):
        """Return whether the propagator applies to `lifted`."""
        return True

    def tighten_root(self, const int[::1] columns, double work):
        """Tighten `columns` within `work`. Return False if no improving solution remains."""
        return True

    cdef void propagate(self, double bound) noexcept nogil:
        """Tighten the domain of a node whose LP has `bound`, before it is branched on."""


@cython.final
cdef class ReducedCostFixing(Propagator):
    cdef void propagate(self, double bound) noexcept nogil:
        self.begin_call()
        self.end_call(tighten_by_reduced_costs(self.relaxation, bound))


@cython.final
cdef class ObbtPropagator(Propagator):
    """Optimisation-based bound tightening (OBBT) over the LP with objective ≤ objective_limit."""

    def __init__(self, name, host):
        Propagator.__init__(self, name, host)
        self.set_budget(PARAMETERS.obbt_budget_fraction, PARAMETERS.obbt_success_fraction)
        self.proofs, self.candidates = host.proofs, host.candidates
        self.formulation, self.lp = self.domain.formulation, self.relaxation.lp

    cdef void propagate(self, double bound) noexcept nogil:
        cdef Candidate candidate
        if self.candidates.kind == SPATIAL and self.is_within_budget() and isfinite(bound):
            self._columns.clear()
            for candidate in self.candidates.entries:
                if <int>self._columns.size() < MAX_OBBT_COLUMNS:
                    self._columns.push_back(candidate.column)
            self.begin_call()
            self.relaxation.rows.update_local_cuts()
            self.end_call(self.tighten_columns(self._columns, 1e5, False) > 0.5)

    def tighten_root(self, vector[int] columns, double work):
        with nogil:
            self.begin_call()
            self.relaxation.rows.update_local_cuts()
            self.end_call(self.tighten_columns(columns, work, True) > 0)
        self.work_counter.raise_recorded_error()
        return not self.domain.empty

    cdef double tighten_columns(
        self, const vector[int] &columns, double work, bint at_root
    ) noexcept nogil:
        """Run OBBT on `columns`. Return the sum of their relative width reductions."""
        cdef int j, lp_count = 0, first_row = self.lp.get_row_count()
        cdef size_t index
        cdef double limit = self.work_counter.work + work, gain, total = 0.0
        self._is_pending.assign(2 * columns.size(), True)
        if self.relaxation.has_solution:
            self._filter_bounds(columns)
        self.relaxation.engine.save_basis()
        for j in range(self.lp.n):
            self.lp.cost[j] = 0.0
            if self.formulation.cost[j] != 0:
                self.lp.append_entry(j, -self.formulation.cost[j])
        self.relaxation.rows.finish_cut(
            -self.formulation.objective_to_cost(self.work_counter.objective_limit), OBJECTIVE, True
        )
        for index in range(self._is_pending.size()):
            if (
                self.domain.empty
                or self.work_counter.work > limit
                or self.work_counter.should_stop()
            ):
                break
            if total < MIN_MEAN_GAIN * (lp_count - TRIAL_LP_COUNT):
                break
            if self._is_pending[index]:
                lp_count += 1
                gain = self._tighten_bound(columns[index >> 1], index & 1)
                total += gain
                if at_root and gain > 0 and not self.domain.empty:
                    self.proofs.learn_variable_bound()
                if self.relaxation.has_solution:
                    self._filter_bounds(columns)
        self.relaxation.rows.truncate_rows(first_row)
        for j in range(self.lp.n):
            self.lp.cost[j] = self.formulation.cost[j]
        self.relaxation.engine.restore_basis()
        self.relaxation.has_solution = self.relaxation.has_duals = False
        return total

    cdef double _tighten_bound(self, int j, bint upper) noexcept nogil:
        cdef double before = self.domain.upper[j] - self.domain.lower[j], bound
        self.lp.cost[j] = -1.0 if upper else 1.0
        bound = self.relaxation.minimise_cost(INFINITY, False)
        self.lp.cost[j] = 0.0
        if bound == INFINITY:
            self.domain.empty = True
            return 1.0
        bound -= 1e-11 * (1 + fabs(bound))
        cdef Interval allowed = Interval(-INFINITY, -bound) if upper else Interval(bound, INFINITY)
        if not self.domain.tighten_bounds(j, allowed):
            return self.domain.empty
        return 1.0 if isinf(before) else 1 - (self.domain.upper[j] - self.domain.lower[j]) / before

    cdef void _filter_bounds(self, const vector[int] &columns) noexcept nogil:
        """Skip the bounds that the LP solution nearly attains, since they cannot improve much."""
        cdef size_t index
        cdef double z, tolerance
        cdef Interval box
        for index in range(columns.size()):
            z, box = self.relaxation.z[columns[index]], self.domain.get_range(columns[index])
            tolerance = FILTER_FRACTION * min(box.high - box.low, 1 + fabs(z))
            self._is_pending[2 * index] &= z - box.low > tolerance
            self._is_pending[2 * index + 1] &= box.high - z > tolerance
        self.work_counter.work += 0.005 * columns.size()
