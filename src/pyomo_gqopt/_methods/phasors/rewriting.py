"""Relaxes a model to a quadratic one in the entries of W = V·Vᴴ and its other variables."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.phasors.expansion import (
    OBJECTIVE,
    Expansion,
    Monomial,
    Polynomial,
    derive_box,
)
from pyomo_gqopt._methods.phasors.matrix import PhasorMatrix
from pyomo_gqopt._methods.phasors.polar import PolarForm
from pyomo_gqopt._methods.phasors.rectangular import RectangularForm
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.matrices import label_components
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._model.ranges import bound_activities
from pyomo_gqopt._model.terms import collect_row_terms

_MAX_BOUND = 1e15  # a larger bound counts as missing


class PhasorModel(NamedTuple):
    """With W ⪰ 0, `problem` is a relaxation. `box` has an optimal solution of it.

    Its rows may be violated by `row_errors`, and its objective be too high by `objective_error`.
    """

    problem: Problem
    matrix: PhasorMatrix
    box: Floats
    row_errors: Floats
    objective_error: float


def build_phasor_model(problem: Problem, should_stop: StopCallback) -> PhasorModel:
    """Raise NotApplicableError if `problem` has no network of phasors, or lacks bounds."""
    expansion = Expansion(problem, should_stop)
    for form_class in PolarForm, RectangularForm:
        matrix = PhasorMatrix(expansion.box)
        form, rows = form_class(expansion, matrix), {}
        for row, polynomial in expansion.rows.items():
            expansion.count_terms(len(polynomial))
            rows[row] = form.rewrite_polynomial(polynomial)
        if form.is_network:
            return _assemble_model(expansion, matrix, rows)
    raise NotApplicableError("its products do not form a network of complex numbers")


def _assemble_model(
    expansion: Expansion, matrix: PhasorMatrix, rows: dict[int, Polynomial]
) -> PhasorModel:
    objective, original = rows.pop(OBJECTIVE), expansion.problem
    polynomials = [*rows.values(), *matrix.links, *matrix.cuts, objective]
    sides = [expansion.sides[row] for row in rows]
    sides += [(0.0, 0.0)] * len(matrix.links) + [(0.0, np.inf)] * len(matrix.cuts)
    errors = np.zeros(len(sides))
    errors[: len(rows)] = [expansion.errors[row] for row in rows]
    relaxed: dict[Monomial, int] = {}  # a monomial of a higher degree keeps only its range
    table = []
    for index, polynomial in enumerate(polynomials):
        for monomial, coefficient in polynomial.items():
            if len(monomial) > 2 and monomial not in relaxed:
                relaxed[monomial] = matrix.add_column({monomial: 1.0})
            factors = (relaxed[monomial],) if len(monomial) > 2 else monomial
            table.append((index, *(*factors, -1, -1)[:2], coefficient))
    row, first, second = np.array(table)[:, :3].T.astype(int)
    values, n, m = np.array(table)[:, 3], len(matrix.ranges), len(sides)
    is_linear, is_product = (first >= 0) & (second < 0), second >= 0
    constants = np.bincount(row, values * (first < 0), m + 1)
    A = sparse.csr_array((values[is_linear], (row[is_linear], first[is_linear])), (m + 1, n))
    in_rows, in_objective = is_product & (row < m), is_product & (row == m)
    row_lower, row_upper = np.reshape(sides, (m, 2)).T - constants[:m]
    lower, upper = np.array(matrix.ranges).T
    problem = Problem.build(
        A[[m]].toarray()[0],
        sparse.csr_array(
            (values[in_objective], (first[in_objective], second[in_objective])), (n, n)
        ),
        original.constant + constants[m],
        A[:m],
        RowProducts.build(*(array[in_rows] for array in (row, first, second, values))),
        row_lower,
        row_upper,
        lower,
        upper,
        np.r_[original.integer, np.zeros(n - original.n, bool)],
    )
    widened = replace(problem, row_lower=row_lower - errors, row_upper=row_upper + errors)
    box = derive_box(widened, np.arange(n) >= original.n)
    is_required = (problem.c != 0) | problem.in_objective_products
    is_required[[*matrix.diagonal, *itertools.chain(*matrix.entries.values())]] = True
    is_unbounded = ~(abs(box).max(axis=0) < _MAX_BOUND)
    if (is_required & is_unbounded).any() or (box[0] > box[1]).any():
        raise NotApplicableError("a magnitude or a variable of the objective has no finite range")
    problem = _drop_useless_sides(problem, is_required, is_unbounded)
    return PhasorModel(problem, matrix, box, errors, expansion.errors[OBJECTIVE])


def _drop_useless_sides(p: Problem, is_required: Bools, is_unbounded: Bools) -> Problem:
    """Drop sides that the bounds imply, and rows that have an unbounded column.

    Also drop the rows that are not connected to a required column, such as those on angles alone.
    """
    row, first, second, _ = terms = collect_row_terms(p)
    rows, columns = np.r_[row, row[second >= 0]], np.r_[first, second[second >= 0]]
    labels = label_components(p.n + rows, columns, p.n + p.m)
    is_useless = ~np.isin(labels[p.n :], labels[: p.n][is_required])
    is_useless[rows[is_unbounded[columns]]] = True
    low, high = bound_activities(terms, p.lower, p.upper, p.m)
    return replace(
        p,
        row_lower=np.where(is_useless | (low >= p.row_lower), -np.inf, p.row_lower),
        row_upper=np.where(is_useless | (high <= p.row_upper), np.inf, p.row_upper),
    )
