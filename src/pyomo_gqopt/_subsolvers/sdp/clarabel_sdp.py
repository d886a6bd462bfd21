"""A sparse program with many small semidefinite blocks, by Clarabel."""

import math
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._subsolvers.convex.clarabel_qp import run_clarabel

_TOLERANCE = 1e-10
_REGULARIZATION = 1e-6  # with the default, degenerate blocks stall at a relative error of 1e-4


class BlockSdp(NamedTuple):
    """min cost·m, with m = 1 where `is_one`, and Gm in a product of cones.

    In order: zeros, nonnegatives, second-order cones of four rows each, and semidefinite blocks of
    the given `sizes`. Each block is its lower triangle by rows, with √2 on the entries off the
    diagonal.
    """

    cost: Floats
    G: sparse.csc_array
    is_one: Bools
    zeros: int
    nonnegatives: int
    sizes: list[int]
    cone_count: int = 0

    def project_onto_dual_cone(self, y: Floats) -> Floats:
        """Return a point of the dual cone near `y`, up to rounding in the eigenvalues."""
        y, start = y.copy(), self.zeros + self.nonnegatives
        y[self.zeros : start] = np.maximum(y[self.zeros : start], 0.0)
        cones = y[start : start + 4 * self.cone_count].reshape(-1, 4)
        cones[:, 0] = np.maximum(cones[:, 0], np.linalg.norm(cones[:, 1:], axis=1))
        start += cones.size
        for size in self.sizes:
            i, j = np.tril_indices(size)
            block, weights = slice(start, start + len(i)), np.where(i == j, 1.0, math.sqrt(2))
            matrix = np.zeros((size, size))
            matrix[i, j] = y[block] / weights
            values, vectors = np.linalg.eigh(matrix, UPLO="L")
            factor = vectors * np.sqrt(np.maximum(values, 0.0))
            y[block], start = (factor @ factor.T)[i, j] * weights, block.stop
        return y


def solve_block_sdp(program: BlockSdp, should_stop: StopCallback) -> tuple[Floats, Floats] | None:
    """Return m and the multipliers of G's rows at the last iterate, or None on failure."""
    n, ones = len(program.cost), int(program.is_one.sum())
    A = sparse.vstack([sparse.eye_array(n, format="csr")[program.is_one], -program.G], format="csc")
    cones = [
        clarabel.ZeroConeT(ones + program.zeros),
        clarabel.NonnegativeConeT(program.nonnegatives),
    ]
    cones += [clarabel.SecondOrderConeT(4)] * program.cone_count
    cones += [clarabel.PSDTriangleConeT(size) for size in program.sizes]
    data = sparse.csc_array((n, n)), program.cost, A, 1.0 * (np.arange(A.shape[0]) < ones), cones
    solution = run_clarabel(data, should_stop, _TOLERANCE, _REGULARIZATION)
    if solution is None or not np.isfinite(y := np.array(solution.z)[ones:]).all():
        return None
    return np.array(solution.x), y
