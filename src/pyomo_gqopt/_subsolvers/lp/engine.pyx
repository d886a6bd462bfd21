"""LpEngines that solve an LpModel with an external solver."""

cimport cython
from libc.math cimport INFINITY, pow
from libc.stdint cimport int64_t
from libcpp.vector cimport vector

from pyomo_gqopt._numerics.simplex.model cimport (
    FAILED,
    OPTIMAL,
    UNFINISHED,
    LpEngine,
    LpModel,
    LpStatus,
)

import numpy as np

from pyomo_gqopt._subsolvers.lp import interface
from pyomo_gqopt._subsolvers.lp import solvers

# A solve with a lower iteration limit is a trial, as in strong branching.
cdef int64_t MIN_FULL_ITERATIONS = 1_000_000
# The simplex method's budget is first this much per entry, which defers the estimate of fill-in.
cdef double MIN_WORK_PER_ENTRY = 0.6
# Its fraction of the interior-point method's work, if that also solved the previous LP. Every
# second, fourth, ... time it is larger, so that the simplex method regains an optimal basis.
cdef double REPEAT_FRACTION = 0.25


@cython.final
cdef class ExternalEngine(LpEngine):
    """Reloads the full LP at each solve, and ignores the cutoff and the iteration limit.

    An error goes to `on_error`, since the callers hold no GIL.
    """

    cdef object _subsolver, _solver, _should_stop, _on_error

    def __init__(self, LpModel lp, subsolver, should_stop, on_error):
        LpEngine.__init__(self, lp)
        self._subsolver, self._should_stop, self._on_error = subsolver, should_stop, on_error

    cdef LpStatus solve(self, double cutoff, int64_t max_iterations) noexcept nogil:
        with gil:
            try:
                return self._solve_with_gil()
            except BaseException as error:
                self._on_error(error)
                return FAILED

    cdef LpStatus _solve_with_gil(self) except *:
        cdef LpModel lp = self.lp
        self._solver = self._solver or solvers.create_lp_solver(self._subsolver)
        self._solver.load(
            export_program(lp), np.array(list(lp.column_status) + lp.row_status, np.int8)
        )
        status, x, duals, iterations = self._solver.solve(self._should_stop)
        size = lp.n + lp.get_row_count() + lp.values.size() / 4.0
        self.work += 300 + size + iterations * (4 + size / 60)
        self.iterations += iterations
        optimal = status is interface.LpStatus.OPTIMAL
        if status is interface.LpStatus.UNBOUNDED:
            return status.value
        if len(duals) != lp.get_row_count() or (optimal and len(x) != lp.n):
            return FAILED
        lp.duals = duals.tolist()
        if optimal:
            lp.x = x.tolist()
            basis = self._solver.get_basis()
            if basis is not None:
                lp.column_status, lp.row_status = basis[: lp.n].tolist(), basis[lp.n :].tolist()
        return status.value


@cython.final
cdef class HybridEngine(LpEngine):
    """Runs `simplex` until that has cost as much as the interior-point method, which then solves.

    A dense row or column, or a long chain, makes both the number and the cost of simplex
    iterations grow with the LP. After one failure, the interior-point method is not used again.
    """

    cdef readonly int interior_point_count
    cdef LpEngine _simplex, _interior_point
    cdef double _unfinished_work, _interior_point_work, _fraction
    cdef int _repeat_count
    cdef object _on_error

    def __init__(self, LpEngine simplex, should_stop, on_error):
        LpEngine.__init__(self, simplex.lp)
        self._simplex, self._on_error, self._fraction = simplex, on_error, 1.0
        self._interior_point = ExternalEngine(self.lp, "interior point", should_stop, on_error)

    def skip_simplex(self):
        """Let the interior-point method take over the current LP after the next slice."""
        self._unfinished_work = INFINITY

    cdef LpStatus solve(self, double cutoff, int64_t max_iterations) noexcept nogil:
        cdef double work = self._simplex.work
        cdef LpStatus status = self._simplex.solve(cutoff, max_iterations)
        self.work += self._simplex.work - work
        self.iterations = self._simplex.iterations
        if max_iterations < MIN_FULL_ITERATIONS:
            return status
        if status != UNFINISHED:
            self._unfinished_work, self._fraction, self._repeat_count = 0.0, 1.0, 0
            return status
        self._unfinished_work += self._simplex.work - work
        if not (self._is_over_budget() and self._estimate_work() and self._is_over_budget()):
            return status
        self.work += self._interior_point_work
        if self._interior_point.solve(cutoff, max_iterations) != OPTIMAL:
            self._interior_point_work = INFINITY
            return status
        self.interior_point_count += 1
        self._repeat_count += 1
        self._unfinished_work = 0.0
        self._fraction = REPEAT_FRACTION * pow(self._repeat_count & -self._repeat_count, 1.5)
        self.lp.column_weight.assign(self.lp.n, 1.0)
        self.lp.row_weight.assign(self.lp.get_row_count(), 1.0)
        return OPTIMAL

    cdef bint compute_tableau_row(self, int column, vector[double] &weights) noexcept nogil:
        cdef double work = self._simplex.work
        cdef bint has_row = self._simplex.compute_tableau_row(column, weights)
        self.work += self._simplex.work - work
        return has_row

    cdef void save_basis(self) noexcept nogil:
        self._simplex.save_basis()

    cdef void restore_basis(self) noexcept nogil:
        self._simplex.restore_basis()

    cdef bint _is_over_budget(self) noexcept nogil:
        cdef double size = self.lp.n + self.lp.get_row_count() + self.lp.values.size()
        return self._unfinished_work > max(
            self._fraction * self._interior_point_work, MIN_WORK_PER_ENTRY * size
        )

    cdef bint _estimate_work(self) noexcept nogil:
        """Update `_interior_point_work` for the current rows. Return False after an error."""
        with gil:
            try:
                self._interior_point_work = _estimate_interior_point_work(self.lp)
            except BaseException as error:
                self._on_error(error)
                return False
        return True


def _estimate_interior_point_work(LpModel lp):
    from pyomo_gqopt._subsolvers.lp.interior_point import estimate_work

    return estimate_work(export_program(lp))


def export_program(LpModel lp):
    """Return a copy of the current state of `lp` as a LinearProgram."""
    rows = interface.Rows(
        _copy_indices(lp.starts),
        _copy_indices(lp.columns),
        _copy_values(lp.values),
        _copy_values(lp.row_lower),
        _copy_values(lp.row_upper),
    )
    return interface.LinearProgram(
        _copy_values(lp.cost), _copy_values(lp.lower), _copy_values(lp.upper), rows
    )


cdef object _copy_indices(vector[int] &source):
    cdef int[::1] result = np.empty(source.size(), np.intc)
    cdef Py_ssize_t index
    for index in range(result.shape[0]):
        result[index] = source[index]
    return np.asarray(result)


cdef object _copy_values(vector[double] &source):
    cdef double[::1] result = np.empty(source.size())
    cdef Py_ssize_t index
    for index in range(result.shape[0]):
        result[index] = source[index]
    return np.asarray(result)
