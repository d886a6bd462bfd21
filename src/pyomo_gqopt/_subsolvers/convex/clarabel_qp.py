"""Clarabel: a sparse conic interior-point solver, with certificates of infeasibility."""

from typing import Any

import clarabel

from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._subsolvers.convex.program import PrimalDualSolution, Program
from pyomo_gqopt._subsolvers.convex.standard_form import StandardForm


def solve(
    program: Program, stop: StopCallback, tolerance: float = 1e-9
) -> PrimalDualSolution | None:
    form = StandardForm.from_program(program)
    equal, below, above = form.counts
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(below + above)]
    cones += [clarabel.SecondOrderConeT(size) for size in program.cones.sizes.tolist()]
    solution = run_clarabel((form.P, program.c, form.M, form.b, cones), stop, tolerance)
    return None if solution is None else form.convert_solution(solution.x, solution.z)


def run_clarabel(
    data: tuple[Any, ...], stop: StopCallback, tolerance: float, regularization: float = 1e-8
) -> Any:
    """Return Clarabel's last iterate for `data` = (P, q, A, b, cones), or None if it panics."""
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.max_threads, settings.static_regularization_constant = 1, regularization
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    try:
        solver = clarabel.DefaultSolver(*data, settings)
        solver.set_termination_callback(lambda _: stop())
        return solver.solve()
    except BaseException as error:
        if is_panic(error):
            return None
        raise


def is_panic(error: BaseException) -> bool:
    """Clarabel panics on some numerical failures, with a class that cannot be imported."""
    return type(error).__name__ == "PanicException"
