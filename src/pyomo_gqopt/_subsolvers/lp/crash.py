"""A triangular crash basis for columns that only the objective and their own cuts restrict.

The dual simplex method makes each of them basic in an iteration of its own. With a dense row,
every such iteration takes linear time.
"""

import numpy as np

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.matrices import compute_group_maxima, get_entry_rows
from pyomo_gqopt._subsolvers.lp.interface import AT_LOWER, AT_UPPER, BASIC, LinearProgram

_MAX_VALUE = 1e9  # replaces an infinite value of x
_MIN_PIVOT = 1e-3  # relative to the largest entry of the row


def extend_basis(program: LinearProgram, statuses: Ints, x: Floats, is_eligible: Bools) -> Ints:
    """Return `statuses` with eligible columns basic in place of rows that `x` violates.

    A column enters if it has no entry in a nonbasic row, so that a nonsingular basis stays so. It
    takes the row that moves it farthest against its cost.
    """
    cost, _, _, rows = program
    n, A = len(cost), rows.to_matrix(len(cost))
    A.eliminate_zeros()
    row, column, value = get_entry_rows(A), A.indices, A.data
    is_candidate = is_eligible & (statuses[:n] != BASIC)
    is_candidate[column[statuses[n + row] != BASIC]] = False
    activity = A @ np.clip(x, -_MAX_VALUE, _MAX_VALUE)
    max_entries = compute_group_maxima(row, np.abs(value), A.shape[0])
    shifts = np.clip(activity, rows.lower, rows.upper) - activity
    steps = np.sign(cost[column]) * shifts[row] / value
    is_stable = np.abs(value) >= _MIN_PIVOT * max_entries[row]
    entries = np.flatnonzero(is_candidate[column] & (steps > 0) & is_stable)
    entries = entries[np.argsort(-steps[entries], kind="stable")]
    columns, first_indices = np.unique(column[entries], return_index=True)
    pivot_rows = row[entries[first_indices]]
    is_singleton = np.bincount(row[np.isin(column, columns)])[pivot_rows] == 1
    columns, pivot_rows, statuses = columns[is_singleton], pivot_rows[is_singleton], statuses.copy()
    statuses[columns] = BASIC
    statuses[n + pivot_rows] = np.where(shifts[pivot_rows] > 0, AT_LOWER, AT_UPPER)
    return statuses
