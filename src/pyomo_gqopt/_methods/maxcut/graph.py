"""The weighted graph of a binary QP without rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.maxcut.kernels import join_vertices
from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.rounding import is_rounded_zero, sum_accurately
from pyomo_gqopt._model.terms import collect_objective_products, compute_objective_magnitude
from pyomo_gqopt._model.tolerances import CANCELLATION

_DENSE_DEGREE_RATIO = 3


@dataclass(frozen=True, eq=False)
class SpinGraph:
    """min offset + Σ weights·s[first]·s[second] over `size` spins s of ±1.

    Each value is within `error` of the objective that it represents. No edge is repeated.
    """

    size: int
    first: Ints
    second: Ints
    weights: Floats
    offset: float = 0.0
    error: float = 0.0

    @classmethod
    def from_problem(cls, problem: Problem) -> "SpinGraph":
        """Substitute x[j] = (1 + s[j]·s[n])/2, so that linear terms are edges to the vertex n."""
        n, (first, second, values) = problem.n, collect_objective_products(problem)
        is_edge = first != second
        linear = problem.c + problem.Q.diagonal()
        first, second, weights = first[is_edge], second[is_edge], values[is_edge] / 4
        owners = np.r_[np.arange(n), first, second]
        terms = np.r_[linear / 2, weights, weights]
        fields = sum_accurately(owners, terms, n)
        has_field = np.flatnonzero(~is_rounded_zero(fields, np.bincount(owners, abs(terms), n)))
        return cls(
            n + 1,
            np.r_[first, has_field].astype(np.intc),
            np.r_[second, np.full(len(has_field), n)].astype(np.intc),
            np.r_[weights, fields[has_field]],
            float(problem.constant + linear.sum() / 2 + weights.sum()),
            2 * CANCELLATION * compute_objective_magnitude(problem, np.ones(n)),
        )

    @cached_property
    def adjacency(self) -> tuple[Ints, Ints, Ints]:
        """The start of each vertex's arcs, and each arc's head and edge."""
        tails, heads = np.r_[self.first, self.second], np.r_[self.second, self.first]
        order = np.argsort(tails, kind="stable")
        starts = np.searchsorted(tails[order], np.arange(self.size + 1))
        edges = order % max(len(self.weights), 1)
        return starts.astype(np.intc), heads[order], edges.astype(np.intc)

    @cached_property
    def degrees(self) -> Ints:
        return np.diff(self.adjacency[0])

    @cached_property
    def dense_vertices(self) -> Ints:
        """The vertices whose degree is several times the mean, by descending degree."""
        order = np.argsort(-self.degrees, kind="stable")
        return order[self.degrees[order] > _DENSE_DEGREE_RATIO * self.degrees.mean()]

    def compute_products(self, spins: Floats) -> Floats:
        return spins[self.first] * spins[self.second]

    def compute_value(self, spins: Floats) -> float:
        return self.offset + float(self.weights @ self.compute_products(spins))

    def join_vertices(self, edges: Ints | Bools, t: Floats) -> tuple[Floats, Ints]:
        """Return spins whose products have the signs of `t` on a forest, and its components.

        The forest takes each of `edges` in turn that closes no cycle.
        """
        return join_vertices(self.size, self.first[edges], self.second[edges], t[edges])

    def round_products(self, t: Floats) -> Floats:
        """Return the spins that agree with `t` on a maximum spanning forest for |t|."""
        return self.join_vertices(np.argsort(-abs(t), kind="stable"), t)[0]

    def contract_edges(self, mask: Bools, spins: Floats) -> tuple["SpinGraph", Ints]:
        """Fix the products of `spins` on the edges in `mask`. Return the graph and an index map.

        Its solution s corresponds to spins·s[index_map].
        """
        signed = self.weights * self.compute_products(spins)
        roots, index_map = np.unique(self.join_vertices(mask, signed)[1], return_inverse=True)
        i, j = index_map[self.first], index_map[self.second]
        entries = signed[i != j], (np.minimum(i, j)[i != j], np.maximum(i, j)[i != j])
        merged = sparse.csr_array(entries, shape=(len(roots), len(roots))).tocoo()
        ends = merged.row.astype(np.intc), merged.col.astype(np.intc)
        offset = self.offset + float(signed[i == j].sum())
        return SpinGraph(len(roots), *ends, merged.data, offset), index_map


def convert_to_binaries(spins: Floats) -> Floats:
    """Invert the substitution of `SpinGraph.from_problem`."""
    return (1 + spins[:-1] * spins[-1]) / 2
