"""Restricts each odd negative power to the branch that the rows allow.

With x + y ≤ C, the quotient 1/(C − x − y) is positive. A solution that violates that row within
the feasibility tolerance lies beyond the pole, where the quotient is negative and arbitrarily
large. A sign bound on the function's result makes the feasibility check reject such a solution.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.column_sizes import estimate_column_sizes
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.feasibility import extend_solution
from pyomo_gqopt._model.matrices import compute_group_maxima, get_entry_rows, take_rows
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Functions, Problem
from pyomo_gqopt._model.ranges import bound_activities
from pyomo_gqopt._model.tolerances import CANCELLATION, STATIONARITY
from pyomo_gqopt._numerics.simplex.model import LpDriver, LpModel
from pyomo_gqopt._numerics.simplex.simplex import Simplex
from pyomo_gqopt._presolve.problem_scaling import create_scaling
from pyomo_gqopt._subsolvers.lp.interface import LinearProgram, LpStatus, Rows

# An argument's LP has the rows within this distance, in a breadth-first search. Beyond the minimum
# distance, the search ends before the LP exceeds this number of nonzeros.
_MIN_DISTANCE, _MAX_DISTANCE, _MAX_NONZEROS = 2, 8, 1000


def exclude_infeasible_branches(problem: Problem, should_stop: StopCallback) -> Problem:
    """Return `problem` with bounds at the poles that its rows and bounds do not cross."""
    results, arguments, calls = _select_odd_poles(problem.functions)
    poles = -calls["shift"] / calls["scale"] + 0.0
    lower, upper = problem.lower.copy(), problem.upper.copy()
    margins = CANCELLATION * np.abs(poles)
    sides = 1 * (lower[arguments] >= poles - margins) - (upper[arguments] <= poles + margins)
    if problem.m and not (sides.all() or should_stop()):
        rows = _LinearisedRows(problem)
        for k in np.flatnonzero((sides == 0) & rows.is_constrained[arguments]).tolist():
            if should_stop():
                break
            sides[k] = rows.find_feasible_side(int(arguments[k]), float(poles[k]))
    signs, limits = sides * np.sign(calls["scale"]), poles.clip(lower[arguments], upper[arguments])
    np.maximum.at(lower, arguments[sides > 0], limits[sides > 0])
    np.minimum.at(upper, arguments[sides < 0], limits[sides < 0])
    np.maximum.at(lower, results[signs > 0], 0.0)
    np.minimum.at(upper, results[signs < 0], 0.0)
    if np.array_equal([lower, upper], problem.box):
        return problem
    return replace(problem, lower=lower, upper=upper)


def is_beyond_pole(problem: Problem, values: Floats) -> bool:
    """Whether the user's variables at `values` give such a power a sign that its bounds exclude."""
    results = _select_odd_poles(problem.functions).result
    w, (lower, upper) = extend_solution(problem, values)[results], problem.box[:, results]
    return bool(((w < 0) & (lower >= 0) | (w > 0) & (upper <= 0)).any())


def _select_odd_poles(functions: Functions) -> Functions:
    op, exponents = functions.calls["op"], functions.calls["parameter"]
    return functions.select_functions((op == Op.POWER) & (exponents < 0) & (exponents % 2 == 1))


class _LinearisedRows:
    """A problem's rows and bounds with a column for each product, scaled by powers of two.

    `is_constrained` marks the columns that are in a constraint, or share a row with such a column.
    """

    def __init__(self, problem: Problem) -> None:
        (row, first, second, coefficient), n = problem.products, problem.n
        keys, indices = np.unique(first.astype(np.int64) * n + second, return_inverse=True)
        (first, second), count = np.divmod(keys, n), len(keys)
        products = sparse.csr_array((coefficient, (row, indices)), (problem.m, count))
        A = sparse.hstack([problem.A, products], format="csr")
        terms = np.arange(count), first, second, np.ones(count)
        box = np.hstack([problem.box, bound_activities(terms, problem.lower, problem.upper, count)])
        scales = create_scaling(problem, estimate_column_sizes(problem), None).columns
        self._scales = np.append(scales, scales[first] * scales[second])
        values, entry_rows = A.data * self._scales[A.indices], get_entry_rows(A)
        maxima = compute_group_maxima(entry_rows, np.abs(values), problem.m)
        divisors = np.ldexp(1.0, np.frexp(maxima)[1])
        self._A = sparse.csr_array((values / divisors[entry_rows], A.indices, A.indptr), A.shape)
        self._transpose = sparse.csr_array(self._A.T)
        self._sides, self._box = problem.sides / divisors, box / self._scales
        is_constraint, pattern = np.ones(problem.m, bool), self._A.astype(bool)
        is_constraint[problem.factors[:, 1]] = False
        self.is_constrained = pattern.T @ (pattern @ (pattern.T @ is_constraint))

    def find_feasible_side(self, column: int, pole: float) -> int:
        """Return 1 if the rows imply x[column] ≥ pole, −1 if they imply ≤, and otherwise 0."""
        rows = self._find_neighbouring_rows(column)
        A = take_rows(self._A, rows)
        columns, indices = np.unique(A.indices, return_inverse=True)
        matrix = A.indptr.astype(np.intc), indices.astype(np.intc), A.data
        lower, upper = self._box.take(columns, axis=1)
        constraints = Rows(*matrix, *self._sides.take(rows, axis=1))
        program = LinearProgram(np.zeros(len(columns)), lower, upper, constraints)
        driver = LpDriver(Simplex(LpModel(program)))
        for side in (1, -1):
            driver.set_cost(cost := float(side) * (columns == column))
            if driver.solve() == LpStatus.OPTIMAL.value:
                bound = _compute_dual_bound(program._replace(cost=cost), driver.get_duals())
                if bound >= side * pole / self._scales[column]:
                    return side
        return 0

    def _find_neighbouring_rows(self, column: int) -> Ints:
        rows, columns = np.empty(0, int), np.array([column])
        for distance in range(_MAX_DISTANCE):
            wider = np.unique(take_rows(self._transpose, columns).indices)
            nonzero_count = (self._A.indptr[wider + 1] - self._A.indptr[wider]).sum()
            if len(wider) == len(rows) or (
                distance >= _MIN_DISTANCE and nonzero_count > _MAX_NONZEROS
            ):
                break
            rows, columns = wider, np.unique(take_rows(self._A, wider).indices)
        return rows


def _compute_dual_bound(program: LinearProgram, duals: Floats) -> float:
    """Return the Lagrangian bound of `duals` plus its rounding error, or −∞."""
    cost, lower, upper, rows = program
    sides = np.where(duals > 0, rows.lower, rows.upper)
    duals = np.where(np.isfinite(sides), duals, 0.0)
    products = rows.values * np.repeat(duals, np.diff(rows.starts))
    reduced = cost - np.bincount(rows.columns, products, len(cost))
    reduced[abs(reduced) <= STATIONARITY * np.bincount(rows.columns, abs(products), len(cost))] = 0
    weights = np.append(duals, reduced)
    values = np.append(sides, np.where(reduced > 0, lower, upper))
    terms = weights[weights != 0] * values[weights != 0]
    return terms.sum() + CANCELLATION * abs(terms).sum() if np.isfinite(terms).all() else -math.inf
