"""Propagates a problem's bounds before it is lifted."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_gqopt._analysis.objective_step import ObjectiveStep
from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.matrices import CompressedRows, compress_entries, get_entry_rows
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.tolerances import STRICTNESS
from pyomo_gqopt._relaxation.domain import Domain
from pyomo_gqopt._relaxation.formulation import Formulation
from pyomo_gqopt._relaxation.reformulation.graph import Call
from pyomo_gqopt._relaxation.reformulation.scaling import VariableScaling, rescale_problem
from pyomo_gqopt._relaxation.reformulation.sums import (
    build_one_sided_rows,
    merge_squares,
)
from pyomo_gqopt._search.work_counter import WorkCounter

_MIN_RELATIVE_WIDTH = 1e-3


class _Columns(NamedTuple):
    """The fields of a lifted problem that propagation reads."""

    problem: Problem
    factors: int
    width: int
    products: tuple[Ints, ...]
    calls: list[tuple[int, int, Call, int]]
    integer: Bools
    cost: Floats
    scale: float = 1.0
    composites: Any = ()


def propagate_bounds(problem: Problem, row_error: Floats) -> Problem:
    """Return an equivalent problem with propagated bounds. Infeasibility is left to the search.

    The margin of a strict inequality x < k depends on the propagated range of x.
    """
    functions = problem.functions
    strict = functions.has_jumps
    calls = functions.calls.copy()
    calls["parameter"][strict] = 0.0
    closed = replace(problem, functions=functions._replace(calls=calls))
    lower, upper = _compute_implied_box(closed, row_error)
    widths = np.abs(calls["scale"]) * (upper - lower)[functions.argument]
    strictness = np.minimum(
        functions.calls["parameter"], STRICTNESS * np.where(widths > 0, widths, 1.0)
    )
    calls["parameter"][strict] = strictness[strict]
    return replace(problem, lower=lower, upper=upper, functions=functions._replace(calls=calls))


def create_domain(problem: Problem, row_error: Floats) -> tuple[Domain, VariableScaling]:
    """Return a domain whose first columns are the scaled variables, and their scaling."""
    (scaled_problem, scaling, error), n = rescale_problem(problem, balance=False), problem.n
    error += row_error
    row, first, second, coefficient = scaled_problem.products
    keys, index_map = np.unique(first.astype(np.int64) * n + second, return_inverse=True)
    pairs, width = np.c_[keys // n, keys % n], n + len(keys)
    A = scaled_problem.A
    entries = np.append(get_entry_rows(A), row), np.append(A.indices, n + index_map)
    matrix = compress_entries(*entries, np.append(A.data, coefficient), (problem.m, width))
    sides = scaled_problem.row_lower - error, scaled_problem.row_upper + error
    no_objectives = CompressedRows(np.zeros(0), keys[:0], np.zeros(3, int), (2, width))
    sums = merge_squares(*build_one_sided_rows(matrix, *sides, no_objectives), pairs)
    calls = zip(*(array.tolist() for array in scaled_problem.functions), strict=True)
    columns = _Columns(
        scaled_problem,
        n,
        width,
        tuple(array.astype(np.intc) for array in (*pairs.T, 0 * keys, 0 * keys - 1)),
        [(result, argument, Call(*call), 0) for result, argument, call in calls],
        np.r_[problem.integer, np.zeros(len(keys), bool)],
        np.zeros(width),
    )
    box = np.repeat([[-math.inf], [math.inf]], width, axis=1)
    box[:, :n] = scaled_problem.box
    return Domain(Formulation(columns), sums, box, WorkCounter(ObjectiveStep())), scaling


def _compute_implied_box(problem: Problem, row_error: Floats) -> tuple[Floats, Floats]:
    domain, scaling = create_domain(problem, row_error)
    if not domain.propagate_root(math.inf):
        return problem.lower, problem.upper
    lower, upper = scaling.unscale(domain.box[:, : problem.n])
    # Equations can shrink a range to almost zero width, which leaves the local solver no interior.
    min_width = _MIN_RELATIVE_WIDTH * np.minimum(np.abs(lower), np.abs(upper))
    margin = np.where((upper - lower < min_width) & ~problem.integer, min_width, 0.0)
    return np.maximum(lower - margin, problem.lower), np.minimum(upper + margin, problem.upper)
