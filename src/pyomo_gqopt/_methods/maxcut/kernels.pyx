"""Kernels on a graph whose edge e has the variable t[e] = s[i]·s[j], for spins s of ±1."""

from libc.math cimport fabs
from libc.stdint cimport int64_t
from libcpp.pair cimport pair
from libcpp.queue cimport priority_queue
from libcpp.unordered_set cimport unordered_set
from libcpp.vector cimport vector

import numpy as np

from pyomo_gqopt._numerics.randomness cimport hash_integer

cdef double EDGE_COST = 2e-3  # favours short cycles
cdef double MAX_CYCLE_LENGTH = 0.99
cdef int SWEEPS_PER_ITERATION = 2
cdef int UNSEEN = 0, QUEUED = 1, SETTLED = 2, REMOVED = 3


def run_dual_ascent(
    const int[::1] starts,
    const int[::1] edges,
    const double[::1] coefficients,
    const double[::1] sides,
    const double[::1] steps,
    double[::1] multipliers,
    double[::1] t,
    double[::1] shifts,
    int iteration_count,
):
    """Run the proximal method of multipliers for rows·t ≤ sides, in place.

    `shifts` are the reduced costs times the edges' `steps`. An iteration maximises the dual of the
    proximal problem over one multiplier at a time, then moves t to clip(t − shifts, −1, 1).
    """
    cdef Py_ssize_t row_count = sides.shape[0], row, e
    cdef int _, _sweep, p
    cdef double activity, change
    cdef vector[double] inverse_norms = vector[double](row_count)
    cdef vector[double] moves = vector[double](edges.shape[0])
    cdef vector[double] z = vector[double](t.shape[0])
    with nogil:
        for row in range(row_count):
            activity = 0.0
            for p in range(starts[row], starts[row + 1]):
                moves[p] = coefficients[p] * steps[edges[p]]
                activity += coefficients[p] * moves[p]
            inverse_norms[row] = 1 / activity if activity > 0 else 0.0
        for _ in range(iteration_count):
            for e in range(t.shape[0]):
                z[e] = t[e] - shifts[e]
            for _sweep in range(SWEEPS_PER_ITERATION):
                for row in range(row_count):
                    activity = -sides[row]
                    for p in range(starts[row], starts[row + 1]):
                        activity += coefficients[p] * _clip(z[edges[p]])
                    change = max(activity * inverse_norms[row], -multipliers[row])
                    if change != 0:
                        multipliers[row] += change
                        for p in range(starts[row], starts[row + 1]):
                            z[edges[p]] -= change * moves[p]
            for e in range(t.shape[0]):
                shifts[e], t[e] = t[e] - z[e], _clip(z[e])


cdef inline double _clip(double value) noexcept nogil:
    value = value if value < 1.0 else 1.0
    return value if value > -1.0 else -1.0


def join_vertices(
    int vertex_count, const int[::1] first, const int[::1] second, const double[::1] t
):
    """Impose s[i]·s[j] = sign(t) for each edge in turn, unless it closes a cycle.

    Return the spins, and a representative vertex of each vertex's component.
    """
    spins_array, parents_array = np.ones(vertex_count), np.arange(vertex_count, dtype=np.intc)
    cdef double[::1] spins = spins_array
    cdef int[::1] parents = parents_array
    cdef vector[int] sizes = vector[int](vertex_count, 1)
    cdef int e, i, j
    cdef double sign
    with nogil:
        for e in range(first.shape[0]):
            i, j, sign = first[e], second[e], 1.0 if t[e] >= 0 else -1.0
            while parents[i] != i:
                sign, i = sign * spins[i], parents[i]
            while parents[j] != j:
                sign, j = sign * spins[j], parents[j]
            if i != j:
                if sizes[i] < sizes[j]:
                    i, j = j, i
                parents[j], spins[j] = i, sign
                sizes[i] += sizes[j]
        for i in range(vertex_count):
            while parents[parents[i]] != parents[i]:
                spins[i] *= spins[parents[i]]
                parents[i] = parents[parents[i]]
    return spins_array, parents_array


cdef struct Label:
    double distance
    int state, parent, edge, branch, sign  # `branch` is the first vertex after the source


