"""The cut polytope of a small graph of low treewidth: linear maximisation, and projection.

Its vertices are the products t[e] = s[i]·s[j] for spins s of ±1. Vertex 0 has the spin 1.
"""

cimport cython
from libc.math cimport hypot, sqrt
from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memcpy, memmove
from libcpp.vector cimport vector

import numpy as np

from pyomo_gqopt._numerics.vectors cimport axpy, dot

cdef extern from "bits.h" nogil:
    int lowest_bit "gqopt_lowest_bit"(uint64_t word) noexcept

cdef int MAX_WIDTH = 15  # table indices have 16 bits
cdef double MIN_PIVOT = 1e-7  # below it, a vertex is affinely dependent on the active ones
# A projection ends at this duality gap, plus this multiple of the multipliers' squared change.
cdef double MIN_GAP = 1e-5, RELATIVE_GAP = 0.3
cdef int MAX_STEPS_PER_DIMENSION = 3


cdef inline int _count_bits(uint64_t word) noexcept nogil:
    cdef int count = 0
    while word:
        word &= word - 1
        count += 1
    return count


def order_by_min_fill(int size, const int[::1] first, const int[::1] second):
    """Order the vertices 1 to size − 1 < 64 for elimination.

    Return the order, each vertex's later neighbours as a bit mask, and the total size of the
    tables, which is infinite above `MAX_WIDTH` neighbours.
    """
    order_array, masks_array = np.zeros(size - 1, np.intc), np.zeros(size, np.uint64)
    cdef int[::1] order = order_array
    cdef uint64_t[::1] masks = masks_array
    cdef uint64_t one = 1, remaining = (~<uint64_t>0 >> (64 - size)) & ~one, rest, others
    cdef int e, index, v, best, score, best_score
    cdef double table_size = 0.0
    for e in range(first.shape[0]):
        if first[e] and second[e]:
            masks[first[e]] |= one << second[e]
            masks[second[e]] |= one << first[e]
    for index in range(size - 1):
        best, best_score, rest = 0, 1 << 30, remaining
        while rest:
            v, rest = lowest_bit(rest), rest & (rest - 1)
            score, others = 0, masks[v]
            while others and score < best_score:
                score += _count_bits(masks[v] & ~masks[lowest_bit(others)])
                others &= others - 1
            if score < best_score:
                best, best_score = v, score
        if _count_bits(masks[best]) > MAX_WIDTH:
            return order_array, masks_array, np.inf
        order[index], others = best, masks[best]
        remaining &= ~(one << best)
        table_size += 2 << _count_bits(others)
        while others:
            v, others = lowest_bit(others), others & (others - 1)
            masks[v] = (masks[v] | masks[best]) & remaining & ~(one << v)
    return order_array, masks_array, table_size


cdef struct Bucket:
    # Bit k of a table's index is set if the k-th vertex of `scope` has the spin −1.
    uint64_t scope
    int vertex, width, message  # `message` is the offset of its table
    int edge_start, child_start, child_end


