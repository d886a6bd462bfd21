"""The semidefinite bound on the cliques of a sparse model."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_gqopt import read_model
from pyomo_gqopt._analysis.chordal import find_chordal_cliques
from pyomo_gqopt._interfaces.pyomo.extraction.extractor import extract_model
from pyomo_gqopt._methods.cliques import bound
from pyomo_gqopt._methods.sdp.mixed.box import require_finite_box
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.steps import finish_steps
from tests.semidefinite.helpers import (
    compute_objective_values,
    enumerate_feasible_solutions,
    generate_problem,
)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=25))
def test_cliques_cover_edges_and_are_maximal(edges):
    cliques = [set(clique) for clique in find_chordal_cliques(np.array(edges), 10)]
    assert all(any(set(edge) <= clique for clique in cliques) for edge in edges)
    assert not any(a <= b for a, b in itertools.permutations(cliques, 2))


def test_cycle_is_triangulated_and_oversized_clique_is_rejected():
    ring = np.c_[np.arange(8), (np.arange(8) + 1) % 8]
    assert [len(clique) for clique in find_chordal_cliques(ring, 3)] == [3] * 6
    assert find_chordal_cliques(ring, 2) is None


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-3, 1.0]))
def test_bound_is_valid_for_any_multipliers(seed, noise):
    problem, exact = generate_problem(seed, n=5, all_integer=True), bound.solve_block_sdp

    def perturb_multipliers(program, should_stop):
        solution, random = exact(program, should_stop), np.random.default_rng(seed)
        return solution and (solution[0], solution[1] + random.normal(0, noise, len(solution[1])))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bound, "solve_block_sdp", perturb_multipliers)
        lower_bound = finish_steps(bound.compute_clique_bound(problem, SolveContext(Options())))
    assert lower_bound <= compute_objective_values(
        problem, enumerate_feasible_solutions(problem)
    ).min(initial=np.inf)


def test_bound_is_tight_for_unit_vectors_on_odd_cycle():
    """At the optimum, the angle between adjacent vectors is π − π/n."""
    n = 9
    Q, axes = np.kron(np.roll(np.eye(n), 1, axis=1), np.eye(2)), np.arange(2 * n)
    norms = RowProducts.build(axes // 2, axes, axes, np.ones(2 * n))
    problem = Problem.build(np.zeros(2 * n), Q, 0, np.zeros((n, 2 * n)), norms, 1, 1, -1, 1)
    minimum = -n * math.cos(math.pi / n)
    assert (
        minimum - 1e-6
        <= finish_steps(bound.compute_clique_bound(problem, SolveContext(Options())))
        <= minimum
    )


def test_bound_is_tight_on_rectangular_power_flow(data):
    problem = extract_model(read_model(data / "minlplib_medium" / "powerflow0014r.nl.gz")).problem
    steps = bound.compute_clique_bound(require_finite_box(problem), SolveContext(Options()))
    assert 8082.58169 * (1 - 1e-5) <= finish_steps(steps) <= 8082.58169
