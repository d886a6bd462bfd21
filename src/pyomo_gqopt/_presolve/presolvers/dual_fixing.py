"""Dual fixing and dominated columns: fixes linear variables at a bound that is optimal.

Variables in products stay, so that methods can detect the user's structure.
"""

from dataclasses import replace

import numpy as np

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._presolve.base import Reduction
from pyomo_gqopt._presolve.editing import fix_columns
from pyomo_gqopt._presolve.model import PresolveModel
from pyomo_gqopt._presolve.presolvers.parallel_rows import find_parallel_vectors

# A variable is fixed at a larger bound only if that improves the objective, since it creates huge
# terms in the rows.
_LARGE_BOUND = 1e6


def fix_unlocked_columns(model: PresolveModel) -> Reduction | None:
    """Fix variables that have no locks in the direction that improves the objective."""
    if not np.count_nonzero(model.linear_columns):
        return None
    down_locks, up_locks = count_locks(model)
    c, lower, upper = model.cost.value, *model.bound_values
    down = model.linear_columns & (down_locks == 0) & (c >= 0)
    up = model.linear_columns & (up_locks == 0) & (c <= 0)
    if not np.count_nonzero(down | up):
        return None
    is_unused = down & up
    down &= np.isfinite(lower) & ((c > 0) | (lower >= -_LARGE_BOUND))
    up &= np.isfinite(upper) & ((c < 0) | (upper <= _LARGE_BOUND))
    fixed = (is_unused | down | up).nonzero()[0]
    values = model.lower.where(down, model.upper).where(~is_unused, np.clip(0.0, lower, upper))
    return fix_columns(model, fixed, values[fixed]) if len(fixed) else None


def fix_dominated_columns(model: PresolveModel) -> Reduction | None:
    """Among parallel columns, an unbounded one dominates those with equal or higher cost."""
    is_unbounded = (
        model.linear_columns & ~model.integer & np.isinf(model.upper.value - model.lower.value)
    )
    if not np.count_nonzero(is_unbounded):
        return None
    terms = model.terms.select(model.linear_columns[model.terms.first])
    row, column, _, a = terms.select(terms.first.argsort(kind="stable"))
    if not (parallel := find_parallel_vectors(column, row, a, model.n)):
        return None
    representative, scale = parallel
    for direction in scale, -scale:  # in y = direction·x, parallel columns are equal
        unit_cost = (model.cost / direction).value
        start_bound, end_bound = direction.order_by_sign(model.lower, model.upper)
        free = (is_unbounded & np.isinf(end_bound.value)).nonzero()[0]
        free = free[unit_cost[free].argsort(kind="stable")[::-1]]
        dominating = np.full(model.n, -1)
        dominating[representative[free]] = free  # the last and cheapest of a class remains
        dominating = dominating[representative]
        dominated = (
            (dominating >= 0)
            & (dominating != np.arange(model.n))
            & (unit_cost >= unit_cost[dominating])
        )
        fixed = (dominated & (abs(start_bound.value) <= _LARGE_BOUND)).nonzero()[0]
        if len(fixed):
            if model.start is not None:
                activity_change = (scale.value * (model.start - start_bound.value))[fixed]
                start_shift = np.bincount(dominating[fixed], activity_change, model.n) / scale.value
                model = replace(model, start=model.start + start_shift)
            return fix_columns(model, fixed, start_bound[fixed])
    return None


def count_locks(model: PresolveModel) -> list[Floats]:
    """Return the number of down-locks and up-locks of each linear column."""
    row, column, _, a = model.terms
    sides = a.order_by_sign(model.row_lower[row], model.row_upper[row])
    return [np.bincount(column, np.isfinite(side.value), model.n) for side in sides]
