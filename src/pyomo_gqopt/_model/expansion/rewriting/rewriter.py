"""Applies the rewrite rules to the quotients and logarithms of an ExpressionGraph."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._model.arrays import Bools
from pyomo_gqopt._model.expansion.rewriting.cancellation import cancel_common_roots
from pyomo_gqopt._model.expansion.rewriting.forms import Form, add_forms
from pyomo_gqopt._model.expansion.rewriting.saturation import (
    extract_exprels,
    extract_logistics,
    split_logarithm,
)
from pyomo_gqopt._model.expansion.rewriting.translation import Term, Translator
from pyomo_gqopt._model.expression_graph import ExpressionGraph, Singularity
from pyomo_gqopt._model.graph_builder import NodeKind
from pyomo_gqopt._model.operators.table import Function, Op
from pyomo_gqopt._model.polling import PollCallback

_MAX_PRODUCT_DEPTH = 4  # of the products above a quotient that are examined with it
_NODES_BETWEEN_POLLS = 100


class RewrittenGraph(NamedTuple):
    """`graph` is only for the expansion. Old nodes keep their indices, and their values if any."""

    graph: ExpressionGraph
    lifted_nodes: set[int]
    singularities: list[Singularity]


def rewrite_graph(
    graph: ExpressionGraph, poll: PollCallback, mask: Bools | None = None
) -> RewrittenGraph:
    """Remove singularities and overflow. The new graph also has values at the limit points.

    With a `mask`, only its nodes are examined.
    """
    unchanged = RewrittenGraph(graph, set(), [])
    if not (graph.kinds > NodeKind.SUM).any():
        return unchanged
    has_divisor, is_logarithm = _find_candidates(graph)
    is_term = has_divisor[graph.first] | has_divisor[graph.second]
    is_candidate = has_divisor[:-1] | is_logarithm
    is_candidate[np.searchsorted(graph.starts, np.flatnonzero(is_term), "right") - 1] = True
    if mask is not None:
        is_candidate &= mask
    if not is_candidate.any():
        return unchanged
    rewriter = _Rewriter(graph)
    for count, node in enumerate(np.flatnonzero(is_candidate).tolist(), 1):
        if count % _NODES_BETWEEN_POLLS == 0:
            poll()
        with contextlib.suppress(ArithmeticError):
            if is_logarithm[node]:
                rewriter.rewrite_logarithm(node)
            elif graph.kinds[node] == NodeKind.SUM:
                terms = is_term[graph.starts[node] : graph.starts[node + 1]]
                rewriter.rewrite_terms(node, np.flatnonzero(terms).tolist())
            elif has_divisor[node]:
                rewriter.rewrite_quotient(node)
    if not rewriter.is_changed:
        return unchanged._replace(singularities=rewriter.singularities)
    translator = rewriter.translator
    return RewrittenGraph(translator.build_graph(), translator.lifted_nodes, rewriter.singularities)


def _find_candidates(graph: ExpressionGraph) -> tuple[Bools, Bools]:
    """Return the masks of products with a variable divisor, and of logarithms to examine.

    The first has an extra entry for the operand −1.
    """
    kinds, counts = graph.kinds, np.diff(graph.starts)
    first, second = np.append(graph.first, -1), np.append(graph.second, -1)
    operand, last = first[graph.starts[:-1]], first[graph.starts[1:] - 1]
    is_product = (kinds == NodeKind.SUM) & (counts == 1)
    is_constant = is_product & (operand < 0)
    has_divisor = np.append((kinds == NodeKind.QUOTIENT) & ~is_constant[last], False)
    has_divisor[:-1] |= (kinds == NodeKind.POWER) & (graph.parameters < 0)
    is_product |= (kinds == NodeKind.QUOTIENT) | (kinds == NodeKind.POWER)
    for _ in range(_MAX_PRODUCT_DEPTH if has_divisor.any() else 0):
        inherited = has_divisor[operand] | has_divisor[second[graph.starts[:-1]]]
        has_divisor[:-1] |= is_product & inherited
    is_call = kinds == NodeKind.CALL
    is_exponential = is_call & ((graph.ops == Op.EXP) | (graph.ops == Op.COSH))
    has_exponential = (is_exponential | (kinds == NodeKind.VARIABLE_POWER)).any()
    is_logarithm = is_call & (graph.ops == Op.LOG) & (operand >= graph.variable_count)
    return has_divisor, is_logarithm & has_exponential


class _Rewriter:
    def __init__(self, graph: ExpressionGraph) -> None:
        self.translator, self.is_changed = Translator(graph), False
        self.singularities: list[Singularity] = []
        self._graph, self._forms = graph, self.translator.forms

    def rewrite_logarithm(self, node: int) -> None:
        terms = self.translator.get_terms(node)
        if form := split_logarithm(self._forms, self.translator.read_node(terms[0][0])):
            form = add_forms((1 / math.log(self._graph.parameters[node] or math.e), form))
            self.translator.replace_node(node, form, self._write_result(form, terms))

    def rewrite_quotient(self, node: int) -> None:
        original = self.translator.read_node(node)
        if form := self._simplify_quotient(node, original):
            new_node = self._write_result(form, self.translator.get_terms(node))
            self.translator.replace_node(node, form, new_node)

    def rewrite_terms(self, node: int, positions: list[int]) -> None:
        """Try each product, and then each group of terms that have a common denominator."""
        terms, groups = self.translator.get_terms(node), dict[tuple, dict[int, Form]]()
        for position in positions:
            is_product = terms[position][1] >= 0
            if not (is_product or len(positions) > 1):
                continue
            form = self.translator.read_term(terms[position])
            if not (is_product and self._replace_terms(node, [position], form)):
                monomial = self._forms.factorise(form)[1]
                denominator = tuple(factor for factor in monomial if factor[1] < 0)
                groups.setdefault(denominator, {})[position] = form
        for denominator, group in groups.items():
            if denominator and len(group) > 1:
                total = add_forms(*((1.0, form) for form in group.values()))
                self._replace_terms(node, [*group], total)

    def _replace_terms(self, node: int, positions: list[int], original: Form) -> bool:
        form = self._simplify_quotient(node, original)
        if not form and len(positions) == 1 and self._may_be_weighted_mean(original):
            form = original  # the expansion recognises it as a quotient
            self._record_singularity(node, form)
        if form:
            new_node = self._write_result(form, self.translator.get_terms(node, positions))
            self.translator.replace_terms(node, positions, form, new_node)
        return bool(form)

    def _simplify_quotient(self, node: int, original: Form) -> Form | None:
        form, distances = cancel_common_roots(self._forms, original)
        for distance in distances:
            self._record_singularity(node, distance)
        form = extract_logistics(self._forms, extract_exprels(self._forms, form))
        return None if form is original else form

    def _record_singularity(self, node: int, vanishing: Form) -> None:
        atoms = map(self._forms.atoms.__getitem__, sorted(self._forms.get_contents(vanishing)))
        leaves = tuple(atom.node for atom in atoms if atom.node >= 0 and atom.is_continuous)
        if (singularity := Singularity(node, leaves)) not in self.singularities[-1:]:
            self.singularities.append(singularity)

    def _may_be_weighted_mean(self, form: Form) -> bool:
        """Whether it divides by a sum of nonnegative terms that may all be zero."""
        forms, monomial = self._forms, self._forms.factorise(form)[1]
        numerator = forms.get_contents({tuple(item for item in monomial if item[1] > 0): 1.0})
        divisors = (forms.atoms[index] for index, power in monomial if power == -1)
        return any(
            atom.is_sum and atom.limits[0] == 0 and atom.contents & numerator for atom in divisors
        )

    def _write_result(self, form: Form, terms: list[Term]) -> int:
        """Write `form` so that it keeps the domains of the calls that only `terms` have."""
        atoms, contents = self._forms.atoms, self._forms.get_contents(form)
        means = [atoms[index].form for index in contents if atoms[index].op == Op.LOG_MEAN]
        domain_atoms = []
        for index in sorted(self.translator.get_read_atoms(terms) - contents):
            atom = atoms[index]
            if atom.node >= self._graph.variable_count:  # an opaque atom, whose domain is unknown
                domain_atoms.append(index)
            if atom.op is None or (atom.op == Op.LOG and atom.form in means):
                continue
            low, high = self._forms.compute_range(atom.form)
            min_argument, max_argument = Function(atom.op, atom.parameter).domain()
            if low < min_argument or high > max_argument:
                domain_atoms.append(index)
        self.is_changed = True
        return self.translator.write_form(form, tuple(domain_atoms))
