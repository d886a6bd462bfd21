"""Warm-started LPs on Gurobi's simplex solvers."""

import numpy as np

from pyomo_gqopt._model.arrays import Ints
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._subsolvers.gurobi_licence import (
    add_rows,
    create_model,
    import_gurobi,
    optimize_model,
    sum_by_row,
)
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

_DUAL_SIMPLEX = 1
_COLUMN_STATUS = np.array([-1, 0, -2])  # Gurobi's codes for AT_LOWER, BASIC and AT_UPPER


class GurobiLp:
    def __init__(self) -> None:
        self._codes = import_gurobi().GRB
        tolerances = {"FeasibilityTol": TOLERANCE, "OptimalityTol": TOLERANCE}
        self._model = create_model(
            Threads=1, Method=_DUAL_SIMPLEX, Presolve=0, InfUnbdInfo=1, **tolerances
        )

    def load(self, program: LinearProgram, basis: Ints | None = None) -> None:
        cost, lower, upper, rows = program
        model, n = self._model, len(cost)
        model.update()
        model.remove(model.getConstrs() + model.getVars())
        model.reset()
        self._x = model.addMVar(n, lb=lower, ub=upper, obj=cost)
        A = rows.to_matrix(n)
        self._row_indices = add_rows(model, self._x, A, rows.lower, rows.upper)
        self._size = sum(A.shape) + len(rows.values)
        model.Params.IterationLimit = compute_iteration_slice(self._size)
        if basis is not None and len(self._row_indices) == len(rows.lower):
            model.update()
            model.setAttr("VBasis", model.getVars(), _COLUMN_STATUS[basis[:n]].tolist())
            model.setAttr("CBasis", model.getConstrs(), ((basis[n:] == BASIC) - 1).tolist())

    def solve(self, should_stop: StopCallback) -> LpSolution:
        iterations = 0
        while iterations <= 20 * self._size:
            try:
                optimize_model(self._model)
                iterations += max(int(self._model.IterCount), 1)
                if self._model.Status != self._codes.ITERATION_LIMIT:
                    return self._read_solution(iterations)
            except import_gurobi().GurobiError:  # also when there is no result to read
                break
            if should_stop():
                return LpSolution(LpStatus.UNFINISHED, iterations=iterations)
        return LpSolution(LpStatus.FAILED, iterations=iterations)

    def get_basis(self) -> Ints | None:
        if self._model.Status != self._codes.OPTIMAL:
            return None
        columns = np.asarray(self._x.VBasis)
        columns = np.select([columns == 0, columns == -2], [BASIC, AT_UPPER], AT_LOWER)
        rows = np.where(sum_by_row(self._model, "CBasis", self._row_indices) == 0, BASIC, AT_LOWER)
        return np.r_[columns, rows].astype(np.int8)

    def _read_solution(self, iterations: int) -> LpSolution:
        status = self._model.Status
        if status == self._codes.OPTIMAL:
            return LpSolution(
                LpStatus.OPTIMAL,
                np.array(self._x.X),
                sum_by_row(self._model, "Pi", self._row_indices),
                iterations,
            )
        if status == self._codes.INFEASIBLE:
            ray = -sum_by_row(self._model, "FarkasDual", self._row_indices)
            return LpSolution(LpStatus.INFEASIBLE, duals=ray, iterations=iterations)
        unbounded = status in (self._codes.UNBOUNDED, self._codes.INF_OR_UNBD)
        return LpSolution(LpStatus.UNBOUNDED if unbounded else LpStatus.FAILED)
