# Sparse Gaussian elimination: singletons first, then Markowitz's rule on the nucleus.

cimport cython
from libc.math cimport INFINITY, fabs
from libcpp.vector cimport vector

from pyomo_gqopt._numerics.simplex.model cimport LpModel

# A vector with no larger remaining entry is linearly dependent on those before it.
cdef double SINGULARITY_TOLERANCE = 1e-11
# A slot's only entry causes no growth, but a small one would make large multipliers.
cdef double SINGLETON_THRESHOLD = 1e-3
cdef int MARKOWITZ_CANDIDATES = 4


@cython.final
cdef class CountLists:
    """Items in circular doubly linked lists, one for each count. The heads follow the items."""

    cdef vector[int] successor, predecessor
    cdef int item_count

    cdef void reset(self, int item_count, int max_count) noexcept nogil:
        cdef int i, size = item_count + max_count + 1
        self.item_count = item_count
        self.successor.resize(size)
        self.predecessor.resize(size)
        for i in range(size):
            self.successor[i] = self.predecessor[i] = i

    cdef int get_first(self, int count) noexcept nogil:
        return self.successor[self.item_count + count]

    cdef void unlink_item(self, int item) noexcept nogil:
        self.successor[self.predecessor[item]] = self.successor[item]
        self.predecessor[self.successor[item]] = self.predecessor[item]
        self.successor[item] = self.predecessor[item] = item

    cdef void move_item(self, int item, int count) noexcept nogil:
        cdef int head = self.item_count + count
        self.unlink_item(item)
        self.successor[item], self.predecessor[item] = self.successor[head], head
        self.predecessor[self.successor[head]] = item
        self.successor[head] = item


