"""Eliminates the cones Σ aⱼxⱼ² ≤ y·z, with a binary z and a y that only the objective uses.

At an optimum y = Σ aⱼxⱼ², so the squares move to the objective and z is their indicator. The cone
may be written as Σ aⱼxⱼ² + u² ≤ v², with equalities that define u and v from y and z.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.matrices import get_entry_rows
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._model.ranges import bound_activities

_MAX_DEFINITION_LENGTH = 3
_BOUND_TOLERANCE = 1e-7  # a dropped bound must be redundant up to this relative error


class Epigraphs(NamedTuple):
    """Restores the eliminated variables: each y from `squares`, then u and v from `definitions`."""

    squares: sparse.csr_array
    definitions: sparse.csr_array  # its other rows are those of the identity
    indicators: Ints  # the z of each xⱼ, and −1 for other variables
    is_eliminated: Bools

    def restore_solution(self, x: Floats) -> Floats:
        return self.definitions @ (x + self.squares @ x**2)


def eliminate_epigraphs(p: Problem) -> tuple[Problem, Epigraphs | None]:
    """Return an equivalent problem without products in its rows, in the same variables."""
    if not p.product_count:
        return p, None
    entry_counts = np.bincount(p.A.indices, minlength=p.n)
    is_idle = ~p.integer & ~p.in_objective_products
    definitions, defined, defining_rows = _find_definitions(p, is_idle & (entry_counts == 1))
    row, first, second, coefficient = _substitute_definitions(p.products, definitions)
    rows, has_upper = p.quadratic_rows, np.isfinite(p.row_upper)
    coefficient = np.where(has_upper[row], coefficient, -coefficient)
    is_square = first == second
    is_cone = np.where(has_upper, p.row_upper, p.row_lower) == 0
    is_cone &= (has_upper != np.isfinite(p.row_lower)) & (np.diff(p.A.indptr) == 0)
    is_cone &= np.bincount(row[~is_square], minlength=p.m) == 1
    is_cone[row[is_square != (coefficient > 0)]] = False
    _require_cones(p, rows, is_cone[rows])

    first, second, x = first[~is_square], second[~is_square], first[is_square]
    y, z = np.where(p.binary[first], (second, first), (first, second))
    cone = np.searchsorted(rows, row[is_square])
    weights = coefficient[is_square] / -coefficient[~is_square][cone]
    squares = sparse.csr_array((weights, (y[cone], x)), shape=(p.n, p.n))
    is_remaining = np.ones(p.m, bool)
    is_remaining[rows] = is_remaining[defining_rows] = False
    A = p.A[is_remaining]
    use_counts = np.bincount(np.r_[A.indices, x, y], minlength=p.n)
    max_y = (squares @ p.max_abs_bounds**2)[y]
    is_cone = p.binary[z] & is_idle[y] & (use_counts[y] == 1) & (p.c[y] >= 0) & (p.lower[y] == 0)
    is_cone &= max_y <= (1 + _BOUND_TOLERANCE) * p.upper[y]
    indicators = np.full(p.n, -1)
    indicators[x] = z[cone]
    is_cone[cone[p.integer[x] | (indicators[x] != z[cone])]] = False
    _require_cones(p, rows, is_cone)

    upper = p.upper.copy()
    upper[y] = max_y
    _require_redundant_bounds(p, definitions, defined, upper)
    is_eliminated, c = np.zeros(p.n, bool), p.c.copy()
    is_eliminated[y] = is_eliminated[defined] = True
    c[y] = 0.0
    reduced = replace(
        p,
        Q=sparse.csr_array(p.Q + sparse.diags_array(squares.T @ p.c)),
        c=c,
        A=A,
        products=RowProducts.build(),
        row_lower=p.row_lower[is_remaining],
        row_upper=p.row_upper[is_remaining],
        row_names=(),
    )
    return reduced, Epigraphs(squares, definitions, indicators, is_eliminated)


def _find_definitions(p: Problem, candidates: Bools) -> tuple[sparse.csr_array, Ints, Ints]:
    """Return the substitution matrix, the defined variables and their homogeneous equalities."""
    rows, columns = get_entry_rows(p.A), p.A.indices
    is_defining = p.equalities & (p.row_upper == 0)
    is_defining &= np.diff(p.A.indptr) <= _MAX_DEFINITION_LENGTH
    is_defining[p.quadratic_rows] = False
    is_pivot = (candidates & (p.c == 0) & p.in_products)[columns] & is_defining[rows]
    is_pivot &= (np.bincount(rows[is_pivot], minlength=p.m) == 1)[rows]
    defined, defining_rows = columns[is_pivot], rows[is_pivot]
    selection = sparse.csr_array(
        (1 / p.A.data[is_pivot], (defined, defining_rows)), shape=(p.n, p.m)
    )
    is_undefined = np.ones(p.n)
    is_undefined[defined] = 0.0
    definitions = (sparse.eye_array(p.n) - selection @ p.A) @ sparse.diags_array(is_undefined)
    definitions = sparse.csr_array(definitions)
    definitions.eliminate_zeros()
    return definitions, defined, defining_rows


def _substitute_definitions(products: RowProducts, definitions: sparse.csr_array) -> RowProducts:
    row, first, second, coefficient = products
    for _ in range(2):
        expanded = definitions[first]
        term = get_entry_rows(expanded)
        row, first, second = row[term], second[term], expanded.indices
        coefficient = coefficient[term] * expanded.data
    return RowProducts.build(row, first, second, coefficient)


def _require_cones(p: Problem, rows: Ints, is_cone: Bools) -> None:
    if not is_cone.all():
        name = p.get_row_name(int(rows[np.argmin(is_cone)]))
        raise NotApplicableError(f"{name} is neither linear nor the perspective of a cost")


def _require_redundant_bounds(
    p: Problem, definitions: sparse.csr_array, defined: Ints, upper: Floats
) -> None:
    forms = definitions[defined]
    terms = get_entry_rows(forms), forms.indices, -1, forms.data
    low, high = bound_activities(terms, p.lower, upper, len(defined))
    lower, upper = p.lower[defined], p.upper[defined]
    is_redundant = low >= lower - _BOUND_TOLERANCE * (1 + np.abs(lower))
    is_redundant &= high <= upper + _BOUND_TOLERANCE * (1 + np.abs(upper))
    if not is_redundant.all():
        name = p.get_variable_name(int(defined[np.argmin(is_redundant)]))
        raise NotApplicableError(f"the bounds of {name} restrict a cone")
