"""Solves one block by spatial branch and bound, for any costs and bounds of coupled columns.

The block is lifted once. A solve has no presolve and no root processing, and keeps no state.
"""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._analysis.objective_step import ObjectiveStep
from pyomo_gqopt._methods.spatial.worker_context import WorkerContext
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._plugins.heuristics.solution_finder import SolutionFinder
from pyomo_gqopt._relaxation.reformulation.lifting import LiftedProblem, lift_problem
from pyomo_gqopt._relaxation.reformulation.sums import PropagationRows
from pyomo_gqopt._search.context import SolveContext

_SETUP_WORK, _SETUP_WORK_PER_ENTRY = 400, 0.3
_MAX_NODES = 10**9
_MAX_VIOLATION = 1e-4  # of a block's solution, relative to the activity


class LiftedBlock(NamedTuple):
    """`objective_entries` has the index of each coupled column in both objective rows of `sums`."""

    lifted: LiftedProblem
    coupled: Ints
    objective_entries: Ints


class BlockTask(NamedTuple):
    """Minimise the block's objective plus dual_costs'x over `box`, both for coupled columns.

    Only solutions below `known_value` are of interest. Unless `should_polish`, they are the
    search's LP solutions, which are nearly feasible, and there is no local search.
    """

    block: LiftedBlock
    dual_costs: Floats
    box: Floats
    known_value: float
    gap: float
    work_limit: float
    should_polish: bool


class BlockResult(NamedTuple):
    """`bound` is proved, whether or not the search `is_finished`. `solutions` improve in order."""

    bound: float
    solutions: list[Floats]
    is_finished: bool
    work: float


class _UnpolishedFinder(SolutionFinder):
    """Saves the setup of a local solver, which takes as long as a typical search of a block."""

    def try_candidate(self, z: Floats) -> None:
        problem = self._problem
        x = problem.round_integers(z[: problem.n])
        with np.errstate(all="ignore"):
            x = self._recompute_auxiliaries(x) if problem.auxiliary.any() else x
            value = problem.compute_objective(x)
        self._work_counter.context.try_solution(value, self._lifted.scaling.unscale(x))


def lift_block(problem: Problem, coupled: Ints, context: SolveContext) -> LiftedBlock | None:
    """Return None if a limit interrupts the lifting."""
    lifted = lift_problem(_lock_auxiliaries(problem, coupled), context.should_stop)
    if lifted is None:
        return None
    sums, entries = _add_objective_entries(lifted.sums, coupled)
    lifted = replace(lifted, sums=sums, step=ObjectiveStep())
    # Fill the caches, which every task inherits.
    _ = lifted.nonconvex_mask, lifted.has_nested_products, lifted.problem.binary
    _ = lifted.problem.auxiliary
    return LiftedBlock(lifted, coupled, entries)


def solve_block(task: BlockTask, parent: SolveContext) -> BlockResult:
    """Search until the gap or the work limit of `task` is reached, or `parent` stops."""
    lifted = _apply_task(task)
    context = parent.create_subcontext(abs_gap=task.gap, rel_gap=0.0, node_limit=math.inf)
    context.value, context.heuristics = task.known_value, parent.heuristics and task.should_polish
    context.cutoff = context.options.compute_cutoff(task.known_value)
    context.verify = partial(_evaluate_if_nearly_feasible, lifted)
    solutions: list[Floats] = []
    context.on_solution = lambda value, x: solutions.append(x)
    worker = WorkerContext(
        lifted,
        lifted.create_initial_box(),
        context,
        finder_class=SolutionFinder if task.should_polish else _UnpolishedFinder,
        uses_separators=task.should_polish,
    )
    worker.work_counter.background_callback = None
    open_nodes, bound = list[tuple[float, bytes]](), math.inf
    if worker.domain.propagate_root(worker.work_counter.objective_limit):
        open_nodes, bound = worker.loop.explore_subtree(
            worker.loop.pack_root_node(), -math.inf, task.work_limit, _MAX_NODES
        )
    # A solution acts only as a cutoff, so the bound is valid even if the solution is infeasible.
    bound = min(bound, context.value, *(node_bound for node_bound, _ in open_nodes))
    for x in solutions:
        x[task.block.coupled] = np.clip(x[task.block.coupled], *task.box)
    work = worker.work_counter.work + _SETUP_WORK + _SETUP_WORK_PER_ENTRY * len(lifted.sums.values)
    return BlockResult(bound, solutions, not open_nodes, work)


