"""Symmetry-breaking rows that retain one optimum of each class of symmetric optima.

A leader is constrained to be the largest literal of its orbit. The symmetries that fix the leader
have further orbits, and so on along the stabiliser chain (Schreier-Sims rows). Literal j is x[j] −
centre[j], and literal n + j is its negation.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._analysis.reflections import build_literal_problem
from pyomo_gqopt._analysis.symmetry import WorkBudget, build_symmetry_graph
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.matrices import cast_index_arrays
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._relaxation.reformulation.scaling import VariableScaling

_MAX_GRAPH_SIZE, _MAX_DENSE_GRAPH_SIZE = 30_000, 150
_MAX_REFLECTED_TERMS = 8000
_MAX_WORK = 400_000  # orbits times vertices


class Orbit(NamedTuple):
    """`members[0]` is the leader. `generators` map it to the others and fix earlier leaders."""

    members: Ints
    generators: list[Ints]
    centre: Floats


def compute_stabiliser_chain(
    problem: Problem, should_stop: StopCallback = lambda: False
) -> list[Orbit]:
    """Return the orbits. Only branching variables are leaders: integers first, then factors."""
    n, chain, budget = problem.n, list[Orbit](), WorkBudget(should_stop)
    is_small = n + problem.m + problem.Q.nnz + problem.product_count < _MAX_REFLECTED_TERMS
    graph_problem, centre = (build_literal_problem(problem) if is_small else None) or (
        problem,
        np.zeros(n),
    )
    graph = build_symmetry_graph(graph_problem, _MAX_GRAPH_SIZE, _MAX_DENSE_GRAPH_SIZE, budget)
    in_product = problem.in_products
    in_product[problem.functions.argument] = True
    in_product &= ~problem.auxiliary | (not problem.function_count)
    for kind in (problem.integer, in_product):
        candidates = np.flatnonzero(
            np.resize(kind & (problem.lower < problem.upper), graph_problem.n)
        )
        while graph and len(candidates) and (len(chain) + 1) * len(graph.colours) < _MAX_WORK:
            members, generators = graph.find_orbit(candidates, budget)
            if len(members) < 2:
                break
            permutations = [np.r_[g[: graph_problem.n], g[:n] + n][: 2 * n] for g in generators]
            chain.append(Orbit(members, permutations, centre))
            graph = graph.mark_vertices(np.arange(graph_problem.n) == members[0])
    return chain


def build_ordering_rows(
    chain: list[Orbit], scaling: VariableScaling
) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the starts, columns, values and sides of the scaled rows leader − member ≥ 0."""
    pairs: list[tuple[int, int]] = []
    for (members, *_), next_orbit in zip(chain, [*chain[1:], None], strict=True):
        rest = members[1:]
        # The next orbit's rows imply the rows for its other members.
        if next_orbit and next_orbit.members[0] in rest:
            rest = np.setdiff1d(rest, next_orbit.members[1:])
        pairs += [(members[0], member) for member in rest]
    is_negated, columns = np.divmod(pairs, len(scaling.column_scales))
    signs, scale = (1 - 2 * is_negated) * [1, -1], scaling.column_scales[columns].max(axis=1)
    values = signs * scaling.column_scales[columns] / scale[:, None]
    rows = sparse.csr_array((values.ravel(), (np.arange(columns.size) // 2, columns.ravel())))
    sides = (signs * (chain[0].centre - scaling.origin)[columns]).sum(axis=1) / scale
    return *cast_index_arrays(rows), rows.data, sides


def find_representative(chain: list[Orbit], x: Floats) -> Floats:
    """Return the symmetric image of x that satisfies the ordering rows."""
    for members, generators, centre in chain:
        literals = np.r_[x - centre, centre - x]
        # Keyed by the literal that the leader is mapped to.
        images = {int(members[0]): np.arange(len(literals))}
        for permutation in (queue := list(images.values())):
            for generator in generators:
                product = generator[permutation]
                if int(product[members[0]]) not in images:
                    images[int(product[members[0]])] = product
                    queue.append(product)
        x = centre + literals[images[max(images, key=literals.__getitem__)][: len(x)]]
    return x
