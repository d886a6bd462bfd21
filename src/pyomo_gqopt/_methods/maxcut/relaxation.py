"""The relaxation over edge variables t: cycle inequalities, and cut polytopes of subgraphs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.maxcut.graph import SpinGraph
from pyomo_gqopt._methods.maxcut.kernels import find_violated_cycles, run_dual_ascent
from pyomo_gqopt._methods.maxcut.subgraphs import Subgraph
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.matrices import cast_index_arrays
from pyomo_gqopt._model.rounding import round_to_power_of_two
from pyomo_gqopt._model.tolerances import CANCELLATION, EPSILON

_MEAN_COST = 2.0  # the scaled weights' mean magnitude, which sets the proximal step
_FIXING_COST = 1e6
_MAX_ARCS = 10_000_000  # of one separation, which polls no limit
_MAX_SLACK = 0.02  # of a row that is kept without a multiplier
_MIN_VIOLATION = 0.02
_MIN_MULTIPLIER = 0.02  # of a subgraph that is kept


class Rows(NamedTuple):
    """matrix @ t ≤ sides. `keys` identify cycles."""

    matrix: sparse.csr_array
    sides: Floats
    multipliers: Floats
    keys: Ints

    def select_rows(self, indices: Ints) -> "Rows":
        return Rows(self.matrix[indices], *(array[indices] for array in self[1:]))

    def append_rows(self, other: "Rows") -> "Rows":
        matrix = sparse.vstack([self.matrix, other.matrix], format="csr")
        return Rows(matrix, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))


class NodeState(NamedTuple):
    """`fixed` is an edge's value, or 0 if it is free. The rest is a warm start."""

    fixed: Ints
    t: Floats
    rows: Rows

    @classmethod
    def create_root(cls, graph: SpinGraph) -> "NodeState":
        count = len(graph.weights)
        rows = Rows(sparse.csr_array((0, count)), np.zeros(0), np.zeros(0), np.zeros(0, np.int64))
        return cls(np.zeros(count, np.int8), -np.sign(graph.weights), rows)


