"""Cuts at every node: McCormick inequalities, secants, tangents, cones, delays and the pool."""

cimport cython
from libc.math cimport INFINITY, fabs, floor, sqrt
from libcpp.algorithm cimport sort

from pyomo_gqopt._relaxation.formulation cimport FROM_ABOVE, FROM_BELOW
from pyomo_gqopt._relaxation.rows cimport CUT, TANGENT, PoolCut
from pyomo_gqopt._plugins.separators.estimators cimport (
    add_initial_estimators,
    separate_composite,
    separate_function,
)

include "delay_cuts.pxi"

cdef double MIN_VIOLATION = 2e-8
cdef double MAX_COEFFICIENT = 1e9
cdef int MAX_POOL_CUTS_PER_ROUND = 100
cdef int MAX_LAZY_ROWS_PER_ROUND = 300


@cython.final
cdef class Envelopes(Component):
    def __init__(self, Relaxation relaxation, cones, delays):
        Component.__init__(self, "envelopes", relaxation.work_counter)
        self.relaxation, self.formulation = relaxation, relaxation.formulation
        self.domain, self.rows, self.lp = relaxation.domain, relaxation.rows, relaxation.lp
        self.cone_starts, self.cone_columns, self.cone_weights, self.cone_shifts = cones
        self.delay_cuts = DelayCuts(self.rows, delays)
        for k in range(self.formulation.functions.size()):
            add_initial_estimators(self.rows, k)

    def add_violated_cuts(self):
        return self.separate()

    def add_tangents(self, const double[::1] z):
        """Add the tangents of all squares, cones and functions at z, exact for the convex terms."""
        cdef int k
        for k in range(self.formulation.products):
            self._separate_tangent(k, &z[0], -INFINITY)
        for k in range(self.cone_starts.shape[0] - 1):
            self._separate_cone(k, &z[0], -1e-3)
        self.delay_cuts.separate(&z[0], -1e-3)
        self._separate_functions(&z[0], -INFINITY)

    cdef int separate(self) noexcept nogil:
        """Add the cuts that the LP solution violates, and return their number."""
        cdef int k, before = self.lp.get_row_count()
        cdef const double *z = self.relaxation.z.data()
        self.begin_call()
        for k in range(self.formulation.products):
            self._separate_mccormick(k, z)
            self._separate_tangent(k, z, MIN_VIOLATION)
        for k in range(self.cone_starts.shape[0] - 1):
            self._separate_cone(k, z, 10 * MIN_VIOLATION)
        self.delay_cuts.separate(z, 10 * MIN_VIOLATION)
        self._separate_functions(z, MIN_VIOLATION)
        self.work_counter.work += 0.015 * (self.formulation.products + self.cone_columns.shape[0])
        self.end_call(self.lp.get_row_count() - before)
        return self.lp.get_row_count() - before

    cdef void _separate_functions(self, const double *z, double tolerance) noexcept nogil:
        cdef size_t k
        for k in range(self.formulation.functions.size()):
            separate_function(self.rows, k, z, tolerance)
        for k in range(self.formulation.composites.size()):
            separate_composite(self.rows, k, z, tolerance)
        self.work_counter.work += 0.15 * (
            self.formulation.functions.size() + self.formulation.members.size()
        )

    cdef void _separate_mccormick(self, int k, const double *z) noexcept nogil:
        """For w = xy, add the most violated ±(x − a)(y − b) ≥ 0 at a corner (a, b) of the box."""
        cdef int i = self.formulation.first[k], j = self.formulation.second[k], corner
        cdef int best_corner = -1
        cdef double w = z[self.formulation.factors + k], a = 0.0, b = 0.0, violation
        cdef double max_violation = MIN_VIOLATION * (1 + fabs(w))
        cdef bint below = w < z[i] * z[j]
        if fabs(w - z[i] * z[j]) <= max_violation or (below and i == j):
            return
        if not self.formulation.locks[k] & (FROM_BELOW if below else FROM_ABOVE):
            return
        for corner in range(4):
            if below == (corner in (0, 3)) and self.rows.get_corner(4 * k + corner, &a, &b):
                violation = (b * z[i] + a * z[j] - a * b - w) * (1.0 if below else -1.0)
                if violation > max_violation:
                    max_violation, best_corner = violation, corner
        if best_corner >= 0:
            self.rows.add_mccormick(4 * k + best_corner)

    cdef void _separate_tangent(self, int k, const double *z, double tolerance) noexcept nogil:
        """Separate (x − a)(x − b) ≥ 0 for a square, with a = b = x or the integers around x.

        If x has an indicator s, this is the perspective cut w ≥ (a + b)x − ab·s.
        """
        cdef int i = self.formulation.first[k], indicator = self.formulation.indicators[k]
        cdef int w = self.formulation.factors + k
        if i != self.formulation.second[k] or not self.formulation.locks[k] & FROM_BELOW:
            return
        cdef double s = z[indicator] if indicator >= 0 else 1.0
        cdef double a = max(-MAX_COEFFICIENT, min(z[i] / max(s, 1e-4), MAX_COEFFICIENT)), b = a
        if self.formulation.integer[i]:
            a = floor(a)
            b = a + 1
        if (a + b) * z[i] - a * b * s - z[w] > tolerance * (1e-2 + z[i] * z[i]):
            self.lp.append_entry(w, 1.0)
            self.lp.append_entry(i, -(a + b))
            if indicator >= 0:
                self.lp.append_entry(indicator, a * b)
            self.rows.finish_cut(0.0 if indicator >= 0 else -a * b, TANGENT, False)

    cdef void _separate_cone(self, int cone, const double *z, double tolerance) noexcept nogil:
        """Separate u'(other members) ≤ t with ‖u‖ = 1, if the box fixes the sign of the axis t."""
        cdef int p, axis = self.cone_starts[cone], end = self.cone_starts[cone + 1]
        cdef int j = self.cone_columns[axis]
        cdef double weight = self.cone_weights[axis], shift = self.cone_shifts[axis]
        cdef double a = weight * self.domain.lower[j] + shift if weight else shift
        cdef double b = weight * self.domain.upper[j] + shift if weight else shift
        cdef double sign = 1.0 if min(a, b) > -max(a, b) else -1.0
        # |t| ≤ sign·t + 2·sign_violation.
        cdef double sign_violation = max(0.0, -min(sign * a, sign * b))
        cdef double t = sign * (weight * z[j] + shift) + 2 * sign_violation
        cdef double member, u, norm = 0.0, side = -2 * sign_violation
        for p in range(axis + 1, end):
            member = self.cone_weights[p] * z[self.cone_columns[p]] + self.cone_shifts[p]
            norm += member * member
        norm = sqrt(norm)
        if not (norm > 0 and norm - t > tolerance * (1 + norm)):
            return
        for p in range(axis, end):
            member = self.cone_weights[p] * z[self.cone_columns[p]] + self.cone_shifts[p]
            u = sign if p == axis else -member / norm
            self.rows.add_term(self.cone_columns[p], u * self.cone_weights[p])
            side -= u * self.cone_shifts[p]
        a = self.domain.root_lower[j] if sign * weight > 0 else self.domain.root_upper[j]
        self.rows.finish_cut(side, CUT, not sign * (weight * a + shift) >= -sign_violation)


