"""The master problem of the proximal bundle method, in its primal (Dantzig-Wolfe) form.

It mixes each block's known solutions, and minimises the Lagrangian at the centre plus
(step/2)·‖r‖², where r is the scaled residual of the coupling equations. The next multipliers are
the centre plus step·r. No bound depends on its accuracy.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.decomposition.dual_function import DualFunction
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import count_work
from pyomo_gqopt._subsolvers.convex.piqp_qp import solve_interruptibly, solve_qp

_MAX_MIXED_SOLUTIONS = 25  # of a block: the recently used ones, then the best at the centre
_MIN_WEIGHT = 1e-4  # a solution with a smaller weight counts as unused
_TOLERANCE = 1e-8
_SETUP_WORK, _WORK_PER_BLOCK, _WORK_PER_ENTRY = 1500, 60, 2


class MasterSolution(NamedTuple):
    multipliers: Floats
    residual_norm: float
    mean: Floats  # the mixture, as a value of v
    deviations: Floats  # for each coupled column of a block, its mean locked deviation from `mean`
    max_weight_solution: Floats  # v with each block's solution of the largest weight


class Master:
    """v = base + offsets·weights, where `base` has each block's best solution at the centre.

    Every block needs a known solution within `bounds`.
    """

    def __init__(self, dual: DualFunction, centre: Floats, bounds: Floats) -> None:
        self._dual, self._centre, split = dual, centre, dual.split
        self._build_offsets(dual.compute_dual_costs(centre), bounds)
        widths = np.where(split.entry_counts > 0, bounds[1] - bounds[0], 0.0)
        widths[len(split.sources) :] = 0.0
        # An equation's scale is the norm of its terms' ranges.
        scales = np.sqrt(split.coupling.power(2) @ widths**2)
        self._scales = np.where(scales > 0, scales, math.inf)
        scaled = sparse.diags_array(1 / self._scales) @ split.coupling
        count, block_count = len(self._costs), len(dual.blocks)
        weights = np.arange(len(split.master_columns), count)
        owners = np.arange(block_count).repeat([len(indices) for indices, _ in self._selections])
        sums = sparse.csr_array((np.ones(len(owners)), (owners, weights)), (block_count, count))
        self._matrix = sparse.block_array(
            [[scaled @ self._offsets, -sparse.eye_array(len(scales))], [sums, None]], format="csr"
        )
        self._sides = np.append(-(scaled @ self._base), np.ones(block_count))
        self._bounds = np.repeat([[-math.inf], [math.inf]], self._matrix.shape[1], axis=1)
        self._bounds[0, :count], self._bounds[1, : len(split.master_columns)] = 0.0, 1.0

    def solve_for_step(self, step: float, context: SolveContext) -> MasterSolution | None:
        """Return None if the QP solver fails or is stopped."""
        count, zeros = len(self._costs), np.zeros(len(self._scales))
        unit = math.sqrt(step * (np.abs(self._costs).mean() or step))
        call = partial(
            solve_qp,
            sparse.diags_array(np.append(np.zeros(count), zeros + step / unit)),
            np.append(self._costs / unit, zeros),
            self._matrix,
            (self._sides, self._sides),
            (self._bounds[0], self._bounds[1]),
            _TOLERANCE,
        )
        work = _WORK_PER_ENTRY * self._matrix.nnz
        count_work(_SETUP_WORK + _WORK_PER_BLOCK * len(self._selections) + work)
        solution = solve_interruptibly(call, work, context.should_stop)
        if solution is None or not np.isfinite(solution.x).all():
            return None
        weights, residual = np.split(solution.x, [count])
        multipliers = self._centre + step * residual / self._scales
        return MasterSolution(
            multipliers, float(np.linalg.norm(residual)), *self._describe_mixture(weights)
        )

    def _build_offsets(self, dual_costs: Floats, bounds: Floats) -> None:
        dual, master = self._dual, self._dual.split.master_columns
        widths, count = bounds[1, master] - bounds[0, master], len(master)
        self._base = np.zeros(len(dual_costs))
        self._base[master] = bounds[0, master]
        self._selections: list[tuple[Ints, int]] = []  # a block's solutions, and their first weight
        costs = [(dual.split.master_cost + dual_costs[master]) * widths]
        entries = [(master, np.arange(count), widths)]
        for block in dual.blocks:
            values = block.compute_lagrangian_values(dual_costs, bounds)
            indices = np.lexsort((values, block.last_uses < dual.evaluation_count - 1))
            indices = indices[values[indices] < math.inf][:_MAX_MIXED_SOLUTIONS]
            x, best = block.solutions[indices][:, block.coupled], values[indices].argmin()
            self._base[block.coupled_columns] = x[best]
            costs.append(values[indices] - values[indices[best]])
            rows = np.tile(block.coupled_columns, len(indices))
            columns = np.arange(count, count + len(indices)).repeat(len(block.coupled))
            entries.append((rows, columns, (x - x[best]).ravel()))
            self._selections.append((indices, count))
            count += len(indices)
        row, column, value = map(np.concatenate, zip(*entries, strict=True))
        self._offsets = sparse.csr_array((value, (row, column)), shape=(len(dual_costs), count))
        self._costs = np.concatenate(costs)

    def _describe_mixture(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the last three fields of a MasterSolution, and mark the used solutions."""
        dual, split, mean = self._dual, self._dual.split, self._base + self._offsets @ weights
        max_weight_solution, deviations = mean.copy(), np.zeros(len(mean))
        for block, (indices, start) in zip(dual.blocks, self._selections, strict=True):
            x, columns = block.solutions[indices], block.coupled_columns
            fractions = np.maximum(weights[start : start + len(indices)], 0.0)
            excess = x[:, block.coupled] - mean[split.sources[columns]]
            locks = np.where(excess > 0, split.is_down_locked[columns], split.is_up_locked[columns])
            deviations[columns] = fractions @ (locks * np.abs(excess))
            max_weight_solution[block.columns] = x[fractions.argmax()]
            block.last_uses[indices[fractions > _MIN_WEIGHT]] = dual.evaluation_count
        return mean, deviations, max_weight_solution
