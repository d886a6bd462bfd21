from typing import final

from pyomo_gqopt._plugins.separators.selection import Separator

class MirSeparator(Separator): ...

@final
class GomoryCuts(MirSeparator): ...

@final
class AggregatedCuts(MirSeparator): ...

@final
class ZeroHalfCuts(MirSeparator): ...
