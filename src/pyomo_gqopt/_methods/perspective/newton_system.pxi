@cython.final
cdef class NewtonSystem:
    """Solves (D + UU')x = b on a subset of the rows, with a positive diagonal D and a sparse U.

    With fewer columns than rows, it factorises I + U'D⁻¹U instead (Woodbury's identity).
    """

    cdef vector[double] summed_column  # the dense column that `add_sum` adds
    cdef vector[int] _index_map, _all_rows, _starts, _rows
    cdef vector[double] _diagonal, _rhs, _entries, _matrix, _dense, _small_rhs

    def __init__(self, int row_count):
        self.summed_column.resize(row_count)
        self._all_rows = range(row_count)

    cdef void clear(self) noexcept nogil:
        self._index_map.assign(self.summed_column.size(), -1)
        self._starts.assign(1, 0)
        self._rows.clear()
        self._entries.clear()
        self._diagonal.clear()
        self._rhs.clear()

    cdef void add_row(self, int row, double diagonal, double rhs) noexcept nogil:
        """Include `row`. Add the rows in ascending order, before any column."""
        self._index_map[row] = self._rhs.size()
        self._diagonal.push_back(diagonal)
        self._rhs.push_back(rhs)

    cdef void add_column(
        self, int length, const int *rows, const double *entries, double weight
    ) noexcept nogil:
        """Add weight·aa' to the matrix, for a column a with ascending `rows`."""
        cdef int p, count = 0
        cdef double root = sqrt(weight)
        for p in range(length):
            if entries[p] != 0 and self._index_map[rows[p]] >= 0:
                self._rows.push_back(self._index_map[rows[p]])
                self._entries.push_back(root * entries[p])
                count += 1
        if count == 1:
            self._diagonal[self._rows.back()] += self._entries.back() ** 2
            self._rows.pop_back()
            self._entries.pop_back()
        elif count:
            self._starts.push_back(self._rows.size())

    cdef void add_sum(self, double weight) noexcept nogil:
        cdef int length = self.summed_column.size()
        self.add_column(length, self._all_rows.data(), self.summed_column.data(), weight)
        self.summed_column.assign(length, 0.0)

    cdef double solve(self, double *x) noexcept nogil:
        """Write the solution to `x`, with 0 in the other rows. Return the work."""
        cdef int row, m = self._rhs.size(), k = self._starts.size() - 1
        cdef double work = self._solve_directly(m, k) if k >= m else self._solve_by_woodbury(m, k)
        for row in range(<int>self.summed_column.size()):
            x[row] = self._rhs[self._index_map[row]] if self._index_map[row] >= 0 else 0.0
        return 0.5 + work + 0.008 * self._entries.size()

    cdef double _solve_directly(self, int m, int k) noexcept nogil:
        cdef int row, column, p, q
        cdef double entry, work = 0.0
        cdef double *matrix_row
        self._matrix.assign(m * m, 0.0)
        for column in range(k):
            for p in range(self._starts[column], self._starts[column + 1]):
                matrix_row, entry = &self._matrix[m * self._rows[p]], self._entries[p]
                for q in range(p, self._starts[column + 1]):
                    matrix_row[self._rows[q]] += entry * self._entries[q]
            work += 0.0005 * (self._starts[column + 1] - self._starts[column]) ** 2
        for row in range(m):
            self._matrix[row * m + row] += self._diagonal[row]
        return work + self._solve_dense(m, self._rhs.data())

    cdef double _solve_by_woodbury(self, int m, int k) noexcept nogil:
        cdef int row, column, p, stride = 1
        cdef double one = 1.0, minus_one = -1.0, work = 0.0
        for row in range(m):
            self._diagonal[row] = 1 / sqrt(self._diagonal[row])
            self._rhs[row] *= self._diagonal[row]
        if k:
            self._dense.assign(m * k, 0.0)
            self._matrix.assign(k * k, 0.0)
            self._small_rhs.assign(k, 0.0)
            for column in range(k):
                self._matrix[column * k + column] = 1.0
                for p in range(self._starts[column], self._starts[column + 1]):
                    row = self._rows[p]
                    self._dense[column * m + row] = self._entries[p] * self._diagonal[row]
                    self._small_rhs[column] += self._dense[column * m + row] * self._rhs[row]
            dsyrk(b"L", b"T", &k, &m, &one, self._dense.data(), &m, &one, self._matrix.data(), &k)
            work = 5e-5 * m * k * k + self._solve_dense(k, self._small_rhs.data())
            dgemv(
                b"N", &m, &k, &minus_one, self._dense.data(), &m,
                self._small_rhs.data(), &stride, &one, self._rhs.data(), &stride,
            )
        for row in range(m):
            self._rhs[row] *= self._diagonal[row]
        return work

    cdef double _solve_dense(self, int size, double *rhs) noexcept nogil:
        """Solve with `_matrix`, whose diagonal is enlarged so that rounding keeps it definite."""
        cdef int row, count = 1, status = 0
        for row in range(size):
            self._matrix[row * size + row] *= 1 + 1e-15 * size
        if size:
            dposv(b"L", &size, &count, self._matrix.data(), &size, rhs, &size, &status)
        for row in range(size if status else 0):
            rhs[row] = 0.0
        return size * size * (0.004 + 2e-5 * size)
