"""Method selection for the reduced-space search, which `auto` runs as a secondary method."""

import math
from functools import partial

from pyomo_gqopt._methods.reduced_space.counting import count_min_decisions, count_terms
from pyomo_gqopt._methods.selected_method import NotApplicableError, SelectedMethod
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import PortfolioMember, count_work
from pyomo_gqopt._search.steps import Steps

_NAME = "reduced_space"
_MAX_DECISIONS = 24
# The primary method's work before the start, so that an easy solve does not pay for the detection.
# It doubles with each decision above `_FEW_DECISIONS`.
_MIN_DELAY_WORK, _MAX_DELAY_WORK, _FEW_DECISIONS = 10_000, 500_000, 5
_DETECTION_WORK_PER_TERM = 3
_TRIAL_WORK, _TRIAL_WORK_PER_TERM = 10_000, 10
# A trial is extended by this many trials for each multiple of its gap in the primary's gap.
_TRIALS_PER_LEAD, _MIN_LEAD, _MAX_LEAD = 5, 2, 10
_MAX_DOUBLINGS_TO_LEAD = 4


class _ReducedSpaceMember(PortfolioMember):
    """Starts with a trial, and keeps an equal share of the work while it is about to lead.

    Its first bounds are weak, but its gap falls like a power of its work. So the ratio of the gaps,
    by which a portfolio divides the work, would starve it.
    """

    def __init__(self, problem: Problem, delay_work: float) -> None:
        start = partial(_solve_if_applicable, problem)
        super().__init__(_NAME, start, setup_work=delay_work, fixed_fraction=1.0)
        self._problem = problem
        self._reviewed_work, self._reviewed_bound = 0.0, -math.inf

    def step(self, work_limit: float) -> float:
        work = super().step(work_limit) if self.steps else self._run_trial()
        if self.work - self.setup_work >= 2 * self._reviewed_work:
            self._review_progress()
        return work

    def _run_trial(self) -> float:
        """Extend the trial if it leads by far, since one node of the primary may take longer."""
        trial_work = _TRIAL_WORK + _TRIAL_WORK_PER_TERM * count_terms(self._problem)
        primary_bound, work = self.context.bound, super().step(trial_work / 2)
        self._review_progress()
        while not self.result:
            work += super().step(trial_work / 2)
            gap = self.compute_gap()
            lead = 1 + (self.bound - primary_bound) / gap if 0 < gap < math.inf else 0.0
            if lead < _MIN_LEAD or work > _TRIALS_PER_LEAD * min(lead, _MAX_LEAD) * trial_work:
                break
        return work

    def _review_progress(self) -> None:
        """Extrapolate the factor by which the last doubling of the work reduced the gap."""
        gap, is_catching_up = self.compute_gap(), False
        if self.bound < self.context.bound and 0 < gap < math.inf:
            factor = gap / (gap + self.bound - self._reviewed_bound)
            best_gap = gap + self.bound - self.context.bound
            is_catching_up = gap * factor**_MAX_DOUBLINGS_TO_LEAD < best_gap
        if self.fixed_fraction and not is_catching_up:
            self.credit = min(self.credit, 0.0)
        self.fixed_fraction = float(is_catching_up)
        self._reviewed_work, self._reviewed_bound = self.work - self.setup_work, self.bound


def detect_structure(problem: Problem, context: SolveContext) -> SelectedMethod:
    from pyomo_gqopt._methods.reduced_space.reduction import reduce_problem
    from pyomo_gqopt._methods.reduced_space.search import solve_reduced_model

    model = reduce_problem(problem, _MAX_DECISIONS)
    return SelectedMethod(_NAME, "it was requested", partial(solve_reduced_model, problem, model))


def create_reduced_space_members(problem: Problem, context: SolveContext) -> list[PortfolioMember]:
    """Return the search as a secondary member under `auto`, unless a count of rows rules it out."""
    if context.options.method != "auto" or context.keeps_pool or problem.sos or not problem.n:
        return []
    count = count_min_decisions(problem) if problem.n > _FEW_DECISIONS else 0
    if count > _MAX_DECISIONS:
        return []
    delay_work = min(_MIN_DELAY_WORK * 2 ** max(count - _FEW_DECISIONS, 0), _MAX_DELAY_WORK)
    return [_ReducedSpaceMember(problem, delay_work)]


def _solve_if_applicable(problem: Problem, context: SolveContext) -> Steps[SolveResult]:
    from pyomo_gqopt._methods.reduced_space.reduction import reduce_problem
    from pyomo_gqopt._methods.reduced_space.search import solve_reduced_model

    try:
        model = reduce_problem(problem, _MAX_DECISIONS, context.should_stop)
    except NotApplicableError as error:
        context.log.info(f"{_NAME} does not apply, because {error}")
        return context.build_result()
    count_work(_DETECTION_WORK_PER_TERM * count_terms(problem))
    return (yield from solve_reduced_model(problem, model, context))
