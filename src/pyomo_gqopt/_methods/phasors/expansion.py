"""Substitutes the definitions of auxiliary variables, so that rows show their monomials."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_gqopt._methods.sdp.mixed.box import derive_bounds
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._model.terms import collect_objective_products, collect_row_terms
from pyomo_gqopt._model.tolerances import CANCELLATION

Monomial = tuple[int, ...]  # sorted columns
Polynomial = dict[Monomial, float]
Term = tuple[int, int, float]  # first, second, coefficient, where the column −1 is the constant 1

OBJECTIVE = -1  # its key among the rows
_MAX_DEGREE, _MAX_PRODUCT_TERMS = 4, 2000
_MAX_GROWTH, _POLL_INTERVAL = 30, 2000  # terms per term of the problem, and between polls


def derive_box(problem: Problem, is_constrained: Bools) -> Floats:
    """Return bounds that keep an optimal solution under any constraint on `is_constrained`."""
    columns = np.flatnonzero(is_constrained)
    # Dual arguments skip the variables in products, so a free row has their squares.
    squares = np.full(len(columns), problem.m), columns, columns, np.ones(len(columns))
    products = RowProducts(*map(np.concatenate, zip(problem.products, squares, strict=True)))
    extended = problem.append_rows(np.zeros((1, problem.n)), [-np.inf], [np.inf])
    return derive_bounds(replace(extended, products=products)).box


class Expansion:
    """The rows and the objective as polynomials in variables and function results.

    A product stays as it is if it squares a nonlinear auxiliary, multiplies two sines or cosines,
    or is too large. `rows` then has its factors' defining rows too. Each polynomial is within its
    entry of `errors` of the original on `box`.
    """

    def __init__(self, problem: Problem, should_stop: StopCallback) -> None:
        self._should_stop, self._term_count = should_stop, 0
        self._max_term_count = _MAX_GROWTH * (problem.term_count + problem.n)
        self.problem, functions = problem, problem.functions
        self.box = derive_box(problem, np.ones(problem.n, bool))
        for result, argument, function in functions.iterate_functions():
            low, high = function.image(self.box[:, argument].tolist())
            self.box[:, result] = (
                np.fmax(self.box[0, result], low),
                np.fmin(self.box[1, result], high),
            )
        is_periodic = np.isin(functions.calls["op"], [Op.SIN, Op.COS])
        results = functions.result[is_periodic].tolist()
        self.periodic = dict(zip(results, np.flatnonzero(is_periodic).tolist(), strict=True))
        # Of a column's expansion: the polynomial, and a bound on the sum of its terms' magnitudes.
        self._expansions: dict[int, Polynomial] = {-1: {(): 1.0}}
        self._sizes = [*abs(self.box).max(axis=0).tolist(), 1.0]
        self._definitions = self._collect_definitions()
        self.rows: dict[int, Polynomial] = {}
        self.errors: dict[int, float] = {}
        self.sides: dict[int, tuple[float, float]] = {}
        self._expand_rows()

    def count_terms(self, count: int) -> None:
        """Raise NotApplicableError if the solve was stopped, or too many terms were processed."""
        is_polled = self._term_count % _POLL_INTERVAL + count >= _POLL_INTERVAL
        self._term_count += count
        if self._term_count > self._max_term_count:
            raise NotApplicableError(f"its expansion has over {self._max_term_count} terms")
        if is_polled and self._should_stop():
            raise NotApplicableError("the solve was stopped while expanding its rows")

    def expand_column(self, column: int) -> Polynomial:
        return self._expansions.get(column) or {(column,): 1.0}

    def _collect_definitions(self) -> dict[int, list[Term]]:
        order, result, calls, starts, first, second, coefficient = self.problem.operations
        terms = list(zip(first.tolist(), second.tolist(), coefficient.tolist(), strict=True))
        definitions = {}
        for index in order[order < len(result) - len(calls)].tolist():
            column, definition = int(result[index]), terms[starts[index] : starts[index + 1]]
            definitions[column] = definition
            self._expansions[column] = self._expand_terms(definition)[0]
            self._sizes[column] = sum(self._bound_term(*term) for term in definition)
        return definitions

    def _expand_rows(self) -> None:
        p, terms = self.problem, defaultdict[int, list[Term]](list)
        for row, *term in zip(*(array.tolist() for array in collect_row_terms(p)), strict=True):
            terms[row].append(tuple(term))
        for row in p.factors[:, 1].tolist():
            terms.pop(row, None)
        objective = zip(*(array.tolist() for array in collect_objective_products(p)), strict=True)
        terms[OBJECTIVE] = [
            *objective,
            *((j, -1, float(p.c[j])) for j in p.c.nonzero()[0].tolist()),
        ]
        for row, row_terms in terms.items():
            polynomial, self.errors[row] = self._expand_terms(row_terms)
            if polynomial or row == OBJECTIVE:  # the row of a lifted product cancels
                self.rows[row] = polynomial
                self.sides[row] = (
                    (0.0, 0.0) if row == OBJECTIVE else (p.row_lower[row], p.row_upper[row])
                )
        pending = {j for polynomial in self.rows.values() for key in polynomial for j in key}
        while pending:
            column = pending.pop()
            if column in self._definitions and (row := p.m + column) not in self.rows:
                polynomial, self.errors[row] = self._expand_terms(self._definitions[column])
                pending.update(j for monomial in polynomial for j in monomial)
                self.rows[row], self.sides[row] = polynomial | {(column,): -1.0}, (0.0, 0.0)

    def _expand_terms(self, terms: Iterable[Term]) -> tuple[Polynomial, float]:
        polynomial, magnitude = defaultdict[Monomial, float](float), 0.0
        for first, second, coefficient in terms:
            product = self._multiply_columns(first, second)
            if product is None:
                product = [(tuple(sorted(j for j in (first, second) if j >= 0)), 1.0)]
            else:
                magnitude += self._bound_term(first, second, coefficient)
            for monomial, value in product:
                polynomial[monomial] += coefficient * value
        return {key: value for key, value in polynomial.items() if value}, CANCELLATION * magnitude

    def _multiply_columns(self, first: int, second: int) -> list[tuple[Monomial, float]] | None:
        """Return the terms of the expanded product, or None if it stays as it is."""
        if not any(j >= 0 and j in self._expansions for j in (first, second)):
            return None
        left, right = self.expand_column(first), self.expand_column(second)
        if len(left) * len(right) > _MAX_PRODUCT_TERMS and min(first, second) >= 0:
            return None
        if not math.isfinite(self._bound_term(first, second, 1.0)):
            return None
        product = [(tuple(sorted(a + b)), u * v) for a, u in left.items() for b, v in right.items()]
        self.count_terms(len(product))
        max_degree = 2 if first == second else _MAX_DEGREE
        for monomial, _ in product:
            if len(monomial) > max_degree or sum(j in self.periodic for j in monomial) > 1:
                return None
        return product

    def _bound_term(self, first: int, second: int, coefficient: float) -> float:
        return abs(coefficient) * self._sizes[first] * self._sizes[second]
