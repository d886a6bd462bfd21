"""A mixed-integer program of quadratic rows and functions of one variable, as arrays."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.features import Feature
from pyomo_gqopt._model.matrices import take_absolute_values
from pyomo_gqopt._model.operations import Operations, build_operations
from pyomo_gqopt._model.operators.table import CALL, Function, Op, evaluate_calls
from pyomo_gqopt._model.quadratic_program import QuadraticProgram
from pyomo_gqopt._model.reference import Reference


class RowProducts(NamedTuple):
    """Term t adds coefficient[t] · x[first[t]] · x[second[t]] to row[t].

    Sorted by (row, first, second), with first ≤ second, no repeats and no zeros.
    """

    row: Ints
    first: Ints
    second: Ints
    coefficient: Floats

    @classmethod
    def build(
        cls, row: Any = (), first: Any = (), second: Any = (), coefficient: Any = ()
    ) -> "RowProducts":
        """Sort the terms, and merge duplicates and transposed pairs."""
        row, first, second = (np.asarray(part, dtype=np.int64) for part in (row, first, second))
        keys = np.stack([row, np.minimum(first, second), np.maximum(first, second)])
        order = np.lexsort(keys[::-1])
        keys, values = keys[:, order], np.asarray(coefficient, dtype=float)[order]
        if len(values):
            starts = np.flatnonzero(np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)])
            keys, values = keys[:, starts], np.add.reduceat(values, starts)
        mask = values != 0
        return cls(keys[0][mask], keys[1][mask], keys[2][mask], values[mask])


class Functions(NamedTuple):
    """Constraints x[result] = f(x[argument]), where f(x) = weight·op(scale·x + shift).

    `calls` has the fields op, parameter, scale, shift and weight, which is positive.
    No two functions share a result. A point outside an operator's domain is infeasible.
    """

    result: Ints
    argument: Ints
    calls: Any

    @classmethod
    def build(cls, result: Any = (), argument: Any = (), calls: Any = None) -> "Functions":
        calls = np.array([] if calls is None else calls, CALL)
        return cls(np.array(result, np.intc), np.array(argument, np.intc), calls)

    @property
    def has_jumps(self) -> Bools:
        """A new mask of the piecewise constant functions."""
        return np.isin(self.calls["op"], (Op.FLOOR, Op.STEP))

    def evaluate_at(self, x: Floats, order: int = 0) -> Floats:
        """Return each f(x[argument]), or its derivative of the given `order`."""
        return evaluate_calls(self.calls, np.asarray(x[self.argument], float), order)

    def iterate_functions(self) -> Iterator[tuple[int, int, Function]]:
        for result, argument, call in zip(*(part.tolist() for part in self), strict=True):
            yield result, argument, Function(*call)

    def get_columns(self) -> Ints:
        return np.r_[self.result, self.argument]

    def select_functions(self, mask: Any) -> "Functions":
        return Functions.build(*(part[mask] for part in self))

    def remap_columns(self, index_map: Ints) -> "Functions":
        return Functions.build(index_map[self.result], index_map[self.argument], self.calls)

    def substitute_affine(self, scale: Floats, offset: Floats) -> "Functions":
        """Substitute x = scale·z + offset. A result needs a zero offset and a positive scale."""
        calls = self.calls.copy()
        calls["shift"] += calls["scale"] * offset[self.argument]
        calls["scale"] *= scale[self.argument]
        calls["weight"] /= scale[self.result]
        return self._replace(calls=calls)


class Sos(NamedTuple):
    """At most `level` (1 or 2) of `variables` are nonzero, and two must be adjacent."""

    level: int
    variables: Ints
    name: str = ""


@dataclass(frozen=True, eq=False)
class Problem(QuadraticProgram):
    """min x'Qx + c'x + constant, with row_lower ≤ Ax + products(x) ≤ row_upper and bounds on x.

    Q is symmetric, with no factor ½. Missing sides and bounds are ±inf. A maximisation is
    stored negated, with sense = −1. The arrays are never changed in place.

    Each entry (w, i, j) of `lifted` says that x[w] = x[i]·x[j] is an auxiliary variable
    for a product in a polynomial of higher degree. i and j may be earlier auxiliaries. The
    defining equalities are among the rows, so a method may ignore `lifted`.
    Likewise, each entry (u, r) of `factors` says that row r is a·x[u] − polynomial = side, where
    the auxiliary x[u] represents an entire factor of a product, or for a function's argument.
    The `functions` are constraints besides the rows, which no method may ignore.
    """

    products: RowProducts
    integer: Bools
    sos: tuple[Sos, ...] = ()
    lifted: Ints = field(default_factory=lambda: np.empty((0, 3), dtype=np.int64))
    factors: Ints = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    functions: Functions = field(default_factory=Functions.build)
    sense: int = 1
    start: Floats | None = None  # a warm start; NaN where a variable has no value
    priorities: Floats | None = None  # for branching: the highest first, and 0 by default
    variable_names: Sequence[str] = ()
    row_names: Sequence[str] = ()
    reference: Reference | None = None  # the model as written, on which solutions are checked
    referenced_data: tuple[Any, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        """A copy with other rows or another objective is no longer the model as written."""
        if self.reference and not (
            all(map(operator.is_, self._get_data()[1:], self.referenced_data[1:]))
            and self.constant == self.referenced_data[0]
        ):
            object.__setattr__(self, "reference", None)
            object.__setattr__(self, "referenced_data", ())

    def with_reference(self, reference: Reference | None) -> "Problem":
        return replace(self, reference=reference, referenced_data=self._get_data())

    def _get_data(self) -> tuple[Any, ...]:
        return self.constant, self.Q, self.c, self.A, self.products, self.row_lower, self.row_upper

    @classmethod
    def build(
        cls,
        c: Any,
        Q: Any = None,
        constant: float = 0.0,
        A: Any = None,
        products: RowProducts | None = None,
        row_lower: Any = -np.inf,
        row_upper: Any = np.inf,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        integer: Any = False,
        **others: Any,
    ) -> "Problem":
        """Accept dense or sparse matrices, an unsymmetric Q, and scalars in place of vectors."""
        n = len(c)
        Q = sparse.csr_array((n, n) if Q is None else _convert_matrix(Q), dtype=float)
        Q = sparse.csr_array(Q * 0.5 + Q.T * 0.5) if Q.nnz else Q.copy()
        A = sparse.csr_array((0, n) if A is None else _convert_matrix(A), dtype=float, copy=True)
        for matrix in (Q, A):
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        m = A.shape[0]
        return cls(
            Q=Q,
            c=np.array(c, dtype=float),
            constant=float(constant),
            A=A,
            products=RowProducts.build() if products is None else products,
            row_lower=np.full(m, row_lower, dtype=float),
            row_upper=np.full(m, row_upper, dtype=float),
            lower=np.full(n, lower, dtype=float),
            upper=np.full(n, upper, dtype=float),
            integer=np.full(n, integer, dtype=bool),
            **others,
        )

    @property
    def function_count(self) -> int:
        return len(self.functions.result)

    @property
    def product_count(self) -> int:
        """The number of products in the rows."""
        return len(self.products.row)

    @property
    def term_count(self) -> int:
        """The number of entries in A and Q, plus the number of products in the rows."""
        return self.A.nnz + self.Q.nnz + self.product_count

    @property
    def in_products(self) -> Bools:
        """A new mask of the variables in a product of the objective or of a row."""
        mask = self.in_objective_products
        mask[self.products.first] = mask[self.products.second] = True
        return mask

    @cached_property
    def binary(self) -> Bools:
        return self.integer & (self.lower >= 0) & (self.upper <= 1)

    @cached_property
    def quadratic_rows(self) -> Ints:
        return np.unique(self.products.row)

    @cached_property
    def absolute_A(self) -> sparse.csr_array:
        return take_absolute_values(self.A)

    @cached_property
    def auxiliary(self) -> Bools:
        """The variables that `operations` define."""
        defined = np.zeros(self.n, bool)
        for columns in self.lifted[:, 0], self.factors[:, 0], self.functions.result:
            defined[columns] = True
        return defined

    @cached_property
    def operations(self) -> Operations:
        return build_operations(self, self.products, self.factors, self.lifted, self.functions)

    @cached_property
    def features(self) -> Feature:
        present = {
            Feature.INTEGERS: self.integer.any(),
            Feature.LINEAR_ROWS: self.m > len(self.quadratic_rows),
            Feature.QUADRATIC_OBJECTIVE: self.Q.nnz,
            Feature.QUADRATIC_ROWS: len(self.quadratic_rows),
            Feature.SETS: self.sos,
            Feature.FUNCTIONS: self.function_count,
        }
        return Feature(sum(feature.value for feature in Feature if present[feature]))

    def find_unsupported_feature(self, handled: Feature) -> str | None:
        """Describe a part of the problem outside the `handled` features, or return None."""
        if self.features in handled:
            return None
        if Feature.FUNCTIONS in self.features and Feature.FUNCTIONS not in handled:
            return f"{self.get_variable_name(int(self.functions.result[0]))} is not a polynomial"
        match feature := _list_missing_features(self.features, handled)[0]:
            case Feature.INTEGERS:
                return (
                    f"{self.get_variable_name(int(self.integer.argmax()))} is an integer variable"
                )
            case Feature.QUADRATIC_ROWS if len(self.lifted) or len(self.factors):
                return "the model has terms of a degree above two"
            case Feature.QUADRATIC_ROWS:
                return f"{self.get_row_name(int(self.quadratic_rows[0]))} is not linear"
            case Feature.QUADRATIC_OBJECTIVE:
                return "the objective is not linear"
            case Feature.SETS:
                return "the model has SOS constraints"
        return f"the model has {str(feature.name).lower().replace('_', ' ')}"

    def round_integers(self, x: Floats) -> Floats:
        return np.where(self.integer, np.round(x), x)

    def compute_activity(self, x: Floats) -> Floats:
        row, first, second, coefficient = self.products
        return self.A @ x + np.bincount(row, coefficient * x[first] * x[second], self.m)

    def compute_jacobian(self, x: Floats) -> sparse.csr_array:
        """Return the Jacobian of the m rows, then of x[result] − f(x[argument]) per function."""
        (row, first, second, coefficient), functions = self.products, self.functions
        function_rows, linear = self.m + np.arange(len(functions.result)), sparse.coo_array(self.A)
        slopes = coefficient * x[second], coefficient * x[first]
        values = np.concatenate(
            [linear.data, *slopes, np.ones(len(function_rows)), -functions.evaluate_at(x, 1)]
        )
        rows = np.concatenate([linear.row, row, row, function_rows, function_rows])
        columns = np.concatenate([linear.col, first, second, functions.get_columns()])
        return sparse.csr_array(
            (values, (rows, columns)), shape=(self.m + len(function_rows), self.n)
        )

    def get_variable_name(self, index: int) -> str:
        return self.variable_names[index] if len(self.variable_names) else f"x[{index}]"

    def get_row_name(self, index: int) -> str:
        return self.row_names[index] if len(self.row_names) else f"row[{index}]"

    def format_summary(self) -> str:
        binary, integer = int(self.binary.sum()), int(self.integer.sum())
        products = (self.Q.nnz + np.count_nonzero(self.Q.diagonal())) // 2
        others = {"SOS": len(self.sos), "functions": self.function_count}
        text = (
            f"{self.n} variables ({binary} binary, {integer - binary} other integer), "
            f"{self.m} rows ({len(self.quadratic_rows)} quadratic), "
            f"{products} products in the objective"
        )
        return text + "".join(f", {count} {name}" for name, count in others.items() if count)


@cache
def _list_missing_features(features: Feature, handled: Feature) -> list[Feature]:
    return list(features & ~handled)


def _convert_matrix(values: Any) -> Any:
    return values if sparse.issparse(values) else np.asarray(values, dtype=float)
