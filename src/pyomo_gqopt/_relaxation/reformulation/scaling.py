"""Selects an origin and a scale for each variable, so that absolute tolerances are meaningful."""

from typing import NamedTuple

import numpy as np

from pyomo_gqopt._analysis.translation import compute_translation_error, translate_problem
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.matrices import concatenate_terms, get_entry_rows
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.scaling import scale_problem
from pyomo_gqopt._model.terms import collect_row_terms
from pyomo_gqopt._model.tolerances import LARGE_BOUND_RATIO

_MAX_ITERATIONS = 40
_BOUND_WEIGHT = 0.02  # bounds may be loose, so they decide only where the coefficients do not
_MIN_SCALE_EXPONENT = 4  # a scale within this many powers of two of 1 is replaced by 1
_MAX_TRUSTED_EXPONENT = 7  # bounds up to 2 to this power are taken as the variable's magnitude
_NEGLIGIBLE_EXPONENT = 20  # powers of two below 1
# Powers of two; a smaller scale would amplify the rounding error of the shift.
_MAX_EXPONENT_BELOW_ORIGIN = 23
_MAX_OFFSET_WIDTHS = 4  # a range more than this many widths from zero is shifted to zero


class VariableScaling(NamedTuple):
    """A variable of the presolved problem is x = origin + column_scales·u."""

    origin: Floats
    column_scales: Floats

    def scale(self, x: Floats) -> Floats:
        return (x - self.origin) / self.column_scales

    def unscale(self, u: Floats) -> Floats:
        return self.origin + self.column_scales * u


def rescale_problem(
    problem: Problem, balance: bool = True
) -> tuple[Problem, VariableScaling, Floats]:
    """Return the problem in u, the scaling, and the error bounds of the rows.

    Without `balance`, only variables with small bounds are scaled. A shifted row is scaled up
    together with its error, so any pruning step must widen the sides by that error.
    """
    nearest_to_zero = problem.nearest_to_zero
    origin = np.where(
        np.abs(nearest_to_zero) > _MAX_OFFSET_WIDTHS * problem.widths, nearest_to_zero, 0.0
    )
    origin = problem.round_integers(origin)
    if problem.function_count:  # a shift would hide monomials and perspectives
        origin[:] = 0.0
    for sos in problem.sos:
        origin[sos.variables] = 0.0
    shifted = translate_problem(problem, origin) if origin.any() else problem
    min_scales = np.ldexp(1.0, np.frexp(origin)[1] - _MAX_EXPONENT_BELOW_ORIGIN) * (
        (origin != 0) & ~problem.integer
    )
    column_scales = np.maximum(estimate_column_scales(shifted, balance), min_scales)
    max_abs_bounds = np.minimum(shifted.max_abs_bounds, LARGE_BOUND_RATIO * column_scales)
    return (
        scale_problem(shifted, column_scales),
        VariableScaling(origin, column_scales),
        compute_translation_error(problem, origin, max_abs_bounds),
    )


def estimate_column_scales(problem: Problem, balance: bool) -> Floats:
    """Return powers of two: the magnitude of small bounds, or scales that balance the rows."""
    with np.errstate(divide="ignore"):
        max_exponents = np.log2(problem.max_abs_bounds)
    has_known_scale = problem.integer | (max_exponents <= _MAX_TRUSTED_EXPONENT)
    exponents = np.where(
        problem.integer | np.isinf(max_exponents), 0.0, np.minimum(max_exponents, 0.0)
    )
    if balance and not has_known_scale.all():
        exponents = _balance_exponents(
            problem, exponents, np.flatnonzero(~has_known_scale), max_exponents
        )
    exponents = np.where(
        np.abs(exponents) > _MIN_SCALE_EXPONENT, np.clip(exponents.round(), -200, 200), 0.0
    )
    for product, first, second in problem.lifted.tolist():
        if not problem.integer[product] and (exponents[first] or exponents[second]):
            exponents[product] = np.clip(
                min(exponents[first] + exponents[second], max_exponents[product]), -200, 200
            ).round()
    return 2.0**exponents


def _balance_exponents(
    problem: Problem, exponents: Floats, free_columns: Floats, max_exponents: Floats
) -> Floats:
    """Return the exponents that minimise the spread of log|term| within rows, sides included."""
    n, m, Q = problem.n, problem.m, problem.Q
    sides = problem.sides.ravel()
    row, i, j, value = concatenate_terms(
        collect_row_terms(problem),
        (m, get_entry_rows(Q), Q.indices, Q.data),
        (m, np.arange(n), -1, problem.c),
        (np.tile(np.arange(m), 2), -1, -1, np.where(np.isinf(sides), 0.0, sides)),
    )
    # A function's bounds can be extremely large or small, and are no measure of a row's magnitude.
    derived = problem.auxiliary & bool(problem.function_count)
    is_negligible = np.append(derived & (max_exponents < -_NEGLIGIBLE_EXPONENT), False)
    mask = (value != 0) & ~is_negligible[i] & ~is_negligible[j]
    row, i, j, value = row[mask], i[mask], j[mask], value[mask]
    with np.errstate(divide="ignore"):
        min_exponents = np.log2(np.abs(problem.nearest_to_zero))
    columns, lengths = np.append(i, j) % (n + 1), np.maximum(np.bincount(row, minlength=m + 1), 1)

    def compute_gradient(exponents: Floats, sizes: Floats | float = 0.0) -> Floats:
        """Return the gradient of the spread with respect to the exponents of `free_columns`."""
        terms = sizes + exponents[i] + exponents[j]
        excess = terms - (np.bincount(row, terms, m + 1) / lengths)[row]
        return np.bincount(columns, np.concatenate([excess] * 2), n + 1)[free_columns]

    exponents, step = np.append(exponents, 0.0), np.zeros(n + 1)
    exponents[free_columns] = np.where(
        derived, np.maximum(min_exponents, 0), np.where(np.isinf(max_exponents), 0.0, max_exponents)
    )[free_columns]
    diagonal = np.bincount(columns, minlength=n + 1)[free_columns] + _BOUND_WEIGHT
    residual = -compute_gradient(exponents, np.log2(np.abs(value)))
    step[free_columns], norm = residual / diagonal, residual @ (residual / diagonal)
    for _ in range(_MAX_ITERATIONS):  # conjugate gradients
        if norm < 1e-4:
            break
        change = compute_gradient(step) + _BOUND_WEIGHT * step[free_columns]
        length = norm / (step[free_columns] @ change)
        exponents, residual = exponents + length * step, residual - length * change
        previous, norm = norm, residual @ (residual / diagonal)
        step[free_columns] = residual / diagonal + norm / previous * step[free_columns]
    clipped = np.minimum(exponents[:n], max_exponents)
    if derived.any():
        clipped = np.maximum(clipped, min_exponents)
    exponents[free_columns] = clipped[free_columns]
    return exponents[:n]
