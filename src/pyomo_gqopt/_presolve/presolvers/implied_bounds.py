"""Replaces loose bounds by the much tighter ones that single rows imply."""

import numpy as np

from pyomo_gqopt._model.inexact import Inexact
from pyomo_gqopt._presolve.base import Reduction
from pyomo_gqopt._presolve.editing import replace_bounds
from pyomo_gqopt._presolve.model import PresolveModel
from pyomo_gqopt._presolve.presolvers.bounds import MAX_BOUND_ERROR, apply_row_bounds

_MAX_PASSES = 10
# A continuous bound is loose if it can move by this many times the size of the remaining domain.
_LOOSE_FACTOR = 100
_MIN_TIGHTENING = 0.01  # prevents endless tightening, as with x ≤ y/1000 and y ≤ x/1000
_MAX_NEW_BOUND = 1e9  # limit for replacing an infinite bound; larger ones harm the numerics
# Fractions of the width and of the value. With this margin the row is active, never the new bound.
_WIDTH_MARGIN, _VALUE_MARGIN = 1e-2, 1e-6


def tighten_loose_bounds(model: PresolveModel) -> Reduction | None:
    current = model
    for _ in range(_MAX_PASSES):
        if not (reduction := _run_tightening_pass(current)):
            break
        current = reduction.model
    return None if current is model else replace_bounds(model, current.lower, current.upper)


def compute_implied_bounds(model: PresolveModel) -> tuple[Inexact, Inexact]:
    """Return the bounds that the residual activities imply for linear terms and squares."""
    terms, (low, high) = model.terms, compute_residual_ranges(model, *model.term_ranges)
    if np.count_nonzero(square := terms.first == terms.second):
        root = Inexact.from_rounded(np.sqrt(np.maximum(high.value + high.tolerance, 0.0)))
        low, high = (-root).where(square, low), root.where(square, high)
    usable = terms.is_linear | square
    return apply_row_bounds(model, terms.select(usable), low[usable], high[usable], is_strict=True)


def compute_residual_ranges(
    model: PresolveModel, minimum: Inexact, maximum: Inexact
) -> tuple[Inexact, Inexact]:
    """Return the range of (side − the row's other terms) / coefficient for each term.

    The lower side takes the others at their `maximum`, and the upper side at their `minimum`.
    """
    row, _, _, a = model.terms
    return a.order_by_sign(
        (model.row_lower[row] - maximum.sum_others(row, model.m)) / a,
        (model.row_upper[row] - minimum.sum_others(row, model.m)) / a,
    )


def _run_tightening_pass(model: PresolveModel) -> Reduction | None:
    """Replace each loose bound by the implied one plus a margin.

    Infinite bounds are replaced only if the model has integers, for big-M tightening. Equal or
    crossing bounds fix the variable; its rows then decide feasibility.
    """
    (lower, upper), n = compute_implied_bounds(model), model.n
    width = upper - lower
    value = Inexact(upper.value.clip(*model.bound_values), width.error)
    is_fixed = (width.value <= width.error) & (width.error <= MAX_BOUND_ERROR * model.column_scales)
    is_fixed &= np.isfinite(value.value)
    # The upper bounds of −x and of x.
    old, new = Inexact.concatenate(-model.lower, model.upper), Inexact.concatenate(-lower, upper)
    widths, integer = np.concatenate([width.value] * 2), np.concatenate([model.integer] * 2)
    size = np.minimum(widths, np.maximum(abs(new.value), 1.0))
    margin = np.maximum(_WIDTH_MARGIN * size, _VALUE_MARGIN * abs(new.value)) + new.tolerance
    padded = np.where(integer, new.value, new.value + margin)
    loose = integer | (old.value - padded > np.maximum(_LOOSE_FACTOR * size, _MIN_TIGHTENING))
    loose &= np.isfinite(old.value) | (model.integer_count > 0 and abs(padded) <= _MAX_NEW_BOUND)
    new = Inexact.from_rounded(padded).where(loose & (padded < old.value) & (widths >= 0), old)
    return replace_bounds(model, value.where(is_fixed, -new[:n]), value.where(is_fixed, new[n:]))
