"""Warm-started LPs on the simplex solvers of HiGHS."""

import highspy
import numpy as np

from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._subsolvers.highs_scheduler import create_highs, isolate_scheduler
from pyomo_gqopt._subsolvers.lp.interface import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    TOLERANCE,
    LinearProgram,
    LpSolution,
    LpStatus,
    compute_iteration_slice,
)

_ROWWISE, _MINIMISE = 2, 1
_SLICE_SECONDS = 0.5
_OPTIONS = {
    "presolve": "off",
    "solver": "simplex",
    "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edge is slow to start on a new basis
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
}
_Model = highspy.HighsModelStatus
_BASIS_STATUS = np.array(
    [getattr(highspy.HighsBasisStatus, name) for name in ("kLower", "kBasic", "kUpper")], object
)


class HighsLp:
    def __init__(self) -> None:
        self._highs = create_highs(**_OPTIONS)
        self._loaded = False
        self._x: Floats | None = None

    def load(self, program: LinearProgram, basis: Ints | None = None) -> None:
        cost, lower, upper, rows = program
        n, m = len(cost), len(rows.lower)
        shape = (n, m, len(rows.values), _ROWWISE, _MINIMISE, 0.0)
        status = self._highs.passModel(
            *shape, cost, lower, upper, *rows[3:], *rows[:3], np.zeros(n, np.int32)
        )
        self._loaded = status != highspy.HighsStatus.kError
        self._row_count, self._upper, self._x = m, upper.copy(), None
        self._size = n + m + len(rows.values)
        self._highs.setOptionValue("simplex_iteration_limit", compute_iteration_slice(self._size))
        if basis is not None and self._loaded:
            start = highspy.HighsBasis()
            statuses = _BASIS_STATUS[basis].tolist()
            start.col_status, start.row_status = statuses[:n], statuses[n:]
            start.valid, start.alien = True, np.count_nonzero(basis == BASIC) != m
            self._highs.setBasis(start)

    @isolate_scheduler()
    def solve(self, should_stop: StopCallback) -> LpSolution:
        self._x = None
        iterations, slice_seconds = 0, _SLICE_SECONDS
        while self._loaded and iterations <= 20 * self._size:
            # HiGHS's clock adds up all runs. An ill-conditioned basis makes iterations very slow.
            self._highs.setOptionValue("time_limit", self._highs.getRunTime() + slice_seconds)
            self._highs.run()
            status = self._highs.getModelStatus()
            # After a failed run HiGHS has no count, and returns uninitialised memory.
            info_status, count = self._highs.getInfoValue("simplex_iteration_count")
            iterations += max(count, 1) if info_status == highspy.HighsStatus.kOk else 1
            if status == _Model.kTimeLimit:
                slice_seconds *= 2 if count < 1 else 1
            elif status != _Model.kIterationLimit:
                return self._read_solution(status, iterations)
            if should_stop():
                return LpSolution(LpStatus.UNFINISHED, iterations=iterations)
        return LpSolution(LpStatus.FAILED, iterations=iterations)

    def get_basis(self) -> Ints | None:
        if self._x is None:
            return None
        n = len(self._x)
        statuses = np.full(n + self._row_count, AT_LOWER, np.int8)
        statuses[:n][self._x >= self._upper] = AT_UPPER
        if self._highs.getNumNz():
            status, basic = self._highs.getBasicVariables()
            if status != highspy.HighsStatus.kOk:
                return None
            statuses[np.where(basic < 0, n - 1 - basic, basic)] = BASIC
        else:  # HiGHS solves such a program without the simplex method, and keeps no basis
            statuses[n:] = BASIC
        return statuses

    def _read_solution(self, status: highspy.HighsModelStatus, iterations: int) -> LpSolution:
        if status == _Model.kInfeasible:
            _, has_ray, ray = self._highs.getDualRay()
            if has_ray:
                return LpSolution(LpStatus.INFEASIBLE, duals=ray, iterations=iterations)
        elif status in (_Model.kUnbounded, _Model.kUnboundedOrInfeasible):
            return LpSolution(LpStatus.UNBOUNDED, iterations=iterations)
        # kUnknown slightly violates the tolerances, but its duals still give a valid bound.
        elif status in (_Model.kOptimal, _Model.kUnknown):
            solution = self._highs.getSolution()
            if solution.value_valid and solution.dual_valid:
                self._x = x = np.array(solution.col_value)
                return LpSolution(LpStatus.OPTIMAL, x, np.array(solution.row_dual), iterations)
        return LpSolution(LpStatus.FAILED, iterations=iterations)
