"""From a Problem to a checked SolveResult: presolve, select a method, search, postsolve, check."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

from pyomo_gqopt._methods.blocks.member import create_block_members
from pyomo_gqopt._methods.decomposition.planning import create_decomposition_members
from pyomo_gqopt._methods.delayed_start import add_secondaries
from pyomo_gqopt._methods.linear import planning as linear
from pyomo_gqopt._methods.phasors.planning import create_phasor_members
from pyomo_gqopt._methods.reduced_space.planning import create_reduced_space_members
from pyomo_gqopt._methods.selected_method import NotApplicableError, SelectedMethod
from pyomo_gqopt._methods.spatial import planning as spatial
from pyomo_gqopt._methods.table import select_method
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.errors import ModelError
from pyomo_gqopt._model.feasibility import find_inexact_rows
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult, Status
from pyomo_gqopt._model.solution_checker import SolutionChecker
from pyomo_gqopt._model.terms import compute_objective_magnitude
from pyomo_gqopt._model.tolerances import EPSILON, FEASIBILITY
from pyomo_gqopt._numerics.blas import limit_blas_threads
from pyomo_gqopt._presolve.chain import Presolved, presolve
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import PortfolioMember, run_portfolio

_ROUNDING_ERROR_FACTOR = 10
_SPATIAL_METHODS = "spatial", "blocks"  # each block has already had a spatial search


def solve_problem(problem: Problem, context: SolveContext) -> SolveResult:
    """Solve `problem` and log the result. Every incumbent is checked against `problem` itself."""
    context.sense = problem.sense
    context.log.info(f"Model: {problem.format_summary()}")
    with limit_blas_threads():
        result = run_pipeline(problem, context)
    context.log_result(result)
    return result


def install_solution_checker(
    problem: Problem, restore: Callable[[Floats], Floats], context: SolveContext
) -> None:
    """Make `context` accept only solutions that are feasible in `problem` after `restore`."""
    checker = SolutionChecker(problem, restore, context.options.feasibility_tol)
    context.verify, context.restore = checker.verify, checker.restore


def run_pipeline(
    problem: Problem,
    context: SolveContext,
    any_method: bool = False,
    on_presolved: Callable[[Presolved], None] | None = None,
) -> SolveResult:
    """Presolve and solve. With `any_method`, an inapplicable method falls back to `auto`."""
    presolved, selected = Presolved(problem), None
    if not context.should_stop():
        try:
            presolved, selected = _presolve_and_select(problem, context)
        except NotApplicableError as error:
            if not any_method:
                method = context.options.method
                raise ModelError(f"method={method!r} does not fit: {error}.") from None
            context.options = replace(context.options, method="auto")
            return run_pipeline(problem, context)
        context.log.info(f"Method: {selected.method}, because {selected.reason}")
    install_solution_checker(problem, presolved.restore, context)
    context.objective_lower_bound = max(
        context.objective_lower_bound, presolved.objective_lower_bound
    )
    context.cutoff = min(
        context.cutoff,
        presolved.objective_upper_bound
        + FEASIBILITY * max(1, abs(presolved.objective_upper_bound)),
    )
    if on_presolved:
        on_presolved(presolved)
    if presolved.problem.start is not None:
        from pyomo_gqopt._plugins.heuristics.repair import repair_start

        repair_start(presolved.problem, presolved.problem.start, context)
    result = (
        _run_method(selected, problem, presolved, context) if selected else context.build_result()
    )
    if result.status is Status.INFEASIBLE and context.max_cutoff == math.inf:
        return replace(result, bound=math.inf)
    if presolved.problem is not problem:
        result = replace(result, duals=None, reduced_costs=None)
    if result.solution is None:
        return result
    return check_objective_precision(
        problem, replace(result, solution=context.restore(result.solution)), context
    )


def check_objective_precision(
    problem: Problem, result: SolveResult, context: SolveContext
) -> SolveResult:
    """Weaken the bound and return NOT_PROVED if the objective's rounding error exceeds the gap."""
    terms = compute_objective_magnitude(problem, result.solution)
    rounding_error = EPSILON * terms
    scale = problem.reference.objective_scale if problem.reference else 1.0
    gap = max(context.options.compute_allowed_gap(result.value), FEASIBILITY * min(scale, 1.0))
    if rounding_error <= _ROUNDING_ERROR_FACTOR * gap:
        return result
    result = replace(result, bound=result.bound - _ROUNDING_ERROR_FACTOR * rounding_error)
    if result.status is not Status.OPTIMAL:
        return result
    message = (
        f"The objective's terms, of size {terms / scale:.0e}, cancel down to "
        f"{result.value / scale:.3g}, so rounding errors exceed the gap. "
        "Shift the variables towards zero, or raise abs_gap."
    )
    return replace(result, status=Status.NOT_PROVED, message=message)


