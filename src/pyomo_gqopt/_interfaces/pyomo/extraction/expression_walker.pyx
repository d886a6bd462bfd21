"""Converts Pyomo expressions to the rows of GraphTables, without recursion."""

cimport cython
from cpython.ref cimport PyObject
from cython.operator cimport dereference
from libc.math cimport M_PI_2, cbrt, fabs, rint
from libcpp.unordered_map cimport unordered_map
from libcpp.vector cimport vector

from pyomo_gqopt._model.operators.table cimport Op
from pyomo_gqopt._model.graph_builder cimport NO_NODE, NodeKind, Term

import numpy as np
from pyomo.common.numeric_types import native_numeric_types, value
from pyomo.core.expr import logical_expr, numeric_expr, relational_expr

from pyomo_gqopt._model import tolerances
from pyomo_gqopt._model.errors import UnsupportedExpressionError
from pyomo_gqopt._model.operators import table

ctypedef PyObject *Address

cdef int TERMS_BETWEEN_POLLS = 5000
cdef double FEASIBILITY = tolerances.FEASIBILITY

cdef object Sum = numeric_expr.SumExpression
cdef object Product = numeric_expr.ProductExpression
cdef object Monomial = numeric_expr.MonomialTermExpression
cdef object Negation = numeric_expr.NegationExpression

_NAMES = "abs exp log sin cos tan asin atan sinh cosh tanh asinh acosh atanh floor"
cdef dict CALLS = {name: (table.Op[name.upper()], 0.0) for name in _NAMES.split()}
CALLS.update(sqrt=(table.Op.POWER, 0.5), log10=(table.Op.LOG, 10.0))

# The classes whose arguments are the operands of one node.
cdef tuple DIRECT_KINDS = (
    (numeric_expr.DivisionExpression, NodeKind.QUOTIENT),
    (numeric_expr.PowExpression, NodeKind.VARIABLE_POWER),
    (numeric_expr.MaxExpression, NodeKind.MAXIMUM),
    (numeric_expr.MinExpression, NodeKind.MINIMUM),
    (numeric_expr.Expr_ifExpression, NodeKind.IF_THEN_ELSE),
    (relational_expr.EqualityExpression, NodeKind.EQUAL),
    (logical_expr.NotExpression, NodeKind.NEGATION),
    (logical_expr.AndExpression, NodeKind.CONJUNCTION),
    (logical_expr.OrExpression, NodeKind.DISJUNCTION),
)


