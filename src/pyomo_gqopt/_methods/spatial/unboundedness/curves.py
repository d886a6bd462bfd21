"""Proves a problem unbounded along a curve x(t) = centre + (x − centre)·tᵉ from a feasible x.

Expanded about the centre, each term of a row is its value at x times a power of t, and the side is
a term of degree 0. If the terms that increase the violation have degree at most d, and other terms
that outweigh them have degree at least d, the row holds for all t ≥ 1. The objective is unbounded
if a negative term has a positive degree above that of all positive terms. These conditions are
linear in the exponents e, so an LP finds e, which is then verified in integers.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.matrices import cast_index_arrays
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.rounding import is_rounded_zero
from pyomo_gqopt._model.tolerances import CANCELLATION
from pyomo_gqopt._relaxation.reformulation.terms import collect_products
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._subsolvers.lp import solvers
from pyomo_gqopt._subsolvers.lp.interface import LinearProgram, Rows

_MAX_LEADING_TERMS = 4
_MAX_TERMS = 20_000


class _Terms(NamedTuple):
    """The terms' values at x, and their degrees as rows over e. The objective is row m."""

    row: Ints
    value: Floats
    degree: sparse.csr_array


def find_unbounded_curve(problem: Problem, x: Floats, context: SolveContext) -> Bools | None:
    """Return the mask of variables that grow along an unbounded curve, or None."""
    if problem.term_count > _MAX_TERMS:
        return None
    finite_bounds = np.where(np.isfinite(problem.lower), problem.lower, problem.upper)
    finite_bounds = np.where(
        np.isfinite(finite_bounds),
        problem.round_integers(finite_bounds),
        0.0,
    )
    for sos in problem.sos:
        finite_bounds[sos.variables] = 0.0
    # A value this close to its bound may differ from it only by rounding error.
    finite_bounds = np.where(
        np.abs(x - finite_bounds) <= 1e-6 * np.abs(finite_bounds), x, finite_bounds
    )
    for centre in (np.zeros(problem.n), finite_bounds):
        terms = _expand_terms(problem, centre, x)
        conditions = _build_row_conditions(problem, terms, centre)
        min_exponents, max_exponents = _compute_exponent_bounds(problem, centre, x)
        objective = np.flatnonzero(terms.row == problem.m)
        negative_terms = objective[terms.value[objective] < 0]
        positive_degrees = terms.degree[objective[terms.value[objective] > 0]]
        for leading in negative_terms[np.argsort(terms.value[negative_terms])][:_MAX_LEADING_TERMS]:
            others = sparse.vstack([positive_degrees, sparse.csr_array((1, problem.n))])
            degree_margins = terms.degree[np.full(others.shape[0], leading)] - others
            exponents = _solve_exponents(
                conditions, degree_margins, min_exponents, max_exponents, context
            )
            if exponents is not None:
                return (exponents > 0) & (x != centre)
    return None


