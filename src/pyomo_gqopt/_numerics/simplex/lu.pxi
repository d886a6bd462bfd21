# LU factors with Forrest-Tomlin updates, and hypersparse solves.
#
# Each stage of a solve visits only the indices that it has marked as reached, while those are few.
# It then switches to a loop over all remaining indices, so no density has to be predicted.

cimport cython
from libc.math cimport fabs
from libc.stdint cimport uint64_t
from libcpp.vector cimport vector


cdef extern from "bits.h" nogil:
    int lowest_bit "gqopt_lowest_bit"(uint64_t word) noexcept
    int highest_bit "gqopt_highest_bit"(uint64_t word) noexcept

# Visiting a marked index costs as much as skipping this many in a dense loop.
cdef int MARKING_COST = 20
cdef int MIN_INDEXED_SIZE = 1000
cdef int ROW_PADDING = 2
# The ratio of the updates' cost in a full iteration to their etas' cost in its first solve.
cdef double OVERHEAD_FACTOR = 8.0


@cython.final
cdef class IndexQueue:
    """A priority queue of indices, as a two-level bitset: a bit per index and a bit per word."""

    cdef vector[uint64_t] _words, _summary

    cdef void ensure_capacity(self, int size) noexcept nogil:
        if <int>self._summary.size() <= size >> 12:
            self._summary.resize((size >> 12) + 1)
            self._words.resize(64 * self._summary.size())

    cdef void push_index(self, int index) noexcept nogil:
        self._words[index >> 6] |= 1ULL << (index & 63)
        self._summary[index >> 12] |= 1ULL << ((index >> 6) & 63)

    cdef int pop_first(self, int start, bint ascending) noexcept nogil:
        """Remove and return the first index, or −1 if empty. No index may precede `start`."""
        cdef int word, bit, block = start >> 12
        while not self._summary[block]:
            block += 1 if ascending else -1
            if not 0 <= block < <int>self._summary.size():
                return -1
        word = 64 * block + _find_first_bit(self._summary[block], ascending)
        bit = _find_first_bit(self._words[word], ascending)
        self._words[word] ^= 1ULL << bit
        self._summary[block] ^= <uint64_t>(self._words[word] == 0) << (word & 63)
        return 64 * word + bit

    cdef void clear(self) noexcept nogil:
        cdef int block
        for block in range(<int>self._summary.size()):
            while self._summary[block]:
                self._words[64 * block + lowest_bit(self._summary[block])] = 0
                self._summary[block] &= self._summary[block] - 1


