from typing import Any, Final, final

from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._numerics.assignment import Assignment

@final
class LinearBound:
    m: Final[int]
    fixed: Final[float]
    facilities: Final[Any]
    locations: Final[Any]
    linear: Final[Any]
    costs: Final[Any]
    assignment: Final[Assignment]
    def __init__(self, flow: Floats, distance: Floats, linear_costs: Floats) -> None: ...
    def build_relaxation(self, node: Ints) -> None: ...
    def solve(self) -> float: ...

@final
class Symmetries:
    def __init__(self, group: Ints, of_locations: bool) -> None: ...

@final
class DepthFirstSearch:
    nodes: Final[int]
    pruned_bound: Final[float]
    leaf_bound: Final[float]
    def __init__(
        self,
        relaxation: LinearBound,
        symmetries: tuple[Symmetries, Symmetries],
        node: Ints,
        target: float,
        node_limit: int,
    ) -> None: ...
    def find_solution(self) -> Ints | None: ...
    def branch_once(self) -> None: ...
    def get_open_nodes(self) -> list[tuple[float, Ints]]: ...