@cython.final
cdef class PoolSeparator(Component):
    def __init__(self, Relaxation relaxation):
        Component.__init__(self, "cut pool", relaxation.work_counter, 0.1, 0.3, 1e5)
        self.relaxation, self.rows, self.pool = relaxation, relaxation.rows, relaxation.rows.pool

    def add_violated_cuts(self):
        return self.separate()

    cdef int separate(self) noexcept nogil:
        """Add the most violated cuts. The model's lazy rows are checked regardless of the budget.
        """
        cdef int cut_count = 0
        if self.pool.cuts.empty():
            return 0
        self.begin_call()
        self.violated_lazy_rows = self._add_most_violated(
            0, self.pool.lazy_rows, MAX_LAZY_ROWS_PER_ROUND
        )
        if self.is_within_budget():
            cut_count = self._add_most_violated(
                self.pool.lazy_rows, self.pool.cuts.size(), MAX_POOL_CUTS_PER_ROUND
            )
        self.end_call(cut_count + self.violated_lazy_rows)
        return cut_count + self.violated_lazy_rows

    cdef int _add_most_violated(self, int first, int last, size_t max_cuts) noexcept nogil:
        cdef int index, p
        cdef size_t count = 0
        cdef double a, value, violation, size, norm
        cdef const double *z = self.relaxation.z.data()
        cdef PoolCut cut
        if first == last:
            return 0
        self._violated.clear()
        for index in range(first, last):
            cut, a = self.pool.cuts[index], self.rows.get_cut_parameter(index)
            violation = cut.side - a * cut.side_slope
            for p in range(cut.start, cut.end):
                violation -= (
                    self.pool.values[p] - a * self.pool.slopes[p]
                ) * z[self.pool.columns[p]]
            if not (violation > 1e-7 and fabs(a) < MAX_COEFFICIENT):
                continue
            norm, size = 1e-30, fabs(cut.side - a * cut.side_slope)
            for p in range(cut.start, cut.end):
                value = self.pool.values[p] - a * self.pool.slopes[p]
                size += fabs(value * z[self.pool.columns[p]])
                norm += value * value
            if index < self.pool.lazy_rows or violation > 1e-6 * (1 + size):
                self._violated.push_back(pair[double, int](-violation / sqrt(norm), index))
        self.work_counter.work += 0.0015 * (
            self.pool.cuts[last - 1].end - self.pool.cuts[first].start
        )
        self.work_counter.work += 0.005 * (last - first) + 0.1 * self._violated.size()
        sort(self._violated.begin(), self._violated.end())
        while count < min(max_cuts, self._violated.size()):
            if self._violated[count].first > 0.05 * self._violated[0].first:
                break
            self.rows.add_pool_cut(self._violated[count].second)
            count += 1
        return count