@cython.final
cdef class CutPolytope:
    """`order` and `masks` come from `order_by_min_fill`."""

    cdef vector[Bucket] _buckets
    cdef vector[int] _first, _second, _edges  # by bucket: the edge to 0, then those to its scope
    cdef vector[int] _child_messages, _child_indices  # offsets into `_messages` and `_indices`
    cdef vector[uint16_t] _indices  # for each entry of a bucket's table, that of a child's message
    cdef vector[double] _spins, _direction
    # Wolfe's method: the active vertices, their weights, and the Cholesky factor of 1 + their
    # Gram matrix, all by rows.
    cdef vector[double] _vertices, _weights, _factor, _inner, _ones, _targets
    cdef int _dimension, _count, _stride, _scratch_size, _message_size
    cdef double _oracle_work, _work

    def __init__(self, const int[::1] first, const int[::1] second, order, masks):
        cdef int size = len(masks), e, v, bit, child, entry, mapped
        cdef uint64_t one = 1, rest
        cdef Bucket bucket
        cdef vector[int] edge_index = vector[int](size * size, first.shape[0])
        cdef vector[char] is_received = vector[char](size)
        self._dimension = first.shape[0]
        for e in range(self._dimension):
            self._first.push_back(first[e])
            self._second.push_back(second[e])
            edge_index[first[e] * size + second[e]] = edge_index[second[e] * size + first[e]] = e
        for v in order:
            bucket.vertex, bucket.scope, bucket.message = v, masks[v], self._message_size
            bucket.width, bucket.edge_start = _count_bits(bucket.scope), self._edges.size()
            self._message_size += 1 << bucket.width
            self._scratch_size = max(self._scratch_size, 2 << bucket.width)
            rest = bucket.scope | one
            while rest:
                self._edges.push_back(edge_index[v * size + lowest_bit(rest)])
                rest &= rest - 1
            bucket.child_start = self._child_messages.size()
            for child in range(<int>self._buckets.size()):
                if is_received[child] or not self._buckets[child].scope >> v & 1:
                    continue
                is_received[child] = True
                self._child_messages.push_back(self._buckets[child].message)
                self._child_indices.push_back(self._indices.size())
                self._indices.push_back(0)
                rest = bucket.scope
                for bit in range(bucket.width + 1):  # the bucket's vertex has the highest bit
                    e, rest = lowest_bit(rest) if rest else v, rest & (rest - 1)
                    mapped = self._buckets[child].scope >> e & 1
                    mapped <<= _count_bits(self._buckets[child].scope & ((one << e) - 1))
                    for entry in range(1 << bit):
                        self._indices.push_back(
                            self._indices[self._child_indices.back() + entry] | mapped
                        )
            bucket.child_end = self._child_messages.size()
            self._buckets.push_back(bucket)
        self._spins.assign(size, 1.0)
        self._direction.resize(self._dimension + 1)  # the last entry is 0, for a missing edge
        self._oracle_work = 0.08 * size + 5e-4 * (self._indices.size() + 3 * self._message_size)
        self._work = 20 + 5 * self._oracle_work

    def take_work(self):
        """Return the estimated microseconds since the last call."""
        work, self._work = self._work, 0.0
        return work

    def maximize(self, const double[::1] direction):
        """Return the maximum of direction·t over the polytope, up to rounding."""
        cdef vector[double] scratch = vector[double](self._scratch_size + self._message_size)
        cdef vector[double] vertex = vector[double](self._dimension)
        memcpy(self._direction.data(), &direction[0], self._dimension * sizeof(double))
        self._find_vertex(scratch.data(), vertex.data())
        return dot(&direction[0], vertex.data(), self._dimension)

    def update_multipliers(
        self, const int[::1] edges, const double[::1] t, double[::1] shifts, double[::1] multipliers
    ):
        """Take the step of `run_dual_ascent` for the constraint that t[edges] is in the polytope.

        The new `multipliers` are the distance from a point to its projection, which Wolfe's method
        approximates to an error that is proportional to their change.
        """
        cdef int e, d = self._dimension
        cdef vector[double] point = vector[double](d)
        with nogil:
            for e in range(d):
                point[e] = min(max(t[edges[e]] - shifts[edges[e]], -1.0), 1.0) + multipliers[e]
            self._project(point.data(), &multipliers[0])
            for e in range(d):
                shifts[edges[e]] += self._direction[e] - multipliers[e]
                multipliers[e] = self._direction[e]

    cdef void _find_vertex(self, double *table, double *vertex) noexcept nogil:
        """Maximise along `_direction` by bucket elimination. The messages follow `table`."""
        cdef double *messages = table + self._scratch_size
        cdef const double *message
        cdef const uint16_t *indices
        cdef int b, bit, entry, half, child
        cdef double weight, gain
        cdef uint64_t rest
        cdef Bucket bucket
        for bucket in self._buckets:
            half, table[0] = 1 << bucket.width, self._direction[self._edges[bucket.edge_start]]
            for bit in range(bucket.width):
                weight = self._direction[self._edges[bucket.edge_start + 1 + bit]]
                for entry in range(1 << bit):
                    table[(1 << bit) + entry] = table[entry] - weight
                    table[entry] += weight
            for entry in range(half):
                table[half + entry] = -table[entry]
            for child in range(bucket.child_start, bucket.child_end):
                message = messages + self._child_messages[child]
                indices = &self._indices[self._child_indices[child]]
                for entry in range(2 * half):
                    table[entry] += message[indices[entry]]
            for entry in range(half):
                messages[bucket.message + entry] = max(table[entry], table[half + entry])
        for b in range(<int>self._buckets.size() - 1, -1, -1):
            bucket = self._buckets[b]
            entry, rest, gain = 0, bucket.scope, 2 * self._direction[self._edges[bucket.edge_start]]
            for bit in range(bucket.width):
                weight, rest = self._spins[lowest_bit(rest)], rest & (rest - 1)
                gain += 2 * weight * self._direction[self._edges[bucket.edge_start + 1 + bit]]
                entry |= <int>(weight < 0) << bit
            for child in range(bucket.child_start, bucket.child_end):
                message = messages + self._child_messages[child]
                indices = &self._indices[self._child_indices[child] + entry]
                gain += message[indices[0]] - message[indices[1 << bucket.width]]
            self._spins[bucket.vertex] = 1.0 if gain >= 0 else -1.0
        for entry in range(self._dimension):
            vertex[entry] = self._spins[self._first[entry]] * self._spins[self._second[entry]]
        self._work += self._oracle_work

    cdef void _project(self, const double *point, const double *previous) noexcept nogil:
        """Set `_direction` to `point` minus its nearest point in the active vertices' hull."""
        cdef int k, _, d = self._dimension
        cdef double gap, change
        cdef double *direction = self._direction.data()
        cdef vector[double] scratch = vector[double](self._scratch_size + self._message_size + d)
        cdef double *vertex = scratch.data() + self._scratch_size + self._message_size
        for k in range(self._count):
            self._inner[k] = dot(&self._vertices[k * d], point, d)
        self._minimize_distance(point)
        for _ in range(MAX_STEPS_PER_DIMENSION * d):
            self._find_vertex(scratch.data(), vertex)
            if self._count:
                gap = dot(direction, vertex, d) - dot(direction, self._vertices.data(), d)
                change = dot(direction, direction, d) - 2 * dot(direction, previous, d)
                if gap < MIN_GAP + RELATIVE_GAP * (change + dot(previous, previous, d)):
                    break
            if not self._add_vertex(vertex, point):
                break
            self._minimize_distance(point)

    cdef bint _add_vertex(self, const double *vertex, const double *point) noexcept nogil:
        cdef int k, d = self._dimension, count = self._count
        if count == self._stride:
            self._stride += 16
            self._factor.resize(self._stride * (self._stride + 1) // 2)
            self._vertices.resize(self._stride * d)
            self._weights.resize(self._stride)
            self._inner.resize(self._stride)
            self._ones.resize(self._stride)
            self._targets.resize(self._stride)
        cdef double *row = self._get_row(count)
        for k in range(count):
            row[k] = 1 + dot(&self._vertices[k * d], vertex, d)
        self._solve_forward(row)
        cdef double pivot = d + 1 - dot(row, row, count)
        if not pivot > MIN_PIVOT:
            return False
        row[count] = sqrt(pivot)
        memcpy(&self._vertices[count * d], vertex, d * sizeof(double))
        self._weights[count], self._inner[count] = 0.0 if count else 1.0, dot(vertex, point, d)
        self._count += 1
        return True

    cdef void _minimize_distance(self, const double *point) noexcept nogil:
        """Move the weights towards the affine hull's minimiser, dropping vertices that reach 0."""
        cdef int k, blocking = 0, d = self._dimension
        cdef double step
        cdef double *targets = self._targets.data()
        cdef double *ones = self._ones.data()
        while self._count and blocking >= 0:
            for k in range(self._count):
                targets[k], ones[k] = self._inner[k], 1.0
            self._solve_forward(targets)
            self._solve_forward(ones)
            step = (1 - dot(ones, targets, self._count)) / dot(ones, ones, self._count)
            axpy(step, ones, targets, self._count)
            for k in range(self._count - 1, -1, -1):
                targets[k] /= self._get_row(k)[k]
                axpy(-targets[k], self._get_row(k), targets, k)
            blocking, step = -1, 1.0
            for k in range(self._count):
                if self._weights[k] + step * (targets[k] - self._weights[k]) < 0:
                    blocking, step = k, self._weights[k] / (self._weights[k] - targets[k])
            for k in range(self._count):
                self._weights[k] = max(self._weights[k] * (1 - step) + step * targets[k], 0.0)
            if blocking >= 0:
                self._remove_vertex(blocking)
            self._work += 0.06 * self._count
        memcpy(self._direction.data(), point, d * sizeof(double))
        for k in range(self._count):
            axpy(-self._weights[k], &self._vertices[k * d], self._direction.data(), d)
        self._work += 0.5 + 4e-4 * self._count * d

    cdef void _remove_vertex(self, int index) noexcept nogil:
        """Delete a row of the factor, and restore its triangular form by Givens rotations."""
        cdef int i, k, d = self._dimension
        cdef double *cosines = self._ones.data()
        cdef double *sines = self._targets.data()
        cdef double *row
        cdef double carried, length
        self._count -= 1
        for i in range(index, self._count):
            row = self._get_row(i + 1)
            carried = row[index]
            for k in range(index, i):
                row[k] = cosines[k] * carried + sines[k] * row[k + 1]
                carried = cosines[k] * row[k + 1] - sines[k] * carried
            length = hypot(carried, row[i + 1])
            cosines[i], sines[i], row[i] = carried / length, row[i + 1] / length, length
            memmove(self._get_row(i), row, (i + 1) * sizeof(double))
            memcpy(&self._vertices[i * d], &self._vertices[(i + 1) * d], d * sizeof(double))
            self._weights[i], self._inner[i] = self._weights[i + 1], self._inner[i + 1]

    cdef inline void _solve_forward(self, double *values) noexcept nogil:
        cdef int k
        for k in range(self._count):
            values[k] = (values[k] - dot(self._get_row(k), values, k)) / self._get_row(k)[k]

    cdef inline double *_get_row(self, int k) noexcept nogil:
        return self._factor.data() + k * (k + 1) // 2
