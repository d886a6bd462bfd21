"""Converts a linear row in one variable to bounds."""

from dataclasses import replace

import numpy as np

from pyomo_gqopt._model.inexact import Inexact
from pyomo_gqopt._presolve.base import Reduction
from pyomo_gqopt._presolve.editing import remove_rows, replace_bounds
from pyomo_gqopt._presolve.model import PresolveModel
from pyomo_gqopt._presolve.presolvers.bounds import MAX_BOUND_ERROR, apply_row_bounds

_MAX_INTEGER_TOLERANCE = 0.1


def convert_singleton_rows(model: PresolveModel) -> Reduction | None:
    """Convert singleton rows to bounds. If those cross, fix the variable and retain its rows.

    Their feasibility is then tested in the rows' scale, as in the final check. A row is also
    retained if the rounding error of its bound is not negligible.
    """
    rows = ((model.row_lengths == 1) & model.linear_rows).nonzero()[0]
    if not len(rows):
        return None
    _, column, _, a = terms = model.terms.select(model.row_starts[rows])
    low, high = a.order_by_sign(model.row_lower[rows] / a, model.row_upper[rows] / a)
    is_accurate = np.logical_and(
        *(
            np.where(
                model.integer[column],
                bound.tolerance < _MAX_INTEGER_TOLERANCE,
                bound.error
                <= MAX_BOUND_ERROR * np.maximum(abs(bound.value), model.column_scales[column]),
            )
            for bound in (low, high)
        )
    )
    lower, upper = apply_row_bounds(
        model, terms.select(is_accurate), low[is_accurate], high[is_accurate], is_strict=False
    )
    rows = rows[is_accurate & (lower.value <= upper.value)[column]]
    error = lower.error + upper.error
    is_fixed = upper.value - lower.value <= error
    value = Inexact(upper.value.clip(*model.bound_values), error)
    lower, upper = value.where(is_fixed, lower), value.where(is_fixed, upper)
    if not (len(rows) or replace_bounds(model, lower, upper)):
        return None
    return Reduction(
        remove_rows(replace(model, lower=lower, upper=upper), rows), np.count_nonzero(is_accurate)
    )
