"""Mixed-integer rounding (MIR) cuts, from tableau rows and from aggregations of tight rows.

Any weights y give the equation y'(Az − s) = 0, where s are the row activities. With each z and s
measured from its nearer bound this is Σ a·t = b for t ≥ 0. Divided by any δ, and with f =
frac(b/δ), it gives the cut Σ γ·t ≥ 1, where

    γ = max(a/f, −a/(1 − f))   for a continuous t,

and for an integer t the minimum of that value over a + integers. The Gomory cut is δ = 1 on a
tableau row. With variable bounds instead of simple bounds, the cuts include flow covers.
"""

cimport cython
from libc.math cimport INFINITY, fabs, floor, fmod, isinf, round, sqrt
from libc.stdint cimport uint64_t
from libcpp.algorithm cimport sort
from libcpp.pair cimport pair
from libcpp.vector cimport vector

from pyomo_gqopt._relaxation.rows cimport MCCORMICK, MODEL
from pyomo_gqopt._plugins.separators.selection cimport Separator

from pyomo_gqopt._model import tolerances

cdef double CANCELLATION = tolerances.CANCELLATION
cdef double MIN_FRACTIONALITY = 0.03  # the least fractionality that is worth a cut
cdef double MAX_DYNAMIC_RANGE = 1e5
cdef double MAX_DENSITY = 0.1  # fraction of the columns that a cut may contain, in addition to 30
cdef int MAX_AGGREGATIONS = 5
cdef int MAX_DIVISORS = 6
cdef size_t MAX_PARITY_ROWS = 1000
cdef double ROOT_WORK = 2e4
cdef double NODE_WORK = 300


cdef struct Slack:
    # A row's activity is side + sign·t with t ≥ 0. If `granularity` is not 0, t is a multiple of
    # it.
    double side, sign, t, granularity


cdef struct WeightedRow:
    int row
    double weight


cdef struct ShiftedVariable:
    # The distance t of a column from the bound `end`, or the slack of row −1 − index.
    int index
    double a, t, end, sign
    bint integer


@cython.final
@cython.internal
cdef class SparseSum:
    """A sparse sum of multiples of rows, with the sum of absolute terms for each entry."""

    cdef vector[double] values, abs_sums
    cdef vector[int] used

    def __init__(self, int n):
        self.values.resize(n)
        self.abs_sums.resize(n)

    cdef void clear(self) noexcept nogil:
        cdef int j
        for j in self.used:
            self.values[j] = self.abs_sums[j] = 0.0
        self.used.clear()

    cdef inline void add(self, int j, double value) noexcept nogil:
        if value != 0:
            if self.abs_sums[j] == 0:
                self.used.push_back(j)
            self.values[j] += value
            self.abs_sums[j] += fabs(value)

    cdef inline bint is_zero(self, int j) noexcept nogil:
        return fabs(self.values[j]) <= CANCELLATION * self.abs_sums[j]


