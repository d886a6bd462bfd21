"""A first solution of a large binary QP whose rows select one variable of each disjoint group.

Guided local search (Voudouris and Tsang, 1999) raises the cost of the products that are active at
each local minimum.
"""

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.matrices import cast_index_arrays
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._plugins.heuristics.annealing import run_guided_sweeps
from pyomo_gqopt._search.context import SolveContext

_STAGE_COUNT, _MAX_STAGE_SWEEPS, _MAX_STAGE_UPDATES = 60, 500, 2e7
_MAX_STALLED_STAGES = 20
_PENALTY_DECAY = 0.5  # between two stages


def search_groups(problem: Problem, context: SolveContext) -> Floats | None:
    """Return the best solution found, or None for other rows. All variables must be binary."""
    if (groups := _find_groups(problem)) is None:
        return None
    random, Q = context.create_random_generator(), problem.Q.tocoo()
    mask = groups[Q.row] != groups[Q.col]
    couplings = sparse.csr_array((2 * Q.data[mask], (Q.row[mask], Q.col[mask])), Q.shape)
    weights, costs, columns = couplings.copy(), problem.c + Q.diagonal(), np.arange(problem.n)
    pattern = cast_index_arrays(couplings)
    selected, order = np.empty(problem.m, np.intc), random.permutation(problem.n)
    selected[groups[order]] = order
    update_count = problem.n + couplings.nnz * problem.m / problem.n
    sweep_count = int(min(_MAX_STAGE_SWEEPS, _MAX_STAGE_UPDATES / update_count)) + 1
    best, stall_count = 1.0 * np.isin(columns, selected), 0
    for _ in range(_STAGE_COUNT):
        if context.should_stop() or stall_count == _MAX_STALLED_STAGES:
            break
        weights.data = couplings.data + _PENALTY_DECAY * (weights.data - couplings.data)
        x, seed = 1.0 * np.isin(columns, selected), int(random.integers(2**62))
        entries = np.array([couplings.data, weights.data])
        slopes = costs + np.array([couplings @ x, weights @ x])
        stage_best = run_guided_sweeps(
            *pattern, entries, slopes, groups, selected, sweep_count, seed
        )
        x, weights.data, stall_count = (
            1.0 * np.isin(columns, stage_best),
            entries[1],
            stall_count + 1,
        )
        if problem.compute_objective(x) < problem.compute_objective(best):
            best, stall_count = x, 0
    return best


def _find_groups(problem: Problem) -> Ints | None:
    """Return each variable's row, if the rows are set partitioning rows that share no variable."""
    A = problem.A.tocsc()
    is_partition = (np.diff(A.indptr) == 1).all() and np.diff(problem.A.indptr).all()
    if is_partition and (A.data == problem.sides[:, A.indices]).all():
        return A.indices.astype(np.intc)
    return None
