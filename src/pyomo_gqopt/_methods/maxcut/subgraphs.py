"""Selects subgraphs of low treewidth, whose cut polytopes strengthen the cycle relaxation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._methods.maxcut.cut_polytope import CutPolytope, order_by_min_fill
from pyomo_gqopt._methods.maxcut.graph import SpinGraph
from pyomo_gqopt._model.arrays import Floats, Ints

_MIN_FRACTIONALITY = 0.05
_MIN_SIZE = 5  # on fewer vertices, cycles describe the cut polytope


class Subgraph(NamedTuple):
    edges: Ints
    polytope: CutPolytope
    multipliers: Floats  # for each edge; updated in place


def generate_subgraphs(
    graph: SpinGraph, t: Floats, size: int, max_table_size: float, random: np.random.Generator
) -> Iterator[Subgraph]:
    """Cover the edges on which `t` is fractional by subgraphs of up to `size` ≤ 64 vertices.

    Each grows from a random vertex, by the vertex that it has the most fractional edges to.
    """
    starts, neighbours, edges = graph.adjacency
    scores = (0.1 + np.minimum(2 * (1 - abs(t)), 1.0)) * random.uniform(0.9, 1.1, len(t))
    arcs = list(zip(neighbours.tolist(), scores[edges].tolist(), strict=True))
    offsets, anchors = starts.tolist(), graph.dense_vertices[:1].tolist()
    is_uncovered = 1 - abs(t) > _MIN_FRACTIONALITY
    is_uncovered &= ~np.isin(graph.first, anchors) & ~np.isin(graph.second, anchors)
    for seed in random.permutation(np.flatnonzero(is_uncovered)).tolist():
        if not is_uncovered[seed]:
            continue
        vertices = dict.fromkeys(anchors)
        frontier = {int(graph.first[seed]): 1e9, int(graph.second[seed]): 1e9}
        while frontier and len(vertices) < size:
            vertex = max(frontier, key=frontier.__getitem__)
            vertices[vertex] = None
            del frontier[vertex]
            for other, score in arcs[offsets[vertex] : offsets[vertex + 1]]:
                if other not in vertices:
                    frontier[other] = frontier.get(other, 0.0) + score
        if subgraph := _induce_subgraph(graph, list(vertices), max_table_size):
            is_uncovered[subgraph.edges] = False
            yield subgraph


def _induce_subgraph(
    graph: SpinGraph, vertices: list[int], max_table_size: float
) -> Subgraph | None:
    """Return the subgraph on about the longest prefix of `vertices` whose tables are in limits."""
    index_map = np.full(graph.size, len(vertices), np.intc)
    index_map[vertices] = np.arange(len(vertices))
    starts, _, arc_edges = graph.adjacency  # the first vertex, which may be dense, adds no edge
    incident = np.unique(
        np.concatenate([arc_edges[starts[v] : starts[v + 1]] for v in vertices[1:]])
    )
    first, second = index_map[graph.first[incident]], index_map[graph.second[incident]]
    last, size = np.maximum(first, second), len(vertices)
    while size >= _MIN_SIZE:
        edges = np.flatnonzero(last < size)
        order, masks, table_size = order_by_min_fill(size, first[edges], second[edges])
        if table_size <= max_table_size:
            polytope = CutPolytope(first[edges], second[edges], order, masks)
            return Subgraph(incident[edges], polytope, np.zeros(len(edges)))
        size -= 1 + size // 16
    return None
