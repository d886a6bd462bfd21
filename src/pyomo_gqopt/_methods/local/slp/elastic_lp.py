"""The LP of one step of successive linear programming (SLP) with an l1 penalty."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.local.slp.definitions import (
    Definitions,
    build_pattern,
    compute_row_values,
)
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.matrices import cast_index_arrays
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._subsolvers.lp.interface import AT_LOWER, BASIC, LinearProgram, LpStatus, Rows
from pyomo_gqopt._subsolvers.lp.solvers import create_lp_solver

_MAX_DERIVATIVE, _MIN_SIZE = 1e9, 1e-6
_WIDTH_FRACTION, _MAX_WIDTH = 0.01, 1e4  # a variable's size is at least this part of its range
_VIOLATED = 1e-9
_COST_SCALE = 1e3
# Estimated microseconds: per LP, per row, column or entry, and per iteration and row.
_CALL_WORK, _ENTRY_WORK, _ITERATION_WORK = 2000, 0.4, 0.03


class Step(NamedTuple):
    """The LP's solution `x`, and the scaled slack of each elastic row."""

    x: Floats
    slacks: Floats
    predicted_decrease: float  # of the merit function
    actual_decrease: float
    length: float  # relative to the sizes, as the trust region's radius is


class ElasticLp:
    """Linearises `problem` without its defined variables. Linear rows stay hard constraints.

    The elastic rows are the nonlinear ones, followed by the bounds of the defined variables. Such a
    bound enters the LP once an iterate has violated it. The merit function is
    `objective_weight`·f(x) + `costs`·x + `weights`·violations, where each row is scaled.
    """

    def __init__(self, problem: Problem, subsolver: str, should_stop: StopCallback) -> None:
        self._problem, self._should_stop = problem, should_stop
        self._solver, self.definitions = create_lp_solver(subsolver), Definitions(problem)
        free, defined = self.definitions.free_columns, self.definitions.columns
        pattern, is_defined = build_pattern(problem), np.isin(np.arange(problem.n), defined)
        is_elastic = pattern @ is_defined > 0
        is_elastic[problem.quadratic_rows] = is_elastic[problem.m :] = True
        self._hard_rows = np.flatnonzero(~is_elastic)
        is_elastic[self.definitions.rows] = False
        self._rows = np.flatnonzero(is_elastic)
        sides = np.pad(problem.sides, ((0, 0), (0, problem.function_count)))
        self._sides = np.c_[sides[:, self._rows], problem.box[:, defined]]
        self._hard_matrix = problem.A[self._hard_rows][:, free]
        is_nonlinear = problem.in_products
        is_nonlinear[problem.functions.argument] = True
        for _ in range(2):  # the terms of a factor or an argument
            rows = self.definitions.rows[is_nonlinear[defined]]
            is_nonlinear[pattern[rows].indices] = True
        self._nonlinear = np.flatnonzero((is_nonlinear & ~problem.integer)[free])
        self.row_count = self._sides.shape[1]
        self._is_active = np.arange(self.row_count) < len(self._rows)
        column_count = len(free) + len(self._nonlinear) + 2 * self.row_count
        self._basis = np.repeat(
            np.array([AT_LOWER, BASIC], np.int8),
            [column_count, len(self._hard_rows) + self.row_count],
        )
        self.weights, self.costs = np.ones(self.row_count), np.zeros(problem.n)
        self.objective_weight = self.step_cost = self.work = 0.0
        self._row_scales = np.ones(self.row_count)

    def reset_weights(self, x: Floats, has_objective: bool) -> None:
        """Give each row the weight 1, and scale the objective's largest term at `x` to 1 or 0."""
        size = np.abs(self._compute_gradient(x) * self._compute_sizes(x)).max(initial=0.0)
        self.weights[:], self.objective_weight = 1.0, has_objective / size if size else 0.0

    def _compute_sizes(self, x: Floats) -> Floats:
        """Return the unit of each variable's steps at `x`."""
        widths = self._problem.widths
        min_sizes = np.maximum(_WIDTH_FRACTION * np.minimum(widths, _MAX_WIDTH), 1.0)
        return np.maximum(np.minimum(widths, np.maximum(np.abs(x), min_sizes)), _MIN_SIZE)

    def compute_violations(self, x: Floats) -> Floats:
        """Return the violations of the elastic rows, in the scales of the last step."""
        values = self._compute_values(x)
        excess = np.maximum(self._sides[0] - values, values - self._sides[1])
        return np.nan_to_num(np.maximum(excess, 0.0), nan=np.inf) * self._row_scales

    def _compute_gradient(self, x: Floats) -> Floats:
        """Return the objective's gradient, in which the defined variables are independent."""
        return self._problem.c + 2 * (self._problem.Q @ x)

    def solve_step(self, x: Floats, box: Floats, radius: float) -> Step | None:
        """Return the best step from the complete solution `x`, or None if the LP is not solved.

        A nonlinear variable moves by at most `radius` sizes, at `step_cost` per size.
        """
        problem, free, nonlinear = self._problem, self.definitions.free_columns, self._nonlinear
        jacobian = problem.compute_jacobian(x)
        jacobian.data = np.nan_to_num(jacobian.data).clip(-_MAX_DERIVATIVE, _MAX_DERIVATIVE)
        sensitivity = self.definitions.compute_sensitivity(jacobian)
        matrix = sparse.vstack(
            [jacobian[self._rows] @ sensitivity, sensitivity[self.definitions.columns]], "csr"
        )
        sizes, start = self._compute_sizes(x)[free], x[free]
        self._row_scales = 1 / np.maximum((abs(matrix) * sizes).max(axis=1).toarray(), _MIN_SIZE)
        violations = self.compute_violations(x)
        self._is_active |= violations > _VIOLATED
        active = np.flatnonzero(self._is_active)
        matrix, penalties = matrix[active], (self.weights * self._row_scales)[active]
        sides = (self._sides - self._compute_values(x))[:, active] + matrix @ start
        gradient = (self.objective_weight * self._compute_gradient(x) + self.costs) @ sensitivity

        # A nonlinear variable's own column can only increase. A second column decreases it.
        (lower, upper), step_costs = box[:, free], self.step_cost / sizes[nonlinear]
        max_decreases = np.minimum(radius * sizes, start - lower)[nonlinear]
        upper[nonlinear] = np.minimum(upper, start + radius * sizes)[nonlinear]
        lower[nonlinear] = start[nonlinear]
        cost = np.concatenate([gradient, step_costs - gradient[nonlinear], penalties, penalties])
        cost[nonlinear] += step_costs
        solution = self._solve_program(
            cost,
            np.pad(lower, (0, len(cost) - len(free))),
            np.concatenate([upper, max_decreases, np.full(2 * len(active), np.inf)]),
            self._build_rows(matrix, sides),
        )
        if solution is None:
            return None
        values, decreases, extra = np.split(solution, [len(free), len(free) + len(nonlinear)])
        values[nonlinear] -= decreases
        slacks, target = np.zeros(self.row_count), x.copy()
        slacks[active] = extra.reshape(2, -1).sum(axis=0) * self._row_scales[active]
        target[free] = np.clip(values, *box[:, free])
        target = self.definitions.complete_solution(target)
        return Step(
            target,
            slacks,
            self.weights @ (violations - slacks) - gradient @ (values - start),
            self.compute_merit(x) - self.compute_merit(target),
            (np.abs(values - start) / sizes)[nonlinear].max(initial=0.0),
        )

    def compute_merit(self, x: Floats) -> float:
        objective = self.objective_weight * self._problem.compute_objective(x) + self.costs @ x
        return objective + self.weights @ self.compute_violations(x)

    def _compute_values(self, x: Floats) -> Floats:
        values = compute_row_values(self._problem, x)[self._rows]
        return np.append(values, x[self.definitions.columns])

    def _build_rows(self, matrix: sparse.csr_array, sides: Floats) -> Rows:
        count = matrix.shape[0]
        matrix = sparse.vstack([self._hard_matrix, matrix], "csr")
        slacks = sparse.eye_array(matrix.shape[0], count, k=-len(self._hard_rows), format="csr")
        matrix = sparse.hstack([matrix, -matrix[:, self._nonlinear], slacks, -slacks], "csr")
        lower, upper = np.c_[self._problem.sides[:, self._hard_rows], sides]
        starts, columns = cast_index_arrays(matrix)
        return Rows(starts, columns, matrix.data, lower, upper)

    def _solve_program(
        self, cost: Floats, lower: Floats, upper: Floats, rows: Rows
    ) -> Floats | None:
        """Return the solution or None. Start from the basis of the last LP that was solved."""
        column_count = len(self.definitions.free_columns) + len(self._nonlinear)
        active, hard = self._is_active, np.ones(len(self._hard_rows), bool)
        mask = np.concatenate([np.ones(column_count, bool), active, active, hard, active])
        self._solver.load(LinearProgram(_COST_SCALE * cost, lower, upper, rows), self._basis[mask])
        solution = self._solver.solve(self._should_stop)
        size = len(cost) + len(rows.lower) + len(rows.values)
        self.work += _CALL_WORK + _ENTRY_WORK * size
        self.work += _ITERATION_WORK * solution.iterations * len(rows.lower)
        if solution.status is not LpStatus.OPTIMAL:
            return None
        if (basis := self._solver.get_basis()) is not None:
            self._basis[mask] = basis
        return solution.x
