"""Solves the perspective relaxation of a node, and the QP that remains once it is rounded."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_gqopt._methods.perspective.dual import PerspectiveDual
from pyomo_gqopt._methods.perspective.form import FREE, PerspectiveForm
from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.tolerances import FEASIBILITY
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import count_work
from pyomo_gqopt._search.steps import Steps

INTEGRALITY = 1e-4
_SLICE_WORK, _CALL_WORK = 20_000, 10
# A node is solved to the larger of these fractions of the allowed gap and of its own gap.
_ALLOWED_GAP_FRACTION, _NODE_GAP_FRACTION = 0.05, 0.02
_STEP_FACTOR = 20.0  # the first proximal step size, times the node's gap
_MAX_DIVE_DEPTH = 200
_NODE_RESIDUAL, _SOLUTION_RESIDUAL = 1e-2, 1e-10


class WarmStart(NamedTuple):
    duals: Floats
    indicators: Any  # in single precision


def create_cold_start(form: PerspectiveForm) -> WarmStart:
    return WarmStart(np.zeros(len(form.row_lower)), np.full(len(form.states), 0.5, np.float32))


class Relaxation:
    """After a solve, `dual` holds the multipliers and the minimiser."""

    def __init__(self, problem: Problem, form: PerspectiveForm) -> None:
        self.dual = PerspectiveDual(form)
        self.indicators = self.dual.values[len(form.squares) :]
        self._problem, self._form = problem, form
        sides = np.minimum(np.abs(form.row_lower), np.abs(form.row_upper))
        sides[np.isinf(sides)] = 0.0
        self._row_tolerances = 0.3 * FEASIBILITY * np.maximum(form.row_floors, sides)
        self._tried_supports: set[int] = set()

    def get_warm_start(self) -> WarmStart:
        return WarmStart(self.dual.duals.copy(), self.indicators.astype(np.float32))

    def compute_bound(
        self, states: Any, start: WarmStart, parent_bound: float, context: SolveContext
    ) -> Steps[float]:
        """Return a bound for the node `states`, or +∞ if it is infeasible."""
        gap = min(context.cutoff - parent_bound, 0.1 * abs(parent_bound))
        if not 0 < gap < math.inf:
            step = 1 / self._form.typical_cost
            return self._solve_node(states, start, step, 0.0, _NODE_RESIDUAL, context)
        step = _STEP_FACTOR / gap
        return self._solve_node(
            states, start, step, _NODE_GAP_FRACTION * gap, _NODE_RESIDUAL, context
        )

    def find_solutions(self, start: WarmStart, context: SolveContext) -> Steps[None]:
        """Try the largest indicators that nearly keep their sum, then some thresholds."""
        z = start.indicators
        ranks, count = np.argsort(np.argsort(-z, kind="stable")), round(float(z.sum()))
        for support in (ranks < count, ranks < count - 1, z > 0.5, z > 0.2, z > INTEGRALITY):
            yield from self.try_support(support, start, context)
        if context.value == math.inf:
            yield from self._run_dive(start, context)

    def _run_dive(self, start: WarmStart, context: SolveContext) -> Steps[None]:
        """Fix the largest fractional indicator to 1, or to 0 if that fails, until none is left."""
        states = self._form.states.copy()
        for _ in range(_MAX_DIVE_DEPTH):
            z = start.indicators
            fractions = np.where((states == FREE) & (z < 1 - INTEGRALITY), z, 0.0)
            if fractions[group := fractions.argmax()] < INTEGRALITY:
                yield from self.try_support(z > 0.5, start, context)
                return
            for value in (1, 0):
                states[group] = value
                bound = yield from self.compute_bound(states, start, -math.inf, context)
                if -math.inf < bound < context.cutoff and not context.should_abort():
                    start = self.get_warm_start()
                    break
                yield from self.try_support(
                    (states == 1) & (np.arange(len(z)) != group), start, context
                )
            else:
                return
            if context.value < math.inf:
                return

    def try_support(self, support: Bools, start: WarmStart, context: SolveContext) -> Steps[None]:
        """Try the best solution whose indicators are `support`, unless that was done before."""
        support = np.where(self._form.states == FREE, support, self._form.states > 0)
        if (key := hash(np.packbits(support).tobytes())) not in self._tried_supports:
            self._tried_supports.add(key)
            yield from self.solve_leaf(support.astype(np.int8), start, context)

    def solve_leaf(self, states: Any, start: WarmStart, context: SolveContext) -> Steps[float]:
        """Solve a node without free indicators, try its solution and return its bound."""
        step = 1 / self._form.typical_cost
        bound = yield from self._solve_node(states, start, step, 0.0, _SOLUTION_RESIDUAL, context)
        if bound < context.cutoff:
            x = self._form.restore_solution(self.dual.values, self._problem.n)
            context.evaluate_and_try(self._problem, self._problem.clip_to_bounds(x))
        return bound

    def _solve_node(
        self,
        states: Any,
        start: WarmStart,
        step: float,
        gap: float,
        max_residual: float,
        context: SolveContext,
    ) -> Steps[float]:
        dual, form, options = self.dual, self._form, context.options
        # A bound above the largest objective value shows that the node is infeasible.
        limit = form.max_objective + 3 * (form.max_objective - form.constant) + form.typical_cost
        abs_gap = max(gap, _ALLOWED_GAP_FRACTION * options.abs_gap)
        rel_gap = _ALLOWED_GAP_FRACTION * min(options.rel_gap, 1e-3)
        dual.start_node(states, *start, step)
        while True:
            work, cutoff = dual.work, min(context.cutoff, limit)
            is_finished = dual.maximise_bound(cutoff, abs_gap, rel_gap, max_residual, _SLICE_WORK)
            count_work(dual.work - work + _CALL_WORK)
            if is_finished or context.should_abort():
                break
            yield
        if dual.bound < limit or context.cutoff < limit:
            return dual.bound
        # Rounded data may be feasible only within the tolerance.
        widened_bound = dual.bound - np.abs(dual.duals) @ self._row_tolerances
        return math.inf if widened_bound > form.max_objective else -math.inf
