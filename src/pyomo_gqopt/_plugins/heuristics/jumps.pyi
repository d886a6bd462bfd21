from typing import Final, final

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._plugins.heuristics.incidences import Incidences

@final
class JumpSearch:
    work: Final[float]
    def __init__(self, problem: Problem, incidences: Incidences, seed: int) -> None: ...
    @property
    def solution(self) -> Floats: ...
    def restart_from(self, x: Floats) -> None: ...
    def find_solution(self, objective_limit: float, work: float) -> Floats | None: ...
