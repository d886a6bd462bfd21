"""Local searches from random starts and from perturbations of the incumbent."""

from functools import cached_property

import numpy as np

from pyomo_gqopt._plugins.heuristics.base import (
    LONG_SEARCH_WORK,
    MIXED_INTEGER_WEIGHT,
    Heuristic,
    compute_integer_fraction,
)
from pyomo_gqopt._plugins.heuristics.starts import (
    compute_central_start,
    perturb_solution,
    sample_start,
)

_WEAK_BOUND_FRACTION = 0.4  # additional budget in a long search with a weak bound


class Multistart(Heuristic):
    @cached_property
    def weight(self) -> float:
        fraction = compute_integer_fraction(self.host.lifted)
        return 1.0 if fraction == 0 else MIXED_INTEGER_WEIGHT * (fraction < 0.9)

    def compute_budget_fraction(self, priority: float) -> float:
        counter = self.work_counter
        has_weak_bound = counter.work > LONG_SEARCH_WORK and counter.context.has_large_gap()
        return super().compute_budget_fraction(priority) + _WEAK_BOUND_FRACTION * has_weak_bound

    def search(self) -> None:
        incumbent, finder = self.work_counter.context.incumbent, self.host.finder
        lower, upper = finder.box
        if incumbent is None:
            x = sample_start(compute_central_start(lower, upper), lower, upper, self.random)
        else:
            best = self.host.lifted.scaling.scale(incumbent)
            is_random_start = self.weight == 1 and self.random.random() < 0.3
            draw_start = sample_start if is_random_start else perturb_solution
            x = np.where(finder.fixed_mask, best, draw_start(best, lower, upper, self.random))
        finder.search_locally(x)
