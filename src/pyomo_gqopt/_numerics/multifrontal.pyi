from typing import Final, final

from pyomo_gqopt._model.arrays import Floats, Ints

@final
class MultifrontalLdl:
    operations: Final[float]
    pivot_threshold: float
    def __init__(self, rows: Ints, columns: Ints, size: int, max_operations: float) -> None: ...
    def factorise(self, values: Floats) -> int: ...
    def solve(self, rhs: Floats) -> tuple[Floats, float]: ...