def _evaluate_if_nearly_feasible(lifted: LiftedProblem, solution: Floats) -> float | None:
    """A loose check suffices, since a solution of the whole problem is checked again."""
    problem, x = lifted.problem, lifted.scaling.scale(solution)
    functions = problem.functions
    with np.errstate(all="ignore"):
        checks = [
            (problem.compute_activity(x), problem.row_lower, problem.row_upper),
            (x, problem.lower, problem.upper),
        ]
        if len(functions.result):
            checks.append((functions.evaluate_at(x), x[functions.result], x[functions.result]))
        values, lower, upper = map(np.concatenate, zip(*checks, strict=True))
        violations = np.maximum(lower - values, values - upper) / (1 + np.abs(values))
        return problem.compute_objective(x) if violations.max() <= _MAX_VIOLATION else None


def _lock_auxiliaries(problem: Problem, coupled: Ints) -> Problem:
    """Repeat the bounds of coupled auxiliaries as rows, since a dual cost has either sign."""
    columns = coupled[problem.auxiliary[coupled]]
    if not len(columns):
        return problem
    rows = sparse.eye_array(problem.n, format="csr")[columns]
    return replace(
        problem,
        A=sparse.vstack([problem.A, rows], format="csr"),
        row_lower=np.append(problem.row_lower, problem.lower[columns]),
        row_upper=np.append(problem.row_upper, problem.upper[columns]),
    )


def _add_objective_entries(sums: PropagationRows, coupled: Ints) -> tuple[PropagationRows, Ints]:
    """Give each coupled column an entry in the last two rows, and return the entries' indices."""
    starts, entries = sums.starts.copy(), []
    arrays: list[Any] = [sums.columns, sums.values, sums.squares, sums.curvatures]
    for row in (len(starts) - 3, len(starts) - 2):
        start, end = starts[row : row + 2]
        missing = coupled[~np.isin(coupled, arrays[0][start:end])]
        arrays = [
            np.concatenate([array[:end], (missing * (index == 0)).astype(array.dtype), array[end:]])
            for index, array in enumerate(arrays)
        ]
        starts[row + 1 :] += len(missing)
        columns = arrays[0][start : starts[row + 1]]
        order = columns.argsort()
        entries.append(start + order[columns[order].searchsorted(coupled)])
    return PropagationRows._make([starts, *arrays, *sums[5:]]), np.array(entries)


def _apply_task(task: BlockTask) -> LiftedProblem:
    """Return the lifted problem with the task's `dual_costs` and `box`."""
    lifted, coupled, entries = task.block
    problem, sums = lifted.problem, lifted.sums
    origin, scales = (part[coupled] for part in lifted.scaling)
    dual_costs, box = task.dual_costs * scales, (task.box - origin) / scales
    if origin.any():
        is_rounded = (origin != 0) & ~problem.integer[coupled]
        box = np.where(is_rounded, np.nextafter(box, [[-math.inf], [math.inf]]), box)
    c, lower, upper = problem.c.copy(), problem.lower.copy(), problem.upper.copy()
    c[coupled] += dual_costs
    lower[coupled] = np.maximum(lower[coupled], box[0])
    upper[coupled] = np.minimum(upper[coupled], box[1])
    cost, values, curvatures = lifted.cost.copy(), sums.values.copy(), sums.curvatures.copy()
    cost[coupled] += dual_costs / lifted.scale
    values[entries] += dual_costs / lifted.scale
    # The largest cost keeps its size, for which the LP's tolerances are meant.
    ratio = np.abs(cost).max() / (np.abs(lifted.cost).max() or 1.0)
    factor = 2.0 ** round(math.log2(ratio)) if 1e-100 < ratio < 1e100 else 1.0
    values[sums.starts[-3] :] /= factor
    curvatures[sums.starts[-3] :] /= factor
    constant = problem.constant + float(task.dual_costs @ origin)
    return _replace_fields(
        lifted,
        problem=_replace_fields(problem, c=c, constant=constant, lower=lower, upper=upper),
        cost=cost / factor,
        scale=lifted.scale * factor,
        sums=sums._replace(values=values, curvatures=curvatures),
    )


def _replace_fields(instance: Any, **fields: Any) -> Any:
    """Like `dataclasses.replace`, but keep the cached properties, which hold in a smaller box."""
    changed = copy.copy(instance)
    vars(changed).update(fields)
    return changed
