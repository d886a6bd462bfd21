from collections.abc import Sequence
from typing import Final, TypeAlias, final

from pyomo_gqopt._methods.pose.local import RotationObjective
from pyomo_gqopt._model.arrays import Floats

_Box: TypeAlias = tuple[Sequence[float], Sequence[float], float]

ROOT_BOX: _Box

@final
class EulerBoxes:
    centre_value: Final[float]
    def __init__(
        self, objective: RotationObjective, shifted: Floats, constant: float, with_tangent: bool
    ) -> None: ...
    def get_centre(self) -> Floats: ...
    def search_subtree(
        self, root: _Box, cutoff: float, best_value: float, budget: int
    ) -> tuple[list[_Box], float, int]: ...
    def compute_bounds(
        self, box_tuple: _Box, cutoff: float
    ) -> tuple[float, float, Floats, Floats]: ...
