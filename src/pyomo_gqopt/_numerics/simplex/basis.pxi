# The simplex basis, in row representation.
#
# Variables 0 to n − 1 are the columns, and variable n + i is the activity of row i. Each is g'x for
# its normal g, a unit vector or a row of A. The n nonbasic variables determine x, so their normals
# are the columns of a nonsingular n × n matrix M. A slot is a column index of M. M is factorised,
# as in SoPlex's row representation. Basic rows, which are the majority in a relaxation, are not in
# M: appending them costs nothing, and a row of the tableau is a single solve.

cimport cython
from libc.math cimport INFINITY, fabs, fma
from libc.stdint cimport int64_t
from libc.string cimport memcpy
from libcpp.vector cimport vector

from pyomo_gqopt._numerics.simplex.model cimport AT_LOWER, BASIC, LpModel

cdef double DROP_TOLERANCE = 1e-14
# The maximum relative difference between a pivot computed from its row and from its column.
cdef double MAX_PIVOT_MISMATCH = 1e-7
# A column-wise copy of the matrix is built once it would have saved this many passes over it.
cdef double COLUMN_COPY_COST = 1.0
# A product with a vector of greater density is faster row-wise.
cdef double MAX_COLUMN_WISE_DENSITY = 0.66


cdef struct CompensatedSum:
    double total, error