def _run_method(
    selected: SelectedMethod, original: Problem, presolved: Presolved, context: SolveContext
) -> SolveResult:
    """Run the selected method. Under `auto`, add the spatial search if it is slow or fails."""
    problem, is_auto = presolved.problem, context.options.method == "auto"
    if is_auto and selected.node_work:
        secondary = PortfolioMember(
            "spatial",
            spatial.detect_structure(problem, context).start,
            setup_work=spatial.estimate_setup_work(problem),
        )
        primary = PortfolioMember(selected.method, selected.start, selected.node_work)
        others = _create_secondaries(original, presolved, context)
        return run_portfolio([primary, secondary, *others], context)
    if selected.method == "spatial":
        selected = add_secondaries(selected, _create_secondaries(original, presolved, context))
    result = selected.solve(context)
    result = replace(result, method=result.method or selected.method)
    if not is_auto or result.status is not Status.NOT_PROVED or selected.method in _SPATIAL_METHODS:
        return result
    context.log.info(f"Trying the spatial search, because {selected.method} ended without a proof")
    if problem is not original:
        return replace(spatial.detect_structure(problem, context).solve(context), method="spatial")
    return _presolve_and_search(problem, context)


def _create_secondaries(
    original: Problem, presolved: Presolved, context: SolveContext
) -> list[PortfolioMember]:
    problem = presolved.problem
    return [
        *create_phasor_members(original, presolved, context),
        *create_reduced_space_members(problem, context),
        *create_block_members(problem, context),
        *create_decomposition_members(problem, context),
    ]


def _presolve_and_search(problem: Problem, context: SolveContext) -> SolveResult:
    inner = context.create_subcontext(method="spatial", node_limit=context.get_remaining_nodes())
    inner.log, inner.sense = context.log, context.sense
    inner.limit_objective(context.objective_limit, context.max_cutoff)
    inner.on_solution = context.try_solution if context.on_solution else None
    start = problem.start if context.incumbent is None else context.incumbent
    result = run_pipeline(replace(problem, start=start), inner)
    context.count_nodes(result.nodes)
    context.try_solution(result.value, result.solution)
    context.raise_bound(result.bound)
    # A proof of infeasibility overrides an incumbent that is feasible only within the tolerance.
    is_inexact = (
        context.incumbent is not None and find_inexact_rows(problem, context.incumbent).any()
    )
    if result.status is Status.UNBOUNDED or (result.status is Status.INFEASIBLE and is_inexact):
        return result
    return replace(context.build_result(result.message), method="spatial")


def _presolve_and_select(
    problem: Problem, context: SolveContext
) -> tuple[Presolved, SelectedMethod]:
    if not linear.needs_presolve(problem):
        with contextlib.suppress(NotApplicableError):
            return Presolved(problem), select_method(problem, context, presolved=False)
    presolved = presolve(problem, context.should_stop)
    if presolved.notes:
        context.log.info(f"Presolve: {'; '.join(presolved.notes)}")
    if presolved.problem.n == 0:
        return presolved, linear.detect_structure(presolved.problem, context)
    with contextlib.suppress(NotApplicableError):
        return presolved, select_method(presolved.problem, context, presolved=True)
    # Presolve may have removed the structure that the user's method needs.
    return Presolved(problem), select_method(problem, context, presolved=True)
