import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.suites.linear_programs import (
    CUT_OFF,
    FAILED,
    INFEASIBLE,
    KINDS,
    OPTIMAL,
    UNBOUNDED,
    UNFINISHED,
    EditableLp,
    LinearProgram,
    build_matrix,
    build_rows,
    generate_boxed,
    generate_half_bounded,
)
from benchmarks.suites.simplex import compare_with_highs
from pyomo_gqopt._subsolvers.lp.interface import BASIC

INF = np.inf


def build_program(cost, lower, upper, A=(), row_lower=(), row_upper=()):
    A = np.reshape(A, (len(row_lower), len(cost)))
    columns = (np.array(values, float) for values in (cost, lower, upper))
    return LinearProgram(*columns, build_rows(A, row_lower, row_upper))


def solve_random_lp(seed):
    lp = EditableLp(generate_boxed(np.random.default_rng(seed), 80))
    assert lp.solve() == OPTIMAL
    return lp


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_highs_after_modifications(kind):
    assert compare_with_highs(kind, range(1, 13), sizes=(6, 20, 60)).errors == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_single_iteration_calls_match_uninterrupted_solve(kind, seed):
    reference, sliced = (EditableLp(kind(np.random.default_rng(seed), 60)) for _ in range(2))
    assert reference.solve() == sliced.solve(max_iterations=1)
    assert reference.driver.engine.iterations == sliced.driver.engine.iterations
    assert np.array_equal(reference.driver.get_x(), sliced.driver.get_x())


def test_stops_early_with_duals_that_prove_cutoff():
    saved_iterations = 0
    for seed in range(10):
        reference = solve_random_lp(seed)
        lp, cutoff = EditableLp(reference.program), reference.compute_bound() - 1
        assert lp.solve(cutoff=cutoff) == CUT_OFF
        assert lp.compute_bound() > cutoff
        saved_iterations += reference.driver.engine.iterations - lp.driver.engine.iterations
        assert lp.solve(cutoff=reference.compute_bound() + 1e-6) == OPTIMAL
    assert saved_iterations > 0


def test_bound_increases_between_iteration_limits():
    reference = solve_random_lp(0)
    lp, bounds = EditableLp(reference.program), []
    while lp.driver.solve(max_iterations=2) == UNFINISHED:
        bounds.append(lp.compute_bound())
        assert lp.driver.engine.iterations == 2 * len(bounds)
    assert len(bounds) > 3
    assert np.all(np.diff([*bounds, reference.compute_bound()]) > 0)


@pytest.mark.parametrize("seed", range(4))
def test_tableau_rows_invert_basis(seed):
    lp = solve_random_lp(seed)
    A, n = build_matrix(lp.program), len(lp.program.cost)
    basic = lp.driver.get_statuses() == BASIC
    for column in range(n):
        weights = lp.driver.compute_tableau_row(column)
        assert (weights is not None) == basic[column]
        if basic[column]:
            assert (weights @ A)[basic[:n]] == pytest.approx(np.eye(n)[column, basic[:n]], abs=1e-9)
            assert not weights[basic[n:]].any()


@pytest.mark.parametrize("edit", [EditableLp.tighten_bound, EditableLp.perturb_matrix])
def test_rollback_returns_to_optimal_basis(edit):
    lp, rng = solve_random_lp(0), np.random.default_rng(0)
    start, x = lp.program, lp.driver.get_x()
    lp.driver.save_basis()
    for _ in range(10):
        edit(lp, rng)
        fresh = EditableLp(lp.program)
        assert lp.find_error(lp.solve(), fresh.solve(), fresh.compute_bound()) is None
        lp.program, iterations = start, lp.driver.engine.iterations
        lp.driver.set_bounds(start.lower, start.upper)
        if edit is EditableLp.perturb_matrix:
            lp.driver.set_values(start.rows.values)
        lp.driver.restore_basis()
        assert lp.driver.solve(max_iterations=0) == OPTIMAL
        assert lp.driver.engine.iterations == iterations
        assert lp.driver.get_x() == pytest.approx(x)


