from typing import final

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._numerics.simplex.model import LpEngine
from pyomo_gqopt._relaxation.domain import Domain
from pyomo_gqopt._relaxation.rows import NodeRows
from pyomo_gqopt._search.work_counter import Component

@final
class Relaxation(Component):
    domain: Domain
    rows: NodeRows
    engine: LpEngine
    retry_count: int
    has_solution: bool
    is_paused: bool
    def __init__(
        self, rows: NodeRows, engine: LpEngine, fallback: LpEngine, row_tolerances: Floats
    ) -> None: ...
    @property
    def solution(self) -> Floats: ...
    def compute_bound(self, work: float = ...) -> float: ...
    def load_solution(self, x: Floats, duals: Floats) -> float: ...
