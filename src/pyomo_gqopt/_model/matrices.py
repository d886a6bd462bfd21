"""Sparse matrix operations on plain arrays, for code that runs on every small model.

Each SciPy operation validates its operands and its result, which takes 50 to 200 microseconds.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats, Ints

_MAX_SMALL_GRAPH_SIZE = 400  # vertices and edges
_EMPTY_MATRIX_FIELDS = vars(sparse.csr_array((1, 1)))


class CompressedRows(NamedTuple):
    """The fields of a `csr_array`. The functions below accept either."""

    data: Floats
    indices: Ints
    indptr: Ints
    shape: tuple[int, int]

    def to_csr(self) -> sparse.csr_array:
        """Return a matrix that shares the arrays. SciPy's constructor would validate them."""
        matrix = object.__new__(sparse.csr_array)
        index_type = np.int32 if self.indices.dtype == self.indptr.dtype == np.int32 else np.int64
        vars(matrix).update(
            _EMPTY_MATRIX_FIELDS, data=self.data, _shape=tuple(map(int, self.shape))
        )
        matrix.indices, matrix.indptr = (np.ascontiguousarray(x, index_type) for x in self[1:3])
        return matrix


def compress_entries(
    rows: Ints, columns: Ints, values: Floats, shape: tuple[int, int]
) -> CompressedRows:
    """Sort the entries, sum duplicates and drop zeros."""
    keys = rows.astype(np.int64) * shape[1] + columns
    order = keys.argsort(kind="stable")
    keys, is_first = keys[order], np.ones(len(keys), bool)
    is_first[1:] = keys[1:] != keys[:-1]
    values = np.add.reduceat(values[order], is_first.nonzero()[0])
    order = order[is_first][values != 0]
    indptr = rows[order].searchsorted(np.arange(shape[0] + 1))
    return CompressedRows(values[values != 0], columns[order], indptr, shape)


def get_entry_rows(matrix: Any) -> Ints:
    assert getattr(matrix, "format", "csr") == "csr"
    return np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def cast_index_arrays(matrix: Any) -> tuple[Ints, Ints]:
    """Return copies of `indptr` and `indices` as C ints, for kernels and subsolvers."""
    return matrix.indptr.astype(np.intc), matrix.indices.astype(np.intc)


def take_rows(matrix: Any, rows: Ints) -> CompressedRows:
    starts, indptr = matrix.indptr[rows], np.zeros(len(rows) + 1, np.int64)
    lengths = matrix.indptr[rows + 1] - starts
    lengths.cumsum(out=indptr[1:])
    entries = np.arange(indptr[-1]) + (starts - indptr[:-1]).repeat(lengths)
    shape = len(rows), matrix.shape[1]
    return CompressedRows(matrix.data[entries], matrix.indices[entries], indptr, shape)


def stack_rows(*matrices: Any) -> CompressedRows:
    lengths = np.concatenate([[0], *(each.indptr[1:] - each.indptr[:-1] for each in matrices)])
    return CompressedRows(
        np.concatenate([each.data for each in matrices]),
        np.concatenate([each.indices for each in matrices]),
        lengths.cumsum(),
        (len(lengths) - 1, matrices[0].shape[1]),
    )


def scale_matrix(matrix: Any, rows: Floats, columns: Floats | None = None) -> CompressedRows:
    """Return diag(rows)·matrix·diag(columns)."""
    data = matrix.data * rows[get_entry_rows(matrix)]
    data = data if columns is None else data * columns[matrix.indices]
    return CompressedRows(data, matrix.indices.copy(), matrix.indptr.copy(), matrix.shape)


def take_absolute_values(matrix: Any) -> sparse.csr_array:
    """Return |`matrix`|, in which duplicate entries are not summed first."""
    indices, indptr = matrix.indices.copy(), matrix.indptr.copy()
    return CompressedRows(abs(matrix.data), indices, indptr, matrix.shape).to_csr()


def compute_group_maxima(groups: Ints, values: Floats, count: int, initial: float = 0.0) -> Floats:
    """Return the maximum of `initial` and the `values` of each group."""
    maxima = np.full(count, initial)
    np.maximum.at(maxima, groups, values)
    return maxima


def compute_group_minima(groups: Ints, values: Floats, count: int) -> Floats:
    """Return the minimum of the `values` of each group, or ∞ for an empty group."""
    return -compute_group_maxima(groups, -values, count, -np.inf)


def concatenate_terms(*groups: Any) -> list[Any]:
    """Concatenate groups (row, first, second, coefficient), in which a scalar is broadcast."""
    sizes = [np.broadcast(*group).size for group in groups]
    columns, start = [np.empty(sum(sizes), kind) for kind in [np.int64] * 3 + [float]], 0
    for group, size in zip(groups, sizes, strict=True):
        for column, values in zip(columns, group, strict=True):
            column[start : start + size] = values
        start += size
    return columns


def label_components(first: Ints, second: Ints, count: int) -> Ints:
    """Label the connected components of `count` vertices from 0, in order of their first vertex."""
    if count + len(first) > _MAX_SMALL_GRAPH_SIZE:
        from scipy.sparse.csgraph import connected_components

        graph = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
        return connected_components(graph, directed=False)[1]
    labels = np.arange(count)
    while (labels[first] != labels[second]).any():
        np.minimum.at(labels, first, labels[second])
        np.minimum.at(labels, second, labels[first])
        labels = labels[labels]
    return ((labels == np.arange(count)).cumsum() - 1)[labels]
