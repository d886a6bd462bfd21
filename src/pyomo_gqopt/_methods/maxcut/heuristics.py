"""Annealing with recombination: edges on which several solutions agree are contracted."""

import numpy as np

from pyomo_gqopt._methods.maxcut.graph import SpinGraph
from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._plugins.heuristics.annealing import run_sweeps

# Relative to the median over the vertices of the norm of their weights.
_ANNEALING = np.r_[np.geomspace(0.9, 0.15, 100), [1e-9] * 3]
_DESCENT = np.full(4, 1e-9)
_SAMPLE_COUNT = 3
_MAX_SIZE_RATIO = 0.7  # of a contracted graph to its parent
_MIN_SIZE = 4
_MIN_AGREEMENT = 0.8


class Recombination:
    """`work` accumulates the estimated microseconds."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random, self.work = random, 0.0

    def improve_solution(self, graph: SpinGraph, spins: Floats) -> Floats:
        """Return spins that are at least as good, from new samples and their recombination."""
        if graph.size < _MIN_SIZE or not graph.weights.any():
            return self.run_descent(graph, spins)
        starts = self._random.choice([-1.0, 1.0], (_SAMPLE_COUNT, graph.size))
        samples = [self._run_annealing(graph, start, _ANNEALING) for start in starts]
        return self._combine_solutions(graph, [spins, *samples])

    def combine_with_relaxation(self, graph: SpinGraph, spins: Floats, t: Floats) -> Floats:
        """Combine `spins` with the rounding of `t`, then search where `t` differs from them."""
        spins = self._combine_solutions(
            graph, [spins, self.run_descent(graph, graph.round_products(t))]
        )
        mask = graph.compute_products(spins) * t > _MIN_AGREEMENT
        improved = self._search_contraction(graph, mask, spins)
        return spins if improved is None else improved

    def _combine_solutions(self, graph: SpinGraph, solutions: list[Floats]) -> Floats:
        """Search among the spins that keep the products on which the best `solutions` agree."""
        best, *others = sorted(solutions, key=graph.compute_value)
        agreements = [graph.compute_products(best * other) > 0 for other in others]
        for count in range(len(others), 0, -1):
            mask = np.logical_and.reduce(agreements[:count])
            if (improved := self._search_contraction(graph, mask, best)) is not None:
                return improved
        return best

    def _search_contraction(self, graph: SpinGraph, mask: Bools, spins: Floats) -> Floats | None:
        """Improve `spins` with the products in `mask` fixed. Return None if too many are free."""
        contracted, index_map = graph.contract_edges(mask, spins)
        self.work += 300 + 0.05 * len(mask)
        if contracted.size > _MAX_SIZE_RATIO * graph.size:
            return None
        flips = self.improve_solution(contracted, np.ones(contracted.size))
        return self.run_descent(graph, spins * flips[index_map])

    def run_descent(self, graph: SpinGraph, spins: Floats) -> Floats:
        return self._run_annealing(graph, spins, _DESCENT)

    def _run_annealing(self, graph: SpinGraph, spins: Floats, temperatures: Floats) -> Floats:
        if not graph.weights.any():
            return spins
        starts, neighbours, edges = graph.adjacency
        weights, tails = graph.weights[edges], np.repeat(np.arange(graph.size), graph.degrees)
        squares = np.bincount(tails, weights**2)
        scale = np.sqrt(np.median(squares[squares > 0]))
        x, slopes = (spins + 1) / 2, 2 * np.bincount(tails, weights * spins[neighbours], graph.size)
        seed = int(self._random.integers(2**62))
        run_sweeps(starts, neighbours, 4 * weights, scale * temperatures, x, slopes, seed)
        self.work += 80 + 0.01 * len(edges) + 0.012 * graph.size * len(temperatures)
        return 2 * x - 1
