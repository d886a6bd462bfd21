"""Turns graph nodes into polynomials in variables and auxiliary columns, without recursion.

A multiplier is propagated down the graph, so that each term is added to the total only once.
"""

import math
from collections.abc import Generator, Mapping
from functools import cached_property

from pyomo_gqopt._model.arrays import Bools
from pyomo_gqopt._model.expansion.algebra import Algebra
from pyomo_gqopt._model.expansion.auxiliaries import Auxiliaries
from pyomo_gqopt._model.expansion.function_nodes import Walk, expand_function
from pyomo_gqopt._model.expansion.guarded import GuardedExpansion
from pyomo_gqopt._model.expansion.polynomial import Polynomial, combine_polynomials
from pyomo_gqopt._model.expansion.recentring import Recentring
from pyomo_gqopt._model.expansion.residuals import (
    find_dominant_residuals,
    find_ill_conditioned_residuals,
)
from pyomo_gqopt._model.expansion.rewriting.rewriter import rewrite_graph
from pyomo_gqopt._model.expansion.term_reader import TermReader
from pyomo_gqopt._model.expansion.weights import build_weighted_quotient
from pyomo_gqopt._model.expression_graph import ExpressionGraph, Singularity
from pyomo_gqopt._model.graph_builder import NodeKind
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.polling import PollCallback
from pyomo_gqopt._model.reference import PERIODIC_OPS

_TERMS_BETWEEN_POLLS = 5_000
_MAX_SHORT_FACTOR_SIZE = 7

# Each entry is scale·first·second, where the node −1 stands for 1.
PendingTerms = list[tuple[int, int, float]]
Expansion = Generator[int, Polynomial, None]


