from typing import Any, Final, final

from pyomo_gqopt._methods.assignment.convex_bound import ConvexRelaxation
from pyomo_gqopt._numerics.assignment import Assignment

@final
class FrankWolfe:
    X: Final[Any]
    entry_bounds: Final[Any]
    def __init__(self, convex: ConvexRelaxation, assignment: Assignment) -> None: ...
    def run(self, target: float, steps: int) -> float: ...
