"""Values, rounding errors and gradients of the nodes of an ExpressionGraph."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, fabs, floor, fma, isfinite
from libcpp.queue cimport priority_queue
from libcpp.vector cimport vector

from pyomo_gqopt._model cimport node_rules
from pyomo_gqopt._model.graph_builder cimport NO_NODE, NodeKind
from pyomo_gqopt._model.node_rules cimport Operation

import numpy as np

from pyomo_gqopt._model import tolerances

cdef double ROUNDING = tolerances.ROUNDING


cdef struct NodeValue:
    double value  # in plain arithmetic, as the user's script computes it; NaN if there is none
    double correction  # what rounding removed from the sums and products within `value`
    double error  # the effect of rounding in the variables, the data and the functions
    double magnitude  # the value with every term of every sum taken in absolute value


cdef NodeValue ONE = NodeValue(1.0, 0.0, 0.0, 1.0)


@cython.final
cdef class Evaluation:
    """A forward sweep over `graph` at `x`. Overflow and a violated domain give NaN."""

    cdef const int[::1] _kinds, _ops, _starts, _first, _second
    cdef const double[::1] _parameters, _coefficients
    cdef vector[NodeValue] _nodes
    cdef vector[double] _adjoints, _operands
    cdef vector[char] _is_queued
    cdef priority_queue[int] _queue

    def __init__(self, graph, const double[::1] x):
        cdef const unsigned char[::1] integer = graph.integer.view(np.uint8)
        cdef int k
        self._kinds, self._ops, self._parameters = graph.kinds, graph.ops, graph.parameters
        self._starts, self._first, self._second = graph.starts, graph.first, graph.second
        self._coefficients = graph.coefficients
        self._nodes.resize(self._kinds.shape[0])
        with nogil:
            for k in range(integer.shape[0]):
                self._nodes[k] = NodeValue(
                    x[k], 0.0, 0.0 if integer[k] else DBL_EPSILON * fabs(x[k]), fabs(x[k])
                )
            for k in range(integer.shape[0], self._kinds.shape[0]):
                if self._kinds[k] == NodeKind.SUM:
                    self._nodes[k] = self._evaluate_sum(k)
                else:
                    self._nodes[k] = self._evaluate_operation(k)
                if not isfinite(self._nodes[k].value):
                    self._nodes[k].value = NAN

    def get_value(self, int node):
        """Return the value of `node`, as if its sums were computed in twice the precision."""
        return self._nodes[node].value + self._nodes[node].correction

    def compute_residuals(
        self, const int[::1] nodes, const double[::1] lower, const double[::1] upper
    ):
        """Return four rows: each node's signed distance from its sides, value, error, magnitude."""
        cdef double[:, ::1] result = np.empty((4, nodes.shape[0]))
        cdef double below, above
        cdef NodeValue node
        cdef Py_ssize_t i
        for i in range(nodes.shape[0]):
            node = self._nodes[nodes[i]]
            below = (node.value - lower[i]) + node.correction
            above = (node.value - upper[i]) + node.correction
            result[0, i] = below if not below >= 0 else above if not above <= 0 else 0.0
            result[1, i], result[2, i], result[3, i] = node.value, node.error, node.magnitude
        return np.asarray(result)

    def compute_jacobian(self, const int[::1] nodes, double min_adjoint=0.0):
        """Return (row, column, derivative) by reverse sweeps, with explicit zeros.

        Conditions, floors and branches that are not taken have no entries. A derivative that is
        not finite is given as zero. A sweep ends at a nonzero adjoint below `min_adjoint`.
        """
        cdef vector[int] rows, columns
        cdef vector[double] derivatives
        cdef double adjoint
        cdef Py_ssize_t i
        cdef int k
        self._adjoints.resize(self._nodes.size())
        self._is_queued.resize(self._nodes.size())
        with nogil:
            for i in range(nodes.shape[0]):
                self._add_adjoint(nodes[i], 1.0)
                while not self._queue.empty():
                    k = self._queue.top()
                    self._queue.pop()
                    adjoint, self._adjoints[k], self._is_queued[k] = self._adjoints[k], 0.0, False
                    if self._kinds[k] != NodeKind.VARIABLE:
                        if not 0 < fabs(adjoint) < min_adjoint:
                            self._propagate_adjoint(k, adjoint)
                        continue
                    rows.push_back(i)
                    columns.push_back(k)
                    derivatives.push_back(adjoint if isfinite(adjoint) else 0.0)
        cdef int[:, ::1] indices = np.empty((2, rows.size()), np.intc)
        cdef double[::1] values = np.empty(rows.size())
        for i in range(values.shape[0]):
            indices[0, i], indices[1, i], values[i] = rows[i], columns[i], derivatives[i]
        return *np.asarray(indices), np.asarray(values)

    cdef inline NodeValue _get_node(self, int k) noexcept nogil:
        return ONE if k == NO_NODE else self._nodes[k]

    cdef inline NodeValue _get_operand(self, int k, int index) noexcept nogil:
        return self._nodes[self._first[self._starts[k] + index]]

    cdef NodeValue _evaluate_sum(self, int k) noexcept nogil:
        """The correction collects the errors of Knuth's TwoSum and of each product."""
        cdef NodeValue total = NodeValue(0.0, 0.0, 0.0, 0.0), a, b
        cdef double coefficient, partial, term, previous, added
        cdef int p
        for p in range(self._starts[k], self._starts[k + 1]):
            a, b = self._get_node(self._first[p]), self._get_node(self._second[p])
            coefficient, previous = self._coefficients[p], total.value
            partial = coefficient * a.value
            term = partial * b.value
            total.value += term
            if term != 0:
                added = total.value - previous
                total.correction += (previous - (total.value - added)) + (term - added)
                total.correction += fma(coefficient, a.value, -partial) * b.value
                total.correction += fma(partial, b.value, -term)
                if coefficient != floor(coefficient):
                    total.error += ROUNDING * fabs(term)
            total.correction += coefficient * (a.correction * b.value + a.value * b.correction)
            total.error += fabs(coefficient) * (fabs(a.value) * b.error + fabs(b.value) * a.error)
            total.magnitude += fabs(coefficient) * a.magnitude * b.magnitude
        return total

    cdef inline Operation _load_operation(self, int k) noexcept nogil:
        cdef int p
        self._operands.clear()
        for p in range(self._starts[k], self._starts[k + 1]):
            self._operands.push_back(self._nodes[self._first[p]].value)
        return Operation(
            self._kinds[k], self._ops[k], self._parameters[k],
            self._operands.size(), self._operands.data(),
        )

    cdef NodeValue _evaluate_operation(self, int k) noexcept nogil:
        cdef Operation operation = self._load_operation(k)
        cdef double value, error = 0.0, change
        cdef NodeValue operand
        cdef int index
        if node_rules.is_undefined(&operation):
            return NodeValue(NAN, 0.0, 0.0, 0.0)
        if node_rules.selects_operand(operation.kind):
            return self._get_operand(k, node_rules.select_operand(&operation))
        value = node_rules.compute_value(&operation)
        if node_rules.is_piecewise_constant(operation.kind, operation.op):
            return NodeValue(value, 0.0, 0.0, fabs(value))
        for index in range(operation.operand_count):
            operand = self._get_operand(k, index)
            change = fabs(node_rules.compute_derivative(&operation, index, value))
            change *= operand.error + fabs(operand.correction)
            error += change if isfinite(change) else 0.0
        if error > 0 or value != floor(value):
            error += ROUNDING * fabs(value)
        return NodeValue(value, 0.0, error, fabs(value))

    cdef void _propagate_adjoint(self, int k, double adjoint) noexcept nogil:
        cdef int p, start = self._starts[k]
        cdef double factor
        cdef Operation operation
        if self._kinds[k] == NodeKind.SUM:
            for p in range(start, self._starts[k + 1]):
                factor = adjoint * self._coefficients[p]
                self._add_adjoint(self._first[p], factor * self._get_node(self._second[p]).value)
                self._add_adjoint(self._second[p], factor * self._get_node(self._first[p]).value)
            return
        operation = self._load_operation(k)
        if node_rules.selects_operand(operation.kind):
            self._add_adjoint(self._first[start + node_rules.select_operand(&operation)], adjoint)
        elif not node_rules.is_piecewise_constant(operation.kind, operation.op):
            for p in range(start, self._starts[k + 1]):
                factor = node_rules.compute_derivative(&operation, p - start, self._nodes[k].value)
                self._add_adjoint(self._first[p], adjoint * factor if isfinite(factor) else 0.0)

    cdef inline void _add_adjoint(self, int k, double adjoint) noexcept nogil:
        if k == NO_NODE:
            return
        self._adjoints[k] += adjoint
        if not self._is_queued[k]:
            self._is_queued[k] = True
            self._queue.push(k)
