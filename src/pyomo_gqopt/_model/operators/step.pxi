@cython.internal
cdef class Step(Floor):
    """1 if x ≥ 0, else 0: the value of a condition. The search treats x < 0 as x ≤ −p."""

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return NAN if isnan(x) else <double>(_snap_to_jump(x, p) >= 0)

    cdef Interval compute_preimage(self, double p, Interval x, Interval w) noexcept nogil:
        if w.low > 1 or w.high < 0:
            return EMPTY_INTERVAL
        cdef double low = _get_min_from_jump(0.0, p, x) if w.low > 0 else x.low
        cdef double high = _get_max_below_jump(0.0, p, x) if w.high < 1 else x.high
        return Interval(max(x.low, low), min(x.high, high))

    cdef Line compute_estimator(self, double p, Interval x, double at, double side) noexcept nogil:
        """The big-M rows x ≤ high·w and x ≥ low·(1 − w)."""
        if not (-INFINITY < x.low < 0 if side < 0 else 0 < x.high < INFINITY):
            return NO_LINE
        return Line(1 / x.high, -LIBRARY_ERROR) if side > 0 else Line(1 / x.low, -1 - LIBRARY_ERROR)
