"""Computes locks: the sides from which the LP must estimate each auxiliary variable.

They follow from the composition rules. A variable that the objective and the rows only bound from
above needs only an underestimator. If its function is convex, tangents suffice, and a model of such
functions needs no spatial branching. Locks guide only separation and branching: no bound depends on
them.
"""

import math
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.operators.table import Function, Op
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._relaxation.reformulation.composites import (
    Composite,
    CompositeDetector,
    find_norms,
)
from pyomo_gqopt._relaxation.reformulation.graph import Call, Graph, Node
from pyomo_gqopt._relaxation.reformulation.terms import collect_terms

FROM_BELOW, FROM_ABOVE = 1, 2
_COLUMNS_BETWEEN_POLLS = 500
_BOTH = FROM_BELOW | FROM_ABOVE
# A bound is not redundant if it is tighter than the implied one by this fraction.
_BINDING_TOLERANCE = 1e-7


class LockedCall(NamedTuple):
    result: Node
    argument: int
    call: Call
    locks: int


class Locks:
    """The locks of a problem. `row_lower` and `row_upper` omit the unlocked sides of definitions.

    `covered` has the sides of products that a composite or a call estimates instead of their
    envelopes. `original_box` is the box before propagation, whose bounds on auxiliaries are
    constraints. If `should_stop()`, the result is incomplete and must be discarded.
    """

    def __init__(self, problem: Problem, original_box: Floats, should_stop: StopCallback) -> None:
        self.row_lower, self.row_upper = problem.row_lower, problem.row_upper
        self.calls: list[LockedCall] = []
        self.composites: dict[Node, Composite] = {}
        self.covered: dict[Node, int] = {}
        self.norms: list[Any] = []
        if not problem.function_count:
            return
        self.row_lower, self.row_upper = problem.row_lower.copy(), problem.row_upper.copy()
        self._graph = graph = Graph(problem)
        self._detector = CompositeDetector(graph)
        self._norms = find_norms(problem, graph, should_stop)
        self._column_locks, self._product_locks = [0] * problem.n, dict[Node, int]()
        self._univariate: dict[Node, tuple[int, Call, int]] = {}
        self._add_row_locks(problem)
        self._add_bound_locks(original_box.T.tolist())
        for index, column in enumerate(reversed(graph.order)):
            if index % _COLUMNS_BETWEEN_POLLS == 0 and should_stop():
                return
            if column in graph.calls:
                self._propagate_call(column)
            else:
                self._propagate_sum(problem, column)
        self.calls += [LockedCall(node, *entry) for node, entry in self._univariate.items()]

    def _add_row_locks(self, problem: Problem) -> None:
        sides = FROM_BELOW * (self.row_upper < math.inf) + FROM_ABOVE * (self.row_lower > -math.inf)
        sides = np.r_[sides, FROM_BELOW]
        sides[[definition.row for definition in self._graph.sums.values()]] = 0
        row, i, j, a = collect_terms(problem)
        mask = (problem.auxiliary[i] | (problem.auxiliary[j] & (j >= 0))) & (sides[row] > 0)
        for locks, first, second, sign in (
            np.c_[sides[row], i, j, np.sign(a)][mask].astype(int).tolist()
        ):
            self._add_locks((first, second), _transfer_locks(locks, sign))
        arguments = [self._graph.calls[column][0] for column in self._graph.cyclic]
        for column in chain(self._graph.cyclic, arguments, *(sos.variables for sos in problem.sos)):
            self._column_locks[column] = _BOTH

    def _add_bound_locks(self, box: list[list[float]]) -> None:
        squares = set()  # sums of squares are nonnegative regardless of their intervals
        for result, (argument, call) in self._graph.calls.items():
            low, high = Function(*call).domain()
            box[argument] = [max(box[argument][0], low), min(box[argument][1], high)]
            if result in self._norms:
                squares.add((argument, low if call.scale > 0 else high))
        for column in self._graph.order:
            low, high = self._graph.compute_implied_range(column, box)
            lower, upper = box[column]
            if (
                lower - _BINDING_TOLERANCE * abs(lower) - 1e-12 > low
                and (column, lower) not in squares
            ):
                self._column_locks[column] |= FROM_ABOVE
            if (
                upper + _BINDING_TOLERANCE * abs(upper) + 1e-12 < high
                and (column, upper) not in squares
            ):
                self._column_locks[column] |= FROM_BELOW

    def _propagate_sum(self, problem: Problem, column: int) -> None:
        (row, _, terms), locks = self._graph.sums[column], self._column_locks[column]
        if problem.integer[column] and any(
            not problem.integer[[i, j][: 1 + (j >= 0)]].all() for _, (i, j) in terms
        ):
            locks = _BOTH
        for coefficient, node in terms:
            self._add_locks(node, _transfer_locks(locks, coefficient))
        # The row has the column on one side and its terms on the other.
        entries = slice(problem.A.indptr[row], problem.A.indptr[row + 1])
        result_coefficient = problem.A.data[entries][problem.A.indices[entries] == column][0]
        row_locks = _transfer_locks(locks, -result_coefficient)
        if not row_locks & FROM_BELOW:
            self.row_upper[row] = math.inf
        if not row_locks & FROM_ABOVE:
            self.row_lower[row] = -math.inf

    def _propagate_call(self, column: int) -> None:
        argument, call = self._graph.calls[column]
        locks = self._column_locks[column]
        if locks and self._cover_by_univariate((column, -1), locks):
            locks = 0
        locks = self._cover_by_composite((column, -1), locks)
        if locks & FROM_BELOW and column in self._norms:
            locks -= FROM_BELOW
            self.norms.append(self._norms[column])
            for member in self._norms[column][1:, :-1].indices.tolist():
                self._column_locks[member] = _BOTH
        self.calls.append(LockedCall((column, -1), argument, call, locks))
        *_, increasing, decreasing = Function(*call).shape(self._graph.get_range(argument))
        is_pole = call.op == Op.POWER and call.parameter < 0 and not (increasing or decreasing)
        self._column_locks[argument] |= (
            _BOTH if is_pole else _transfer_locks(locks, increasing - decreasing)
        )

    def _add_locks(self, node: Node, locks: int) -> None:
        i, j = node
        if j < 0:
            self._column_locks[i] |= locks
            return
        old = self._product_locks.get(node, 0)
        self._product_locks[node], new = old | locks, locks & ~old
        if not new or self._cover_by_univariate(node, old | locks):
            return
        new = self._cover_by_composite(node, new)
        self._column_locks[i] |= _transfer_locks(new, self._graph.get_sign(j))
        self._column_locks[j] |= _transfer_locks(new, self._graph.get_sign(i))

    def _cover_by_univariate(self, node: Node, locks: int) -> bool:
        univariate = self._detector.detect_univariate(node)
        if univariate:
            argument, call = univariate
            self._univariate[node], self.covered[node] = (argument, call, locks), _BOTH
            *_, increasing, decreasing = Function(*call).shape(self._graph.get_range(argument))
            self._column_locks[argument] |= _transfer_locks(locks, increasing - decreasing)
        return univariate is not None

    def _cover_by_composite(self, node: Node, locks: int) -> int:
        composite = self._detector.detect_composite(node) if locks else None
        if composite is None or not locks & (
            covered_locks := _transfer_locks(FROM_BELOW, composite.side)
        ):
            return locks
        self.composites[node], self.covered[node] = composite, covered_locks
        for member in composite.members:
            if member.power:
                operand_locks = _transfer_locks(covered_locks, member.monotonicity)
                self._column_locks[member.column] |= operand_locks
        return locks - covered_locks


def _transfer_locks(locks: int, monotonicity: float) -> int:
    """Return an operand's locks if the result is increasing (> 0), decreasing or neither (0)."""
    if monotonicity > 0 or locks in (0, _BOTH):
        return locks
    return _BOTH - locks if monotonicity < 0 else _BOTH
