"""The feasibility check that every returned solution passes."""

import math

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.operators.sweep import recompute_auxiliaries
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.rounding import is_exact, sum_accurately
from pyomo_gqopt._model.terms import collect_row_terms, compute_row_scales, compute_variable_scales
from pyomo_gqopt._model.tolerances import CANCELLATION, FEASIBILITY, ROUNDING, SMALL_ROW

# Relative tolerances: a row with huge terms cannot be evaluated to an absolute 1e-6.
_LINEAR_RELATIVE_TOLERANCE, _QUADRATIC_RELATIVE_TOLERANCE = 1e-9, 1e-13
_MAX_MODERATE_TERM = 1e5  # terms below this round by far less than any tolerance


def complete_solution(problem: Problem, x: Floats) -> Floats:
    """Return `x` clipped to its bounds, with integers rounded and auxiliaries recomputed."""
    x = problem.clip_to_bounds(x)
    x = problem.round_integers(x) + 0.0
    if problem.auxiliary.any():
        recompute_auxiliaries(problem.operations, x)
    return x


def extend_solution(problem: Problem, values: Floats) -> Floats:
    """Return `complete_solution` for the `values` of the user's variables."""
    return complete_solution(problem, np.append(values, np.full(problem.n - len(values), math.nan)))


def find_violation(problem: Problem, x: Floats, tolerance: float = FEASIBILITY) -> str | None:
    """Describe what `x` violates, or return None if it is feasible.

    The rows are those of the model as written. Only a subproblem, which has no reference, is
    checked against `problem`'s rows, with absolute tolerances.
    """
    if description := find_column_violation(problem, x, tolerance):
        return description
    if problem.reference:
        with np.errstate(all="ignore"):
            evaluation = problem.reference.evaluate(x)
            rows = problem.reference.measure_violations(x, evaluation, tolerance)
        for row in rows.rows[~(rows.violations <= rows.tolerances)][:1]:
            return f"{problem.get_row_name(int(row))} is violated"
        is_defined = math.isfinite(problem.reference.get_objective(evaluation))
        return None if is_defined else "the objective has no value"
    if problem.function_count:
        values = problem.functions.evaluate_at(x)
        tolerances = tolerance * np.maximum(1.0, np.abs(values))
        for k in _find_out_of_range(x[problem.functions.result] - values, 0.0, 0.0, tolerances):
            name = problem.get_variable_name(int(problem.functions.result[k]))
            return f"{name} is not the value of its function"
    violated = _find_violated_rows(problem, x, tolerance) if problem.m else []
    return f"{problem.get_row_name(violated[0])} is violated" if violated else None


def verify_solution(problem: Problem, x: Floats, tolerance: float = FEASIBILITY) -> float | None:
    """Return the objective value of `x`, or None if it is infeasible."""
    return None if find_violation(problem, x, tolerance) else problem.compute_objective(x)


def find_column_violation(problem: Problem, x: Floats, tolerance: float) -> str | None:
    """Describe the bound, integrality or SOS that x violates, if there is one."""
    if not np.isfinite(x).all():
        return f"{problem.get_variable_name(int(np.argmin(np.isfinite(x))))} has no finite value"
    violated = _find_out_of_range(
        x, problem.lower, problem.upper, tolerance * np.maximum(1.0, np.abs(x))
    )
    if violated:
        return f"{problem.get_variable_name(violated[0])} is outside its bounds"
    fractional = np.flatnonzero(problem.integer & (x != np.round(x)))
    if len(fractional):
        return f"{problem.get_variable_name(int(fractional[0]))} is not integral"
    max_zero = 0.0 if problem.reference else tolerance
    for sos in problem.sos:
        column_scales = compute_variable_scales(
            problem.lower[sos.variables], problem.upper[sos.variables]
        )
        nonzero = np.flatnonzero(
            np.abs(x[sos.variables]) > max_zero * np.minimum(column_scales, 1.0)
        )
        if len(nonzero) and nonzero[-1] - nonzero[0] >= sos.level:
            return f"the SOS{sos.level} set {sos.name} is violated"
    return None


def evaluate_objective(problem: Problem, x: Floats) -> float:
    """Return the objective as written, if `problem` has a reference."""
    if problem.reference:
        return problem.reference.get_objective(problem.reference.evaluate(x))
    return problem.compute_objective(x)


def find_inexact_rows(problem: Problem, x: Floats) -> Bools:
    """Return a mask of the rows that `x` violates by more than their rounding error."""
    activity = problem.compute_activity(x)
    violation = np.maximum(problem.row_lower - activity, activity - problem.row_upper)
    return ~(violation <= CANCELLATION * _compute_row_magnitudes(problem, x))


