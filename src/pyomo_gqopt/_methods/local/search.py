"""The search for solutions on the graph, which keeps the best one and reports it to a context."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_gqopt._methods.local.continuous import (
    GraphSolver,
    LocalResult,
    UserScaling,
    is_diverging,
)
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.feasibility import extend_solution
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.repair import repair_solution
from pyomo_gqopt._model.result import Solution
from pyomo_gqopt._numerics.nlp.interior_point import Termination
from pyomo_gqopt._numerics.nlp.local import MU_AT_OPTIMUM, MU_COLD_START, fix_discrete_variables
from pyomo_gqopt._plugins.heuristics.starts import (
    compute_central_start,
    perturb_solution,
    sample_start,
)
from pyomo_gqopt._search.context import SolveContext

if TYPE_CHECKING:
    from pyomo_gqopt._methods.local.dive import Dive

_CHECK_WORK = 300
_MAX_STALLED_STARTS, _MIN_STALL_WORK = 10, 300_000
_MAX_START_ITERATIONS = 100
_MAX_FLIPPED_BINARIES, _FLIP_OFFSET = 50, 0.01


class LocalSearch:
    """`best` is in the columns of `problem`, which must have a reference and be unscaled.

    Parameters
    ----------
    problem
        Its `start` has the user's initial values.
    context
        Receives each improved solution, already checked.
    scaling
        The user's scaling factors.
    best
        A feasible solution that is already known.
    """

    def __init__(
        self,
        problem: Problem,
        context: SolveContext,
        scaling: UserScaling | None = None,
        best: Solution | None = None,
    ) -> None:
        assert problem.reference is not None
        self._problem, self._context, self.best = problem, context, best
        graph = problem.reference.graph
        self.variable_count, self._box = graph.variable_count, np.array([graph.lower, graph.upper])
        self._is_discrete = bool(graph.integer.any() or problem.sos)
        self.solver = GraphSolver(graph, self.try_solution, self._poll_solver, scaling)
        self.set_fallback(None)
        self._deadline = self._work_limit = math.inf

    def set_budget(self, time_fraction: float = 1.0, work: float = math.inf) -> None:
        """Limit what follows to a fraction of the remaining time, and to `work` microseconds."""
        seconds = time_fraction * self._context.get_remaining_seconds()
        self._deadline = self._context.get_elapsed_seconds() + seconds
        self._work_limit = self.solver.work + work

    def get_remaining_seconds(self) -> float:
        """Return the time that the budget leaves, for work that is not counted."""
        seconds = min(self._deadline, self._context.options.time_limit)
        seconds -= self._context.get_elapsed_seconds()
        return max(min(seconds, 1e-6 * (self._work_limit - self.solver.work)), 0.0)

    def should_stop(self) -> bool:
        return (
            self._context.should_stop()
            or self._context.get_elapsed_seconds() > self._deadline
            or self.solver.work > self._work_limit
            or self.is_at_iteration_limit()
        )

    def is_at_iteration_limit(self) -> bool:
        return self.solver.iteration_count >= self._context.options.local_iteration_limit

    def try_solution(self, x: Floats) -> Solution | None:
        """Return the feasible solution at or near the graph's variables `x`, and keep the best."""
        problem, tolerance = self._problem, self._context.options.feasibility_tol
        self.solver.work += _CHECK_WORK + problem.n + problem.m
        solution = repair_solution(problem, extend_solution(problem, x), tolerance)
        if solution and (self.best is None or solution.value < self.best.value):
            self.best = solution
            self._context.try_solution(*solution)
        return solution

    def run_first_solve(self) -> Solution | None:
        """Solve from the initial values for a global method, and log the termination."""
        if self.should_stop():
            return None
        local, count = self.solve_from_start(is_thorough=False), self.solver.iteration_count
        self._context.log.info(f"Local solve: {local.termination.value} ({count} iterations)")
        return local.solution

    def solve_from_start(self, is_thorough: bool = True) -> LocalResult:
        """Solve from the initial values. Without `is_thorough`, a dive makes no retries."""
        x, initial = self._get_start(), self.best
        with np.errstate(all="ignore"):
            if self._is_discrete:
                result = self._solve_discrete(x, is_thorough)
            else:
                result = self.solver.solve(x, self._box)
        if initial and not self.is_near_best(result):
            return self.polish_solution((self.best or initial).x)
        return result

    @np.errstate(all="ignore")
    def run_pump(self, max_relaxation_work: float = math.inf) -> LocalResult | None:
        """Return None if the relaxation is not solved within `max_relaxation_work`."""
        from pyomo_gqopt._methods.local.pump import FeasibilityPump

        integers = np.flatnonzero(self._problem.integer[: self.variable_count])
        pump = FeasibilityPump(integers, self.solver, self.dive, self.should_stop)
        work_limit = self._work_limit
        self._work_limit = min(work_limit, self.solver.work + max_relaxation_work)
        x = pump.solve_relaxation(self._get_start())
        self._work_limit = work_limit
        return None if x is None else pump.run_rounds(x)

    def set_fallback(self, fallback: Callable[[], None] | None, work: float = 0.0) -> None:
        """Call `fallback` between two iterations, if `work` microseconds yield no solution."""
        self._fallback, self._fallback_work = fallback, self.solver.work + work

    def _poll_solver(self) -> bool:
        if self._fallback and not self.best and self.solver.work > self._fallback_work:
            fallback, self._fallback = self._fallback, None
            budget = self._deadline, self._work_limit
            fallback()
            self._deadline, self._work_limit = budget
        return self.should_stop()

    def _get_start(self) -> Floats:
        start, count = self._problem.start, self.variable_count
        return np.full(count, np.nan) if start is None else start[:count]

    def is_near_best(self, result: LocalResult) -> bool:
        """Whether `result` is locally optimal, with a value within the gap of the best one."""
        if not (result.solution and self.best):
            return False
        return self._context.options.compute_cutoff(result.solution.value) <= self.best.value

    def polish_solution(self, x: Floats) -> LocalResult:
        """Solve from the problem's columns `x`, with its integers fixed, and stay near it."""
        box = fix_discrete_variables(self._problem, x)[:, : self.variable_count]
        return self.solver.solve(x[: self.variable_count], box, MU_AT_OPTIMUM)

    def run_multistart(self) -> None:
        """Solve from random starts until the best solution stops improving."""
        random = self._context.create_random_generator()
        stall_count, work_limit = 0, 2 * self.solver.work + _MIN_STALL_WORK
        while stall_count < _MAX_STALLED_STARTS and self.solver.work < work_limit:
            if self.should_stop():
                return
            previous = self.best
            center = (
                previous.x[: self.variable_count] if previous else compute_central_start(*self._box)
            )
            draw_start = perturb_solution if previous and stall_count % 2 else sample_start
            with np.errstate(all="ignore"):
                x = draw_start(center, self._box[0], self._box[1], random)
                if self._is_discrete:
                    self.dive.solve_rounded(x)
                else:
                    self.solver.run_attempt(
                        x, self._box, MU_COLD_START, max_iterations=_MAX_START_ITERATIONS
                    )
            stall_count += 1
            if self.improves_on(previous.value if previous else math.inf):
                stall_count, work_limit = 0, 2 * self.solver.work + _MIN_STALL_WORK

    @np.errstate(all="ignore")
    def run_flip_search(self, x: Floats) -> None:
        """Flip one binary of the solution `x` at a time and solve locally, until no flip gains.

        Propagation adjusts the other integers. A model with many binaries is left unchanged.
        """
        problem, random = self._problem, self._context.create_random_generator()
        binaries = np.flatnonzero((problem.binary & (problem.widths > 0))[: self.variable_count])
        if len(binaries) > _MAX_FLIPPED_BINARIES:
            return
        x, value, failure_count = x[: self.variable_count], self._context.value, 0
        for column in itertools.cycle(random.permutation(binaries)):
            if failure_count == len(binaries) or self.should_stop():
                return
            target = x + _FLIP_OFFSET * problem.integer[: len(x)]  # those are fixed later
            target[column], failure_count = 1 - x[column], failure_count + 1
            solution = self.dive.solve_rounded(target).solution
            if solution and solution.value < self._context.options.compute_cutoff(value):
                x, value, failure_count = solution.x[: len(x)], solution.value, 0

    def improves_on(self, value: float) -> bool:
        """Whether the best solution is better than `value` by more than the gap."""
        return bool(self.best and self.best.value < self._context.options.compute_cutoff(value))

    def _solve_discrete(self, start: Floats, is_thorough: bool) -> LocalResult:
        x, results = compute_central_start(self._box[0], self._box[1], start), []
        if np.isfinite(start[self._problem.integer[: self.variable_count]]).all():
            results.append(self.dive.solve_rounded(x))
        relaxed = self.dive.solve_relaxation(x)
        if relaxed.termination is not Termination.TOO_LARGE:
            if relaxed.termination is Termination.CONVERGED or not is_diverging(relaxed.x):
                x = relaxed.x
            results.append(self.dive.run_dive(x, is_thorough))
            if is_thorough and not self.best and (pumped := self.run_pump()):
                results.append(pumped)
        return min(
            [*results[::-1], relaxed._replace(termination=Termination.TOO_LARGE)],
            key=lambda result: result.solution.value if result.solution else math.inf,
        )

    @cached_property
    def dive(self) -> "Dive":
        from pyomo_gqopt._methods.local.dive import Dive

        return Dive(self._problem, self.solver, self.should_stop)
