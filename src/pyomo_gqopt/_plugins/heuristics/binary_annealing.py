"""A first solution of a large binary quadratic problem without rows, by simulated annealing."""

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.matrices import cast_index_arrays
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._plugins.heuristics.annealing import run_sweeps
from pyomo_gqopt._search.context import SolveContext

_MAX_SWEEPS, _MAX_UPDATES, _STAGE_COUNT = 10_000, 2e8, 20
# Relative to the root mean square of the slopes at a random solution.
_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 0.5, 0.01


def anneal_binaries(problem: Problem, context: SolveContext) -> Floats:
    """Return the last state. All variables of `problem` must have the values 0 and 1."""
    random, diagonal = context.create_random_generator(), problem.Q.diagonal()
    couplings = sparse.csr_array(2 * (problem.Q - sparse.diags_array(diagonal)))
    x = random.integers(0, 2, problem.n).astype(float)
    slopes = problem.c + diagonal + couplings @ x
    sweep_count = int(min(_MAX_SWEEPS, _MAX_UPDATES / (problem.n + couplings.nnz))) + 1
    temperatures = np.geomspace(_FIRST_TEMPERATURE, _LAST_TEMPERATURE, sweep_count)
    temperatures = np.r_[temperatures, [1e-9] * 10] * (np.sqrt(np.mean(slopes**2)) or 1.0)
    pattern = cast_index_arrays(couplings)
    for stage in np.array_split(temperatures, _STAGE_COUNT):
        if context.should_stop():
            break
        run_sweeps(*pattern, couplings.data, stage, x, slopes, int(random.integers(2**62)))
    return x
