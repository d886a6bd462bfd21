"""Simulated annealing and guided local search for a sparse quadratic function of binaries."""

from libc.math cimport exp
from libc.stdint cimport int64_t

from pyomo_gqopt._numerics.randomness cimport hash_integer

cdef double MAX_EXPONENT = 12  # a flip that is less likely than exp(−12) is never tried
cdef double TIE_PROBABILITY = 0.2


def run_sweeps(
    const int[::1] starts,
    const int[::1] neighbours,
    const double[::1] couplings,
    const double[::1] temperatures,
    double[::1] x,
    double[::1] slopes,
    int64_t seed,
):
    """Propose each flip once for each of `temperatures`, and update `x` and `slopes` in place.

    Raising x[j] from 0 to 1 adds slopes[j] to the objective, and row j of `couplings` to `slopes`.
    """
    cdef Py_ssize_t sweep, j
    cdef double step, exponent
    cdef int p
    with nogil:
        for sweep in range(temperatures.shape[0]):
            for j in range(x.shape[0]):
                step = 1 - 2 * x[j]
                exponent = step * slopes[j] / temperatures[sweep]
                if exponent > MAX_EXPONENT:
                    continue
                if exponent > 0:
                    seed = hash_integer(seed)
                    if seed * 0.5**63 > exp(-exponent):
                        continue
                x[j] += step
                for p in range(starts[j], starts[j + 1]):
                    slopes[neighbours[p]] += step * couplings[p]


def run_guided_sweeps(
    const int[::1] starts,
    const int[::1] neighbours,
    double[:, ::1] couplings,
    double[:, ::1] slopes,
    const int[::1] groups,
    int[::1] selected,
    int sweep_count,
    int64_t seed,
):
    """Let each variable j replace `selected[groups[j]]` if that gains. Return the best selection.

    `couplings` and `slopes` are as in `run_sweeps`, with no entry within a group. Their row 0 is
    the objective's. Row 1 decides the moves, and is penalised after a sweep without a gain.
    """
    cdef int[::1] best = selected.copy()
    cdef int _sweep, j, p, row, previous
    cdef double change, excess = 0  # the objective above that of `best`
    cdef bint has_gain
    with nogil:
        for _sweep in range(sweep_count):
            has_gain = False
            for j in range(groups.shape[0]):
                previous = selected[groups[j]]
                change = slopes[1, j] - slopes[1, previous]
                if change > 0 or j == previous:
                    continue
                seed = hash_integer(seed)
                if change == 0 and seed * 0.5**63 > TIE_PROBABILITY:
                    continue
                has_gain |= change < 0
                excess += slopes[0, j] - slopes[0, previous]
                selected[groups[j]] = j
                for row in range(2):
                    for p in range(starts[previous], starts[previous + 1]):
                        slopes[row, neighbours[p]] -= couplings[row, p]
                    for p in range(starts[j], starts[j + 1]):
                        slopes[row, neighbours[p]] += couplings[row, p]
                if excess < 0:
                    excess = 0
                    for p in range(selected.shape[0]):
                        best[p] = selected[p]
            for row in range(0 if has_gain else selected.shape[0]):
                for p in range(starts[selected[row]], starts[selected[row] + 1]):
                    j = neighbours[p]
                    if selected[groups[j]] == j and couplings[0, p] > 0:
                        couplings[1, p] += couplings[0, p]
                        slopes[1, j] += couplings[0, p]
    return list(best)
