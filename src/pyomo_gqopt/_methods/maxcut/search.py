"""Branch and cut on the edges of a reduced graph."""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_gqopt._analysis.objective_step import ObjectiveStep
from pyomo_gqopt._methods.maxcut.graph import convert_to_binaries
from pyomo_gqopt._methods.maxcut.heuristics import Recombination
from pyomo_gqopt._methods.maxcut.reductions import ReducedGraph
from pyomo_gqopt._methods.maxcut.relaxation import CutRelaxation, NodeState
from pyomo_gqopt._methods.maxcut.subgraphs import generate_subgraphs
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._search import portfolio
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.explore import search_tree
from pyomo_gqopt._search.node import Expansion, Node
from pyomo_gqopt._search.steps import Steps

# With subgraphs or above `_LARGE_SIZE` vertices, a round is split into steps that poll the limits.
_ITERATIONS_PER_ROUND, _ITERATIONS_PER_STEP, _LARGE_SIZE = 20, 2, 20_000
# The vertices that a search for cycles settles: at first, by default, and when it finds few.
_MIN_VISITS, _DEFAULT_VISITS, _MAX_VISITS = 15, 60, 240
# Rounds continue while the last few closed this fraction of the gap.
_ROUNDS_FOR_PROGRESS, _ROOT_PROGRESS, _NODE_PROGRESS = 3, 0.03, 0.25
# The max vertex count and table size of subgraphs. The next pair applies when a pass closes less
# than `_SUBGRAPH_PROGRESS` of the gap.
_SUBGRAPH_LIMITS = (16, 2000), (24, 4000), (40, 10_000), (64, 40_000)
_SUBGRAPH_PROGRESS, _ROUNDS_PER_PASS = 0.04, 2
# The heuristics' work per unit of the relaxation's is 1 at first, and falls as they fail.
_MIN_HEURISTIC_FRACTION, _FAILURES_TO_HALVE = 0.05, 10


@dataclass(frozen=True, eq=False)
class CutSearch:
    problem: Problem
    reduced: ReducedGraph
    step: ObjectiveStep
    initial_spins: Floats
    seed: int

    def new_worker(self) -> "CutWorker":
        return CutWorker(self)

    def try_spins(self, spins: Floats, context: SolveContext) -> None:
        if self.reduced.graph.compute_value(spins) < context.value - self.reduced.graph.error:
            restored = self.reduced.restore_spins(spins)
            context.evaluate_and_try(self.problem, convert_to_binaries(restored))


def branch_and_cut(search: CutSearch, context: SolveContext) -> Steps[SolveResult]:
    graph = search.reduced.graph
    if len(graph.weights):
        yield from search_tree(search, [Node(-math.inf, NodeState.create_root(graph))], context)
    else:
        search.try_spins(search.initial_spins, context)
        context.count_nodes(1)
        context.raise_bound(search.step.round_up_bound(graph.offset - graph.error))
    message = "Rounding errors prevent the max-cut search from closing the gap."
    return context.build_result("" if context.should_stop() else message)


