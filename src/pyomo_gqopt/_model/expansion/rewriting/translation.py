"""Reads graph nodes as forms, and appends forms to a copy of the graph."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_gqopt._model.expansion.rewriting.forms import (
    ONE,
    Form,
    Forms,
    Monomial,
    add_forms,
)
from pyomo_gqopt._model.expression_graph import ExpressionGraph
from pyomo_gqopt._model.graph_builder import NodeKind
from pyomo_gqopt._model.operators.table import Op, has_jumps

# A node beyond these limits is an opaque atom, which keeps the work per node constant.
_MAX_DEPTH, _MAX_TERMS, _MAX_ATOMS = 16, 24, 60
_MAX_INTEGER_POWER = 6  # a higher power is a call
_ARRAYS = "kinds", "ops", "parameters", "starts", "first", "second", "coefficients"

Term = tuple[int, int, float]  # coefficient·first·second as (first, second, coefficient)


class Translator:
    """`lifted_nodes` are new products that need a column of their own to be detected as concave."""

    def __init__(self, graph: ExpressionGraph) -> None:
        self.forms, self.lifted_nodes, self._graph = Forms(), set[int](), graph
        self._arrays: dict[str, list] = {name: getattr(graph, name).tolist() for name in _ARRAYS}
        self._node_forms: dict[int, Form] = {-1: ONE}
        self._atom_nodes: dict[int, int] = {}
        self._node_atoms: dict[int, frozenset[int]] = {}

    def build_graph(self) -> ExpressionGraph:
        """Return the changed graph. New nodes come last, so it is not in topological order."""
        graph = self._graph
        arrays: dict[str, Any] = {
            name: np.array(self._arrays[name], getattr(graph, name).dtype) for name in _ARRAYS
        }
        return replace(graph, **arrays)

    def get_terms(self, node: int, positions: list[int] | None = None) -> list[Term]:
        start, end = self._arrays["starts"][node : node + 2]
        first, second, coefficients = (self._arrays[name] for name in _ARRAYS[-3:])
        indices = range(start, end) if positions is None else (start + k for k in positions)
        return [(first[k], second[k], coefficients[k]) for k in indices]

    def get_read_atoms(self, terms: list[Term]) -> frozenset[int]:
        """Return the atoms that were read for `terms`, including those that have cancelled."""
        parts = (self._node_atoms.get(node, ()) for term in terms for node in term[:2])
        return frozenset[int]().union(*parts)

    def read_node(self, node: int, depth: int = 0) -> Form:
        if node not in self._node_forms:
            try:
                form = self._read_operation(node, depth + 1) if depth < _MAX_DEPTH else None
            except (ArithmeticError, ValueError):
                form = None
            atoms = self.forms.get_contents(form or {})
            if form is None or len(form) > _MAX_TERMS or len(atoms) > _MAX_ATOMS:
                form = self._add_leaf(node)
                atoms = self.forms.get_contents(form)
            else:
                atoms |= self.get_read_atoms(self.get_terms(node))
            self._node_forms[node], self._node_atoms[node] = form, atoms
        return self._node_forms[node]

    def read_term(self, term: Term, depth: int = 0) -> Form:
        first, second = (self.read_node(node, depth) for node in term[:2])
        product = first if term[1] < 0 else self.forms.build_product((first, 1), (second, 1))
        return add_forms((term[2], product))

    def _read_operation(self, node: int, depth: int) -> Form | None:
        forms, kind, terms = self.forms, self._arrays["kinds"][node], self.get_terms(node)
        op, parameter = Op(self._arrays["ops"][node]), self._arrays["parameters"][node]
        if kind == NodeKind.SUM and len(terms) <= _MAX_TERMS:
            return add_forms(*((1.0, self.read_term(term, depth)) for term in terms))
        if not NodeKind.QUOTIENT <= kind <= NodeKind.CALL or has_jumps(op):
            return None
        operand, last = (self.read_node(terms[k][0], depth) for k in (0, -1))
        if kind == NodeKind.QUOTIENT:
            return forms.build_product((operand, 1), (last, -1))
        if kind == NodeKind.VARIABLE_POWER:
            if not forms.compute_range(operand)[0] > 0:
                return None
            logarithm = forms.build_call(Op.LOG, operand)
            return forms.build_call(Op.EXP, forms.build_product((last, 1), (logarithm, 1)))
        if kind == NodeKind.POWER:
            if parameter % 1 == 0 and abs(parameter) <= _MAX_INTEGER_POWER:
                return forms.build_product((operand, int(parameter)))
            return forms.build_call(Op.POWER, operand, parameter)
        if op == Op.LOG and parameter:
            return add_forms((1 / math.log(parameter), forms.build_call(op, operand)))
        return forms.build_call(op, operand, parameter)

    def _add_leaf(self, node: int) -> Form:
        graph = self._graph
        if node >= graph.variable_count:
            is_smooth = self._arrays["kinds"][node] < NodeKind.CALL
            return self.forms.add_leaf(node, (-math.inf, math.inf), is_smooth)
        low, high = float(graph.lower[node]), float(graph.upper[node])
        return self.forms.add_leaf(node, (low, high), low < high and not graph.integer[node])

    def replace_node(self, node: int, form: Form, new_node: int) -> None:
        """Make `node` the sum of the single term `new_node`, which equals `form`."""
        self._arrays["kinds"][node], self._node_forms[node] = NodeKind.SUM, form
        self.replace_terms(node, [*range(len(self.get_terms(node)))], form, new_node)
        self._node_atoms[node] = self._node_atoms[new_node]

    def replace_terms(self, node: int, positions: list[int], form: Form, new_node: int) -> None:
        atoms = self.get_read_atoms(self.get_terms(node, positions))
        self._node_forms[new_node] = form
        self._node_atoms[new_node] = atoms | self.forms.get_contents(form)
        for position in positions:
            term = (new_node, -1, 1.0) if position == positions[0] else (-1, -1, 0.0)
            for name, value in zip(_ARRAYS[-3:], term, strict=True):
                self._arrays[name][self._arrays["starts"][node] + position] = value

    def write_form(self, form: Form, domain_atoms: tuple[int, ...] = ()) -> int:
        """Return a new node. It has a value only where the `domain_atoms` have one."""
        terms = [(self._write_monomial(monomial), -1, a) for monomial, a in form.items()]
        terms += [(self._write_atom(index), -1, 0.0) for index in domain_atoms]
        return self._add_node(NodeKind.SUM, terms)

    def _write_monomial(self, monomial: Monomial) -> int:
        powers, factors = dict(monomial), []
        for index, power in monomial:
            atom = self.forms.atoms[index]
            ratio = self.forms.factorise(atom.form)[1] if atom.op == Op.LOG_MEAN else ()
            for base in (j for j, p in ratio if p == -1 and power * powers.get(j, 0) >= power**2):
                mean = self._multiply_nodes(self._write_atom(base), self._write_atom(index))
                self.lifted_nodes.add(mean)
                factors.append((mean, power))
                powers[base], powers[index] = powers[base] - power, 0
                break
        factors += [(self._write_atom(index), power) for index, power in powers.items() if power]
        total = -1
        for node, power in sorted(factors, key=lambda factor: factor[1] < 0):
            if abs(power) > 1:
                node = self._add_node(NodeKind.POWER, [(node, -1, 1.0)], parameter=abs(power))
            if power < 0:
                numerator = total if total >= 0 else self.write_form(ONE)
                total = self._add_node(NodeKind.QUOTIENT, [(numerator, -1, 1.0), (node, -1, 1.0)])
            else:
                total = self._multiply_nodes(total, node) if total >= 0 else node
        return total

    def _write_atom(self, index: int) -> int:
        if index not in self._atom_nodes:
            atom = self.forms.atoms[index]
            node = atom.node if atom.node >= 0 else self.write_form(atom.form)
            if atom.op is not None:
                node = self._add_node(NodeKind.CALL, [(node, -1, 1.0)], atom.op, atom.parameter)
            self._atom_nodes[index] = node
        return self._atom_nodes[index]

    def _multiply_nodes(self, first: int, second: int) -> int:
        return self._add_node(NodeKind.SUM, [(first, second, 1.0)])

    def _add_node(
        self, kind: NodeKind, terms: list[Term], op: int = 0, parameter: float = 0
    ) -> int:
        arrays = self._arrays
        for term in terms:
            for name, value in zip(_ARRAYS[-3:], term, strict=True):
                arrays[name].append(value)
        for name, value in zip(_ARRAYS, (kind, op, parameter, len(arrays["first"])), strict=False):
            arrays[name].append(value)
        return len(arrays["kinds"]) - 1
