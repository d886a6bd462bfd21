"""The rows and the objective in the format that propagation uses."""

from typing import NamedTuple

import numpy as np

from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.matrices import (
    CompressedRows,
    cast_index_arrays,
    get_entry_rows,
    scale_matrix,
    stack_rows,
    take_rows,
)
from pyomo_gqopt._subsolvers.lp.interface import Rows

_OBJECTIVE_ROW_COUNT = 2  # the last rows are the objective, in its squared and plain formulations


class PropagationRows(NamedTuple):
    """Rows Σ (a·x² + b·x) ≤ side + objective_weight·objective_limit.

    Entry p has x = z[columns[p]] and b = values[p]. A variable and its square form one entry, with
    a = curvatures[p] and the square's column in squares[p], because the range of their sum is much
    smaller than the sum of their ranges.
    """

    starts: Ints
    columns: Ints
    values: Floats
    squares: Ints
    curvatures: Floats
    sides: Floats
    objective_weights: Floats


def build_one_sided_rows(
    matrix: CompressedRows, lower: Floats, upper: Floats, objectives: CompressedRows
) -> tuple[CompressedRows, Floats]:
    """Return each finite side as a scaled row a'z ≤ side, followed by the objectives."""
    sides = np.concatenate([upper, -lower])
    is_lower, rows = np.divmod(np.isfinite(sides).nonzero()[0], max(len(upper), 1))
    scales = compute_row_scales(matrix)[rows]
    one_sided = scale_matrix(take_rows(matrix, rows), (1 - 2 * is_lower) / scales)
    sides = np.append(sides[np.isfinite(sides)] / scales, np.zeros(_OBJECTIVE_ROW_COUNT))
    return stack_rows(one_sided, objectives), sides


def merge_squares(sums: CompressedRows, sides: Floats, pairs: Ints) -> PropagationRows:
    """Return the rows, with each square merged into its variable's entry if the row has both.

    The columns of each row must be sorted.
    """
    row_count, width = sums.shape
    row, column = get_entry_rows(sums), sums.indices
    roots = np.where(pairs[:, 0] == pairs[:, 1], pairs[:, 0], -1)
    root = np.append(np.full(width - len(pairs), -1), roots)[column]
    keys, root_keys = row * width + column, row * width + root
    partner = np.minimum(np.searchsorted(keys, root_keys), len(keys) - 1)
    merged = (root >= 0) & (keys[partner] == root_keys)
    squares, curvatures = np.zeros(len(keys), np.intc), np.zeros(len(keys))
    squares[partner[merged]], curvatures[partner[merged]] = column[merged], sums.data[merged]
    mask = ~merged & (sums.data != 0)
    return PropagationRows(
        starts=row[mask].searchsorted(np.arange(row_count + 1)).astype(np.intc),
        columns=column[mask].astype(np.intc),
        values=sums.data[mask].astype(float),
        squares=squares[mask],
        curvatures=curvatures[mask],
        sides=sides,
        objective_weights=1.0 * (np.arange(row_count) >= row_count - _OBJECTIVE_ROW_COUNT),
    )


def compute_row_scales(matrix: CompressedRows) -> Floats:
    """Return for each row a power of two between its largest and its smallest entry."""
    scales = np.ones(matrix.shape[0])
    nonempty = np.diff(matrix.indptr) > 0
    if nonempty.any():
        sizes, starts = np.log2(np.abs(matrix.data)), matrix.indptr[:-1][nonempty]
        largest, smallest = np.maximum.reduceat(sizes, starts), np.minimum.reduceat(sizes, starts)
        scales[nonempty] = 2 ** np.round(np.maximum((largest + smallest) / 2, largest - 13))
    return scales


def scale_rows(matrix: CompressedRows, lower: Floats, upper: Floats) -> Rows:
    scales = compute_row_scales(matrix)
    values = matrix.data / scales[get_entry_rows(matrix)]
    starts, columns = cast_index_arrays(matrix)
    return Rows(starts, columns, values, lower / scales, upper / scales)
