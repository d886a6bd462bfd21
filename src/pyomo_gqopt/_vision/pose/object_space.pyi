from typing import Final, NamedTuple, TypeAlias, final

from pyomo_gqopt._methods.pose.local import RotationObjective
from pyomo_gqopt._model.arrays import Floats

_Pose: TypeAlias = tuple[Floats, Floats, float, bool]

class Scene(NamedTuple):
    matrix: Floats
    depths: Floats
    translation: Floats
    view_rotation: Floats
    centroid: Floats
    spread: float
    penalty_scale: float

@final
class ObjectSpace:
    objective: Final[RotationObjective]
    def __init__(self, points: Floats, rays: Floats) -> None: ...
    @property
    def error_message(self) -> str: ...
    def get_scene(self) -> Scene: ...
    def compute_pose(self, x: Floats) -> _Pose: ...

def compute_certified_pose(
    points: Floats,
    pixels: Floats,
    matrix: Floats,
    distortion: Floats,
    abs_gap: float,
    rel_gap: float,
) -> tuple[Floats, Floats, _Pose, float, str, float] | None: ...
