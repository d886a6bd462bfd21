from typing import Final, final

from pyomo_gqopt._methods.matching.instance import MatchingInstance
from pyomo_gqopt._methods.matching.moments import SourceMoments
from pyomo_gqopt._methods.matching.motion import Motion
from pyomo_gqopt._model.arrays import Floats, Ints

@final
class Brancher:
    def __init__(self, motion: Motion, sensitivity: Floats) -> None: ...
    def is_redundant(self, box: Floats) -> bool: ...
    def bisect(self, column: Ints, box: Floats, other: Floats) -> bool: ...

@final
class DepthFirstSearch:
    nodes: Final[int]
    pruned_bound: Final[float]
    best_centre_cost: Final[float]
    def __init__(
        self, instance: MatchingInstance, moments: SourceMoments, relaxation: str
    ) -> None: ...
    def get_best_centre(self) -> Floats: ...
    def search_subtree(
        self,
        root: Floats,
        bound: float,
        cutoff: float,
        improvement: float,
        scans: int,
        nodes: float,
    ) -> list[tuple[Floats, float]]: ...
