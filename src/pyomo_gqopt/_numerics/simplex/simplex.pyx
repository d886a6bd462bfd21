"""The simplex driver: phase selection, termination, and recovery from numerical errors.

A phase maintains dual or primal feasibility by shifting costs or bounds. When it ends the shifts
are removed, and if the vertex is then not optimal, the other method continues from it.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libcpp.vector cimport vector

from pyomo_gqopt._numerics.simplex.model cimport (
    BASIC,
    CUT_OFF,
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    UNFINISHED,
    LpEngine,
    LpModel,
    LpStatus,
)

# One module, so that it builds quickly and functions are inlined across the files.
include "sparse.pxi"
include "elimination.pxi"
include "lu.pxi"
include "basis.pxi"
include "vertex.pxi"
include "pivoting.pxi"
include "solution_writer.pxi"

__all__ = ["Simplex"]

cdef double TOLERANCE = 1e-9
# After this many phases, each further one has looser tolerances.
cdef int STRICT_ROUNDS = 4
cdef int MAX_ROUNDS = 12
cdef int MAX_NUMERICAL_ERRORS = 50
cdef double MIN_PIVOT = 1e-9
# Pivots down to this size are accepted if the alternative is a status that cannot be proved.
cdef double FALLBACK_MIN_PIVOT = 1e-13
# If no pivot removes a violation below `MAX_SHIFT` times the tolerance, and no ray proves
# infeasibility, shift the bound instead of returning INFEASIBLE.
cdef double MAX_SHIFT = 1e3
cdef double PERTURBATION = 5e-7
cdef int STALLS_BEFORE_PERTURBING = 5
# Exact steepest edge needs a third solve. That pays only if LPs take this many iterations and,
# after a warm start, either this many per column or rows of the tableau have this density.
cdef double STEEPEST_EDGE_ITERATIONS = 30
cdef double STEEPEST_EDGE_ITERATIONS_PER_COLUMN = 0.2
cdef double STEEPEST_EDGE_DENSITY = 0.3
cdef double MICROSECONDS_PER_OPERATION = 1e-3
cdef double CACHED_VARIABLES = 1e5
cdef double SLICE_MICROSECONDS = 1e5


cdef enum Phase:
    DUAL_PHASE_ONE
    DUAL
    PRIMAL


@cython.final
cdef class Snapshot:
    """The model's state after an unfinished solve. If it is unchanged, the next solve resumes."""

    cdef bint is_valid
    cdef int64_t _revision
    cdef vector[double] _cost, _lower, _upper, _row_lower, _row_upper
    cdef vector[signed char] _column_status, _row_status

    cdef void copy_from(self, LpModel lp) noexcept nogil:
        self.is_valid = True
        self._revision = lp.revision
        self._cost = lp.cost
        self._lower = lp.lower
        self._upper = lp.upper
        self._row_lower = lp.row_lower
        self._row_upper = lp.row_upper
        self._column_status = lp.column_status
        self._row_status = lp.row_status

    cdef bint matches_model(self, LpModel lp) noexcept nogil:
        return (
            self.is_valid
            and self._revision == lp.revision
            and self._lower == lp.lower
            and self._upper == lp.upper
            and self._row_lower == lp.row_lower
            and self._row_upper == lp.row_upper
            and self._cost == lp.cost
            and self._column_status == lp.column_status
            and self._row_status == lp.row_status
        )