cdef class MirSeparator(Separator):
    """Base class of the separators that derive MIR cuts from the weighted rows in `multiples`.

    The parameters are those of `Separator`.
    """

    cdef vector[WeightedRow] multiples
    cdef vector[Slack] slacks
    cdef SparseSum equation, cut
    cdef vector[ShiftedVariable] _shifted_variables
    cdef vector[double] _divisors
    cdef double _side, _size
    cdef bint _local

    def __init__(self, name, host):
        Separator.__init__(self, name, host)
        self.equation, self.cut = SparseSum(self.lp.n), SparseSum(self.lp.n)

    cdef void compute_slacks(self) noexcept nogil:
        cdef int row, p
        cdef double value, granularity, largest
        cdef Slack slack
        self.slacks.clear()
        for row in range(self.lp.get_row_count()):
            value = granularity = largest = 0.0
            for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                value += self.lp.values[p] * self.relaxation.z[self.lp.columns[p]]
                largest = max(largest, fabs(self.lp.values[p]))
                if self.formulation.integer[self.lp.columns[p]] and granularity >= 0:
                    granularity = _compute_gcd(granularity, fabs(self.lp.values[p]), 1e-5 * largest)
                else:
                    granularity = -1.0
            slack.sign = 2 * (value - self.lp.row_lower[row] < self.lp.row_upper[row] - value) - 1
            slack.side = self.lp.row_lower[row] if slack.sign > 0 else self.lp.row_upper[row]
            slack.t = max(slack.sign * (value - slack.side), 0.0)
            slack.granularity = (
                granularity if granularity > 0 and fmod(slack.side, granularity) == 0 else 0.0
            )
            self.slacks.push_back(slack)
        self.work_counter.work += 0.008 * self.lp.values.size()

    cdef void add_multiple(self, int row, double weight) noexcept nogil:
        cdef int p
        self.multiples.push_back(WeightedRow(row, weight))
        for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
            self.equation.add(self.lp.columns[p], weight * self.lp.values[p])
        self.work_counter.work += 0.004 * (self.lp.starts[row + 1] - self.lp.starts[row]) + 0.01

    cdef void clear(self) noexcept nogil:
        self.multiples.clear()
        self.equation.clear()

    cdef bint separate_mir(self, bint search_divisor) noexcept nogil:
        """Propose the MIR cut of the current aggregation, if it is violated."""
        self.work_counter.work += 0.02 * (self.equation.used.size() + self.multiples.size()) + 0.05
        if not self._substitute_bounds():
            return False
        cdef double divisor = self._select_divisor() if search_divisor else 1.0
        return divisor > 0 and self._compute_efficacy(divisor) > 1e-4 and self._propose_cut(divisor)

    cdef bint _substitute_bounds(self) noexcept nogil:
        """Transform the aggregation to Σ a·t = side. Return False if it has a free column."""
        cdef int j
        cdef double a, z, lower, upper, bound
        cdef bint from_upper
        cdef WeightedRow multiple
        cdef Slack slack
        self._shifted_variables.clear()
        self._side = self._size = 0.0
        self._local = False
        for j in self.equation.used:
            if self.equation.is_zero(j):
                continue
            a, z = self.equation.values[j], self.relaxation.z[j]
            lower, upper = self.domain.lower[j], self.domain.upper[j]
            from_upper = upper - z < z - lower
            if lower == upper:
                from_upper = upper == self.domain.root_upper[j]
            bound = upper if from_upper else lower
            if isinf(bound):
                return False
            self._local |= bound != (
                self.domain.root_upper[j] if from_upper else self.domain.root_lower[j]
            )
            self._side -= a * bound
            self._size += self.equation.abs_sums[j] * max(fabs(bound), fabs(z))
            if self.domain.root_lower[j] < self.domain.root_upper[j]:
                self._shifted_variables.push_back(ShiftedVariable(
                    j, -a if from_upper else a, fabs(z - bound), bound, -1.0 if from_upper else 1.0,
                    self.formulation.integer[j],
                ))
        for multiple in self.multiples:
            slack = self.slacks[multiple.row]
            self._side += multiple.weight * slack.side
            self._size += fabs(multiple.weight * slack.side)
            self._local |= self.relaxation.rows.tags[multiple.row].local
            if self.lp.row_lower[multiple.row] < self.lp.row_upper[multiple.row]:
                a = slack.granularity or 1.0
                self._shifted_variables.push_back(ShiftedVariable(
                    -1 - multiple.row, -multiple.weight * slack.sign * a, slack.t / a,
                    slack.side, slack.sign / a, slack.granularity > 0,
                ))
        return self._size < INFINITY

    cdef double _select_divisor(self) noexcept nogil:
        """Try the coefficients of integers strictly within their bounds, then halve the best."""
        cdef double divisor, other, efficacy, best_efficacy = 0.0, best_divisor = 0.0
        cdef ShiftedVariable d
        cdef bint is_duplicate
        self._divisors.clear()
        for d in self._shifted_variables:
            if d.integer and d.t > 1e-6 and <int>self._divisors.size() < MAX_DIVISORS:
                is_duplicate = False
                for other in self._divisors:
                    is_duplicate |= fabs(other - fabs(d.a)) <= 1e-9 * other
                if not is_duplicate:
                    self._divisors.push_back(fabs(d.a))
        for divisor in self._divisors:
            efficacy = self._compute_efficacy(divisor)
            if efficacy > best_efficacy:
                best_efficacy, best_divisor = efficacy, divisor
        divisor = best_divisor
        for _ in range(3 if best_divisor else 0):
            divisor /= 2
            efficacy = self._compute_efficacy(divisor)
            if efficacy > 1.001 * best_efficacy:
                best_efficacy, best_divisor = efficacy, divisor
        return best_divisor

    cdef double _compute_efficacy(self, double divisor) noexcept nogil:
        cdef double f = _get_fractional_part(self._side / divisor), gamma, violation = 1.0
        cdef double norm = 1e-12
        cdef size_t p
        if min(f, 1 - f) < MIN_FRACTIONALITY or self._size > 1e6 * divisor:
            return 0.0
        for p in range(self._shifted_variables.size()):
            gamma = _compute_mir_coefficient(
                self._shifted_variables[p].a / divisor, f, self._shifted_variables[p].integer
            )
            violation -= gamma * self._shifted_variables[p].t
            norm += gamma * gamma
        self.work_counter.work += 0.006 * self._shifted_variables.size()
        return violation / sqrt(norm)

    cdef bint _propose_cut(self, double divisor) noexcept nogil:
        """Express Σ γ·t ≥ 1 in the LP columns and propose it."""
        cdef double f = _get_fractional_part(self._side / divisor), gamma, max_abs_bound
        cdef double side = 1 - 1e-8 - CANCELLATION * self._size / divisor / MIN_FRACTIONALITY
        cdef int p, j, length = 0
        cdef ShiftedVariable d
        self.cut.clear()
        for d in self._shifted_variables:
            gamma = _compute_mir_coefficient(d.a / divisor, f, d.integer) * d.sign
            side += gamma * d.end - CANCELLATION * fabs(gamma * d.end)
            if d.index >= 0:
                self.cut.add(d.index, gamma)
            elif gamma != 0:
                for p in range(self.lp.starts[-1 - d.index], self.lp.starts[-d.index]):
                    self.cut.add(self.lp.columns[p], gamma * self.lp.values[p])
        for j in self.cut.used:
            max_abs_bound = max(-self.domain.root_lower[j], self.domain.root_upper[j])
            side -= (
                CANCELLATION
                * self.cut.abs_sums[j]
                * min(max_abs_bound, 1e4 + fabs(self.relaxation.z[j]))
            )
            if not self.cut.is_zero(j):
                self.selector.add_entry(j, self.cut.values[j])
                length += 1
        self.work_counter.work += 0.03 * self.cut.used.size()
        if length > 30 + MAX_DENSITY * self.lp.n:
            self.selector.discard_entries()
            return False
        return self.selector.propose_cut(side, self._local, MAX_DYNAMIC_RANGE)


