"""Primal heuristic: fit F to random samples of eight pairs, then alternate between pairs and F."""

import numpy as np

from pyomo_gqopt._methods.fundamental.candidates import CandidatePairs
from pyomo_gqopt._methods.fundamental.fitting import polish_matrix, project_to_rank_two
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._numerics.assignment import solve_assignment
from pyomo_gqopt._search.context import SolveContext

_MAX_ROUNDS = 16
_SAMPLES_PER_ROUND = 256
_REFINEMENTS_PER_ROUND = 2
_MAX_ALTERNATIONS = 20
_MAX_RESIDUALS = 2_000_000
_MAX_ASSIGNMENT_SIZE = 2000  # points in either image


def try_pairs(
    candidates: CandidatePairs, pair_indices: Ints, f: Floats, context: SolveContext
) -> float:
    """Try the solution, and return its cost."""
    cost = float(((candidates.rows[pair_indices] @ f) ** 2).sum())
    context.try_solution(cost, (np.sort(pair_indices), f))
    return cost


def fit_matrix(candidates: CandidatePairs, pair_indices: Ints) -> Floats:
    G = candidates.rows[pair_indices].T @ candidates.rows[pair_indices]
    return polish_matrix(G, project_to_rank_two(np.linalg.eigh(G)[1][:, 0]))


def run_sampling_heuristic(candidates: CandidatePairs, context: SolveContext) -> None:
    rows, left, _, matches = candidates
    generator = context.create_random_generator()
    starts = np.flatnonzero(np.diff(left, prepend=-1))
    counts = np.diff(starts, append=len(left))
    sample_count = max(1, min(_SAMPLES_PER_ROUND, _MAX_RESIDUALS // len(rows)))
    for _ in range(_MAX_ROUNDS):
        if context.is_finished():
            return
        points = generator.random((sample_count, len(starts))).argpartition(7, axis=1)[:, :8]
        sampled = rows[starts[points] + generator.integers(counts[points])]
        sample_matrices = np.linalg.eigh(sampled.transpose(0, 2, 1) @ sampled)[1][:, :, 0]
        min_residuals = np.minimum.reduceat((sample_matrices @ rows.T) ** 2, starts, axis=1)
        scores = np.partition(min_residuals, matches - 1, axis=1)[:, :matches].sum(axis=1)
        for f in sample_matrices[np.argsort(scores)[:_REFINEMENTS_PER_ROUND]]:
            _alternate_pairs_and_matrix(candidates, f, context)


def _alternate_pairs_and_matrix(
    candidates: CandidatePairs, f: Floats, context: SolveContext
) -> None:
    previous = np.empty(0)
    for _ in range(_MAX_ALTERNATIONS):
        pair_indices = select_pairs_greedily(candidates, np.argsort(np.abs(candidates.rows @ f)))
        if len(pair_indices) < candidates.matches:
            pair_indices = _select_pairs_by_assignment(candidates, f)
        if len(pair_indices) < candidates.matches or np.array_equal(pair_indices, previous):
            return
        f, previous = fit_matrix(candidates, pair_indices), pair_indices
        try_pairs(candidates, pair_indices, f, context)
        if context.should_stop():
            return


def _select_pairs_by_assignment(candidates: CandidatePairs, f: Floats) -> Ints:
    """Return the optimal pairs for `f`; none if an image exceeds `_MAX_ASSIGNMENT_SIZE` points."""
    rows, left, right, matches = candidates
    left_count, right_count = left[-1] + 1, right.max() + 1
    if max(left_count, right_count) > _MAX_ASSIGNMENT_SIZE:
        return left[:0]
    costs = np.full((left_count, right_count), np.inf)
    costs[left, right] = (rows @ f) ** 2
    return np.flatnonzero(solve_assignment(costs, matches)[1][left] == right)


def select_pairs_greedily(candidates: CandidatePairs, order: Ints) -> Ints:
    """Return up to `candidates.matches` one-to-one pairs, trying the indices in `order`."""
    pair_indices: list[int] = []
    used_left, used_right = set(), set()
    for k in order.tolist():
        if candidates.left[k] not in used_left and candidates.right[k] not in used_right:
            pair_indices.append(k)
            used_left.add(candidates.left[k])
            used_right.add(candidates.right[k])
            if len(pair_indices) == candidates.matches:
                break
    return np.sort(np.array(pair_indices, dtype=np.int64))
