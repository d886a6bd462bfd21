from typing import Final, final

from pyomo_gqopt._methods.lowrank.boxes import Box
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._numerics.dense_qp.active_set import ActiveSet
from pyomo_gqopt._numerics.dense_qp.certificate import Subproblem
from pyomo_gqopt._numerics.dense_qp.program import QpData

@final
class BoxStack:
    depth: Final[int]
    nodes: Final[int]
    pruned_bound: Final[float]
    has_new_solution: Final[bool]
    plane_tightening_count: Final[int]
    reduced_cost_fixing_count: Final[int]
    def __init__(
        self,
        sub: Subproblem,
        indices: Ints,
        integrality: Floats,
        magnitudes: Floats,
        error_fraction: float,
    ) -> None: ...
    def start_slice(
        self, bound: float, box: Box, cutoff: float, accuracy: float, incumbent: float
    ) -> None: ...
    def pop(self) -> tuple[float, tuple[Floats, Floats, int, float]]: ...
    def search_slice(self, solver: ActiveSet | None, root: QpData, node_limit: int) -> bool: ...
    def relax_top(self) -> tuple[Floats, Floats, Floats, float]: ...
    def process_relaxation(self, bound: float, value: float) -> None: ...
