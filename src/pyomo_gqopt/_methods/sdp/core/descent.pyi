from typing import Final, final

from typing_extensions import disjoint_base

from pyomo_gqopt._methods.sdp.core.cuts import Cuts
from pyomo_gqopt._methods.sdp.core.quadratic_rows import QuadraticRows
from pyomo_gqopt._model.arrays import Floats

WIDTH: int
SLACK_COLUMN: int

def allocate_aligned_rows(*shape: int) -> Floats: ...

@disjoint_base
class Terms:
    update: Final[Floats]
    penalty: float
    def __init__(self, multipliers: Floats, penalty: float) -> None: ...

@disjoint_base
class RowTerms(Terms):
    def __init__(self, rows: Floats, multipliers: Floats, penalty: float) -> None: ...

@final
class EqualityTerms(RowTerms):
    def __init__(self, rows: Floats, multipliers: Floats, penalty: float, alpha: float) -> None: ...

@final
class ProductTerms(RowTerms): ...

@final
class CutTerms(Terms):
    def __init__(self, cuts: Cuts, penalty: float) -> None: ...

@final
class QuadraticTerms(Terms):
    def __init__(self, rows: QuadraticRows, multipliers: Floats, penalty: float) -> None: ...
    def add_hessian_diagonal(self, V: Floats, diagonal: Floats) -> None: ...

@final
class Lagrangian:
    cuts: CutTerms
    quadratic_rows: QuadraticTerms
    row_products: QuadraticTerms
    def __init__(
        self,
        C: Floats,
        equalities: EqualityTerms,
        products: ProductTerms,
        cuts: CutTerms,
        radial: Floats,
        has_continuous: bool,
    ) -> None: ...

@final
class Descent:
    def __init__(self, lagrangian: Lagrangian) -> None: ...
    def run(self, V: Floats, preconditioner: Floats, updates: int, steps: int) -> float: ...
