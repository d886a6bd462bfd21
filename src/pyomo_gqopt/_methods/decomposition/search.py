"""Branch and bound on the coupled variables, with a proximal bundle method at each node."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._methods.decomposition.dual_function import DualFunction
from pyomo_gqopt._methods.decomposition.master import Master, MasterSolution
from pyomo_gqopt._methods.decomposition.primal import SolutionBuilder
from pyomo_gqopt._methods.decomposition.split_problem import SplitProblem
from pyomo_gqopt._methods.decomposition.task_runner import TaskRunner
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.node import Expansion, Node
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._search.tree import Tree

_MAX_ITERATIONS = 50
_ITERATIONS_BETWEEN_SOLUTIONS = 6
# Fractions of a node's gap: for the blocks' gaps together, and the predicted increase of the bound
# below which the node is branched on.
_BLOCK_GAP_FRACTION, _BRANCHING_FRACTION = 0.05, 0.05
_SERIOUS_FRACTION = 0.1  # of the predicted increase, at which the centre moves
_CONFIRMATION_FACTORS = 1, 5, 25  # a small step predicts a small increase, so larger ones are tried
_MIN_SQUARED_RESIDUAL = 1e-2
_REQUEUE_FRACTION = 0.25  # of the gap of the best other node
_MIN_CHILD_FRACTION = 0.15  # of the parent's range
_MIN_RANGE_FRACTION = 1e-7  # of the root's range, for a variable to be branched on


class _NodeData(NamedTuple):
    box: Floats
    multipliers: Floats
    step: float  # +∞ at the root
    block_bounds: Floats | None = None  # at `multipliers`


def solve_split_problem(
    split: SplitProblem, pruned_bound: float, context: SolveContext
) -> Steps[SolveResult]:
    """`pruned_bound` is a lower bound on the solutions outside the bounds of `split.problem`."""
    problem = split.problem
    box = np.array([problem.lower, problem.upper])[:, split.coupled_columns]
    root = Node(-math.inf, _NodeData(box, split.compute_initial_multipliers(), math.inf))
    with closing(TaskRunner(context)) as runner:
        dual = DualFunction(split, runner, context)
        if (yield from dual.lift_blocks()):
            tree = Tree([root], context, pruned_bound)
            yield from tree.process_nodes(_NodeSolver(dual, tree, box))
            context.raise_bound(tree.get_bound())
    context.log.info(
        f"Decomposition: {dual.evaluation_count} evaluations of the dual; "
        f"{runner.remote_task_count} block solves on the executor"
    )
    message = "The decomposition left nodes that it could not bound or branch on."
    return context.build_result("" if context.should_stop() else message)


class _NodeSolver:
    """The only worker of its tree, since the blocks of a node are solved in parallel."""

    def __init__(self, dual: DualFunction, tree: Tree, root_box: Floats) -> None:
        self._dual, self._split, self._tree, self._context = dual, dual.split, tree, tree.context
        self._builder, self._root_widths = SolutionBuilder(dual, tree.context), np.ptp(root_box, 0)
        self._node_count, self._has_raised_bound = 0, False
        # Of the current node. A bound above every objective value proves it infeasible.
        self._bound, self._max_value = -math.inf, math.inf
        self._centre_bounds: Floats | None = None  # of each block, at the centre's multipliers

    def expand(self, node: Node, context: SolveContext) -> Steps[Expansion]:
        box, centre, step, self._centre_bounds = node.node_data
        box, self._bound = self._split.propagate_box(box), node.bound
        if box is None or ((bounds := self._split.expand_box(box))[0] > bounds[1]).any():
            return Expansion([], math.inf)
        self._node_count, self._has_raised_bound = self._node_count + 1, False
        self._max_value = self._split.compute_max_objective(bounds)
        master, centre, step = yield from self._maximise_dual(bounds, centre, step)
        boxes = self._branch_on_variable(box, master, centre) if self._bound > -math.inf else []
        value = context.value
        if master and self._is_node_open() and (self._builder.is_within_budget() or not boxes):
            yield from self._builder.build_solution(master, bounds, self._compute_block_gap())
        if self._bound >= context.cutoff:
            return Expansion([], self._bound)
        node_data = _NodeData(box, centre, step, self._centre_bounds)
        # A leaf is bounded again, to the smaller gap of a new incumbent.
        if not self._is_node_open() or (context.value < value and not boxes):
            return Expansion([Node(self._bound, node_data)], math.inf, nodes=0)
        children = [Node(self._bound, node_data._replace(box=child)) for child in boxes]
        return Expansion(children, math.inf if children else self._bound)

    def _maximise_dual(
        self, bounds: Floats, centre: Floats, step: float
    ) -> Steps[tuple[MasterSolution | None, Floats, float]]:
        """Raise the node's bound. Return the last master solution, the centre and the step."""
        dual, trial, predicted, is_root = self._dual, centre, 0.0, step == math.inf
        solution: MasterSolution | None = None
        for iteration in range(_MAX_ITERATIONS):
            self._builder.store_incumbent()
            gap = self._compute_block_gap()
            bound, is_finished, block_bounds = yield from dual.evaluate_at(
                trial, bounds, gap, self._centre_bounds if trial is centre else None
            )
            if trial is centre:
                self._centre_bounds = block_bounds
            self._raise_node_bound(bound)
            value = dual.estimate_value(centre, bounds)
            has_failed = bound == -math.inf or value == math.inf
            if not self._is_node_open() or (has_failed and is_finished):
                break
            if value == math.inf:  # a block has no solution yet, and its work limit has grown
                continue
            if trial is not centre:
                increase = dual.estimate_value(trial, bounds) - value
                step *= _compute_step_factor(increase / predicted)
                if increase > _SERIOUS_FRACTION * predicted:
                    centre, value, self._centre_bounds = trial, value + increase, block_bounds
            master = Master(dual, centre, bounds)
            if solution is None:  # a new box excludes solutions, so the model is inaccurate
                step = min(step, self._estimate_step(master))
            min_increase = _BRANCHING_FRACTION * self._estimate_gap()
            for factor in _CONFIRMATION_FACTORS:
                if (solution := master.solve_for_step(factor * step, self._context)) is None:
                    return None, centre, step
                predicted = dual.estimate_value(solution.multipliers, bounds) - value
                if predicted > min_increase:
                    trial, step = solution.multipliers, step * min(factor, 2)
                    break
            else:
                if value - self._bound < 0.5 * self._estimate_gap():
                    break
                trial = centre  # the blocks' own gaps are most of the node's gap
            is_scheduled = is_root and iteration % _ITERATIONS_BETWEEN_SOLUTIONS == 0
            if is_scheduled and solution and self._builder.is_within_budget():
                yield from self._builder.build_solution(solution, bounds, gap)
            if not self._is_node_open():
                break
        return solution, centre, step

    def _raise_node_bound(self, bound: float) -> None:
        self._has_raised_bound |= bound > self._bound
        self._bound, tree = (
            max(self._bound, math.inf if bound > self._max_value else bound),
            self._tree,
        )
        self._context.raise_bound(min(self._bound, tree.queue.get_bound(), tree.pruned_bound))

    def _is_node_open(self) -> bool:
        """Whether to continue with the node. It is requeued once another has a much lower bound."""
        context, other_bound = self._context, self._tree.queue.get_bound()
        lead = self._bound - other_bound
        if lead > _REQUEUE_FRACTION * (context.cutoff - other_bound) > 0 and self._has_raised_bound:
            return False
        return self._bound < context.cutoff and not (context.is_proved() or context.should_stop())

    def _estimate_gap(self) -> float:
        """Return the node's gap. While that is infinite, return a fraction of the objective's size.

        The fraction falls with the node count, so that the master converges to a solution.
        """
        context = self._context
        if (gap := context.get_pruning_value() - self._bound) < math.inf:
            return gap
        sizes = [abs(each) for each in (context.value, self._bound) if abs(each) < math.inf]
        size = max(sizes, default=0.0) / (10 + self._node_count)
        return max(size, context.options.abs_gap)

    def _compute_block_gap(self) -> float:
        return _BLOCK_GAP_FRACTION * self._estimate_gap()

    def _estimate_step(self, master: Master) -> float:
        """Return a step for which a linear model predicts the increase to be the gap."""
        gap = self._estimate_gap() or 1.0
        solution = master.solve_for_step(gap, self._context)
        return gap / max(solution.residual_norm**2, _MIN_SQUARED_RESIDUAL) if solution else gap

    def _branch_on_variable(
        self, box: Floats, master: MasterSolution | None, multipliers: Floats
    ) -> list[Floats]:
        """Split the variable with the max deviation in the mixture, weighted by its dual costs."""
        split, columns, widths = self._split, self._split.coupled_columns, box[1] - box[0]
        is_integer = split.problem.integer[columns]
        is_candidate = widths > np.where(is_integer, 0.5, _MIN_RANGE_FRACTION * self._root_widths)
        if not is_candidate.any():
            return []
        scales = np.where(is_candidate, self._root_widths, math.inf)
        scores, means = 1e-6 * widths / scales, box.mean(axis=0)
        if master:
            sources, n = split.sources, split.problem.n
            deviations = master.deviations[: len(sources)]
            dual_costs = np.abs(self._dual.compute_dual_costs(multipliers))[: len(sources)]
            costs = np.bincount(sources, dual_costs * deviations, n)[columns]
            fractions = np.bincount(sources, deviations, n)[columns] / scales
            scores += costs / (costs.max() or 1.0) * min(fractions.max() * 1e6, 1.0)
            scores += 0.3 * fractions / max(fractions.max(), 1e-6)
            means = master.mean[columns]
            scores += 10 * is_integer * np.abs(means - np.round(means))
        index = int(np.where(is_candidate, scores, -1.0).argmax())
        (lower, upper), margin = box[:, index], _MIN_CHILD_FRACTION * widths[index]
        value = min(max(means[index], lower + margin), upper - margin)
        left, right = box.copy(), box.copy()
        left[1, index] = math.floor(value) if is_integer[index] else value
        right[0, index] = left[1, index] + is_integer[index]
        return [left, right]


def _compute_step_factor(ratio: float) -> float:
    """`ratio` is the dual function's actual increase over the predicted one."""
    if ratio < 0:
        return 1 / 3 if ratio < -3 else 1 / 1.5
    return 2.0 if ratio > 0.5 else 1.0
