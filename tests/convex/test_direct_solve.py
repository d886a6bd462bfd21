import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from pyomo_gqopt._io import read_problem
from pyomo_gqopt._methods.convex import planning
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._subsolvers.convex import fill_in
from tests.convex.helpers import (
    assert_proves_optimum,
    build_problem_with_rows,
    enumerate_kkt_optimum,
    solve,
)

INF = np.inf
DISC = (np.eye(2), [0, 0], -INF, 2)
PARABOLA = (np.diag([1, 0]), [0, -1], -INF, 0)

CASES = {
    "convex on the equality": (
        build_problem_with_rows([1, 0], np.diag([2, -1]), [(None, [1, -1], 0, 0)]),
        -0.25,
    ),
    "linear on the equality": (
        build_problem_with_rows([1, 0], np.diag([1, -1]), [(None, [1, -1], 0, 0)], lower=-3),
        -3,
    ),
    "singular and free": (
        build_problem_with_rows(
            [-0.2, -0.4, -0.6], np.outer([0.1, 0.2, 0.3], [0.1, 0.2, 0.3]), constant=1
        ),
        0,
    ),
    "tiny objective": (build_problem_with_rows([-2e-3], [[1e-6]]), -1),
    "huge bounds": (
        build_problem_with_rows([-2, 0], [[1, -1], [-1, 2]], lower=-1e15, upper=1e15),
        -2,
    ),
    "disc": (build_problem_with_rows([1, 1], rows=[DISC]), -2),
    "concave row": (build_problem_with_rows([1, 1], rows=[(-np.eye(2), [0, 0], -2, INF)]), -2),
    "disc of radius zero": (
        build_problem_with_rows([1, 1], rows=[(np.eye(2), [-2, -4], -INF, -5)]),
        3,
    ),
    "parabola": (build_problem_with_rows([-2, 1], rows=[PARABOLA]), -1),
    "hyperbola": (
        build_problem_with_rows([1, 4], rows=[([[0, 1], [0, 0]], [0, 0], 1, INF)], lower=0),
        4,
    ),
    "cone": (
        build_problem_with_rows(
            [0, 0, 1], rows=[(np.diag([1, 1, -1]), [0] * 3, -INF, 0)], lower=[3, 4, 0]
        ),
        5,
    ),
    "apex": (
        build_problem_with_rows(
            [1, 2], rows=[(np.diag([1, -1]), [0, 0], -INF, 0)], lower=[-INF, 0]
        ),
        0,
    ),
    "fixed factor": (
        build_problem_with_rows([0, 0], [[1, 3], [3, -1]], lower=[-INF, 2], upper=[INF, 2]),
        -40,
    ),
}


@pytest.mark.parametrize("subsolver", ["auto", "highs", "gurobi"])
@pytest.mark.parametrize("name", CASES)
def test_known_optima_to_seven_decimals(name, subsolver):
    if subsolver == "gurobi":
        pytest.importorskip("gurobipy")
    problem, optimum = CASES[name]
    result = solve(problem, subsolver=subsolver)
    assert (result.method, result.status.value) == ("convex", "optimal")
    assert result.value == pytest.approx(optimum, abs=1e-8)
    assert result.bound <= optimum + 1e-12


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (build_problem_with_rows([0, -1], np.diag([1, 0])), "unbounded"),
        (build_problem_with_rows([0, -1], rows=[PARABOLA]), "unbounded"),
        (build_problem_with_rows([1, 0], rows=[PARABOLA]), "unbounded"),
        (build_problem_with_rows([1, 1], rows=[DISC, (None, [1, 1], 2.01, INF)]), "infeasible"),
        (build_problem_with_rows([1, 1], rows=[(np.eye(2), [0, 0], -INF, -1)]), "infeasible"),
        (
            build_problem_with_rows(
                [0, -1], np.diag([1, 0]), [(None, [1, 0], 2, 3), (None, [1, 0], 0, 1)]
            ),
            "infeasible",
        ),
    ],
)
def test_unbounded_and_infeasible(problem, status):
    result = solve(problem)
    assert (result.method, result.status.value) == ("convex", status)


def test_small_curvature_is_not_reported_unbounded():
    result = solve(build_problem_with_rows([0, -1], np.diag([1, 1e-9])))
    assert_proves_optimum(result, -2.5e8)


