"""Feasibility jump during the spatial search, followed by a local solve of continuous variables."""

from functools import cached_property

import numpy as np

from pyomo_gqopt._plugins.heuristics.base import (
    MAX_SLICE_WORK,
    MIXED_INTEGER_WEIGHT,
    Heuristic,
    compute_integer_fraction,
)
from pyomo_gqopt._plugins.heuristics.feasibility_jump import JumpHeuristic

_MIN_ROUND_WORK, _ROUND_FRACTION = 1000, 0.02


class JumpSearchHeuristic(Heuristic):
    @cached_property
    def weight(self) -> float:
        fraction = compute_integer_fraction(self.host.lifted)
        return 1.0 if fraction > 0.6 else MIXED_INTEGER_WEIGHT * (fraction > 0)

    @np.errstate(all="ignore")
    def search(self) -> None:
        counter = self.work_counter
        work = min(max(_ROUND_FRACTION * counter.work, _MIN_ROUND_WORK), MAX_SLICE_WORK)
        if self._jumper is None:
            self.weight = 0.0
            return
        before = self._jumper.work
        x = self._jumper.run_round(counter.context, work)
        counter.work += self._jumper.work - before + 50
        if x is not None:
            self.host.finder.search_locally(self.host.lifted.scaling.scale(x))

    @cached_property
    def _jumper(self) -> JumpHeuristic | None:
        problem, incumbent = self.host.lifted.presolved_problem, self.work_counter.context.incumbent
        self.work_counter.work += JumpHeuristic.estimate_setup_work(problem)
        x = problem.nearest_to_zero if incumbent is None else incumbent
        return JumpHeuristic.from_problem(problem, x, self.random)
