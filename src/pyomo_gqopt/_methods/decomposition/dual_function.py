"""Evaluates the Lagrangian dual function, and stores the solutions of each block."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._methods.decomposition.block_solver import (
    BlockResult,
    BlockTask,
    LiftedBlock,
    lift_block,
)
from pyomo_gqopt._methods.decomposition.split_problem import SplitProblem
from pyomo_gqopt._methods.decomposition.task_runner import TaskRunner
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.tolerances import EPSILON, ROUNDING
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import count_work
from pyomo_gqopt._search.steps import Steps

LIFTING_WORK = 2500
_INITIAL_WORK_LIMIT, _MAX_WORK_LIMIT = 2e4, 2e6
_BATCH_WORK = 500_000  # for each slot, between two yields
_MAX_SOLUTIONS, _MAX_NEW_SOLUTIONS = 200, 2
_KNOWN_GAP_FACTOR = 2  # an earlier bound is kept up to this multiple of the block's gap


class Block:
    """A block and its known solutions, one a row. `coupled` indexes into `columns`."""

    def __init__(self, problem: Problem, columns: Ints, lifted: LiftedBlock) -> None:
        self.problem, self.columns, self.lifted = problem, columns, lifted
        self.coupled, self.coupled_columns = lifted.coupled, columns[lifted.coupled]
        self.solutions, self.values = np.empty((0, problem.n)), np.empty(0)
        self.last_uses = np.empty(0)  # counted in evaluations
        self.work_limit, self.last_work = _INITIAL_WORK_LIMIT, _INITIAL_WORK_LIMIT / 5

    def add_solution(self, x: Floats, evaluation_count: int) -> None:
        indices = np.argsort(-self.last_uses, kind="stable")[: _MAX_SOLUTIONS - 1]
        self.solutions = np.concatenate([x[None], self.solutions[indices]])
        self.values = np.append(self.problem.compute_objective(x), self.values[indices])
        self.last_uses = np.append(evaluation_count, self.last_uses[indices])

    def compute_lagrangian_values(self, dual_costs: Floats, bounds: Floats) -> Floats:
        """Return each solution's value with `dual_costs`, or +∞ outside `bounds`, both for v."""
        x, (lower, upper) = self.solutions[:, self.coupled], bounds[:, self.coupled_columns]
        is_inside = ((lower <= x) & (x <= upper)).all(axis=1)
        return np.where(is_inside, self.values + x @ dual_costs[self.coupled_columns], math.inf)


class Evaluation(NamedTuple):
    bound: float  # proved
    is_finished: bool  # whether no block's search reached its work limit
    block_bounds: Floats  # proved for these multipliers, and so also in any smaller box


