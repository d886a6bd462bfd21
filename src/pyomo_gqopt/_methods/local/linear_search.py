"""Starts for local solves of large models, from LPs and MILPs that an external solver solves."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_gqopt._methods.convex.form import convexify_objective, get_convex_form
from pyomo_gqopt._methods.local.linear_model import add_row_tangents, build_linear_model
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._relaxation.reformulation.tightening import propagate_bounds
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._subsolvers.convex.program import Program
from pyomo_gqopt._subsolvers.convex.solving import generate_certified_solutions
from pyomo_gqopt._subsolvers.milp.interface import MilpReport, MilpStatus
from pyomo_gqopt._subsolvers.milp.solving import solve_milp

if TYPE_CHECKING:
    from pyomo_gqopt._methods.local.search import LocalSearch

_MAX_MILP_ROUNDS, _MAX_NODES, _RELATIVE_GAP = 4, 200, 5e-3
_DIVE_GAP = 0.05
_MAX_RESTRICTIONS = 20
_MAX_PRODUCTS = 100_000
_ROUND_UP_THRESHOLD = 0.02


class LinearSearch:
    """Submits solutions to `search`, within its budget."""

    def __init__(self, problem: Problem, search: "LocalSearch", context: SolveContext) -> None:
        self._problem, self._search, self._context = problem, search, context
        bounded = propagate_bounds(problem, np.zeros(problem.m))
        self._box = np.array([bounded.lower, bounded.upper])
        self._points: list[Floats] = []
        self._bound = -math.inf  # an estimate
        self._tried: set[bytes] = set()

    @staticmethod
    def accepts(problem: Problem) -> bool:
        return not problem.sos and len(problem.products.row) + problem.Q.nnz <= _MAX_PRODUCTS

    def is_convex(self) -> bool:
        """Whether the problem is convex without integrality."""
        return self._convex_program is not None

    @np.errstate(all="ignore")
    def round_convex_relaxation(self) -> None:
        """If the problem is convex without integrality, round its solution, and round it up."""
        if (x := self._solve_convex_program(self._box)) is not None:
            self._bound, self._points = self._problem.compute_objective(x), [x]
            for shift in (0.0, 0.5 - _ROUND_UP_THRESHOLD):
                if not self._is_near_bound():
                    self._try_integers(x + shift * self._problem.integer)

    @np.errstate(all="ignore")
    def run_outer_approximation(self) -> bool:
        """Solve the NLP for each solution of a MILP relaxation, which then gets its tangents.

        Returns whether a dive is unlikely to do better.
        """
        problem = self._problem
        for _ in range(_MAX_MILP_ROUNDS):
            if self._search.should_stop() or self._is_near_bound():
                break
            model = build_linear_model(problem, self._box, self._points)
            if self._convex_program:
                model = add_row_tangents(model, problem, self._points)
            point_count, report = len(self._points), self._solve_linear_model(model)
            self._bound = max(self._bound, report.bound)
            if report.status is not MilpStatus.SOLVED or len(self._points) == point_count:
                break
        return bool(self._convex_program) or self._is_near_bound(_DIVE_GAP)

    @np.errstate(all="ignore")
    def run_restrictions(self) -> None:
        """Fix either factor of each product in turn, from 0 and then from the relaxation."""
        problem, search = self._problem, self._search
        Q, widths = problem.Q.tocoo(), self._box[1] - self._box[0]
        pairs = np.array(
            [np.r_[problem.products.first, Q.row], np.r_[problem.products.second, Q.col]]
        )
        # Fractions that sum to 1 rank first, so that the other factors can be fixed at 0.
        excludes_zero = (problem.row_lower > 0) | (problem.row_upper < 0)
        may_be_zero = excludes_zero @ problem.absolute_A == 0
        order = np.lexsort((np.arange(problem.n), widths, may_be_zero)).argsort()
        covers = np.where(order[pairs[0]] < order[pairs[1]], pairs, pairs[::-1])
        if not search.best:  # the relaxation may not be solved in time
            self._alternate_restrictions(np.zeros(problem.n), covers[::-1], 3)
        report = self._solve_linear_model(build_linear_model(problem, self._box, []))
        if report.solution is not None:
            self._alternate_restrictions(report.solution, covers, _MAX_RESTRICTIONS)

    def _alternate_restrictions(self, x: Floats, covers: Ints, max_count: int) -> None:
        problem, search, value, stall_count = self._problem, self._search, math.inf, 0
        for index in range(max_count):
            if stall_count == 2 or search.should_stop():
                return
            box, cover = self._box.copy(), np.r_[covers[index % 2], problem.functions.argument]
            box[:, cover] = np.clip(x[cover], *box[:, cover])
            report, stall_count = (
                self._solve_linear_model(build_linear_model(problem, box, [])),
                stall_count + 1,
            )
            if report.solution is not None:
                x = report.solution
                search.try_solution(x[: search.variable_count])
                if problem.compute_objective(x) < self._context.options.compute_cutoff(value):
                    value, stall_count = problem.compute_objective(x), 0

    def _is_near_bound(self, gap: float = _RELATIVE_GAP) -> bool:
        best = self._search.best
        return bool(best and best.value - self._bound <= gap * abs(best.value))

    def _solve_linear_model(self, model: Problem) -> MilpReport:
        def on_progress(report: MilpReport) -> None:
            if report.solution is not None:
                self._try_integers(report.solution[: self._problem.n])

        context = self._context.create_subcontext(
            time_limit=self._search.get_remaining_seconds(),
            node_limit=_MAX_NODES,
            rel_gap=_RELATIVE_GAP,
        )
        return solve_milp(model, context, on_progress)

    @np.errstate(all="ignore")
    def _try_integers(self, x: Floats) -> None:
        search, count = self._search, self._search.variable_count
        key = (np.round(x[self._problem.integer]) + 0.0).tobytes()
        if key in self._tried or search.should_stop():
            return
        self._tried.add(key)
        solution = None
        if not self._convex_program:
            solution = search.dive.solve_rounded(x[:count]).solution
        elif (fixed := search.dive.fix_rounded(x[:count])) is not None:
            box = self._box.copy()
            box[:, :count] = np.where(fixed[0] == fixed[1], fixed, box[:, :count])
            if (y := self._solve_convex_program(box)) is not None:
                solution = (
                    search.try_solution(y[:count]) or search.dive.solve_rounded(y[:count]).solution
                )
        self._points.append(solution.x if solution else x)

    @cached_property
    def _convex_program(self) -> Program | None:
        """The problem without integrality, if that is convex."""
        problem, (lower, upper) = self._problem, self._box
        if len(problem.functions.result):
            return None
        relaxed = replace(problem, lower=lower, upper=upper, integer=np.zeros(problem.n, bool))
        try:
            return convexify_objective(get_convex_form(relaxed).program)
        except NotApplicableError:
            return None

    def _solve_convex_program(self, box: Floats) -> Floats | None:
        if not self._convex_program:
            return None
        program = replace(self._convex_program, lower=box[0], upper=box[1])
        subsolver, should_stop = self._context.options.subsolver, self._search.should_stop
        for certified in generate_certified_solutions(program, subsolver, should_stop):
            is_solved = certified.bound < math.inf and np.isfinite(certified.x).all()
            return certified.x if is_solved else None
        return None
