"""Verifies LP results: the dual bound, and auxiliary LPs for infeasibility and unboundedness."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.matrices import cast_index_arrays, compute_group_maxima, get_entry_rows
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.tolerances import STATIONARITY
from pyomo_gqopt._numerics import safe_bound
from pyomo_gqopt._subsolvers.lp.interface import LinearProgram, Rows

# A ray may violate a row by this fraction of its absolute terms. The relative decrease of the
# objective must be 10 times as large.
_RAY_TOLERANCE = 1e-10


def clip_duals(problem: Problem, duals: Floats) -> Floats:
    """Return `duals` with zeros where a dual is not finite or its sign selects an infinite side."""
    side = np.where(duals > 0, problem.row_lower, problem.row_upper)
    return np.where(np.isfinite(side) & np.isfinite(duals), duals, 0.0)


def compute_dual_bound(problem: Problem, duals: Floats) -> float:
    """Return a lower bound that is valid for arbitrary `duals`."""
    bound, _ = safe_bound.compute_dual_bound(
        _build_linear_program(problem), clip_duals(problem, duals), np.empty(problem.n)
    )
    return problem.constant + bound


def proves_infeasible(problem: Problem, ray: Floats) -> bool:
    return safe_bound.proves_infeasible(_build_linear_program(problem), clip_duals(problem, ray))


def build_min_violation_lp(problem: Problem) -> Problem:
    """Build the LP min Σ|e| with Ax + scale·e within the sides; its duals prove infeasibility."""
    row_scales = compute_group_maxima(get_entry_rows(problem.A), abs(problem.A.data), problem.m)
    slack = sparse.diags_array(np.where(row_scales > 0, row_scales, 1.0), shape=(problem.m,) * 2)
    count = 2 * problem.m
    return Problem.build(
        c=np.r_[np.zeros(problem.n), np.ones(count)],
        A=sparse.hstack([problem.A, slack, -slack]),
        row_lower=problem.row_lower,
        row_upper=problem.row_upper,
        lower=np.r_[problem.lower, np.zeros(count)],
        upper=np.r_[problem.upper, np.full(count, np.inf)],
    )


def build_ray_lp(problem: Problem) -> Problem:
    """Build the LP min c'd over the recession directions d with |d| ≤ 1."""
    return replace(
        problem,
        constant=0.0,
        row_lower=np.where(np.isfinite(problem.row_lower), 0.0, -np.inf),
        row_upper=np.where(np.isfinite(problem.row_upper), 0.0, np.inf),
        lower=np.where(np.isfinite(problem.lower), 0.0, -1.0),
        upper=np.where(np.isfinite(problem.upper), 0.0, 1.0),
        integer=np.zeros(problem.n, dtype=bool),
        start=None,
    )


def is_descent_ray(cone: Problem, direction: Floats) -> bool:
    """Return True if `direction` is in the `cone` from `build_ray_lp` and lowers the objective."""
    d = cone.clip_to_bounds(direction)
    d = np.where(np.abs(d) > STATIONARITY * np.abs(d).max(), d, 0.0)
    activity, tolerance = cone.A @ d, _RAY_TOLERANCE * (abs(cone.A) @ np.abs(d))
    is_satisfied = (activity >= cone.row_lower - tolerance) & (
        activity <= cone.row_upper + tolerance
    )
    return bool(
        is_satisfied.all() and cone.c @ d < -10 * _RAY_TOLERANCE * (np.abs(cone.c) @ np.abs(d))
    )


def _build_linear_program(problem: Problem) -> LinearProgram:
    A = problem.A
    starts, columns = cast_index_arrays(A)
    vectors = A.data, problem.row_lower, problem.row_upper, problem.c, problem.lower, problem.upper
    values, row_lower, row_upper, c, lower, upper = map(np.ascontiguousarray, vectors)
    return LinearProgram(c, lower, upper, Rows(starts, columns, values, row_lower, row_upper))
