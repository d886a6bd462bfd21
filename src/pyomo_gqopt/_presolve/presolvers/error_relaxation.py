"""Relaxes sides and bounds by their rounding errors, since the search treats them as exact.

The search translates a narrow box to the origin and scales it up, and allows for only a few
rounding errors.
"""

from dataclasses import replace

import numpy as np

from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.inexact import Inexact
from pyomo_gqopt._model.terms import compute_variable_spans
from pyomo_gqopt._model.tolerances import FEASIBILITY, NEGLIGIBLE_ERROR, ROUNDING, SMALL_ROW
from pyomo_gqopt._presolve.base import Reduction
from pyomo_gqopt._presolve.editing import replace_bounds
from pyomo_gqopt._presolve.model import PresolveModel
from pyomo_gqopt._presolve.presolvers.bounds import MAX_BOUND_ERROR

_TOLERANCE_FRACTION = 0.5  # the remainder is for the errors of the search


def relax_inexact_sides(model: PresolveModel) -> Reduction | None:
    sides = model.row_lower, model.row_upper
    values, errors = np.array([[side.value for side in sides], [side.error for side in sides]])
    errors += compute_coefficient_errors(model)
    if not np.count_nonzero(is_inexact := errors > ROUNDING * abs(values)):
        return None
    sizes = np.bincount(model.terms.row, model.compute_term_sizes(model.column_scales), model.m)
    is_inexact &= errors > np.minimum(
        np.maximum(NEGLIGIBLE_ERROR * compute_row_spans(model), ROUNDING * sizes),
        MAX_BOUND_ERROR * np.maximum(model.row_scales, abs(values)),
    )
    if not (count := np.count_nonzero(is_inexact.any(axis=0))):
        return None
    lower, upper = map(_widen_bound, sides, errors * [[-1], [1]], is_inexact)
    return Reduction(replace(model, row_lower=lower, row_upper=upper), count)


def relax_inexact_bounds(model: PresolveModel) -> Reduction | None:
    """Relax inexact bounds derived from rows. A zero is treated as exact, since signs matter."""
    bounds = [model.lower, model.upper]
    for index, bound in enumerate(bounds):
        if np.count_nonzero(is_inexact := bound.error > ROUNDING * abs(bound.value)):
            is_inexact &= bound.error > np.maximum(
                NEGLIGIBLE_ERROR * _compute_column_spans(model), ROUNDING * model.column_scales
            )
            is_widenable = model.lower.value < model.upper.value
            is_widenable[model.functions.result] = True  # a fixed result determines its argument
            is_inexact &= is_widenable & ~model.integer & (bound.value != 0)
            bounds[index] = _widen_bound(bound, bound.error * (2 * index - 1), is_inexact)
    return replace_bounds(model, *bounds)


def widen_rows_by_tolerance(model: PresolveModel) -> Reduction | None:
    """Widen the user's rows that have a continuous variable. Auxiliary rows are definitions."""
    is_widened = model.find_rows_with(~model.integer_terms)
    if reference := model.original.reference:
        is_widened &= model.rows < len(reference.graph.rows)
    if not (count := np.count_nonzero(is_widened)):
        return None
    widths = _TOLERANCE_FRACTION * FEASIBILITY * np.minimum(model.row_scales / SMALL_ROW, 1.0)
    lower = _widen_bound(model.row_lower, -widths, is_widened)
    upper = _widen_bound(model.row_upper, widths, is_widened)
    return Reduction(replace(model, row_lower=lower, row_upper=upper), count)


def compute_row_spans(model: PresolveModel) -> Floats:
    """Return the variation of each row over its variables' spans."""
    return model.compute_row_scales(_compute_column_spans(model))


def compute_coefficient_errors(model: PresolveModel) -> Floats:
    """Return the error that inexact coefficients add to each row's activity."""
    row, _, _, q = model.terms
    errors = q.error / abs(q.value)
    return np.bincount(
        row,
        errors * (errors > NEGLIGIBLE_ERROR) * model.compute_term_sizes(model.column_scales),
        model.m,
    )


def _compute_column_spans(model: PresolveModel) -> Floats:
    return compute_variable_spans(*model.bound_values, model.integer)


def _widen_bound(bound: Inexact, step: Floats, mask: Bools) -> Inexact:
    return Inexact.from_rounded(bound.value + step).where(mask, bound)
