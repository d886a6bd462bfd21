"""Finds a convex program's active set from an interior-point solution, for `NewtonSolver`."""

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._numerics.nlp.newton import NewtonSolver
from pyomo_gqopt._subsolvers.convex.program import PrimalDualSolution, Program

_MAX_ACTIVE_SET_CHANGES = 4
_KKT_TOLERANCE = 1e-10
_APEX_TOLERANCE = 1e-6


def polish_solution(p: Program, solution: PrimalDualSolution) -> PrimalDualSolution | None:
    """Return a solution that satisfies the KKT conditions up to rounding error, or None."""
    cones, (x, y, z) = p.cones, solution
    heads, count = cones.starts, len(cones.starts)
    # Newton's method has the variables (x, s / sizes), and the rows Ax, Gx − s and s'Js / sizes².
    sizes = np.maximum((cones.G @ x + cones.h)[heads], _APEX_TOLERANCE)[cones.cone_indices]
    A, Q, entries = p.A, p.Q, p.n + np.arange(len(z))
    if count:
        A = sparse.block_array([[A, None], [cones.G, -sparse.diags_array(sizes)]], format="csr")
        Q = sparse.block_diag([Q, sparse.csr_array((len(z), len(z)))], format="csr")
        A.resize(A.shape[0] + count, A.shape[1])
    products = RowProducts(p.m + len(z) + cones.cone_indices, entries, entries, cones.signs)
    # Of the variables, the rows and each cone's slack t − ‖u‖.
    limits = np.c_[p.box, p.sides, np.tile([[0.0], [np.inf]], count)]

    for attempt in range(_MAX_ACTIVE_SET_CHANGES + 1):
        s = cones.G @ x + cones.h
        values = np.r_[x, p.A @ x, s[heads] - cones.compute_tail_norms(s)]
        trial = values - np.r_[p.compute_reduced_costs(x, y, z), y, z[heads]]
        targets = np.clip(trial, *limits)
        if attempt and (abs(targets - values) <= _KKT_TOLERANCE * (1 + abs(values))).all():
            return PrimalDualSolution(x, y, z)
        is_active = (targets != trial) | (limits[0] == limits[1])
        box, sides, cone_sides = np.split(_fix_values(targets, is_active), [p.n, p.n + p.m], axis=1)
        # s'Js has no gradient at an apex, so s is fixed there.
        at_apex = ((cone_sides[0] == 0) & (s[heads] < _APEX_TOLERANCE))[cones.cone_indices]
        row_lower, row_upper = np.c_[sides, [-cones.h, -cones.h], cone_sides]
        lower, upper = np.c_[box, _fix_values(0 * s, at_apex)].copy()
        c, integer = np.r_[p.c, 0 * s], np.zeros(len(lower), bool)
        newton = NewtonSolver(
            Problem(Q, c, 0.0, A, row_lower, row_upper, lower, upper, products, integer)
        )
        multipliers = np.r_[y, z, (z * sizes)[heads] / 2]
        multipliers *= row_lower == row_upper
        x = newton.polish_solution(np.r_[x, s / sizes], lower, upper, True, multipliers)[0][: p.n]
        y, z, _ = np.split(multipliers, [p.m, p.m + len(z)])
    return None


def _fix_values(values: Floats, mask: Bools) -> Floats:
    """Return a box that fixes `values` in `mask`, and is unbounded elsewhere."""
    return np.where(mask, values, [[-np.inf], [np.inf]])
