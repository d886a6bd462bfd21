"""Builds a first incumbent from the user's start values, which may be partial or infeasible."""

import math
from dataclasses import replace

import numpy as np

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.feasibility import complete_solution
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._numerics.nlp.local import (
    MU_COLD_START,
    MU_WARM_START,
    find_local_optimum,
    fix_discrete_variables,
)
from pyomo_gqopt._plugins.heuristics.feasibility_jump import JumpHeuristic
from pyomo_gqopt._plugins.heuristics.starts import compute_central_start
from pyomo_gqopt._relaxation.reformulation.tightening import create_domain
from pyomo_gqopt._search.context import SolveContext

_JUMP_ROUNDS, _ROUND_WORK = 4, 3000


@np.errstate(all="ignore")
def repair_start(problem: Problem, start: Floats, context: SolveContext) -> None:
    """Try `start`, which has NaN for missing values, and repair it if it has integers.

    For a continuous problem, the methods' own local searches do that.
    """
    if np.isfinite(start).all() and context.evaluate_and_try(problem, start):
        return
    if not context.heuristics or not problem.integer.any() or context.should_stop():
        return
    x = compute_central_start(problem.lower, problem.upper, start)
    x = problem.round_integers(x)
    _solve_locally(problem, x, context)
    if context.incumbent is not None:
        return
    heuristic = JumpHeuristic.from_problem(problem, x, context.create_random_generator())
    work = _ROUND_WORK + JumpHeuristic.estimate_setup_work(problem)
    for _ in range(_JUMP_ROUNDS):
        if heuristic is None or context.incumbent is not None or context.should_stop():
            return
        if (local_start := heuristic.run_round(context, work)) is not None:
            _solve_locally(problem, local_start, context)


def _passes_propagation(problem: Problem, x: Floats) -> bool:
    """Whether the integers of `x` may have a solution. A local solve is slow to show otherwise."""
    lower, upper = fix_discrete_variables(problem, x)
    domain, _ = create_domain(replace(problem, lower=lower, upper=upper), np.zeros(problem.m))
    return domain.propagate_root(math.inf)


def _solve_locally(problem: Problem, x: Floats, context: SolveContext) -> None:
    if not _passes_propagation(problem, x):
        return
    for mu in (MU_WARM_START, MU_COLD_START):
        solution = complete_solution(
            problem, find_local_optimum(problem, x, context.should_stop, mu)
        )
        if context.evaluate_and_try(problem, solution):
            return
