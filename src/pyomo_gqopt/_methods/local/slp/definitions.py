"""Variables that a nonlinear equality defines, which a linearisation can substitute."""

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.problem import Problem

_MAX_DEPTH = 6  # of nested definitions; substituting a longer recurrence gives dense rows


def compute_row_values(problem: Problem, x: Floats) -> Floats:
    """Return the values of the rows of `problem.compute_jacobian`."""
    functions = problem.functions
    return np.append(problem.compute_activity(x), x[functions.result] - functions.evaluate_at(x))


class Definitions:
    """Row `rows[k]` of the Jacobian is an equality that is linear in variable `columns[k]`.

    The definitions have no cycle. `free_columns` lists all other variables.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, (rows, columns, pivots) = problem, _find_candidates(problem)
        pattern = build_pattern(problem)[rows]
        levels, is_pending = np.full(len(rows), -1), np.zeros(problem.n)
        for level in range(_MAX_DEPTH):
            is_pending[columns] = levels < 0
            levels[(levels < 0) & (pattern @ is_pending == 1)] = level
        self.rows, self.columns, self._pivots, levels = (
            array[levels >= 0] for array in (rows, columns, pivots, levels)
        )
        self._levels = [np.flatnonzero(levels == level) for level in np.unique(levels)]
        self._sides = np.pad(problem.row_upper, (0, problem.function_count))[self.rows]
        self.free_columns = np.setdiff1d(np.arange(problem.n), self.columns)
        self._identity = sparse.eye_array(problem.n, format="csr")[:, self.free_columns]
        self._scatter = sparse.csr_array(
            (-1 / self._pivots, (self.columns, self.rows)),
            (problem.n, problem.m + problem.function_count),
        )

    def complete_solution(self, x: Floats) -> Floats:
        """Return `x` with the defined variables recomputed, where they have a finite value."""
        x = x.copy()
        for level in self._levels:
            columns = self.columns[level]
            residuals = compute_row_values(self._problem, x)[self.rows[level]] - self._sides[level]
            values = x[columns] - residuals / self._pivots[level]
            x[columns] = np.where(np.isfinite(values), values, x[columns])
        return x

    def compute_sensitivity(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        """Return the derivatives of all variables with respect to the free ones."""
        sensitivity, dependence = self._identity, sparse.csr_array(self._scatter @ jacobian)
        is_pivot = dependence.indices == np.repeat(
            np.arange(self._problem.n), np.diff(dependence.indptr)
        )
        dependence.data[is_pivot] = 0.0
        for _ in self._levels:
            sensitivity = self._identity + dependence @ sensitivity
        return sensitivity


def build_pattern(problem: Problem) -> sparse.csr_array:
    """Return a matrix that is 1 wherever the Jacobian may be nonzero."""
    linear, (row, first, second, _) = problem.A.tocoo(), problem.products
    function_rows = problem.m + np.arange(problem.function_count)
    rows = np.concatenate([linear.row, row, row, function_rows, function_rows])
    columns = np.concatenate([linear.col, first, second, problem.functions.get_columns()])
    shape = problem.m + problem.function_count, problem.n
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape).sign()


def _find_candidates(problem: Problem) -> tuple[Ints, Ints, Floats]:
    """Return the rows, columns and coefficients of definitions, at most one for each column."""
    linear, (row, first, second, _) = problem.A.tocoo(), problem.products
    keys = linear.row.astype(np.int64) * problem.n + linear.col
    is_single = np.diff(problem.A.indptr) == 1
    is_single &= (problem.row_lower == problem.row_upper) & (np.bincount(row, None, problem.m) > 0)
    mask = is_single[linear.row] | np.isin(keys, problem.factors @ [1, problem.n])
    mask &= ~np.isin(keys, np.r_[row * problem.n + first, row * problem.n + second])
    rows = np.r_[problem.m + np.arange(problem.function_count), linear.row[mask]]
    columns = np.r_[problem.functions.result, linear.col[mask]]
    pivots = np.r_[np.ones(problem.function_count), linear.data[mask]]
    indices = np.unique(columns, return_index=True)[1]
    indices = indices[~problem.integer[columns[indices]]]
    return rows[indices], columns[indices], pivots[indices]
