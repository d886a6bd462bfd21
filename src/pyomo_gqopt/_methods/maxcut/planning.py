"""Detects large sparse binary QPs without rows."""

from functools import partial

import numpy as np

from pyomo_gqopt._methods.selected_method import NotApplicableError, SelectedMethod
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._search.context import SolveContext

# The SDP search is faster on fewer variables or on more neighbours, up to its size limit.
_MIN_VARIABLES, _MAX_MEAN_DEGREE = 100, 8
_LARGE_SIZE, _MAX_MEAN_DEGREE_IF_LARGE = 1200, 30
_MAX_WEIGHT_RATIO = 1e6  # to the median; one proximal step must suit all edges


def detect_structure(problem: Problem, context: SolveContext) -> SelectedMethod:
    p = problem
    if p.m or p.n < _MIN_VARIABLES or not (p.integer & (p.lower == 0) & (p.upper == 1)).all():
        raise NotApplicableError(f"it has rows, or not {_MIN_VARIABLES} or more binaries alone")
    if context.options.solutions > 1 or context.keeps_pool:
        raise NotApplicableError("the max-cut reductions keep only one optimal solution")
    mean_degree = (p.Q.nnz - np.count_nonzero(p.Q.diagonal())) / p.n
    max_degree = _MAX_MEAN_DEGREE_IF_LARGE if p.n > _LARGE_SIZE else _MAX_MEAN_DEGREE
    if not 0 < mean_degree <= max_degree:
        raise NotApplicableError(f"its mean degree is {mean_degree:.1f}; the limit is {max_degree}")
    if abs(np.r_[p.Q.data, p.c]).max() > _MAX_WEIGHT_RATIO * np.median(abs(p.Q.data)):
        raise NotApplicableError(f"a coefficient exceeds {_MAX_WEIGHT_RATIO:g} times the median")
    reason = f"the model is a binary QP without rows, with a mean degree of {mean_degree:.1f}"
    return SelectedMethod("maxcut", reason, partial(_run_search, p))


def _run_search(problem: Problem, context: SolveContext) -> SolveResult:
    from pyomo_gqopt._methods.maxcut.members import solve_max_cut

    return solve_max_cut(problem, context)
