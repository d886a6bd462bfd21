"""The feasibility jump heuristic: runs JumpSearch in rounds, with restarts."""

import math

import numpy as np

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.feasibility import complete_solution
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._plugins.heuristics.incidences import build_incidences
from pyomo_gqopt._plugins.heuristics.jumps import JumpSearch
from pyomo_gqopt._plugins.heuristics.starts import perturb_solution
from pyomo_gqopt._search.context import SolveContext

_MAX_STALL_ROUNDS = 4  # rounds without a better solution before a restart
_SETUP_WORK, _SETUP_WORK_PER_TERM = 300, 0.5


class JumpHeuristic:
    """`work` estimates the microseconds spent so far."""

    def __init__(self, problem: Problem, search: JumpSearch, random: np.random.Generator) -> None:
        self._problem, self._search, self._random = problem, search, random
        self._incumbent_value, self._stall_rounds = math.inf, 0
        self._has_continuous = not (problem.integer | problem.auxiliary).all()

    @classmethod
    def from_problem(
        cls, problem: Problem, x: Floats, random: np.random.Generator
    ) -> "JumpHeuristic | None":
        """Create a heuristic that starts from x, or None if `problem` has unsupported terms."""
        incidences = None if problem.sos or not problem.n else build_incidences(problem)
        if incidences is None:
            return None
        search = JumpSearch(problem, incidences, int(random.integers(2**62)))
        search.restart_from(complete_solution(problem, x))
        return cls(problem, search, random)

    @staticmethod
    def estimate_setup_work(problem: Problem) -> float:
        term_count = problem.A.nnz + problem.product_count + problem.Q.nnz // 2
        return _SETUP_WORK + _SETUP_WORK_PER_TERM * term_count

    @property
    def work(self) -> float:
        return self._search.work

    def run_round(self, context: SolveContext, work: float) -> Floats | None:
        """Search for `work` units and pass the best solution to `context.try_solution`.

        Return a start for a local solve over the continuous variables, or None if there are none.
        """
        problem = self._problem
        if context.value < self._incumbent_value:
            self._restart_from(context.incumbent)
        elif self._stall_rounds >= _MAX_STALL_ROUNDS and (
            context.incumbent is not None or self._random.random() < 0.3
        ):
            base = self._search.solution if context.incumbent is None else context.incumbent
            self._restart_from(perturb_solution(base, problem.lower, problem.upper, self._random))
        # Coordinate moves are poor for continuous variables, so a worse solution may become the
        # best after a local solve.
        objective_limit = math.inf if self._has_continuous else context.value - problem.constant
        if objective_limit < math.inf:
            objective_limit -= 1e-9 * abs(objective_limit)
        x = self._search.find_solution(objective_limit, work)
        if x is not None:
            x = complete_solution(problem, x)
            context.evaluate_and_try(problem, x)
        self._stall_rounds = 0 if context.value < self._incumbent_value else self._stall_rounds + 1
        self._incumbent_value = context.value
        if not self._has_continuous:
            return None
        return complete_solution(problem, self._search.solution) if x is None else x

    def _restart_from(self, x: Floats) -> None:
        self._search.restart_from(complete_solution(self._problem, x))
        self._stall_rounds = 0
