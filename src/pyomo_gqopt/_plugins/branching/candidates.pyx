"""Measures the infeasibility of the LP solution and scores the branching candidates."""

cimport cython
from libc.math cimport INFINITY, NAN, copysign, fabs, floor, isnan

from pyomo_gqopt._model.operators.table cimport Shape, derivative, has_jumps, shape, singularity
from pyomo_gqopt._model.operators.table cimport value as value_of
from pyomo_gqopt._relaxation.formulation cimport Composite, Function, get_lock_flag
from pyomo_gqopt._relaxation.domain cimport Inequality, Term
from pyomo_gqopt._relaxation.rows cimport MCCORMICK, ESTIMATOR, TANGENT

cdef double MIN_RELATIVE_WIDTH = 1e-9  # a variable with a smaller relative width is not branched on
cdef double MAX_BRANCHING_BOUND = 1e9  # nor is a half-line that starts beyond this value
cdef double UNBOUNDED_WIDTH = 10  # relative width of a half-line; the root range has 1
cdef double MAX_TANGENT_SLOPE = 1e6  # a steeper tangent may be numerically unusable in the LP
cdef double MIN_PRIORITY_SCORE = 0.05  # relative to the best; below it, a priority is ignored
cdef double VIOLATION_WEIGHT = 0.5


