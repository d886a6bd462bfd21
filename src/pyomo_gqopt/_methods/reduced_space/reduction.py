"""Rewrites a Problem as a Tape in its decisions."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from pyomo_gqopt._analysis.degrees_of_freedom import Block, Equation, EquationSystem
from pyomo_gqopt._analysis.maxima import Maximum, find_maxima, find_nonlinear_columns
from pyomo_gqopt._methods.reduced_space.counting import (
    count_min_decisions,
    count_terms,
    find_constant_values,
    find_equalities,
    find_integer_decisions,
)
from pyomo_gqopt._methods.reduced_space.tape_builder import LinearSum, QuadraticSum, TapeBuilder
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.terms import bound_side_errors
from pyomo_gqopt._model.tolerances import FEASIBILITY, NEGLIGIBLE_ERROR, ROUNDING
from pyomo_gqopt._numerics.taylor.tape import Tape

T = TypeVar("T")

_MAX_TERMS = 100_000
_ITEMS_BETWEEN_POLLS = 500
_MAX_BLOCK_STATES = 24
_MAX_PROMOTED_DECISIONS = 6  # if the states fit in this many decisions, they become decisions
_MIN_PIVOT_RATIO = 1e-9  # of a coefficient to its row's largest, for the row to define its column


class ReducedModel(NamedTuple):
    """A tape with the optimal value of a problem.

    Column j has the value of the node `column_nodes[j]`, unless it is one of `selectors`. Such a
    binary is 1 if that value is above its entry of `thresholds`.
    """

    tape: Tape
    column_nodes: Ints
    selectors: Ints
    thresholds: Floats
    variable_columns: Ints  # the column of each of `tape.variables`

    def build_solution(self, node_values: Floats) -> Floats:
        x = node_values[self.column_nodes]
        x[self.selectors] = x[self.selectors] > self.thresholds
        return x

    def build_root_box(self) -> Floats:
        return np.c_[self.tape.lower, self.tape.upper][self.tape.variables]


class _Function(NamedTuple):
    column: int
    argument: int
    call: tuple[float, ...]


def reduce_problem(
    problem: Problem, max_decisions: int, should_stop: StopCallback = lambda: False
) -> ReducedModel:
    """Return the reduced model. Raise NotApplicableError if there is none, or after a stop."""
    if problem.sos:
        raise NotApplicableError("the model has SOS constraints")
    if (term_count := count_terms(problem)) > _MAX_TERMS:
        raise NotApplicableError(f"the model has {term_count} terms; the limit is {_MAX_TERMS}")
    _check_decision_count(count_min_decisions(problem), max_decisions)
    return _Reducer(problem, should_stop).reduce_problem(max_decisions)


def _check_decision_count(count: int, limit: int) -> None:
    if count > limit:
        raise NotApplicableError(
            f"the model has at least {count} degrees of freedom; the limit is {limit}"
        )


class _Reducer:
    """An equation's source is the index of a row, a function or a maximum."""

    def __init__(self, problem: Problem, should_stop: StopCallback) -> None:
        self._problem, self._maxima, self._should_stop = problem, find_maxima(problem), should_stop
        self._selectors = {each.binary for each in self._maxima} - {-1}
        values = find_constant_values(problem)
        self._constants = {
            j: float(values[j])
            for j in np.flatnonzero(~np.isnan(values)).tolist()
            if j not in self._selectors
        }
        identities = _find_identities(problem)
        self._constants.update((column, 0.0) for _, column, _ in identities)
        values[list(self._constants)] = 0.0
        is_eliminable = ~find_integer_decisions(problem) & np.isnan(values)
        self._eliminable = frozenset(np.flatnonzero(is_eliminable).tolist())
        replaced = {row for each in self._maxima for row in each.rows}
        self._rows = {i: row for i, row in enumerate(_read_rows(problem)) if i not in replaced}
        self._is_equality = find_equalities(problem).tolist()
        for row, _, error in identities:
            self._rows[row] = self._rows[row]._replace(error=self._rows[row].error + error)
            self._is_equality[row] = False
        functions = zip(*(part.tolist() for part in problem.functions), strict=True)
        self._sources: list[int | _Function | Maximum] = [
            *(i for i in self._rows if self._is_equality[i]),
            *(_Function(*function) for function in functions),
            *self._maxima,
        ]
        self._bounds = np.c_[problem.lower, problem.upper]
        self._differences: dict[int, int] = {}  # the node that gives each selector's value

    def reduce_problem(self, max_decisions: int) -> ReducedModel:
        problem = self._problem
        ranks = np.where(problem.auxiliary, 0, 1 + np.isfinite(self._bounds).all(axis=1))
        ranks[[each.column for each in self._maxima]] = 0
        equations = list(map(self._build_equation, self._poll_limits(self._sources)))
        system = EquationSystem(equations, ranks.tolist())
        matchings = system.order_blocks()
        defined = {column for matching in matchings for column in matching.values()}
        decisions = sorted(set(range(problem.n)) - defined - self._selectors - set(self._constants))
        _check_decision_count(len(decisions), max_decisions)
        blocks = [system.tear_block(matching, False) for matching in self._poll_limits(matchings)]
        states = [column for block in blocks for column in block.states]
        if len(decisions) + len(states) <= min(_MAX_PROMOTED_DECISIONS, max_decisions):
            blocks = [Block([], block.definitions, []) for block in blocks]
            return self._build_model(decisions + states, blocks)
        for index, block in enumerate(self._poll_limits(blocks)):
            if (count := len(block.states)) > _MAX_BLOCK_STATES:
                raise NotApplicableError(
                    f"{problem.get_variable_name(block.states[0])} is in an implicit system of "
                    f"{count} variables; the limit is {_MAX_BLOCK_STATES}"
                )
            wider = system.tear_block(matchings[index], True) if count else block
            blocks[index] = wider if len(wider.states) <= _MAX_BLOCK_STATES else block
        return self._build_model(decisions, blocks)

    def _poll_limits(self, items: Iterable[T]) -> Iterator[T]:
        for index, item in enumerate(items, 1):
            if index % _ITEMS_BETWEEN_POLLS == 0 and self._should_stop():
                raise NotApplicableError("a limit was reached during the reduction")
            yield item

    def _build_equation(self, source: int | _Function | Maximum) -> Equation:
        if isinstance(source, int):
            _, linear, products, _ = self._rows[source]
            implicit = {column for *pair, _ in products for column in pair}
            min_pivot = _MIN_PIVOT_RATIO * max((abs(value) for _, value in linear), default=0.0)
            implicit.update(column for column, value in linear if abs(value) < min_pivot)
            columns = implicit.union(column for column, _ in linear)
        elif isinstance(source, _Function):
            columns, implicit = {source.column, source.argument}, {source.argument}
        else:
            columns = {column for slack in source.slacks for column, _ in slack.terms}
            implicit = columns - {source.column}
        return Equation(self._eliminable & columns, self._eliminable & (columns - implicit))

    def _build_model(self, decisions: list[int], blocks: list[Block]) -> ReducedModel:
        problem, builder = self._problem, TapeBuilder(decisions)
        for column, value in self._constants.items():
            builder.column_nodes[column] = builder.add_sum(LinearSum(value, []))
        unused = set(range(len(self._sources)))
        for states, definitions, residuals in self._poll_limits(blocks):
            start = builder.start_block(states)
            for index, column in definitions:
                builder.column_nodes[column] = self._add_definition(builder, index, column)
            if states:
                builder.finish_block(start, [self._build_residual(builder, i) for i in residuals])
            unused.difference_update(residuals, (index for index, _ in definitions))
        for index in sorted(unused):
            if isinstance(row := self._sources[index], int):
                self._add_constraint(builder, row)
            else:
                builder.set_bounds(builder.add_sum(self._build_residual(builder, index)), 0.0, 0.0)
        for row in self._poll_limits(self._rows):
            if not self._is_equality[row]:
                self._add_constraint(builder, row)
        for column, node in builder.column_nodes.items():
            if column not in self._constants:
                builder.set_bounds(node, *self._bounds[column])
        builder.add_sum(builder.linearize_sum(_read_objective(problem), shares_squares=False))
        nodes = builder.column_nodes | self._differences
        selecting = [each for each in self._maxima if each.binary >= 0]
        return ReducedModel(
            builder.build_tape(problem.integer[decisions]),
            np.array([nodes[column] for column in range(problem.n)], int),
            np.array([each.binary for each in selecting], int),
            np.array([_compute_threshold(each) for each in selecting]),
            np.array([*decisions, *(column for block in blocks for column in block.states)], int),
        )

    def _add_definition(self, builder: TapeBuilder, index: int, column: int) -> int:
        """Return the node of `column`, solved from equation `index`."""
        source = self._sources[index]
        if isinstance(source, _Function):
            return builder.add_call(source.call, builder.column_nodes[source.argument])
        if isinstance(source, Maximum):
            total, difference = builder.linearize_maximum(source)
            self._differences[source.binary] = difference
            return builder.add_sum(total)
        residual = self._subtract_side(source)
        rest = residual._replace(linear=[term for term in residual.linear if term[0] != column])
        return builder.add_sum(builder.linearize_sum(rest, -dict(residual.linear)[column]))

    def _subtract_side(self, row: int) -> QuadraticSum:
        lower, upper = float(self._problem.row_lower[row]), float(self._problem.row_upper[row])
        error = self._rows[row].error + abs(upper - lower) * (0.5 + ROUNDING)
        return self._rows[row]._replace(constant=-(lower + upper) / 2, error=error)

    def _build_residual(self, builder: TapeBuilder, index: int) -> LinearSum:
        source = self._sources[index]
        if isinstance(source, int):
            return builder.linearize_sum(self._subtract_side(source))
        value = self._add_definition(builder, index, source.column)
        return LinearSum(0.0, [(value, 1.0), (builder.column_nodes[source.column], -1.0)])

    def _add_constraint(self, builder: TapeBuilder, row: int) -> None:
        """A row of integers alone keeps its tolerance, as its data may be truncated fractions."""
        problem, total = self._problem, self._rows[row]
        lower, upper = float(problem.row_lower[row]), float(problem.row_upper[row])
        if not self._build_equation(row).variables:
            lower -= FEASIBILITY * max(abs(lower), 1.0)
            upper += FEASIBILITY * max(abs(upper), 1.0)
        builder.set_bounds(builder.add_sum(builder.linearize_sum(total)), lower, upper)


