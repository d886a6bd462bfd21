"""Detects convex QPs whose variables have binary indicators and share few rows."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._analysis.problem_analysis import ProblemAnalysis
from pyomo_gqopt._methods.perspective.epigraphs import Epigraphs, eliminate_epigraphs
from pyomo_gqopt._methods.perspective.form import IndicatorRows, absorb_indicator_rows, build_form
from pyomo_gqopt._methods.selected_method import NotApplicableError, SelectedMethod
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._subsolvers.convex.interruptible import run_interruptibly

_NAME = "perspective"
_MAX_ROWS = 1500  # each Newton step may factorise a dense matrix of this order
# Under `auto`: for each square with an indicator, the maximum numbers of coupling rows and of
# binaries. Beyond these the model is mostly a MILP, which needs the cuts of the spatial search.
_MAX_ROWS_PER_SQUARE, _MAX_BINARIES_PER_SQUARE = 0.5, 1.5
_MIN_AUTO_SQUARES = 10
_MIN_DIAGONAL_FRACTION = 0.01
_NODE_WORK = 30  # besides the work that the dual solver counts


class _Structure(NamedTuple):
    reduced: Problem
    rows: IndicatorRows
    epigraphs: Epigraphs | None
    square_count: int


def has_perspective_structure(problem: Problem) -> bool:
    """Whether `auto` would select the method, provided that the objective is convex."""
    try:
        _find_structure(problem, is_auto=True)
    except NotApplicableError:
        return False
    return not (problem.function_count or problem.sos)


def detect_structure(problem: Problem, context: SolveContext) -> SelectedMethod:
    is_auto = context.options.method == "auto"
    reduced, rows, epigraphs, square_count = _find_structure(problem, is_auto)
    build = partial(build_form, reduced, rows, epigraphs)
    form = run_interruptibly(build, context.should_stop, reduced.Q.nnz // 10)
    if form is None:
        reason = "a limit was reached while it was being set up"
        return SelectedMethod(_NAME, reason, SolveContext.build_result)
    members = slice(form.group_starts[-2])
    diagonal = reduced.Q.diagonal()[form.variables[members]]
    is_separable = form.squares[members] > _MIN_DIAGONAL_FRACTION * diagonal
    if is_auto and 2 * np.count_nonzero(is_separable) < square_count:
        raise NotApplicableError(
            f"less than {_MIN_DIAGONAL_FRACTION:.0%} of the objective's diagonal is separable"
        )
    from pyomo_gqopt._methods.perspective.search import search_form

    row_count = np.count_nonzero(~rows.is_absorbed)
    reason = f"{square_count} squared variables have binary indicators, and share {row_count} rows"
    return SelectedMethod(_NAME, reason, partial(search_form, problem, form, build), _NODE_WORK)


def _find_structure(problem: Problem, is_auto: bool) -> _Structure:
    if not problem.binary.any() or problem.binary.all():
        raise NotApplicableError("the model needs both binary and continuous variables")
    if (is_general := problem.integer & ~problem.binary).any():
        name = problem.get_variable_name(int(np.argmax(is_general)))
        raise NotApplicableError(f"{name} is an integer variable that is not binary")
    if is_auto and problem.Q.nnz + problem.product_count < _MIN_AUTO_SQUARES:
        raise NotApplicableError(f"the model has fewer than {_MIN_AUTO_SQUARES} products")
    reduced, epigraphs = eliminate_epigraphs(problem)
    indicators = ProblemAnalysis(reduced).indicators
    if epigraphs:
        indicators = np.where(epigraphs.indicators >= 0, epigraphs.indicators, indicators)
    square_count = np.count_nonzero((indicators >= 0) & (reduced.Q.diagonal() > 0))
    if is_auto and square_count < max(
        _MIN_AUTO_SQUARES, problem.binary.sum() / _MAX_BINARIES_PER_SQUARE
    ):
        raise NotApplicableError(f"only {square_count} squared variables have an indicator")
    rows = absorb_indicator_rows(reduced, indicators)
    row_count = np.count_nonzero(~rows.is_absorbed)
    max_rows = min(_MAX_ROWS, int(_MAX_ROWS_PER_SQUARE * square_count)) if is_auto else _MAX_ROWS
    if row_count > max_rows:
        raise NotApplicableError(f"{row_count} rows couple the variables; the limit is {max_rows}")
    return _Structure(reduced, rows, epigraphs, int(square_count))
