"""Rewrites the quadratic terms of a problem over its variables and extra linear forms."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._analysis.curvature import BlockSquares
from pyomo_gqopt._analysis.problem_analysis import ProblemAnalysis
from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.matrices import (
    CompressedRows,
    concatenate_terms,
    get_entry_rows,
    label_components,
    stack_rows,
)
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._model.terms import collect_objective_products
from pyomo_gqopt._relaxation.reformulation.squares import (
    extract_diagonal,
    find_convex_squares,
    find_nonconvex_squares,
)

_MAX_BLOCK_SIZE = 1000
_MAX_NONCONVEX_ENTRIES, _SMALL_BLOCK = 20_000, 16
_LARGE_BOUND, _UNBOUNDED = 1e3, 1e5


class LinearForms:
    """Linear forms y = v'x, numbered after the n variables. Equal forms get the same column."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.entries: list[tuple[Ints, Floats]] = []
        self._column_by_form: dict[tuple[bytes, bytes], int] = {}
        self._normalised: dict[bytes, tuple[Ints, float, Floats, bytes]] = {}

    def add_form(self, variables: Ints, vector: Floats) -> tuple[int, float]:
        """Return the column y, created if it is new, and the factor f with vector'x = f·y."""
        if (raw := vector.tobytes()) not in self._normalised:
            used, sizes = np.flatnonzero(vector), np.abs(vector)
            factor = float(vector[np.argmax(sizes >= 0.999 * sizes.max())])
            vector = vector[used] / factor
            self._normalised[raw] = used, factor, vector, vector.round(14).tobytes()
        used, factor, vector, digits = self._normalised[raw]
        variables = variables[used]
        if len(used) == 1:
            return int(variables[0]), factor
        key = variables.astype(np.int64).tobytes(), digits
        if key not in self._column_by_form:
            self._column_by_form[key] = self.n + len(self.entries)
            self.entries.append((variables, vector))
        return self._column_by_form[key], factor

    def build_matrix(self) -> sparse.csr_array:
        if not self.entries:
            return sparse.csr_array((0, self.n))
        variables, vectors = zip(*self.entries, strict=True)
        starts = np.cumsum([0, *map(len, variables)])
        arrays = (np.concatenate(vectors), np.concatenate(variables), starts)
        return sparse.csr_array(arrays, shape=(len(self.entries), self.n))


class RewrittenTerms(NamedTuple):
    """Two formulations of every row. The objective is row m; `second` = −1 marks a linear term.

    `squared` uses squares of forms wherever possible, and `plain` only where they replace the
    products. Each row of `links` equals zero: it is the difference of the two for one block.
    """

    squared: RowProducts
    plain: RowProducts
    links: RowProducts


def rewrite_terms(
    problem: Problem,
    forms: LinearForms,
    protected: Collection[tuple[int, int]],
    should_stop: StopCallback,
) -> RewrittenTerms:
    """Rewrite quadratic blocks as sums of squares, except for the products in `protected`."""
    terms, used = collect_products(problem), np.flatnonzero(problem.c)
    cost = CompressedRows(problem.c[used], used, np.array([0, len(used)]), (1, problem.n))
    linear = stack_rows(problem.A, cost)
    upper, lower = np.append(problem.row_upper, 0.0), np.append(problem.row_lower, -np.inf)
    in_plain, in_squared = np.ones((2, len(terms.row)), bool)
    shared: list[Any] = [(get_entry_rows(linear), linear.indices, -1, linear.data)]
    squared: list[Any] = []
    links: list[Any] = []
    max_abs_bounds = problem.max_abs_bounds
    discrete = problem.integer | (ProblemAnalysis(problem).indicators >= 0)
    traits = np.array(
        [problem.binary, discrete, max_abs_bounds > _UNBOUNDED, max_abs_bounds > _LARGE_BOUND]
    ).T
    cache: dict[Any, tuple[BlockSquares | None, bool]] = {}  # packing models repeat one block
    budget, count = _MAX_NONCONVEX_ENTRIES, 0
    changeable = (np.isfinite(upper) | np.isfinite(lower))[terms.row]
    if protected:
        changeable &= ~np.isin(
            terms.first * problem.n + terms.second, [i * problem.n + j for i, j in protected]
        )
    indices = np.flatnonzero(changeable)
    for block_indices in _find_blocks(RowProducts(*(array[indices] for array in terms))):
        block = indices[block_indices]
        if should_stop():
            break
        row, (variables, B) = terms.row[block[0]], _build_block_matrix(terms, block)
        sign = 1 if upper[row] < np.inf else -1
        two_sided = upper[row] < np.inf and lower[row] > -np.inf
        key = sign, two_sided, budget >= B.size, B.tobytes(), traits[variables].tobytes()
        if key not in cache:
            cache[key] = _select_squares(sign * B, two_sided, budget, *traits[variables].T)
        squares, replaces_products = cache[key]
        if squares is None:
            continue
        in_squared[block] = False
        if replaces_products:
            in_plain[block] = False
            shared += _build_square_terms(row, variables, squares, sign, forms)
            shared += _absorb_linear_terms(row, variables, squares, linear, forms)
        else:
            budget -= B.size
            squared += _build_square_terms(row, variables, squares, sign, forms)
            links += _build_square_terms(count, variables, squares, -sign, forms)
            links.append((count, *(array[block] for array in terms[1:])))
            count += 1
    squared.append([array[in_squared] for array in terms])
    formulations = shared + squared, [*shared, [array[in_plain] for array in terms]], links
    return RewrittenTerms(*(RowProducts(*concatenate_terms(*each)) for each in formulations))


