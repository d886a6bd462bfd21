"""Approximate LP solutions by the restarted Halpern PDHG method (Lu and Yang), without a factor.

An iteration takes linear time. If all columns are bounded, every iterate's duals prove a bound.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.matrices import get_entry_rows
from pyomo_gqopt._subsolvers.lp.interface import LinearProgram

BATCH_ITERATIONS = 25
_WORK_PER_ITERATION, _WORK_PER_VARIABLE, _WORK_PER_ENTRY = 20, 0.008, 0.002
_EQUILIBRATION_ROUNDS = 4
_STEP = 0.998  # the scaled matrix has a spectral norm of at most 1
# Restart if the residual has fallen to the first fraction, or to the second and then rises; or if
# the iterations since the last restart exceed the third fraction of all.
_SUFFICIENT_FRACTION, _NECESSARY_FRACTION, _ARTIFICIAL_FRACTION = 0.2, 0.8, 0.36


class Iterate(NamedTuple):
    """`primal_weight` is the square root of the ratio of the dual step to the primal step."""

    x: Floats
    duals: Floats
    primal_weight: float


def estimate_batch_work(program: LinearProgram) -> float:
    """Estimate the microseconds between two iterates of `generate_iterates`."""
    variable_count = len(program.cost) + len(program.rows.lower)
    work = _WORK_PER_VARIABLE * variable_count + _WORK_PER_ENTRY * len(program.rows.values)
    return BATCH_ITERATIONS * (_WORK_PER_ITERATION + work)


def generate_iterates(program: LinearProgram, start: Iterate | None = None) -> Iterator[Iterate]:
    """Yield an iterate after every `BATCH_ITERATIONS` iterations, indefinitely.

    `start` may be an iterate of the same program with only its first rows.
    """
    lp = _ScaledLp(program)
    n, scales = len(program.cost), lp.scales
    anchor, weight = np.zeros(len(scales)), lp.estimate_primal_weight()
    if start is not None:
        known = np.append(start.x, start.duals)
        anchor[: len(known)], weight = known / scales[: len(known)], start.primal_weight
    point, count, total_count = anchor.copy(), 0, 0
    first_residual = previous_residual = math.inf
    while True:
        with np.errstate(all="ignore"):
            for index in range(BATCH_ITERATIONS):
                image = lp.apply_step(point, weight)
                if count == 0 or index == BATCH_ITERATIONS - 1:
                    residual = lp.compute_norm(image - point, weight)
                    first_residual = first_residual if count else residual
                count += 1
                point -= image  # point = (count·(2·image − point) + anchor) / (count + 1)
                point -= image
                point *= -count
                point += anchor
                point *= 1 / (count + 1)
            total_count += BATCH_ITERATIONS
            if (
                residual <= _SUFFICIENT_FRACTION * first_residual
                or previous_residual < residual <= _NECESSARY_FRACTION * first_residual
                or count >= _ARTIFICIAL_FRACTION * total_count
            ):
                primal, dual = map(np.linalg.norm, np.split(image - anchor, [n]))
                if min(primal, dual) > 1e-12 and max(primal, dual) < math.inf:
                    weight = math.sqrt(weight * dual / primal)
                anchor, point, count, residual = image, image.copy(), 0, math.inf
            previous_residual, unscaled = residual, image * scales
        yield Iterate(unscaled[:n], unscaled[n:], weight)


class _ScaledLp:
    """A point is x followed by the duals, divided by `scales` (Ruiz, then Pock-Chambolle)."""

    def __init__(self, program: LinearProgram) -> None:
        cost, lower, upper, rows = program
        A = rows.to_matrix(len(cost))
        n, self.scales = len(cost), np.ones(sum(A.shape))
        indices = A.indices, n + get_entry_rows(A)
        for norm in [np.maximum] * _EQUILIBRATION_ROUNDS + [np.add]:
            norms = np.zeros(len(self.scales))
            for each in indices:
                norm.at(norms, each, np.abs(A.data))
            factors = 1 / np.sqrt(np.where(norms > 0, norms, 1.0))
            A.data *= factors[indices[0]] * factors[indices[1]]
            self.scales *= factors
        column_scales, row_scales = np.split(self.scales, [n])
        self._matrix, self._transposed = A, sparse.csr_array(A.T)
        self._cost, self._bounds = cost * column_scales, np.array([lower, upper]) / column_scales
        self._sides = np.array([rows.lower, rows.upper]) * row_scales

    def estimate_primal_weight(self) -> float:
        sides = np.abs(np.nan_to_num(self._sides, posinf=0.0, neginf=0.0)).max(axis=0)
        return float((np.linalg.norm(self._cost) + 1e-9) / (np.linalg.norm(sides) + 1))

    def apply_step(self, point: Floats, weight: float) -> Floats:
        n, image = len(self._cost), np.empty(len(point))
        x, duals, new_x, new_duals = point[:n], point[n:], image[:n], image[n:]
        step = self._transposed @ duals
        step -= self._cost
        step *= _STEP / weight
        step += x
        np.minimum(np.maximum(step, self._bounds[0], out=step), self._bounds[1], out=new_x)
        np.subtract(new_x, x, out=step)
        step += new_x
        activity = self._matrix @ step
        activity -= np.multiply(duals, 1 / (_STEP * weight), out=new_duals)
        np.maximum(activity, self._sides[0], out=new_duals)
        np.minimum(new_duals, self._sides[1], out=new_duals)
        new_duals -= activity
        new_duals *= _STEP * weight
        return image

    def compute_norm(self, change: Floats, weight: float) -> float:
        """Return the norm in which `apply_step` is nonexpansive."""
        x, duals = np.split(change, [len(self._cost)])
        square = weight * (x @ x) + duals @ duals / weight + 2 * _STEP * duals @ (self._matrix @ x)
        return math.sqrt(max(square, 0.0))
