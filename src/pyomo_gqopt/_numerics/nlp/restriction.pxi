cdef double MAX_OPERATIONS = 1e9  # of one factorisation, which cannot be interrupted


cdef struct Monomial:
    # value·x[first]·x[second], where the index after the last variable stands for 1
    int row, first, second
    double value


cdef struct FunctionTerm:
    # call(u[column]), which is subtracted from the row
    int row, column
    Call call


@cython.final
@cython.internal
cdef class Restriction:
    """The problem in the variables that a box does not fix, scaled: x = scale·u.

    min g[m](u) with lower ≤ (u, g[:m](u)) ≤ upper. Rows that are constant or redundant are omitted.
    """

    cdef int n, m
    cdef vector[double] lower, upper, start
    cdef SparseLdl system
    cdef double work, objective_scale, objective_weight
    cdef vector[int] row_indices  # in the problem
    cdef vector[double] row_scales  # divisors

    cdef vector[Monomial] _all_terms, _terms
    cdef vector[FunctionTerm] _function_terms
    cdef const Call[::1] _calls
    cdef vector[int] _row_starts, _index_map, _results, _arguments
    cdef const double[::1] _row_lower, _row_upper
    cdef vector[double] _x, _scales, _box_lower, _box_upper
    cdef vector[Entry] _entries
    cdef bint _is_within_budget

    def __init__(self, problem):
        cdef const int64_t[::1] rows, firsts, seconds
        cdef const double[::1] values
        cdef Py_ssize_t p
        rows, firsts, seconds, values = collect_terms(problem)
        for p in range(rows.shape[0]):
            self._all_terms.push_back(Monomial(rows[p], firsts[p], seconds[p], values[p]))
        self._results, self._arguments, self._calls = problem.functions
        zeros = np.zeros(self._results.size())
        self._row_lower = np.r_[problem.row_lower, zeros, -INFINITY]
        self._row_upper = np.r_[problem.row_upper, zeros, INFINITY]
        self._row_starts = np.searchsorted(rows, np.arange(len(self._row_lower) + 1)).tolist()
        self.system, self.objective_weight = SparseLdl(), 1.0

    cdef bint restrict_to_box(
        self, const double[::1] x, const double[::1] lower, const double[::1] upper
    ) noexcept nogil:
        """Restrict the problem to the box, with the starting point `x`.

        Returns False if all variables are fixed or a factorisation exceeds `MAX_OPERATIONS`.
        """
        cdef int row
        self._select_variables(x, lower, upper)
        self.m = 0
        self.row_indices.clear()
        self.row_scales.clear()
        self._terms.clear()
        self._function_terms.clear()
        for row in range(self._row_lower.shape[0]):
            self._add_row(row)
        self.work += 0.01 * (self._all_terms.size() + self._x.size())
        return self.n > 0 and self._build_kkt_pattern()

    cdef void _select_variables(
        self, const double[::1] x, const double[::1] lower, const double[::1] upper
    ) noexcept nogil:
        """Select the free variables. Scale each by its width and, if that is large, also by `x`."""
        cdef int j, count = x.shape[0]
        cdef double width, size
        self._x.assign(count + 1, 1.0)
        self._scales = self._box_lower = self._box_upper = self._x
        self._index_map.assign(count + 1, -1)
        self.lower.clear()
        self.upper.clear()
        self.start.clear()
        for j in range(count):
            self._box_lower[j], self._box_upper[j] = lower[j], upper[j]
        self._restrict_to_smooth_pieces(x)
        for j in range(count):
            self._x[j] = min(max(x[j], self._box_lower[j]), self._box_upper[j])
            width, size = self._box_upper[j] - self._box_lower[j], max(1.0, fabs(self._x[j]))
            if width > 1e-9 * size:
                size = size if isinf(width) else min(width, sqrt(size * min(width, 1e4 * size)))
                self._scales[j], self._index_map[j] = size, self.start.size()
                self.lower.push_back(self._box_lower[j] / size)
                self.upper.push_back(self._box_upper[j] / size)
                self.start.push_back(self._x[j] / size)
            else:
                self._scales[j] = self._box_lower[j] = self._box_upper[j] = self._x[j]
        self.n = self.start.size()
        self.start.push_back(1.0)

    cdef void _restrict_to_smooth_pieces(self, const double[::1] x) noexcept nogil:
        """Restrict each argument to a piece of its function's domain that has no discontinuity."""
        cdef int k, j, w
        cdef Interval piece
        cdef double step_value, margin
        for k in range(<int>self._results.size()):
            j, w = self._arguments[k], self._results[k]
            piece = table.domain(&self._calls[k])
            if table.has_jumps(self._calls[k].op):
                step_value = min(max(round(x[w]), self._box_lower[w]), self._box_upper[w])
                self._box_lower[w] = self._box_upper[w] = step_value
                piece = table.preimage(&self._calls[k], piece, Interval(step_value, step_value))
                margin = 1e-8 * (fabs(x[j]) + 1 / max(fabs(self._calls[k].scale), 1.0))
                piece = Interval(piece.low + margin, piece.high - margin)
            self._box_lower[j] = min(max(self._box_lower[j], piece.low), self._box_upper[j])
            self._box_upper[j] = max(min(self._box_upper[j], piece.high), self._box_lower[j])

    cdef void _add_row(self, int row) noexcept nogil:
        """Add `row`, divided by its largest coefficient or slope. The objective comes last."""
        cdef size_t p, first_term = self._terms.size()
        cdef double constant = 0.0, scale = 0.0, min_activity = 0.0, max_activity = 0.0
        cdef double value, low, high
        cdef bint is_objective = row == self._row_lower.shape[0] - 1
        cdef Monomial term
        cdef int i, j, k = row + 1 + self._results.size() - self._row_lower.shape[0]
        cdef bint has_function = k >= 0 and not is_objective
        cdef FunctionTerm function
        if has_function:
            j = self._arguments[k]
            function = FunctionTerm(self.m, self._index_map[j], self._calls[k])
            if table.has_jumps(function.call.op):
                return
            has_function = function.column >= 0
            constant = 0.0 if has_function else -table.value(&function.call, self._x[j])
            function.call.scale *= self._scales[j]
        for p in range(self._row_starts[row], self._row_starts[row + 1]):
            term = self._all_terms[p]
            i, j = self._index_map[term.first], self._index_map[term.second]
            value = term.value * self._scales[term.first] * self._scales[term.second]
            # A row left with negligible terms must not have its rounding errors magnified.
            scale = max(scale, 0.0 if is_objective else 1e-5 * min(fabs(term.value), 1.0))
            if max(i, j) < 0 or value == 0:
                constant += value
                continue
            i, j = max(i, j), self.n if min(i, j) < 0 else min(i, j)
            self._terms.push_back(Monomial(self.m, i, j, value))
            if j < self.n:
                value *= max(1.0, fabs(self.start[i]), fabs(self.start[j]))
            scale = max(scale, fabs(value))
            self._compute_term_range(term, &low, &high)
            min_activity, max_activity = min_activity + low, max_activity + high
        low, high = self._row_lower[row] - constant, self._row_upper[row] - constant
        if low < high:
            low, high = (
                -INFINITY if min_activity >= low else low,
                INFINITY if max_activity <= high else high,
            )
        if has_function:
            value = fabs(table.derivative(&function.call, self.start[function.column]))
            scale = max(scale, min(value, 1e3 * scale) if isfinite(value) else 0.0)
            function.call.weight /= scale
            self._function_terms.push_back(function)
        elif is_objective:
            scale = self.objective_scale = scale / self.objective_weight
        elif first_term == self._terms.size() or not (isfinite(low) or isfinite(high)):
            self._terms.resize(first_term)
            return
        for p in range(first_term, self._terms.size()):
            self._terms[p].value = self._terms[p].value / scale
        if not is_objective:
            self.lower.push_back(low / scale)
            self.upper.push_back(high / scale)
            self.row_indices.push_back(row)
            self.row_scales.push_back(scale)
            self.m += 1

    cdef inline void _compute_term_range(
        self, Monomial term, double *low, double *high
    ) noexcept nogil:
        cdef double a = term.value * self._box_lower[term.first]
        cdef double b = term.value * self._box_upper[term.first]
        cdef double c = self._box_lower[term.second], d = self._box_upper[term.second]
        low[0], high[0] = min(a * c, a * d, b * c, b * d), max(a * c, a * d, b * c, b * d)
        if isnan(a * c) or isnan(a * d) or isnan(b * c) or isnan(b * d):
            low[0], high[0] = -INFINITY, INFINITY

    cdef bint _build_kkt_pattern(self) noexcept nogil:
        """Build the KKT pattern: the diagonal, then each term's Jacobian and Hessian entries."""
        cdef Monomial term
        cdef FunctionTerm function
        cdef int i
        self._entries.clear()
        for i in range(self.n + self.m):
            self._entries.push_back(Entry(i, i))
        for term in self._terms:
            if term.row < self.m:
                self._entries.push_back(Entry(self.n + term.row, term.first))
            if term.row < self.m and term.second < self.n:
                self._entries.push_back(Entry(self.n + term.row, term.second))
            if term.second < self.n:
                self._entries.push_back(Entry(term.first, term.second))
        for function in self._function_terms:
            self._entries.push_back(Entry(self.n + function.row, function.column))
            self._entries.push_back(Entry(function.column, function.column))
        if self._entries.size() != self.system.entries.size() or memcmp(
            self._entries.data(), self.system.entries.data(), self._entries.size() * sizeof(Entry)
        ):
            self.system.entries.swap(self._entries)
            self._is_within_budget = self.system.analyse_pattern(self.n + self.m, MAX_OPERATIONS)
            self.work += 0.25 * (self.n + self.m) + 0.002 * self.system.operations
        return self._is_within_budget

    cdef void unscale_solution(self, const vector[double] &u, double[::1] x) noexcept nogil:
        cdef int j
        for j in range(x.shape[0]):
            x[j] = self._x[j] if self._index_map[j] < 0 else self._scales[j] * u[self._index_map[j]]
            x[j] = min(max(x[j], self._box_lower[j]), self._box_upper[j])

    cdef bint evaluate_rows(self, const vector[double] &u, vector[double] &g) noexcept nogil:
        """Write g(u), where the last entry of `u` is 1. Return False if a value is not finite."""
        cdef Monomial term
        cdef FunctionTerm function
        cdef double total = 0.0, value
        g.assign(self.m + 1, 0.0)
        for term in self._terms:
            value = term.value * u[term.first] * u[term.second]
            g[term.row] += value
            total += value
        for function in self._function_terms:
            value = table.value(&function.call, u[function.column])
            g[function.row] -= value
            total += value
        self.work += 0.002 * self._terms.size() + 0.03 * self._function_terms.size()
        return isfinite(total)

    cdef void compute_derivatives(
        self, const vector[double] &u, const vector[double] &y, vector[double] &slope
    ) noexcept nogil:
        """For L = y'g, write ∇L to `slope`, and [[−∇²L, J'], [J, 0]] to the KKT matrix."""
        cdef double *entry = self.system.values.data() + self.n + self.m
        cdef Monomial term
        cdef FunctionTerm function
        cdef double first, second
        slope.assign(self.n + self.m, 0.0)
        for term in self._terms:
            first, second = term.value * u[term.second], term.value * u[term.first]
            slope[term.first] += y[term.row] * first
            if term.row < self.m:
                entry[0], entry = first, entry + 1
            if term.second < self.n:
                slope[term.second] += y[term.row] * second
                if term.row < self.m:
                    entry[0], entry = second, entry + 1
                entry[0] = -y[term.row] * term.value * (1 + (term.first == term.second))
                entry += 1
        for function in self._function_terms:
            first = _clamp_derivative(table.derivative(&function.call, u[function.column]))
            second = _clamp_derivative(table.second_derivative(&function.call, u[function.column]))
            slope[function.column] -= y[function.row] * first
            entry[0], entry[1], entry = -first, y[function.row] * second, entry + 2
        self.work += 0.003 * self._terms.size() + 0.06 * self._function_terms.size()

    cdef bint factorise_kkt(self, const vector[double] &diagonal, double shift) noexcept nogil:
        """Factorise the KKT matrix with `diagonal` and `shift`.

        Returns whether the inertia is correct: the reduced Hessian is positive definite.
        """
        cdef int i
        for i in range(self.n + self.m):
            self.system.values[i] = diagonal[i] + shift if i < self.n else -diagonal[i]
        self.work += 0.3 + 0.02 * (self.n + self.m) + 0.0006 * self.system.operations
        return self.system.factorise() == self.n

    cdef double compute_violation(self, const vector[double] &g) noexcept nogil:
        cdef double max_violation = 0.0
        cdef int i
        for i in range(self.m):
            max_violation = max(
                max_violation, self.lower[self.n + i] - g[i], g[i] - self.upper[self.n + i]
            )
        return max_violation


cdef inline double _clamp_derivative(double derivative) noexcept nogil:
    """Clamp `derivative`, which may be infinite on the boundary of a domain."""
    return 0.0 if isnan(derivative) else min(max(derivative, -1e12), 1e12)
