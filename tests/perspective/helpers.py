"""Seeded convex problems with indicators, and their optima by enumeration."""

import itertools
from dataclasses import replace

import clarabel
import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.pipeline import install_solution_checker
from pyomo_gqopt._methods.table import select_method
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._search.context import SolveContext

BINARY_COUNT, MEMBER_COUNT, PLAIN_COUNT = 5, 8, 2
SIZE = MEMBER_COUNT + PLAIN_COUNT  # the binaries follow these


def build_indicator_problem(seed, objective):
    """Return a problem, perhaps infeasible, and the indicator of each member.

    `objective` is "separable" (with linear members), "factors" or "dense".
    """
    rng, n = np.random.default_rng(seed), SIZE + BINARY_COUNT
    indicators = SIZE + rng.integers(0, BINARY_COUNT, MEMBER_COUNT)
    low = rng.choice([0.0, 0.0, 0.5, -1.0], SIZE)
    high = low + rng.choice([0.0, 1.5, 2.0, 4.0, 4.0], SIZE)
    Q = np.zeros((n, n))
    loadings = rng.normal(size=(SIZE, {"separable": 0, "factors": 2, "dense": SIZE}[objective]))
    squares = rng.uniform(0.1, 3, SIZE) * (rng.random(SIZE) < 0.8)
    Q[:SIZE, :SIZE] = loadings @ loadings.T + np.diag(squares)
    links, members = np.zeros((2, MEMBER_COUNT, n)), np.arange(MEMBER_COUNT)
    links[0, members, members], links[0, members, indicators] = 1, -high[members]
    links[1, members, members], links[1, members, indicators] = -2, 2 * low[members]
    coupling = rng.integers(-2, 4, (4, n)) * (rng.random((4, n)) < 0.7)
    coupling[0] = np.arange(n) >= SIZE
    x = np.r_[rng.uniform(low, high), rng.integers(0, 2, BINARY_COUNT)]
    x[members] *= x[indicators]
    activity = coupling @ x + (seed % 5 == 4) * rng.integers(-9, 10, 4) * [0, 1, 1, 1]
    below, above = rng.choice([0, 0, 1, np.inf], (2, 4))
    low[members], high[members] = np.minimum(low[members], 0), np.maximum(high[members], 0)
    problem = Problem.build(
        np.r_[rng.normal(0, 3, SIZE), rng.normal(1, 2, BINARY_COUNT)],
        Q,
        rng.choice([0.0, 7.0]),
        np.vstack([*links, coupling]),
        None,
        np.r_[np.full(2 * MEMBER_COUNT, -np.inf), activity - below],
        np.r_[np.zeros(2 * MEMBER_COUNT), activity + above],
        np.r_[low, np.zeros(BINARY_COUNT)],
        np.r_[high, np.ones(BINARY_COUNT)],
        np.arange(n) >= SIZE,
    )
    return problem, indicators


def write_as_cones(problem, indicators, is_rotated):
    """Move each member's square to a variable y, by x² ≤ yz or by x² + u² ≤ v²."""
    members = np.flatnonzero(problem.Q.diagonal()[:MEMBER_COUNT])
    count, squares, z = len(members), problem.Q.diagonal(), indicators[members]
    y, u, v = problem.n + np.arange(3 * count).reshape(3, count)
    cone, u_row, v_row = problem.m + np.arange(3 * count).reshape(3, count)
    A = np.zeros((problem.m + 3 * count, problem.n + 3 * count))
    A[: problem.m, : problem.n] = problem.A.toarray()
    A[u_row, u], A[u_row, y], A[u_row, z] = -1, 0.5, -0.5
    A[v_row, v], A[v_row, y], A[v_row, z] = -2, 1, 1
    ones = np.ones(count)
    terms = [(cone, members, members, 2 * squares[members])]
    terms += [(cone, y, z, -ones)] if is_rotated else [(cone, u, u, ones), (cone, v, v, -ones)]
    if is_rotated:
        A[problem.m :] = 0
    squares[members] = 0
    return Problem.build(
        np.r_[problem.c, 0.5 * ones, 0 * u, 0 * v],
        np.diag(np.r_[squares, np.zeros(3 * count)]),
        problem.constant,
        A,
        RowProducts.build(*map(np.concatenate, zip(*terms, strict=True))),
        np.r_[problem.row_lower, -np.inf * ones, 0 * u, 0 * v],
        np.r_[problem.row_upper, np.zeros(3 * count)],
        np.r_[problem.lower, 0 * y, np.full(2 * count, 0 if is_rotated else -np.inf)],
        np.r_[problem.upper, np.inf * ones, np.full(2 * count, 0 if is_rotated else np.inf)],
        np.r_[problem.integer, np.zeros(3 * count, bool)],
    )


def enumerate_optimum(problem):
    """Solve the QP of each value of the binaries with Clarabel."""
    settings, best = clarabel.DefaultSettings(), np.inf
    settings.verbose = False
    rows = np.vstack([problem.A.toarray(), np.eye(problem.n)])
    rows, sides = np.vstack([rows, -rows]), np.hstack([problem.sides, problem.box])
    sides = np.r_[sides[1], -sides[0]] + 1e-9
    rows, sides = rows[sides < np.inf], sides[sides < np.inf]
    P, G = sparse.triu(2 * problem.Q[:SIZE, :SIZE], format="csc"), sparse.csc_array(rows[:, :SIZE])
    for z in itertools.product((0, 1), repeat=BINARY_COUNT):
        h, cones = sides - rows[:, SIZE:] @ z, [clarabel.NonnegativeConeT(len(sides))]
        result = clarabel.DefaultSolver(P, problem.c[:SIZE], G, h, cones, settings).solve()
        if "Solved" in str(result.status):
            best = min(best, problem.compute_objective(np.r_[result.x, z]))
    return best


def rescale_problem(problem, seed):
    """Change the units of the continuous variables and the rows by up to 100 either way."""
    rng = np.random.default_rng(seed)
    units = np.where(problem.integer, 1.0, 10 ** rng.uniform(-2, 2, problem.n))
    row_units, scaling = 10 ** rng.uniform(-1, 2, problem.m), sparse.diags_array(units)
    return replace(
        problem,
        Q=sparse.csr_array(scaling @ problem.Q @ scaling),
        c=problem.c * units,
        A=sparse.csr_array(sparse.diags_array(row_units) @ problem.A @ scaling).sorted_indices(),
        row_lower=problem.row_lower * row_units,
        row_upper=problem.row_upper * row_units,
        lower=problem.lower / units,
        upper=problem.upper / units,
    )


def solve_by_perspective(problem, heuristics=False, **options):
    """Run the method alone, without presolve."""
    context = SolveContext(Options.parse({"method": "perspective", "threads": 1, **options}))
    context.heuristics = heuristics
    install_solution_checker(problem, lambda x: x, context)
    return select_method(problem, context, presolved=True).solve(context)