@cython.final
cdef class ExpressionWalker:
    """Folds parameters and fixed variables into constants.

    An operand is a Term: a node in `first`, or NO_NODE and a constant in `coefficient`.
    `variables[k]` has the id −2 − k, and other nodes count from 0. `errors` has the cause of each
    INVALID node. `poll` is called every few thousand terms, and may raise.
    """

    cdef readonly list variables
    cdef readonly dict errors
    cdef unordered_map[Address, Term] _operands
    cdef vector[Term] _terms
    cdef vector[double] _node_table, _term_table
    cdef list _stack, _roots
    cdef object _poll
    cdef int _work

    def __init__(self, poll):
        self.variables, self.errors = [], {}
        self._stack, self._roots, self._poll = [], [], poll

    def add_variable(self, variable):
        """Return the index in `variables`. A fixed variable gets a new entry in each call."""
        if not variable.fixed:
            return -2 - self._find_operand(variable).first
        self.variables.append(variable)
        return len(self.variables) - 1

    def add_expression(self, expression):
        """Return the id of its node."""
        cdef Py_ssize_t depth
        cdef Term operand = self._find_operand(expression)
        self._roots.append(expression)  # keeps the addresses in _operands in use
        while self._stack:
            depth = len(self._stack)
            node = self._stack[depth - 1]
            if not self._operands.count(<Address>node):
                operand = self._convert_node(node, depth == 1)
                if len(self._stack) > depth:  # its arguments come first
                    continue
                self._operands[<Address>node] = operand
            self._stack.pop()
        return self._convert_to_node(operand)

    def get_tables(self):
        """Return `nodes` and `terms` of GraphTables, with this walker's ids as operands."""
        return _copy_table(self._node_table, 4), _copy_table(self._term_table, 3)

    cdef int _append_node(
        self, NodeKind kind, const vector[Term] &terms, int op=0, double parameter=0
    ) except -1:
        """Unless `kind` is SUM, each term holds one operand, in `first`."""
        cdef double[4] node = [<int>kind, op, terms.size(), parameter]
        self._node_table.insert(self._node_table.end(), &node[0], &node[0] + 4)
        for index in range(terms.size()):
            self._term_table.push_back(terms[index].first)
            self._term_table.push_back(terms[index].second)
            self._term_table.push_back(terms[index].coefficient)
        return self._node_table.size() // 4 - 1

    cdef Term _find_operand(self, node):
        """Pushes an expression that is not converted yet, and then returns a placeholder."""
        cdef Term operand
        if type(node) is float or type(node) is int:
            return _create_constant(node)
        cdef unordered_map[Address, Term].iterator entry = self._operands.find(<Address>node)
        if entry != self._operands.end():
            return dereference(entry).second
        if type(node) in native_numeric_types or not hasattr(node, "is_potentially_variable"):
            return self._read_constant(node)
        if not node.is_potentially_variable():
            operand = self._read_constant(node)
        elif not node.is_variable_type():
            self._stack.append(node)
            return _create_operand(0)
        elif node.fixed:
            operand = self._read_constant(node)
            # Another solver's solution may be integral only within its tolerance.
            if 0 < fabs(operand.coefficient - rint(operand.coefficient)) <= FEASIBILITY:
                if node.is_integer():
                    operand.coefficient = rint(operand.coefficient)
        else:
            operand = _create_operand(-2 - len(self.variables))
            self.variables.append(node)
        self._operands[<Address>node] = operand
        return operand

    cdef Term _read_constant(self, node):
        try:
            return _create_constant(read_number(node))
        except (UnsupportedExpressionError, ValueError, TypeError, ArithmeticError) as error:
            return self._add_invalid(error)

    cdef Term _convert_node(self, node, bint is_root):
        """The result is a placeholder if arguments were pushed."""
        cdef Py_ssize_t depth = len(self._stack), index
        cdef bint is_constant = True
        cdef Term operand
        self._terms.clear()
        if isinstance(node, Sum):
            return self._convert_sum(node.args, is_root)
        if isinstance(node, (Product, Negation)):
            return self._convert_sum((node,), is_root)
        self._count_work()
        if node.is_named_expression_type():
            if node.expr is None:
                return self._add_unsupported(f"the empty expression {node.name!r}")
            return self._find_operand(node.expr)
        arguments = node.args
        if isinstance(node, numeric_expr.Expr_ifExpression):
            operand = self._find_operand(arguments[0])
            if len(self._stack) > depth:
                return operand
            if operand.first == NO_NODE:
                return self._find_operand(arguments[1 if operand.coefficient else 2])
        for index in range(len(arguments)):
            if not isinstance(arguments[index], str):  # an external function may take text
                self._terms.push_back(self._find_operand(arguments[index]))
                is_constant &= self._terms.back().first == NO_NODE
        if len(self._stack) > depth:
            return _create_operand(0)
        return self._fold_constants(node) if is_constant else self._add_operation(node)

    cdef Term _convert_sum(self, arguments, bint is_root):
        """A constant sum is not folded at a root, where its terms scale the tolerance."""
        cdef Py_ssize_t depth = len(self._stack)
        cdef bint is_constant = not is_root
        cdef double total = 0.0
        cdef Term term
        for argument in arguments:
            self._count_work()
            term = self._read_term(argument)
            if term.coefficient != 0:  # a zero factor removes the domain of the other factor too
                self._terms.push_back(term)
                is_constant &= term.first == NO_NODE
                total += term.coefficient
        if len(self._stack) > depth:
            return _create_operand(0)
        if is_constant:
            return _create_constant(total)
        return _create_operand(self._append_node(NodeKind.SUM, self._terms))

    cdef Term _read_term(self, node):
        """Reads ±a, ±a·b and ±(c·x)·b, which need no node of their own."""
        cdef Term term = _create_constant(1.0)
        if isinstance(node, Negation):
            term.coefficient, node = -1.0, node.args[0]
        if isinstance(node, Product):
            left, node = node.args
            if type(left) is Monomial:
                coefficient, left = left.args
                if _multiply_term(&term, self._find_operand(coefficient)):
                    return _create_operand(term.first)  # an INVALID node
            _multiply_term(&term, self._find_operand(left))
        _multiply_term(&term, self._find_operand(node))
        return term

    cdef Term _fold_constants(self, node):
        cdef Term operand
        if _is_cube_root(node):
            return _create_constant(cbrt(self._terms.front().coefficient))
        try:
            if isinstance(node, numeric_expr.ExternalFunctionExpression):
                return _create_constant(read_number(node))
            values = [operand.coefficient for operand in self._terms]
            return _create_constant(read_number(node._apply_operation(values)))
        except (UnsupportedExpressionError, ValueError, TypeError, ArithmeticError) as error:
            return self._add_invalid(error)

    cdef Term _add_operation(self, node):
        """Its operands are in `_terms`."""
        cdef vector[Term] operands = self._terms
        cdef Term first = operands.front(), last = operands.back()
        if isinstance(node, numeric_expr.UnaryFunctionExpression):
            return self._add_call(node.getname(), first)
        if isinstance(node, numeric_expr.PowExpression) and last.first == NO_NODE:
            return self._add_unary(NodeKind.POWER, first, 0, last.coefficient)
        for node_class, kind in DIRECT_KINDS:
            if isinstance(node, node_class):
                return self._add_node(kind, operands)
        if isinstance(node, relational_expr.InequalityExpression):
            return self._add_comparison(first, last, node.strict)
        if isinstance(node, relational_expr.RangedExpression):
            return self._add_binary(
                NodeKind.CONJUNCTION,
                self._add_comparison(first, operands[1], node.strict[0]),
                self._add_comparison(operands[1], last, node.strict[1]),
            )
        if isinstance(node, relational_expr.NotEqualExpression):
            first = self._add_binary(NodeKind.EQUAL, first, last)
            return self._add_unary(NodeKind.NEGATION, first)
        if _is_cube_root(node):
            return self._add_cube_root(first)
        if isinstance(node, numeric_expr.ExternalFunctionExpression):
            return self._add_unsupported(
                f"the external function {node.getname()!r}, for which no bound is known"
            )
        return self._add_unsupported(f"a term of the unknown kind {type(node).__name__}")

    cdef Term _add_call(self, str name, Term argument):
        if name == "ceil":
            argument = self._add_difference(0.0, argument)
            return self._add_difference(0.0, self._add_unary(NodeKind.CALL, argument, Op.FLOOR))
        if name == "acos":
            argument = self._add_unary(NodeKind.CALL, argument, Op.ASIN)
            return self._add_difference(M_PI_2, argument)
        if name not in CALLS:
            return self._add_unsupported(f"the unknown function {name!r}")
        op, parameter = CALLS[name]
        return self._add_unary(NodeKind.CALL, argument, op, parameter)

    cdef Term _add_cube_root(self, Term x):
        """∛x is x^⅓ if x ≥ 0, and −(−x)^⅓ otherwise."""
        cdef vector[Term] operands
        operands.push_back(self._add_comparison(_create_constant(0.0), x, False))
        operands.push_back(self._add_unary(NodeKind.POWER, x, 0, 1.0 / 3))
        x = self._add_unary(NodeKind.POWER, self._add_difference(0.0, x), 0, 1.0 / 3)
        operands.push_back(self._add_difference(0.0, x))
        return self._add_node(NodeKind.IF_THEN_ELSE, operands)

    cdef Term _add_difference(self, double constant, Term operand):
        cdef vector[Term] terms = vector[Term](1, Term(operand.first, NO_NODE, -1.0))
        if constant:
            terms.push_back(_create_constant(constant))
        return _create_operand(self._append_node(NodeKind.SUM, terms))

    cdef Term _add_comparison(self, Term a, Term b, bint is_strict):
        return self._add_binary(NodeKind.LESS if is_strict else NodeKind.LESS_EQUAL, a, b)

    cdef Term _add_unary(self, NodeKind kind, Term operand, int op=0, double parameter=0):
        return self._add_node(kind, vector[Term](1, operand), op, parameter)

    cdef Term _add_binary(self, NodeKind kind, Term a, Term b):
        cdef vector[Term] operands = vector[Term](1, a)
        operands.push_back(b)
        return self._add_node(kind, operands)

    cdef Term _add_node(self, NodeKind kind, vector[Term] operands, int op=0, double parameter=0):
        cdef size_t index
        for index in range(operands.size()):
            operands[index] = _create_operand(self._convert_to_node(operands[index]))
        return _create_operand(self._append_node(kind, operands, op, parameter))

    cdef int _convert_to_node(self, Term operand) except? -1:
        if operand.first != NO_NODE:
            return operand.first
        return self._append_node(NodeKind.SUM, vector[Term](1, operand))

    cdef Term _add_unsupported(self, str description):
        return self._add_invalid(UnsupportedExpressionError(description))

    cdef Term _add_invalid(self, error):
        cdef int node = self._append_node(NodeKind.INVALID, vector[Term]())
        self.errors[node] = error
        return _create_operand(node)

    cdef inline void _count_work(self):
        self._work += 1
        if self._work >= TERMS_BETWEEN_POLLS:
            self._work = 0
            self._poll()


