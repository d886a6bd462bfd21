"""Presolve's representation of a problem: lists of terms, each with its rounding error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.inexact import Inexact, compute_term_ranges
from pyomo_gqopt._model.matrices import (
    CompressedRows,
    compress_entries,
    compute_group_maxima,
    concatenate_terms,
)
from pyomo_gqopt._model.names import LazyNames
from pyomo_gqopt._model.problem import Functions, Problem, RowProducts, Sos
from pyomo_gqopt._model.terms import (
    collect_objective_products,
    collect_row_terms,
    compute_row_scales,
    compute_variable_scales,
    multiply_factors,
)


class Terms(NamedTuple):
    """Term t adds coefficient[t]·x[first[t]]·x[second[t]] to row[t]; second is −1 if linear."""

    row: Ints
    first: Ints
    second: Ints
    coefficient: Inexact

    @classmethod
    def concatenate(cls, *term_lists: "Terms") -> "Terms":
        *indices, coefficients = zip(*term_lists, strict=True)
        row, first, second = map(np.concatenate, indices)
        return cls(row, first, second, Inexact.concatenate(*coefficients))

    @property
    def is_linear(self) -> Bools:
        return self.second < 0

    def select(self, selection: Bools | Ints) -> "Terms":
        row, first, second, coefficient = self
        return Terms(row[selection], first[selection], second[selection], coefficient[selection])

    def merge_like_terms(self) -> "Terms":
        """Sort the terms, add like terms, and drop sums within the rounding tolerance of zero."""
        pair = self.first * (self.second.max(initial=0) + 2) + self.second
        order = np.lexsort([pair, self.row])
        terms, pair, is_new = self.select(order), pair[order], np.ones(len(pair), bool)
        is_new[1:] = (pair[1:] != pair[:-1]) | (terms.row[1:] != terms.row[:-1])
        if (count := int(np.count_nonzero(is_new))) < len(pair):
            totals = terms.coefficient.sum_groups(is_new.cumsum() - 1, count)
            terms = terms.select(is_new)._replace(coefficient=totals)
        return terms.select(abs(terms.coefficient.value) > terms.coefficient.tolerance)

    def remap_columns(self, index_map: Ints) -> "Terms":
        """`index_map` must increase, and end with −1."""
        return Terms(self.row, index_map[self.first], index_map[self.second], self.coefficient)

    def find_product_columns(self, n: int) -> Bools:
        return create_mask(n + 1, self.first[self.second >= 0], self.second)[:n]


@dataclass(eq=False)
class PresolveModel:
    """The fields of a Problem. `terms` are the rows' merged terms; `objective` uses row 0.

    `rows` and `columns` are the indices of the rows and columns in `original`. A model is never
    changed in place, so its derived arrays are cached.
    """

    original: Problem
    rows: Ints
    columns: Ints
    terms: Terms
    objective: Terms
    constant: float
    row_lower: Inexact
    row_upper: Inexact
    lower: Inexact
    upper: Inexact
    integer: Bools
    sos: tuple[Sos, ...]
    lifted: Ints
    functions: Functions
    start: Floats | None

    @classmethod
    def from_problem(cls, problem: Problem) -> "PresolveModel":
        row, first, second, coefficient = collect_row_terms(problem)
        return cls(
            problem,
            np.arange(problem.m),
            np.arange(problem.n),
            Terms(row, first, second, Inexact.from_rounded(coefficient)).merge_like_terms(),
            build_objective_terms(problem),
            problem.constant,
            Inexact.from_rounded(problem.row_lower),
            Inexact.from_rounded(problem.row_upper),
            Inexact.from_rounded(problem.lower),
            Inexact.from_rounded(problem.upper),
            problem.integer,
            problem.sos,
            problem.lifted,
            problem.functions,
            problem.start,
        )

    def to_problem(self) -> Problem:
        terms, m, n, priorities = self.terms, self.m, self.n, self.original.priorities
        _, i, j, q = self.objective.select(~self.objective.is_linear)
        i, j, halves = (np.concatenate(pair) for pair in ((i, j), (j, i), [q.value / 2] * 2))
        row, column, _, a = terms.select(terms.is_linear)
        A = CompressedRows(a.value + 0.0, column, row.searchsorted(np.arange(m + 1)), (m, n))
        row, first, second, q = terms.select(~terms.is_linear)
        return replace(
            self.original,
            Q=compress_entries(i, j, halves, (n, n)).to_csr(),
            c=self.cost.value + 0.0,
            constant=self.constant,
            A=A.to_csr(),
            products=RowProducts(row, first, second, q.value + 0.0),
            row_lower=self.row_lower.value + 0.0,
            row_upper=self.row_upper.value + 0.0,
            lower=self.lower.value + 0.0,
            upper=self.upper.value + 0.0,
            integer=self.integer,
            sos=self.sos,
            lifted=self.lifted,
            factors=self._find_factor_definitions(),
            functions=self.functions,
            start=self.start,
            priorities=None if priorities is None else priorities[self.columns],
            variable_names=LazyNames(n, self.get_variable_name),
            row_names=LazyNames(m, self.get_row_name),
        )

    @property
    def n(self) -> int:
        return len(self.columns)

    @property
    def m(self) -> int:
        return len(self.rows)

    @property
    def function_count(self) -> int:
        return len(self.functions.result)

    @property
    def bound_values(self) -> tuple[Floats, Floats]:
        """The lower and the upper bounds, without their rounding errors."""
        return self.lower.value, self.upper.value

    @cached_property
    def integer_count(self) -> int:
        return int(np.count_nonzero(self.integer))

    def get_row_name(self, row: int | np.integer) -> str:
        return self.original.get_row_name(int(self.rows[row]))

    def get_variable_name(self, column: int | np.integer) -> str:
        return self.original.get_variable_name(int(self.columns[column]))

    def find_rows_with(self, term_mask: Bools) -> Bools:
        return create_mask(self.m, self.terms.row[term_mask])

    def compute_term_sizes(self, sizes: Floats) -> Floats:
        """Return |coefficient| times the `sizes` of each term's variables."""
        return abs(self.terms.coefficient.value) * multiply_factors(self.terms, sizes)

    def compute_row_scales(self, sizes: Floats) -> Floats:
        return compute_row_scales(
            self.terms.row, self.compute_term_sizes(sizes), self.integer_terms, self.m
        )

    @cached_property
    def cost(self) -> Inexact:
        _, column, _, c = self.objective.select(self.objective.is_linear)
        return Inexact(np.zeros(self.n)).replace_at(column, c)

    @cached_property
    def binary(self) -> Bools:
        return self.integer & (self.lower.value >= 0) & (self.upper.value <= 1)

    @cached_property
    def column_scales(self) -> Floats:
        return compute_variable_scales(*self.bound_values)

    @cached_property
    def equalities(self) -> Bools:
        return self.row_lower.value == self.row_upper.value

    @cached_property
    def row_lengths(self) -> Ints:
        return np.bincount(self.terms.row, minlength=self.m)

    @cached_property
    def column_lengths(self) -> Ints:
        """The number of terms in the rows, for a column that is in no product."""
        return np.bincount(self.terms.first, minlength=self.n)

    @cached_property
    def linear_columns(self) -> Bools:
        """The columns that are in no product, SOS or function."""
        return ~(self.in_products | self.in_objective_products | self.is_protected)

    @cached_property
    def row_starts(self) -> Ints:
        return self.row_lengths.cumsum() - self.row_lengths

    @cached_property
    def linear_rows(self) -> Bools:
        return ~self.find_rows_with(self.terms.second >= 0)

    @cached_property
    def integer_terms(self) -> Bools:
        return multiply_factors(self.terms, self.integer)

    @cached_property
    def row_scales(self) -> Floats:
        """The scale of each row, as the feasibility check defines it."""
        return self.compute_row_scales(np.where(self.integer, 1.0, self.column_scales))

    @cached_property
    def max_relative_coefficients(self) -> Floats:
        """For each column, the largest ratio of a linear coefficient to the scale of its row."""
        row, column, _, a = self.terms.select(self.terms.is_linear)
        return compute_group_maxima(column, abs(a.value) / self.row_scales[row], self.n)

    @cached_property
    def in_products(self) -> Bools:
        """The columns in a product of some row."""
        return self.terms.find_product_columns(self.n)

    @cached_property
    def in_objective_products(self) -> Bools:
        return self.objective.find_product_columns(self.n)

    @cached_property
    def in_sos(self) -> Bools:
        return create_mask(self.n, *(sos.variables for sos in self.sos))

    @cached_property
    def is_protected(self) -> Bools:
        """The columns in SOS constraints or functions, which are never substituted."""
        return self.in_sos | create_mask(self.n, *self.functions[:2])

    @cached_property
    def term_ranges(self) -> tuple[Inexact, Inexact]:
        """The minimum and maximum of each term within the variable bounds."""
        return compute_term_ranges(*self.terms[1:], self.lower, self.upper)

    @cached_property
    def max_violations(self) -> tuple[Inexact, Inexact]:
        """The maximum violations of each row's lower and upper side. NaN for ∞ − ∞."""
        (minimum, maximum), row = self.term_ranges, self.terms.row
        return (-minimum).add_groups_to(self.row_lower, row), maximum.add_groups_to(
            -self.row_upper, row
        )

    def _find_factor_definitions(self) -> Ints:
        """Return the (column, row) pairs of `original.factors` that are still defining equalities.

        Only a model with functions uses them.
        """
        if not self.function_count:
            return self.original.factors[:0]
        defines = np.full(self.original.m, -2)
        defines[self.original.factors[:, 1]] = self.original.factors[:, 0]
        row, first, second, _ = self.terms
        is_defined = (
            np.append(self.columns, -1)[np.array([first, second])] == defines[self.rows[row]]
        ).any(axis=0)
        usable = self.equalities & (np.bincount(row, is_defined, self.m) == 1)
        return np.column_stack([first, row])[is_defined & self.terms.is_linear & usable[row]]


def build_objective_terms(problem: Problem) -> Terms:
    columns = problem.c.nonzero()[0]
    row, first, second, values = concatenate_terms(
        (0, columns, -1, problem.c[columns]), (0, *collect_objective_products(problem))
    )
    return Terms(row, first, second, Inexact.from_rounded(values))


def create_mask(size: int, *indices: Ints | int) -> Bools:
    mask = np.zeros(size, bool)
    for index in indices:
        mask[index] = True
    return mask