@cython.final
cdef class EtaFile:
    """A sequence of sparse vectors η, each with a slot s.

    To scatter one is x ← x + xₛη. To gather one is the transpose of that, xₛ ← xₛ + η'x.
    """

    cdef vector[Entry] entries
    cdef double operations
    cdef vector[int] _slots, _starts
    cdef bint _is_indexed
    cdef SparseLines _by_slot, _by_entry
    cdef IndexQueue _queue

    def __init__(self):
        self._by_slot, self._by_entry, self._queue = SparseLines(), SparseLines(), IndexQueue()

    cdef void reset(self, int n) noexcept nogil:
        self.entries.clear()
        self._slots.clear()
        self._starts.assign(1, 0)
        self._is_indexed = n >= MIN_INDEXED_SIZE
        if self._is_indexed:
            self._by_slot.reset(n)
            self._by_entry.reset(n)

    cdef void finish_eta(self, int slot) noexcept nogil:
        """Finish an eta vector with the entries added since the last one, if there are any."""
        cdef int p, start = self._starts.back(), end = self.entries.size()
        if start == end:
            return
        if self._is_indexed:
            self._by_slot.append(slot, self._slots.size(), 0.0)
            for p in range(start, end):
                self._by_entry.append(self.entries[p].index, self._slots.size(), 0.0)
        self._slots.push_back(slot)
        self._starts.push_back(end)
        self.operations += (10 if self._is_indexed else 2) * (end - start + 2)

    cdef void copy_from(self, EtaFile source) noexcept nogil:
        self.entries = source.entries
        self._slots = source._slots
        self._starts = source._starts
        self._is_indexed = source._is_indexed
        self._by_slot.copy_from(source._by_slot)
        self._by_entry.copy_from(source._by_entry)
        self.operations += 0.5 * self.entries.size()

    cdef void apply_etas(
        self, SparseVector x, bint scatter, bint ascending, double drop_tolerance
    ) noexcept nogil:
        cdef int size = self._slots.size(), step = 1 if ascending else -1
        cdef int first = 0 if ascending else size - 1, stop = size if ascending else -1
        if self._is_indexed and MARKING_COST * x.count < size:
            if scatter:
                first = self._apply_while_sparse(self._by_slot, x, True, ascending, drop_tolerance)
            else:
                first = self._apply_while_sparse(
                    self._by_entry, x, False, ascending, drop_tolerance
                )
        if scatter:
            self._scatter_etas(x, first, stop, step, drop_tolerance)
        else:
            self._gather_etas(x, first, stop, step)

    cdef int _apply_while_sparse(
        self, SparseLines readers, SparseVector x, bint scatter, bint ascending,
        double drop_tolerance
    ) noexcept nogil:
        """Apply etas while `x` is sparse, and return the index at which the dense loop resumes.

        `readers` lists the etas that read each entry of `x`.
        """
        cdef int p, eta, seen = 0, marked = 0, size = self._slots.size()
        cdef int step = 1 if ascending else -1, first = 0 if ascending else size - 1
        cdef Span span
        self._queue.ensure_capacity(size)
        while 0 <= first < size and MARKING_COST * marked < 2 * size:
            while seen < x.count:
                span = readers.spans[x.index[seen]]
                seen += 1
                marked += span.end - span.start
                for p in range(span.start, span.end):
                    if (readers.pool[p].index - first) * step >= 0:
                        self._queue.push_index(readers.pool[p].index)
            eta = self._queue.pop_first(first, ascending)
            if eta < 0:
                first = size if ascending else -1
                break
            first = eta + step
            if scatter:
                self._scatter_etas(x, eta, first, step, drop_tolerance)
            else:
                self._gather_etas(x, eta, first, step)
        self._queue.clear()
        self.operations += 5 * seen + 10 * marked
        return first

    cdef void _scatter_etas(
        self, SparseVector x, int first, int stop, int step, double drop_tolerance
    ) noexcept nogil:
        cdef const Entry *entries = self.entries.data()
        cdef double *values = x.values.data()
        cdef int p, eta = first, count = x.count, work = 0
        cdef double value
        while eta != stop:
            value = values[self._slots[eta]]
            if fabs(value) > drop_tolerance:
                for p in range(self._starts[eta], self._starts[eta + 1]):
                    x.index[count] = entries[p].index
                    count += accumulate_entry(&values[entries[p].index], value * entries[p].value)
                work += 4 + self._starts[eta + 1] - self._starts[eta]
            eta += step
        x.count = count
        self.operations += (stop - first) * step + 2 * work

    cdef void _gather_etas(self, SparseVector x, int first, int stop, int step) noexcept nogil:
        cdef const Entry *entries = self.entries.data()
        cdef double *values = x.values.data()
        cdef int p, slot, eta = first, count = x.count, work = 0
        cdef double total
        while eta != stop:
            total = 0.0
            for p in range(self._starts[eta], self._starts[eta + 1]):
                total += entries[p].value * values[entries[p].index]
            work += 4 + self._starts[eta + 1] - self._starts[eta]
            if total != 0:
                slot = self._slots[eta]
                x.index[count] = slot
                count += accumulate_entry(&values[slot], total)
            eta += step
        x.count = count
        self.operations += work


