"""PIQP: a sparse proximal interior-point solver. It has no cones and cannot be interrupted."""

from collections.abc import Callable

import numpy as np
import piqp
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._subsolvers.child_process import call_in_child
from pyomo_gqopt._subsolvers.convex.program import PrimalDualSolution, Program

MAX_DIRECT_WORK = 300_000  # microseconds; also about the cost of starting a child process
_MAX_ITERATIONS = 80


def solve(program: Program, stop: StopCallback) -> PrimalDualSolution:
    p = program
    return solve_qp(2 * p.Q, p.c, p.A, (p.row_lower, p.row_upper), (p.lower, p.upper))


def solve_interruptibly(
    call: Callable[[], PrimalDualSolution], work: float, stop: StopCallback
) -> PrimalDualSolution | None:
    """Run a picklable call of `solve_qp`, in a child process if its estimated `work` is large.

    Return None if it is stopped or crashes.
    """
    return call() if work <= MAX_DIRECT_WORK else call_in_child(call, stop)


def solve_qp(
    hessian: sparse.sparray,
    c: Floats,
    A: sparse.csr_array,
    sides: tuple[Floats, Floats],
    bounds: tuple[Floats, Floats],
    tolerance: float = 1e-9,
) -> PrimalDualSolution:
    """Return an unverified minimiser of ½·x'`hessian`x + c'x, with Ax within `sides`."""
    row_lower, row_upper = sides
    equal = row_lower == row_upper
    ranged = ~equal & (np.isfinite(row_lower) | np.isfinite(row_upper))
    solver = piqp.SparseSolver()
    solver.settings.max_iter = _MAX_ITERATIONS
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerance / 10
    solver.setup(
        sparse.csc_matrix(hessian),
        c,
        sparse.csc_matrix(A[equal]),
        row_upper[equal],
        sparse.csc_matrix(A[ranged]),
        row_lower[ranged],
        row_upper[ranged],
        *bounds,
    )
    solver.solve()
    result, y = solver.result, np.zeros(len(equal))
    y[equal], y[ranged] = -result.y, result.z_l - result.z_u
    return PrimalDualSolution(np.array(result.x), y, np.zeros(0))
