"""The outer approximation of a geometric program, whose LP duals give safe bounds."""

import math

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.spatial.geometric.posynomials import GeometricProgram
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.matrices import cast_index_arrays
from pyomo_gqopt._numerics.safe_bound import compute_dual_bound, proves_infeasible
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import count_work
from pyomo_gqopt._subsolvers.lp import solvers
from pyomo_gqopt._subsolvers.lp.interface import BASIC, LinearProgram, LpStatus, Rows

_MARGIN = 1e-12  # of a logarithm; it covers the rounding of offsets and bounds
_MIN_LOG = -16.0  # a smaller term gets no tangent
_MIN_VIOLATION = 1e-7
_MAX_LOG = 1e4  # that of a double is below 750; it multiplies the residuals of the duals


class GeometricRelaxation:
    """The LP's columns are y, and a fraction s ≥ exp(exponents·y + offset) for each term of a sum.

    `limits` are the bounds of y, `y` is the last solution, and `work` is in estimated microseconds.
    """

    def __init__(self, program: GeometricProgram, box: Floats, context: SolveContext) -> None:
        exponents, offsets, groups = program[:3]
        self._should_stop, self._width = context.should_stop, exponents.shape[1]
        self._solver = solvers.create_lp_solver(context.options.subsolver)
        self._basis: Ints | None = None
        self.work, self.y = 0.0, np.zeros(self._width)
        self.limits = np.outer([-math.inf, math.inf], np.ones(self._width))
        is_positive = program.is_positive[: box.shape[1]] & (box[1] > 0)
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(box[:, is_positive], 0.0))
        self.limits[:, np.flatnonzero(is_positive)] = logs + [[-_MARGIN], [_MARGIN]]
        in_sum = np.bincount(groups)[groups] > 1
        self._exponents, self._offsets = exponents[in_sum], offsets[in_sum] - _MARGIN
        count, sums = len(self._offsets), np.unique(groups[in_sum], return_inverse=True)[1]
        self._fractions = np.zeros(count)
        shape = sums.max(initial=-1) + 1, count
        totals = sparse.csr_array((np.ones(count), (sums, np.arange(count))), shape)
        self._matrix = sparse.csr_array(sparse.block_diag([exponents[~in_sum], totals]))
        self._sides = np.append(_MARGIN - offsets[~in_sum], np.ones(shape[0]))
        for log in 0.0, -2.0:
            self._add_tangents(np.full(count, log))

    def add_tangents_around(self, y: Floats, radius: float) -> None:
        """If y is optimal, these tangents leave a relative gap of about `radius`² / 8."""
        for shift in -radius, 0.0, radius:
            self._add_tangents(self._exponents @ y + self._offsets + shift)

    def add_violated_tangents(self) -> bool:
        logs = np.minimum(self._exponents @ self.y + self._offsets, 0.0)
        is_violated = np.exp(logs) > self._fractions + _MIN_VIOLATION
        return self._add_tangents(np.where(is_violated, logs, -math.inf))

    def _add_tangents(self, logs: Floats) -> bool:
        """Add s ≥ exp(log)·(1 + exponents·y + offset − log) for the terms with a moderate `log`."""
        (terms,) = np.nonzero((logs > _MIN_LOG) & (logs <= 0))
        slopes, fractions = np.exp(logs[terms]), sparse.eye_array(len(logs), format="csr")[terms]
        rows = sparse.hstack([self._exponents[terms] * slopes[:, None], -fractions])
        self._matrix = sparse.csr_array(sparse.vstack([self._matrix, rows]))
        self._sides = np.append(self._sides, slopes * (logs[terms] - 1 - self._offsets[terms]))
        return bool(len(terms))

    def minimise_column(self, column: int, sign: float) -> float:
        """Return a lower bound on sign·y[column]: +∞ if the LP is infeasible, −∞ if unknown."""
        A, count = self._matrix, len(self._fractions)
        cost = np.zeros(A.shape[1])
        cost[column] = sign
        lower, upper = np.hstack([self.limits, np.outer([0.0, 1.0], np.ones(count))])
        arrays = *cast_index_arrays(A), A.data
        rows = Rows(*arrays, np.full(A.shape[0], -math.inf), self._sides)
        program = LinearProgram(cost, lower, upper, rows)
        if (basis := self._basis) is not None:
            basis = np.pad(basis, (0, sum(A.shape) - len(basis)), constant_values=BASIC)
        self._solver.load(program, basis)
        solution = self._solver.solve(self._should_stop)
        work = 500 + A.nnz * (0.5 + 0.005 * solution.iterations)
        self.work += work
        count_work(work)
        lower, upper = np.clip([lower, upper], -_MAX_LOG, _MAX_LOG)
        program = program._replace(lower=lower, upper=upper)
        if solution.status == LpStatus.INFEASIBLE and proves_infeasible(program, solution.duals):
            return math.inf
        if solution.status != LpStatus.OPTIMAL:
            return -math.inf
        self.y, self._fractions = np.split(solution.x, [self._width])
        self._basis = self._solver.get_basis()
        return compute_dual_bound(program, solution.duals, np.empty(len(cost)))[0] - _MARGIN
