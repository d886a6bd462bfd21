"""Runs local solves before, during and after the global search."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_gqopt._methods.local.early_solve import (
    CONTINUOUS_BUDGET,
    EarlySolve,
    compute_first_budget,
)
from pyomo_gqopt._methods.local.initial_solution import (
    check_start,
    merge_solution,
    try_initial_values,
)
from pyomo_gqopt._methods.perspective.planning import has_perspective_structure
from pyomo_gqopt._model.feasibility import extend_solution
from pyomo_gqopt._model.features import Feature
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import Solution, SolveResult, Status
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.subcontext import SubContext

if TYPE_CHECKING:
    from pyomo_gqopt._methods.local.continuous import UserScaling
    from pyomo_gqopt._methods.local.linear_search import LinearSearch
    from pyomo_gqopt._methods.local.search import LocalSearch

Solve = Callable[[Problem, SolveContext], SolveResult]

_NONLINEAR = Feature.QUADRATIC_OBJECTIVE | Feature.QUADRATIC_ROWS | Feature.FUNCTIONS
_BINARY_QP = Feature.QUADRATIC_OBJECTIVE | Feature.INTEGERS | Feature.LINEAR_ROWS
# Sizes are numbers of variables and rows.
_MIN_STARTED_SIZE, _MIN_IMMEDIATE_SIZE, _MIN_LARGE_SIZE, _MIN_ANNEALED_SIZE = 20, 100, 2000, 500
# A delayed local solve waits for this many updates of the bound, or for this long.
_DELAY_UPDATES, _DELAY_SECONDS, _SMALL_GAP = 40, 0.2, 0.01
# The heuristics for a large discrete model wait without an incumbent, and longer with a large gap.
_SECONDS_WITHOUT_INCUMBENT, _SECONDS_WITH_LARGE_GAP, _LARGE_GAP = 1.0, 3.0, 0.1
# Budgets: a fraction of the remaining time, and estimated microseconds.
_LINEAR_BUDGET, _DIVE_BUDGET = (0.6, 20e6), (0.5, 5e6)
_ROUNDING_BUDGET = 0.85, 20e6
_IMPROVEMENT_BUDGET = 0.6, 5e6  # with an incumbent, a large gap may be due to the bound
_PUMP_BUDGET, _RESTRICTION_BUDGET = (0.6, 10e6), (0.4, 10e6)
_SLOW_SOLVE_WORK = 1.2e6  # after this much without a solution, LPs and MILPs are tried
_SHORT_BUDGET = 0.4, 2e6  # for those, with an incumbent and without nonlinear equalities
_WORK_PER_SIZE = 300  # of about 100 iterations of a local solve
_POLISH_TIME_FRACTION = 0.1  # of the elapsed time, for the search's incumbents
_MAX_SEARCHES, _RETRY_FACTOR = 3, 3


def solve_with_local_search(
    problem: Problem,
    context: SolveContext,
    solve_globally: Solve,
    scaling: "UserScaling | None",
    early_solve: EarlySolve | None,
) -> SolveResult:
    """Call `solve_globally`, and return its result with the best solution of any source."""
    initial = None if early_solve else try_initial_values(problem, context)
    if early_solve and (best := early_solve.best):
        initial = Solution(best.value, extend_solution(problem, best.x))
        problem = replace(problem, start=np.where(np.isfinite(initial.x), initial.x, np.nan))
        if context.incumbent is not None:
            context.incumbent = initial.x
    if problem.reference and problem.features & _NONLINEAR and context.heuristics:
        if not (problem.integer | problem.auxiliary).all():
            schedule = _Schedule(problem, context, scaling, initial, early_solve is not None)
            return schedule.solve_problem(solve_globally)
        if annealed := _search_binaries(problem, context):
            problem, initial = replace(problem, start=annealed.x), annealed
    result = solve_globally(problem, context)
    return merge_solution(problem, result, initial, context) if initial else result


def _search_binaries(problem: Problem, context: SolveContext) -> Solution | None:
    """Return a new incumbent of a large binary QP, or None."""
    if problem.n < _MIN_ANNEALED_SIZE or problem.features not in _BINARY_QP:
        return None
    if context.should_stop() or not ((problem.lower == 0) & (problem.upper == 1)).all():
        return None
    from pyomo_gqopt._plugins.heuristics.binary_annealing import anneal_binaries
    from pyomo_gqopt._plugins.heuristics.guided_search import search_groups

    x = (search_groups if problem.m else anneal_binaries)(problem, context)
    annealed = check_start(problem, x, context.options.feasibility_tol)
    return annealed if annealed and context.try_solution(*annealed) else None


def _is_gap_within(value: float, bound: float, relative_gap: float) -> bool:
    return value - bound <= relative_gap * abs(value) < math.inf


class _Schedule:
    """The global search gets a local solution only as its start, and so through a restart."""

    def __init__(
        self,
        problem: Problem,
        context: SolveContext,
        scaling: "UserScaling | None",
        initial: Solution | None,
        has_solved_locally: bool,
    ) -> None:
        assert problem.reference is not None
        graph = problem.reference.graph
        self._problem, self._context, self._scaling = problem, context, scaling
        self._initial, self._size = initial, graph.variable_count + len(graph.rows)
        self._is_discrete = bool(graph.integer.any() or problem.sos)
        self._has_solved_locally, self._is_restarting = has_solved_locally, False
        self._polished_value = initial.value if initial and has_solved_locally else math.inf
        self._update_count, self._polish_seconds, self._retry_seconds = 0, 0.0, 0.0
        # The search gets as much time again to match the local solution, before it is restarted.
        self._restart_seconds = math.inf
        self._lock = threading.Lock()

    def solve_problem(self, solve_globally: Solve) -> SolveResult:
        context, problem = self._context, self._problem
        self._run_immediate_solves()
        bound, options = -math.inf, context.options
        for searches_left in range(_MAX_SEARCHES - 1, -1, -1):
            if (best := self._get_best()) is not self._initial or (
                self._has_solved_locally and not best
            ):
                problem = replace(problem, start=best.x if best else None)
            context.options = options
            self._inner = SubContext(context, context.try_solution, self._on_bound)
            self._inner.log, self._is_restarting = context.log, False
            result = solve_globally(problem, self._inner)
            context.options = replace(options, abs_gap=self._inner.options.abs_gap)
            bound = max(bound, result.bound)
            if self._is_restarting and result.status is Status.INTERRUPTED:
                result = replace(result, status=context.get_stop_reason() or Status.NOT_PROVED)
            elif result.status is Status.NOT_PROVED:
                self._is_restarting = self._search_after_failure(result)
            if not (self._is_restarting and searches_left and result.status is Status.NOT_PROVED):
                break
            context.log.info("Restart with the solution of the local search")
        result = replace(result, nodes=context.nodes, history=context.build_result().history)
        if result.status is not Status.UNBOUNDED:
            result = replace(result, bound=min(bound, result.value))
        if result.status is Status.NOT_PROVED:
            result = replace(result, status=context.get_stop_reason() or Status.NOT_PROVED)
        best = self._get_best()
        if best and (best is self._initial or self._is_better(best, result)):
            return merge_solution(problem, result, best, context)
        return result

    @cached_property
    def _search(self) -> "LocalSearch":
        from pyomo_gqopt._methods.local.search import LocalSearch

        return LocalSearch(self._problem, self._context, self._scaling, self._initial)

    @cached_property
    def _linear_search(self) -> "LinearSearch | None":
        """None for a small model, where the spatial search's own LPs do the same sooner."""
        if self._size < _MIN_LARGE_SIZE or self._context.should_stop():
            return None
        from pyomo_gqopt._methods.local.linear_search import LinearSearch

        problem = self._problem
        return (
            LinearSearch(problem, self._search, self._context)
            if LinearSearch.accepts(problem)
            else None
        )

    def _get_best(self) -> Solution | None:
        return self._search.best if "_search" in vars(self) else self._initial

    def _is_better(self, best: Solution, result: SolveResult) -> bool:
        """A proved solution, with its duals, is kept unless `best` is better beyond the gap."""
        if result.status is Status.OPTIMAL and not self._initial:
            return best.value < self._context.options.compute_cutoff(result.value)
        return best.value < result.value

    def _run_immediate_solves(self) -> None:
        """Small models are usually proved sooner, and convex ones need no local solve.

        One with initial values and missing bounds was probably written for a local solver.
        """
        problem = self._problem
        is_started = problem.start is not None and np.isfinite(problem.start).all()
        is_unbounded = np.isinf(problem.upper - problem.lower)[~problem.auxiliary].any()
        min_size = _MIN_STARTED_SIZE if is_started and is_unbounded else _MIN_IMMEDIATE_SIZE
        if self._size < min_size or self._has_solved_locally:
            return
        if self._has_nonlinear_equalities():
            if not self._is_discrete:
                self._run_first_solve()
        elif self._size < _MIN_LARGE_SIZE or (
            self._context.options.method in ("auto", "perspective")
            and has_perspective_structure(problem)
        ):
            return  # the search's root has a solution sooner
        elif self._is_discrete and self._linear_search:
            self._search.set_budget(*_ROUNDING_BUDGET)
            self._linear_search.round_convex_relaxation()

    def _has_nonlinear_equalities(self) -> bool:
        problem = self._problem
        is_equality = (problem.row_lower == problem.row_upper)[problem.quadratic_rows]
        return bool(is_equality.any() or problem.function_count)

    def _run_first_solve(self, max_work: float = math.inf) -> None:
        search, self._has_solved_locally = self._search, True
        if self._is_discrete and self._linear_search:
            if self._context.incumbent is not None and not self._linear_search.is_convex():
                search.set_budget(*_IMPROVEMENT_BUDGET)
                search.run_flip_search(self._context.incumbent)
            search.set_budget(*_PUMP_BUDGET)
            needs_pump = not (search.best or self._linear_search.is_convex())
            pumped = search.run_pump(_SLOW_SOLVE_WORK) if needs_pump else None
            has_incumbent = self._context.value < math.inf
            search.set_budget(*(_IMPROVEMENT_BUDGET if has_incumbent else _LINEAR_BUDGET))
            if self._linear_search.run_outer_approximation() or not pumped or pumped.solution:
                return
        budget = _DIVE_BUDGET if self._is_discrete else compute_first_budget(self._problem)
        search.set_budget(budget[0], min(budget[1], max_work))
        if not self._is_discrete:
            # Without nonlinear equalities, a slow solve is more likely large than failing.
            linear_work = 0 if self._has_nonlinear_equalities() else _WORK_PER_SIZE * self._size
            search.set_fallback(self._run_restrictions, max(_SLOW_SOLVE_WORK, linear_work))
        solution = search.run_first_solve()
        search.set_fallback(None)
        if solution:
            self._polished_value = solution.value
        elif not self._is_discrete and not search.best:
            self._run_restrictions()
        elif self._is_discrete and not self._linear_search and self._context.value == math.inf:
            search.set_budget(_PUMP_BUDGET[0], min(_PUMP_BUDGET[1], max_work))
            search.run_pump()

    def _run_restrictions(self) -> None:
        if self._linear_search:
            is_needed = self._context.value == math.inf or self._has_nonlinear_equalities()
            self._search.set_budget(*(_RESTRICTION_BUDGET if is_needed else _SHORT_BUDGET))
            self._linear_search.run_restrictions()

    def _on_bound(self, bound: float) -> None:
        """Report `bound`. While the gap is large, run the first solve or polish the incumbent."""
        self._context.raise_bound(bound)
        self._update_count += 1
        value, seconds = self._inner.value, self._context.get_elapsed_seconds()
        # The first update may come from a convex solve, just before its solution.
        if self._update_count < (2 if seconds >= _DELAY_SECONDS else _DELAY_UPDATES):
            return
        if bound >= self._inner.cutoff or _is_gap_within(value, bound, _SMALL_GAP):
            return
        if not self._lock.acquire(blocking=False):
            return
        try:
            if not self._has_solved_locally and self._is_first_solve_due(bound, seconds):
                if self._is_discrete and self._size < _MIN_LARGE_SIZE:
                    self._run_short_dive(seconds)
                elif not self._run_slp_dives():
                    self._run_first_solve()
                self._restart_seconds = self._context.get_elapsed_seconds() + seconds
                self._stop_if_proved(bound)
            elif seconds >= self._restart_seconds:
                self._restart_seconds = math.inf
                self._is_restarting = self._search.improves_on(value)
                if self._is_restarting:
                    self._inner.interrupt()
            elif not self._is_discrete:
                self._polish_incumbent(seconds)
        finally:
            self._lock.release()

    def _run_short_dive(self, seconds: float) -> None:
        """Spend about the elapsed `seconds` again. If that is too little, retry much later."""
        max_work = 1e6 * max(seconds, _DELAY_SECONDS)
        self._run_first_solve(max_work)
        if self._context.value == math.inf and self._search.should_stop():
            self._has_solved_locally = max_work >= _PUMP_BUDGET[1]
            self._retry_seconds = _RETRY_FACTOR * self._context.get_elapsed_seconds()

    def _run_slp_dives(self) -> bool:
        """Return whether they found the first solution of a large discrete model."""
        if not (self._is_discrete and self._context.value == math.inf and self._linear_search):
            return False
        if not self._linear_search.is_convex():
            from pyomo_gqopt._methods.local.slp.search import SlpSearch

            SlpSearch(self._problem, self._search, self._context).find_solution()
        return self._context.value < math.inf

    def _stop_if_proved(self, bound: float) -> None:
        """End the search if the local solution is within the relative gap of its `bound`."""
        best, options = self._get_best(), self._context.options
        if best and options.solutions == 1 and _is_gap_within(best.value, bound, options.rel_gap):
            self._inner.interrupt()

    def _is_first_solve_due(self, bound: float, seconds: float) -> bool:
        """The spatial search's own heuristics come first on a discrete model."""
        value = self._context.value
        if not self._is_discrete:
            return True
        if value == math.inf:
            is_small = self._size < _MIN_LARGE_SIZE
            return seconds >= (self._retry_seconds if is_small else _SECONDS_WITHOUT_INCUMBENT)
        if self._context.options.method == "decomposition":  # which improves solutions by blocks
            return False
        is_poor = self._size >= _MIN_LARGE_SIZE and not _is_gap_within(value, bound, _LARGE_GAP)
        return is_poor and seconds >= _SECONDS_WITH_LARGE_GAP

    def _polish_incumbent(self, now: float) -> None:
        context = self._context
        seconds = _POLISH_TIME_FRACTION * (now - _DELAY_SECONDS) - self._polish_seconds
        if seconds > 0 and context.value < context.options.compute_cutoff(self._polished_value):
            self._search.set_budget(work=1e6 * max(seconds, _DELAY_SECONDS))
            self._search.polish_solution(context.incumbent)
            self._polished_value = context.value
            self._polish_seconds += context.get_elapsed_seconds() - now

    def _search_after_failure(self, result: SolveResult) -> bool:
        """Use the time that the proof has left. Return whether another search may do better."""
        if not self._has_solved_locally:
            self._run_first_solve()
        self._search.set_budget(work=CONTINUOUS_BUDGET[1])
        if result.solution is not None:
            self._search.polish_solution(result.solution)
        if not _is_gap_within(result.value, result.bound, _SMALL_GAP):
            self._search.run_multistart()
        return self._search.improves_on(result.value)