def _expand_terms(problem: Problem, centre: Floats, x: Floats) -> _Terms:
    n, step = problem.n, x - centre
    row, i, j, q = collect_products(problem)
    linear = sparse.coo_array(sparse.vstack([problem.A, problem.c]))
    coordinates = np.r_[linear.row, row, row], np.r_[linear.col, i, j]
    contributions = np.r_[linear.data, q * centre[j], q * centre[i]]
    keys, index_map = np.unique(coordinates[0] * np.int64(n) + coordinates[1], return_inverse=True)
    slopes = np.bincount(index_map, contributions)
    slopes[is_rounded_zero(slopes, np.bincount(index_map, np.abs(contributions)))] = 0.0
    value = np.r_[slopes * step[keys % n], q * step[i] * step[j]]
    term_indices = np.r_[np.arange(len(value)), len(keys) + np.arange(len(q))]
    degree = sparse.csr_array(
        (np.ones(len(term_indices)), (term_indices, np.r_[keys % n, i, j])), (len(value), n)
    )
    nonzero = np.flatnonzero(value)
    return _Terms(np.r_[keys // n, row][nonzero], value[nonzero], degree[nonzero])


def _build_row_conditions(problem: Problem, terms: _Terms, centre: Floats) -> sparse.csr_array:
    """Return rows over (e, d) that must be nonnegative, with one d for each finite side."""
    degrees = sparse.csr_array(sparse.vstack([terms.degree, sparse.csr_array((1, problem.n))]))
    order = np.argsort(terms.row, kind="stable")
    starts = np.searchsorted(terms.row[order], np.arange(problem.m + 1))
    term_indices, signs, side_indices, constants = [], [], [], problem.compute_activity(centre)
    for k, (sign, side) in enumerate(
        [*((1, side) for side in problem.row_upper), *((-1, side) for side in problem.row_lower)]
    ):
        if math.isinf(side):
            continue
        row = k % problem.m
        members = np.append(order[starts[row] : starts[row + 1]], len(terms.row))
        values = sign * np.append(terms.value[members[:-1]], constants[row] - side)
        positive, negative = members[values > 0], np.argsort(values)[: np.count_nonzero(values < 0)]
        residuals = values[values > 0].sum() + np.cumsum(np.append(0.0, values[negative]))
        covered = np.flatnonzero(residuals <= CANCELLATION * np.abs(values).sum())
        if len(covered):
            upper, lower = members[negative[: covered[0]]], positive
        else:  # the row holds only within the tolerance, so its violation must not grow
            upper = np.append(members[negative], members[-1])
            lower = np.append(positive, members[-1])
        term_indices += [*upper, *lower]
        signs += [1] * len(upper) + [-1] * len(lower)
        side_indices += [k] * (len(upper) + len(lower))
    thresholds = sparse.csr_array(
        (np.ones(len(side_indices)), (np.arange(len(side_indices)), side_indices)),
        (len(side_indices), 2 * problem.m),
    )
    differences = sparse.hstack([degrees[np.array(term_indices, int)], -thresholds], format="csr")
    return sparse.csr_array(differences.multiply(np.array(signs, float)[:, None]))


def _compute_exponent_bounds(problem: Problem, centre: Floats, x: Floats) -> tuple[Floats, Floats]:
    """A variable may grow towards an infinite bound, or converge to a centre within its bounds."""
    grows = np.isinf(np.where(x > centre, problem.upper, problem.lower))
    shrinks = ~problem.integer & (problem.lower <= centre) & (centre <= problem.upper)
    for sos in problem.sos:  # a member that counts as zero must stay that small
        grows[sos.variables] &= np.abs(x[sos.variables]) > 1e-3
    return np.where(shrinks, -math.inf, 0.0), np.where(grows, math.inf, 0.0)


def _solve_exponents(
    conditions: sparse.csr_array,
    degree_margins: sparse.csr_array,
    min_exponents: Floats,
    max_exponents: Floats,
    context: SolveContext,
) -> Floats | None:
    """Return an integral e within its bounds with `conditions` ≥ 0 and `degree_margins` ≥ 1."""
    n, width = len(min_exponents), conditions.shape[1]
    padded = sparse.hstack([degree_margins, sparse.csr_array((degree_margins.shape[0], width - n))])
    A = sparse.csr_array(sparse.vstack([conditions, padded]))
    sides = np.r_[np.zeros(conditions.shape[0]), np.ones(degree_margins.shape[0])]
    rows = Rows(*cast_index_arrays(A), A.data, sides, sides + math.inf)
    free = np.full(width - n, math.inf)
    lower, upper = np.r_[min_exponents, -free], np.r_[max_exponents, free]
    solver = solvers.create_lp_solver(context.options.subsolver)
    solver.load(LinearProgram(np.zeros(width), lower, upper, rows))
    solution = solver.solve(context.should_stop).x
    if len(solution) != width or not np.isfinite(solution).all():
        return None
    scale = math.lcm(
        *(Fraction(value).limit_denominator(64).denominator for value in set(solution))
    )
    integral = np.clip(np.round(solution * min(scale, 10**6)), lower, upper)
    return integral[:n] if np.abs(integral).max() < 1e9 and (A @ integral >= sides).all() else None