@cython.final
cdef class GomoryCuts(MirSeparator):
    cdef vector[pair[double, int]] _sources
    cdef vector[double] _weights

    cdef void separate(self, bint at_root) noexcept nogil:
        cdef double limit = self.work_counter.work + (ROOT_WORK if at_root else NODE_WORK), f
        cdef int index, row, j
        self._sources.clear()
        for index in range(self.formulation.integers.shape[0]):
            j = self.formulation.integers[index]
            f = _get_fractional_part(self.relaxation.z[j])
            if min(f, 1 - f) >= MIN_FRACTIONALITY:
                self._sources.push_back(pair[double, int](fabs(f - 0.5), j))
        if self._sources.empty():
            return
        sort(self._sources.begin(), self._sources.end())
        self.compute_slacks()
        for index in range(min(<int>self._sources.size(), 100 if at_root else 10)):
            if self.work_counter.work > limit:
                break
            self.work_counter.work += 0.5 + 0.01 * self.lp.get_row_count()
            if self.relaxation.engine.compute_tableau_row(
                self._sources[index].second, self._weights
            ):
                self.clear()
                for row in range(min(self._weights.size(), self.slacks.size())):
                    if fabs(self._weights[row]) > 1e-11:
                        self.add_multiple(row, self._weights[row])
                self.separate_mir(False)