@cython.final
cdef class Basis:
    """`row` is indexed by slot, and `edge` by variable. `compute_activity` returns g'x.

    The `slot` of a basic row is its index in `_basic_rows`. `_columns` is a column-wise copy of
    the basic rows among the first `_rows_in_columns`.
    """

    cdef LpModel lp
    cdef int n, size
    cdef vector[signed char] status
    cdef vector[int] nonbasic, slot
    cdef SparseVector row, edge, scratch
    cdef Lu lu
    cdef Elimination elimination
    cdef double operations
    cdef int repair_count
    cdef int64_t _revision, _saved_revision, _column_revision
    cdef bint _matches_saved
    cdef Lu _saved_lu
    cdef vector[int] _saved_nonbasic
    cdef SparseLines _columns
    cdef int _rows_in_columns
    cdef vector[char] _is_in_columns
    cdef vector[int] _basic_rows
    cdef double _potential_savings
    cdef vector[CompensatedSum] _residual

    def __init__(self, LpModel lp):
        self.lp, self.n = lp, lp.n
        self.row, self.edge, self.scratch = SparseVector(), SparseVector(), SparseVector()
        self.lu, self._saved_lu, self.elimination = Lu(), Lu(), Elimination(lp)
        self._columns = SparseLines()
        self._revision = self._saved_revision = self._column_revision = -1

    cdef inline void add_work(self, double operations) noexcept nogil:
        self.operations += operations

    cdef inline double compute_activity(self, int variable, const double *x) noexcept nogil:
        if variable < self.n:
            return x[variable]
        cdef int p, row = variable - self.n
        cdef double total = 0.0
        for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
            total += self.lp.values[p] * x[self.lp.columns[p]]
        return total

    cdef void load_statuses(self) noexcept nogil:
        """Load the model's statuses, and refactorise unless the factors are still valid."""
        cdef int k, count = 0, n = self.n, m = self.lp.get_row_count()
        cdef bint is_unchanged = self._revision == self.lp.revision
        self.size = n + m
        self.status.resize(n + m + 1)
        self.slot.resize(n + m)
        self.row.ensure_capacity(n)
        self.edge.ensure_capacity(n + m)
        self.scratch.ensure_capacity(n + m)
        if n:
            memcpy(&self.status[0], self.lp.column_status.data(), n)
        if m:
            memcpy(&self.status[n], self.lp.row_status.data(), m)
        if self._column_revision != self.lp.revision:
            self._column_revision, self._rows_in_columns, self._potential_savings = (
                self.lp.revision,
                0,
                0.0,
            )
        if is_unchanged:
            for k in range(n + m):
                count += self.status[k] != BASIC
            for k in range(n):
                is_unchanged &= self.status[self.nonbasic[k]] != BASIC
                is_unchanged &= _is_fixed_at_zero(self.lp, k) >= self.lu.is_omitted[k]
        self.operations += n + m
        if not is_unchanged or count != n:
            self.factorise()
        else:
            self._index_basic_rows()

    cdef inline bint has_nonbasic_rows(self) noexcept nogil:
        return <int>self._basic_rows.size() < self.size - self.n

    cdef void store_statuses(self) noexcept nogil:
        if self.n:
            memcpy(self.lp.column_status.data(), &self.status[0], self.n)
        if self.size > self.n:
            memcpy(self.lp.row_status.data(), &self.status[self.n], self.size - self.n)

    cdef void factorise(self) noexcept nogil:
        """Factorise, and repair the statuses if they are not a basis. Free rows become basic."""
        cdef int k, variable, count = 0, n = self.n
        self.nonbasic.resize(self.size + 1)
        for variable in range(self.size):
            self.nonbasic[count] = variable
            count += self.status[variable] != BASIC
        self.nonbasic.resize(count)
        count = 0
        for variable in self.nonbasic:
            if variable >= n and (
                self.lp.row_lower[variable - n] == -INFINITY
                and self.lp.row_upper[variable - n] == INFINITY
            ):
                self.status[variable] = BASIC
            else:
                self.nonbasic[count] = variable
                self.slot[variable] = -1
                count += 1
        self.nonbasic.resize(count)
        self.elimination.run(self.nonbasic)
        self.lu.load_factors(self.elimination)
        self.nonbasic.swap(self.elimination.slot_variable)
        self._index_slots()
        for variable in self.elimination.slot_variable:
            if self.slot[variable] < 0:
                self.status[variable] = BASIC
                self.repair_count += 1
        for k in range(n):
            if self.status[self.nonbasic[k]] == BASIC:
                self.status[self.nonbasic[k]] = AT_LOWER
        self._index_basic_rows()
        self._revision, self._matches_saved = self.lp.revision, False
        self.operations += self.elimination.operations + self.size + 4 * n

    cdef bint should_refactorise(self) noexcept nogil:
        return self.lu.should_refactorise(
            2 * self.elimination.operations + 10 * self.size + 2 * self.lp.values.size()
        )

    cdef void save_factors(self) noexcept nogil:
        self._saved_revision = self._revision if self._revision == self.lp.revision else -1
        if self._saved_revision >= 0 and not self._matches_saved:
            self._saved_lu.copy_from(self.lu)
            self._saved_nonbasic = self.nonbasic
            self._matches_saved = True

    cdef void restore_factors(self) noexcept nogil:
        if self._saved_revision == self.lp.revision and not self._matches_saved:
            self.lu.copy_from(self._saved_lu)
            self.nonbasic = self._saved_nonbasic
            self._index_slots()
            self._revision, self._matches_saved = self._saved_revision, True

    cdef void compute_row(self, int variable) noexcept nogil:
        """row ← M⁻¹g: how a basic variable changes with each nonbasic one."""
        cdef int j, p, row = variable - self.n
        self.row.clear()
        if row < 0:
            self.row.set_entry(variable, 1.0)
        else:
            for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                j = self.lp.columns[p]
                self.row.set_entry(j, self.lp.values[p] * (1 - self.lu.is_omitted[j]))
        self.lu.solve(self.row, DROP_TOLERANCE, True)

    cdef void refine_row(self, const double *target) noexcept nogil:
        """A step of iterative refinement on M·row = target, with the residual in twice the
        precision. Small entries then have as many correct digits as large ones."""
        cdef int j, k, p, variable
        cdef double weight
        self._residual.resize(self.n)
        for j in range(self.n):
            self._residual[j].total, self._residual[j].error = target[j], 0.0
        for k in range(self.row.count):
            variable, weight = self.nonbasic[self.row.index[k]], self.row.values[self.row.index[k]]
            if variable < self.n:
                _add_product(&self._residual[variable], -weight, 1.0)
                continue
            variable -= self.n
            for p in range(self.lp.starts[variable], self.lp.starts[variable + 1]):
                _add_product(&self._residual[self.lp.columns[p]], -weight, self.lp.values[p])
            self.operations += 8 + 4 * (self.lp.starts[variable + 1] - self.lp.starts[variable])
        self.scratch.clear()
        for j in range(self.n):
            self.scratch.set_entry(j, self._residual[j].total + self._residual[j].error)
        self.operations += 5 * self.n
        self.lu.solve(self.scratch, 0.0, False)
        for k in range(self.scratch.count):
            self.row.add_entry(self.scratch.index[k], self.scratch.values[self.scratch.index[k]])

    cdef void compute_edge(self, int variable) noexcept nogil:
        """edge ← how every variable changes with this nonbasic one."""
        self.edge.clear()
        self.edge.set_entry(self.slot[variable], 1.0)
        self.propagate_change(self.edge, True)

    cdef void propagate_change(self, SparseVector change, bint for_update) noexcept nogil:
        """Map `change` of the nonbasic variables, by slot, to the change of the basic ones."""
        self.lu.solve_transposed(change, DROP_TOLERANCE, for_update)
        self._extend_to_rows(change)

    cdef bint is_pivot_accurate(self, int entering, int leaving) noexcept nogil:
        cdef double by_row = self.row.values[self.slot[entering]]
        cdef double tolerance = MAX_PIVOT_MISMATCH if self.lu.update_count else 1e-2
        return fabs(by_row - self.edge.values[leaving]) < tolerance * fabs(by_row)

    cdef void exchange_variables(
        self, int entering, int leaving, signed char status
    ) noexcept nogil:
        """`row` is that of the leaving variable, and `edge` that of the entering one."""
        cdef int slot = self.slot[entering]
        self.lu.update_column(slot, self.row.values[slot])
        if leaving >= self.n:
            self.slot[self._basic_rows.back()] = self.slot[leaving]
            self._basic_rows[self.slot[leaving]] = self._basic_rows.back()
            self._basic_rows.pop_back()
            self._toggle_row(leaving - self.n)
        if entering >= self.n:
            self.slot[entering] = self._basic_rows.size()
            self._basic_rows.push_back(entering)
            self._toggle_row(entering - self.n)
        self.nonbasic[slot], self.slot[leaving] = leaving, slot
        self.status[entering], self.status[leaving] = BASIC, status
        self._matches_saved = False

    cdef void _index_slots(self) noexcept nogil:
        cdef int k
        for k in range(self.n):
            self.slot[self.nonbasic[k]] = k

    cdef void _index_basic_rows(self) noexcept nogil:
        """Update `_basic_rows` and `_columns` after arbitrary changes of `status`."""
        cdef int row, variable, count = 0, n = self.n
        cdef double operations = self.operations
        self._basic_rows.resize(self.size - n + 1)
        for variable in range(n, self.size):
            self._basic_rows[count] = variable
            count += self.status[variable] == BASIC
        self._basic_rows.resize(count)
        for row in range(count):
            self.slot[self._basic_rows[row]] = row
        for row in range(self._rows_in_columns):
            if self._is_in_columns[row] != (self.status[n + row] == BASIC):
                self._toggle_row(row)
                if self.operations - operations > 3.0 * self.lp.values.size():
                    self._rows_in_columns = 0  # a new copy is cheaper
                    break
        self.operations += 2 * (self.size - n)

    cdef void _toggle_row(self, int row) noexcept nogil:
        """Add `row` to `_columns`, or remove it if it is there."""
        cdef int j, p
        if row >= self._rows_in_columns:
            return
        for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
            j = self.lp.columns[p]
            if self._is_in_columns[row]:
                self.operations += 8 + self._columns.get_length(j) // 2
                self._columns.remove_entry(j, self.n + row)
            else:
                self.operations += 3
                self._columns.append(j, self.n + row, self.lp.values[p])
        self._is_in_columns[row] ^= 1

    cdef void _extend_to_rows(self, SparseVector change) noexcept nogil:
        """Append the basic rows of Ax to x: column-wise if x is sparse, else row-wise."""
        cdef int variable, first = self.n + self._rows_in_columns
        cdef int uncopied_nonzeros = (
            self.lp.starts[self.size - self.n] - self.lp.starts[self._rows_in_columns]
        )
        cdef double basic_fraction = self._basic_rows.size() / (self.size - self.n + 1.0)
        cdef double density = change.count / (self.n + 1.0)
        cdef double saved_fraction = 1 - density / MAX_COLUMN_WISE_DENSITY
        if saved_fraction > 0:
            self._potential_savings += saved_fraction * basic_fraction * uncopied_nonzeros
            if uncopied_nonzeros and (
                self._potential_savings > COLUMN_COPY_COST * self.lp.values.size()
            ):
                self._copy_columns()
                first = self.size
        if saved_fraction <= 0 or first == self.n:
            self._multiply_rows(change)
            self.operations += basic_fraction * self.lp.values.size() + 5 * self._basic_rows.size()
            return
        self._multiply_columns(change)
        for variable in range(first, self.size):
            if self.status[variable] == BASIC:
                change.set_entry(variable, self.compute_activity(variable, change.values.data()))
        self.operations += 4 * (self.size - first) + (
            self.lp.starts[self.size - self.n] - self.lp.starts[first - self.n]
        )

    cdef void _multiply_rows(self, SparseVector change) noexcept nogil:
        cdef double *values = change.values.data()
        cdef int *index = change.index.data()
        cdef int variable, count = change.count
        cdef double total
        for variable in self._basic_rows:
            total = self.compute_activity(variable, values)
            values[variable], index[count] = total, variable
            count += total != 0
        change.count = count

    cdef void _multiply_columns(self, SparseVector change) noexcept nogil:
        cdef const Entry *pool = self._columns.pool.data()
        cdef double *values = change.values.data()
        cdef int *index = change.index.data()
        cdef int k, p, count = change.count, entries = 0
        cdef double value
        cdef Span span
        for k in range(change.count):
            value, span = values[index[k]], self._columns.spans[index[k]]
            entries += span.end - span.start
            for p in range(span.start, span.end):
                index[count] = pool[p].index
                count += accumulate_entry(&values[pool[p].index], value * pool[p].value)
        self.operations += 6 * change.count + 2 * entries
        change.count = count

    cdef void _copy_columns(self) noexcept nogil:
        cdef int j, p, variable, rows = self.size - self.n
        self._columns.reset(self.n)
        cdef Span *spans = self._columns.spans.data()
        for p in range(self.lp.starts[rows]):
            spans[self.lp.columns[p]].limit += 1
        for j in range(self.n):
            self._columns.allocate_line(j, self._columns.spans[j].limit)
        self._rows_in_columns, self._potential_savings = rows, 0.0
        self._is_in_columns.assign(rows, False)
        for variable in self._basic_rows:
            self._toggle_row(variable - self.n)
        self.operations += self.lp.starts[rows] + 2 * self.size


cdef inline void _add_product(CompensatedSum *sum, double a, double b) noexcept nogil:
    """Ogita, Rump and Oishi's step: the rounding errors of a product and a sum are exact."""
    cdef double product = a * b, total = sum.total + product, added = total - sum.total
    sum.error += fma(a, b, -product) + (sum.total - (total - added)) + (product - added)
    sum.total = total