class DualFunction:
    """L(π) = min objective + π'C·v over the blocks and the bounds of v, a bound for every π."""

    def __init__(self, split: SplitProblem, runner: TaskRunner, context: SolveContext) -> None:
        self.split, self._runner, self._context = split, runner, context
        self.blocks: list[Block] = []
        self.evaluation_count, self.work = 0, 0.0
        self._transposed = split.coupling.T.tocsr()

    def lift_blocks(self) -> Steps[bool]:
        """Return False if a limit interrupts it.

        The fixed work is charged in advance, since no bound exists until all blocks are lifted.
        """
        split = self.split
        count_work(LIFTING_WORK * len(split.block_columns))
        yield
        for problem, columns in zip(split.generate_blocks(), split.block_columns, strict=True):
            coupled = np.flatnonzero(split.is_coupled[columns])
            if (lifted := lift_block(problem, coupled, self._context)) is None:
                return False
            self.blocks.append(Block(problem, columns, lifted))
            count_work(2 * len(lifted.lifted.sums.values))
            yield
        return True

    def add_solution(self, x: Floats) -> None:
        """Store each block's part of a solution of the problem."""
        v = x[self.split.sources]
        for block in self.blocks:
            block.add_solution(v[block.columns], self.evaluation_count)

    def compute_dual_costs(self, multipliers: Floats) -> Floats:
        """Return C'π, which the multipliers add to the costs of v."""
        return self._transposed @ multipliers

    def estimate_value(self, multipliers: Floats, bounds: Floats) -> float:
        """Return L from the known solutions: an overestimate, and +∞ if a block has none."""
        dual_costs = self.compute_dual_costs(multipliers)
        values = self._compute_block_values(dual_costs, bounds)
        return float(values.sum() + self._minimise_master_terms(dual_costs, bounds).sum())

    def evaluate_at(
        self, multipliers: Floats, bounds: Floats, gap: float, block_bounds: Floats | None = None
    ) -> Steps[Evaluation]:
        """Solve the blocks to a total absolute `gap`, unless their `block_bounds` already close it.

        These must come from an evaluation at the same `multipliers`, in a box around `bounds`.
        """
        self.evaluation_count += 1
        dual_costs = self.compute_dual_costs(multipliers)
        count = len(self.blocks)
        if block_bounds is None:
            block_bounds, indices = np.full(count, -math.inf), list(range(count))
        else:
            max_gap, block_bounds = _KNOWN_GAP_FACTOR * gap / count, block_bounds.copy()
            values = self._compute_block_values(dual_costs, bounds)
            indices = np.flatnonzero(values > block_bounds + max_gap).tolist()
        blocks = [self.blocks[index] for index in indices]
        results = yield from self.solve_blocks(blocks, dual_costs, bounds, gap)
        for index, block, result in zip(indices, blocks, results, strict=True):
            block_bounds[index] = max(block_bounds[index], result.bound)
            if not result.is_finished:
                block.work_limit = min(2 * block.work_limit, _MAX_WORK_LIMIT)
        is_finished = all(result.is_finished for result in results)
        if (block_bounds == math.inf).any():
            return Evaluation(math.inf, True, block_bounds)
        terms = np.append(block_bounds, self._minimise_master_terms(dual_costs, bounds))
        # `dual_costs` are rounded sums, and are rounded again when they are added to the costs.
        split, coupled = self.split, np.flatnonzero(self.split.entry_counts)
        sizes = abs(self._transposed) @ np.abs(multipliers)
        sizes[: split.problem.n] += np.abs(split.problem.c)
        errors = (sizes * (EPSILON * split.entry_counts + ROUNDING))[coupled]
        error = errors @ np.abs(bounds[:, coupled]).max(axis=0) + ROUNDING * np.abs(terms).sum()
        bound = math.fsum(terms) - error if np.isfinite(error) else -math.inf
        return Evaluation(bound, is_finished, block_bounds)

    def solve_blocks(
        self,
        blocks: list[Block],
        dual_costs: Floats,
        bounds: Floats,
        gap: float,
        should_polish: bool = False,
    ) -> Steps[list[BlockResult]]:
        """Solve `blocks` in batches, and store their new solutions."""
        results: list[BlockResult] = []
        while len(results) < len(blocks):
            batch, work, limit = [], 0.0, _BATCH_WORK * self._runner.get_slot_count()
            for block in blocks[len(results) :]:
                batch.append(block)
                if (work := work + block.last_work) > limit:
                    break
            tasks = [
                BlockTask(
                    block.lifted,
                    dual_costs[block.coupled_columns],
                    bounds[:, block.coupled_columns],
                    float(
                        block.compute_lagrangian_values(dual_costs, bounds).min(initial=math.inf)
                    ),
                    gap / len(self.blocks),
                    block.work_limit,
                    should_polish or block.work_limit > _INITIAL_WORK_LIMIT,
                )
                for block in batch
            ]
            for block, result in zip(batch, self._runner.solve_tasks(tasks, work), strict=True):
                for x in result.solutions[-_MAX_NEW_SOLUTIONS:]:
                    block.add_solution(x, self.evaluation_count)
                block.last_work, self.work = result.work, self.work + result.work
                count_work(result.work)
                results.append(result)
            yield
        return results

    def _compute_block_values(self, dual_costs: Floats, bounds: Floats) -> Floats:
        """Return the value of each block's best known solution, or +∞."""
        values = (block.compute_lagrangian_values(dual_costs, bounds) for block in self.blocks)
        return np.array([each.min(initial=math.inf) for each in values])

    def _minimise_master_terms(self, dual_costs: Floats, bounds: Floats) -> Floats:
        """Return the objective's constant and the minimum of each master column's term."""
        split = self.split
        costs = split.master_cost + dual_costs[split.master_columns]
        minima = (costs * bounds[:, split.master_columns]).min(axis=0)
        return np.append(minima, split.problem.constant)
