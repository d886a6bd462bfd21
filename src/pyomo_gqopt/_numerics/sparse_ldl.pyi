from typing import Final, final

from pyomo_gqopt._model.arrays import Floats, Ints

@final
class SparseLdl:
    operations: Final[float]
    def factorise_and_solve(
        self, rows: Ints, columns: Ints, values: Floats, rhs: Floats
    ) -> tuple[Floats, int] | None: ...
