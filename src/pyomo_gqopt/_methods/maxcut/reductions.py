"""Removes the vertices whose optimal spin follows from those of at most three neighbours."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._methods.maxcut.graph import SpinGraph
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.tolerances import CANCELLATION

Star = dict[int, float]  # the weights of a vertex's edges, by neighbour

_POLL_INTERVAL = 1024
_MAX_TESTED_DEGREE = 50  # so that a vertex adjacent to all others is not scanned at every change


class ReducedGraph(NamedTuple):
    """`graph` has the original's minimum, and its vertices are the original's `vertices`."""

    graph: SpinGraph
    vertices: Ints
    removed: list[tuple[int, Star]]

    def restore_spins(self, spins: Floats) -> Floats:
        restored = np.empty(len(self.vertices) + len(self.removed))
        restored[self.vertices] = spins
        values = restored.tolist()
        for vertex, star in reversed(self.removed):
            field = sum(weight * values[other] for other, weight in star.items())
            values[vertex] = -1.0 if field > 0 else 1.0
        return np.array(values)


def reduce_graph(graph: SpinGraph, should_stop: StopCallback) -> ReducedGraph:
    """Remove vertices until none has a dominant edge or fewer than four neighbours.

    If `should_stop()`, return `graph` itself.
    """
    stars: dict[int, Star] = {vertex: {} for vertex in range(graph.size)}
    edges = zip(graph.first.tolist(), graph.second.tolist(), graph.weights.tolist(), strict=True)
    for i, j, weight in edges:
        stars[i][j] = stars[j][i] = weight
    pending, removed = dict.fromkeys(stars), []
    constants, magnitude = [graph.offset], abs(graph.offset)
    while pending:
        if len(pending) % _POLL_INTERVAL == 0 and should_stop():
            return ReducedGraph(graph, np.arange(graph.size), [])
        vertex = pending.popitem()[0]
        star = stars[vertex]
        if len(star) > _MAX_TESTED_DEGREE or not (replacement := _minimize_star(star)):
            continue
        removed.append((vertex, stars.pop(vertex)))
        for other, weight in star.items():
            del stars[other][vertex]
            pending[other] = None
            magnitude += 2 * abs(weight)
        constants.append(replacement[0])
        for i, j, weight in replacement[1]:
            previous = stars[i].pop(j, 0.0)
            stars[j].pop(i, None)
            magnitude += 2 * abs(previous)
            if abs(previous + weight) > CANCELLATION * (abs(previous) - replacement[0]) / 4:
                stars[i][j] = stars[j][i] = previous + weight
    index_map = {vertex: index for index, vertex in enumerate(stars)}
    table = [
        (index_map[i], index_map[j], weight)
        for i, star in stars.items()
        for j, weight in star.items()
        if i < j
    ]
    first, second, weights = np.reshape(table, (-1, 3)).T
    reduced = SpinGraph(
        len(stars),
        first.astype(np.intc),
        second.astype(np.intc),
        weights.copy(),
        math.fsum(constants),
        graph.error + CANCELLATION * magnitude,
    )
    return ReducedGraph(reduced, np.array(list(stars), int), removed)


def _minimize_star(star: Star) -> tuple[float, list[tuple[int, int, float]]] | None:
    """Write −|Σ weight·s[neighbour]|, the minimum over the centre, as a constant and edges.

    If one weight dominates, its spin gives the sum's sign. Otherwise an even function of three
    spins is a combination of their three products. Return None in any other case.
    """
    if not star:
        return 0.0, []
    total, largest = sum(map(abs, star.values())), max(map(abs, star.values()))
    if 2 * largest >= total * (1 - CANCELLATION / 4):
        anchor = next(other for other, weight in star.items() if abs(weight) == largest)
        sign = -math.copysign(1.0, star[anchor])
        return -largest, [(anchor, j, sign * weight) for j, weight in star.items() if j != anchor]
    if len(star) > 3:
        return None
    i, j, k = star
    return -total / 2, [
        (a, b, -math.copysign(total / 2 - abs(star[c]), star[a] * star[b]))
        for a, b, c in ((i, j, k), (i, k, j), (j, k, i))
    ]