@cython.final
cdef class UpperFactor:
    """U, by columns and by rows, which is triangular when its slots are taken in `order`.

    A slot that moves to the end is replaced in `order` by slot n, which is empty and always zero.
    The first `_unit_count` columns are unit vectors.
    """

    cdef SparseLines columns, rows
    cdef vector[double] reciprocal
    cdef vector[int] order, position
    cdef double operations
    cdef int _unit_count
    cdef IndexQueue _queue

    def __init__(self):
        self.columns, self.rows, self._queue = SparseLines(), SparseLines(), IndexQueue()

    cdef void load_factors(self, Elimination elimination) noexcept nogil:
        cdef int k, n = elimination.order.size()
        self.columns.swap(elimination.upper)
        self.columns.allocate_line(n, 0)
        self.rows.assign_transpose(self.columns, n, n, ROW_PADDING)
        self.order = elimination.order
        self._unit_count = elimination.unit_count
        self.position.resize(n)
        self.reciprocal.resize(n + 1)
        for k in range(n):
            self.position[self.order[k]] = k
            self.reciprocal[k] = 1 / elimination.diagonal[k]
        self.operations += 6 * n + 3 * self.columns.used

    cdef void copy_from(self, UpperFactor source) noexcept nogil:
        self.columns.copy_from(source.columns)
        self.rows.copy_from(source.rows)
        self.reciprocal = source.reciprocal
        self.order = source.order
        self.position = source.position
        self._unit_count = source._unit_count
        self.operations += 2 * self.order.size() + self.columns.used

    cdef void replace_column(
        self, int slot, const vector[Entry] &column, double diagonal
    ) noexcept nogil:
        """Move `slot` to the end, with `column` and an empty row."""
        cdef int k
        self.operations += 40 + 12 * (self.columns.get_length(slot) + self.rows.get_length(slot))
        _clear_line(self.columns, self.rows, slot)
        _clear_line(self.rows, self.columns, slot)
        self.columns.allocate_line(slot, column.size())
        for k in range(<int>column.size()):
            if column[k].index != slot:
                self.columns.append(slot, column[k].index, column[k].value)
                self.rows.append(column[k].index, slot, column[k].value)
        self.operations += 10 * column.size()
        self.reciprocal[slot] = 1 / diagonal
        self.order[self.position[slot]] = self.position.size()
        self.position[slot] = self.order.size()
        self.order.push_back(slot)

    cdef void solve(self, SparseVector x, bint transposed, double drop_tolerance) noexcept nogil:
        cdef int k, slot, first, count, size = self.order.size()
        cdef bint is_nonzero
        if transposed:
            first = self._solve_while_sparse(self.rows, x, True, drop_tolerance)
            self._solve_dense(self.rows, x, first, size, 1, drop_tolerance)
            return
        first = self._solve_while_sparse(self.columns, x, False, drop_tolerance)
        if first >= self._unit_count:
            self._solve_dense(self.columns, x, first, self._unit_count - 1, -1, drop_tolerance)
            first = self._unit_count - 1
        count = x.count
        for k in range(first + 1):
            slot = self.order[k]
            is_nonzero = fabs(x.values[slot]) > drop_tolerance
            x.values[slot] = x.values[slot] if is_nonzero else 0.0
            x.index[count] = slot
            count += is_nonzero
        x.count = count
        self.operations += 2 * first

    cdef int _solve_while_sparse(
        self, SparseLines lines, SparseVector x, bint ascending, double drop_tolerance
    ) noexcept nogil:
        """Reset the index list of `x`, and return the position at which the dense loop resumes."""
        cdef int k, p, slot, size = self.order.size(), marked = x.count
        cdef int first = 0 if ascending else size - 1
        cdef double value
        x.count = 0
        if MARKING_COST * (marked + 10) >= size:
            return first
        self._queue.ensure_capacity(size)
        for k in range(marked):
            self._queue.push_index(self.position[x.index[k]])
        while 0 <= first < size and MARKING_COST * marked < 2 * size:
            k = self._queue.pop_first(first, ascending)
            if k < 0:
                first = size if ascending else -1
                break
            first, slot = k + (1 if ascending else -1), self.order[k]
            value = x.values[slot] * self.reciprocal[slot]
            if fabs(value) <= drop_tolerance:
                x.values[slot] = 0.0
                continue
            x.set_entry(slot, value)
            marked += lines.get_length(slot)
            for p in range(lines.spans[slot].start, lines.spans[slot].end):
                x.values[lines.pool[p].index] -= value * lines.pool[p].value
                self._queue.push_index(self.position[lines.pool[p].index])
        self._queue.clear()
        self.operations += 20 + 15 * x.count + 5 * marked
        return first

    cdef void _solve_dense(
        self, SparseLines lines, SparseVector x, int first, int stop, int step,
        double drop_tolerance
    ) noexcept nogil:
        cdef const Entry *pool = lines.pool.data()
        cdef const int *order = self.order.data()
        cdef double *values = x.values.data()
        cdef int p, slot, k = first, count = x.count, entries = 0
        cdef double value
        cdef Span span
        while k != stop:
            slot = order[k]
            k += step
            if values[slot] == 0:
                continue
            value = values[slot] * self.reciprocal[slot]
            if fabs(value) <= drop_tolerance:
                values[slot] = 0.0
                continue
            values[slot] = value
            x.index[count] = slot
            count += 1
            span = lines.spans[slot]
            entries += span.end - span.start
            for p in range(span.start, span.end):
                values[pool[p].index] -= value * pool[p].value
        self.operations += (stop - first) * step + 12 * (count - x.count) + entries
        x.count = count


