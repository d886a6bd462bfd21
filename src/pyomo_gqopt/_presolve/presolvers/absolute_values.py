"""Writes |a'x + b| as rows or as products where that is exact, so that quadratic methods apply."""

from dataclasses import replace

import numpy as np

from pyomo_gqopt._model.arrays import Bools, Ints
from pyomo_gqopt._model.inexact import Inexact
from pyomo_gqopt._model.operators.table import Op, evaluate_calls
from pyomo_gqopt._presolve.base import Reduction
from pyomo_gqopt._presolve.model import PresolveModel, Terms, create_mask
from pyomo_gqopt._presolve.postsolve import RemovedFunctions
from pyomo_gqopt._presolve.presolvers.dual_fixing import count_locks
from pyomo_gqopt._presolve.presolvers.linearised_products import (
    CORNERS,
    Products,
    substitute_products,
)


def linearise_abs(model: PresolveModel) -> Reduction | None:
    """Replace w = |g| by w ≥ g and w ≥ −g if no row or cost benefits from a larger w."""
    functions = model.functions
    if not np.count_nonzero(mask := functions.calls["op"] == Op.ABS.value):
        return None
    definitions, usable = _find_argument_definitions(model)
    w = functions.result
    mask &= usable & (count_locks(model)[0][w] == 0) & (model.cost.value[w] >= 0)
    mask &= (model.lower.value[w] <= 0) & ~model.integer[w]
    if not mask.any():
        return None
    removed, definitions = functions.select_functions(mask), definitions[mask]
    row, count = model.terms.row[definitions], len(definitions)
    # g = weight·(scale·u + shift), where u = (side − rest of the row) / a
    weight, scale, shift = (
        Inexact.from_rounded(removed.calls[name]) for name in ("weight", "scale", "shift")
    )
    factor = weight * scale / model.terms.coefficient[definitions]
    constant = factor * model.row_lower[row] + weight * shift
    function_index = np.full(model.m, -1)
    function_index[row] = np.arange(count)
    is_other_term = function_index[model.terms.row] >= 0
    is_other_term[definitions] = False
    rows, first, second, a = model.terms.select(is_other_term)
    k, new_rows = function_index[rows], model.m + np.arange(2 * count)
    ones = Inexact(np.ones(2 * count))
    terms = Terms.concatenate(
        model.terms,
        Terms(new_rows[k], first, second, factor[k] * a),
        Terms(new_rows[count + k], first, second, -(factor[k] * a)),
        Terms(new_rows, np.tile(removed.result, 2), np.full(2 * count, -1), ones),
    )
    rewritten = replace(
        model,
        rows=np.append(model.rows, [model.rows[row]] * 2),
        terms=terms.merge_like_terms(),
        row_lower=Inexact.concatenate(model.row_lower, constant, -constant),
        row_upper=Inexact.concatenate(model.row_upper, Inexact(np.full(2 * count, np.inf))),
        functions=functions.select_functions(~mask),
    )
    return Reduction(rewritten, count, (RemovedFunctions(removed, *model.bound_values),))


def expand_binary_functions(model: PresolveModel) -> Reduction | None:
    """Replace a function of two binaries, such as |xᵢ − xⱼ|, by its multilinear polynomial."""
    functions, terms = model.functions, model.terms
    if not (model.integer_count and len(terms.row)):
        return None
    definitions, mask = _find_argument_definitions(model)
    row = terms.row[definitions]
    mask &= model.row_lengths[row] == 3
    if not mask.any():
        return None
    k, argument_term, start = np.flatnonzero(mask), definitions[mask], model.row_starts[row[mask]]
    i, j = (start + (argument_term - start + step) % 3 for step in (1, 2))
    a = terms.coefficient.value[:, None]
    u = (model.row_lower.value[row[k], None] - a[i] * CORNERS[0] - a[j] * CORNERS[1]) / a[
        argument_term
    ]
    values = evaluate_calls(np.repeat(functions.calls[k], 4), u.ravel()).reshape(-1, 4)
    w = functions.result[k]
    is_valid = (values >= model.lower.value[w, None]) & (values <= model.upper.value[w, None])
    is_valid = (is_valid & np.isfinite(values)).all(axis=1) & ~model.integer[w]
    is_free_binary = model.binary & (model.lower.value < model.upper.value)
    is_valid &= is_free_binary[terms.first[i]] & is_free_binary[terms.first[j]]
    if not is_valid.any():
        return None
    mask[k] = is_valid
    products = Products(
        w[is_valid], terms.first[i[is_valid]], terms.first[j[is_valid]], values[is_valid], k[:0]
    )
    return substitute_products(
        replace(model, functions=functions.select_functions(~mask)), products
    )


def _find_argument_definitions(model: PresolveModel) -> tuple[Ints, Bools]:
    """Return, for each function, the only term of its argument and whether a step may use it.

    That requires a linear equality that defines no other argument, and a result that is in no
    product, SOS or other function.
    """
    functions, (row, first, _, _) = model.functions, model.terms
    u, w = functions.argument, functions.result
    term = np.zeros(model.n, int)
    term[first] = np.arange(len(first))
    if not len(row):
        return term[u], np.zeros(len(u), bool)
    defining_row = row[term[u]]
    usable = (model.column_lengths[u] == 1) & model.equalities[defining_row]
    usable &= model.linear_rows[defining_row] & (
        np.bincount(defining_row, minlength=model.m)[defining_row] == 1
    )
    is_nonlinear = model.in_products | model.in_objective_products | model.in_sos
    return term[u], usable & ~(is_nonlinear | create_mask(model.n, u))[w]
