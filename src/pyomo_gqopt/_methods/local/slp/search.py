"""Seeks a first solution of a large mixed-integer problem by SLP dives on its presolved form."""

import math
import threading
from dataclasses import replace

import numpy as np

from pyomo_gqopt._methods.local.linear_model import build_linear_model
from pyomo_gqopt._methods.local.search import LocalSearch
from pyomo_gqopt._methods.local.slp.dive import SlpDive
from pyomo_gqopt._methods.local.slp.elastic_lp import ElasticLp
from pyomo_gqopt._methods.local.slp.solver import SlpSolver
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._plugins.heuristics.starts import compute_central_start
from pyomo_gqopt._presolve.chain import presolve
from pyomo_gqopt._relaxation.reformulation.tightening import propagate_bounds
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._subsolvers.milp.interface import MilpReport, MilpStatus
from pyomo_gqopt._subsolvers.milp.solving import solve_milp

# Budgets: a fraction of the remaining time, and estimated microseconds.
_DESCENT_BUDGET = 0.25, 2e6
# Each stage has the LPs that must precede it, and its budget. Slow LPs would not complete a dive.
_DIVE_STAGES = (0, 0.1, 1e6), (8, 0.2, 1.5e6), (70, 0.85, 8e6)
_MAX_DIVES, _PERTURBATION = 8, 0.3
_MAX_NONLINEAR_FRACTION = 0.15  # of the rows, for the MILP relaxation to come first
_FIXED_FRACTION, _MAX_NEIGHBOURHOOD_SECONDS, _MAX_STALLED_MILPS = 0.4, 1.0, 8
_MILP_BUDGET, _MAX_MILP_NODES, _MILP_GAP = (0.7, 10e6), 200, 5e-3


class SlpSearch:
    """Submits solutions to `search`, and sets that object's budget."""

    def __init__(self, problem: Problem, search: LocalSearch, context: SolveContext) -> None:
        self._search, self._context, self._lp_count = search, context, 0
        self._best: Floats | None = None  # in the presolved columns
        self._presolved = presolve(problem, context.should_stop)
        reduced = self._presolved.problem
        self._problem = propagate_bounds(reduced, np.zeros(reduced.m)) if reduced.n else reduced

    @np.errstate(all="ignore")
    def find_solution(self) -> None:
        """Dive until a solution is found and improved, or the budget is spent."""
        problem, search = self._problem, self._search
        if not (problem.product_count + problem.function_count) or self._context.should_stop():
            return
        self._lp = ElasticLp(problem, self._context.options.subsolver, self._context.should_stop)
        self._solver = SlpSolver(self._lp)
        nonlinear_count = len(problem.quadratic_rows) + problem.function_count
        if nonlinear_count < _MAX_NONLINEAR_FRACTION * problem.m:
            self._round_by_milp()
        if search.best:
            return
        steps = self._run_dives()
        for min_lp_count, time_fraction, work in _DIVE_STAGES:
            if self._lp_count >= min_lp_count and not search.best:
                search.set_budget(time_fraction, work)
                self._advance_steps(steps)

    def _advance_steps(self, steps: Steps[None]) -> None:
        for _ in steps:
            self._search.solver.work += self._lp.work
            self._lp.work, self._lp_count = 0.0, self._lp_count + 1
            if self._search.should_stop():
                return

    def _round_by_milp(self) -> None:
        """Complete solutions of the MILP relaxation, which suits a mostly linear problem.

        After the first, each MILP keeps a random part of the best solution's nonzero integers.
        """
        problem, search = self._problem, self._search
        search.set_budget(*_MILP_BUDGET)
        model = build_linear_model(problem, problem.box, [])
        bound = self._solve_milp(model, math.inf).bound
        random, stall_count = self._context.create_random_generator(), 0
        while (x := self._best) is not None and stall_count < _MAX_STALLED_MILPS:
            value = problem.compute_objective(x)
            if search.should_stop() or value - bound <= _MILP_GAP * abs(value):
                break
            columns = np.flatnonzero(problem.integer & (x > problem.lower))
            columns = random.permutation(columns)[: int(_FIXED_FRACTION * len(columns))]
            lower, upper = model.box
            lower[columns] = upper[columns] = x[columns]
            self._solve_milp(replace(model, lower=lower, upper=upper), _MAX_NEIGHBOURHOOD_SECONDS)
            stall_count = stall_count + 1 if self._best is x else 0
        self._lp_count = 0

    def _solve_milp(self, model: Problem, seconds: float) -> MilpReport:
        """Complete each promising solution. Stop at the problem's first one."""
        problem, thread, pending = self._problem, threading.get_ident(), list[Floats]()
        cutoff, is_first = self._context.cutoff, self._best is None
        context = self._context.create_subcontext(
            time_limit=min(seconds, self._search.get_remaining_seconds()),
            node_limit=_MAX_MILP_NODES,
            rel_gap=_MILP_GAP,
        )

        def on_progress(report: MilpReport) -> None:
            if report.solution is not None and model.compute_objective(report.solution) < cutoff:
                pending.append(report.solution[: problem.n])
            # Another thread calls from inside HiGHS, where a second HiGHS solve would crash.
            while pending and threading.get_ident() == thread and not self._context.should_stop():
                self._advance_steps(self._complete_integers(pending.pop()))
            if is_first and self._best is not None:
                context.interrupt()

        report = solve_milp(model, context, on_progress)
        on_progress(MilpReport(MilpStatus.STOPPED))
        return report

    def _complete_integers(self, x: Floats) -> Steps[None]:
        self._lp.reset_weights(x, has_objective=False)
        y = yield from self._solver.project_solution(x, self._fix_integers(x))
        if y is not None and self._try_solution(y):
            yield from self._improve_solution(y)

    def _run_dives(self) -> Steps[None]:
        problem, start = self._problem, self._solve_relaxation()
        random = self._context.create_random_generator()
        dive = SlpDive(problem, self._solver, random)
        for _ in range(_MAX_DIVES):
            self._lp.reset_weights(start, has_objective=False)
            x = yield from dive.find_solution(start)
            if x is not None and self._try_solution(x):
                self._search.set_budget(*_DESCENT_BUDGET)
                yield from self._improve_solution(x)
                return
            start = start * random.uniform(1 - _PERTURBATION, 1 + _PERTURBATION, problem.n)

    def _improve_solution(self, x: Floats) -> Steps[None]:
        """Descend with the integers fixed. Submit a solution after each round of steps."""
        solver, box = self._solver, self._fix_integers(x)
        self._lp.reset_weights(x, has_objective=True)
        is_converged = not self._lp.objective_weight
        while not is_converged:
            x, is_converged = yield from solver.minimise_objective(x, box)
            if (y := (yield from solver.project_solution(x, box))) is not None:
                self._try_solution(y)

    def _fix_integers(self, x: Floats) -> Floats:
        return np.where(self._problem.integer, np.round(x), self._problem.box)

    def _solve_relaxation(self) -> Floats:
        problem = self._problem
        model = build_linear_model(problem, problem.box, [])
        context = self._context.create_subcontext(time_limit=self._search.get_remaining_seconds())
        x = solve_milp(replace(model, integer=np.zeros(model.n, bool)), context).solution
        return compute_central_start(*problem.box) if x is None else x[: problem.n]

    def _try_solution(self, x: Floats) -> bool:
        x = self._problem.clip_to_bounds(self._problem.round_integers(x))
        restored = self._presolved.restore(x)[: self._search.variable_count]
        solution = self._search.try_solution(restored)
        if solution and solution is self._search.best:
            self._best = x
        return solution is not None