class Expander:
    """The graph's variables are the first columns.

    `errors` has the exception to raise for each INVALID node. `poll` is called every few thousand
    terms, and may raise. With `for_solving`, expressions are rewritten to avoid cancellation, 0/0
    and overflow. If `is_changed` is given, the other nodes are known to need no rewriting.
    """

    def __init__(
        self,
        graph: ExpressionGraph,
        errors: Mapping[int, Exception],
        poll: PollCallback,
        for_solving: bool,
        is_changed: Bools | None = None,
    ) -> None:
        self.auxiliaries, self._original = Auxiliaries(graph), graph
        self.singularities: list[Singularity] = []
        self._lifted_nodes: set[int] = set()
        self._for_solving = for_solving
        if for_solving:
            graph, self._lifted_nodes, self.singularities = rewrite_graph(graph, poll, is_changed)
        self._graph, self._errors, self._poll = graph, errors, poll
        self._kinds: list[int] = graph.kinds.tolist()
        self._terms = TermReader(graph)
        self._algebra = Algebra(self.auxiliaries, self.count_work)
        self._recentring = Recentring(graph, self.auxiliaries, for_solving)
        self._residuals: set[int] = set()  # squared sums that keep a column of their own
        if for_solving:
            self._residuals = find_ill_conditioned_residuals(graph) | find_dominant_residuals(graph)
        self._visited: set[int] = set()
        self._shared: dict[int, Polynomial] = {}
        self._guarded: dict[int, list[GuardedExpansion]] = {}
        self._work = 0

    def count_work(self, term_count: int) -> None:
        self._work += term_count
        if self._work >= _TERMS_BETWEEN_POLLS:
            self._work = 0
            self._poll()

    def are_roots_independent(self) -> bool:
        """Whether each root's expansion so far depends only on its nodes, sides and bounds."""
        if self.singularities or self._graph is not self._original:
            return False
        return not (
            self._residuals or self._guarded or "_is_unrestricted" in vars(self.auxiliaries)
        )

    def expand_root(self, root: int, side: float) -> Polynomial:
        """Return a new polynomial, which the caller may change. `side` is that of its row."""
        self._recentring.side = side
        if self._kinds[root] != NodeKind.SUM:
            walks = [self._walk_node(root)]
        else:  # most rows have only linear terms and products of variables, and need no walk
            total, pending = Polynomial(), PendingTerms()
            self.count_work(2 + self._terms.add_terms(root, 1.0, total, pending))
            if not pending:
                total.correct_rounding()
                return total
            self._recentring.side = side - total.constant
            if len(pending) == 1 and total.is_affine() and self._keep_factors(*pending[0], total):
                return total
            walks = [self._walk_terms(root, total, pending)]
        result: Polynomial | None = None
        while walks:
            try:
                node = walks[-1].send(result)  # type: ignore[arg-type]
            except StopIteration as finished:
                walks.pop()
                result = self._recentring.recentre(finished.value) if walks else finished.value
                continue
            if self._terms.is_affine(node):
                result = self._expand_affine(node)
                continue
            # A conditional is always cached, so that branches can share it with their condition.
            is_cached = node in self._visited or self._kinds[node] == NodeKind.IF_THEN_ELSE
            walks.append(self._walk_shared(node) if is_cached else self._walk_node(node))
            self._visited.add(node)
            result = None
        assert result is not None
        self._algebra.take_logarithms(result)
        return result

    def _keep_factors(self, first: int, second: int, scale: float, total: Polynomial) -> bool:
        """Add a row's only product with a column for each factor, if a variable lacks a bound.

        In x·(y − z) = 1, bounds on y − z imply bounds on x that x·y − x·z = 1 does not.
        """
        if second < 0 or not (self._for_solving and self._has_calls):
            return False
        if not (self._terms.is_affine(first) and self._terms.is_affine(second)):
            return False
        factors = self._expand_affine(first), self._expand_affine(second)
        left, right = (factor.get_columns() for factor in factors)
        ranges = [limit for factor in factors for limit in self.auxiliaries.compute_range(factor)]
        if left & right or len(left | right) < 3 or all(map(math.isfinite, ranges)):
            return False
        first_column, second_column = map(self._algebra.reduce_to_column, factors)
        self._multiply_factors(first_column, second_column, scale, total)
        total.correct_rounding()
        return True

    @cached_property
    def _has_calls(self) -> bool:
        """A quadratic model keeps its form, on which the choice of its method depends."""
        is_root = (self._graph.kinds == NodeKind.POWER) & (self._graph.parameters % 1 != 0)
        return bool((is_root | (self._graph.kinds == NodeKind.CALL)).any())

    def _expand_affine(self, node: int) -> Polynomial:
        if self._kinds[node] == NodeKind.VARIABLE:
            return Polynomial.from_column(node)
        if node not in self._shared:
            total = Polynomial()
            self.count_work(2 + self._terms.add_terms(node, 1.0, total, []))
            total.correct_rounding()
            self._shared[node] = self._recentring.recentre(total)
        return self._shared[node]

    def _walk_shared(self, node: int) -> Walk:
        """Expands a node once: nested reuse would otherwise take exponential time."""
        if node not in self._shared:
            if not self._algebra.guard.is_constant():
                return (yield from self._walk_shared_in_branch(node))
            self._shared[node] = yield from self._walk_node(node)
        return self._shared[node]

    def _walk_shared_in_branch(self, node: int) -> Walk:
        algebra, expansions = self._algebra, self._guarded.setdefault(node, [])
        guard, outer_guards, uses = algebra.guard, algebra.outer_guards, algebra.guard_use_count
        cached = next(
            (
                candidate
                for candidate in expansions
                if candidate.is_valid_under([*outer_guards, guard])
            ),
            None,
        )
        if cached := cached or next(
            (candidate for candidate in expansions if candidate.try_add_guard(guard)), None
        ):
            algebra.guard_use_count += 1
            return cached.polynomial
        # A separate guard column weakens the relaxation, so the first expansion has none.
        is_open = len(expansions) == 1
        expansion = GuardedExpansion(guard, self.auxiliaries, is_open)
        algebra.guard, algebra.outer_guards = expansion.guard, [] if is_open else outer_guards
        expansion.polynomial = yield from self._walk_node(node)
        algebra.guard, algebra.outer_guards = guard, outer_guards
        if algebra.guard_use_count > uses:
            expansions.append(expansion)
        else:
            self._shared[node] = expansion.polynomial
        return expansion.polynomial

    def _walk_node(self, root: int) -> Walk:
        walk = self._walk_terms(root, Polynomial(), [(root, -1, 1.0)])
        return self._reduce_result(walk) if root in self._lifted_nodes else walk

    def _reduce_result(self, walk: Walk) -> Walk:
        return self._algebra.reduce_to_column((yield from walk))

    def _walk_terms(self, root: int, total: Polynomial, pending: PendingTerms) -> Walk:
        seen = set()
        while pending:
            node, second, scale = pending.pop()
            kind = self._kinds[node]
            self.count_work(2)
            if second >= 0:
                yield from self._add_product(node, second, scale, total)
            elif kind == NodeKind.VARIABLE:
                total.add_monomial((node,), scale)
            elif node in seen or (node != root and self._is_cached(node)):
                self._visited.add(node)
                total.add((yield node), scale)
            else:
                seen.add(node)
                if kind == NodeKind.SUM:
                    self.count_work(self._terms.add_terms(node, scale, total, pending))
                else:
                    yield from self._add_operation(node, scale, total, pending)
        total.correct_rounding()
        return total

    def _is_cached(self, node: int) -> bool:
        if self._kinds[node] == NodeKind.IF_THEN_ELSE:
            return True
        return node in self._shared and not self._terms.is_affine(node)

    def _add_operation(
        self, node: int, scale: float, total: Polynomial, pending: PendingTerms
    ) -> Expansion:
        kind, operands = self._kinds[node], self._terms.get_operands(node)
        if kind == NodeKind.INVALID:
            raise self._errors[node]
        if kind == NodeKind.POWER:
            base = yield operands[0]
            base = self._algebra.reduce_to_column(base) if operands[0] in self._residuals else base
            self._add_power(base, float(self._graph.parameters[node]), scale, total)
        elif kind == NodeKind.VARIABLE_POWER:
            base, exponent = (yield operands[0]), (yield operands[1])
            if exponent.is_constant():
                self._add_power(base, exponent.constant, scale, total)
            else:
                total.add(self._algebra.build_variable_power(base, exponent), scale)
        elif kind == NodeKind.QUOTIENT:
            divisor = yield operands[1]
            if divisor.is_constant():
                pending.append((operands[0], -1, scale / divisor.constant))
            else:
                numerator = yield operands[0]
                total.add((yield from self._build_quotient(node, numerator, divisor)), scale)
        elif kind == NodeKind.CALL and (op := int(self._graph.ops[node])) in PERIODIC_OPS:
            angle = self._recentring.reduce_angle((yield operands[0]))
            total.add(self._algebra.build_call(Op(op), angle), scale)
        else:
            walk = expand_function(self._graph, node, operands, self._algebra)
            total.add((yield from walk), scale)

    def _build_quotient(self, node: int, numerator: Polynomial, divisor: Polynomial) -> Walk:
        numerator_node, divisor_node = self._terms.get_operands(node)
        if self._for_solving and node not in self._logarithm_arguments:
            weighted = build_weighted_quotient(numerator, divisor, self._algebra, self.auxiliaries)
            if weighted is not None:
                if node < len(self._original.kinds):
                    self.singularities.append(Singularity(node, (divisor_node,)))
                return weighted
        base, coefficient = self._match_square(numerator_node)
        is_separate = not divisor.get_columns() <= numerator.get_columns()
        if base >= 0 and numerator.count_terms() > 1 and is_separate and self._for_solving:
            # The expanded square would lose its sign, and the convexity of x²/y.
            column = Polynomial.from_column(self.auxiliaries.define_column((yield base)))
            numerator = self._algebra.build_product(coefficient * column, column)
        base, coefficient = self._match_square(divisor_node)
        if base >= 0 and divisor.count_terms() > 1:  # the expanded square would hide the pole
            reciprocal = self._algebra.build_power((yield base), -2.0)
            if numerator.count_terms() > 1:
                numerator = self._algebra.reduce_to_column(numerator)
            numerator = 1 / coefficient * numerator
            return self._algebra.build_product(numerator, reciprocal)
        return self._algebra.build_quotient(numerator, divisor)

    def _match_square(self, node: int) -> tuple[int, float]:
        """Return b and c if `node` is c·b². Otherwise b is −1."""
        first, second, coefficient = self._terms.get_single_term(node) or (node, -1, 1.0)
        if second >= 0 or first < 0:
            return first if first == second else -1, coefficient
        is_square = self._kinds[first] == NodeKind.POWER and self._graph.parameters[first] == 2
        return self._terms.get_operands(first)[0] if is_square else -1, coefficient

    @cached_property
    def _logarithm_arguments(self) -> set[int]:
        """These get no weights, whose bounds would hide that x·log(x/(x + y)) is convex."""
        graph = self._graph
        is_logarithm = (graph.kinds == NodeKind.CALL) & (graph.ops == Op.LOG)
        return set(graph.first[graph.starts[:-1][is_logarithm]].tolist())

    def _add_power(
        self, base: Polynomial, exponent: float, scale: float, total: Polynomial
    ) -> None:
        if base.is_constant():
            total.add(self._algebra.build_call(Op.POWER, base, exponent), scale)
        elif exponent == 2 and base.is_affine():
            self._multiply_factors(base, base, scale, total)
        else:
            self._algebra.add_power(base, exponent, scale, total)

    def _add_product(self, first: int, second: int, scale: float, total: Polynomial) -> Expansion:
        first, coefficient, arguments = self._collect_exponentials(first, second)
        if len(arguments) > 1:  # eᵃ·eᵇ is one function, and a convex one
            exponents = []
            for argument in arguments:
                exponents.append((1.0, (yield argument)))
            left = Polynomial(1.0) if first < 0 else (yield first)
            right = self._algebra.build_call(Op.EXP, combine_polynomials(*exponents))
            self._multiply_factors(left, right, scale * coefficient, total)
            return
        left = yield first
        left = self._algebra.reduce_to_column(left) if first in self._residuals else left
        self._multiply_factors(left, left if second == first else (yield second), scale, total)

    def _collect_exponentials(self, first: int, second: int) -> tuple[int, float, list[int]]:
        """Write first·second as coefficient·node·exp(Σ arguments), if there are two arguments."""
        node, coefficient, arguments = first, 1.0, []
        while self._is_exponential(second):
            arguments += self._terms.get_operands(second)
            if self._is_exponential(node):
                node, second = -1, node
            elif node >= 0 and (term := self._terms.get_single_term(node)):
                left, right = (-1, term[0]) if term[1] < 0 else term[:2]
                if not self._is_exponential(right):
                    break
                node, second, coefficient = left, right, coefficient * term[2]
            else:
                break
        return (node, coefficient, arguments) if len(arguments) > 1 else (first, 1.0, [])

    def _is_exponential(self, node: int) -> bool:
        return node >= 0 and self._kinds[node] == NodeKind.CALL and self._graph.ops[node] == Op.EXP

    def _multiply_factors(
        self, left: Polynomial, right: Polynomial, scale: float, total: Polynomial
    ) -> None:
        left, right = self._recentring.recentre_factors(left, right)
        is_short = max(len(left.linear), len(right.linear)) < _MAX_SHORT_FACTOR_SIZE
        if is_short and not self.auxiliaries.calls and left.is_affine() and right.is_affine():
            total.add_product(left, right, scale)
        elif left.is_constant():
            total.add(right, scale * left.constant)
        else:
            self._algebra.add_product(left, right, scale, total)