@cython.final
cdef class AggregatedCuts(MirSeparator):
    """Marchand and Wolsey's heuristic: each added tight row eliminates a continuous column."""

    cdef vector[vector[WeightedRow]] _tight_rows  # of each continuous column
    # Its nearest variable-bound row, and its coefficient there.
    cdef vector[WeightedRow] _variable_bound
    cdef vector[double] _distance  # to its nearest simple or variable bound
    cdef vector[WeightedRow] _path
    cdef int _next_row

    def __init__(self, name, host):
        MirSeparator.__init__(self, name, host)
        self._tight_rows.resize(self.lp.n)

    cdef void separate(self, bint at_root) noexcept nogil:
        cdef int _, row
        self.compute_slacks()
        self._index_rows()
        cdef double limit = self.work_counter.work + (ROOT_WORK if at_root else NODE_WORK)
        for _ in range(self.slacks.size()):
            if self.work_counter.work > limit:
                break
            row = self._next_row = (self._next_row + 1) % self.slacks.size()
            if self.slacks[row].t < 1e-6 and self._is_original(row):
                self._path.assign(1, WeightedRow(row, 1.0))
                while not self._separate_path() and <int>self._path.size() <= MAX_AGGREGATIONS:
                    if not self._extend_path():
                        break

    cdef inline bint _is_original(self, int row) noexcept nogil:
        return self.relaxation.rows.tags[row].kind in (MODEL, MCCORMICK)

    cdef void _index_rows(self) noexcept nogil:
        cdef int row, p, j, other, length
        cdef double z, a
        self._variable_bound.assign(self.lp.n, WeightedRow(-1, 0.0))
        self._distance.resize(self.lp.n)
        for j in range(self.lp.n):
            z = self.relaxation.z[j]
            self._distance[j] = min(z - self.domain.lower[j], self.domain.upper[j] - z)
            self._tight_rows[j].clear()
        for row in range(self.slacks.size()):
            length = self.lp.starts[row + 1] - self.lp.starts[row]
            for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                j, a = self.lp.columns[p], self.lp.values[p]
                if self.formulation.integer[j] or fabs(a) < 1e-6:
                    continue
                other = self.lp.columns[2 * self.lp.starts[row] + 1 - p] if length == 2 else j
                if self.formulation.integer[other]:
                    if self.slacks[row].t <= fabs(a) * self._distance[j] + 1e-9:
                        self._distance[j] = self.slacks[row].t / fabs(a)
                        self._variable_bound[j] = WeightedRow(row, a)
                elif self.slacks[row].t < 1e-6 and self._is_original(row):
                    self._tight_rows[j].push_back(WeightedRow(row, a))
        self.work_counter.work += 0.006 * self.lp.values.size() + 0.01 * self.lp.n

    cdef bint _separate_path(self) noexcept nogil:
        """Aggregate the path's rows, substitute variable bounds, and separate the MIR cut."""
        cdef WeightedRow step
        cdef size_t index
        cdef int j
        self.clear()
        for step in self._path:
            self.add_multiple(step.row, step.weight)
        for index in range(self.equation.used.size()):
            j = self.equation.used[index]
            step = self._variable_bound[j]
            if 0 <= step.row != self._path[0].row and not self.equation.is_zero(j):
                self.add_multiple(step.row, -self.equation.values[j] / step.weight)
        return self.separate_mir(True)

    cdef bint _extend_path(self) noexcept nogil:
        """Add the shortest new row that cancels the continuous column farthest from its bounds."""
        cdef int j, length, min_length = 0
        cdef double weight, max_distance = 1e-6
        cdef WeightedRow entry, step, best_step = WeightedRow(-1, 0.0)
        cdef bint used
        self.clear()
        for step in self._path:
            self.add_multiple(step.row, step.weight)
        for j in self.equation.used:
            if self._distance[j] < max_distance or self.equation.is_zero(j):
                continue
            for entry in self._tight_rows[j]:
                weight, used = -self.equation.values[j] / entry.weight, False
                length = self.lp.starts[entry.row + 1] - self.lp.starts[entry.row]
                for step in self._path:
                    used |= step.row == entry.row
                if not used and 1e-4 < fabs(weight) < 1e4:
                    if self._distance[j] > max_distance or length < min_length:
                        best_step = WeightedRow(entry.row, weight)
                        max_distance, min_length = self._distance[j], length
            self.work_counter.work += 0.005 * self._tight_rows[j].size()
        if best_step.row >= 0:
            self._path.push_back(best_step)
        return best_step.row >= 0


