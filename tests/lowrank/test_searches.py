import itertools
import pickle
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from pyomo_gqopt._methods.lowrank import planning, ranges, solving
from pyomo_gqopt._methods.pipeline import solve_problem
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.errors import ModelError
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._search.context import SolveContext
from tests.convex.helpers import (
    assert_proves_optimum,
    build_problem_with_rows,
    enumerate_kkt_optimum,
    solve,
)
from tests.lowrank.helpers import compute_gurobi_optimum, generate_low_rank_qp

INF = np.inf
both_methods = pytest.mark.parametrize("method", ["outcome_space", "simplicial"])
SPECTRA = {
    "one": [-3],
    "three": [-4, -2, -1],
    "repeated": [-2, -2],
    "tiny": [-3, -1e-9],
    "only tiny": [-1e-7],
}
NO_INTERIOR = {
    "equality": [(None, [1, 1, 1, 1], 2, 2)],
    "opposite rows": [(None, [1, 2, 0, 1], -INF, 2), (None, [2, 4, 0, 2], 4, INF)],
    "one point": [(None, [1, 1, 1, 1], -INF, 0)],
    "empty": [(None, [1, 1, 0, 0], 1.5, INF), (None, [1, 1, 1, 0], -INF, 1.4)],
}


@both_methods
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e6])
def test_linear_rows_against_enumeration(method, spectrum, scale):
    problem = generate_low_rank_qp(len(spectrum), SPECTRA[spectrum], scale=scale)
    assert_proves_optimum(solve(problem, method=method), enumerate_kkt_optimum(problem), scale)


@both_methods
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("ellipsoids", [0, 2])
def test_against_gurobi(method, spectrum, ellipsoids):
    problem = generate_low_rank_qp(len(spectrum), SPECTRA[spectrum], 4, ellipsoids)
    assert_proves_optimum(solve(problem, method=method), compute_gurobi_optimum(problem))


@both_methods
@pytest.mark.parametrize("name", NO_INTERIOR)
def test_polytopes_with_no_interior(method, name):
    problem = generate_low_rank_qp(1, [-3, -2], rows=NO_INTERIOR[name])
    assert_proves_optimum(solve(problem, method=method), enumerate_kkt_optimum(problem))


@both_methods
def test_quadratic_row_with_no_interior(method):
    a = np.array([1, -1, 2, 0])
    flat = generate_low_rank_qp(1, [-3, -2], rows=[(np.outer(a, a), -2 * a, -INF, -1)])
    equality = generate_low_rank_qp(1, [-3, -2], rows=[(None, a, 1, 1)])
    assert_proves_optimum(solve(flat, method=method), enumerate_kkt_optimum(equality))


@both_methods
def test_two_tangent_discs(method):
    discs = [(np.eye(2), [-2, 0], -INF, 0), (np.eye(2), [-6, 0], -INF, -8)]
    result = solve(build_problem_with_rows([0, 1], np.diag([-1, 1]), discs), method=method)
    assert result.status.value == "optimal"
    assert result.bound <= -4
    assert result.value == pytest.approx(-4, abs=5e-3)  # the rows' 1e-6 admits |y| ≤ 1e-3


@both_methods
def test_free_variables_bounded_only_by_rows(method):
    W = np.random.default_rng(0).normal(size=(4, 4))
    rows = [(None, w, -INF, 1) for w in (*W, -W.sum(axis=0))]
    problem = generate_low_rank_qp(2, [-3, -1], rows=rows, lower=-INF, upper=INF)
    assert_proves_optimum(solve(problem, method=method), enumerate_kkt_optimum(problem))


@both_methods
def test_unbounded_set_with_bounded_outcomes(method):
    rows = [(None, [1, 1, -1], -INF, 0)]
    problem = build_problem_with_rows(
        [0, -4, 1], np.diag([-1, 1, 0]), rows, lower=[-1, -INF, 0], upper=[3, INF, INF]
    )
    assert_proves_optimum(solve(problem, method=method), -9 + 3 - 2.25)


@both_methods
@pytest.mark.parametrize("subsolver", ["highs", "gurobi"])
@pytest.mark.parametrize("ellipsoids", [0, 1])
def test_external_subsolvers(method, subsolver, ellipsoids):
    if subsolver == "gurobi":
        pytest.importorskip("gurobipy")
    problem = generate_low_rank_qp(3, [-3], ellipsoids=ellipsoids)
    assert_proves_optimum(solve(problem, method=method, subsolver=subsolver), solve(problem).value)


@pytest.mark.parametrize("negative", [[], [-2], [-3, -1]])
@pytest.mark.parametrize("seed", range(3))
def test_integers_against_enumeration(negative, seed):
    problem = generate_low_rank_qp(
        seed, negative, lower=-1, upper=2, integer=[True, True, False, False]
    )
    best = min(
        enumerate_kkt_optimum(replace(problem, lower=np.r_[z, -1, -1], upper=np.r_[z, 2, 2]))
        for z in itertools.product(range(-1, 3), repeat=2)
    )
    assert_proves_optimum(solve(problem, method="outcome_space"), best)


