"""Dispatches a solve by its options: a local solve, a pool, or a wider feasibility tolerance."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_gqopt._methods.local.early_solve import EarlySolve
from pyomo_gqopt._methods.local.schedule import solve_with_local_search
from pyomo_gqopt._methods.pipeline import run_pipeline
from pyomo_gqopt._methods.rescaling import solve_with_rescaling
from pyomo_gqopt._model.feasibility import complete_solution, compute_row_tolerances, find_violation
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult, Status
from pyomo_gqopt._model.tolerances import FEASIBILITY
from pyomo_gqopt._numerics.blas import limit_blas_threads
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.subcontext import SubContext

if TYPE_CHECKING:
    from pyomo_gqopt._methods.local.continuous import UserScaling

_WIDENING_FRACTION = 0.9  # of a row's tolerance; the rest is left for the solve's own error


def solve_with_options(
    problem: Problem,
    original_row_count: int,
    context: SolveContext,
    scaling: "UserScaling | None" = None,
    early_solve: EarlySolve | None = None,
) -> SolveResult:
    """Solve a user's model.

    Parameters
    ----------
    problem
        With a reference, and with the initial values as its `start`.
    original_row_count
        The first rows are the user's; the others define auxiliaries.
    context
        Receives solutions that are already checked.
    scaling
        The user's scaling factors, for local solves.
    early_solve
        The result of the first local solve, if that ran before the expansion.

    Returns
    -------
    SolveResult
        Never worse than a feasible `problem.start`.
    """

    def solve_globally(started: Problem, inner: SolveContext) -> SolveResult:
        if inner.options.feasibility_tol <= FEASIBILITY:
            return _solve_rescaled(started, inner)
        result = _solve_with_wide_tolerance(started, original_row_count, inner)
        return inner.attach_statistics(result)

    if problem.reference and (count := problem.n - problem.reference.graph.variable_count):
        context.log.info(
            f"Auxiliary: {count} of those variables and {problem.m - original_row_count} of those "
            "rows represent functions, products and their arguments"
        )
    if problem.function_count:
        from pyomo_gqopt._methods.poles import exclude_infeasible_branches, is_beyond_pole

        problem = exclude_infeasible_branches(problem, context.should_stop)
        if early_solve and early_solve.best and is_beyond_pole(problem, early_solve.best.x):
            context.discard_incumbent()
            early_solve = None
    with limit_blas_threads():
        if context.options.method == "local":
            from pyomo_gqopt._methods.local.method import solve_locally

            return solve_locally(problem, context, scaling)
        return solve_with_local_search(problem, context, solve_globally, scaling, early_solve)


def _solve_rescaled(problem: Problem, context: SolveContext) -> SolveResult:
    if context.options.checkpoint:
        from pyomo_gqopt._methods.checkpointing import solve_with_checkpoint

        return solve_with_checkpoint(problem, context)
    return solve_with_rescaling(problem, context, _solve_scaled)


def _solve_scaled(problem: Problem, context: SolveContext) -> SolveResult:
    if context.options.solutions == 1:
        return run_pipeline(problem, context)
    from pyomo_gqopt._methods.local_optima import solve_with_local_optima
    from pyomo_gqopt._methods.ranking import solve_k_best

    integers = problem.integer & ~problem.auxiliary
    return (
        solve_k_best(problem, integers, context)
        if integers.any()
        else solve_with_local_optima(problem, context)
    )


def _solve_with_wide_tolerance(
    problem: Problem, original_row_count: int, context: SolveContext
) -> SolveResult:
    """Solve with the rows as written, and widen them only if that proves infeasibility."""
    tolerance = context.options.feasibility_tol
    exact = SubContext(
        context,
        context.try_solution,
        lambda bound: context.raise_bound(bound) if bound < math.inf else None,
    )
    exact.log = context.log
    result = _solve_rescaled(problem, exact)
    if result.status not in (Status.INFEASIBLE, Status.CUTOFF):
        return result
    context.log.info("The rows are infeasible as written, so they are widened by feasibility_tol")
    origin = complete_solution(problem, np.zeros(problem.n))
    widths = _WIDENING_FRACTION * np.nan_to_num(compute_row_tolerances(problem, origin, tolerance))
    widths[original_row_count:] = 0.0
    widened = replace(
        problem, row_lower=problem.row_lower - widths, row_upper=problem.row_upper + widths
    )
    context.bound = -math.inf
    remaining_tolerance = min(FEASIBILITY, (1 - _WIDENING_FRACTION) * tolerance)
    changes = {"feasibility_tol": remaining_tolerance, "checkpoint": None}
    inner = SubContext(context, context.try_solution, context.raise_bound, **changes)
    result = _solve_rescaled(widened, inner)
    if result.solution is not None and (
        violation := find_violation(problem, result.solution, tolerance)
    ):
        message = f"At the best solution of the widened model, {violation}."
        return SolveResult(Status.NOT_PROVED, bound=result.bound, message=message)
    others = (other for other in result.others if not find_violation(problem, other.x, tolerance))
    return replace(result, others=tuple(others))
