"""Detects binary polynomials of degree above two whose interaction graph has a small treewidth."""

from functools import partial

from pyomo_gqopt._methods.delayed_start import build_delayed_portfolio
from pyomo_gqopt._methods.selected_method import NotApplicableError, SelectedMethod
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import PortfolioMember

_MAX_TERMS, _MAX_SLACKS = 200_000, 20
_MAX_STANDALONE_WORK = 1e5  # microseconds
_RELATIVE_WORK_BUDGET = 2.0  # work of a slow elimination per unit of the spatial search's work


def detect_structure(problem: Problem, context: SolveContext) -> SelectedMethod:
    p = problem
    if not _is_polynomial(p) or p.term_count > _MAX_TERMS:
        raise NotApplicableError(
            f"the model is not a binary polynomial of degree above two "
            f"with at most {_MAX_TERMS} terms"
        )
    from pyomo_gqopt._methods.elimination.scheduling import find_schedule
    from pyomo_gqopt._methods.elimination.solving import run_elimination

    schedule = find_schedule(p, context.should_stop)
    solve = partial(run_elimination, p, schedule)
    if schedule.work > _MAX_STANDALONE_WORK or schedule.is_relaxed:
        return build_delayed_portfolio(
            p, PortfolioMember("elimination", solve, fixed_fraction=_RELATIVE_WORK_BUDGET), context
        )
    width = max((len(neighbours) for _, neighbours in schedule.order), default=0)
    return SelectedMethod(
        "elimination", f"the model is a binary polynomial of treewidth {width} or less", solve
    )


def _is_polynomial(p: Problem) -> bool:
    """Return True for a lifted binary polynomial with at most `_MAX_SLACKS` linear nonbinaries."""
    if not len(p.lifted) or (~p.binary).sum() > _MAX_SLACKS:
        return False
    return bool(p.binary[p.in_products].all() and p.binary[p.lifted].all())