class CutWorker:
    def __init__(self, search: CutSearch) -> None:
        self._search, self._graph = search, search.reduced.graph
        self._random = np.random.default_rng(search.seed)
        self._heuristic, self._best_spins = Recombination(self._random), search.initial_spins
        self._heuristic_budget, self._failure_count = 0.0, 0

    def expand(self, node: Node, context: SolveContext) -> Steps[Expansion]:
        self._relaxation = relaxation = CutRelaxation(self._graph, node.node_data, self._random)
        self._context, self._is_root = context, not relaxation.fixed.any()
        # `_dual_bound` is that of this node's own multipliers, not rounded to the objective's step.
        self._bound, self._dual_bound, self._pruned_bound = node.bound, -math.inf, math.inf
        self._max_visits = _MIN_VISITS if self._is_root else _DEFAULT_VISITS
        self._propagate_fixings()
        yield from self._separate_cycles(_ROOT_PROGRESS if self._is_root else _NODE_PROGRESS)
        if self._is_root:
            yield from self._separate_subgraphs()
        if self._bound >= context.cutoff or relaxation.fixed.all():
            return Expansion([], min(self._bound, self._pruned_bound))
        children = [Node(self._bound, state) for state in relaxation.create_children()]
        return Expansion(children, self._pruned_bound)

    def _is_finished(self) -> bool:
        context, is_leaf = self._context, bool(self._relaxation.fixed.all())
        return is_leaf or self._bound >= context.cutoff or context.is_finished()

    def _has_progress(self, previous_bound: float, fraction: float) -> bool:
        target = self._search.step.compute_target_bound(self._context.cutoff)
        return self._dual_bound - previous_bound > fraction * abs(target - previous_bound)

    def _separate_cycles(self, min_progress: float) -> Steps[None]:
        bounds = list[float]()
        while not self._is_finished():
            yield from self._run_round()
            bounds.append(self._dual_bound)
            earlier = bounds[:-_ROUNDS_FOR_PROGRESS]
            if earlier and not self._has_progress(earlier[-1], min_progress):
                return

    def _separate_subgraphs(self) -> Steps[None]:
        relaxation = self._relaxation
        for limits in _SUBGRAPH_LIMITS:
            has_progress = True
            while has_progress and not self._is_finished():
                previous_bound, self._max_visits = self._dual_bound, _DEFAULT_VISITS
                for subgraph in generate_subgraphs(
                    self._graph, relaxation.t.copy(), *limits, self._random
                ):
                    relaxation.add_subgraph_if_violated(subgraph)
                    yield from self._charge_work()
                    if self._is_finished():
                        break
                for _ in range(_ROUNDS_PER_PASS):
                    if not self._is_finished():
                        yield from self._run_round()
                has_progress = self._has_progress(previous_bound, _SUBGRAPH_PROGRESS)
        relaxation.replace_subgraphs_by_rows()

    def _run_round(self) -> Steps[None]:
        """Add violated cycles, improve the multipliers, and run the heuristics."""
        relaxation = self._relaxation
        spins = self._graph.round_products(relaxation.t)
        self._try_spins(spins)
        cycle_count = relaxation.separate_cycles(spins, self._max_visits)
        if self._is_root and 4 * cycle_count < self._graph.size:
            self._max_visits = min(2 * self._max_visits, _MAX_VISITS)
        is_slow = relaxation.subgraphs or self._graph.size > _LARGE_SIZE
        step = _ITERATIONS_PER_STEP if is_slow else _ITERATIONS_PER_ROUND
        for _ in range(_ITERATIONS_PER_ROUND // step):
            if not self._context.should_stop():
                relaxation.run_iterations(step)
                yield from self._charge_work()
        self._update_bound()
        relaxation.remove_inactive_constraints()
        yield from self._run_heuristics()

    def _update_bound(self) -> None:
        """Raise the node's bound, and fix edges by their reduced costs."""
        relaxation, step, context = self._relaxation, self._search.step, self._context
        bound, reduced_costs = relaxation.compute_bound()
        self._dual_bound = max(self._dual_bound, bound)
        self._bound = max(self._bound, step.round_up_bound(bound))
        opposite_bounds = bound + 2 * abs(reduced_costs)
        is_fixed = opposite_bounds >= step.compute_target_bound(context.cutoff)
        is_fixed &= (relaxation.fixed == 0) & (reduced_costs != 0)
        if self._bound < context.cutoff and is_fixed.any():
            pruned_bound = step.round_up_bound(opposite_bounds[is_fixed].min())
            self._pruned_bound = min(self._pruned_bound, pruned_bound)
            relaxation.fixed[is_fixed] = -np.sign(reduced_costs[is_fixed])
            self._propagate_fixings()
        if self._is_root:
            context.raise_bound(min(self._bound, self._pruned_bound))

    def _propagate_fixings(self) -> None:
        """Fix each edge that closes a cycle of fixed edges, and evaluate a leaf."""
        graph, fixed = self._graph, self._relaxation.fixed
        spins, labels = graph.join_vertices(fixed != 0, fixed.astype(float))
        products = graph.compute_products(spins)
        if (products * fixed < 0).any():
            self._bound = math.inf
            return
        is_implied = labels[graph.first] == labels[graph.second]
        fixed[is_implied] = self._relaxation.t[is_implied] = products[is_implied]
        if is_implied.all():
            self._try_spins(spins)
            value = graph.compute_value(spins) - 2 * graph.error
            self._bound = max(self._bound, self._search.step.round_up_bound(value))

    def _charge_work(self) -> Steps[None]:
        work, self._relaxation.work = self._relaxation.work, 0.0
        fraction = 1 / (1 + self._failure_count / _FAILURES_TO_HALVE)
        self._heuristic_budget += work * max(fraction, _MIN_HEURISTIC_FRACTION)
        portfolio.count_work(work)
        yield

    def _run_heuristics(self) -> Steps[None]:
        """Recombine the best solution with the relaxation's, then with annealed ones."""
        heuristic, graph, is_first = self._heuristic, self._graph, True
        while self._context.heuristics and self._heuristic_budget > 0 and not self._is_finished():
            spins = self._best_spins
            if is_first:
                spins = heuristic.combine_with_relaxation(graph, spins, self._relaxation.t)
            is_improved = self._try_spins(heuristic.improve_solution(graph, spins))
            self._failure_count = 0 if is_improved else self._failure_count + 1
            self._heuristic_budget -= heuristic.work
            portfolio.count_work(heuristic.work)
            heuristic.work, is_first = 0.0, False
            yield

    def _try_spins(self, spins: Floats) -> bool:
        """Return whether `spins` improve on this worker's best."""
        graph = self._graph
        change = graph.compute_value(spins) - graph.compute_value(self._best_spins)
        if change <= graph.error:
            self._best_spins = spins
        self._search.try_spins(spins, self._context)
        return change < -graph.error
