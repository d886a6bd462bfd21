from typing import Any, Final, final

from pyomo_gqopt._model.arrays import Bools, Floats

@final
class LagrangianSum:
    total: Final[float]
    size: Final[float]

def compute_dual_bound(program: Any, duals: Floats, reduced: Floats) -> tuple[float, float]: ...
def proves_infeasible(program: Any, ray: Floats) -> bool: ...
def compute_tangent_bound(
    program: Any,
    constant: float,
    constant_magnitude: float,
    x: Floats,
    duals: Floats,
    slopes: Floats,
    magnitudes: Floats,
    may_vanish: Bools,
) -> tuple[float, float]: ...
