"""Reformulation-linearisation technique (RLT): products of linear rows with variables."""

from typing import NamedTuple

import numpy as np

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.matrices import (
    CompressedRows,
    cast_index_arrays,
    compress_entries,
    get_entry_rows,
    scale_matrix,
    stack_rows,
    take_rows,
)
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._model.tolerances import NEGLIGIBLE_ERROR
from pyomo_gqopt._relaxation.cut_pool import CutArrays

_SMALL_MODEL_SIZE = 12  # up to this many variables, every equality is multiplied by each of them
_MAX_ENTRIES = 60_000
_MAX_WORK = 20_000_000


class RltProducts(NamedTuple):
    """Product t is x[variable[t]] times rows[t]·x − side[t], a slack that is = 0 or ≥ 0."""

    rows: CompressedRows
    side: Floats
    variable: Ints
    equality: Bools

    def build_terms(self) -> RowProducts:
        indices, entry_rows = np.arange(len(self.side)), get_entry_rows(self.rows)
        return RowProducts(
            np.append(entry_rows, indices),
            np.append(self.rows.indices, self.variable),
            np.append(self.variable[entry_rows], np.full(len(indices), -1)),
            np.append(self.rows.data, -self.side),
        )


def select_rlt_products(problem: Problem, terms: RowProducts, error: Floats) -> RltProducts:
    """Select RLT products that add few terms to `terms`. `error` bounds the error of each side."""
    n, lengths = problem.n, np.diff(problem.A.indptr)
    linear = lengths > 1
    linear[problem.quadratic_rows] = False
    error = np.where(error > NEGLIGIBLE_ERROR * (problem.absolute_A @ np.ones(n)), error, 0.0)
    lower, upper = problem.row_lower - error, problem.row_upper + error
    equal = lower == upper
    above = np.flatnonzero(linear & (lower > -np.inf))
    below = np.flatnonzero(linear & (upper < np.inf) & ~equal)
    sources, signs = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
    A = scale_matrix(take_rows(problem.A, sources), signs)
    side, equal, lengths = np.append(lower[above], -upper[below]), equal[sources], lengths[sources]
    is_original = (terms.second >= 0) & (np.maximum(terms.first, terms.second) < n)
    first, second = terms.first[is_original], terms.second[is_original]
    binary = problem.binary.nonzero()[0]
    ends = np.concatenate([first, second, binary]), np.concatenate([second, first, binary])
    has_product = compress_entries(*ends, np.ones(len(ends[0])), (n, n))
    if not 0 < np.diff(has_product.indptr)[A.indices].sum() <= _MAX_WORK:
        return RltProducts(take_rows(A, above[:0]), side[:0], above[:0], equal[:0])
    left, right = (
        each._replace(data=np.ones(len(each.data))).to_csr() for each in (A, has_product)
    )
    counts = left @ right
    row = get_entry_rows(counts)
    missing = lengths[row] - counts.data
    max_missing = np.where(equal[row], counts.data / 2, np.minimum(counts.data - 2, 1))
    mask = (missing <= max_missing) & (counts.data > 1)
    indices = np.flatnonzero(mask | (equal[row] & (n <= _SMALL_MODEL_SIZE)))
    indices = indices[np.lexsort((missing[indices], ~equal[row[indices]]))]
    indices = indices[np.cumsum(lengths[row[indices]]) <= _MAX_ENTRIES]
    rows, variable = row[indices], counts.indices[indices].astype(np.int64)
    A = take_rows(A, rows)
    scale = 1 / np.maximum.reduceat(np.abs(A.data), A.indptr[:-1])
    return RltProducts(scale_matrix(A, scale), side[rows] * scale, variable, equal[rows])


def build_rlt_pool(multiples: RltProducts, lifted: CompressedRows) -> CutArrays:
    """Build (x − lower)·slack ≥ 0 and (upper − x)·slack ≥ 0; for an equality, x·slack = 0."""
    count, inequality = lifted.shape[0], ~multiples.equality
    slack = scale_matrix(multiples.rows, 1j * inequality)  # the slopes share the values' pattern
    both = compress_entries(
        np.append(get_entry_rows(lifted), get_entry_rows(slack)),
        np.append(lifted.indices, slack.indices),
        np.append(lifted.data, slack.data),
        lifted.shape,
    )
    both = stack_rows(both, both._replace(data=-both.data))
    side = inequality * multiples.side
    bound_indices = np.append(2 * multiples.variable, 2 * multiples.variable + 1)
    return CutArrays(
        *cast_index_arrays(both),
        both.data.real.copy(),
        both.data.imag.copy(),
        np.stack([np.zeros(2 * count), np.append(side, -side)], axis=1),
        np.where(np.append(inequality, inequality), bound_indices, -1).astype(np.intc),
    )
