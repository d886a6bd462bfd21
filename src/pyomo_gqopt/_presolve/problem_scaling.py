"""Scales a problem by powers of two, so that the methods' absolute tolerances suit it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.matrices import compute_group_maxima, get_entry_rows
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.reference import Reference
from pyomo_gqopt._model.result import Solution, SolveResult
from pyomo_gqopt._model.rounding import round_to_power_of_two
from pyomo_gqopt._model.scaling import scale_problem
from pyomo_gqopt._model.terms import collect_row_terms, compute_variable_scales, multiply_factors
from pyomo_gqopt._model.tolerances import STRICTNESS

_TARGET_OBJECTIVE_SIZE = 10.0
_MAX_MIN_OBJECTIVE_TERM = 2.0**16


class ProblemScaling(NamedTuple):
    """x is `columns`·u. Rows are multiplied by `rows`, and the objective by `objective`."""

    columns: Floats
    rows: Floats
    objective: float

    def scale_problem(self, problem: Problem) -> Problem:
        """Return the problem in u, which is exact in floating point."""
        if self.objective == 1 and (self.columns == 1).all():
            return problem
        scaled = scale_problem(problem, *self)
        calls = scaled.functions.calls  # a new array
        is_jump = scaled.functions.has_jumps & (self.columns[scaled.functions.argument] < 1)
        calls["parameter"][is_jump] = np.minimum(
            calls["parameter"], STRICTNESS * abs(calls["scale"])
        )[is_jump]
        if problem.reference is None:
            return scaled
        graph = problem.reference.graph
        return scaled.with_reference(
            Reference(
                graph,
                self.columns[: graph.variable_count],
                self.objective,
                self.rows[: len(graph.rows)],
            )
        )

    def unscale_result(self, result: SolveResult) -> SolveResult:
        duals, costs = result.duals, result.reduced_costs
        return replace(
            result,
            solution=None if result.solution is None else result.solution * self.columns,
            value=result.value / self.objective,
            bound=result.bound / self.objective,
            duals=None if duals is None else duals * self.rows / self.objective,
            reduced_costs=None if costs is None else costs / self.columns / self.objective,
            others=tuple(
                Solution(value / self.objective, x * self.columns) for value, x in result.others
            ),
        )


def create_scaling(problem: Problem, sizes: Floats, objective_size: float | None) -> ProblemScaling:
    """Scale columns of the given `sizes` to about 1, and the objective to at least about 10.

    Without `objective_size`, it is estimated from the objective's coefficients.
    """
    columns = np.where(problem.integer, 1.0, round_to_power_of_two(sizes))
    for product, first, second in problem.lifted.tolist():
        columns[product] = columns[first] * columns[second]
    rows = np.ones(problem.m)
    if (columns != 1).any():
        row, _, _, coefficient = terms = collect_row_terms(problem)
        scales, integer = multiply_factors(terms, columns), multiply_factors(terms, problem.integer)
        max_terms = compute_group_maxima(row, abs(coefficient) * scales * ~integer, problem.m)
        changed = row[scales != 1]
        rows[changed] = 1 / round_to_power_of_two(max_terms[changed])
        # Presolve treats integers as exact, which a big-M must remain.
        rows[row[integer]] = np.maximum(rows[row[integer]], 1.0)
    costs = measure_objective_terms(problem, columns)
    size = costs.sum() if objective_size is None else objective_size
    if 0 < size < 1:
        factor = _TARGET_OBJECTIVE_SIZE / size
    else:
        min_term = min(costs.min(initial=math.inf), size)
        factor = 1 / min_term if _MAX_MIN_OBJECTIVE_TERM < min_term < math.inf else 1.0
    return ProblemScaling(columns, rows, float(round_to_power_of_two(factor)))


def measure_objective_terms(problem: Problem, column_scales: Floats) -> Floats:
    """Return the size of each term of the objective where the scaled columns are about 1."""
    units = column_scales * compute_variable_scales(
        problem.lower / column_scales, problem.upper / column_scales
    )
    Q = problem.Q
    products = Q.data * units[get_entry_rows(Q)] * units[Q.indices]
    return abs(np.concatenate([products, (problem.c * units)[problem.c != 0]]))
