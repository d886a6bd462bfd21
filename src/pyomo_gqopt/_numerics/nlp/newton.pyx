"""Local minima of a problem in a box: an interior-point method, and polishing of its result."""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite, isinf, isnan, log1p, round, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcmp
from libcpp.vector cimport vector

from pyomo_gqopt._model.operators cimport table
from pyomo_gqopt._model.operators.table cimport Call, Interval
from pyomo_gqopt._numerics.sparse_ldl cimport Entry, SparseLdl

import numpy as np

from pyomo_gqopt._numerics.nlp.terms import collect_terms

include "restriction.pxi"
include "barrier.pxi"
include "active_set.pxi"

cdef double WORK_BETWEEN_POLLS = 5000


@cython.final
cdef class NewtonSolver:
    """Treats every variable as continuous. `work` estimates the microseconds spent so far.

    Each solve returns a solution and its violation of the scaled rows that have a free variable.
    """

    cdef Restriction _model
    cdef BarrierMethod _barrier
    cdef ActiveSetNewton _active_set
    cdef vector[double] _values

    def __init__(self, problem):
        self._model = Restriction(problem)
        self._barrier, self._active_set = BarrierMethod(self._model), ActiveSetNewton(self._model)

    @property
    def work(self):
        return self._model.work

    @property
    def objective_scale(self):
        """The divisor of the objective in the last solve."""
        return self._model.objective_scale

    def run_barrier(
        self,
        const double[::1] x,
        const double[::1] lower,
        const double[::1] upper,
        double mu,
        double objective_weight,
        should_stop,
    ):
        """Run the barrier method towards a local minimum. A small `mu` keeps it close to `x`."""
        cdef bint is_running
        cdef double last_poll
        self._model.objective_weight = objective_weight
        with nogil:
            is_running = self._model.restrict_to_box(
                x, lower, upper
            ) and self._barrier.initialise_iterate(mu)
        self._model.objective_weight = 1.0
        if not is_running:
            return self._build_result(self._model.start, x.shape[0])
        while is_running and not should_stop():
            with nogil:
                last_poll = self._model.work
                while is_running and self._model.work < last_poll + WORK_BETWEEN_POLLS:
                    is_running = self._barrier.take_step()
        return self._build_result(self._barrier.u, x.shape[0])

    def polish_solution(
        self,
        const double[::1] x,
        const double[::1] lower,
        const double[::1] upper,
        bint optimise,
        double[::1] multipliers=None,
    ):
        """Satisfy nearly active rows and, if `optimise`, stationarity, up to rounding error.

        The rows' `multipliers` are updated in place. With them, fewer steps are needed.
        """
        cdef bint is_solvable
        cdef int step_count = MAX_POLISHING_STEPS if multipliers is None else 1
        with nogil:
            is_solvable = self._model.restrict_to_box(x, lower, upper)
            if is_solvable and self._model.system.operations < MAX_OPERATIONS / step_count:
                self._active_set.run(optimise, multipliers)
            else:
                self._active_set.u = self._model.start
        return self._build_result(self._active_set.u, x.shape[0])

    def compute_violation(
        self, const double[::1] x, const double[::1] lower, const double[::1] upper
    ):
        self._model.restrict_to_box(x, lower, upper)
        return self._build_result(self._model.start, x.shape[0])[1]

    cdef tuple _build_result(self, vector[double] &u, Py_ssize_t n):
        cdef int j
        for j in range(self._model.n):
            u[j] = min(max(u[j], self._model.lower[j]), self._model.upper[j])
        x = np.empty(n)
        self._model.unscale_solution(u, x)
        has_values = self._model.evaluate_rows(u, self._values)
        return x, self._model.compute_violation(self._values) if has_values else INFINITY
