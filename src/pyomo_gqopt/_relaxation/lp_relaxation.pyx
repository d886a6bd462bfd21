"""Solves the LP of the current box, and derives a safe bound from any solver result."""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite, isinf

from pyomo_gqopt._numerics.simplex.model cimport (
    AT_LOWER,
    BASIC,
    CUT_OFF,
    INFEASIBLE,
    OPTIMAL,
    UNFINISHED,
)

import numpy as np

cdef int64_t NO_LIMIT = 1 << 60
cdef double NEGLIGIBLE_DUAL = 1e-13


@cython.final
cdef class Relaxation(Component):
    """After a solve, `z` is the LP solution if `has_solution`.

    If `has_duals`, the LP duals are the multipliers that prove the bound, or the Farkas ray for a
    bound of +∞, and `reduced_costs` corresponds to them.
    """

    def __init__(self, NodeRows rows, LpEngine engine, LpEngine fallback, row_tolerances):
        Component.__init__(self, "LP", rows.domain.work_counter)
        self.formulation, self.domain = rows.formulation, rows.domain
        self.rows, self.lp = rows, rows.lp
        self.engine, self.fallback, self.row_tolerances = engine, fallback, row_tolerances
        self._lagrangian, self._pause_work = LagrangianSum(), INFINITY
        self.z.resize(self.lp.n)
        self.reduced_costs.resize(self.lp.n)
        self._abs_sums.resize(self.lp.n)

    @property
    def solution(self):
        return np.array(<double[:self.lp.n]>self.z.data())

    def compute_bound(self, double work=INFINITY):
        """Solve the LP. If that exceeds `work`, set `is_paused`; the next call then resumes."""
        cdef double bound
        self._pause_work = self.work_counter.work + work
        with nogil:
            self.rows.update_local_cuts()
            bound = self.solve()
        self.work_counter.raise_recorded_error()
        return bound

    def load_solution(self, const double[::1] x, const double[::1] duals):
        """Take an approximate solution of the last LP. Return the bound that `duals` prove."""
        self.lp.x.assign(&x[0], &x[0] + x.shape[0])
        self.lp.duals.assign(&duals[0], &duals[0] + duals.shape[0])
        return self.formulation.cost_to_objective(self._compute_safe_bound(OPTIMAL, False))

    cdef double solve(self) noexcept nogil:
        """Return a bound on the objective in the box. The LP may stop early at the cutoff."""
        return self.formulation.cost_to_objective(
            self.minimise_cost(self._compute_cost_cutoff(), True)
        )

    cdef double estimate_bound(self, int64_t max_iterations) noexcept nogil:
        """Return the bound after at most `max_iterations`, for strong branching."""
        self._set_bounds()
        cdef LpStatus status = self._run_engine(
            self.engine, self._compute_cost_cutoff(), max_iterations
        )
        return self.formulation.cost_to_objective(self._compute_safe_bound(status, False))

    cdef double minimise_cost(self, double cutoff, bint retry) noexcept nogil:
        """Return a bound on the current LP cost. With `retry`, a failed solve is repeated."""
        self.begin_call()
        self._set_bounds()
        cdef LpStatus status = self._run_engine(self.engine, cutoff, NO_LIMIT)
        cdef double bound = self._compute_safe_bound(status, False)
        self.is_paused = status == UNFINISHED and self.work_counter.work > self._pause_work
        self._pause_work = INFINITY  # a retry cannot be resumed
        if status == CUT_OFF and not bound >= cutoff - 5e-10 * (1 + fabs(cutoff)):
            status = self._run_engine(self.engine, INFINITY, NO_LIMIT)
            bound = self._compute_safe_bound(status, False)
        if retry and not (
            self.has_solution
            or self.is_paused
            or bound == INFINITY
            or self.work_counter.should_stop()
        ):
            if status != CUT_OFF or not bound >= cutoff - 5e-10 * (1 + fabs(cutoff)):
                bound = max(bound, self._retry_cold_start(status == INFEASIBLE))
        self.end_call(bound >= cutoff)
        return bound

    cdef double _compute_cost_cutoff(self) noexcept nogil:
        """Return a cost slightly above the pruning threshold, so that the safe bound also prunes.
        """
        cdef double cost = self.formulation.objective_to_cost(
            min(self.work_counter.cutoff, self.work_counter.objective_limit)
        )
        return cost + 1e-9 * (1 + fabs(cost)) if isfinite(cost) else INFINITY

    cdef void _set_bounds(self) noexcept nogil:
        self.lp.lower, self.lp.upper = self.domain.lower, self.domain.upper

    cdef LpStatus _run_engine(
        self, LpEngine engine, double cutoff, int64_t max_iterations
    ) noexcept nogil:
        cdef LpStatus status
        cdef double work
        cdef int64_t first = engine.iterations
        cdef int64_t iteration_limit = 50 * (<int64_t>self.lp.n + self.lp.get_row_count()) + 5000
        while True:
            work = engine.work
            status = engine.solve(cutoff, max_iterations)
            self.work_counter.work += engine.work - work + 1
            if status != UNFINISHED or max_iterations < NO_LIMIT:
                return status
            if self.work_counter.should_stop() or engine.iterations - first > iteration_limit:
                return status
            if self.work_counter.work > self._pause_work:
                return status

    cdef double _compute_safe_bound(self, LpStatus status, bint relax_rows) noexcept nogil:
        """Return the bound that the solver's multipliers prove over the domain's box."""
        cdef int j
        cdef double total = 0.0
        self.has_solution = self.has_duals = False
        if status == INFEASIBLE:
            self._sum_lagrangian(False, True)
            self.has_duals = self._lagrangian.is_positive()
            return INFINITY if self.has_duals else -INFINITY
        if status not in (OPTIMAL, CUT_OFF, UNFINISHED):
            return -INFINITY
        if status == OPTIMAL:
            for j in range(self.lp.n):
                total += self.lp.x[j]
                self.z[j] = min(max(self.lp.x[j], self.domain.lower[j]), self.domain.upper[j])
            self.has_solution = isfinite(total)
        self._sum_lagrangian(True, relax_rows)
        self.has_duals = isfinite(self._lagrangian.get_bound())
        return self._lagrangian.get_bound() if self.has_duals else -INFINITY

    cdef void _sum_lagrangian(self, bint with_cost, bint relax_rows) noexcept nogil:
        """`relax_rows` widens the model rows, as rounded data may hold only within tolerance."""
        cdef int row, j, p, entries = 0
        cdef double y, tolerance, term
        self._lagrangian.reset()
        for j in range(self.lp.n):
            self.reduced_costs[j] = self.lp.cost[j] if with_cost else 0.0
            self._abs_sums[j] = fabs(self.reduced_costs[j])
        for row in range(self.lp.get_row_count()):
            if self.lp.duals[row] == 0:
                continue
            tolerance = (
                self.row_tolerances[row]
                if relax_rows and row < self.row_tolerances.shape[0]
                else 0.0
            )
            y = self.lp.duals[row] = self._lagrangian.add_row(
                self.lp.duals[row],
                self.lp.row_lower[row] - tolerance,
                self.lp.row_upper[row] + tolerance,
            )
            entries += self.lp.starts[row + 1] - self.lp.starts[row]
            for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                term = y * self.lp.values[p]
                self.reduced_costs[self.lp.columns[p]] -= term
                self._abs_sums[self.lp.columns[p]] += fabs(term)
        for j in range(self.lp.n):
            if self._abs_sums[j] != 0:
                self.reduced_costs[j] = self._lagrangian.add_column(
                    self.reduced_costs[j],
                    self._abs_sums[j],
                    self.domain.lower[j],
                    self.domain.upper[j],
                )
                # The rounding error of a reduced cost contributes in proportion to |z[j]|.
                if self.has_solution:
                    self._lagrangian.size += self._abs_sums[j] * fabs(self.z[j])
        self.work_counter.work += 0.008 * self.lp.n + 0.002 * (entries + self.lp.get_row_count())
        if self._lagrangian.total == -INFINITY and self._drop_negligible_duals():
            self._sum_lagrangian(with_cost, relax_rows)

    cdef bint _drop_negligible_duals(self) noexcept nogil:
        """Set duals that are rounding error to zero. Return whether there were any.

        Such a dual leaves a reduced cost, which gives a bound of −∞ on an unbounded column.
        """
        cdef double dual, largest = 0.0
        cdef int row, dropped = 0
        for dual in self.lp.duals:
            largest = max(largest, fabs(dual))
        for row in range(self.lp.get_row_count()):
            if 0 < fabs(self.lp.duals[row]) < NEGLIGIBLE_DUAL * largest:
                self.lp.duals[row] = 0.0
                dropped += 1
        return dropped > 0

    cdef double _retry_cold_start(self, bint relax_rows) noexcept nogil:
        """Solve from a cold start in a finite box, to get a solution for separation and branching.

        The returned bound is still valid for the domain's box.
        """
        cdef double widening, bound = -INFINITY
        cdef int attempt, row, relaxed_row_count = self.row_tolerances.shape[0] if relax_rows else 0
        cdef LpStatus status
        self.retry_count += 1
        for attempt in range(4):
            self._set_artificial_bounds(1e6 if attempt & 1 else 1e2)
            if attempt & 1 and not relax_rows and self.lp.lower == self.domain.lower:
                if self.lp.upper == self.domain.upper:
                    continue
            # A ray is a proof only if the rows are infeasible with their full `row_tolerances`.
            widening = 1.1 if attempt & 1 else 0.5
            self._saved_sides.clear()
            for row in range(relaxed_row_count):
                self._saved_sides.push_back(self.lp.row_lower[row])
                self._saved_sides.push_back(self.lp.row_upper[row])
                self.lp.row_lower[row] = (
                    self._saved_sides[2 * row] - widening * self.row_tolerances[row]
                )
                self.lp.row_upper[row] = (
                    self._saved_sides[2 * row + 1] + widening * self.row_tolerances[row]
                )
            self.lp.column_status.assign(self.lp.n, AT_LOWER)
            self.lp.row_status.assign(self.lp.get_row_count(), BASIC)
            if attempt < 2:
                status = self._run_engine(self.engine, INFINITY, NO_LIMIT)
            else:
                status = self._run_engine(self.fallback, INFINITY, NO_LIMIT)
            for row in range(relaxed_row_count):
                self.lp.row_lower[row] = self._saved_sides[2 * row]
                self.lp.row_upper[row] = self._saved_sides[2 * row + 1]
            bound = self._compute_safe_bound(status, relax_rows)
            if self.has_solution or bound == INFINITY or self.work_counter.should_stop():
                return bound
        self.lp.duals.assign(self.lp.get_row_count(), 0.0)
        return self._compute_safe_bound(UNFINISHED, False)

    cdef void _set_artificial_bounds(self, double factor) noexcept nogil:
        """Replace infinite bounds in the LP by finite ones. The safe bound does not use them."""
        cdef double max_abs_bound = 0.0, radius, nearest_to_zero
        cdef int j
        self._set_bounds()
        for j in range(self.formulation.factors):
            max_abs_bound = max(
                max_abs_bound,
                _get_finite_magnitude(self.lp.lower[j]),
                _get_finite_magnitude(self.lp.upper[j]),
            )
        max_abs_bound = factor * (1 + max_abs_bound)
        for j in range(self.lp.n):
            radius = (
                max_abs_bound if j < self.formulation.factors else max_abs_bound * max_abs_bound
            )
            nearest_to_zero = min(max(0.0, self.lp.lower[j]), self.lp.upper[j])
            if isinf(self.lp.lower[j]):
                self.lp.lower[j] = nearest_to_zero - radius
            if isinf(self.lp.upper[j]):
                self.lp.upper[j] = nearest_to_zero + radius


cdef inline double _get_finite_magnitude(double bound) noexcept nogil:
    return fabs(bound) if fabs(bound) < 1e12 else 0.0
