from typing import final

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._relaxation.lp_relaxation import Relaxation
from pyomo_gqopt._relaxation.reformulation.cones import Cones
from pyomo_gqopt._relaxation.reformulation.delays import Delays
from pyomo_gqopt._relaxation.rows import NodeRows
from pyomo_gqopt._search.work_counter import Component

@final
class DelayCuts:
    def __init__(self, rows: NodeRows, delays: Delays) -> None: ...

@final
class Envelopes(Component):
    def __init__(self, relaxation: Relaxation, cones: Cones, delays: Delays) -> None: ...
    def add_violated_cuts(self) -> int: ...
    def add_tangents(self, z: Floats) -> None: ...

@final
class PoolSeparator(Component):
    violated_lazy_rows: int
    def __init__(self, relaxation: Relaxation) -> None: ...
    def add_violated_cuts(self) -> int: ...
