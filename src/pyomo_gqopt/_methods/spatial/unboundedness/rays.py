"""Proves a problem unbounded along a ray from a feasible solution."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._numerics.nlp.local import find_local_optimum
from pyomo_gqopt._relaxation.reformulation.lifting import LiftedProblem, scale_rows
from pyomo_gqopt._relaxation.reformulation.terms import collect_products
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._subsolvers.lp import solvers
from pyomo_gqopt._subsolvers.lp.interface import LinearProgram

_ZERO_TOLERANCE, _DESCENT_TOLERANCE = 1e-14, 1e-9  # relative to the terms of a sum
_DOUBLE_ROOT_ERROR = 1e-6  # possible error in a solution that satisfies a row up to rounding error
_START_COUNT = 5
_INTEGER_STEP = 840  # a step length with many divisors


def find_unbounded_ray(lifted: LiftedProblem, x: Floats, context: SolveContext) -> Floats | None:
    """Return d such that x + td is feasible for large integers t and the objective tends to −∞."""
    for direction in _generate_directions(lifted, x, context):
        if context.should_stop():
            break
        for d in _generate_rounded_directions(lifted.problem, direction):
            if is_unbounded_ray(lifted.problem, x, d):
                return d
    return None


def is_unbounded_ray(problem: Problem, x: Floats, d: Floats) -> bool:
    """Check the leading coefficient of each row and the objective, at² + bt + c along the ray."""
    blocked = np.where(d > 0, problem.upper < np.inf, (d < 0) & (problem.lower > -np.inf))
    if blocked.any() or (d[problem.integer] % 1).any():
        return False
    for level, members, _ in problem.sos:
        used = np.flatnonzero((x[members] != 0) | (d[members] != 0))
        if len(used) and np.ptp(used) >= level:
            return False
    (row, i, j, value), linear = collect_products(problem), sparse.vstack([problem.A, problem.c])
    count, rows = problem.m + 1, np.r_[row, row]
    curvature, cross_terms = value * d[i] * d[j], np.r_[value * x[i] * d[j], value * d[i] * x[j]]
    a, a_size = np.bincount(row, curvature, count), np.bincount(row, np.abs(curvature), count)
    b = np.bincount(rows, cross_terms, count) + linear @ d
    b_size = np.bincount(rows, np.abs(cross_terms), count) + abs(linear) @ np.abs(d)
    curved = np.abs(a) > _ZERO_TOLERANCE * a_size
    leading_coefficient = np.where(
        curved, a, np.where(np.abs(b) > _ZERO_TOLERANCE * b_size, b, 0.0)
    )
    error_bound = (
        _DESCENT_TOLERANCE * b_size[-1]
        + _DOUBLE_ROOT_ERROR * np.abs(cross_terms[rows == problem.m]).sum()
    )
    is_descent = leading_coefficient[-1] < -(
        _DESCENT_TOLERANCE * a_size[-1] if curved[-1] else error_bound
    )
    increasing, decreasing = leading_coefficient[:-1] > 0, leading_coefficient[:-1] < 0
    is_violated = (increasing & (problem.row_upper < np.inf)) | (
        decreasing & (problem.row_lower > -np.inf)
    )
    return bool(is_descent and not is_violated.any())


def _generate_directions(
    lifted: LiftedProblem, x: Floats, context: SolveContext
) -> Iterator[Floats]:
    """Yield candidates: x itself, directions of zero curvature, and those of negative curvature."""
    problem, rng = lifted.problem, context.create_random_generator()
    lower, upper = -1.0 * np.isinf(problem.lower), 1.0 * np.isinf(problem.upper)
    lower[lifted.sos.select_zero_members(x)] = upper[lifted.sos.select_zero_members(x)] = 0.0
    yield np.clip(x / (1 + np.abs(x).max()), lower, upper)
    row, i, j, value = collect_products(problem)
    rows = np.r_[row, row]
    columns = np.r_[i, j]
    others = np.r_[j, i]
    repeated_values = np.r_[value, value]
    slopes = sparse.csr_array(
        (repeated_values * x[others], (rows, columns)), (problem.m + 1, problem.n)
    )
    slopes = sparse.csr_array(slopes + sparse.vstack([problem.A, problem.c]))
    low, high = (np.where(np.isinf(s), s, 0) for s in (problem.row_lower, problem.row_upper))
    cone = replace(problem, row_lower=low, row_upper=high, lower=lower, upper=upper)
    linearised = replace(
        cone, c=slopes[[-1]].toarray()[0], A=slopes[:-1], products=RowProducts.build()
    )
    keys, index_map = np.unique(rows * problem.n + columns, return_inverse=True)
    null = sparse.csr_array((repeated_values, (index_map, others)), (len(keys), problem.n))
    yield _find_steepest_direction(linearised, null, context)
    is_linear = np.isin(np.arange(problem.m), problem.quadratic_rows, invert=True)
    cone = replace(cone, A=sparse.csr_array(sparse.diags_array(1.0 * is_linear) @ problem.A))
    movable = lower < upper
    for _ in range(_START_COUNT):
        rank, free = rng.permutation(problem.n), np.ones(problem.n)
        free[np.where(rank[i] < rank[j], i, j)[movable[i] & movable[j]]] = 0.0
        yield _find_steepest_direction(
            replace(linearised, lower=lower * free, upper=upper * free), null[:0], context
        )
        for c in (0 * x, problem.c):
            d = _find_local_direction(replace(cone, c=c), rng.uniform(lower, upper), context)
            yield d
            # Round the integer steps, then reoptimise the continuous ones.
            if d[problem.integer].any():
                steps = np.round(_INTEGER_STEP * d)
                columns = [
                    np.where(problem.integer, steps, 2 * _INTEGER_STEP * bound)
                    for bound in (lower, upper)
                ]
                yield _find_local_direction(
                    replace(cone, c=c, lower=columns[0], upper=columns[1]), steps, context
                )


def _find_local_direction(cone: Problem, start: Floats, context: SolveContext) -> Floats:
    relaxed = replace(cone, integer=np.zeros(cone.n, bool), sos=())
    return find_local_optimum(relaxed, start, context.should_stop, 1e-2)


def _find_steepest_direction(
    linearised: Problem, null: sparse.csr_array, context: SolveContext
) -> Floats:
    """Return the optimal direction of the linear problem subject to null·d = 0."""
    A, zeros = sparse.csr_array(sparse.vstack([linearised.A, null])), np.zeros(null.shape[0])
    A.eliminate_zeros()
    rows = scale_rows(A, np.r_[linearised.row_lower, zeros], np.r_[linearised.row_upper, zeros])
    cost = linearised.c * (linearised.lower < linearised.upper)
    solver = solvers.create_lp_solver(context.options.subsolver)
    solver.load(
        LinearProgram(cost / (np.abs(cost).max() or 1.0), linearised.lower, linearised.upper, rows)
    )
    d = solver.solve(context.should_stop).x
    return d if len(d) == linearised.n else np.zeros(linearised.n)


def _generate_rounded_directions(problem: Problem, d: Floats) -> Iterator[Floats]:
    """Yield d without its negligible entries, scaled so that integer variables move by integers."""
    if not np.isfinite(d).all() or not d.any():
        return
    d = d / np.abs(d).max()
    for threshold in (1e-12, 1e-4):
        d = np.where(np.abs(d) > threshold, d, 0.0)
        steps = np.unique(np.abs(d[problem.integer & (d != 0)]))
        max_step = steps.max() if len(steps) else 1.0
        fractions = (Fraction(step / max_step).limit_denominator(1000) for step in steps[:50])
        scaled = d * (
            min(math.lcm(*(fraction.denominator for fraction in fractions)), 10**9) / max_step
        )
        yield problem.round_integers(scaled)
    yield np.round(_INTEGER_STEP * d)