def read_number(node):
    """Return the value of a constant, a parameter, a fixed variable or an expression of those."""
    result = node if type(node) in native_numeric_types else value(node, exception=False)
    if result is None:
        raise UnsupportedExpressionError(f"no value for {_format_node(node)}")
    try:
        return float(result)
    except (TypeError, ValueError):
        message = f"a value that is not a real number, {_format_node(node)}"
        raise UnsupportedExpressionError(message) from None


cdef _copy_table(vector[double] &values, int width):
    return np.frombuffer((<char *>values.data())[: 8 * values.size()]).reshape(-1, width).copy()


cdef bint _is_cube_root(node):
    """Whether `node` calls a library's function `cbrt`, as IDAES does. It need not be installed."""
    return (
        isinstance(node, numeric_expr.ExternalFunctionExpression)
        and getattr(node._fcn, "_function", None) == "cbrt"
        and node.nargs() == 1
        and not isinstance(node.args[0], str)
    )


cdef str _format_node(node):
    text = str(node)
    return text if len(text) <= 80 else text[:77] + "..."


cdef inline Term _create_constant(double constant) noexcept:
    return Term(NO_NODE, NO_NODE, constant)


cdef inline Term _create_operand(int node) noexcept:
    return Term(node, NO_NODE, 1.0)


cdef inline bint _multiply_term(Term *term, Term factor) noexcept:
    """Return whether `factor` is a node."""
    if factor.first == NO_NODE:
        term.coefficient *= factor.coefficient
    elif term.first == NO_NODE:
        term.first = factor.first
    else:
        term.second = factor.first
    return factor.first != NO_NODE
