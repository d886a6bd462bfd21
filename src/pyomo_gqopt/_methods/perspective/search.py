"""Branches on the indicators, by pseudocosts that strong branching initialises."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_gqopt._methods.perspective.form import FREE, PerspectiveForm
from pyomo_gqopt._methods.perspective.relaxation import (
    INTEGRALITY,
    Relaxation,
    WarmStart,
    create_cold_start,
)
from pyomo_gqopt._methods.perspective.reweighting import FormBuilder, reweight_diagonal
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.explore import search_tree
from pyomo_gqopt._search.node import Expansion, Node
from pyomo_gqopt._search.steps import Steps

_RELIABILITY, _MAX_STRONG_CANDIDATES = 1, 8
_HEURISTIC_FRACTION = 0.05  # of the work
_DIVE_GAP_FRACTION = 0.3  # a dive ends once its bound has closed this much of the global gap


class NodeData(NamedTuple):
    """The parent's `states` and `start`, and the indicator `group` that is fixed to `value`."""

    states: Any
    start: WarmStart
    group: int
    value: int


@dataclass
class PerspectiveSearch:
    problem: Problem
    form: PerspectiveForm

    def new_worker(self) -> "PerspectiveWorker":
        return PerspectiveWorker(self.problem, self.form)


def search_form(
    problem: Problem, form: PerspectiveForm, build_form: FormBuilder, context: SolveContext
) -> Steps[SolveResult]:
    if form.sdp_size:
        form = yield from reweight_diagonal(problem, form, build_form, context)
    root = Node(-math.inf, NodeData(form.states, create_cold_start(form), len(form.states) - 1, 1))
    yield from search_tree(PerspectiveSearch(problem, form), [root], context)
    message = "The QP of some values of the indicators was not solved to the tolerance."
    return context.build_result("" if context.should_stop() else message)


class PerspectiveWorker:
    def __init__(self, problem: Problem, form: PerspectiveForm) -> None:
        self._relaxation = Relaxation(problem, form)
        binaries = form.variables[len(form.squares) :]
        self._priorities = None if problem.priorities is None else problem.priorities[binaries]
        # Per direction and indicator, the bound's gains per unit, and their counts.
        self._gains, self._counts = np.zeros((2, 2, len(binaries)))
        self._heuristic_work = 0.0

    def expand(self, node: Node, context: SolveContext) -> Steps[Expansion]:
        relaxation, (states, start, group, value) = self._relaxation, node.node_data
        states = states.copy()
        states[group] = value
        bound = yield from relaxation.compute_bound(states, start, node.bound, context)
        self._record_gain(group, value, start, node.bound, min(bound, context.cutoff))
        if bound >= context.cutoff:
            return Expansion([], bound)
        # The bound if a free indicator takes the value that the multipliers do not favour.
        costs = relaxation.dual.group_costs.copy()
        opposite_bounds, start = bound + np.abs(costs), relaxation.get_warm_start()
        bound = max(bound, node.bound)
        if context.heuristics and self._heuristic_work < _HEURISTIC_FRACTION * relaxation.dual.work:
            work = relaxation.dual.work
            yield from relaxation.find_solutions(start, context)
            self._heuristic_work += relaxation.dual.work - work + 50 + 0.02 * len(states)
        is_fixable = (states == FREE) & (opposite_bounds >= context.cutoff)
        pruned_bound = opposite_bounds.min(where=is_fixable, initial=math.inf)
        np.copyto(states, costs < 0, where=is_fixable)

        z, free = start.indicators, (states == FREE).nonzero()[0]
        if not len(free):
            leaf_bound = yield from relaxation.solve_leaf(states, start, context)
            if leaf_bound < context.cutoff:  # an ancestor's large multipliers may have lost digits
                start = start._replace(duals=np.zeros(len(start.duals)))
                leaf_bound = yield from relaxation.solve_leaf(states, start, context)
            return Expansion([], min(pruned_bound, max(bound, leaf_bound)))
        candidates = free[np.abs(z[free] - 0.5) < 0.5 - INTEGRALITY]
        if not len(candidates):
            support = np.where(states == FREE, z > 0.5, states > 0)
            yield from relaxation.try_support(support, start, context)
            candidates = free[[np.argmin(np.abs(costs[free]))]]
        if bound >= context.cutoff:
            return Expansion([], min(pruned_bound, bound))
        group, bounds = yield from self._select_group(candidates, states, start, bound, context)
        opposite = int(costs[group] > 0)
        bounds[opposite] = max(bounds[opposite], opposite_bounds[group])
        children = [Node(bounds[v], NodeData(states, start, group, v)) for v in (1, 0)]
        gap = context.cutoff - context.bound
        dive = not bounds[1] - context.bound > _DIVE_GAP_FRACTION * gap
        return Expansion(children, pruned_bound, dive=dive)

    def _select_group(
        self, candidates: Ints, states: Any, start: WarmStart, bound: float, context: SolveContext
    ) -> Steps[tuple[int, list[float]]]:
        """Return the indicator to branch on, and the bounds with it at 0 and at 1."""
        if self._priorities is not None:
            priorities = self._priorities[candidates]
            candidates = candidates[priorities == priorities.max()]
        scores, child_bounds = self._compute_scores(candidates, start), {}
        is_unreliable = self._counts[:, candidates].min(axis=0) < _RELIABILITY
        if len(candidates) > 1 and bound > -math.inf and is_unreliable.any():
            order = np.argsort(-scores, kind="stable")[:_MAX_STRONG_CANDIDATES]
            for group in candidates[order[is_unreliable[order]]].tolist():
                child_bounds[group] = yield from self._probe_group(
                    group, states, start, bound, context
                )
                if max(child_bounds[group]) >= context.cutoff or context.should_stop():
                    return group, child_bounds[group]
            candidates = candidates[order]
            scores = self._compute_scores(candidates, start)
        group = int(candidates[scores.argmax()])
        return group, child_bounds.get(group, [bound, bound])

    def _probe_group(
        self, group: int, states: Any, start: WarmStart, bound: float, context: SolveContext
    ) -> Steps[list[float]]:
        states, bounds = states.copy(), []
        for value in (0, 1):
            states[group] = value
            child_bound = yield from self._relaxation.compute_bound(states, start, bound, context)
            self._record_gain(group, value, start, bound, min(child_bound, context.cutoff))
            bounds.append(max(bound, child_bound))
            yield
        return bounds

    def _compute_scores(self, candidates: Ints, start: WarmStart) -> Floats:
        """Return the products of the expected gains. The last column holds the totals."""
        gains, counts, z = self._gains, self._counts, start.indicators[candidates]
        means = (gains[:, -1:] + 1e-30) / (counts[:, -1:] + 1)
        rates = (gains[:, candidates] + 0.01 * means) / (counts[:, candidates] + 0.01)
        return rates[0] * rates[1] * z * (1 - z)

    def _record_gain(
        self, group: int, value: int, start: WarmStart, parent_bound: float, bound: float
    ) -> None:
        distance = abs(value - float(start.indicators[group]))
        if distance > INTEGRALITY and math.isfinite(gain := bound - parent_bound):
            for column in (group, -1):
                self._gains[value, column] += max(gain, 0.0) / distance
                self._counts[value, column] += 1
