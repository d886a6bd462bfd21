"""Tabu search for incumbents: over ±1 variables with rows as penalties, and over permutations."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_gqopt._analysis.spins import SpinModel
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._plugins.heuristics.tabu_kernels import FlipSearch, PenalisedRows, SwapSearch
from pyomo_gqopt._search.context import SolveContext

_WORK_BETWEEN_POLLS = 2e7
_MAX_SWAP_ROUNDS, _MAX_STALL_ROUNDS = 40, 5


@dataclass
class TabuSearch:
    _model: SpinModel
    _random: np.random.Generator

    def run_multistart(self, start_count: int, context: SolveContext) -> None:
        """Search from `start_count` random vectors or perturbed copies of the incumbent."""
        size = self._model.size
        for _ in range(start_count):
            s = self._random.choice([-1.0, 1.0], size)
            if self._random.random() < 0.6 and context.incumbent is not None:
                s = np.where(
                    self._random.random(size) < self._random.uniform(0.1, 0.6),
                    s,
                    self._model.to_spins(context.incumbent),
                )
            s[0] = 1.0
            self.improve_solution(s, 20 * size, context)
            if context.should_stop():
                return

    def improve_solution(self, s: Floats, moves: int, context: SolveContext) -> None:
        """Try the best feasible solution within `moves` flips of s, which has s₀ = 1."""
        if not context.heuristics:
            return
        model = self._model
        moves = min(moves, int(_WORK_BETWEEN_POLLS / (model.size + len(model.columns[1]))) + 1)
        s = np.where(s < 0, -1.0, 1.0)
        rows = PenalisedRows(model, s, (2 * model.max_deviation / model.size**0.5 + 1e-9) / 10)
        tenure = 2 + int(self._random.integers(1, 3 + min(model.size // 4, 20)))
        seed = int(self._random.integers(2**62))
        best = FlipSearch(model.objective.C, s).run_tabu_search(rows, moves, tenure, seed)
        if best is not None and model.continuous.any():
            self.polish_solution(best, context)
        elif best is not None:
            context.evaluate_and_try(model.problem, model.to_solution(best))

    def polish_solution(self, s: Floats, context: SolveContext) -> None:
        """Try the coordinate-wise minimum nearest to s, for a model without rows."""
        if not context.heuristics:
            return
        model = self._model
        s = np.where(model.continuous, np.clip(s, -1, 1), np.where(s < 0, -1.0, 1.0))
        sweeps = max(20, int(_WORK_BETWEEN_POLLS / model.size**2))
        FlipSearch(model.objective.C, s).run_coordinate_descent(model.continuous, sweeps)
        context.evaluate_and_try(model.problem, model.to_solution(s))


def improve_permutation(
    costs: tuple[Floats, Floats, Floats],
    p: Ints,
    try_permutation: Callable[[Ints], bool],
    context: SolveContext,
) -> None:
    """Run tabu search from p on a QAP with the flow, distance and linear `costs`.

    `try_permutation` returns whether its argument is a new incumbent. Each round starts from the
    previous round's best permutation with a third of it shuffled.
    """
    random, n = context.create_random_generator(), len(p)
    moves = math.ceil(min(2 * n * n, _WORK_BETWEEN_POLLS / n**2))
    stall_rounds = 0
    for _ in range(_MAX_SWAP_ROUNDS if context.heuristics else 0):
        if context.is_finished() or stall_rounds == _MAX_STALL_ROUNDS:
            return
        p = SwapSearch(*costs, p).run_tabu_search(random.integers(n // 2, n + n // 2 + 1, moves))
        stall_rounds = 0 if try_permutation(p) else stall_rounds + 1
        shuffled = random.permutation(n)[: n // 3]
        p[shuffled] = p[np.roll(shuffled, 1)]