def _select_squares(
    B: Floats,
    two_sided: bool,
    budget: int,
    binary: Bools,
    discrete: Bools,
    unbounded: Bools,
    has_large_bound: Bools,
) -> tuple[BlockSquares | None, bool]:
    """Return a block's squares, or None if none help, and whether they replace its products."""
    squares = None if two_sided or binary.all() else find_convex_squares(B, unbounded)
    if squares is not None:
        return extract_diagonal(B, squares, discrete), True
    if max(budget, _SMALL_BLOCK) >= B.size:
        squares = find_nonconvex_squares(B, two_sided, bool(has_large_bound.any()))
    if squares is None or (binary.all() and (two_sided or squares.weights.min() < 0)):
        return None, False
    # For a block like −(x − y)², the products would make the LP much larger and barely tighter.
    if (squares.weights < 0).all() and 2 * len(squares.weights) <= len(B):
        return squares, True
    return squares if budget >= B.size else None, False


def collect_products(problem: Problem) -> RowProducts:
    """Return the products of the rows and, as row m, of the objective."""
    objective = problem.m, *collect_objective_products(problem)
    return RowProducts(*concatenate_terms(problem.products, objective))


def collect_terms(problem: Problem) -> list[Any]:
    """Return the linear terms, whose second column is −1, and then `collect_products`."""
    A, used = problem.A.tocoo(), np.flatnonzero(problem.c)
    return concatenate_terms(
        (A.row, A.col, -1, A.data),
        (problem.m, used, -1, problem.c[used]),
        collect_products(problem),
    )


def _find_blocks(terms: RowProducts) -> Iterator[Ints]:
    """Yield the terms of each connected block of a row that has squares and bilinear terms."""
    square = terms.first == terms.second
    if square.all() or not square.any():
        return
    width = terms.second.max() + 1
    keys = (terms.row * width + [terms.first, terms.second]).ravel()
    members, vertices = np.unique(keys, return_inverse=True)
    first, second = vertices.reshape(2, -1)
    labels = label_components(first, second, len(members))
    sizes, block = np.bincount(labels), labels[first]
    mask = (np.bincount(block, square) > 0) & (sizes > 1) & (sizes <= _MAX_BLOCK_SIZE)
    order = np.argsort(block, kind="stable")
    starts = np.append(0, np.bincount(block).cumsum())
    for label in np.flatnonzero(mask)[::-1]:
        yield order[starts[label] : starts[label + 1]]


def _build_block_matrix(terms: RowProducts, block: Ints) -> tuple[Ints, Floats]:
    first, second = terms.first[block], terms.second[block]
    variables = np.array(sorted({*first.tolist(), *second.tolist()}))
    half = np.zeros((len(variables),) * 2)
    half[variables.searchsorted(first), variables.searchsorted(second)] = (
        terms.coefficient[block] / 2
    )
    return variables, half + half.T


def _build_square_terms(
    row: int, variables: Ints, squares: BlockSquares, sign: int, forms: LinearForms
) -> list[Any]:
    columns, factors = _add_forms(variables, squares, forms)
    terms = [(row, columns, columns, sign * squares.weights * factors**2)]
    if squares.remainder.any():
        i, j = np.nonzero(np.triu(squares.remainder))
        rest = sign * np.where(i == j, 1, 2) * squares.remainder[i, j]
        terms.append((row, variables[i], variables[j], rest))
    return terms


def _absorb_linear_terms(
    row: int, variables: Ints, squares: BlockSquares, linear: CompressedRows, forms: LinearForms
) -> list[Any]:
    """Rewrite a'x in the forms if it lies in their span, so that propagation uses ay² + by."""
    entries = slice(linear.indptr[row], linear.indptr[row + 1])
    if set(variables.tolist()).isdisjoint(linear.indices[entries].tolist()) or not len(
        squares.forms
    ):
        return []
    _, block_indices, row_indices = np.intersect1d(
        variables, linear.indices[entries], return_indices=True
    )
    a = np.zeros(len(variables))
    a[block_indices] = linear.data[entries][row_indices]
    weights = np.linalg.lstsq(squares.forms.T, a, rcond=None)[0]
    if np.abs(weights @ squares.forms - a).max() > 1e-14 * len(a) * np.abs(a).max():
        return []
    columns, factors = _add_forms(variables, squares, forms)
    return [(row, variables, -1, -a), (row, columns, -1, weights * factors)]


def _add_forms(variables: Ints, squares: BlockSquares, forms: LinearForms) -> tuple[Ints, Floats]:
    pairs = np.array([forms.add_form(variables, vector) for vector in squares.forms]).reshape(-1, 2)
    return pairs[:, 0].astype(np.int64), pairs[:, 1]
