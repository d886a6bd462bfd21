"""Large LPs on PIQP's interior-point method, with a guess of the optimal basis."""

import math
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._numerics.multifrontal import MultifrontalLdl
from pyomo_gqopt._numerics.safe_bound import compute_dual_bound
from pyomo_gqopt._subsolvers.convex import piqp_qp
from pyomo_gqopt._subsolvers.lp.interface import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    LinearProgram,
    LpSolution,
    LpStatus,
)

_ITERATIONS, _WORK_PER_MULTIPLICATION = 25, 1e-3
_WORK_PER_ENTRY = 2.5  # of all iterations, without fill-in
_MAX_WORK = 3e7
_TOLERANCE, _MAX_RELATIVE_GAP, _MAX_VIOLATION = 1e-8, 1e-6, 1e-7


def estimate_work(program: LinearProgram) -> float:
    """Estimate the microseconds of a solve, or return +∞ if the fill-in is excessive."""
    n, (starts, columns, _, lower, _) = len(program.cost), program.rows
    rows = np.arange(n, n + len(lower), dtype=np.intc).repeat(np.diff(starts))
    work_per_multiplication = _ITERATIONS * _WORK_PER_MULTIPLICATION
    factor = MultifrontalLdl(rows, columns, n + len(lower), _MAX_WORK / work_per_multiplication)
    work = _WORK_PER_ENTRY * (n + len(lower) + len(columns))
    work += work_per_multiplication * factor.operations
    work += piqp_qp.MAX_DIRECT_WORK * (work > piqp_qp.MAX_DIRECT_WORK)
    return work if work <= _MAX_WORK else math.inf


class InteriorPointLp:
    """An LpSolver that returns OPTIMAL only if the safe bound of its duals confirms that."""

    def load(self, program: LinearProgram, basis: Ints | None = None) -> None:
        self._program = program
        self._basis: Ints | None = None

    def solve(self, should_stop: StopCallback) -> LpSolution:
        cost, lower, upper, rows = program = self._program
        A = rows.to_matrix(len(cost))
        hessian, sides = sparse.csr_array((len(cost), len(cost))), (rows.lower, rows.upper)
        call = partial(piqp_qp.solve_qp, hessian, cost, A, sides, (lower, upper), _TOLERANCE)
        solution = piqp_qp.solve_interruptibly(call, estimate_work(program), should_stop)
        if solution is None or not np.isfinite(np.append(solution.x, solution.y)).all():
            return LpSolution(LpStatus.FAILED)
        x, duals = np.clip(solution.x, lower, upper), solution.y.copy()
        bound, _ = compute_dual_bound(program, duals, np.zeros(len(cost)))
        activity = A @ x
        violations = np.maximum(rows.lower - activity, activity - rows.upper)
        is_feasible = (violations <= _MAX_VIOLATION * (1 + abs(A) @ np.abs(x))).all()
        if not (is_feasible and cost @ x - bound <= _MAX_RELATIVE_GAP * (1 + abs(cost @ x))):
            return LpSolution(LpStatus.FAILED)
        self._basis = _guess_statuses(
            np.append(x, activity),
            np.append(cost - duals @ A, duals),
            np.append(lower, rows.lower),
            np.append(upper, rows.upper),
        )
        return LpSolution(LpStatus.OPTIMAL, x, duals)

    def get_basis(self) -> Ints | None:
        return self._basis


def _guess_statuses(values: Floats, duals: Floats, lower: Floats, upper: Floats) -> Ints:
    """A variable is nonbasic if its dual exceeds its slack. The simplex repairs the basis."""
    statuses = np.where(upper - values < values - lower, AT_UPPER, AT_LOWER).astype(np.int8)
    slacks = np.minimum(values - lower, upper - values)
    statuses[(slacks > np.abs(duals)) & (lower < upper)] = BASIC
    return statuses
