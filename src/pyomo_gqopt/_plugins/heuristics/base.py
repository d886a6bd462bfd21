"""The base class of the spatial search's primal heuristics, and their work budget."""

import math
import zlib
from functools import cached_property

import numpy as np

from pyomo_gqopt._plugins.host import PluginHost
from pyomo_gqopt._relaxation.reformulation.lifting import LiftedProblem
from pyomo_gqopt._search.parameters import PARAMETERS
from pyomo_gqopt._search.work_counter import Component

MAX_SLICE_WORK = 20_000
LONG_SEARCH_WORK = 200_000
# Budget factor for a heuristic that applies to only some of the variables.
MIXED_INTEGER_WEIGHT = 0.25
_MIN_RECENCY, _LARGE_GAP = 0.25, 0.02


class Heuristic(Component):
    """A primal heuristic. A subclass overrides `search`, and is listed in `registry.HEURISTICS`.

    It runs at any poll of the search, even during an LP solve. If `uses_lp`, it runs only between
    slices of the tree search. `weight` multiplies its work budget.

    Parameters
    ----------
    name : str
        Label in the statistics table.
    host : PluginHost
        The worker's components.
    """

    uses_lp = False

    def __init__(self, name: str, host: PluginHost) -> None:
        super().__init__(name, host.work_counter)
        self.host = host

    @staticmethod
    def accepts(lifted: LiftedProblem) -> bool:
        """Return whether the heuristic applies to `lifted`.

        Parameters
        ----------
        lifted : LiftedProblem
            The problem of the search.

        Returns
        -------
        bool
            If False, the heuristic is not constructed.
        """
        return True

    @cached_property
    def weight(self) -> float:
        return 1.0

    def search(self) -> None:
        """Make one attempt, pass solutions to `host.finder`, and add to `work_counter.work`."""
        raise NotImplementedError

    def compute_budget_fraction(self, priority: float) -> float:
        """Return the fraction of the total work that it may use, for a `priority` in [0, 1].

        Parameters
        ----------
        priority : float
            High without an incumbent, or for a large gap.

        Returns
        -------
        float
            The fraction before `weight` and the success rate are applied.
        """
        return (
            PARAMETERS.heuristic_budget_fraction + PARAMETERS.heuristic_priority_fraction * priority
        )

    def run_slice(self) -> None:
        counter, context = self.work_counter, self.work_counter.context
        self.set_budget(
            self.weight * self.compute_budget_fraction(self._compute_priority()),
            self.weight * PARAMETERS.heuristic_success_fraction * counter.incumbent_recency,
        )
        work_limit = counter.work + MAX_SLICE_WORK
        while self.weight and self.has_budget() and counter.work < work_limit:
            if context.is_finished():
                return
            cutoff = context.cutoff
            with self.measure_call() as results:
                counter.work += 50
                self.search()
                results.append(context.value < cutoff)

    @cached_property
    def random(self) -> np.random.Generator:
        seed = self.work_counter.context.options.seed
        return np.random.default_rng([seed, self.host.seed, zlib.crc32(self.name.encode())])

    def _compute_priority(self) -> float:
        """Return 1 without an incumbent, a positive value while a large gap persists, or 0."""
        counter = self.work_counter
        value = counter.incumbent_value
        has_large_gap = value - counter.global_bound > _LARGE_GAP * abs(value)
        is_urgent = has_large_gap and counter.work > LONG_SEARCH_WORK
        return (
            1.0 if value == math.inf else is_urgent * max(counter.incumbent_recency, _MIN_RECENCY)
        )


def compute_integer_fraction(lifted: LiftedProblem) -> float:
    """Return the fraction of integers among the variables that are not auxiliary."""
    is_integer = lifted.problem.integer[~lifted.presolved_problem.auxiliary]
    return np.count_nonzero(is_integer) / max(len(is_integer), 1)