@cython.final
cdef class Lu:
    """M⁻¹ = U⁻¹ Rₖ … R₁ L⁻¹, where each update has added an R that differs from I in one row.

    The solves work in place, and drop entries up to `drop_tolerance`. `is_omitted` marks the
    columns that Elimination has left out.
    """

    cdef int update_count
    cdef vector[char] is_omitted
    cdef EtaFile _lower, _etas
    cdef UpperFactor _upper
    cdef vector[Entry] _spike, _row_eta
    cdef double _overhead

    def __init__(self):
        self._lower, self._etas, self._upper = EtaFile(), EtaFile(), UpperFactor()

    cdef void load_factors(self, Elimination elimination) noexcept nogil:
        cdef int k, p, slot, n = elimination.order.size()
        cdef Entry entry
        self._lower.reset(n)
        self._etas.reset(n)
        for k in range(elimination.unit_count, n):
            slot = elimination.order[k]
            for p in range(elimination.lower.spans[slot].start, elimination.lower.spans[slot].end):
                entry = elimination.lower.pool[p]
                entry.value = -entry.value
                self._lower.entries.push_back(entry)
            self._lower.finish_eta(slot)
        self._upper.load_factors(elimination)
        self.is_omitted = elimination.is_omitted
        self.update_count = 0
        self._overhead = 0.0

    cdef void copy_from(self, Lu source) noexcept nogil:
        self._lower.copy_from(source._lower)
        self._etas.copy_from(source._etas)
        self._upper.copy_from(source._upper)
        self.is_omitted = source.is_omitted
        self.update_count, self._overhead = source.update_count, source._overhead

    cdef void solve(self, SparseVector x, double drop_tolerance, bint for_update) noexcept nogil:
        """x ← M⁻¹x"""
        self._lower.apply_etas(x, True, True, drop_tolerance)
        cdef double before = self._etas.operations
        self._etas.apply_etas(x, False, True, drop_tolerance)
        if for_update:
            self._overhead += self._etas.operations - before
            _pack_entries(x, self._spike, drop_tolerance)
        self._upper.solve(x, False, drop_tolerance)

    cdef void solve_transposed(
        self, SparseVector x, double drop_tolerance, bint for_update
    ) noexcept nogil:
        """x ← M⁻ᵀx"""
        self._upper.solve(x, True, drop_tolerance)
        if for_update:
            _pack_entries(x, self._row_eta, 0.0)
        self._etas.apply_etas(x, True, False, drop_tolerance)
        self._lower.apply_etas(x, False, False, drop_tolerance)

    cdef void update_column(self, int slot, double pivot) noexcept nogil:
        """Replace column `slot` of M by g, after solves `for_update` of M⁻¹g and M⁻ᵀe.

        e is the unit vector of `slot`, and `pivot` is e'M⁻¹g.
        The slot moves to the end of U, and U⁻ᵀe clears the rest of its row.
        """
        cdef Entry entry
        cdef double diagonal = 1 / self._upper.reciprocal[slot]
        self._upper.replace_column(slot, self._spike, diagonal * pivot)
        for entry in self._row_eta:
            if entry.index != slot:
                entry.value *= diagonal
                self._etas.entries.push_back(entry)
        self._etas.finish_eta(slot)
        self.update_count += 1

    cdef bint should_refactorise(self, double refactor_cost) noexcept nogil:
        """Return whether the updates cost more than `refactor_cost`, or reach the count limit."""
        cdef int n = self._upper.position.size()
        return (
            OVERHEAD_FACTOR * self._overhead > refactor_cost or self.update_count >= 100 + n // 10
        )

    cdef double collect_operations(self) noexcept nogil:
        cdef double total = self._lower.operations + self._etas.operations + self._upper.operations
        self._lower.operations = self._etas.operations = self._upper.operations = 0.0
        return total


cdef inline int _find_first_bit(uint64_t word, bint ascending) noexcept nogil:
    return lowest_bit(word) if ascending else highest_bit(word)


cdef void _pack_entries(
    SparseVector x, vector[Entry] &entries, double drop_tolerance
) noexcept nogil:
    cdef int k, count = 0
    entries.resize(x.count)
    for k in range(x.count):
        entries[count].index = x.index[k]
        entries[count].value = x.values[x.index[k]]
        count += fabs(entries[count].value) > drop_tolerance
    entries.resize(count)


cdef void _clear_line(SparseLines lines, SparseLines transposed, int line) noexcept nogil:
    cdef int p
    for p in range(lines.spans[line].start, lines.spans[line].end):
        transposed.remove_entry(lines.pool[p].index, line)
    lines.spans[line].end = lines.spans[line].start
