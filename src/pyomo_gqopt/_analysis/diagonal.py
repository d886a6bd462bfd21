"""The largest diagonal that can be subtracted from a matrix while it stays positive definite."""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from pyomo_gqopt._analysis.curvature import compute_cholesky_squares
from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.tolerances import CANCELLATION

_MIN_BARRIER_PARAMETER, _BARRIER_REDUCTION = 5e-3, 0.25
_MAX_NEWTON_STEPS, _MAX_STEP_NORM, _CENTRING_DECREMENT = 40, 16.0, 1.5
MAX_SDP_SIZE = 500
_WEIGHTED_FRACTION = 0.6  # of the SDP's objective
_MIN_EIGENVALUE = 1e-6  # of a matrix with a unit diagonal, for it to have a diagonal part
_MAX_RESIDUAL = 1e-9  # of a split, in each row and relative to the diagonal
_RANK_TOLERANCE = 1e-11


def split_diagonal(
    B: Floats, mask: Bools, weights: Floats | None = None
) -> tuple[Floats, Floats] | None:
    """Return d and F with B ⪰ Diag d + F'F and near equality, or None if B is not semidefinite.

    d is large on `mask`, and may be negative by a rounding error. A factor model keeps its rank.
    Otherwise, d is larger where the nonnegative `weights` are.
    """
    if not (np.diag(B) > 0).all():
        return None
    root = np.sqrt(np.diag(B))
    C = B / np.outer(root, root)
    weights = None if weights is None else weights * root**2
    for find_diagonal in (_find_specific_variances, partial(_find_large_diagonal, mask, weights)):
        if (d := find_diagonal(C)) is None:
            continue
        common = C - np.diag(d)
        pivots, forms, _ = compute_cholesky_squares(common, np.diag(common) > _MAX_RESIDUAL)
        F = np.sqrt(pivots)[:, None] * forms
        # By Gershgorin's theorem, these make the residual semidefinite.
        errors = np.abs(common - F.T @ F).sum(axis=1) + CANCELLATION * len(B)
        if errors.max() <= _MAX_RESIDUAL:
            return (d - errors) * root**2, F * root
    return None


def _find_specific_variances(C: Floats) -> Floats | None:
    """Return d ≥ 0 if C − Diag d has a low rank, which the off-diagonal blocks of C reveal."""
    d, halves = np.zeros(len(C)), (slice(0, None, 2), slice(1, None, 2))
    left, values, right = np.linalg.svd(C[halves], full_matrices=False)
    rank = np.count_nonzero(values > _RANK_TOLERANCE)
    if 2 * rank > len(values):
        return None
    for half, basis in zip(halves, (left[:, :rank], right[:rank].T), strict=True):
        # The projection P annihilates the factors, so P·C·P = P·Diag d·P on this half.
        P = np.eye(len(basis)) - basis @ basis.T
        d[half] = np.linalg.lstsq(P * P, ((P @ C[half, half]) * P).sum(axis=1), rcond=None)[0]
    return np.maximum(d, 0.0)


def _find_large_diagonal(mask: Bools, weights: Floats | None, C: Floats) -> Floats:
    smallest = np.linalg.eigvalsh(C)[0]
    if smallest < _MIN_EIGENVALUE or not mask.any():
        return np.full(len(C), max(0.5 * smallest, 0.0))
    d = compute_max_diagonal(C, mask, weights) if len(C) <= MAX_SDP_SIZE else 0.98 * smallest * mask
    # A variable outside `mask` needs a positive entry if it has no bounds.
    return 0.999 * d + 0.0005 * smallest


def compute_max_diagonal(B: Floats, mask: Bools, weights: Floats | None = None) -> Floats:
    """Approximately maximise Σ dᵢ·(B⁻¹)ᵢᵢ over d ≥ 0 with B − Diag d ≻ 0 and d[~mask] = 0.

    Part of the objective is weights'd, if given. Newton steps with backtracking follow
    the SDP's central path.
    """
    scales = np.sqrt(np.abs(np.diag(np.linalg.inv(B))))  # scaled so that each dᵢ alone can reach 1
    C, submatrix = B * np.outer(scales, scales), np.ix_(mask, mask)
    d = mask * np.linalg.eigvalsh(C)[0] / 2
    if not (d[mask] > 0).all():
        return np.zeros(len(B))
    factor, barrier = _evaluate_barrier(C, d, mask)
    mu, step, gains = 1.0, np.zeros(len(B)), np.ones(len(B))
    if weights is not None and (weights := weights / scales**2)[mask].any():
        gains += _WEIGHTED_FRACTION * (weights / weights[mask].mean() - 1)
    for _ in range(_MAX_NEWTON_STEPS if barrier > -np.inf else 0):
        G = lapack.dpotri(factor)[0][submatrix]  # the upper triangle
        # The gradient of gains'd/μ + Σ log d + log det(C − Diag d).
        gradient = gains[mask] / mu + 1 / d[mask] - np.diag(G)
        step[mask] = lapack.dposv(G * G + np.diag(d[mask] ** -2.0), gradient)[1]
        decrement = np.sqrt(abs(gradient @ step[mask]))
        for length in 0.5 ** np.arange(20) * min(1.0, _MAX_STEP_NORM / (decrement + 1e-30)):
            trial = _evaluate_barrier(C, d + length * step, mask)
            if trial[1] + length * (gains @ step) / mu >= barrier + 0.3 * length * decrement**2:
                d, (factor, barrier) = d + length * step, trial
                break
        if decrement < _CENTRING_DECREMENT:
            if mu <= _MIN_BARRIER_PARAMETER:
                break
            mu *= _BARRIER_REDUCTION
    return d / scales**2


def _evaluate_barrier(C: Floats, d: Floats, mask: Bools) -> tuple[Floats, float]:
    """Return the Cholesky factor of C − Diag d, and the barrier, which is −∞ outside its domain."""
    if not (d[mask] > 0).all():
        return C, -np.inf
    factor, status = lapack.dpotrf(C - np.diag(d))
    if status:
        return C, -np.inf
    return factor, np.log(d[mask]).sum() + 2 * np.log(np.diag(factor)).sum()
