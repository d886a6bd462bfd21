"""The SDP of QCR and NDQCR, solved for its multipliers by MOSEK, CVXPY or the built-in engine."""

from contextlib import closing
from functools import partial

import numpy as np
from scipy import linalg, sparse

from pyomo_gqopt._methods.qcr.pairs import PairSelection
from pyomo_gqopt._methods.sdp.core.certificate import (
    Certificate,
    Multipliers,
    build_certificate,
    build_lagrangian_matrix,
)
from pyomo_gqopt._methods.sdp.core.cuts import Cuts
from pyomo_gqopt._methods.sdp.core.relaxation import Relaxation
from pyomo_gqopt._methods.sdp.core.subproblem import Subproblem, WarmStart
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.errors import SubsolverError
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._subsolvers.sdp.cvxpy_sdp import DualSdp, SdpSolver, is_mosek_licensed

_MAX_CVXPY_SIZE = 30
_MAX_MOSEK_SIZE = 150
_MAX_CONIC_ROUNDS = 30
_MAX_BUILTIN_ROUNDS = 60
_MIN_MULTIPLIER = 1e-7


def optimise_multipliers(
    subproblem: Subproblem,
    families: str,
    fraction: float,
    context: SolveContext,
    by_magnitude: bool = False,
) -> Certificate:
    """Solve NDQCR's SDP, or QCR's if `families` is empty.

    The certificate is valid regardless of the solver and its accuracy.
    """
    size = len(subproblem.C)
    solver = _select_solver(context.options.sdp_solver, size)
    selection = partial(PairSelection, subproblem, families, fraction, by_magnitude)
    certificate = None
    if solver != "builtin":
        context.log.info(f"Reformulation: solving the SDP with {solver}")
        with closing(SdpSolver(solver == "mosek", context)) as sdp_solver:
            certificate = _solve_conic(subproblem, selection(), sdp_solver, context)
    if certificate is None:
        context.log.info("Reformulation: solving the SDP with the built-in engine")
        certificate = _solve_builtin(subproblem, selection(), context)
    return certificate


def _select_solver(requested: str, size: int) -> str:
    if requested == "mosek" and not is_mosek_licensed():
        raise SubsolverError(
            "sdp_solver='mosek' requires the package mosek and a licence for it. "
            "Leave the option out to use a free SDP solver."
        )
    if requested != "auto":
        return requested
    if size <= _MAX_MOSEK_SIZE and is_mosek_licensed():
        return "mosek"
    return "cvxpy" if size <= _MAX_CVXPY_SIZE else "builtin"


def _solve_conic(
    subproblem: Subproblem, selection: PairSelection, sdp_solver: SdpSolver, context: SolveContext
) -> Certificate | None:
    size, row_count = len(subproblem.C), len(subproblem.inequalities)
    scale = np.abs(subproblem.C).max() or 1.0
    cuts, certificate, (order, signs) = Cuts.allocate_zeros(), None, _order_diagonal(subproblem)
    for _ in range(_MAX_CONIC_ROUNDS):
        program = _build_dual_sdp(subproblem, cuts, scale)
        if program.face is not None and not program.face.size:
            break
        solution = sdp_solver.solve(program)
        if solution is None:
            break
        y, X = solution
        nonnegative = scale * np.where(y[size:] > _MIN_MULTIPLIER, y[size:], 0.0)
        active = cuts._replace(multipliers=nonnegative[row_count:]).select(
            np.flatnonzero(nonnegative[row_count:])
        )
        products = np.c_[nonnegative[:row_count] / 2, np.zeros(row_count)]
        diagonal = np.empty(size)
        diagonal[order] = scale * signs * y[:size]
        multipliers = Multipliers(diagonal, active, products)
        certificate = build_certificate(
            subproblem, multipliers, *build_lagrangian_matrix(subproblem, active, products)
        )
        new_cuts = selection.find_violated_cuts(X, cuts, 1e-6)
        if not len(new_cuts.lengths) or context.should_stop():
            break
        cuts = cuts.concatenate_cuts(new_cuts)
    return certificate


def _order_diagonal(subproblem: Subproblem) -> tuple[Ints, Floats]:
    """Return the order and the signs of the diagonal constraints.

    First come tᵢ² = 1 for ±1 variables, with free multipliers, then −tᵢ² ≥ −1 for the others.
    """
    order = np.argsort(subproblem.continuous, kind="stable")
    return order, np.where(subproblem.continuous[order], -1.0, 1.0)


def _build_dual_sdp(subproblem: Subproblem, cuts: Cuts, scale: float) -> DualSdp:
    """The multipliers are those of the diagonal, then of the inequalities, then of the cuts."""
    size, count = len(subproblem.C), len(cuts.lengths)
    order, signs = _order_diagonal(subproblem)
    diagonal = sparse.csc_array((signs, (order * (size + 1), np.arange(size))), (size**2, size))
    halves, constant = subproblem.inequalities.T / 2, np.eye(size, 1)
    rows = sparse.kron(constant, halves, "csc") + sparse.kron(halves, constant, "csc")
    literals = cuts.literals[:, :3].astype(np.int64)
    left, right = literals[:, [0, 0, 1, 1, 2, 2]], literals[:, [1, 2, 0, 2, 0, 1]]
    entries = ((left >> 1) * size + (right >> 1)).ravel(), np.repeat(np.arange(count), 6)
    triangles = sparse.csc_array(
        ((1.0 - 2 * ((left ^ right) & 1)).ravel(), entries), (size**2, count)
    )
    # With equalities the SDP has no interior, so it is stated on their null space.
    face = linalg.null_space(subproblem.equalities, 1e-7) if len(subproblem.equalities) else None
    return DualSdp(
        subproblem.C / scale,
        sparse.hstack([diagonal, rows, triangles], format="csc"),
        np.r_[signs, np.zeros(rows.shape[1]), np.full(count, -2.0)],
        int(np.count_nonzero(signs > 0)),
        face,
    )


def _solve_builtin(
    subproblem: Subproblem, selection: PairSelection, context: SolveContext
) -> Certificate:
    warm_start = WarmStart.create_initial(subproblem, context.options.seed).drop_cuts()
    relaxation = Relaxation(subproblem, warm_start, context.create_random_generator())
    relaxation.scale_penalties(5.0)
    best, stall_rounds = relaxation.compute_certificate(), 0
    for _ in range(_MAX_BUILTIN_ROUNDS):
        for updates, steps in [(4, 12)] * 4 + [(0, 50)] * 3:
            if not context.should_stop():
                relaxation.run_descent(updates, steps)
        certificate = relaxation.compute_certificate()
        gain = certificate.bound - best.bound
        stall_rounds = stall_rounds + 1 if gain < 2e-6 * relaxation.scale * len(subproblem.C) else 0
        best = certificate if gain > 0 else best
        if stall_rounds > 4 or context.should_stop():
            break
        if stall_rounds:  # a smaller penalty lets the descent converge, which tightens the bound
            relaxation.scale_penalties(0.5)
        V = relaxation.factor
        relaxation.exchange_cuts(
            selection.find_violated_cuts(V @ V.T, relaxation.active_cuts, 1e-4)
        )
    return best
