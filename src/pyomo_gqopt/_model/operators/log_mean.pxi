@cython.internal
cdef class LogMean(Log):
    """(x − 1)/log(x) for x > 0, and 1 at 1: the logarithmic mean of x and 1."""

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        if x == 0 or isinf(x):
            return 1 / fabs(x)
        if fabs(log(x)) < 1:
            return _sum_exprel_series(log(x), 1) / x
        return (1 - self.compute_value(p, x) / x) / log(x)

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        if fabs(log(x)) < 1:
            return (_sum_exprel_series(log(x), 2) - _sum_exprel_series(log(x), 1)) / (x * x)
        return (self.compute_value(p, x) / x - 2 * self.compute_derivative(p, x)) / (x * log(x))

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        return exp(_invert_piece(<Operator>TABLE[<int>EXPREL], p, y, REAL_LINE, INCREASING))

    cdef double compute_limit(self, double p, double x, int towards) noexcept nogil:
        return x if x == 0 or x == 1 or isinf(x) else (x - 1) / log(x)