@pytest.mark.parametrize(
    ("linear_program", "status"),
    [
        (build_program([], [], []), OPTIMAL),
        (build_program([], [], [], [], [1], [2]), INFEASIBLE),
        (build_program([1], [0], [1]), OPTIMAL),
        (build_program([1], [-INF], [1]), UNBOUNDED),
        (build_program([0], [-INF], [INF], [1], [-INF], [INF]), OPTIMAL),
        (build_program([1], [2], [1]), INFEASIBLE),
        (build_program([1], [INF], [INF]), FAILED),
        (build_program([1], [np.nan], [1]), FAILED),
        (build_program([np.nan], [0], [1]), FAILED),
        (build_program([1], [0], [1], [np.nan], [0], [1]), FAILED),
        (build_program([1], [0], [1], [INF], [0], [1]), FAILED),
        (build_program([1], [0], [1], [1], [np.nan], [1]), FAILED),
    ],
)
def test_empty_and_invalid_programs(linear_program, status):
    assert EditableLp(linear_program).solve() == status


@pytest.mark.parametrize("invalid_value", [np.nan, INF, 1e300, 1e-300])
def test_recovers_after_invalid_matrix_values(invalid_value):
    for seed in range(10):
        lp = solve_random_lp(seed)
        value, values = lp.compute_bound(), lp.program.rows.values
        mask = np.random.default_rng(seed).random(len(values)) < 0.2
        lp.driver.set_values(np.where(mask, invalid_value, values))
        lp.solve()
        lp.driver.set_values(values)
        assert lp.find_error(lp.solve(), OPTIMAL, value) is None


@pytest.mark.parametrize("seed", range(8))
def test_columns_fixed_at_zero_can_be_released(seed):
    """The factors omit such columns, so they must not be reused after the bounds widen."""
    rng = np.random.default_rng(seed)
    A, cost = rng.normal(size=(30, 40)) * (rng.random((30, 40)) < 0.2), rng.normal(size=40)
    lp = EditableLp(build_program(cost, np.zeros(40), np.ones(40), A, [-INF] * 30, np.ones(30)))
    for step in range(8):
        upper = 1.0 * (rng.random(40) < 0.6)
        lp.program = lp.program._replace(upper=upper)
        lp.driver.set_bounds(lp.program.lower, upper)
        expected = linprog(cost, A, np.ones(30), bounds=np.c_[0 * upper, upper]).fun
        assert lp.find_error(lp.solve(), OPTIMAL, expected) is None
        if step % 4 == 0:
            lp.driver.save_basis()
        elif step % 2:
            lp.driver.restore_basis()


def test_free_rows_do_not_change_iteration_count():
    for seed in range(6):
        linear_program = generate_half_bounded(np.random.default_rng(seed), 100)
        rows = linear_program.rows
        has_bound = np.isfinite(rows.lower) | np.isfinite(rows.upper)
        fewer = build_rows(
            build_matrix(linear_program)[has_bound], rows.lower[has_bound], rows.upper[has_bound]
        )
        full, reduced = EditableLp(linear_program), EditableLp(linear_program._replace(rows=fewer))
        assert full.solve() == reduced.solve()
        assert full.driver.engine.iterations == reduced.driver.engine.iterations


def test_long_sparse_chain_is_solved():
    """The matching LP of a path is integral, so dynamic programming gives its value."""
    n = 6000
    gains = np.random.default_rng(0).random(n)
    A = sparse.eye_array(n - 1, n) + sparse.eye_array(n - 1, n, k=1)
    rows = build_rows(A, np.full(n - 1, -INF), np.ones(n - 1))
    lp = EditableLp(LinearProgram(-gains, np.zeros(n), np.full(n, INF), rows))
    before = best = 0.0
    for gain in gains:
        before, best = best, max(best, before + gain)
    assert lp.find_error(lp.solve(), OPTIMAL, -best) is None


def test_overdetermined_start_basis_with_deferred_pivots():
    """After pivoting on the last three columns, three rows remain for two deferred columns."""
    A = [[0, 0, 1, 1, 1], [0, 0, 1, -1, 1], [0, 0, 1, 1, -1]]
    A += [[0.01 * k, 0.01, 1, k, 1] for k in (1, 2, 3)]
    lp = EditableLp(build_program([1] * 5, [0] * 5, [9] * 5, A, [2, 0, 0, 0, 0, 0], [INF] * 6))
    lp.driver.set_statuses(np.r_[np.full(5, BASIC), np.zeros(6, int)])
    assert lp.find_error(lp.solve(), OPTIMAL, 2.0) is None
