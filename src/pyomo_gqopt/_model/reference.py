"""Checks a solution on the model as written, by its backward error."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.evaluation import Evaluation
from pyomo_gqopt._model.expression_graph import ExpressionGraph
from pyomo_gqopt._model.graph_builder import NodeKind
from pyomo_gqopt._model.matrices import compute_group_minima
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.tolerances import (
    CANCELLATION,
    FEASIBILITY,
    LINEAR_SOLVE_ERROR,
    MAX_RELATIVE_ROUNDING,
    SMALL_ROW,
)

# Without the entries behind a smaller adjoint, a stable recurrence has a banded Jacobian.
MIN_ADJOINT = 1e-100
PERIODIC_OPS = Op.SIN, Op.COS, Op.TAN


class RowViolations(NamedTuple):
    """The rows that a solution violates by more than rounding. NaN marks a row without a value.

    A row is satisfied within `tolerances`. A repair aims at `strict_tolerances`, which are purely
    relative, and is worth trying within `repair_limits`.
    """

    rows: Ints
    violations: Floats
    strict_tolerances: Floats
    tolerances: Floats
    repair_limits: Floats

    def is_within(self, limits: Floats) -> bool:
        return bool((self.violations <= limits).all())


@dataclass(frozen=True, eq=False)
class Reference:
    """Ties a Problem to its graph: variable j is column_scales[j]·x[j].

    The Problem's objective is `objective_scale` times the graph's, as a minimisation, and its
    rows are `row_scales` times the graph's. `residue_tolerances` are what residue adds to each row.
    """

    graph: ExpressionGraph
    column_scales: Floats
    objective_scale: float = 1.0
    row_scales: Floats | float = 1.0
    residue_tolerances: Floats | None = None

    def unscale(self, x: Floats) -> Floats:
        """Return the values of the graph's variables."""
        return x[: self.graph.variable_count] * self.column_scales

    def evaluate(self, x: Floats) -> Evaluation:
        return Evaluation(self.graph, self.unscale(x))

    def get_objective(self, evaluation: Evaluation) -> float:
        weight = self.objective_scale * self.graph.sense
        return weight * evaluation.get_value(self.graph.objective) + 0.0

    @cached_property
    def units(self) -> Floats:
        """The typical size of each variable: its scale, or its largest bound if that is less."""
        max_abs_bound = np.maximum(np.abs(self.graph.lower), np.abs(self.graph.upper))
        return np.minimum(np.where(max_abs_bound > 0, max_abs_bound, np.inf), self.column_scales)

    @cached_property
    def may_be_zero(self) -> Bools:
        return (self.graph.lower <= 0) & (self.graph.upper >= 0) & ~self.graph.integer

    def measure_variable_sizes(self, x: Floats) -> Floats:
        """Return each variable's absolute value, or its range if that is less; 0 for an integer."""
        sizes = np.minimum(np.abs(self.unscale(x)), self.graph.upper - self.graph.lower)
        return np.where(self.graph.integer, 0.0, sizes)

    @cached_property
    def _angles(self) -> Ints:
        """The nodes that are arguments of periodic functions."""
        graph = self.graph
        is_periodic = (graph.kinds == NodeKind.CALL) & np.isin(graph.ops, PERIODIC_OPS)
        return np.unique(graph.first[graph.starts[:-1][is_periodic]]).astype(np.intc)

    def _limit_by_periods(self, sizes: Floats, evaluation: Evaluation) -> Floats:
        """Limit `sizes` to one period of each angle, since whole turns must add no tolerance."""
        if not len(angles := self._angles):
            return sizes
        zeros = np.zeros(len(angles))
        angles = angles[evaluation.compute_residuals(angles, zeros, zeros)[3] > math.tau]
        _, column, derivative = evaluation.compute_jacobian(angles, MIN_ADJOINT)
        np.minimum.at(sizes, column, math.tau / np.maximum(np.abs(derivative), MIN_ADJOINT))
        return sizes

    def measure_violations(
        self, x: Floats, evaluation: Evaluation, tolerance: float
    ) -> RowViolations:
        """Compare each violation with the effect of changing x by `tolerance` of its own size.

        `evaluation` is that of x. Integers are constants here, so a big-M adds no tolerance.
        """
        graph = self.graph
        residuals = evaluation.compute_residuals(graph.rows, graph.row_lower, graph.row_upper)
        max_rounding_error = np.maximum(tolerance, MAX_RELATIVE_ROUNDING * residuals[3])
        rows = np.flatnonzero(
            ~(np.abs(residuals[0]) <= np.minimum(residuals[2], max_rounding_error))
        )
        violations, values, errors, magnitudes = np.abs(residuals[:, rows])
        if not len(rows):
            return RowViolations(rows, violations, violations, violations, violations)
        row, column, derivative = evaluation.compute_jacobian(graph.rows[rows], MIN_ADJOINT)
        slopes, is_integer = np.abs(derivative), graph.integer[column]

        def sum_changes(steps: Floats) -> Floats:
            return np.bincount(row, slopes * steps[column], len(rows))

        sizes = sum_changes(self._limit_by_periods(self.measure_variable_sizes(x), evaluation))
        # More than `tolerance` needs a large value and a large slope: a large side alone may be a
        # constant that was moved across, as in x − 1e6 ≥ 1.
        gradient_norms = sum_changes(np.where(graph.integer, 0.0, np.minimum(self.units, 1.0)))
        max_tolerances = tolerance * np.maximum(1.0, np.minimum(values, gradient_norms))

        # Without continuous variables, the tolerance is for truncated coefficients.
        sides = np.abs(residuals[1, rows] - residuals[0, rows])
        min_slopes = compute_group_minima(row[slopes > 0], slopes[slopes > 0], len(rows))
        totals = np.where(violations < magnitudes + sides, magnitudes + sides, 1.0)
        data_sizes = np.minimum(np.where(min_slopes < np.inf, min_slopes, totals) / SMALL_ROW, 1.0)
        is_discrete = np.bincount(row[~is_integer], minlength=len(rows)) == 0
        relative = np.minimum(tolerance * np.where(is_discrete, data_sizes, sizes), max_tolerances)

        strict = np.maximum(
            relative, np.minimum(errors + CANCELLATION * sizes, max_rounding_error[rows])
        )
        solve_errors = LINEAR_SOLVE_ERROR * min(tolerance / FEASIBILITY, 1.0) * sizes
        if self.residue_tolerances is not None:
            solve_errors = solve_errors + self.residue_tolerances[rows]
        tolerances = np.maximum(strict, np.minimum(solve_errors, max_rounding_error[rows]))
        if tolerance > FEASIBILITY:  # the user accepts as much of a variable's typical size
            unit_errors = tolerance * sum_changes(self.units * ~graph.integer) / SMALL_ROW
            tolerances = np.maximum(tolerances, np.minimum(unit_errors, max_tolerances))
        repair_limits = 100 * np.maximum(max_tolerances, FEASIBILITY * np.maximum(sizes, 1.0))
        return RowViolations(
            rows, violations, strict, tolerances, np.where(is_discrete, tolerances, repair_limits)
        )
