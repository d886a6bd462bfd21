"""Solves an LP or MILP with HiGHS or Gurobi, within the limits of a SolveContext."""

import math
from collections.abc import Callable

from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.scaling import scale_problem
from pyomo_gqopt._model.tolerances import FEASIBILITY
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.steps import Steps, delegate_steps, finish_steps
from pyomo_gqopt._subsolvers.milp import safe_range, scaling
from pyomo_gqopt._subsolvers.milp.interface import MilpParameters, MilpReport, MilpStatus

# Leaves a margin for the change in the objective when integers are rounded.
_GAP_FRACTION = 0.9
# The fraction of the absolute gap that all dropped costs together may use.
_NEGLIGIBLE_FRACTION = 0.05


def solve_milp(
    problem: Problem,
    context: SolveContext,
    on_progress: Callable[[MilpReport], None] = lambda report: None,
    strict: bool = False,
) -> MilpReport:
    """Run `start_milp` to its end."""
    return finish_steps(start_milp(problem, context, on_progress, strict))


def start_milp(
    problem: Problem,
    context: SolveContext,
    on_progress: Callable[[MilpReport], None],
    strict: bool,
) -> Steps[MilpReport]:
    """Solve `problem` without its products and SOS. Only Gurobi takes a Q, which must be convex.

    The problem is scaled and, where its numbers are out of the safe range, relaxed.
    Reads the limits, gaps, threads and subsolver from `context`, and stores no solution in it.
    `on_progress` receives a MILP's new solutions and bounds, possibly in another thread.
    Only a long solve by HiGHS yields.
    """
    if context.should_stop():
        return MilpReport(MilpStatus.STOPPED)
    solve: Callable[[Problem, MilpParameters], Steps[MilpReport] | MilpReport]
    if context.options.subsolver == "gurobi":
        from pyomo_gqopt._subsolvers.milp.gurobi import solve
    else:
        from pyomo_gqopt._subsolvers.milp.highs import solve
    options, column_scales = context.options, scaling.compute_column_scales(problem)
    problem = scale_problem(problem, column_scales)
    row_scales = scaling.compute_row_scales(problem)
    problem = scale_problem(problem, rows=row_scales)
    negligible = _NEGLIGIBLE_FRACTION * options.abs_gap / max(problem.n, 1)
    relaxed = safe_range.relax_costs_to_range(problem, negligible, keep_largest=strict)
    if not problem.integer.any():  # an LP's result is verified, and a second attempt is exact
        problem = problem if strict or relaxed is None else relaxed
    elif relaxed is None:
        return MilpReport(MilpStatus.FAILED)
    else:
        problem = safe_range.relax_rows_to_range(relaxed)
    cost_scale = scaling.compute_cost_scale(problem)

    def unscale_report(report: MilpReport) -> MilpReport:
        return report._replace(
            solution=None if report.solution is None else report.solution * column_scales,
            bound=report.bound / cost_scale,
            duals=None if report.duals is None else report.duals * row_scales / cost_scale,
        )

    call = MilpParameters(
        seconds=context.get_remaining_seconds(),
        nodes=context.get_remaining_nodes(),
        rel_gap=_GAP_FRACTION * min(options.rel_gap, 1.0),
        abs_gap=_GAP_FRACTION * options.abs_gap * cost_scale,
        threads=options.threads,
        seed=options.seed % 2_000_000_000,
        strict=strict,
        should_stop=context.should_stop,
        on_progress=lambda report: on_progress(unscale_report(report)),
    )
    steps = solve(scale_problem(problem, objective=cost_scale), call)
    return unscale_report((yield from delegate_steps(steps)))


def accept_bound(report: MilpReport, context: SolveContext) -> None:
    """Accept the bound or infeasibility in `report`, unless the incumbent contradicts it."""
    bound = math.inf if report.status is MilpStatus.INFEASIBLE else report.bound
    value = context.value
    if bound <= value + max(
        context.options.compute_allowed_gap(value), FEASIBILITY * (1 + abs(value))
    ):
        context.raise_bound(bound)
