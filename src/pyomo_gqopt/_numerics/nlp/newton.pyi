from collections.abc import Callable
from typing import final

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.problem import Problem

@final
class NewtonSolver:
    def __init__(self, problem: Problem) -> None: ...
    @property
    def work(self) -> float: ...
    @property
    def objective_scale(self) -> float: ...
    def run_barrier(
        self,
        x: Floats,
        lower: Floats,
        upper: Floats,
        mu: float,
        objective_weight: float,
        should_stop: Callable[[], bool],
    ) -> tuple[Floats, float]: ...
    def polish_solution(
        self,
        x: Floats,
        lower: Floats,
        upper: Floats,
        optimise: bool,
        multipliers: Floats | None = None,
    ) -> tuple[Floats, float]: ...
    def compute_violation(self, x: Floats, lower: Floats, upper: Floats) -> float: ...
