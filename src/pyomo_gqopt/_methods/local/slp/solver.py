"""Penalty SLP with a trust region (Zhang, Kim and Lasdon, 1985). It yields after each LP."""

import numpy as np

from pyomo_gqopt._methods.local.slp.elastic_lp import ElasticLp, Step
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._search.steps import Steps

_MIN_RADIUS, _MAX_RADIUS = 0.05, 1e3
_POOR_RATIO, _GOOD_RATIO = 0.25, 0.6  # of the actual to the predicted decrease
_MAX_WEIGHT = 100.0
_STEP_COST = 1e-3
# Sums of scaled violations: that count as zero in an LP, that a dive tolerates, and of a solution.
_ZERO_SLACK, _MAX_ROUGH_VIOLATION, _FEASIBLE_VIOLATION = 1e-5, 0.5, 1e-8
_PROJECTION_STEPS, _MAX_DESCENT_STEPS = (1, 12), 20
_MIN_IMPROVEMENT = 2e-4  # relative to the objective


class SlpSolver:
    """Treats the variables that a box does not fix as continuous."""

    def __init__(self, lp: ElasticLp) -> None:
        self.lp, self._descent_radius = lp, 1.0
        lp.step_cost = _STEP_COST

    def approach_feasibility(
        self, x: Floats, box: Floats, step_counts: tuple[int, int], is_exact: bool = False
    ) -> Steps[Floats | None]:
        """Return an iterate whose linearisation is feasible, or None if the violation stalls.

        `step_counts` has the steps before a stall counts, and the maximum. With `is_exact`, the
        iterate itself is feasible.
        """
        lp, x = self.lp, self._move_into_box(x, box)
        radius, (min_steps, max_steps) = _MAX_RADIUS, step_counts
        for index in range(max_steps):
            step = yield from self._solve_step(x, box, radius)
            if step is None:
                return None
            if index:
                radius = max(_update_radius(radius, step), _MIN_RADIUS)
            before, violation = lp.compute_violations(x).sum(), lp.compute_violations(step.x).sum()
            x, slack = step.x, step.slacks.sum()
            if slack < _ZERO_SLACK:
                if violation < (_FEASIBLE_VIOLATION if is_exact else _MAX_ROUGH_VIOLATION):
                    return x
            elif index >= min_steps and slack > 0.9 * before:
                return None
            self._increase_weights(step)
        return None if is_exact or slack >= _ZERO_SLACK else x

    def project_solution(self, x: Floats, box: Floats) -> Steps[Floats | None]:
        """Return a feasible solution near `x`, by Newton steps without the objective, or None."""
        lp, weight = self.lp, self.lp.objective_weight
        lp.objective_weight = 0.0
        y = yield from self.approach_feasibility(x, box, _PROJECTION_STEPS, is_exact=True)
        lp.objective_weight = weight
        return y

    def minimise_objective(self, x: Floats, box: Floats) -> Steps[tuple[Floats, bool]]:
        """Take some steps. Return a nearly feasible iterate, and whether the merit has stalled."""
        lp, x, step_cost = self.lp, self._move_into_box(x, box), self.lp.step_cost
        lp.step_cost, radius, is_stalled = 1e-3 * step_cost, self._descent_radius, True
        for _ in range(_MAX_DESCENT_STEPS):
            step = yield from self._solve_step(x, box, radius)
            if step is None:
                break
            x, radius = step.x if step.actual_decrease > 0 else x, _update_radius(radius, step)
            if step.slacks.sum() >= _ZERO_SLACK:
                self._increase_weights(step)
            elif step.predicted_decrease <= _MIN_IMPROVEMENT * abs(lp.compute_merit(x)):
                break
        else:
            is_stalled = False
        lp.step_cost, self._descent_radius = step_cost, radius
        return x, is_stalled

    def _solve_step(self, x: Floats, box: Floats, radius: float) -> Steps[Step | None]:
        """The trust region may exclude all solutions of the linear rows; it is then dropped."""
        step = self.lp.solve_step(x, box, radius)
        yield
        if step is None and radius < _MAX_RADIUS:
            step = self.lp.solve_step(x, box, _MAX_RADIUS)
            yield
        return step

    def _move_into_box(self, x: Floats, box: Floats) -> Floats:
        return self.lp.definitions.complete_solution(np.clip(x, *box))

    def _increase_weights(self, step: Step) -> None:
        weights = self.lp.weights
        weights[:] = np.minimum(np.where(step.slacks > 1e-7, 2 * weights, weights), _MAX_WEIGHT)


def _update_radius(radius: float, step: Step) -> float:
    if not step.actual_decrease >= _POOR_RATIO * step.predicted_decrease:
        return min(radius, step.length) / 2
    is_good = step.actual_decrease > _GOOD_RATIO * step.predicted_decrease
    return min(2 * radius, _MAX_RADIUS) if is_good and step.length > 0.9 * radius else radius
