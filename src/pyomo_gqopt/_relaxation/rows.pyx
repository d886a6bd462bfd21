"""The rows of the LP relaxation: the original rows, then cuts, some of which depend on the box."""

cimport cython
from libc.math cimport INFINITY, fabs

from pyomo_gqopt._model.operators.table cimport Interval, Line, estimator
from pyomo_gqopt._relaxation.formulation cimport Function
from pyomo_gqopt._relaxation.packing cimport pack, pack_int, unpack, unpack_int
from pyomo_gqopt._numerics.simplex.model cimport BASIC

import numpy as np

from pyomo_gqopt._subsolvers.lp.interface import LinearProgram

cdef double MAX_COEFFICIENT = 1e9
cdef double MODERATE_BOUND = 1e4


cdef struct PackedRow:
    int source
    unsigned char kind, age, local
    signed char status


@cython.final
cdef class CutPool:
    """Globally valid cuts, which enter the LP when violated.

    The first `lazy_rows` are rows of the model. The first `shared_count` have the same indices in
    every worker's pool, so node data can refer to them by index.
    """

    def __init__(self, pool):
        self.extend(pool)
        self.lazy_rows, self.shared_count = pool.lazy_rows, self.cuts.size()

    def extend(self, pool):
        cdef const int[::1] starts = pool.starts, columns = pool.columns
        cdef const int[::1] bound_indices = pool.bound_indices
        cdef const double[::1] values = pool.values, slopes = pool.slopes
        cdef const double[:, ::1] sides = pool.sides
        cdef int cut, p, offset = self.values.size()
        for p in range(values.shape[0]):
            self.columns.push_back(columns[p])
            self.values.push_back(values[p])
            self.slopes.push_back(slopes[p])
        for cut in range(bound_indices.shape[0]):
            self.cuts.push_back(PoolCut(
                offset + starts[cut],
                offset + starts[cut + 1],
                bound_indices[cut] >> 1 if bound_indices[cut] >= 0 else -1,
                bound_indices[cut] & 1,
                sides[cut, 0],
                sides[cut, 1],
            ))

    def __len__(self):
        return self.cuts.size()

    def get_cuts_since(self, size_t first):
        """Return the starts, columns, values and sides of the cuts from index `first` on."""
        cdef size_t cut, p, offset = self.values.size()
        if first < self.cuts.size():
            offset = self.cuts[first].start
        indptr = [self.cuts[cut].end - offset for cut in range(first, self.cuts.size())]
        return (
            np.array([0, *indptr], np.intc),
            np.array([self.columns[p] for p in range(offset, self.values.size())], np.intc),
            np.array([self.values[p] for p in range(offset, self.values.size())]),
            np.array([self.cuts[cut].side for cut in range(first, self.cuts.size())]),
        )

    cdef void compact_cuts(self, vector[int] &index_map) noexcept nogil:
        """Remove the cuts whose `index_map` entry is −1, and store the others' new indices there.
        """
        cdef int p, count = 0, entries = 0
        cdef size_t old
        cdef PoolCut cut
        for old in range(self.cuts.size()):
            if index_map[old] >= 0:
                cut = self.cuts[old]
                for p in range(cut.start, cut.end):
                    self.columns[entries], self.values[entries] = self.columns[p], self.values[p]
                    self.slopes[entries] = self.slopes[p]
                    entries += 1
                cut.start, cut.end = entries - (cut.end - cut.start), entries
                self.cuts[count], index_map[old] = cut, count
                count += 1
        self.cuts.resize(count)
        self.columns.resize(entries)
        self.values.resize(entries)
        self.slopes.resize(entries)

    cdef void add_last_row(self, LpModel lp) noexcept nogil:
        cdef int p, row = lp.get_row_count() - 1, start = self.values.size()
        for p in range(lp.starts[row], lp.starts[row + 1]):
            self.columns.push_back(lp.columns[p])
            self.values.push_back(lp.values[p])
            self.slopes.push_back(0.0)
        self.cuts.push_back(PoolCut(start, self.values.size(), -1, False, lp.row_lower[row], 0.0))


