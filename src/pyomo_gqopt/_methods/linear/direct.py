"""Solves an LP or a MILP with one subsolver call, and verifies the result where possible."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_gqopt._methods.linear import certificates
from pyomo_gqopt._methods.linear.cutoff import relax_indicators, tighten_big_ms_by_cutoff
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.feasibility import complete_solution, find_violation
from pyomo_gqopt._model.inexact import Inexact
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult, Status
from pyomo_gqopt._presolve.presolvers.bounds import normalise_bound_arrays
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import count_work
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._subsolvers.milp.interface import MilpReport, MilpStatus
from pyomo_gqopt._subsolvers.milp.solving import accept_bound, solve_milp, start_milp

_MAX_RETRIES = 2
_POLL_WORK, _POLL_WORK_PER_ENTRY = 150, 1.5  # microseconds between two polls by HiGHS
_NEGLIGIBLE_FRACTIONALITY = 1e-12  # rounding an integer by at most this does not affect the rows


def solve_linear(
    problem: Problem, context: SolveContext, original_column_count: int | None = None
) -> Steps[SolveResult]:
    """Solutions are truncated to `original_column_count` columns before `context` gets them."""
    problem = _round_bounds(problem)
    if problem.has_crossed_bounds():
        context.raise_bound(math.inf)
        return context.build_result()
    if problem.n == 0:
        return _solve_empty_problem(problem, context)
    context.raise_bound(certificates.compute_dual_bound(problem, np.zeros(problem.m)))
    solver = _LinearSolver(problem, context, original_column_count)
    for strict in (False, True):
        if (yield from solver.solve_once(strict)):
            message = "The objective is unbounded along a feasible ray."
            return replace(
                context.build_result(), status=Status.UNBOUNDED, bound=-math.inf, message=message
            )
        if not strict and problem.integer.any():
            yield from solver.retry_with_smaller_big_ms()
        if context.is_finished():
            break
    result = context.build_result(
        "" if context.should_stop() else "The subsolver's result could not be verified."
    )
    if solver.duals is None or result.status is not Status.OPTIMAL:
        return result
    return replace(result, duals=solver.duals, reduced_costs=problem.c - problem.A.T @ solver.duals)


@dataclass
class _LinearSolver:
    problem: Problem
    context: SolveContext
    _original_column_count: int | None
    duals: Floats | None = None
    _strict: bool = False
    _counted_nodes: int = 0

    def solve_once(self, strict: bool) -> Steps[bool]:
        """Solve, and update the incumbent and the bound. Return True if proved unbounded."""
        self._strict, self._counted_nodes = strict, 0
        is_milp = self.problem.integer.any()
        # A MILP solver's status is unreliable if the model has a descent ray, so check that first.
        if is_milp and self._has_ray():
            return (yield from self._find_feasible_solution())
        report = yield from self._solve_in_steps(self.problem, self._handle_progress)
        if is_milp:
            self._process_milp_report(report)
            if report.status is MilpStatus.NO_OPTIMUM:
                yield from self._find_feasible_solution()
        elif report.status in (MilpStatus.INFEASIBLE, MilpStatus.NO_OPTIMUM):
            return (yield from self._find_feasible_solution()) and self._has_ray()
        else:
            self._try_solution(report.solution)
            if report.duals is not None:
                self.duals = certificates.clip_duals(self.problem, report.duals)
                self.context.raise_bound(
                    certificates.compute_dual_bound(self.problem, report.duals)
                )
        return False

    def retry_with_smaller_big_ms(self) -> Steps[None]:
        for _ in range(_MAX_RETRIES):
            if self.context.is_finished() or self.context.incumbent is None:
                return
            if (tightened := tighten_big_ms_by_cutoff(self.problem, self.context.value)) is None:
                return
            self.problem = tightened
            yield from self.solve_once(strict=False)

    def _solve_in_steps(
        self, problem: Problem, on_progress: Callable[[MilpReport], None]
    ) -> Steps[MilpReport]:
        """Charge the solver's polls to the portfolio as work."""
        poll_work, charged_count = _POLL_WORK + _POLL_WORK_PER_ENTRY * problem.A.nnz, 0

        def handle_progress(report: MilpReport) -> None:
            nonlocal charged_count
            on_progress(report)
            if report.poll_count > charged_count:
                count_work(poll_work * (report.poll_count - charged_count))
                charged_count = report.poll_count

        return start_milp(problem, self.context, handle_progress, self._strict)

    def _process_milp_report(self, report: MilpReport) -> None:
        if report.solution is not None and report.status in (MilpStatus.SOLVED, MilpStatus.STOPPED):
            self._try_solution(report.solution)
            self._polish_solution(report.solution)
            if self.context.incumbent is None:
                self._polish_solution(relax_indicators(self.problem, report.solution), always=True)
        self._count_nodes(report.nodes)
        accept_bound(report, self.context)

    def _handle_progress(self, report: MilpReport) -> None:
        self._try_solution(report.solution)
        self._count_nodes(report.nodes)
        if report.bound < self.context.cutoff:  # only the final report may close the gap
            self.context.raise_bound(report.bound)

    def _count_nodes(self, nodes: int) -> None:
        self.context.count_nodes(max(nodes - self._counted_nodes, 0))
        self._counted_nodes = max(nodes, self._counted_nodes)

    def _try_solution(self, x: Floats | None) -> None:
        if x is not None and np.isfinite(x).all():
            self.context.try_solution(
                self.problem.compute_objective(x), x[: self._original_column_count]
            )

    def _polish_solution(self, x: Floats, always: bool = False) -> None:
        """Round the integers and re-solve for the other variables, as rounding can violate rows."""
        problem, integer = self.problem, self.problem.integer
        rounded = np.where(integer, np.round(x), 0.0)
        is_fractional = np.abs(rounded - x)[integer].max() > _NEGLIGIBLE_FRACTIONALITY
        if integer.all() or not (
            always or is_fractional or find_violation(problem, complete_solution(problem, x))
        ):
            return
        integer_activity = problem.A @ rounded
        continuous_lp = Problem.build(
            c=problem.c[~integer],
            A=problem.A[:, np.flatnonzero(~integer)],
            row_lower=problem.row_lower - integer_activity,
            row_upper=problem.row_upper - integer_activity,
            lower=problem.lower[~integer],
            upper=problem.upper[~integer],
        )
        if (values := self._solve_auxiliary(continuous_lp).solution) is not None:
            rounded[~integer] = values
            self._try_solution(rounded)

    def _has_ray(self) -> bool:
        problem = self.problem
        if np.isfinite(np.where(problem.c > 0, problem.lower, problem.upper)[problem.c != 0]).all():
            return False
        cone = certificates.build_ray_lp(problem)
        direction = self._solve_auxiliary(cone).solution
        return direction is not None and certificates.is_descent_ray(cone, direction)

    def _find_feasible_solution(self) -> Steps[bool]:
        """Find a feasible solution or prove infeasibility. Return True if there is an incumbent."""
        problem = self.problem
        if self.context.incumbent is not None:
            return True
        if problem.integer.any():
            without_cost = replace(problem, c=np.zeros(problem.n))
            report = yield from self._solve_in_steps(without_cost, lambda report: None)
            infeasible = report.status in (MilpStatus.INFEASIBLE, MilpStatus.NO_OPTIMUM)
        else:
            report = self._solve_auxiliary(certificates.build_min_violation_lp(problem))
            ray = report.duals
            infeasible = ray is not None and certificates.proves_infeasible(problem, ray)
        if report.solution is not None:
            self._try_solution(report.solution[: problem.n])
        if infeasible and self.context.incumbent is None:
            self.context.raise_bound(math.inf)
        return self.context.incumbent is not None

    def _solve_auxiliary(self, problem: Problem) -> MilpReport:
        return solve_milp(problem, self.context, strict=self._strict)


def _round_bounds(problem: Problem) -> Problem:
    """Round the bounds of integers, and repair bounds that cross only by a rounding error."""
    with np.errstate(invalid="ignore"):
        bounds = Inexact.from_rounded(problem.lower), Inexact.from_rounded(problem.upper)
        lower, upper = normalise_bound_arrays(*bounds, problem.integer)
    return replace(problem, lower=lower.value + 0.0, upper=upper.value + 0.0)


def _solve_empty_problem(problem: Problem, context: SolveContext) -> SolveResult:
    x = np.empty(0)
    if find_violation(problem, x):
        context.raise_bound(math.inf)
        return context.build_result()
    context.try_solution(problem.constant, x)
    context.raise_bound(problem.constant)
    result = context.build_result("The only candidate solution fails the feasibility check.")
    return replace(result, duals=np.zeros(problem.m), reduced_costs=x)
