"""The first bound of a large model: the first-order method, the crash basis and their rounds."""

import itertools

import numpy as np
import pytest
from pyomo.repn import generate_standard_repn
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.suites import growth_models
from pyomo_gqopt._methods.spatial import early_bound, root
from pyomo_gqopt._numerics.safe_bound import compute_dual_bound
from pyomo_gqopt._numerics.simplex.model import LpDriver, LpModel
from pyomo_gqopt._numerics.simplex.simplex import Simplex
from pyomo_gqopt._subsolvers.lp import first_order
from pyomo_gqopt._subsolvers.lp.crash import extend_basis
from pyomo_gqopt._subsolvers.lp.interface import BASIC, LinearProgram, LpStatus, Rows
from tests.modeling.helpers import solve
from tests.spatial.helpers import build_problem_with_products, enumerate_optimum, solve_unpresolved


def build_program(cost, A, row_lower, row_upper):
    A = sparse.csr_array(A)
    rows = Rows(A.indptr.astype(np.intc), A.indices.astype(np.intc), A.data, row_lower, row_upper)
    return LinearProgram(cost, np.zeros(len(cost)), np.ones(len(cost)), rows)


def generate_program(seed, n=40, m=30):
    """A feasible LP with equalities and both kinds of inequalities, in rows of unequal scales."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.1) * 10 ** rng.uniform(-2, 2, (m, 1))
    activity, kinds = A @ rng.random(n), rng.integers(0, 5, m)
    sides = np.where(kinds < 2, -np.inf, activity), np.where(kinds > 2, np.inf, activity)
    return build_program(rng.normal(size=n), A, *sides)


def solve_by_highs(program):
    A, lower, upper = program.rows.to_matrix(len(program.cost)), *program.rows[3:]
    sides = np.append(upper, -lower)
    mask = np.isfinite(sides)
    return linprog(
        program.cost, sparse.vstack([A, -A]).tocsr()[mask], sides[mask], bounds=(0, 1)
    ).fun


@pytest.mark.parametrize("seed", range(8))
def test_first_order_bounds_converge_after_rows_are_added(seed):
    program = generate_program(seed)
    first_rows = program.rows.select_rows(np.arange(30) < 20)
    start = next(first_order.generate_iterates(program._replace(rows=first_rows)))
    iterates = itertools.islice(first_order.generate_iterates(program, start), 40)
    bound = max(compute_dual_bound(program, each.duals, np.empty(40))[0] for each in iterates)
    expected = solve_by_highs(program)
    assert expected - 1e-2 * abs(expected) <= bound <= expected + 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_crash_basis_is_nonsingular(seed):
    program = generate_program(seed)
    statuses = np.repeat(np.array([0, BASIC], np.int8), [40, 30])
    x, matrix = 1.0 * (program.cost < 0), np.c_[program.rows.to_matrix(40).toarray(), np.eye(30)]
    for is_eligible in (np.arange(40) % 5 == 0, np.arange(40) % 5 == 1):
        statuses = extend_basis(program, statuses, x, is_eligible)
        assert np.linalg.matrix_rank(matrix[:, statuses == BASIC]) == sum(statuses == BASIC) == 30


def test_crash_basis_solves_knapsack_with_secants_in_few_iterations():
    rng, n = np.random.default_rng(0), 300
    identity = sparse.eye_array(n)
    A = sparse.block_array([[rng.uniform(1, 9, (1, n)), None], [-identity, identity]])
    sides = np.full(n + 1, -np.inf), np.append(n, np.zeros(n))
    program = build_program(-rng.uniform(0.1, 2, 2 * n), A, *sides)
    driver, x = LpDriver(Simplex(LpModel(program))), np.repeat([0.0, 1.0], n)
    driver.set_statuses(extend_basis(program, driver.get_statuses(), x, x > 0))
    assert LpStatus(driver.solve()) is LpStatus.OPTIMAL
    assert program.cost @ driver.get_x() == pytest.approx(solve_by_highs(program))
    assert driver.engine.iterations < 10


@pytest.mark.parametrize("seed", range(25))
def test_early_rounds_keep_optimum(seed, monkeypatch):
    monkeypatch.setattr(root, "_MIN_LARGE_COLUMN_COUNT", 0)
    rng = np.random.default_rng(seed)
    terms = [(k % 2, *rng.choice(4, 2, replace=False), rng.integers(1, 4)) for k in range(4)]
    arrays = {"c": rng.integers(-9, 9, 4), "Q": rng.integers(-3, 4, (4, 4))}
    rows = {"A": rng.integers(-3, 4, (2, 4)), "row_upper": rng.integers(-25, 5, 2)}
    problem = build_problem_with_products(terms, **arrays, **rows, lower=-1, upper=2, integer=True)
    result, expected = solve_unpresolved(problem), enumerate_optimum(problem)
    assert result.value == pytest.approx(expected)
    assert result.bound == pytest.approx(expected, rel=1e-3, abs=1e-5)


def solve_scenario_relaxation(model):
    """Return the McCormick bound, for w = x·y with x in [0.1, 4] and y in [0, 10]."""
    rows = list(model.rows.values())[::2]
    slopes = np.array([generate_standard_repn(row.body).quadratic_coefs for row in rows])
    cost = np.append(generate_standard_repn(model.cost.expr).linear_coefs, 0 * slopes)
    identity = sparse.eye_array(slopes.size)
    sums = sparse.kron(sparse.eye_array(len(rows)), np.ones((1, 5)))
    copies = sparse.kron(np.ones((len(rows), 1)), sparse.eye_array(5))
    blocks = [
        [None, None, -sums * slopes.ravel()],
        [None, sums, None],
        [None, -4 * identity, identity],
        [-10 * copies, -0.1 * identity, identity],
    ]
    sides = np.repeat([12, 0, -1], [len(rows), slopes.size, slopes.size])
    sides = np.append([-row.lb for row in rows], sides)
    bounds = np.repeat([[0.1, 4], [0, 10], [0, 40]], [5, slopes.size, slopes.size], axis=0)
    return linprog(cost, sparse.block_array(blocks), sides, bounds=bounds, method="highs-ipm").fun


@pytest.mark.parametrize("has_low_fill_in", [False, True])
def test_unfinished_simplex_is_followed_by_near_optimal_bound(has_low_fill_in, monkeypatch):
    monkeypatch.setattr(early_bound, "_has_low_fill_in", lambda program: has_low_fill_in)
    monkeypatch.setattr(early_bound, "_SIMPLEX_WORK", 0)
    monkeypatch.setattr(early_bound, "_MAX_WORK_PER_ENTRY", 20)
    options = {"method": "spatial", "bound_target": 1.0}  # stops at the first report
    results = solve(model := growth_models.build_scenarios(1000), solver_options=options)
    assert results.extra_info.status == "target reached"
    expected = solve_scenario_relaxation(model)
    assert 0.85 * expected < results.objective_bound < 1.001 * expected
