"""Automorphisms of a coloured, weighted graph, and the graph whose automorphisms are a model's.

Colour refinement proposes a permutation and an exact comparison accepts it, so an undetected
symmetry only costs time and a false one cannot occur.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.matrices import label_components
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem

_MAX_DENSE_GRAPH_SIZE = 600
_MAX_FAILURES_PER_ORBIT = 6
_MAX_TWIN_TESTS = 5000
_MAX_GENERATOR_WORK = 1e7  # generators times entries of the matrix
# Work is in estimated microseconds. Refinement takes as many rounds as the graph's diameter, so on
# a chain it is quadratic without a separate limit.
_MAX_WORK, _MAX_REFINEMENT_WORK = 2_000_000, 100_000
_COMPARISON_ROUNDS = 5  # testing a permutation costs as much as this many rounds


@dataclass
class WorkBudget:
    """Limits one detection. Once it is exhausted, only the symmetries found so far are returned."""

    should_stop: StopCallback = lambda: False
    work: float = 0.0
    is_exhausted: bool = False

    def try_spend(self, work: float) -> bool:
        """Poll the limits, and count `work` if it may be done."""
        self.is_exhausted = self.is_exhausted or self.work + work > _MAX_WORK or self.should_stop()
        if not self.is_exhausted:
            self.work += work
        return not self.is_exhausted


@dataclass(frozen=True, eq=False)
class ColouredGraph:
    """A complete graph with a colour, a 64-bit word, on each vertex and each edge.

    `edges` may be sparse if the graph is not directed.
    """

    edges: Ints | sparse.csr_array
    colours: Ints
    directed: bool

    @classmethod
    def from_dense(cls, weights: Floats, attributes: Floats) -> "ColouredGraph":
        """Build the graph whose automorphisms g preserve `weights` and `attributes`."""
        edges = np.unique(weights, return_inverse=True)[1].reshape(weights.shape)
        colours = _label_rows(np.c_[attributes, np.diag(weights)])
        return cls(_hash_words(edges), _hash_words(colours), not np.array_equal(edges, edges.T))

    @classmethod
    def from_sparse(cls, weights: sparse.csr_array, attributes: Floats) -> "ColouredGraph":
        """Like `from_dense`, for sparse symmetric `weights`."""
        words = _hash_words(np.unique(weights.data, return_inverse=True)[1])
        edges = sparse.csr_array((words, weights.indices, weights.indptr), weights.shape)
        return cls(edges, _hash_words(_label_rows(np.c_[attributes, weights.diagonal()])), False)

    def mark_vertices(self, marks: Ints) -> "ColouredGraph":
        """Return the graph whose automorphisms also preserve `marks` on the first vertices."""
        padded = np.zeros(len(self.colours), np.int64)
        padded[: len(marks)] = marks
        old, new = (np.unique(labels, return_inverse=True)[1] for labels in (self.colours, padded))
        return replace(self, colours=_hash_words(old * len(old) + new))

    def find_largest_orbit(self, candidates: Ints, budget: WorkBudget | None = None) -> Ints:
        """Return an orbit within the largest colour class of `candidates`."""
        if not len(candidates):
            return candidates
        return self.find_orbit(candidates, budget or WorkBudget())[0]

    def find_automorphisms(self, max_count: int) -> Ints:
        """Return up to `max_count` twin swaps and `max_count` other automorphisms, one per row.

        Twins are vertices whose transposition is an automorphism. Their permutations would exhaust
        `max_count`, so the other automorphisms are those that preserve the order of twins.
        """
        budget = WorkBudget()
        size, first_twin = len(self.colours), self._find_first_twins(budget)
        twins = first_twin[:, None] == first_twin
        swaps = [
            _build_transposition(size, i, j) for i, j in np.argwhere(np.triu(twins, 1))[:max_count]
        ]
        generators = self.mark_vertices(np.tril(twins).sum(axis=1))._find_generators(budget)
        return np.array(swaps + _enumerate_products(generators, size, max_count), np.int64).reshape(
            -1, size
        )

    def _find_first_twins(self, budget: WorkBudget) -> Ints:
        size, colours = len(self.colours), self._refine_colours(self.colours, budget)
        first_twin = np.arange(size)
        same_colour_pairs = np.argwhere(np.triu(colours[:, None] == colours, 1))
        untested = (
            (i, j) for i, j in same_colour_pairs if first_twin[i] == i and first_twin[j] == j
        )
        for i, j in itertools.islice(untested, _MAX_TWIN_TESTS):
            swap = _build_transposition(size, i, j)
            if self.colours[i] == self.colours[j] and all(
                np.array_equal(edges[j, swap], edges[i]) for edges in (self.edges, self.edges.T)
            ):
                first_twin[j] = i
        return first_twin

    def _find_generators(self, budget: WorkBudget) -> list[Ints]:
        """Return generators along a stabiliser chain, which fixes one more vertex per step."""
        graph, vertices = self, np.arange(len(self.colours))
        generators: list[Ints] = []
        while len(generators) * self.edges.size < _MAX_GENERATOR_WORK:
            orbit, orbit_generators = graph.find_orbit(vertices, budget)
            if not orbit_generators:
                break
            generators += orbit_generators
            graph = graph.mark_vertices(vertices == orbit[0])
        return generators

    def find_orbit(self, candidates: Ints, budget: WorkBudget) -> tuple[Ints, list[Ints]]:
        """Return the result of `find_largest_orbit`, and the automorphisms that generate it."""
        colours = self._refine_colours(self.colours, budget)
        values, counts = np.unique(colours[candidates], return_counts=True)
        cell = candidates[colours[candidates] == values[counts.argmax()]]
        orbit_labels = np.arange(len(colours))
        orbit_generators, failure_count = [], 0
        for image in cell[:0:-1]:  # the last one often gives a cycle through all
            if failure_count > _MAX_FAILURES_PER_ORBIT or budget.is_exhausted:
                break
            if orbit_labels[image] == orbit_labels[cell[0]]:
                continue
            automorphism = self._find_automorphism(colours, cell[0], image, budget)
            if automorphism is None:
                failure_count += 1
                continue
            orbit_generators.append(automorphism)
            merged = label_components(orbit_labels, orbit_labels[automorphism], len(colours))
            orbit_labels = merged[orbit_labels]
        return np.flatnonzero(orbit_labels == orbit_labels[cell[0]]), orbit_generators

    def _estimate_round_work(self) -> float:
        return 20 + 0.05 * len(self.colours) + 0.002 * self.edges.size

    def _refine_colours(self, colours: Ints, budget: WorkBudget) -> Ints:
        """Split each colour by a hash of the vertex's edges and neighbours, until none splits."""
        count, max_work = 0, budget.work + _MAX_REFINEMENT_WORK
        while count < (count := _count_distinct(colours)):
            budget.is_exhausted |= budget.work > max_work
            if not budget.try_spend(self._estimate_round_work()):
                break
            hashed = _hash_words(colours)
            colours = _hash_words(colours + self.edges @ hashed)
            if self.directed:
                colours = _hash_words(colours + hashed @ self.edges)
        return colours

    def _find_automorphism(
        self, colours: Ints, vertex: int, image: int, budget: WorkBudget
    ) -> Ints | None:
        """Individualise `vertex` and `image`, then further pairs, until an automorphism results."""
        left, right = colours.copy(), colours.copy()
        for _ in colours:
            left[[vertex]] += np.uint64(1)
            right[[image]] += np.uint64(1)
            left, right = self._refine_colours(left, budget), self._refine_colours(right, budget)
            if not budget.try_spend(_COMPARISON_ROUNDS * self._estimate_round_work()):
                return None
            left_order, right_order = (np.argsort(side, kind="stable") for side in (left, right))
            if not np.array_equal(left[left_order], right[right_order]):
                return None
            permutation = np.empty_like(left_order)
            permutation[left_order] = right_order
            if self._is_automorphism(permutation):
                return permutation
            ties = np.flatnonzero(np.diff(left[left_order]) == 0)
            if not len(ties):
                return None
            vertex, image = left_order[ties[0]], right_order[ties[0]]
        return None

    def _is_automorphism(self, permutation: Ints) -> bool:
        if not np.array_equal(self.colours[permutation], self.colours):
            return False
        return not (self.edges[permutation][:, permutation] != self.edges).sum()