@cython.final
cdef class NodeRows:
    """The LP rows. Every cut is a'z ≥ side. Saved cuts are valid in any subset of their box."""

    def __init__(self, Domain domain, lifted):
        self.formulation, self.domain = domain.formulation, domain
        self.lp = LpModel(LinearProgram(lifted.cost, *domain.box, lifted.rows))
        self.pool = CutPool(lifted.pool)
        self.original_row_count = self.lp.get_row_count()
        self.tags.assign(self.original_row_count, _create_tag(MODEL, 0, False))

    cdef bint get_corner(self, int source, double *a, double *b) noexcept nogil:
        """Get the corner (a, b) of a product's factors. False if it reaches MAX_COEFFICIENT."""
        cdef int i = self.formulation.first[source >> 2], j = self.formulation.second[source >> 2]
        a[0] = self.domain.upper[i] if source & 2 else self.domain.lower[i]
        b[0] = self.domain.upper[j] if source & 1 else self.domain.lower[j]
        # The global rows of a binary are already exact at 0 and 1, so they need no update.
        if self.formulation.binary[i] and _has_moderate_bounds(self.domain, j):
            a[0] = (source & 2) >> 1
        elif self.domain.lower[i] == self.domain.upper[i] and fabs(b[0]) > MODERATE_BOUND:
            b[0] = 0.0  # (x − a)(y − b) is zero for any b
        if self.formulation.binary[j] and _has_moderate_bounds(self.domain, i):
            b[0] = source & 1
        elif self.domain.lower[j] == self.domain.upper[j] and fabs(a[0]) > MODERATE_BOUND:
            if b[0] == self.domain.lower[j]:
                a[0] = 0.0
        return max(fabs(a[0]), fabs(b[0])) < MAX_COEFFICIENT

    cdef double get_cut_parameter(self, int cut) noexcept nogil:
        cdef int j = self.pool.cuts[cut].column
        if j < 0:
            return 0.0
        if self.formulation.binary[j]:
            return self.pool.cuts[cut].at_upper
        return self.domain.upper[j] if self.pool.cuts[cut].at_upper else self.domain.lower[j]

    cdef void add_mccormick(self, int source) noexcept nogil:
        cdef int k = source >> 2
        self.lp.append_entry(self.formulation.factors + k, 0.0)
        self.lp.append_entry(self.formulation.first[k], 0.0)
        if self.formulation.second[k] != self.formulation.first[k]:
            self.lp.append_entry(self.formulation.second[k], 0.0)
        self.lp.finish_row(-INFINITY, INFINITY)
        self.tags.push_back(_create_tag(MCCORMICK, source, False))
        self._write_mccormick(self.lp.get_row_count() - 1)

    cdef void add_estimator(self, int source, double at) noexcept nogil:
        """Add an estimator for a nonconvex side of a function. It is updated with the box."""
        self.lp.append_entry(self.formulation.functions[source >> 1].result, 0.0)
        self.lp.append_entry(self.formulation.functions[source >> 1].argument, 0.0)
        self.lp.finish_row(-INFINITY, INFINITY)
        self.tags.push_back(RowTag(ESTIMATOR, source, 0, False, 0.0, 0.0, at))
        self._write_estimator(self.lp.get_row_count() - 1)

    cdef void add_term(self, int column, double value) noexcept nogil:
        """Add a term to the LP's open row, which may already contain `column`."""
        cdef size_t p
        for p in range(<size_t>self.lp.starts.back(), self.lp.values.size()):
            if self.lp.columns[p] == column:
                self.lp.values[p] = self.lp.values[p] + value
                return
        if value != 0:
            self.lp.append_entry(column, value)

    cdef void add_pool_cut(self, int cut) noexcept nogil:
        cdef int p
        for p in range(self.pool.cuts[cut].start, self.pool.cuts[cut].end):
            self.lp.append_entry(self.pool.columns[p], 0.0)
        self.lp.finish_row(-INFINITY, INFINITY)
        self.tags.push_back(
            _create_tag(POOLED if cut < self.pool.shared_count else CUT, cut, False)
        )
        self._write_pool_cut(self.lp.get_row_count() - 1)

    cdef bint finish_cut(self, double side, Kind kind, bint local) noexcept nogil:
        """Close the LP's open row as a cut. Discard it and return False if a value is too large."""
        cdef bint usable = fabs(side) < 1e19
        cdef size_t p
        for p in range(<size_t>self.lp.starts.back(), self.lp.values.size()):
            usable &= fabs(self.lp.values[p]) < 1e12
        if usable:
            self.lp.finish_row(side, INFINITY)
            self.tags.push_back(_create_tag(kind, -1, local))
        else:
            self.lp.cancel_row()
        return usable

    cdef void update_local_cuts(self) noexcept nogil:
        """Recompute the cuts whose coefficients depend on bounds that have changed."""
        cdef int row, j, changes = 0
        cdef double a = 0.0, b = 0.0
        for row in range(self.original_row_count, self.lp.get_row_count()):
            if self.tags[row].kind == MCCORMICK:
                self.get_corner(self.tags[row].source, &a, &b)
                if a != self.tags[row].a or b != self.tags[row].b:
                    self._write_mccormick(row)
                    changes += 1
            elif self.tags[row].kind == POOLED:
                if self.get_cut_parameter(self.tags[row].source) != self.tags[row].a:
                    self._write_pool_cut(row)
                    changes += 1
            elif self.tags[row].kind == ESTIMATOR:
                j = self.formulation.functions[self.tags[row].source >> 1].argument
                if self.tags[row].a != self.domain.lower[j] or (
                    self.tags[row].b != self.domain.upper[j]
                ):
                    self._write_estimator(row)
                    changes += 1
        self.lp.revision += changes > 0
        self.domain.work_counter.work += (
            0.01 * (self.lp.get_row_count() - self.original_row_count) + 0.02 * changes
        )

    cdef void age_cuts(self, int age_limit) noexcept nogil:
        """Age the cuts by one node, and remove those that were slack for over `age_limit` nodes."""
        cdef int row, stale_count = 0
        self._keep_mask.assign(self.lp.get_row_count(), True)
        for row in range(self.original_row_count, self.lp.get_row_count()):
            self.tags[row].age = self.tags[row].age + 1 if self.lp.row_status[row] == BASIC else 0
            self._keep_mask[row] = self.tags[row].age <= age_limit
            stale_count += not self._keep_mask[row]
        # Enough rows to justify a new factorisation.
        if stale_count and (age_limit == 0 or 20 * stale_count > self.lp.get_row_count()):
            self._apply_keep_mask()

    cdef void _apply_keep_mask(self) noexcept nogil:
        cdef int row, count = self.original_row_count
        self.lp.keep_rows(self._keep_mask)
        for row in range(self.original_row_count, <int>self.tags.size()):
            if self._keep_mask[row]:
                self.tags[count] = self.tags[row]
                count += 1
        self.tags.resize(count)

    cdef void truncate_rows(self, int row) noexcept nogil:
        self.lp.keep_first_rows(row)
        self.tags.resize(row)

    cdef void save_state(self, string &packed) noexcept nogil:
        """Append the cuts and the basis to `packed`. A cut that can be recomputed takes 8 bytes."""
        cdef int row, start, length
        cdef RowTag tag
        cdef PackedRow entry
        pack(packed, self.lp.column_status.data(), self.lp.n)
        pack(packed, self.lp.row_status.data(), self.original_row_count)
        pack_int(packed, self.lp.get_row_count() - self.original_row_count)
        for row in range(self.original_row_count, self.lp.get_row_count()):
            tag = self.tags[row]
            entry = PackedRow(
                tag.source, tag.kind, min(tag.age, 255), tag.local, self.lp.row_status[row]
            )
            pack(packed, &entry, sizeof(PackedRow))
            if tag.kind == ESTIMATOR:
                pack(packed, &tag.at, sizeof(double))
            elif tag.kind != MCCORMICK and tag.kind != POOLED:
                start = self.lp.starts[row]
                length = self.lp.starts[row + 1] - start
                pack_int(packed, length)
                pack(packed, self.lp.columns.data() + start, length * sizeof(int))
                pack(packed, self.lp.values.data() + start, length * sizeof(double))
                pack(packed, &self.lp.row_lower[row], sizeof(double))
        self.domain.work_counter.work += 0.001 * packed.size()

    cdef void restore_state(self, const char **cursor) noexcept nogil:
        """Replace the cuts and the basis by saved ones, recomputed for the current box."""
        cdef int _, start, length
        cdef double side = 0.0
        cdef PackedRow entry
        self.truncate_rows(self.original_row_count)
        unpack(cursor, self.lp.column_status.data(), self.lp.n)
        unpack(cursor, self.lp.row_status.data(), self.original_row_count)
        self.lp.column_weight.assign(self.lp.n, 1.0)
        self.lp.row_weight.assign(self.original_row_count, 1.0)
        for _ in range(unpack_int(cursor)):
            unpack(cursor, &entry, sizeof(PackedRow))
            if entry.kind == MCCORMICK:
                self.add_mccormick(entry.source)
            elif entry.kind == POOLED:
                self.add_pool_cut(entry.source)
            elif entry.kind == ESTIMATOR:
                unpack(cursor, &side, sizeof(double))
                self.add_estimator(entry.source, side)
            else:
                start, length = self.lp.values.size(), unpack_int(cursor)
                self.lp.columns.resize(start + length)
                self.lp.values.resize(start + length)
                unpack(cursor, self.lp.columns.data() + start, length * sizeof(int))
                unpack(cursor, self.lp.values.data() + start, length * sizeof(double))
                unpack(cursor, &side, sizeof(double))
                self.lp.finish_row(side, INFINITY)
                self.tags.push_back(_create_tag(<Kind>entry.kind, -1, entry.local))
            self.tags.back().age = entry.age
            self.lp.row_status[self.lp.get_row_count() - 1] = entry.status
        self.domain.work_counter.work += 0.05 * (self.lp.get_row_count() - self.original_row_count)

    def mark_pool_shared(self):
        """Declare that every worker's pool will begin with the current cuts of this pool."""
        cdef int row
        self.pool.shared_count = self.pool.cuts.size()
        for row in range(self.original_row_count, self.lp.get_row_count()):
            if self.tags[row].kind == CUT and self.tags[row].source >= 0:
                self.tags[row].kind = POOLED

    def remove_long_cuts(self, int max_length, bint keep_binding):
        """Remove the cuts with more than `max_length` entries added since `mark_pool_shared`."""
        cdef vector[int] index_map
        cdef int row, cut
        index_map.assign(self.pool.cuts.size(), -1)
        for cut in range(self.pool.cuts.size()):
            if cut < self.pool.shared_count or (
                self.pool.cuts[cut].end - self.pool.cuts[cut].start <= max_length
            ):
                index_map[cut] = 0
        for row in range(self.original_row_count, self.lp.get_row_count() if keep_binding else 0):
            if self.tags[row].kind == CUT and self.tags[row].source >= 0 and (
                self.lp.duals[row] != 0
            ):
                index_map[self.tags[row].source] = 0
        self.pool.compact_cuts(index_map)
        self._keep_mask.assign(self.lp.get_row_count(), True)
        for row in range(self.original_row_count, self.lp.get_row_count()):
            if self.tags[row].kind == CUT and self.tags[row].source >= 0:
                self.tags[row].source = index_map[self.tags[row].source]
                self._keep_mask[row] = self.tags[row].source >= 0
        self._apply_keep_mask()

    def remove_slack_cuts(self):
        """Remove every slack cut from the LP."""
        self.age_cuts(0)

    cdef void _write_mccormick(self, int row) noexcept nogil:
        """Write the McCormick inequality ±(x − a)(y − b) ≥ 0, with w for xy."""
        cdef RowTag *tag = &self.tags[row]
        cdef int p = self.lp.starts[row]
        cdef int i = self.lp.columns[p + 1], j = self.formulation.second[tag.source >> 2]
        cdef double sign = 1.0 if tag.source & 3 in (0, 3) else -1.0
        cdef bint usable = self.get_corner(tag.source, &tag.a, &tag.b)
        cdef double a = tag.a if usable else 0.0, b = tag.b if usable else 0.0
        self.lp.values[p] = sign
        self.lp.values[p + 1] = -sign * (a + b if i == j else b)
        if i != j:
            self.lp.values[p + 2] = -sign * a
        self.lp.row_lower[row] = -sign * a * b if usable else -INFINITY
        tag.local = not (
            _is_global(self.domain, i, tag.source & 2, a)
            and _is_global(self.domain, j, tag.source & 1, b)
        )

    cdef void _write_estimator(self, int row) noexcept nogil:
        """Write side·w − slope·x ≥ intercept."""
        cdef RowTag *tag = &self.tags[row]
        cdef const Function *f = &self.formulation.functions[tag.source >> 1]
        cdef double side = -1.0 if tag.source & 1 else 1.0
        cdef Interval x = self.domain.get_range(f.argument)
        cdef Line line = estimator(&f.call, x, tag.at, side)
        cdef bint usable = fabs(line.slope) < MAX_COEFFICIENT and fabs(line.intercept) < 1e13
        self.lp.values[self.lp.starts[row]] = side
        self.lp.values[self.lp.starts[row] + 1] = -line.slope if usable else 0.0
        self.lp.row_lower[row] = line.intercept if usable else -INFINITY
        tag.a, tag.b = x.low, x.high
        tag.local = x.low > self.domain.root_lower[f.argument]
        tag.local |= x.high < self.domain.root_upper[f.argument]
        self.domain.work_counter.work += 0.3

    cdef void _write_pool_cut(self, int row) noexcept nogil:
        cdef RowTag *tag = &self.tags[row]
        cdef PoolCut cut = self.pool.cuts[tag.source]
        cdef int p, offset = self.lp.starts[row] - cut.start
        tag.a = self.get_cut_parameter(tag.source)
        cdef bint usable = fabs(tag.a) < MAX_COEFFICIENT
        cdef double a = tag.a if usable else 0.0
        for p in range(cut.start, cut.end):
            self.lp.values[offset + p] = self.pool.values[p] - a * self.pool.slopes[p]
        self.lp.row_lower[row] = cut.side - a * cut.side_slope if usable else -INFINITY
        tag.local = cut.column >= 0 and not _is_global(self.domain, cut.column, cut.at_upper, a)


cdef inline RowTag _create_tag(Kind kind, int source, bint local) noexcept nogil:
    return RowTag(kind, source, 0, local, 0.0, 0.0, 0.0)


cdef inline bint _has_moderate_bounds(Domain domain, int j) noexcept nogil:
    return max(-domain.root_lower[j], domain.root_upper[j]) <= MODERATE_BOUND


cdef inline bint _is_global(Domain domain, int j, bint at_upper, double bound) noexcept nogil:
    return bound >= domain.root_upper[j] if at_upper else bound <= domain.root_lower[j]