def _find_identities(problem: Problem) -> list[tuple[int, int, float]]:
    """Return (row, column, error) where a column holds only the rounding error of an equality.

    The expansion adds such rows to state what the others imply, so they define no variable.
    """
    A = sparse.coo_array(problem.A)
    is_slack = (problem.c == 0) & ~find_nonlinear_columns(problem)
    is_slack &= np.bincount(A.col, minlength=problem.n) == 1
    errors = np.abs(A.data) * np.maximum(-problem.lower, problem.upper)[A.col] * (1 + ROUNDING)
    mask = is_slack[A.col] & find_equalities(problem)[A.row] & (errors < NEGLIGIBLE_ERROR)
    mask &= np.bincount(A.row[mask], minlength=problem.m)[A.row] == 1
    return list(zip(*(part[mask].tolist() for part in (A.row, A.col, errors)), strict=True))


def _compute_threshold(maximum: Maximum) -> float:
    """A slack with a negative limit must be selected even where both are zero."""
    first, second = maximum.slacks
    return -math.inf if first.limit < 0 else math.inf if second.limit < 0 else 0.0


def _read_rows(problem: Problem) -> list[QuadraticSum]:
    """Return the rows, each with the error that presolve may have left in its sides."""
    A, (rows, *products) = problem.A, problem.products
    linear = list(zip(A.indices.tolist(), A.data.tolist(), strict=True))
    triples = list(zip(*(part.tolist() for part in products), strict=True))
    starts, ends = A.indptr.tolist(), np.searchsorted(rows, np.arange(problem.m + 1)).tolist()
    return [
        QuadraticSum(0.0, linear[starts[i] : starts[i + 1]], triples[ends[i] : ends[i + 1]], error)
        for i, error in enumerate(bound_side_errors(problem).tolist())
    ]


def _read_objective(problem: Problem) -> QuadraticSum:
    Q, columns = sparse.coo_array(sparse.triu(problem.Q)), np.flatnonzero(problem.c)
    values = np.where(Q.row == Q.col, Q.data, 2 * Q.data)
    products = zip(Q.row.tolist(), Q.col.tolist(), values.tolist(), strict=True)
    return QuadraticSum(
        problem.constant,
        list(zip(columns.tolist(), problem.c[columns].tolist(), strict=True)),
        [product for product in products if product[2]],
    )