@cython.final
cdef class ZeroHalfCuts(MirSeparator):
    """{0, ½}-cuts: half the sum of integer rows that has even coefficients and an odd side.

    Gaussian elimination modulo 2 finds them. A parity row has one bit for each column that is not
    at a bound, one for each LP row in its sum, and a last one for the parity of the side.
    """

    cdef vector[int] _rows, _bit_indices
    cdef vector[uint64_t] _parity_rows
    cdef vector[double] _slack_estimates  # of each parity row; a cut needs a value below 1
    cdef int _column_count, _word_count

    cdef void separate(self, bint at_root) noexcept nogil:
        cdef int parity_row, k, count = 0
        self.compute_slacks()
        self._build_parity_rows()
        self._eliminate_columns()
        for parity_row in range(self._rows.size()):
            if self._slack_estimates[parity_row] < 0.9 and self._get_bit(
                parity_row, self._column_count + self._rows.size()
            ):
                self.clear()
                for k in range(self._rows.size()):
                    if self._get_bit(parity_row, self._column_count + k):
                        self.add_multiple(
                            self._rows[k], 0.5 / self.slacks[self._rows[k]].granularity
                        )
                self.separate_mir(False)
                count += 1
                if count == (100 if at_root else 10):
                    break

    cdef void _build_parity_rows(self) noexcept nogil:
        cdef int row, p, j, parity_row
        cdef double z, bound, side, granularity
        self._rows.clear()
        self._bit_indices.assign(self.lp.n, -1)
        self._column_count = 0
        for j in range(self.lp.n):
            z = self.relaxation.z[j]
            if min(z - self.domain.lower[j], self.domain.upper[j] - z) > 1e-6:
                self._bit_indices[j] = self._column_count
                self._column_count += 1
        for row in range(self.slacks.size()):
            if (
                self.slacks[row].t < 0.5 * self.slacks[row].granularity
                and self._rows.size() < MAX_PARITY_ROWS
            ):
                self._rows.push_back(row)
        self._word_count = (self._column_count + self._rows.size()) // 64 + 1
        self._parity_rows.assign(self._rows.size() * self._word_count, 0)
        self._slack_estimates.clear()
        for parity_row in range(self._rows.size()):
            row = self._rows[parity_row]
            side, granularity = self.slacks[row].side, self.slacks[row].granularity
            for p in range(self.lp.starts[row], self.lp.starts[row + 1]):
                j = self.lp.columns[p]
                z, bound = self.relaxation.z[j], self.domain.lower[j]
                bound = self.domain.upper[j] if self.domain.upper[j] - z < z - bound else bound
                side -= self.lp.values[p] * bound
                if self._bit_indices[j] >= 0 and fmod(self.lp.values[p] / granularity, 2) != 0:
                    self._set_bit(parity_row, self._bit_indices[j])
            self._set_bit(parity_row, self._column_count + parity_row)
            if fabs(fmod(side / granularity, 2)) == 1:
                self._set_bit(parity_row, self._column_count + self._rows.size())
            self._slack_estimates.push_back(self.slacks[row].t / granularity)
        self.work_counter.work += 0.01 * self.lp.values.size() + 0.01 * self.lp.n

    cdef void _eliminate_columns(self) noexcept nogil:
        """Eliminate each column with its minimum-slack parity row, and discard that pivot row."""
        cdef int column, parity_row, word, pivot, parity_row_count = self._rows.size()
        for column in range(self._column_count if parity_row_count else 0):
            pivot = -1
            for parity_row in range(parity_row_count):
                if self._slack_estimates[parity_row] < 1 and self._get_bit(parity_row, column):
                    if pivot < 0 or (
                        self._slack_estimates[parity_row] < self._slack_estimates[pivot]
                    ):
                        pivot = parity_row
            for parity_row in range(parity_row_count if pivot >= 0 else 0):
                if (
                    parity_row != pivot
                    and self._slack_estimates[parity_row] < 1
                    and self._get_bit(parity_row, column)
                ):
                    for word in range(self._word_count):
                        self._parity_rows[parity_row * self._word_count + word] ^= (
                            self._parity_rows[pivot * self._word_count + word]
                        )
                    self._slack_estimates[parity_row] += self._slack_estimates[pivot]
                    self.work_counter.work += 0.001 * self._word_count
            if pivot >= 0:
                self._slack_estimates[pivot] = 1.0
            self.work_counter.work += 0.003 * parity_row_count

    cdef inline bint _get_bit(self, int parity_row, int index) noexcept nogil:
        return self._parity_rows[parity_row * self._word_count + (index >> 6)] >> (index & 63) & 1

    cdef inline void _set_bit(self, int parity_row, int index) noexcept nogil:
        self._parity_rows[parity_row * self._word_count + (index >> 6)] |= <uint64_t>1 << (
            index & 63
        )


cdef inline double _get_fractional_part(double value) noexcept nogil:
    return value - floor(value)


cdef inline double _compute_mir_coefficient(double a, double f, bint integer) noexcept nogil:
    if not integer:
        return max(a / f, -a / (1 - f))
    if fabs(a - round(a)) <= CANCELLATION * fabs(a):
        return 0.0
    return min(_get_fractional_part(a) / f, (1 - _get_fractional_part(a)) / (1 - f))


cdef inline double _compute_gcd(double a, double b, double min_divisor) noexcept nogil:
    """Run Euclid's algorithm, which is exact in floating point. Return −1 below `min_divisor`."""
    while b != 0 and a != b:
        if b < min_divisor:
            return -1.0
        a, b = b, fmod(a, b)
    return a