def compute_row_tolerances(problem: Problem, x: Floats, tolerance: float = FEASIBILITY) -> Floats:
    """Return `tolerance` for each row, reduced for rows whose scale is below `SMALL_ROW`."""
    row, first, second, coefficient = _substitute_integers(problem, x)
    column_scales = np.r_[compute_variable_scales(problem.lower, problem.upper, x), 1.0]
    integer = problem.integer[first]
    sizes = np.abs(coefficient) * np.where(
        integer, 1.0, column_scales[first] * column_scales[second]
    )
    scales = compute_row_scales(row, sizes, integer, problem.m)
    return tolerance * np.minimum(scales / SMALL_ROW, 1.0)


def _find_violated_rows(problem: Problem, x: Floats, tolerance: float) -> list[int]:
    """Return the indices of the rows that `x` violates.

    Integer terms count as constants, which widen a tolerance only by their rounding error. A
    violation may exceed `tolerance` only if both the row's value and its gradient are large. A
    large side alone may be a constant that was moved across, as in (x − 1000)² ≥ 1.
    """
    if _is_clearly_feasible(problem, x, tolerance):
        return []
    m, extended_x = problem.m, np.r_[x, 1.0]
    row, first, second, coefficient = _substitute_integers(problem, x)
    integer, values = problem.integer[first], coefficient * extended_x[first] * extended_x[second]
    continuous = np.where(integer, 0.0, values)
    linear_tolerance = _LINEAR_RELATIVE_TOLERANCE * min(tolerance / FEASIBILITY, 1.0)
    rounding_error = np.full(m, max(linear_tolerance, _QUADRATIC_RELATIVE_TOLERANCE))
    rounding_error[problem.quadratic_rows] = _QUADRATIC_RELATIVE_TOLERANCE
    rounding_error *= np.bincount(row, np.abs(continuous), m)
    rounding_error += ROUNDING * np.bincount(
        row, np.abs(values) * (integer & ~is_exact(coefficient)), m
    )
    tolerances = np.maximum(compute_row_tolerances(problem, x, tolerance), rounding_error)
    rows = np.r_[row, np.arange(m)]
    violations = np.maximum(
        -sum_accurately(rows, np.r_[values, -problem.row_lower], m),
        sum_accurately(rows, np.r_[values, -problem.row_upper], m),
    )
    if (violations <= tolerances).all():
        return []
    slopes = np.tile(coefficient * ~integer, 2) * extended_x[np.r_[second, first]]
    columns = np.r_[first, second] % len(extended_x)
    gradient = sparse.csr_array((slopes, (np.r_[row, row], columns)), (m, len(extended_x)))[:, :-1]
    sizes = np.abs([np.bincount(row, values, m), np.bincount(row, continuous, m)]).min(axis=0)
    gradient_norms = abs(gradient) @ np.minimum(
        compute_variable_scales(problem.lower, problem.upper), 1.0
    )
    tolerances = np.maximum(tolerances, tolerance * np.minimum(sizes, gradient_norms))
    return np.flatnonzero(~(violations <= tolerances) | np.isinf(tolerances)).tolist()


def _is_clearly_feasible(problem: Problem, x: Floats, tolerance: float) -> bool:
    """Fast path: return whether all rows are satisfied and rounding cannot hide a violation."""
    sizes = _compute_row_magnitudes(problem, x)
    error_bound = np.where(
        sizes < _MAX_MODERATE_TERM * tolerance / FEASIBILITY, 0.0, CANCELLATION * sizes
    )
    return not _find_out_of_range(
        problem.compute_activity(x), problem.row_lower, problem.row_upper, -error_bound
    )


def _compute_row_magnitudes(problem: Problem, x: Floats) -> Floats:
    """Return the sum of each row's absolute terms."""
    row, first, second, coefficient = problem.products
    products = np.bincount(row, np.abs(coefficient * x[first] * x[second]), problem.m)
    return products + problem.absolute_A @ np.abs(x)


def _substitute_integers(problem: Problem, x: Floats) -> tuple[Ints, Ints, Ints, Floats]:
    """The rows' terms, with each product of an integer and a continuous y added to y's own term.

    So M·y − M·b·y is no term at all where b = 1.
    """
    row, first, second, coefficient = collect_row_terms(problem)
    is_first_integer, is_second_integer = problem.integer[first], problem.integer[second]
    mixed = (is_first_integer != is_second_integer) & (second >= 0)
    if not mixed.any():
        return row, first, second, coefficient
    coefficient = coefficient * np.where(mixed, x[np.where(is_first_integer, first, second)], 1.0)
    first, second = np.where(mixed & is_first_integer, second, first), np.where(mixed, -1, second)
    keys, merged = np.unique(np.stack([row, first, second]), axis=1, return_inverse=True)
    return keys[0], keys[1], keys[2], sum_accurately(merged.ravel(), coefficient, keys.shape[1])


def _find_out_of_range(
    values: Floats, lower: Floats | float, upper: Floats | float, tolerances: Floats
) -> list[int]:
    inside = (values >= lower - tolerances) & (values <= upper + tolerances) & np.isfinite(values)
    return np.flatnonzero(~inside).tolist()
