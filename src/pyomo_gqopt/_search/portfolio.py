"""Time-slices methods on one problem, and gives more time to those with smaller gaps.

The methods share one SolveContext, and thus its incumbent and its global bound. Time slices are
measured in work units (estimated microseconds), so a single-threaded search is deterministic.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from pyomo_gqopt._model.polling import set_context_variable
from pyomo_gqopt._model.result import SolveResult, Status
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.parameters import PARAMETERS
from pyomo_gqopt._search.steps import Steps

_EXPANSION_WORK = 100
_MIN_GAP_REDUCTION = 0.02  # a method has stalled if doubling its work closed less of its gap
# If a secondary method's setup work is below `_MAX_CHEAP_SETUP_WORK`, it gets at least
# `_EARLY_FRACTION` until the primary has used `_EARLY_WORK`.
_MAX_CHEAP_SETUP_WORK, _EARLY_WORK, _EARLY_FRACTION = 20_000, 300_000, 0.25
_LEAD_GAP_RATIO = 0.8  # a delayed method leads if its gap is below this multiple of the primary's
_SLICE_GROWTH = 0.02  # a time slice is at least this fraction of the primary's work
# A step is charged its CPU time if that exceeds this offset plus this multiple of its counted work.
_UNCOUNTED_WORK_OFFSET, _UNCOUNTED_WORK_FACTOR = 500_000, 10


@dataclass(eq=False)
class PortfolioMember:
    """A method that advances by `step`.

    Parameters
    ----------
    name : str
        The method's name in the log and the result.
    start : callable
        Takes the context, and returns the method's steps or its result.
    node_work : float
        Work that is charged per node, in addition to calls of `count_work`.
    setup_work : float
        A secondary method starts once its work budget covers this.
    is_delayed : bool
        Start after the primary has used `delay_work`, so that easy solves are not slowed down.
    waits_for_stall : bool
        Do not start until the primary has stalled.
    fixed_fraction : float
        For a method that has no bound until it finishes: its work per unit of the primary's.
    lead_exponent : float
        While it leads, its work per unit of the primary's is this power of the gaps' ratio.
    """

    name: str
    start: Callable[[SolveContext], Steps[SolveResult] | SolveResult]
    node_work: float = 0.0
    setup_work: float = 0.0
    is_delayed: bool = False
    fixed_fraction: float = 0.0
    waits_for_stall: bool = False
    lead_exponent: float = 1.0

    def attach_context(self, context: SolveContext) -> None:
        self.context, self.bound, self.is_stalled = context, -math.inf, False
        context.record_bound = _record_member_bound
        self.work, self.credit = self.setup_work, -self.setup_work  # credit: its unspent budget
        self.result: SolveResult | None = None
        self.steps: Steps[SolveResult] | None = None
        self._checked_work, self._checked_gap = 0.0, math.inf

    def step(self, work_limit: float) -> float:
        """Advance by about `work_limit` and return the work used. Set `result` when finished."""
        self._initial_work, self._work_limit = self.work, work_limit
        self._start_time, token = time.process_time(), _current.set(self)
        try:
            self.steps = self.steps or self.context.start_method(self.name, self.start)
            while not self.is_time_slice_over():
                next(self.steps)
        except StopIteration as stop:
            self.result = stop.value
        finally:
            _current.reset(token)
        self.work, gap = self._initial_work + self._measure_step_work(), self.compute_gap()
        if self.work > max(2 * self._checked_work, 5 * PARAMETERS.time_slice_work):
            has_progress = gap < (1 - _MIN_GAP_REDUCTION) * self._checked_gap
            self.is_stalled = self._checked_work > 0 and not has_progress
            self._checked_work, self._checked_gap = self.work, gap
        return self.work - self._initial_work

    def is_time_slice_over(self) -> bool:
        return self._measure_step_work() >= self._work_limit

    def compute_gap(self) -> float:
        """Without an incumbent, the gap is measured from a value above the global bound."""
        value = self.context.value
        if value == math.inf:
            value = self.context.bound + 0.1 * abs(self.context.bound) + 1e-6
        return max(value - self.bound, 0.0) if self.bound > -math.inf else math.inf

    def _measure_step_work(self) -> float:
        counted = self.work - self._initial_work
        measured = 1e6 * (time.process_time() - self._start_time)
        is_undercounted = measured > _UNCOUNTED_WORK_OFFSET + _UNCOUNTED_WORK_FACTOR * counted
        return measured if is_undercounted else counted


_current: ContextVar[PortfolioMember | None] = ContextVar("portfolio_member", default=None)


def count_work(work: float = 0.0, nodes: int | None = None) -> None:
    """Charge `work` and `nodes` to the running member, if there is one."""
    if member := _current.get():
        if nodes is not None and member.node_work:
            work += _EXPANSION_WORK + member.node_work * max(nodes, 1)
        member.work += work


def get_member_name() -> str:
    return member.name if (member := _current.get()) else ""


def is_time_slice_over() -> bool:
    return (member := _current.get()) is not None and member.is_time_slice_over()


def suspend_work_counting() -> AbstractContextManager[None]:
    """Disable work counting, for a nested search whose nodes have a different cost."""
    return set_context_variable(_current, None)


def _record_member_bound(context: SolveContext, bound: float) -> None:
    if (member := _current.get()) and member.context is context:
        member.bound = max(member.bound, bound)


def run_portfolio(members: Sequence[PortfolioMember], context: SolveContext) -> SolveResult:
    """Run `members` until one ends the solve. The first unfinished member is the primary."""
    active, member = list(members), members[0]
    for each in members:
        each.attach_context(context)
    try:
        while active:
            if member in active and context.is_finished():
                member.step(math.inf)
                break
            member = _run_time_slice(active, members[0])
            if member.result and member.result.status is not Status.NOT_PROVED:
                break
            active = [each for each in active if not each.result]
        if context.should_stop() and not context.is_proved():
            for each in members:  # a suspended member may explain the gap in its result
                if each.steps and not each.result:
                    each.step(math.inf)
    finally:
        for each in members:
            if each.steps:
                each.steps.close()
    if member.result and member.result.status is Status.UNBOUNDED:
        return replace(member.result, method=member.name)
    messages = (each.result.message for each in reversed(members) if each.result)
    best = max(members, key=lambda each: each.bound)
    if any(each.steps for each in members[1:]):
        context.log.info(f"Winner: {best.name}, which has the better bound")
    return replace(context.build_result(next(filter(None, messages), "")), method=best.name)


def _run_time_slice(active: list[PortfolioMember], first: PortfolioMember) -> PortfolioMember:
    """Advance a secondary member whose credit covers a slice, a new one first, or the primary."""
    primary, *secondaries = active
    half_slice = max(PARAMETERS.time_slice_work, _SLICE_GROWTH * primary.work) / 2
    ready = [each for each in secondaries if each.credit >= half_slice]
    member = max(ready, key=lambda each: (not each.steps, each.credit), default=primary)
    if member is not first and not member.steps:
        reason = "ended without a proof" if first.result else "has not closed the gap yet"
        member.context.log.info(f"Method: {member.name} too, because {first.name} {reason}")
    if member is not primary:
        work = member.step(member.credit + half_slice)
        member.credit -= work
        return member
    fractions = [_compute_work_fraction(each, primary) for each in secondaries]
    limits = [
        min((half_slice - each.credit) / max(fraction, 1e-9), 2 * half_slice + primary.work / 10)
        for each, fraction in zip(secondaries, fractions, strict=True)
    ]
    work = primary.step(min(limits, default=math.inf) + 1)
    for each, fraction in zip(secondaries, fractions, strict=True):
        # A delay may have ended during the step, since one node can take many time slices.
        each.credit += work * (fraction or _compute_work_fraction(each, primary))
    return primary


def _compute_work_fraction(secondary: PortfolioMember, primary: PortfolioMember) -> float:
    """Return the work of `secondary` per unit of the work of `primary`."""
    if secondary.waits_for_stall and not (secondary.steps or primary.is_stalled):
        return 0.0
    if secondary.fixed_fraction:
        return secondary.fixed_fraction
    context, gap, primary_gap = primary.context, secondary.compute_gap(), primary.compute_gap()
    leader, max_gap = secondary if gap < primary_gap else primary, max(gap, primary_gap)
    ratio = min(gap, primary_gap) / max_gap if 0 < max_gap < math.inf else 0.0
    # The primary's fraction decreases more slowly with the gap ratio: its nodes are cheap, and its
    # bound may improve late.
    fraction = max(
        ratio ** (2 if leader is primary else secondary.lead_exponent),
        PARAMETERS.stalled_follower_fraction if leader.is_stalled else PARAMETERS.follower_fraction,
    )
    if not secondary.is_delayed:
        if secondary.setup_work < _MAX_CHEAP_SETUP_WORK and primary.work < _EARLY_WORK:
            fraction = max(fraction, _EARLY_FRACTION)
        return fraction if leader is primary else 1 / fraction
    is_evaluated = secondary.work > PARAMETERS.delay_work
    # Without an incumbent, any difference in the gaps would appear large, so a lead is ignored.
    if gap < _LEAD_GAP_RATIO * primary_gap and context.value < math.inf:
        if is_evaluated and context.has_large_gap():  # the primary finds the solutions
            return 1.0
        return 1 / max(fraction, PARAMETERS.stalled_follower_fraction)
    if primary.work < PARAMETERS.delay_work:
        return 0.0
    return min(fraction if is_evaluated and gap < math.inf else 1.0, PARAMETERS.delayed_fraction)
