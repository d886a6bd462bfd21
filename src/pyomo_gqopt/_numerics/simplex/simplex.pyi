from typing import final

from pyomo_gqopt._numerics.simplex.model import LpEngine, LpModel

__all__ = ["Simplex"]

@final
class Simplex(LpEngine):
    def __init__(self, lp: LpModel) -> None: ...
