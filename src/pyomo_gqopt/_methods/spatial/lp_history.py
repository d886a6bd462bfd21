"""The progress and the cost of a large root's last LP solves, which limit further rounds."""

import math
from collections import deque

_MIN_PROGRESS_FRACTION = 0.003  # of the gap


class LpHistory:
    """Progress is measured over two rounds, since the cuts of one may only move the solution."""

    def __init__(self) -> None:
        self._bounds = deque([-math.inf], maxlen=3)
        self.last_work = 0.0

    def record_solve(self, bound: float, work: float) -> None:
        self._bounds.append(bound)
        self.last_work = work

    def record_stall(self, bound: float) -> None:
        """Earlier rounds have stalled at `bound`, so each further round must make progress."""
        self._bounds = deque([bound], maxlen=2)

    def has_progress(self, incumbent_value: float) -> bool:
        old_bound, bound = self._bounds[0], self._bounds[-1]
        gap = min(incumbent_value - bound, abs(bound))
        return not bound - old_bound < _MIN_PROGRESS_FRACTION * gap
