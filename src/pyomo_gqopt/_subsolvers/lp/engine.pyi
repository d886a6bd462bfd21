from collections.abc import Callable
from typing import Final, final

from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._numerics.simplex.model import LpEngine, LpModel
from pyomo_gqopt._subsolvers.lp.interface import LinearProgram

@final
class ExternalEngine(LpEngine):
    def __init__(
        self,
        lp: LpModel,
        subsolver: str,
        should_stop: StopCallback,
        on_error: Callable[[BaseException], None],
    ) -> None: ...

@final
class HybridEngine(LpEngine):
    interior_point_count: Final[int]
    def __init__(
        self,
        simplex: LpEngine,
        should_stop: StopCallback,
        on_error: Callable[[BaseException], None],
    ) -> None: ...
    def skip_simplex(self) -> None: ...

def export_program(lp: LpModel) -> LinearProgram: ...
