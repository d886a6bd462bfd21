"""Proves a problem unbounded along a path on which the arguments of functions change.

Some variables go to infinity or to a pole, and others follow from rows. The leading terms then show
that every row holds eventually, and that the objective goes to −∞.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from pyomo_gqopt._methods.spatial.unboundedness.asymptotes import (
    BOUNDED,
    Asymptote,
    UnknownAsymptoteError,
    add_asymptotes,
    apply_call,
    multiply_asymptotes,
)
from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._relaxation.reformulation.graph import Graph, Node
from pyomo_gqopt._relaxation.reformulation.terms import collect_terms

_MAX_TERMS = 5000
_MAX_WORK = 20_000  # terms evaluated
_MAX_DEPTH = 100
_MAX_DEPENDENT_COLUMNS = 20
_DIVERGING_VALUE = 1e3

Terms = list[tuple[float, Node]]


def find_unbounded_function_path(problem: Problem, x: Floats, incumbent: Floats) -> Bools | None:
    """Return the mask of columns that change along a path from the feasible `x`, or None.

    The variables that are largest in `incumbent` are tried first.
    """
    if problem.n + problem.term_count > _MAX_TERMS:
        return None
    search = _PathSearch(problem, x)
    for moves in _generate_moves(problem, x, incumbent):
        if search.work > _MAX_WORK:
            break
        with contextlib.suppress(ArithmeticError):
            if (mask := search.follow_path(moves)) is not None:
                return mask
    return None


def _find_movable_columns(problem: Problem) -> Bools:
    mask = ~problem.auxiliary & (problem.lower < problem.upper)
    for sos in problem.sos:
        mask[sos.variables] = False
    return mask


def _generate_moves(
    problem: Problem, x: Floats, incumbent: Floats
) -> Iterator[dict[int, Asymptote]]:
    is_movable, rays = _find_movable_columns(problem), []
    for j in np.argsort(-np.abs(incumbent), kind="stable").tolist():
        for sign, bound in (1.0, problem.upper[j]), (-1.0, problem.lower[j]):
            if is_movable[j] and math.isinf(bound):
                rays.append((j, Asymptote(float(x[j]), (sign, sign), (1.0, 0.0, 0.0))))
    diverging = {j: ray for j, ray in rays if ray.get_sign() * incumbent[j] > _DIVERGING_VALUE}
    if len(diverging) > 1:
        yield diverging
    for j, call in zip(problem.functions.argument.tolist(), problem.functions.calls, strict=True):
        pole = float(-call["shift"] / call["scale"])
        has_pole = call["op"] == Op.LOG or (call["op"] == Op.POWER and call["parameter"] < 0)
        for sign in (1.0, -1.0) if has_pole and is_movable[j] and not problem.integer[j] else ():
            if problem.lower[j] <= pole <= problem.upper[j]:
                yield {j: Asymptote(pole, (sign, sign), (-1.0, 0.0, 0.0))}
    yield from ({j: ray} for j, ray in rays)


class _PathSearch:
    """`_rows[m]` is the objective."""

    def __init__(self, problem: Problem, x: Floats) -> None:
        self.work, self._problem, self._x, self._graph = 0, problem, x.tolist(), Graph(problem)
        self._rows: list[Terms] = [[] for _ in range(problem.m + 1)]
        for row, i, j, a in zip(*(part.tolist() for part in collect_terms(problem)), strict=True):
            self._rows[row].append((a, (i, j)))
        self._may_depend = _find_movable_columns(problem) & ~problem.integer
        self._may_depend &= np.isinf(problem.widths)
        self._tight_rows: dict[int, tuple[int, float]] = {}  # by column: its row and the side
        self._values: dict[int, Asymptote] = {}

    def follow_path(self, moves: dict[int, Asymptote]) -> Bools | None:
        """Let one more variable follow a row until all rows hold and the objective diverges."""
        problem = self._problem
        sums = self._graph.sums.items()
        self._tight_rows = {j: (row, problem.row_upper[row]) for j, (row, *_) in sums}
        for _ in range(_MAX_DEPENDENT_COLUMNS):
            self._values = dict(moves)
            tight = {row for row, _ in self._tight_rows.values()}
            activities = {
                row: self._add_terms(self._rows[row])
                for row in range(problem.m)
                if row not in tight and self._is_moving(self._rows[row])
            }
            violated = [
                row
                for row, activity in activities.items()
                if not _is_within(activity, problem.row_lower[row], problem.row_upper[row])
            ]
            objective = self._add_terms(self._rows[-1])
            if not violated and objective.order > BOUNDED and objective.get_sign() < 0:
                return self._check_bounds()
            if not any(self._make_tight(row, bool(violated)) for row in violated[:1] or activities):
                break
        return None

    def _check_bounds(self) -> Bools | None:
        problem = self._problem
        values = [self._evaluate_column(j, 0) for j in range(problem.n)]
        is_changed = np.array([not self._is_unchanged(j) for j in range(problem.n)])
        for j in np.flatnonzero(is_changed).tolist():
            if not _is_within(values[j], problem.lower[j], problem.upper[j]):
                return None
        return is_changed

    def _is_unchanged(self, j: int) -> bool:
        return j < 0 or self._evaluate_column(j, 0) == Asymptote(self._x[j])

    def _is_moving(self, terms: Terms) -> bool:
        """A product with a factor that stays at zero does not move."""
        return any(
            not all(map(self._is_unchanged, node))
            and not any(j >= 0 and not self._x[j] and self._is_unchanged(j) for j in node)
            for _, node in terms
        )

    def _make_tight(self, row: int, is_violated: bool) -> bool:
        """Let a variable follow from `row`. Unless that is violated, it must have a cost."""
        problem = self._problem
        for _, (j, other) in self._rows[row]:
            is_free = other < 0 and self._may_depend[j] and j not in self._tight_rows
            if is_free and self._is_unchanged(j) and (is_violated or problem.c[j]):
                upper = problem.row_upper[row]
                self._tight_rows[j] = row, upper if upper < math.inf else problem.row_lower[row]
                return True
        return False

    def _add_terms(self, terms: Terms, depth: int = 0, constant: float = 0.0) -> Asymptote:
        self.work += len(terms)
        products = [Asymptote(constant)]
        for a, (i, j) in terms:
            product = multiply_asymptotes(Asymptote(a), self._evaluate_column(i, depth))
            if j >= 0:
                product = multiply_asymptotes(product, self._evaluate_column(j, depth))
            products.append(product)
        return add_asymptotes(products)

    def _evaluate_column(self, j: int, depth: int) -> Asymptote:
        if depth > _MAX_DEPTH:  # also for a cycle of definitions
            raise UnknownAsymptoteError
        if j not in self._values:
            value = Asymptote(self._x[j])
            if j in self._graph.calls:
                argument, call = self._graph.calls[j]
                inner = self._evaluate_column(argument, depth + 1)
                value = value if inner == Asymptote(self._x[argument]) else apply_call(call, inner)
            elif j in self._tight_rows:
                row, side = self._tight_rows[j]
                pivot = next(a for a, node in self._rows[row] if node == (j, -1))
                others = [(-a / pivot, node) for a, node in self._rows[row] if node != (j, -1)]
                followed = self._add_terms(others, depth + 1, float(side / pivot))
                value = followed if self._is_moving(others) else value
            self._values[j] = value
        return self._values[j]


def _is_within(value: Asymptote, low: float, high: float) -> bool:
    for sign, side in (1, low), (-1, high):
        excess = add_asymptotes([value, Asymptote(-float(side))]) if math.isfinite(side) else None
        if excess is None or excess.get_sign() == sign or excess == Asymptote(0.0):
            continue
        end = excess.constant + excess.coefficient[sign < 0]
        if not (excess.order == BOUNDED and sign * end >= 0):
            return False
    return True
