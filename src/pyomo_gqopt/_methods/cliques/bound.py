"""Shor's relaxation with McCormick's rows, with one semidefinite block for each clique.

Its variables are the moments tᵢtⱼ within the cliques, where t₀ = 1 and every range is [−1, 1].
On a chordal graph these blocks are as strong as one matrix over all variables.
"""

import math

import numpy as np
from scipy import sparse

from pyomo_gqopt._analysis.chordal import find_chordal_cliques
from pyomo_gqopt._methods.sdp.core.subproblem import NodeDomain, Subproblem
from pyomo_gqopt._methods.sdp.mixed.model import MixedModel
from pyomo_gqopt._methods.sdp.mixed.propagation import propagate_domain
from pyomo_gqopt._methods.sdp.mixed.rows import NodeRows
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.tolerances import CANCELLATION
from pyomo_gqopt._search import portfolio
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._subsolvers.sdp.clarabel_sdp import BlockSdp, solve_block_sdp

_MAX_CLIQUE_SIZE = 30
_MAX_WORK = 2e7  # microseconds, so that one iteration stays below a second


def compute_clique_bound(problem: Problem, context: SolveContext) -> Steps[float]:
    """Return a lower bound for `problem`, whose box is finite, or −∞ if cliques are too large."""
    model = MixedModel.from_bounded_problem(problem)
    rows = propagate_domain(model, NodeDomain.create_root(model, seed=0))
    if rows is None:
        return math.inf
    subproblem = Subproblem.from_domain(model, rows.domain, rows.continuous)
    row_pairs = rows.quadratic.pairs[np.unique(rows.quadratic.B.indices)]
    products = np.unique(np.r_[row_pairs, np.argwhere(np.triu(subproblem.C))], axis=0)
    products = products[products[:, 0] > 0]
    cliques = find_chordal_cliques(products, _MAX_CLIQUE_SIZE)
    if cliques is None or (work := _estimate_work(cliques, rows)) > _MAX_WORK:
        return -math.inf
    portfolio.count_work(work)
    yield  # resume when the work budget covers the entire solve
    relaxation = MomentRelaxation(rows, subproblem, products, cliques)
    solution = solve_block_sdp(relaxation.program, context.should_stop)
    return model.round_up_bound(relaxation.compute_bound(solution[1])) if solution else -math.inf


def _estimate_work(cliques: list[list[int]], rows: NodeRows) -> float:
    """Estimate the time of the interior-point method, in microseconds."""
    entries = np.array([math.comb(len(clique) + 2, 2) for clique in cliques], float)
    return float(10_000 + 20 * rows.quadratic.B.nnz + (30 * entries + 0.01 * entries**3).sum())


class MomentRelaxation:
    def __init__(
        self, rows: NodeRows, subproblem: Subproblem, products: Ints, cliques: list[list[int]]
    ) -> None:
        self._size, self._subproblem = rows.size, subproblem
        blocks = [
            np.r_[0, clique][np.column_stack(np.tril_indices(len(clique) + 1))]
            for clique in cliques
        ]
        linear_pairs = rows.linear_pairs
        self._keys = np.unique(self._encode_pairs(np.concatenate([linear_pairs, *blocks])))
        first, second = np.divmod(self._keys, rows.size)
        self._is_square = first == second
        self._is_one = self._is_square & ~rows.continuous[first]
        cost = subproblem.C[first, second] * np.where(self._is_square, 1, 2)
        self._scale = 2.0 ** math.frexp(np.abs(cost).max())[1]

        forms, quadratic = rows.model.forms, rows.quadratic
        linear = rows.forms @ self._build_moment_rows(linear_pairs)
        quadratic_moments = quadratic.B @ self._build_moment_rows(quadratic.pairs)
        is_equality = quadratic.is_equality
        bounds = self._build_bound_rows(linear_pairs[1:], products)
        row_groups = [
            (linear[forms.residuals], rows.error_bounds[forms.residuals]),
            (quadratic_moments[is_equality], quadratic.error_bounds[is_equality]),
            (linear[forms.slacks], rows.error_bounds[forms.slacks]),
            (quadratic_moments[~is_equality], quadratic.error_bounds[~is_equality]),
            (bounds, np.zeros(bounds.shape[0])),
        ]
        self._error_bounds = np.concatenate([error_bounds for _, error_bounds in row_groups])
        equality_count = len(row_groups[0][1]) + len(row_groups[1][1])
        entries = np.concatenate([linear_pairs[:0], *blocks])
        weights = np.where(entries[:, 0] == entries[:, 1], 1.0, math.sqrt(2))
        triangles = sparse.diags_array(weights) @ self._build_moment_rows(entries)
        self.program = BlockSdp(
            cost / self._scale,
            sparse.vstack([*(matrix for matrix, _ in row_groups), triangles], format="csc"),
            self._is_one,
            equality_count,
            len(self._error_bounds) - equality_count,
            [len(clique) + 1 for clique in cliques],
        )

    def compute_bound(self, y: Floats) -> float:
        """Return a valid bound for any `y`, which is first projected onto the dual cone.

        Then cost·m ≥ (cost − G'y)·m for all feasible moments m. The right-hand side is minimised
        with each moment at a bound of [−1, 1], or of [0, 1] for a square.
        """
        program = self.program
        y = program.project_onto_dual_cone(y)
        reduced = program.cost - y @ program.G
        term_minima = np.where(self._is_square, np.minimum(reduced, 0.0), -np.abs(reduced))
        term_magnitude = np.abs(program.cost).sum() + (np.abs(y) @ abs(program.G)).sum()
        error = (
            np.abs(y[: len(self._error_bounds)]) @ self._error_bounds
            + CANCELLATION * _MAX_CLIQUE_SIZE * term_magnitude
        )
        total = np.where(self._is_one, reduced, term_minima).sum() - error
        return float(self._subproblem.offset + self._scale * total)

    def _encode_pairs(self, pairs: Ints) -> Ints:
        return pairs.min(axis=1) * self._size + pairs.max(axis=1)

    def _build_moment_rows(self, pairs: Ints) -> sparse.csr_array:
        """Return a unit row per pair. A pair in no clique must have only zero coefficients."""
        indices = np.searchsorted(self._keys, self._encode_pairs(pairs)) % len(self._keys)
        return sparse.eye_array(len(self._keys), format="csr")[indices]

    def _build_bound_rows(self, linear_pairs: Ints, products: Ints) -> sparse.csr_array:
        """Build 1 ± tᵢ ≥ 0, 1 − tᵢ² ≥ 0, and (1 ± tᵢ)(1 ± tⱼ) ≥ 0 for the model's `products`."""
        build_rows = self._build_moment_rows
        one, t = build_rows(0 * linear_pairs), build_rows(linear_pairs)
        squares = np.c_[np.divmod(self._keys[self._is_square & ~self._is_one], self._size)]
        rows = [one + t, one - t, build_rows(0 * squares) - build_rows(squares)]
        cross = products[products[:, 0] != products[:, 1]]
        one, left, right, product = (build_rows(cross * mask) for mask in np.ndindex(2, 2))
        rows += [one + a * left + b * right + a * b * product for a in (1, -1) for b in (1, -1)]
        return sparse.vstack(rows, format="csr")