@cython.final
cdef class Elimination:
    """Computes M = LU, where the columns of M are normals of variables (see basis.pxi).

    Each vector is assigned the slot in which it is pivoted, so that `lower` and `upper`, which hold
    the columns of L and U without the diagonal, are triangular in the sequence `order`. The input
    may have any number of vectors. Dependent ones are dropped, and unit vectors fill the remaining
    slots. `slot_variable` maps each slot to the variable whose normal it holds.

    A nonbasic column that is fixed at zero affects no other variable, so its entries in the rows
    are omitted. The factors are then valid only while it stays fixed.
    """

    cdef SparseLines lower, upper
    cdef vector[double] diagonal
    cdef vector[int] order, slot_variable
    cdef vector[char] is_omitted
    cdef int unit_count
    cdef double threshold, operations
    cdef LpModel lp
    cdef SparseLines _vectors, _by_slot
    cdef CountLists _vector_lists, _slot_lists
    cdef vector[int] _pending, _counts, _stack, _seen
    cdef vector[double] _largest, _multipliers
    cdef int _remaining, _stamp

    def __init__(self, LpModel lp):
        self.lp = lp
        self.threshold = 0.1
        self.lower, self.upper = SparseLines(), SparseLines()
        self._vectors, self._by_slot = SparseLines(), SparseLines()
        self._vector_lists, self._slot_lists = CountLists(), CountLists()
        self._multipliers.resize(lp.n)

    cdef void run(self, const vector[int] &variables) noexcept nogil:
        """`variables` must be in ascending order, so that the unit vectors come first."""
        cdef int k, slot, n = self.lp.n
        self.slot_variable.assign(n, -1)
        self.is_omitted.assign(n, False)
        self.diagonal.resize(n)
        self.order.clear()
        self._pending.clear()
        self.lower.reset(n)
        self.upper.reset(n + variables.size())
        self.operations = 4 * n
        for k in range(<int>variables.size()):
            if variables[k] < n:
                slot = variables[k]
                self._record_pivot(slot, slot, 1.0)
                self.is_omitted[slot] = _is_fixed_at_zero(self.lp, slot)
            else:
                self._pending.push_back(variables[k])
        self.unit_count = self.order.size()
        self._load_active_submatrix()
        self._eliminate_vector_singletons()
        self._eliminate_slot_singletons()
        if self._remaining and <int>self.order.size() < n:
            self._eliminate_nucleus()
        if <int>self.order.size() < n:
            for slot in range(n):
                if self.slot_variable[slot] < 0:
                    self._record_pivot(slot, slot, 1.0)

    cdef void _record_pivot(self, int variable, int slot, double value) noexcept nogil:
        self.slot_variable[slot] = variable
        self.diagonal[slot] = value
        self.order.push_back(slot)

    cdef bint _pivot_singleton(self, int k, int slot, double min_pivot) noexcept nogil:
        """Pivot on a singleton if it exceeds `min_pivot`. Vector k is an unmodified LP row."""
        cdef int p, j, variable = self._pending[k], row = variable - self.lp.n
        cdef int start = self.lp.starts[row], end = self.lp.starts[row + 1]
        cdef double value, pivot = self._vectors.pool[self._vectors.find_entry(k, slot)].value
        if not fabs(pivot) > min_pivot:
            return False
        self.upper.allocate_line(slot, end - start - 1)
        for p in range(start, end):
            j, value = self.lp.columns[p], self.lp.values[p]
            if value == 0 or self.is_omitted[j]:
                continue
            if self.slot_variable[j] >= 0:
                self.upper.append(slot, j, value)
            elif j != slot:
                self.lower.append(slot, j, value / pivot)
        self._record_pivot(variable, slot, pivot)
        self._pending[k] = -1
        self._remaining -= 1
        return True

    cdef void _load_active_submatrix(self) noexcept nogil:
        """Copy the pending vectors' entries in unassigned slots, by vector and by slot."""
        cdef int k, p, row, count = 0
        for k in range(<int>self._pending.size()):
            self._pending[count] = self._pending[k]
            count += self._pending[k] >= 0
        self._pending.resize(count)
        self._remaining = count
        self._vectors.reset(count)
        for k in range(count):
            row = self._pending[k] - self.lp.n
            self._vectors.allocate_line(k, self.lp.starts[row + 1] - self.lp.starts[row])
            for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                if self.slot_variable[self.lp.columns[p]] < 0 and self.lp.values[p] != 0:
                    self._vectors.append(k, self.lp.columns[p], self.lp.values[p])
        self._by_slot.assign_transpose(self._vectors, count, self.lp.n, 0)
        self.operations += 8 * self._vectors.used + 20 * count

    cdef void _eliminate_vector_singletons(self) noexcept nogil:
        cdef int k, p, slot, other, head = 0
        self._stack.clear()
        self._counts.resize(self._pending.size())
        for k in range(<int>self._pending.size()):
            self._counts[k] = self._vectors.get_length(k)
            if self._counts[k] == 1:
                self._stack.push_back(k)
        while head < <int>self._stack.size():
            k = self._stack[head]
            head += 1
            if self._counts[k] != 1:
                continue
            p = self._vectors.spans[k].start
            while self.slot_variable[self._vectors.pool[p].index] >= 0:
                p += 1
            slot = self._vectors.pool[p].index
            if self._pivot_singleton(k, slot, SINGULARITY_TOLERANCE):
                for p in range(self._by_slot.spans[slot].start, self._by_slot.spans[slot].end):
                    other = self._by_slot.pool[p].index
                    self._counts[other] -= 1
                    if self._counts[other] == 1:
                        self._stack.push_back(other)

    cdef void _eliminate_slot_singletons(self) noexcept nogil:
        cdef int k, p, slot, other
        if not self._remaining:
            return
        self._stack.clear()
        self._counts.resize(self.lp.n)
        for slot in range(self.lp.n):
            self._counts[slot] = (
                self._by_slot.get_length(slot) if self.slot_variable[slot] < 0 else 0
            )
            if self._counts[slot] == 1:
                self._stack.push_back(slot)
        while not self._stack.empty():
            slot = self._stack.back()
            self._stack.pop_back()
            if self._counts[slot] != 1:
                continue
            p = self._by_slot.spans[slot].start
            while self._pending[self._by_slot.pool[p].index] < 0:
                p += 1
            k = self._by_slot.pool[p].index
            if self._pivot_singleton(k, slot, SINGLETON_THRESHOLD):
                for p in range(self._vectors.spans[k].start, self._vectors.spans[k].end):
                    other = self._vectors.pool[p].index
                    self._counts[other] -= 1
                    if self._counts[other] == 1:
                        self._stack.push_back(other)

    cdef void _eliminate_nucleus(self) noexcept nogil:
        """Until vector k has a slot, its column of U is line n + k."""
        cdef int k, p, row, slot, n = self.lp.n
        cdef double value
        self._load_active_submatrix()
        self._largest.resize(self._remaining)
        self._seen.assign(n, 0)
        self._stamp = 0
        self._vector_lists.reset(self._remaining, n - self.order.size() + self._remaining)
        self._slot_lists.reset(n, n - self.order.size() + self._remaining)
        for slot in range(n):
            if self._by_slot.get_length(slot):
                self._slot_lists.move_item(slot, self._by_slot.get_length(slot))
        for k in range(<int>self._pending.size()):
            row = self._pending[k] - n
            self.upper.allocate_line(n + k, self.lp.starts[row + 1] - self.lp.starts[row])
            for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                slot, value = self.lp.columns[p], self.lp.values[p]
                if self.slot_variable[slot] >= 0 and value != 0 and not self.is_omitted[slot]:
                    self.upper.append(n + k, slot, value)
            self._update_vector_list(k)
        while self._remaining:
            k, slot = self._find_markowitz_pivot()
            self._eliminate_pivot(k, slot)

    cdef void _update_vector_list(self, int k) noexcept nogil:
        """List vector k under its length, or drop it if it is numerically zero."""
        cdef int p, slot
        cdef double largest = 0.0
        for p in range(self._vectors.spans[k].start, self._vectors.spans[k].end):
            if fabs(self._vectors.pool[p].value) > largest:
                largest = fabs(self._vectors.pool[p].value)
        self._largest[k] = largest
        if largest > SINGULARITY_TOLERANCE:
            self._vector_lists.move_item(k, self._vectors.get_length(k))
            return
        self._vector_lists.unlink_item(k)
        self._remaining -= 1
        for p in range(self._vectors.spans[k].start, self._vectors.spans[k].end):
            slot = self._vectors.pool[p].index
            self._by_slot.remove_entry(slot, k)
            self._slot_lists.move_item(slot, self._by_slot.get_length(slot))

    cdef (int, int) _find_markowitz_pivot(self) noexcept nogil:
        """Return the stable entry of minimum (r − 1)(c − 1) in a few of the shortest lines."""
        cdef int k, p, slot, next_slot, best_k = -1, best_slot = -1, count = 0, candidate_count = 0
        cdef double fill, size, best = INFINITY
        cdef bint stable
        while True:
            count += 1
            k = self._vector_lists.get_first(count)
            while k < self._vector_lists.item_count:
                for p in range(self._vectors.spans[k].start, self._vectors.spans[k].end):
                    slot, size = self._vectors.pool[p].index, fabs(self._vectors.pool[p].value)
                    fill = (count - 1.0) * (self._by_slot.get_length(slot) - 1)
                    if fill < best and size >= self.threshold * self._largest[k]:
                        best, best_k, best_slot = fill, k, slot
                candidate_count += 1
                if candidate_count >= MARKOWITZ_CANDIDATES or best <= (count - 1.0) * (count - 1.0):
                    return best_k, best_slot
                k = self._vector_lists.successor[k]
            slot = self._slot_lists.get_first(count)
            while slot < self._slot_lists.item_count:
                stable = False
                for p in range(self._by_slot.spans[slot].start, self._by_slot.spans[slot].end):
                    k = self._by_slot.pool[p].index
                    fill = (count - 1.0) * (self._vectors.get_length(k) - 1)
                    if fill >= best:
                        stable = True
                        continue
                    size = fabs(self._vectors.pool[self._vectors.find_entry(k, slot)].value)
                    if size >= self.threshold * self._largest[k]:
                        best, best_k, best_slot, stable = fill, k, slot, True
                candidate_count += stable
                if candidate_count >= MARKOWITZ_CANDIDATES or best <= count * (count - 1.0):
                    return best_k, best_slot
                next_slot = self._slot_lists.successor[slot]
                if not stable:  # skip it until it changes
                    self._slot_lists.unlink_item(slot)
                slot = next_slot
            if best <= <double>count * count:  # also where no line of this length is listed
                return best_k, best_slot

    cdef void _eliminate_pivot(self, int k, int slot) noexcept nogil:
        cdef int p, other
        cdef Entry entry
        cdef double pivot = self._vectors.remove_entry(k, slot)
        self._record_pivot(self._pending[k], slot, pivot)
        self._remaining -= 1
        self._vector_lists.unlink_item(k)
        self._slot_lists.unlink_item(slot)
        self._by_slot.remove_entry(slot, k)
        self.upper.spans[slot] = self.upper.spans[self.lp.n + k]
        self.lower.allocate_line(slot, self._vectors.get_length(k))
        for p in range(self._vectors.spans[k].start, self._vectors.spans[k].end):
            entry = self._vectors.pool[p]
            self._by_slot.remove_entry(entry.index, k)
            if entry.value != 0:
                self._multipliers[entry.index] = entry.value / pivot
                self.lower.append(slot, entry.index, entry.value / pivot)
        for p in range(self._by_slot.spans[slot].start, self._by_slot.spans[slot].end):
            self._subtract_pivot_vector(self._by_slot.pool[p].index, slot)
        for p in range(self._vectors.spans[k].start, self._vectors.spans[k].end):
            other = self._vectors.pool[p].index
            self._multipliers[other] = 0.0
            self._slot_lists.move_item(other, self._by_slot.get_length(other))
        self.operations += 100

    cdef void _subtract_pivot_vector(self, int k, int slot) noexcept nogil:
        """Subtract from vector k the multiple of the pivot vector that zeroes `slot`."""
        cdef int p
        cdef Entry entry
        cdef double factor = self._vectors.remove_entry(k, slot)
        if factor != 0:
            self.upper.append(self.lp.n + k, slot, factor)
            self._stamp += 1
            for p in range(self._vectors.spans[k].start, self._vectors.spans[k].end):
                entry = self._vectors.pool[p]
                self._vectors.pool[p].value = entry.value - factor * self._multipliers[entry.index]
                self._seen[entry.index] = self._stamp
            for p in range(self.lower.spans[slot].start, self.lower.spans[slot].end):
                entry = self.lower.pool[p]
                if self._seen[entry.index] != self._stamp:
                    self._vectors.append(k, entry.index, -factor * entry.value)
                    self._by_slot.append(entry.index, k, 0.0)
        self.operations += 20 + 4 * self._vectors.get_length(k)
        self._update_vector_list(k)


cdef inline bint _is_fixed_at_zero(LpModel lp, int column) noexcept nogil:
    return (lp.lower[column] == 0) & (lp.upper[column] == 0)