@cython.final
cdef class Candidates:
    """`entries` holds the branching candidates, all of the same `kind`."""

    def __init__(self, Relaxation relaxation, priorities):
        cdef int row, p
        cdef Term term
        self.relaxation, self.domain = relaxation, relaxation.domain
        self.formulation = relaxation.formulation
        for row in range(self.domain.original_row_count):
            for p in range(self.domain.rows[row].start, self.domain.rows[row].end):
                term = self.domain.terms[p]
                if max(term.column, term.square) >= self.formulation.factors or (
                    self._is_in_function(term.column)
                ):
                    self._nonlinear_rows.push_back(row)
                    break
        self._error.resize(self.formulation.width)
        self._relative_width.resize(self.formulation.factors)
        if priorities is not None:
            self._priorities = priorities
            self._priorities.resize(self.formulation.width)

    cdef bint find_fractional(self, double tolerance) noexcept nogil:
        cdef int index, j
        cdef double value, down
        self.kind = FRACTIONAL
        self.entries.clear()
        for index in range(self.formulation.integers.shape[0]):
            j = self.formulation.integers[index]
            value = self.relaxation.z[j]
            down = value - floor(value)
            if min(down, 1 - down) > tolerance:
                self.entries.push_back(Candidate(j, value, down, 1 - down))
        return not self.entries.empty()

    cdef bint find_violated(self) noexcept nogil:
        """Score the factors of products w ≠ xy by the cost increase and row violation they cause.

        Also compute `exact_cost` and `max_violation`: the cost and the largest row violation of the
        LP solution with exact products.
        """
        cdef int j, k, w
        cdef double cost_total = 1e-300, violation_total = 1e-300, max_score = 0.0, score
        cdef const double *z = self.relaxation.z.data()
        for k in range(self.formulation.products):
            w = self.formulation.factors + k
            self._error[w] = z[self.formulation.first[k]] * z[self.formulation.second[k]] - z[w]
        if not self.formulation.functions.empty():
            self._find_function_errors()
        self.exact_cost = 0.0
        for j in range(self.formulation.width):
            self.exact_cost += self.formulation.cost[j] * (z[j] + self._error[j])
        self._distribute_row_violations()
        self._compute_lagrangian_costs()
        self._score_factors()
        self._score_arguments()
        for j in range(self.formulation.factors):
            cost_total += self._cost_score[j]
            violation_total += self._violation_score[j]
        self.kind = SPATIAL
        self.entries.clear()
        for j in range(self.formulation.factors):
            if self._cost_score[j] + self._violation_score[j] > 1e-13:
                score = self._cost_score[j] / cost_total
                score += VIOLATION_WEIGHT * self._violation_score[j] / violation_total
                max_score = max(max_score, score)
                if score > 1e-3 * max_score:
                    self.entries.push_back(Candidate(j, z[j], score, score))
        self.domain.work_counter.work += 0.02 * self.formulation.width
        return not self.entries.empty()

    cdef bint remove_stale(self) noexcept nogil:
        """Remove the candidates that are now fixed or whose LP value violates the current bounds.
        """
        cdef size_t count = 0
        cdef Candidate candidate
        cdef double lower, upper
        for candidate in self.entries:
            lower, upper = self.domain.lower[candidate.column], self.domain.upper[candidate.column]
            if lower < upper and lower <= candidate.value <= upper:
                self.entries[count] = candidate
                count += 1
        self.entries.resize(count)
        return count > 0

    cdef void keep_highest_priority(self) noexcept nogil:
        """Keep the candidates with the user's highest priority, among those that matter."""
        cdef size_t count = 0
        cdef Candidate candidate
        cdef double min_score = 0.0, priority = -INFINITY
        if self._priorities.empty():
            return
        if self.kind == SPATIAL:  # or one variable would be split without end
            for candidate in self.entries:
                min_score = max(min_score, MIN_PRIORITY_SCORE * (candidate.down + candidate.up))
        for candidate in self.entries:
            if not candidate.down + candidate.up < min_score:
                priority = max(priority, self._priorities[candidate.column])
        for candidate in self.entries:
            if self._priorities[candidate.column] == priority:
                self.entries[count] = candidate
                count += 1
        self.entries.resize(count)

    cdef int find_widest_column(self) noexcept nogil:
        """Return the integer or factor with the largest relative width, or −1."""
        cdef int j, best_column = -1
        cdef double start, width, max_width = MIN_RELATIVE_WIDTH
        for j in range(self.formulation.factors):
            if self.formulation.integer[j] or self._is_argument(j) or (
                self.formulation.product_starts[j] < self.formulation.product_starts[j + 1]
            ):
                start = max(self.domain.lower[j], -self.domain.upper[j])
                start = start if start > 0 else 1e-2
                width = (self.domain.upper[j] - self.domain.lower[j]) / start
                if start < MAX_BRANCHING_BOUND and width > max_width:
                    best_column, max_width = j, width
        return best_column

    cdef double find_singularity(self, int j) noexcept nogil:
        """Return a pole or kink of a function of column j as the branching point, or NaN."""
        cdef double point = NAN
        cdef int k
        if self._is_in_function(j):
            for k in self.formulation.functions_of[j]:
                if self.formulation.functions[k].argument == j and isnan(point):
                    point = singularity(
                        &self.formulation.functions[k].call, self.domain.get_range(j)
                    )
        return point

    cdef inline bint _is_in_function(self, int j) noexcept nogil:
        return not (self.formulation.functions.empty() or self.formulation.functions_of[j].empty())

    cdef bint _is_argument(self, int j) noexcept nogil:
        cdef int k
        if self._is_in_function(j):
            for k in self.formulation.functions_of[j]:
                if self.formulation.functions[k].argument == j:
                    return True
        return False

    cdef void _find_function_errors(self) noexcept nogil:
        """Compute `_error`: zero on a side without a lock, large where a function is undefined."""
        cdef const double *z = self.relaxation.z.data()
        cdef const Function *f
        cdef const Composite *g
        cdef double error, max_error, constant
        cdef size_t index
        cdef int k
        for k in range(self.formulation.products):
            if not self.formulation.locks[k] & get_lock_flag(
                self._error[self.formulation.factors + k]
            ):
                self._error[self.formulation.factors + k] = 0.0
        for index in range(self.formulation.functions.size()):
            f = &self.formulation.functions[index]
            error = value_of(&f.call, z[f.argument]) - z[f.result]
            max_error = 1e3 * (1 + fabs(z[f.result]))
            if isnan(error):
                error = max_error if f.locks & get_lock_flag(1) else -max_error
            error = copysign(min(fabs(error), max_error), error)
            self._error[f.result] = error if f.locks & get_lock_flag(error) else 0.0
        for index in range(self.formulation.composites.size()):
            g = &self.formulation.composites[index]
            error = self.formulation.compute_tangent_plane(index, z, 1e-10, &constant) - z[g.result]
            if g.side * error > 0:
                self._error[g.result] = g.side * min(g.side * error, 1e3 * (1 + fabs(z[g.result])))
        self.domain.work_counter.work += 0.05 * (
            self.formulation.functions.size() + self.formulation.members.size()
        )

    cdef void _score_arguments(self) noexcept nogil:
        """Score function arguments for the errors that no tangent can remove.

        For a step function, the integer result is scored instead.
        """
        cdef const double *z = self.relaxation.z.data()
        cdef const Function *f
        cdef double error, score
        cdef Shape curvature
        cdef size_t index
        cdef int j, w
        for index in range(self.formulation.functions.size()):
            f = &self.formulation.functions[index]
            j, w = f.argument, f.result
            error = self._error[w]
            if fabs(error) <= 1e-9 * (1e-2 + fabs(z[w])) or not f.locks & get_lock_flag(error):
                continue
            curvature = shape(&f.call, self.domain.get_range(j))
            if curvature.convex if error > 0 else curvature.concave:
                if fabs(derivative(&f.call, z[j])) < MAX_TANGENT_SLOPE:
                    continue
            score = self._term_violation[w]
            if w < self.formulation.factors and (
                score == 0 and self._is_operand(w) or self._violates_bounds(w, z[w] + error)
            ):
                score = fabs(error) / (fabs(error) + 2 * fabs(z[w]) + 1e-2)
            if has_jumps(f.call.op) and self.domain.lower[w] < self.domain.upper[w]:
                j = w
            if self._relative_width[j] > 0:
                self._cost_score[j] += max(0.0, error * self._lagrangian_cost[w])
                self._violation_score[j] += score

    cdef inline bint _is_operand(self, int j) noexcept nogil:
        """Return whether j is an operand of a product, function or composite.

        Row violations do not reflect the error of such a column.
        """
        if self.formulation.product_starts[j] < self.formulation.product_starts[j + 1]:
            return True
        return self.formulation.functions_of[j].size() > 1 or self.formulation.composites.size()

    cdef inline bint _violates_bounds(self, int j, double value) noexcept nogil:
        return not self.domain.lower[j] <= value <= self.domain.upper[j]

    cdef double _compute_row_envelope_gap(self, Inequality row) noexcept nogil:
        cdef double envelope_gap = 0.0
        cdef Term term
        cdef int p
        for p in range(row.start, row.end):
            term = self.domain.terms[p]
            envelope_gap += self._compute_envelope_gap(term.column, term.slope)
            envelope_gap += self._compute_envelope_gap(term.square, term.curvature)
        return envelope_gap

    cdef double _compute_envelope_gap(self, int w, double coefficient) noexcept nogil:
        """Return how much the envelopes let a term underestimate its value at the LP solution."""
        cdef int k = w - self.formulation.factors
        if k < 0 or coefficient == 0 or not self.formulation.functions.empty():
            return max(coefficient * self._error[w], 0.0)
        cdef int i = self.formulation.first[k], j = self.formulation.second[k]
        if i == j and coefficient > 0:
            return max(coefficient * self._error[w], 0.0)
        cdef double x = self.relaxation.z[i], y = self.relaxation.z[j]
        cdef double below = y - self.domain.lower[j], above = self.domain.upper[j] - y
        if coefficient < 0:
            below, above = above, below
        below, above = below * (x - self.domain.lower[i]), above * (self.domain.upper[i] - x)
        return fabs(coefficient) * min(below, above) if below + above >= 0 else 0.0

    cdef void _distribute_row_violations(self) noexcept nogil:
        """Distribute each row's violation among the products whose errors increase it.

        A violation has less weight if the row's envelope gap is much larger than the violation.
        """
        cdef int index, p
        cdef double activity, positive_error, size, value, excess, score
        cdef const double *z = self.relaxation.z.data()
        cdef const double *error = self._error.data()
        cdef Inequality row
        cdef Term term
        self._term_violation.assign(self.formulation.width, 0.0)
        self.max_violation = 0.0
        for index in self._nonlinear_rows:
            row = self.domain.rows[index]
            activity = positive_error = size = 0.0
            for p in range(row.start, row.end):
                term = self.domain.terms[p]
                value = term.slope * error[term.column] + term.curvature * error[term.square]
                positive_error += max(value, 0.0)
                value += term.slope * z[term.column] + term.curvature * z[term.square]
                activity, size = activity + value, size + fabs(value)
            self.domain.work_counter.work += 0.004 * (row.end - row.start)
            if row.objective_weight != 0:
                excess = positive_error / 2  # the objective has two rows, one for each formulation
            else:
                excess = activity - row.side
                self.max_violation = max(self.max_violation, excess / (1 + fabs(row.side)))
            if excess > 1e-10 and positive_error > 0:
                score = excess / (positive_error * (positive_error + size))
                if row.objective_weight == 0:
                    score *= max(
                        excess / max(self._compute_row_envelope_gap(row), positive_error), 1e-3
                    )
                for p in range(row.start, row.end):
                    term = self.domain.terms[p]
                    self._term_violation[term.column] += score * max(
                        term.slope * error[term.column], 0.0
                    )
                    value = term.curvature * error[term.square]
                    self._term_violation[term.square] += score * max(value, 0.0)

    cdef void _compute_lagrangian_costs(self) noexcept nogil:
        """Compute each product's cost in the Lagrangian of all rows except its envelopes."""
        cdef int row, p
        self._lagrangian_cost = self.relaxation.reduced_costs
        for row in range(
            self.relaxation.rows.original_row_count, self.relaxation.lp.get_row_count()
        ):
            if self.relaxation.lp.duals[row] > 0:
                if self.relaxation.rows.tags[row].kind in (MCCORMICK, TANGENT, ESTIMATOR):
                    p = self.relaxation.lp.starts[row]
                    self._lagrangian_cost[self.relaxation.lp.columns[p]] += (
                        self.relaxation.lp.duals[row] * self.relaxation.lp.values[p]
                    )

    cdef void _score_factors(self) noexcept nogil:
        """Divide each product's scores between its factors, in proportion to relative width."""
        cdef int i, j, k, w
        cdef double width, root_width, size, cost_increase, fraction
        for j in range(self.formulation.factors):
            width = self.domain.upper[j] - self.domain.lower[j]
            root_width = self.domain.root_upper[j] - self.domain.root_lower[j]
            size = fabs(self.relaxation.z[j])
            self._relative_width[j] = 0.0
            if width == INFINITY:
                self._relative_width[j] = UNBOUNDED_WIDTH * (
                    max(self.domain.lower[j], -self.domain.upper[j]) < MAX_BRANCHING_BOUND
                )
            elif width > MIN_RELATIVE_WIDTH * (size if size > width else max(1e-2, size)):
                self._relative_width[j] = width / (
                    root_width if root_width < 1e6 else width + size + 1
                )
        self._cost_score.assign(self.formulation.factors, 0.0)
        self._violation_score.assign(self.formulation.factors, 0.0)
        for k in range(self.formulation.products):
            i, j = self.formulation.first[k], self.formulation.second[k]
            w = self.formulation.factors + k
            if i == j and self._error[w] > 0:
                continue  # a tangent removes this error
            if not self.formulation.functions.empty():
                if not self.formulation.locks[k] & get_lock_flag(self._error[w]):
                    continue
            if self._relative_width[i] > 0 and self._relative_width[j] > 0:
                cost_increase = max(0.0, self._error[w] * self._lagrangian_cost[w])
                fraction = self._relative_width[i] / (
                    self._relative_width[i] + self._relative_width[j]
                )
                if max(self._relative_width[i], self._relative_width[j]) == UNBOUNDED_WIDTH:
                    # Branching on a half-line does not terminate, unlike on a finite integer range.
                    if self.formulation.integer[i if fraction < 0.5 else j] and fraction != 0.5:
                        fraction = fraction < 0.5
                self._cost_score[i] += fraction * cost_increase
                self._cost_score[j] += (1 - fraction) * cost_increase
                self._violation_score[i] += fraction * self._term_violation[w]
                self._violation_score[j] += (1 - fraction) * self._term_violation[w]
