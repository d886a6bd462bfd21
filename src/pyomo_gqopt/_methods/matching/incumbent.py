"""Converts between an instance's costs, which are nonnegative and near 1, and the context's."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo_gqopt._methods.matching.instance import MatchingSolution
from pyomo_gqopt._search.context import SolveContext

# The relative and absolute rounding errors of a cost.
_RELATIVE_ROUNDING_ERROR, _ABSOLUTE_ROUNDING_ERROR = 1e-11, 1e-24
# Boxes are pruned this fraction of the gap above the context's cutoff, to cover rounding errors.
_MARGIN_FRACTION = 0.01


class ObjectiveMap(NamedTuple):
    """The context's objective is scale·cost + constant, and its solutions are encode(solution).

    `constant` is rounded down by at most `error`, to cover the rounding errors of that identity.
    """

    scale: float = 1.0
    constant: float = 0.0
    encode: Callable[[MatchingSolution], Any] | None = None
    error: float = 0.0

    def to_objective(self, cost: float) -> float:
        return self.scale * cost + self.constant

    def to_cost(self, value: float) -> float:
        return (value - self.constant) / self.scale


@dataclass
class WorkerIncumbent:
    """The best cost known to one worker.

    It includes solutions that the context rejected or evaluated higher. The search then still
    terminates, with a bound too low to prove optimality.
    """

    objective_map: ObjectiveMap
    local_best_cost: float = math.inf

    def try_solution(self, solution: MatchingSolution, context: SolveContext) -> None:
        if solution.cost < self.get_best_cost(context):
            self.local_best_cost = solution.cost
            encode = self.objective_map.encode
            context.try_solution(
                self.objective_map.to_objective(solution.cost),
                encode(solution) if encode else solution,
            )

    def get_best_cost(self, context: SolveContext) -> float:
        return min(self.local_best_cost, self.objective_map.to_cost(context.value))

    def compute_thresholds(self, context: SolveContext) -> tuple[float, float]:
        """Return the cutoff for boxes, and the cost below which a solution is an improvement."""
        best, objective_map = self.get_best_cost(context), self.objective_map
        allowed = context.options.compute_allowed_gap(objective_map.to_objective(best))
        allowed = (
            max(allowed - objective_map.error, _MARGIN_FRACTION * allowed) / objective_map.scale
        )
        gap = max(allowed, _RELATIVE_ROUNDING_ERROR * best, _ABSOLUTE_ROUNDING_ERROR)
        return best - (1 - _MARGIN_FRACTION) * gap, best - gap / 4