def find_violated_cycles(
    const int[::1] starts,
    const int[::1] neighbours,
    const int[::1] edges,
    const double[::1] t,
    const int[::1] sources,
    const int64_t[::1] known_keys,
    int max_visits,
    int64_t max_arcs,
):
    """Find cycles with signs σ, of product −1, that violate Σ σ·t ≤ length − 2.

    Such a cycle is shorter than 1 for the edge lengths (1 − σ·t)/2, and the shortest through a
    vertex consists of two shortest paths and an edge. Each source settles `max_visits` vertices
    besides its neighbours, and is then removed from the graph. No source starts after `max_arcs`
    arcs have been scanned.

    Return the rows' starts, edges, signs and keys, and the number of arcs scanned.
    """
    cdef vector[Label] labels = vector[Label](starts.shape[0] - 1)
    cdef vector[int] visited, row_starts = vector[int](1), entries
    cdef vector[int64_t] keys
    cdef unordered_set[int64_t] seen
    cdef priority_queue[pair[double, int]] heap
    cdef int index, source, u, v, p, sign, visits_left, cuts_left
    cdef int64_t key, arc_count = 0
    cdef double distance
    with nogil:
        seen.reserve(2 * known_keys.shape[0])
        for index in range(known_keys.shape[0]):
            seen.insert(known_keys[index])
        for index in range(sources.shape[0]):
            if arc_count > max_arcs:
                break
            source = sources[index]
            cuts_left = starts[source + 1] - starts[source]
            visits_left = max_visits + cuts_left
            labels[source] = Label(0.0, QUEUED, -1, -1, source, 1)
            visited.push_back(source)
            heap.push(pair[double, int](0.0, source))
            while not heap.empty():
                u = heap.top().second
                heap.pop()
                if labels[u].state == SETTLED or visits_left <= 0 or cuts_left <= 0:
                    continue
                labels[u].state = SETTLED
                visits_left -= 1
                arc_count += starts[u + 1] - starts[u]
                for p in range(starts[u], starts[u + 1]):
                    v = neighbours[p]
                    if labels[v].state == REMOVED or v == labels[u].parent:
                        continue
                    if labels[v].state != UNSEEN and labels[v].branch != labels[u].branch:
                        sign = -labels[u].sign * labels[v].sign
                        distance = labels[u].distance + labels[v].distance
                        if distance + (1 - sign * t[edges[p]]) / 2 < MAX_CYCLE_LENGTH:
                            key = _append_entry(entries, edges[p], sign)
                            key ^= _append_path(entries, labels, u)
                            key ^= _append_path(entries, labels, v)
                            if seen.insert(key).second:
                                keys.push_back(key)
                                row_starts.push_back(entries.size())
                                cuts_left -= 1
                            entries.resize(row_starts.back())
                    distance = labels[u].distance + (1 - fabs(t[edges[p]])) / 2 + EDGE_COST
                    if labels[v].state == UNSEEN:
                        visited.push_back(v)
                    elif labels[v].state == SETTLED or distance >= labels[v].distance:
                        continue
                    sign = labels[u].sign if t[edges[p]] >= 0 else -labels[u].sign
                    labels[v] = Label(
                        distance, QUEUED, u, edges[p], v if u == source else labels[u].branch, sign
                    )
                    if distance < MAX_CYCLE_LENGTH / 2:
                        heap.push(pair[double, int](-distance, v))
            for v in visited:
                labels[v].state = UNSEEN
            visited.clear()
            labels[source].state = REMOVED
    codes = _copy_integers(entries)
    signs = 1.0 - 2 * (codes & 1)
    return _copy_integers(row_starts), codes >> 1, signs, np.array(keys, np.int64), arc_count


cdef inline int64_t _append_entry(vector[int] &entries, int edge, int sign) noexcept nogil:
    entries.push_back(2 * edge + (sign < 0))
    return hash_integer(entries.back())


cdef int64_t _append_path(vector[int] &entries, vector[Label] &labels, int u) noexcept nogil:
    """Append the signed edges from `u` to the source, and return their hash."""
    cdef int64_t key = 0
    while labels[u].parent >= 0:
        key ^= _append_entry(
            entries, labels[u].edge, labels[u].sign * labels[labels[u].parent].sign
        )
        u = labels[u].parent
    return key


cdef object _copy_integers(vector[int] &values):
    if values.empty():
        return np.empty(0, np.intc)
    return np.array(<int[:values.size()]>values.data())
