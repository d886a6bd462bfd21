from typing import Any, final

from pyomo_gqopt._model.arrays import Floats

@final
class NewtonSystem:
    def __init__(self, row_count: int) -> None: ...

@final
class PerspectiveDual:
    bound: float
    magnitude: float
    work: float
    duals: Floats
    values: Floats
    group_costs: Floats
    def __init__(self, form: Any) -> None: ...
    def start_node(self, states: Any, duals: Floats, indicators: Any, step: float) -> None: ...
    def maximise_bound(
        self, cutoff: float, abs_gap: float, rel_gap: float, max_residual: float, max_work: float
    ) -> bool: ...
