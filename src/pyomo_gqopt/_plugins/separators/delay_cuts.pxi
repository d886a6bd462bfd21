# A tangent's value is at most this multiple of the LP's, and its load is below the capacity.
cdef double MAX_DELAY_GROWTH = 4.0, MIN_SPARE_FRACTION = 1e-4
cdef double DELAY_MARGIN = 1e-11  # of a cut's terms, for rounding errors in the row and the tangent


@cython.final
cdef class DelayCuts:
    """Perspective cuts for queueing delays t ≥ φ(load), where a binary s = 0 forces load = 0.

    With t₀ the lower bound of t, the tangent at a is t − t₀ ≥ φ'(a)·load + (φ(a) − aφ'(a) − t₀)·s.
    If at most one of several binaries is 1, the right-hand sides of their delays for one t add up.
    """

    def __init__(self, NodeRows rows, delays):
        self._rows = rows
        self._group_starts, self._variables, self._indicators, self._parameters = delays[:4]
        self._load_columns, self._load_weights = delays[4:]
        self._tangents.resize(len(delays.indicators))

    cdef void separate(self, const double *z, double tolerance) noexcept nogil:
        cdef int group, delay
        cdef double t, t_min, total
        for group in range(self._variables.shape[0]):
            t, t_min = z[self._variables[group]], self._parameters[self._group_starts[group], 3]
            total = 0.0
            for delay in range(self._group_starts[group], self._group_starts[group + 1]):
                total += self._compute_tangent(delay, t, z)
            if not (total > 1e-9 and t_min + total - t > tolerance * (1e-2 + total)):
                continue
            self._rows.lp.append_entry(self._variables[group], 1.0)
            for delay in range(self._group_starts[group], self._group_starts[group + 1]):
                self._rows.add_term(
                    self._load_columns[delay],
                    -self._tangents[delay].first * self._load_weights[delay],
                )
                self._rows.add_term(self._indicators[delay], -self._tangents[delay].second)
            self._rows.finish_cut(t_min, TANGENT, False)
        self._rows.domain.work_counter.work += 0.02 * self._load_columns.shape[0]

    cdef double _compute_tangent(self, int delay, double t, const double *z) noexcept nogil:
        """Store the coefficients of the load and of s, and return their terms' sum at z."""
        cdef double capacity = self._parameters[delay, 0], shift = self._parameters[delay, 1]
        cdef double numerator = self._parameters[delay, 2], t_min = self._parameters[delay, 3]
        cdef double load = self._load_weights[delay] * z[self._load_columns[delay]]
        cdef double s = z[self._indicators[delay]], divisor = max(s, 1e-6)
        cdef double height = max((t - t_min) / divisor + t_min + shift, numerator / capacity)
        cdef double spare = max(capacity - load / divisor, numerator / (MAX_DELAY_GROWTH * height))
        spare = min(max(spare, MIN_SPARE_FRACTION * capacity), capacity)
        if s < 1e-6:  # a typical tangent, which remains useful once s is positive
            spare = min(max(numerator / (t + shift + 1e-300), 0.01 * capacity), capacity)
        cdef double slope = numerator / (spare * spare)
        cdef double intercept = slope * (2 * spare - capacity) - shift - t_min
        cdef double size = slope * capacity + fabs(shift) + fabs(t_min)
        intercept -= DELAY_MARGIN * size
        if fabs(intercept) < 1e-7 * size:  # a tiny entry would harm the LP
            intercept = -1e-7 * size
        self._tangents[delay] = pair[double, double](slope, intercept)
        return slope * load + intercept * s