class CutRelaxation:
    """Improves the multipliers of one node. `work` accumulates the estimated microseconds."""

    def __init__(self, graph: SpinGraph, state: NodeState, random: np.random.Generator) -> None:
        self.graph, self._random, self.work = graph, random, 0.0
        self.fixed, self.t = state.fixed.copy(), state.t.copy()
        self.rows = state.rows._replace(multipliers=state.rows.multipliers.copy())
        self.subgraphs: list[Subgraph] = []
        self._scale = float(round_to_power_of_two(_MEAN_COST / np.abs(graph.weights).mean()))

    def separate_cycles(self, spins: Floats, max_visits: int) -> int:
        """Add violated cycles and return their count. Each has an edge that `spins` contradict."""
        graph, is_source = self.graph, np.zeros(self.graph.size, bool)
        differs = graph.compute_products(spins) * self.t < 1 - _MIN_VIOLATION
        is_source[graph.first[differs]] = is_source[graph.second[differs]] = True
        is_source[graph.dense_vertices] = False
        sources = np.r_[graph.dense_vertices, self._random.permutation(np.flatnonzero(is_source))]
        max_visits = min(max_visits, _MAX_ARCS // (2 * len(self.t)) + 5)
        limits = max_visits, 2 * _MAX_ARCS  # the estimate above is too low beside dense vertices
        starts, edges, signs, keys, arc_count = find_violated_cycles(
            *graph.adjacency, self.t, sources.astype(np.intc), self.rows.keys, *limits
        )
        matrix = sparse.csr_array((signs, edges, starts), shape=(len(keys), len(self.t)))
        self.rows = self.rows.append_rows(
            Rows(matrix, np.diff(starts) - 2.0, np.zeros(len(keys)), keys)
        )
        self.work += 400 + 0.1 * len(self.t) + 0.025 * arc_count
        return len(keys)

    def add_subgraph_if_violated(self, subgraph: Subgraph) -> None:
        edges, polytope, _ = subgraph
        normal = np.zeros(len(edges))
        polytope.update_multipliers(edges, self.t, np.zeros(len(self.t)), normal)
        violation = normal @ self.t[edges] - polytope.maximize(normal)
        if violation > _MIN_VIOLATION * max(float(np.linalg.norm(normal)), _MIN_VIOLATION):
            self.subgraphs.append(subgraph)
        self.work += 300 + polytope.take_work()

    def run_iterations(self, count: int) -> None:
        matrix, sides, multipliers, _ = self.rows
        pattern = cast_index_arrays(matrix)
        shifts = np.where(self.fixed, -_FIXING_COST * self.fixed, self._compute_reduced_costs())
        arrays = *pattern, matrix.data, sides, 1.0 * (self.fixed == 0), multipliers, self.t, shifts
        for _ in range(count if self.subgraphs else 1):
            for edges, polytope, edge_multipliers in self.subgraphs:
                polytope.update_multipliers(edges, self.t, shifts, edge_multipliers)
            run_dual_ascent(*arrays, 1 if self.subgraphs else count)
        self.work += 100 + count * (0.006 * matrix.nnz + 0.002 * len(self.t))
        self.work += sum(subgraph.polytope.take_work() for subgraph in self.subgraphs)

    def compute_bound(self) -> tuple[float, Floats]:
        """Return a bound that is valid for any nonnegative multipliers, and the reduced costs.

        A free edge that differs from −sign(its reduced cost) adds twice its magnitude.
        """
        graph, (matrix, sides, multipliers, _) = self.graph, self.rows
        reduced = self._compute_reduced_costs()
        maxima = [each.polytope.maximize(each.multipliers) for each in self.subgraphs]
        minimum = np.where(self.fixed, self.fixed * reduced, -abs(reduced)).sum()
        minimum -= multipliers @ sides + sum(maxima)
        # No coefficient exceeds 1 in magnitude, and so no side exceeds its row's length.
        magnitude = self._scale * abs(graph.weights).sum() + 2 * multipliers @ np.diff(
            matrix.indptr
        )
        magnitude += 2 * sum(abs(each.multipliers).sum() for each in self.subgraphs)
        error = (CANCELLATION + EPSILON * (len(sides) + len(self.subgraphs) + 200)) * magnitude
        self.work += 150 + 0.003 * matrix.nnz + 10 * len(self.subgraphs)
        return graph.offset - graph.error + (minimum - error) / self._scale, reduced / self._scale

    def remove_inactive_constraints(self) -> None:
        matrix, sides, multipliers, _ = self.rows
        is_active = (multipliers > 0) | (matrix @ self.t > sides - _MAX_SLACK)
        self.rows = self.rows.select_rows(np.flatnonzero(is_active))
        self.subgraphs = [
            each for each in self.subgraphs if abs(each.multipliers).max() > _MIN_MULTIPLIER
        ]

    def replace_subgraphs_by_rows(self) -> None:
        """Keep of each polytope the inequality that its multipliers give, and so the bound."""
        subgraphs = [each for each in self.subgraphs if each.multipliers.any()]
        self.subgraphs = []
        if not subgraphs:
            return
        edges, polytopes, multipliers = zip(*subgraphs, strict=True)
        sizes = np.array([abs(each).max() for each in multipliers])
        normals = [each / size for each, size in zip(multipliers, sizes, strict=True)]
        lengths = np.array([len(each) for each in edges])
        sides = [each.maximize(normal) for each, normal in zip(polytopes, normals, strict=True)]
        entries = np.concatenate(normals), np.concatenate(edges), np.r_[0, lengths.cumsum()]
        matrix = sparse.csr_array(entries, (len(sizes), len(self.t)))
        keys = np.zeros(len(sizes), np.int64)
        self.rows = self.rows.append_rows(Rows(matrix, sides + EPSILON * lengths**2, sizes, keys))

    def create_children(self) -> list[NodeState]:
        """Branch on a fractional edge between groups of vertices with much fractional weight.

        A group is a component of the fixed edges.
        """
        graph, is_free = self.graph, self.fixed == 0
        labels = graph.join_vertices(~is_free, self.t)[1]
        i, j, fractionality = labels[graph.first], labels[graph.second], 1.001 - abs(self.t)
        weights = abs(graph.weights) * fractionality * is_free
        totals = np.bincount(i, weights, graph.size) + np.bincount(j, weights, graph.size)
        edge = np.where(is_free, fractionality * (totals[i] + totals[j]), -1.0).argmax()
        children = [NodeState(self.fixed.copy(), self.t, self.rows) for _ in range(2)]
        sign = 1 if self.t[edge] >= 0 else -1
        children[0].fixed[edge], children[1].fixed[edge] = sign, -sign
        return children

    def _compute_reduced_costs(self) -> Floats:
        reduced = self._scale * self.graph.weights + self.rows.multipliers @ self.rows.matrix
        for edges, _, multipliers in self.subgraphs:
            reduced[edges] += multipliers
        return reduced
