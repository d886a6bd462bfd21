from typing import Final, final

from pyomo_gqopt._methods.sdp.enumeration.tables import EnumerationTables, PairTerms, RowEntries
from pyomo_gqopt._model.arrays import Floats

@final
class Squares:
    def __init__(self, L: Floats) -> None: ...

@final
class Pairs:
    def __init__(self, terms: PairTerms) -> None: ...

@final
class Rows:
    def __init__(self, entries: RowEntries) -> None: ...

@final
class Enumerator:
    nodes: Final[int]
    def __init__(self, tables: EnumerationTables, prefix: Floats) -> None: ...
    def find_next_solution(self, target: float, node_limit: int) -> Floats | None: ...
    def get_open_nodes(self, target: float) -> list[tuple[float, Floats]]: ...