@cython.final
cdef class Simplex(LpEngine):
    """Crossed bounds or sides give INFEASIBLE with a zero ray, since they have no Farkas ray."""

    cdef Basis _basis
    cdef Vertex _vertex
    cdef DualPivoting _dual
    cdef PrimalPivoting _primal
    cdef SolutionWriter _writer
    cdef Snapshot _paused
    cdef vector[double] _last_cost
    cdef Phase _phase
    cdef bint _is_refactorised, _is_warm_start
    cdef int _rounds, _stalls, _perturbations, _numerical_error_count
    cdef int64_t _failure_iteration, _next_cutoff_test, _start_iteration, _solve_count
    cdef double _mean_iterations
    cdef double _min_pivot

    def __init__(self, LpModel lp):
        super().__init__(lp)
        self._basis = Basis(lp)
        self._vertex = Vertex(self._basis)
        self._dual, self._primal = DualPivoting(self._vertex), PrimalPivoting(self._vertex)
        self._writer, self._paused = SolutionWriter(self._vertex), Snapshot()

    cdef LpStatus solve(self, double cutoff, int64_t max_iterations) noexcept nogil:
        cdef int64_t first = self.iterations
        cdef double work_limit = self.work + SLICE_MICROSECONDS
        cdef LpStatus status = (
            UNFINISHED if self._paused.matches_model(self.lp) else self._start_solve()
        )
        while status == UNFINISHED:
            if self._is_cut_off(cutoff):
                status = CUT_OFF
            elif self.iterations > self._failure_iteration:
                status = FAILED
            elif self.iterations - first >= max_iterations and not self._is_phase_finished():
                break
            elif self.work > work_limit and self.iterations > first:
                break
            else:
                status = self._run_iteration()
                self._count_work()
        self._finish_solve(status)
        return status

    cdef bint compute_tableau_row(self, int column, vector[double] &weights) noexcept nogil:
        cdef int k, slot, n = self.lp.n
        self._paused.is_valid = False
        self._basis.load_statuses()
        if self._basis.status[column] != BASIC:
            return False
        self._basis.compute_row(column)
        weights.assign(self.lp.get_row_count(), 0.0)
        for k in range(self._basis.row.count):
            slot = self._basis.row.index[k]
            if self._basis.nonbasic[slot] >= n:
                weights[self._basis.nonbasic[slot] - n] = self._basis.row.values[slot]
        self._count_work()
        return True

    cdef void save_basis(self) noexcept nogil:
        LpEngine.save_basis(self)
        self._basis.save_factors()

    cdef void restore_basis(self) noexcept nogil:
        LpEngine.restore_basis(self)
        self._basis.restore_factors()
        self._paused.is_valid = False

    cdef LpStatus _start_solve(self) noexcept nogil:
        cdef int variable, n = self.lp.n
        cdef float weight
        cdef bint cost_is_new = not self._last_cost.empty() and self._last_cost != self.lp.cost
        self._last_cost = self.lp.cost
        self._vertex.primal_tolerance = self._vertex.dual_tolerance = TOLERANCE
        self._vertex.random_state = 0
        self._rounds = self._numerical_error_count = self._perturbations = 0
        self._min_pivot = MIN_PIVOT
        self._basis.elimination.threshold = 0.1
        self._basis.load_statuses()
        self._is_warm_start = self._basis.has_nonbasic_rows()
        self._solve_count += 1
        self._mean_iterations += max(0.1, 1 / max(self._solve_count - 1.0, 1.0)) * (
            self.iterations - self._start_iteration - self._mean_iterations
        )
        self._start_iteration = self.iterations
        self._failure_iteration = self.iterations + 1000 + 50 * <int64_t>self._basis.size
        self._next_cutoff_test = 0
        self._dual.pricing.weight.resize(self._basis.size)
        for variable in range(self._basis.size):
            if variable < n:
                weight = self.lp.column_weight[variable]
            else:
                weight = self.lp.row_weight[variable - n]
            self._dual.pricing.weight[variable] = weight if 0 < weight < INFINITY else 1.0
        cdef LpStatus status = self._vertex.load_bounds()
        if status == INFEASIBLE:
            self.lp.duals.assign(self.lp.get_row_count(), 0.0)
        if status != UNFINISHED:
            return status
        return self._select_phase(cost_is_new) if self._vertex.load_cost() else FAILED

    cdef LpStatus _select_phase(self, bint primal_first) noexcept nogil:
        """Compute the vertex for the unshifted costs and bounds, and select the next phase."""
        self._rounds += 1
        self._stalls, self._is_refactorised = 0, self._basis.lu.update_count == 0
        self._vertex.compute_reduced_costs(primal_first)
        self._vertex.correct_statuses()
        if primal_first:
            if not self._vertex.compute_values():
                return FAILED
            if self._vertex.is_primal_feasible():
                if self._vertex.is_dual_feasible():
                    return OPTIMAL
                self._phase = PRIMAL
                self._primal.pricing.weight.assign(self._basis.size, 1.0)
                self._primal.price_all()
                return UNFINISHED
        self._phase = DUAL
        cdef double violation = self._vertex.flip_to_dual_feasibility()
        # Phase one would move far from a warm start, so there the costs are shifted instead.
        if violation > PERTURBATION and self._rounds == 1 and not self._is_warm_start:
            self._phase = DUAL_PHASE_ONE
            self._vertex.use_phase_one_bounds()
            self._vertex.flip_to_dual_feasibility()
        return self._resume_dual()

    cdef LpStatus _resume_dual(self) noexcept nogil:
        self._vertex.shift_to_dual_feasibility()
        if not self._vertex.compute_values():
            return FAILED
        self._dual.price_all()
        return UNFINISHED

    cdef bint _is_phase_finished(self) noexcept nogil:
        if self._phase == PRIMAL:
            return self._primal.pricing.select_candidate(self._basis) < 0
        return self._dual.pricing.select_candidate(self._basis) < 0

    cdef bint _needs_exact_weights(self) noexcept nogil:
        cdef double iterations = self.iterations - self._start_iteration
        cdef double expected = max(self._mean_iterations, iterations / 2)
        return expected > STEEPEST_EDGE_ITERATIONS and (
            not self._is_warm_start
            or expected > STEEPEST_EDGE_ITERATIONS_PER_COLUMN * self.lp.n
            or self._dual.row_density > STEEPEST_EDGE_DENSITY
        )

    cdef LpStatus _run_iteration(self) noexcept nogil:
        cdef StepResult step
        if self._phase == PRIMAL:
            step = self._primal.run_iteration(self._min_pivot)
        else:
            self._dual.is_steepest = self._needs_exact_weights()
            step = self._dual.run_iteration(self._min_pivot)
        if step == FEASIBLE:
            return self._end_phase()
        if step == INACCURATE:
            return self._handle_inaccurate_pivot()
        if step != MOVED and step != STALLED:
            return self._handle_primal_ray() if self._phase == PRIMAL else self._handle_dual_ray()
        self.iterations += 1
        self._is_refactorised = False
        self._stalls = self._stalls + 1 if step == STALLED else 0
        if self._stalls > STALLS_BEFORE_PERTURBING << min(2 * self._perturbations, 8):
            self._apply_perturbation()
        if self._min_pivot < MIN_PIVOT:
            self._min_pivot = MIN_PIVOT
            return self._rebuild_vertex()
        return self._rebuild_vertex() if self._basis.should_refactorise() else UNFINISHED

    cdef LpStatus _end_phase(self) noexcept nogil:
        if self._rounds >= MAX_ROUNDS:
            return FAILED
        if self._rounds >= STRICT_ROUNDS:
            self._vertex.loosen_tolerances()
            self._basis.factorise()
        if self._vertex.cost_is_shifted:
            self._vertex.load_cost()
        if self._vertex.bounds_are_shifted:
            self._vertex.load_bounds()
        return self._select_phase(self._phase != DUAL_PHASE_ONE)

    cdef LpStatus _rebuild_vertex(self) noexcept nogil:
        """Refactorise, and recompute the vertex for the current phase."""
        cdef int variable, repair_count = self._basis.repair_count
        self._basis.factorise()
        self._is_refactorised = True
        if self._basis.repair_count != repair_count:
            self._numerical_error_count += 1
            self._min_pivot = min(10 * max(self._min_pivot, MIN_PIVOT), 1e-5)
        if self._numerical_error_count > MAX_NUMERICAL_ERRORS:
            return FAILED
        self._vertex.compute_reduced_costs(False)
        self._vertex.correct_statuses()
        if self._phase != PRIMAL:
            self._vertex.flip_to_dual_feasibility()
            return self._resume_dual()
        if not self._vertex.compute_values():
            return FAILED
        for variable in range(self._basis.size):
            if self._vertex.get_primal_violation(variable) > 0:
                self._vertex.shift_bound(variable)
        self._primal.price_all()
        return UNFINISHED

    cdef LpStatus _handle_inaccurate_pivot(self) noexcept nogil:
        """Tighten the pivot thresholds and refactorise, after an inaccurate pivot."""
        if self._basis.lu.update_count < 5:
            self._basis.elimination.threshold = 0.5
        if self._is_refactorised:
            self._numerical_error_count += 1
            self._min_pivot = min(100 * max(self._min_pivot, MIN_PIVOT), 1e-5)
        return self._rebuild_vertex()

    cdef LpStatus _handle_dual_ray(self) noexcept nogil:
        """Handle a ratio test without a pivot: the LP is infeasible, or the factors inaccurate."""
        cdef int variable = self._dual.selected
        if self._phase == DUAL and (
            self._writer.write_ray(variable, self._dual.direction, False)
            or self._writer.write_ray(variable, self._dual.direction, True)
        ):
            return INFEASIBLE
        if not self._is_refactorised:
            return self._rebuild_vertex()
        if self._min_pivot > FALLBACK_MIN_PIVOT:
            self._min_pivot = FALLBACK_MIN_PIVOT
            return UNFINISHED
        if self._phase == DUAL_PHASE_ONE:
            return self._end_phase()
        if (
            self._vertex.get_primal_violation(variable)
            > MAX_SHIFT * self._vertex.tolerance[variable]
        ):
            return INFEASIBLE
        self._vertex.shift_bound(variable)
        self._dual.pricing.set_violation(variable, 0.0)
        return UNFINISHED

    cdef LpStatus _handle_primal_ray(self) noexcept nogil:
        cdef int variable = self._primal.selected
        if not self._is_refactorised:
            return self._rebuild_vertex()
        if fabs(self._vertex.reduced[variable]) < TOLERANCE * self._vertex.cost_scale:
            self._vertex.shift_cost(variable, -self._vertex.reduced[variable])
            self._primal.pricing.set_violation(variable, 0.0)
            return UNFINISHED
        if self._min_pivot > 100 * FALLBACK_MIN_PIVOT:
            self._min_pivot = 100 * FALLBACK_MIN_PIVOT
            return UNFINISHED
        return UNBOUNDED

    cdef void _apply_perturbation(self) noexcept nogil:
        cdef double size = PERTURBATION if self._rounds <= 2 else 0.02 * PERTURBATION
        self._stalls = 0
        self._perturbations += 1
        if self._phase == PRIMAL:
            self._vertex.perturb_bounds(size)
        else:
            self._vertex.perturb_cost(size)

    cdef bint _is_cut_off(self, double cutoff) noexcept nogil:
        """Return whether the safe bound exceeds `cutoff`; tested if the shifted objective does."""
        if self._phase != DUAL or not self._vertex.objective > cutoff:
            return False
        if self.iterations < self._next_cutoff_test:
            return False
        self._next_cutoff_test = self.iterations + 3 + self._basis.size // 200
        self._vertex.solve_for_cost(self.lp.cost.data(), True)
        self._writer.write_duals()
        return self._writer.compute_bound() > cutoff

    cdef void _finish_solve(self, LpStatus status) noexcept nogil:
        cdef int k, n = self.lp.n
        if status == UNFINISHED or status == UNBOUNDED:
            self._vertex.solve_for_cost(self.lp.cost.data(), True)
        if status == UNFINISHED or status == UNBOUNDED or status == OPTIMAL:
            self._writer.write_duals()
        self._writer.write_primal()
        self._basis.store_statuses()
        for k in range(n):
            self.lp.column_weight[k] = <float>self._dual.pricing.weight[k]
        for k in range(self.lp.get_row_count()):
            self.lp.row_weight[k] = <float>self._dual.pricing.weight[n + k]
        self._paused.is_valid = False
        if status == UNFINISHED:
            self._paused.copy_from(self.lp)
        self._basis.add_work(300 + 2 * self._basis.size)
        self._count_work()

    cdef void _count_work(self) noexcept nogil:
        cdef double operations = self._basis.operations + self._basis.lu.collect_operations()
        cdef double slowdown = min(1 + self._basis.size / CACHED_VARIABLES, 3.0)
        self.work += MICROSECONDS_PER_OPERATION * slowdown * operations
        self._basis.operations = 0.0
