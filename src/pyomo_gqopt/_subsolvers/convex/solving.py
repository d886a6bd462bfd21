"""Solves a convex program with one subsolver after another, until a solution is certified."""

import importlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._subsolvers.child_process import call_in_child
from pyomo_gqopt._subsolvers.convex.certificate import certify_bound, proves_infeasible
from pyomo_gqopt._subsolvers.convex.fill_in import (
    estimate_factorisation_work,
    has_excessive_fill_in,
)
from pyomo_gqopt._subsolvers.convex.interruptible import run_interruptibly
from pyomo_gqopt._subsolvers.convex.polish import polish_solution
from pyomo_gqopt._subsolvers.convex.program import PrimalDualSolution, Program, equilibrate_program

_FEASIBILITY_TOLERANCE = 1e-7
_LARGE_BOUND = 1e6
_FILL_IN_CHECK_SIZE = 5000
# PIQP holds the GIL. It ends within about a second up to this many multiplications in a
# factorisation, and this many entries.
_MAX_PIQP_WORK, _MAX_PIQP_SIZE = 1e8, 150_000
_MAX_THREAD_SIZE = 500_000  # entries: Clarabel holds the GIL for 1 µs per entry during setup
_MAX_THREAD_WORK = 1e9  # multiplications in a factorisation, during which no solver polls


class CertifiedSolution(NamedTuple):
    """`bound` is valid, and +inf if the program is infeasible. `x` may be infeasible.

    `proof` has the point of linearisation and the multipliers behind the bound, and `slopes`
    their reduced costs.
    """

    x: Floats
    bound: float
    proof: PrimalDualSolution
    slopes: Floats
    feasible: bool


def generate_certified_solutions(
    program: Program, subsolver: str, stop: StopCallback, polished: bool = False
) -> Iterator[CertifiedSolution]:
    """Lazily yield certified solutions, from the subsolver most likely to succeed first."""
    scaled, scaling = equilibrate_program(program)
    size = scaled.Q.nnz + scaled.A.nnz + scaled.cones.G.nnz + scaled.n

    @np.errstate(all="ignore")
    def certify_candidate(
        raw_solution: PrimalDualSolution, should_polish: bool
    ) -> CertifiedSolution | None:
        solution = polish_solution(scaled, raw_solution) if should_polish else raw_solution
        if solution is None:
            return None
        bound, proof, slopes, _ = certify_bound(scaled, solution)
        x = scaled.clip_to_bounds(solution.x)
        feasible = scaled.compute_violation(x) <= _FEASIBILITY_TOLERANCE
        if not feasible and proves_infeasible(scaled, solution):
            bound = math.inf
        slopes = slopes / scaling.columns / scaling.objective
        bound /= scaling.objective
        return CertifiedSolution(
            x * scaling.columns, bound, scaling.unscale_solution(proof), slopes, feasible
        )

    has_fill_in = scaled.n > _FILL_IN_CHECK_SIZE and bool(
        run_interruptibly(lambda: has_excessive_fill_in(_build_kkt_pattern(scaled)), stop, size)
    )
    for solve in _generate_subsolver_calls(scaled, subsolver, has_fill_in, stop, size):
        if stop():
            return
        solution = solve()
        shapes = [(scaled.n,), (scaled.m,), scaled.cones.h.shape]
        if solution is None or [array.shape for array in solution] != shapes:
            continue
        solution = solution.drop_nonfinite_values()
        for should_polish in (True, False) if polished and not has_fill_in else (False,):
            result = run_interruptibly(
                partial(certify_candidate, solution, should_polish), stop, size
            )
            if result is not None:
                yield result


def solve_program(
    program: Program, subsolver: str, stop: StopCallback, accuracy: float | None = None
) -> CertifiedSolution | None:
    """Return the first result with a gap within `accuracy`, or else the best bound and solution."""
    best, best_x = None, None
    for result in generate_certified_solutions(program, subsolver, stop):
        if best is None or result.bound > best.bound:
            best = result
        if result.feasible:
            best_x = min(
                result.x, result.x if best_x is None else best_x, key=program.compute_objective
            )
        if best.bound == math.inf:
            return best
        if best_x is not None:
            best, value = best._replace(x=best_x, feasible=True), program.compute_objective(best_x)
            gap_tolerance = 1e-6 * (1 + abs(value)) if accuracy is None else accuracy
            if value - best.bound <= max(gap_tolerance, 1e-9 * abs(value)):
                break
    return best


def _generate_subsolver_calls(
    program: Program, requested: str, has_fill_in: bool, stop: StopCallback, size: int
) -> Iterator[Callable[[], PrimalDualSolution | None]]:
    """Yield the subsolver calls in order. Each returns soon after `stop()` becomes true."""
    has_cones = len(program.cones.starts) > 0
    work = math.inf if has_fill_in or size > _MAX_THREAD_SIZE else _estimate_work(program)

    def create_call(
        name: str, program: Program, in_child: bool = work > _MAX_THREAD_WORK, **settings: float
    ) -> Callable[[], PrimalDualSolution | None]:
        solve = importlib.import_module(f"{__package__}.{name}_qp").solve
        if in_child:
            return partial(call_in_child, partial(solve, program, _never_stop, **settings), stop)
        call = partial(solve, program, stop, **settings)
        # Gurobi stops promptly, and would open a new environment in each new thread.
        return call if name == "gurobi" else partial(run_interruptibly, call, stop, size)

    if requested == "gurobi":
        yield create_call("gurobi", program, in_child=False)
    if requested == "highs" and not has_cones:
        yield create_call("highs", program)
    if has_fill_in:  # SCS replaces the process's SIGINT handler while it runs
        yield create_call("scs", program, in_child=True)
        return
    is_fast = not has_cones and _is_piqp_fast(program, size, work)
    if is_fast:
        yield create_call("piqp", program, in_child=False)
    yield create_call("clarabel", program)
    if not has_cones and not is_fast:
        yield create_call("piqp", program, in_child=True)
    relaxed = _drop_large_bounds(program)
    if relaxed is not None:
        yield create_call("clarabel", relaxed)
    yield create_call("clarabel", program, tolerance=1e-13)


def _never_stop() -> bool:
    return False


def _is_piqp_fast(program: Program, size: int, work: float) -> bool:
    return work <= _MAX_PIQP_WORK and (
        size <= _MAX_PIQP_SIZE or _estimate_dense_work(program) <= _MAX_PIQP_WORK
    )


def _estimate_work(program: Program) -> float:
    """Return an overestimate of the multiplications in one factorisation."""
    work = _estimate_dense_work(program)
    return (
        work if work <= _MAX_PIQP_WORK else estimate_factorisation_work(_build_kkt_pattern(program))
    )


def _estimate_dense_work(program: Program) -> float:
    return (program.n + program.m + len(program.cones.h)) ** 3 / 3


def _build_kkt_pattern(program: Program) -> sparse.sparray:
    rows = sparse.vstack([program.A, program.cones.G])
    return sparse.block_array([[program.Q, rows.T], [rows, None]])


def _drop_large_bounds(program: Program) -> Program | None:
    """Return a relaxation without sides above `_LARGE_BOUND`, or None if there are none.

    Such sides stand for infinity, and make interior-point methods ill-conditioned.
    """
    changes: dict[str, Any] = {}
    for name, sign in ("lower", -1), ("upper", 1), ("row_lower", -1), ("row_upper", 1):
        sides = getattr(program, name)
        is_large = (sign * sides > _LARGE_BOUND) & np.isfinite(sides)
        if is_large.any():
            changes[name] = np.where(is_large, sign * np.inf, sides)
    return replace(program, **changes) if changes else None
