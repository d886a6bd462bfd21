"""Local solves from the relaxation's solution, with its integer variables rounded."""

import numpy as np

from pyomo_gqopt._methods.phasors.matrix import PhasorMatrix
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.feasibility import complete_solution
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._numerics.nlp.local import MU_COLD_START, find_local_optimum
from pyomo_gqopt._plugins.heuristics.starts import compute_central_start
from pyomo_gqopt._presolve.chain import Presolved
from pyomo_gqopt._search import portfolio
from pyomo_gqopt._search.context import SolveContext

_WORK_PER_TERM = 20


class Rounding:
    """The relaxation has the variables of `problem`, and solutions those of `presolved`."""

    def __init__(self, problem: Problem, presolved: Presolved) -> None:
        self._problem, self._presolved = problem, presolved
        self._tried_assignments = set[bytes]()

    @np.errstate(all="ignore")
    def try_solution(self, matrix: PhasorMatrix, solution: Floats, context: SolveContext) -> None:
        """Start from the magnitudes in `solution` and equal angles, once for each assignment."""
        p, reduced = self._problem, self._presolved.problem
        x = solution[: p.n].copy()
        for column, (diagonal, weight) in matrix.components.items():
            x[column] = weight * np.sqrt(abs(solution[diagonal]))
        x = complete_solution(p, compute_central_start(p.lower, p.upper, x))
        if not context.heuristics or (key := x[p.integer].tobytes()) in self._tried_assignments:
            return
        self._tried_assignments.add(key)
        source, scale, offset = self._presolved.postsolve_stack.compose_columns(reduced.n)
        start = np.full(reduced.n, np.nan)
        start[source[source >= 0]] = ((x - offset) / scale)[source >= 0]
        start = compute_central_start(reduced.lower, reduced.upper, start)
        x = find_local_optimum(reduced, start, context.should_stop, MU_COLD_START)
        context.evaluate_and_try(reduced, complete_solution(reduced, x))
        portfolio.count_work(_WORK_PER_TERM * (reduced.A.nnz + reduced.product_count))