def test_unbounded_integers_in_least_squares():
    random = np.random.default_rng(0)
    F, target = random.normal(size=(6, 3)), np.array([40.3, -7.6, 0.5])
    problem = Problem.build(-2 * F.T @ F @ target, F.T @ F, target @ F.T @ F @ target, integer=True)
    near = np.round(target) + np.array(list(itertools.product(range(-3, 4), repeat=3)))
    result = solve(problem)
    assert result.method == "outcome_space"
    assert_proves_optimum(result, min(map(problem.compute_objective, near)))


@pytest.mark.parametrize(("square_count", "is_selected"), [(10, False), (100, True)])
def test_auto_leaves_nearly_linear_integer_models_to_spatial(square_count, is_selected):
    n = 300
    Q = sparse.csr_array(np.diag(1.0 * (np.arange(n) < square_count)))
    problem = Problem.build(-np.ones(n), Q, lower=0, upper=5, integer=True)
    context = SolveContext(Options())
    if is_selected:
        assert planning.detect_structure(problem, context).method == "outcome_space"
    else:
        with pytest.raises(NotApplicableError, match="nearly a MILP"):
            planning.detect_structure(problem, context)


def test_large_sparse_model():
    n = 4000
    Q = sparse.diags_array(np.r_[-float(n), np.ones(n - 1)])
    chain = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)
    problem = Problem.build(np.zeros(n), Q, A=chain, row_lower=0, lower=-1, upper=2)
    result = solve(problem)
    assert result.method == "outcome_space"
    assert_proves_optimum(result, -n)


def test_auto_selects_method_by_rank_and_thread_counts_agree():
    problem = generate_low_rank_qp(0, [-4, -3, -2, -1], 30)
    serial, parallel = solve(problem), solve(problem, threads=2)
    assert serial.method == "outcome_space"
    assert_proves_optimum(parallel, serial.value)
    assert (
        solve(generate_low_rank_qp(0, -np.arange(1, 16), 20), node_limit=1).method
        != "outcome_space"
    )


@both_methods
def test_node_limit_returns_valid_bound(method):
    problem = generate_low_rank_qp(0, [-4, -3, -2, -1], 30)
    result = solve(problem, method=method, node_limit=10)
    assert result.status.value == "node limit"
    assert -INF < result.bound <= solve(problem).value <= result.value + 1e-2


@both_methods
def test_interrupt_during_range_computation_returns_interrupted(method, monkeypatch):
    context = SolveContext(Options(method=method))
    monkeypatch.setattr(ranges, "solve_program", lambda *_: context.interrupt())
    rows = [(None, [1, 1], -1, 1), (None, [1, -2], -1, 1)]
    result = solve_problem(build_problem_with_rows([0, 0], [[1, 2], [2, 1]], rows), context)
    assert result.status.value == "interrupted"


@both_methods
def test_searches_are_picklable(method, monkeypatch):
    explore = solving.search_tree
    monkeypatch.setattr(
        solving, "search_tree", lambda *a: explore(*pickle.loads(pickle.dumps(a[:2])), a[2])
    )
    problem = generate_low_rank_qp(0, [-3, -2])
    assert_proves_optimum(solve(problem, method=method), enumerate_kkt_optimum(problem))


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (
            generate_low_rank_qp(0, [-1], integer=True, upper=3),
            "simplicial",
            r"x\[0\] is an integer",
        ),
        (
            generate_low_rank_qp(0, [-1], rows=[(np.eye(4), [0] * 4, 1, INF)]),
            "outcome_space",
            "is not convex",
        ),
        (
            build_problem_with_rows([0, 0], [[1, 2], [2, 1]], lower=[0, -INF], upper=1),
            "simplicial",
            r"x\[1\]",
        ),
    ],
)
def test_inapplicable_method_reports_reason(problem, method, message):
    with pytest.raises(ModelError, match=message):
        solve(problem, method=method)


def test_spatial_search_starts_while_sparse_relaxations_stall():
    """Parity makes the model infeasible, which only the spatial search can prove."""
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), domain=pyo.Integers, bounds=(0, 10**6))
    model.odd_sum = pyo.Constraint(expr=x[0] + x[1] == 2 * x[2] + 1)
    model.even_difference = pyo.Constraint(expr=x[0] - x[1] == 2 * x[3])
    model.objective = pyo.Objective(expr=x[0] * x[1] + x[2])
    results = pyo.SolverFactory("gqbnb").solve(model, options={"threads": 1, "time_limit": 30})
    assert results.extra_info["status"] == "infeasible"