@pytest.mark.parametrize(
    "problem",
    [
        build_problem_with_rows([0, 0], np.diag([1, -1e-12]), lower=-1e6, upper=1e6),
        build_problem_with_rows(
            [0, 1], rows=[(np.diag([1, -1]), [0, 0], -INF, -1)], lower=-2, upper=2
        ),
    ],
    ids=["tiny negative eigenvalue", "both sheets of a cone"],
)
def test_nearly_convex_models_use_another_method(problem):
    result = solve(problem)
    assert result.method != "convex"
    assert result.value == pytest.approx(-1 if problem.Q.nnz else -2, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_enumeration_at_any_scale(seed):
    random, scale = np.random.default_rng(seed), 10.0 ** (seed - 5)
    F, A = random.integers(-2, 3, (2, 4)), random.integers(-3, 4, (3, 4))
    rows = [(None, A[0], 1, 1), (None, A[1], -INF, 0), (None, A[2], -1, 2)]
    problem = build_problem_with_rows(
        scale * random.normal(size=4), scale * F.T @ F, rows, lower=-1, upper=1
    )
    assert_proves_optimum(solve(problem), enumerate_kkt_optimum(problem), scale)


@pytest.mark.parametrize("curvature", [1.0, -0.2], ids=["convex", "convex on the equality"])
def test_duals_are_derivatives(curvature):
    rows = [
        (None, [1, 0, -1, 0], 0.1, 0.1),
        (np.diag([1, 2, 0, 0]), [0, 0.5, 0, 0], -INF, 1),
        (None, [1, 0, 0, 1], -INF, 9),
    ]
    lower = np.array([-INF, -INF, -INF, 0.5])
    problem = build_problem_with_rows(
        [-4, -3, 0, 1], np.diag([1, 1, curvature, 1]), rows, lower=lower
    )
    result, step = solve(problem), 1e-5
    for shift, dual in zip(step * np.eye(3), result.duals, strict=True):
        sides = {"row_lower": problem.row_lower + shift, "row_upper": problem.row_upper + shift}
        perturbed = solve(replace(problem, **sides))
        assert dual == pytest.approx((perturbed.value - result.value) / step, abs=1e-3)
    assert abs(result.duals[:2]).min() > 0.01
    assert result.reduced_costs == pytest.approx([0, 0, 0, 2], abs=1e-8)


def test_maros_meszaros(data):
    with open(data / "formats" / "optima.csv") as table:
        rows = [row for row in csv.DictReader(table) if row["file"].startswith("maros")]
    assert rows
    for row in rows:
        result = solve(read_problem(data / "formats" / row["file"]))
        assert (result.method, result.status.value) == ("convex", "optimal"), row["file"]
        assert result.value == pytest.approx(float(row["value"]), rel=1e-6, abs=1e-6)


def test_many_small_cones_stay_sparse():
    n = 20_000
    c, index = np.random.default_rng(0).normal(size=n), np.arange(n)
    discs = RowProducts.build(index // 2, index, index, np.ones(n))
    problem = Problem.build(c, A=sparse.csr_array((n // 2, n)), products=discs, row_upper=1)
    assert_proves_optimum(solve(problem), -np.linalg.norm(c.reshape(-1, 2), axis=1).sum())


def test_high_fill_in_problem_is_solved_without_factorization(monkeypatch):
    monkeypatch.setattr(fill_in, "_MAX_ENVELOPE", 1e5)
    n, random = 6000, np.random.default_rng(0)
    links = sparse.random_array((n, n), density=3 / n, rng=random)
    Q = links + links.T + sparse.diags_array((links + links.T).sum(axis=1) + 1)
    assert fill_in.has_excessive_fill_in(Q)
    assert not fill_in.has_excessive_fill_in(sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1))
    x = random.normal(size=n)
    assert_proves_optimum(solve(Problem.build(-2 * Q @ x, Q), time_limit=20), -x @ Q @ x)


def test_minor_test_rejects_only_nonconvex_problems():
    rejected_count = 0
    for seed in range(100):
        random = np.random.default_rng(seed)
        Q, a = random.integers(-1, 2, (4, 4)) + 2 * np.eye(4), random.integers(0, 2, 4)
        Q[0, 0] *= random.integers(-1, 2)
        rows = [
            (None, a, 0, 0),
            (None, a, -INF, 1),
            (np.outer(a, a) + np.diag([1, 0, 0, 0]), 0 * a, -INF, 0),  # implies equalities
        ]
        upper = 1.0 * (random.random(4) < 0.8)
        problem = build_problem_with_rows(np.ones(4), Q, [rows[seed % 3]], lower=0, upper=upper)
        if planning._has_indefinite_minor(problem):
            rejected_count += 1
            with pytest.raises(NotApplicableError):
                planning._detect_convexity(problem)
    assert 10 < rejected_count < 90


@pytest.mark.parametrize("seed", range(8))
def test_solution_and_duals_satisfy_kkt_conditions_to_rounding_error(seed):
    random, n = np.random.default_rng(seed), 6
    F, centre = random.normal(size=(2, n)), random.random(n)
    rows = [(None, a, a @ centre - 0.1, INF) for a in random.normal(size=(3, n))]
    for B in random.normal(size=(2, 3, n)):
        rows.append((B.T @ B, np.zeros(n), -INF, np.sum((B @ centre) ** 2) + 0.1))
    problem = build_problem_with_rows(5 * random.normal(size=n), F.T @ F, rows, lower=0, upper=9)
    result = solve(problem)
    x, activity = result.solution, problem.compute_activity(result.solution)
    assert result.method == "convex"
    assert np.clip(x - result.reduced_costs, *problem.box) == pytest.approx(x, abs=1e-11)
    assert np.clip(activity - result.duals, *problem.sides) == pytest.approx(activity, abs=1e-11)
