from typing import final

from pyomo_gqopt._numerics.dense_qp.certificate import Certifier, Subproblem

@final
class InteriorPoint:
    def __init__(self, dense: Certifier, sub: Subproblem) -> None: ...
    def solve(self) -> tuple[bool, float, float]: ...