def build_symmetry_graph(
    problem: Problem,
    max_size: int = _MAX_DENSE_GRAPH_SIZE,
    max_dense_size: int = _MAX_DENSE_GRAPH_SIZE,
    budget: WorkBudget | None = None,
) -> ColouredGraph | None:
    """Build a graph with a vertex for each variable, then each row, then each product in a row.

    Return None if it has more than `max_size` vertices, or no symmetry of the variables is found.
    """
    n, m = problem.n, problem.m
    row, first, second, coefficient = problem.products
    functions = problem.functions
    size = n + m + len(row) + len(functions.result)
    if size > max_size:
        return None
    variables, rows, products = slice(n), slice(n, n + m), n + m + np.arange(len(row))
    calls = np.arange(n + m + len(row), size)
    A, Q = problem.A.tocoo(), problem.Q.tocoo()
    tails, heads = np.r_[n + A.row, np.tile(products, 3)], np.r_[A.col, first, second, n + row]
    values = np.r_[A.data, np.ones(2 * len(row)), coefficient]
    tails, heads = np.r_[tails, calls, calls], np.r_[heads, functions.get_columns()]
    values = np.r_[values, np.repeat([1.0, 2.0], len(calls))]
    coordinates = np.r_[tails, heads, Q.row], np.r_[heads, tails, Q.col]
    weights = sparse.csr_array((np.r_[values, values, Q.data], coordinates), (size, size))
    kind = np.r_[problem.integer, np.full(m, -1), np.full(len(row) + len(calls), -2)]
    for sos in problem.sos:  # every automorphism must fix its members
        kind[sos.variables] = 2 + sos.variables
    if len(functions.result):
        kind[n + m + len(row) :] = -3 - np.unique(functions.calls, return_inverse=True)[1]
    attributes = np.zeros((size, 3))
    attributes[variables] = np.c_[problem.lower, problem.upper, problem.c]
    attributes[rows, :2] = problem.sides.T
    if size > max_dense_size:
        graph = ColouredGraph.from_sparse(weights, np.c_[kind, attributes])
    else:
        graph = ColouredGraph.from_dense(weights.toarray(), np.c_[kind, attributes])
    return graph if len(graph.find_largest_orbit(np.arange(n), budget)) > 1 else None


def _count_distinct(words: Ints) -> int:
    """Several times faster than np.unique, which hashes."""
    return 1 + int(np.count_nonzero(np.diff(np.sort(words))))


def _enumerate_products(generators: list[Ints], size: int, max_count: int) -> list[Ints]:
    """Return up to `max_count` non-identity group elements, shortest products first."""
    members = [np.arange(size)]
    seen = {members[0].tobytes()}
    for member in members:
        for generator in generators:
            product = member[generator]
            if len(members) > max_count:
                return members[1:]
            if product.tobytes() not in seen:
                seen.add(product.tobytes())
                members.append(product)
    return members[1:]


def _build_transposition(size: int, i: int, j: int) -> Ints:
    permutation = np.arange(size)
    permutation[[i, j]] = j, i
    return permutation


def _label_rows(rows: Floats) -> Ints:
    """Give equal rows the same label. Adding 0 gives −0.0 and 0.0 the same bytes."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows + 0])


def _hash_words(values: Ints) -> Ints:
    """Apply a bijective hash to 64-bit words."""
    words = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return words ^ (words >> np.uint64(29))
