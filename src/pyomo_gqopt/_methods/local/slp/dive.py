"""A dive whose nodes are solved by a few SLP steps, and which repairs its conflicts."""

import math

import numpy as np

from pyomo_gqopt._methods.local.slp.solver import SlpSolver
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._plugins.propagators.fixing import fix_and_propagate
from pyomo_gqopt._relaxation.reformulation.tightening import create_domain
from pyomo_gqopt._search.steps import Steps

_INTEGRALITY = 1e-7
_ROOT_STEPS, _NODE_STEPS = (20, 30), (1, 12)
_BATCH_FRACTION = 0.1  # of the fractional variables, which are fixed at once
_MAX_CONFLICTS = 8
_SCORE_PERTURBATION, _FAILURE_SCORE = 0.1, 0.3
_DECISION_COST = 0.01  # relative to the minimum weight of a row

Decisions = dict[int, float]


class SlpDive:
    """Rounds up the largest fractions. Variables that have caused conflicts come first.

    If both values of a variable fail, the earlier decisions become costs instead of bounds, and
    those that the LP then violates are withdrawn. This keeps the decisions that are unrelated to
    the conflict, which backtracking would discard.
    """

    def __init__(self, problem: Problem, solver: SlpSolver, random: np.random.Generator) -> None:
        self._problem, self._solver, self._random = problem, solver, random
        self._integers = np.flatnonzero(problem.integer)
        self._domain, self._scaling = create_domain(problem, np.zeros(problem.m))
        self._is_consistent = self._domain.propagate_root(math.inf)
        self._conflict_scores = np.zeros(problem.n)

    def find_solution(self, x: Floats) -> Steps[Floats | None]:
        """Return a feasible solution from the start `x`, or None."""
        decisions: Decisions = {}
        y = yield from self._solve_node(x, decisions, _ROOT_STEPS)
        conflict_count, is_batched = 0, True
        while y is not None and conflict_count <= _MAX_CONFLICTS:
            x, fractional = y, self._rank_fractional(y)
            if not len(fractional):
                box = np.where(self._problem.integer, np.round(x), self._problem.box)
                if (y := (yield from self._solver.project_solution(x, box))) is not None:
                    return y
                if not decisions:
                    return None
                column, value = decisions.popitem()
                values = [value + (1 if value == self._problem.lower[column] else -1)]
            else:
                batch = fractional[: int(is_batched * _BATCH_FRACTION * len(fractional))]
                column = int(fractional[0])
                values = [math.ceil(x[column]), math.floor(x[column])]
                options: list[Decisions] = [{column: value} for value in values]
                if len(batch) > 1:
                    options.insert(0, dict(zip(batch.tolist(), np.ceil(x[batch]), strict=True)))
                for index, option in enumerate(options):
                    option = self._drop_conflicts(decisions, option)
                    y = (yield from self._solve_node(x, decisions | option)) if option else None
                    if y is not None:
                        decisions, is_batched = decisions | option, index == 0
                        self._conflict_scores[column] += _FAILURE_SCORE * (
                            index == len(options) - 1
                        )
                        break
                if y is not None:
                    continue
            conflict_count += 1
            y, decisions = yield from self._repair_conflict(x, decisions, column, values)
        return None

    def _rank_fractional(self, x: Floats) -> Ints:
        columns = self._integers[np.abs(x - np.round(x))[self._integers] > _INTEGRALITY]
        scores = x[columns] % 1 + self._conflict_scores[columns]
        return columns[
            np.argsort(-scores - _SCORE_PERTURBATION * self._random.random(len(columns)))
        ]

    def _repair_conflict(
        self, x: Floats, decisions: Decisions, column: int, values: list[float]
    ) -> Steps[tuple[Floats | None, Decisions]]:
        """Fix `column` at one of `values`. Return the iterate and the decisions that it keeps."""
        self._conflict_scores[column] += 1
        problem, lp, y = self._problem, self._solver.lp, None
        columns, targets = np.array([*decisions], int), np.array([*decisions.values()])
        signs = 1.0 * (targets == problem.lower[columns]) - (targets == problem.upper[columns])
        scales = (1 + self._conflict_scores[columns]) * self._random.uniform(0.5, 2, len(columns))
        lp.costs[columns] = _DECISION_COST * signs * scales
        for value in self._random.permutation(values):
            if (y := (yield from self._solve_node(x, {column: value}))) is not None:
                break
        lp.costs[:] = 0.0
        if y is None:
            return None, {}
        remaining = {j: target for j, target in decisions.items() if abs(y[j] - target) < 1e-9}
        return y, self._drop_conflicts({}, {column: value} | remaining)

    def _drop_conflicts(self, decisions: Decisions, added: Decisions) -> Decisions:
        """Return those of `added` that propagation allows, in their order, after `decisions`."""
        box = self._propagate_decisions(decisions | added)
        if box is None or any(box[0, j] != value for j, value in decisions.items()):
            return {}
        return {j: value for j, value in added.items() if box[0, j] == value}

    def _solve_node(
        self, x: Floats, decisions: Decisions, step_counts: tuple[int, int] = _NODE_STEPS
    ) -> Steps[Floats | None]:
        if (box := self._propagate_decisions(decisions)) is None:
            return None
        return (yield from self._solver.approach_feasibility(x, box, step_counts))

    def _propagate_decisions(self, decisions: Decisions) -> Floats | None:
        """Return the box that follows, in which a conflicting decision has a neighbouring value."""
        if not self._is_consistent:
            return None
        problem, columns = self._problem, np.array([*decisions], np.intc)
        x = np.zeros(problem.n)
        x[columns] = [*decisions.values()]
        box = fix_and_propagate(self._domain, self._scaling.scale(x), columns, columns[:0])
        if box is None:
            return None
        return np.clip(self._scaling.unscale(box[:, : problem.n]), *problem.box)
