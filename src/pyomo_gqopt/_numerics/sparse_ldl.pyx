"""PAP' = LDL' for a sparse symmetric A that may be indefinite, with its inertia.

The head of the order is eliminated row by row without pivoting, which suits the regularised
systems of an interior-point method. The dense Schur complement that is left goes to LAPACK.
"""

cimport cython
from libc.math cimport fabs, isfinite, sqrt
from libcpp.algorithm cimport reverse
from scipy.linalg.cython_lapack cimport dsytrf, dsytrs

import numpy as np

include "minimum_degree.pxi"

cdef int MAX_REFINEMENTS = 2


@cython.final
cdef class SparseLdl:
    """A is the sum of `values` at `entries`. Entry (i, j) also stands for (j, i)."""

    def __cinit__(self):
        self._ordering = MinimumDegree()

    def factorise_and_solve(self, rows, columns, values, rhs):
        """Return the solution and the number of positive eigenvalues, or None if singular.

        This is the entry point for Python callers.
        """
        cdef vector[double] solution = rhs
        self.entries = [Entry(row, column) for row, column in zip(rows, columns)]
        self.analyse_pattern(len(rhs), float("inf"))
        self.values = values
        positive_count = self.factorise()
        if positive_count < 0:
            return None
        self.solve(solution)
        return np.array(solution), positive_count

    cdef bint analyse_pattern(self, int size, double max_operations) noexcept nogil:
        """Run the symbolic analysis, which is required after `entries` has changed.

        Returns False if a factorisation would exceed `max_operations`.
        """
        self._size = size
        self._head = (<MinimumDegree>self._ordering).compute_order(
            self.entries, size, max_operations
        )
        self._order.swap((<MinimumDegree>self._ordering).order)
        self.operations = (<MinimumDegree>self._ordering).operations
        if self._head < 0:
            return False
        self.values.resize(self.entries.size())
        self._sort_entries()
        self._compute_row_patterns()
        self.operations += 3 * (self.entries.size() + self._pattern.size())
        return True

    cdef void _sort_entries(self) noexcept nogil:
        """Sort the entries by the rows of the lower triangle of PAP'."""
        cdef vector[int] rank, next_index
        cdef size_t p
        cdef int i, j
        rank.resize(self._size)
        for i in range(self._size):
            rank[self._order[i]] = i
        self._starts.assign(self._size + 1, 0)
        for p in range(self.entries.size()):
            i = max(rank[self.entries[p].row], rank[self.entries[p].column])
            self._starts[i + 1] += 1
        for i in range(self._size):
            self._starts[i + 1] += self._starts[i]
        next_index = self._starts
        self._sources.resize(self.entries.size())
        self._columns.resize(self.entries.size())
        for p in range(self.entries.size()):
            i, j = rank[self.entries[p].row], rank[self.entries[p].column]
            i, j = max(i, j), min(i, j)
            self._sources[next_index[i]], self._columns[next_index[i]] = p, j
            next_index[i] += 1

    cdef void _compute_row_patterns(self) noexcept nogil:
        """Compute each row pattern of L: the reach of the row's entries in the elimination tree."""
        cdef vector[int] parent, seen
        cdef int i, j, p
        cdef size_t start
        parent.assign(self._size, -1)
        seen.assign(self._size, -1)
        self._factor_starts.assign(self._head + 1, 0)
        self._pattern_starts.assign(1, 0)
        self._pattern.clear()
        for i in range(self._size):
            seen[i] = i
            for p in range(self._starts[i], self._starts[i + 1]):
                j, start = self._columns[p], self._pattern.size()
                while j < self._head and seen[j] != i:
                    seen[j], parent[j] = i, i if parent[j] < 0 else parent[j]
                    self._factor_starts[j + 1] += 1
                    self._pattern.push_back(j)
                    j = parent[j]
                reverse(self._pattern.begin() + start, self._pattern.end())
            reverse(self._pattern.begin() + self._pattern_starts.back(), self._pattern.end())
            self._pattern_starts.push_back(self._pattern.size())
        for j in range(self._head):
            self._factor_starts[j + 1] += self._factor_starts[j]
        self._factor_rows.resize(self._pattern.size())
        self._factor.resize(self._pattern.size())
        self._inverse_pivots.resize(self._head)
        self._tail.resize((<size_t>(self._size - self._head)) ** 2)

    cdef int factorise(self) noexcept nogil:
        """Returns the number of positive eigenvalues, or −1 at a zero pivot."""
        cdef int i, j, p, q, end, positive_count = 0
        cdef size_t width = self._size - self._head
        cdef double value, pivot
        self._scratch.assign(self._size, 0.0)
        self._factor_ends = self._factor_starts
        cdef double *row = self._scratch.data()
        cdef double *factor = self._factor.data()
        cdef int *rows = self._factor_rows.data()
        for i in range(self._size):
            for p in range(self._starts[i], self._starts[i + 1]):
                row[self._columns[p]] += self.values[self._sources[p]]
            pivot, row[i] = row[i], 0.0
            for q in range(self._pattern_starts[i], self._pattern_starts[i + 1]):
                j = self._pattern[q]
                value, row[j], end = row[j], 0.0, self._factor_ends[j]
                for p in range(self._factor_starts[j], end):
                    row[rows[p]] -= factor[p] * value
                rows[end], factor[end] = i, value * self._inverse_pivots[j]
                pivot -= factor[end] * value
                self._factor_ends[j] = end + 1
            if not isfinite(pivot) or (i < self._head and pivot == 0):
                return -1
            if i < self._head:
                self._inverse_pivots[i] = 1 / pivot
                positive_count += pivot > 0
                continue
            row[i] = pivot
            for j in range(self._head, i + 1):
                self._tail[(i - self._head) * width + j - self._head], row[j] = row[j], 0.0
        i = self._factorise_tail() if width else 0
        return positive_count + i if i >= 0 else -1

    cdef int _factorise_tail(self) noexcept nogil:
        """Factorise with Bunch-Kaufman pivoting. Each 2×2 block has one eigenvalue of each sign."""
        cdef int failed = 0, i = 0, positive_count = 0
        cdef int width = self._size - self._head, workspace_size = 64 * width
        self._tail_pivots.resize(width)
        self._lapack_workspace.resize(workspace_size)
        dsytrf(
            b"U", &width, self._tail.data(), &width, self._tail_pivots.data(),
            self._lapack_workspace.data(), &workspace_size, &failed,
        )
        while i < width:
            positive_count += self._tail_pivots[i] < 0 or self._tail[<size_t>i * (width + 1)] > 0
            i += 1 + (self._tail_pivots[i] < 0)
        return -1 if failed else positive_count

    cdef void solve(self, vector[double] &rhs) noexcept nogil:
        """Solve in place. Iterative refinement recovers the accuracy lost to small pivots."""
        cdef vector[double] original_rhs = rhs
        cdef double size = 0.0, error
        cdef size_t p
        cdef int i, j, _
        for i in range(self._size):
            size = max(size, fabs(original_rhs[i]))
        self._solve_with_factors(rhs)
        for _ in range(MAX_REFINEMENTS):
            self._residual, error = original_rhs, 0.0
            for p in range(self.entries.size()):
                i, j = self.entries[p].row, self.entries[p].column
                self._residual[i] -= self.values[p] * rhs[j]
                if i != j:
                    self._residual[j] -= self.values[p] * rhs[i]
            for i in range(self._size):
                error = max(error, fabs(self._residual[i]))
            if not 1e-9 * size < error < size:
                return
            self._solve_with_factors(self._residual)
            for i in range(self._size):
                rhs[i] += self._residual[i]

    cdef void _solve_with_factors(self, vector[double] &rhs) noexcept nogil:
        cdef int i, p, one = 1, failed = 0, width = self._size - self._head
        cdef double *x = self._scratch.data()
        cdef const double *factor = self._factor.data()
        cdef const int *rows = self._factor_rows.data()
        cdef double value
        for i in range(self._size):
            x[i] = rhs[self._order[i]]
        for i in range(self._head):
            value = x[i]
            for p in range(self._factor_starts[i], self._factor_starts[i + 1]):
                x[rows[p]] -= factor[p] * value
        if width:
            dsytrs(
                b"U", &width, &one, self._tail.data(), &width, self._tail_pivots.data(),
                x + self._head, &width, &failed,
            )
        for i in range(self._head - 1, -1, -1):
            value = x[i] * self._inverse_pivots[i]
            for p in range(self._factor_starts[i], self._factor_starts[i + 1]):
                value -= factor[p] * x[rows[p]]
            x[i] = value
        for i in range(self._size):
            rhs[self._order[i]] = x[i]
