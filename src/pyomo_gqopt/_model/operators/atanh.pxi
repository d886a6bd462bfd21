@cython.internal
cdef class Atanh(ConcaveConvex):
    """The inverse of tanh, for |x| < 1."""

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return atanh(x) if fabs(x) < 1 else NAN

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        return 1 / ((1 - x) * (1 + x))

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        return 2 * x * pow((1 - x) * (1 + x), -2.0)

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        return tanh(y)

    cdef Interval get_domain(self, double p) noexcept nogil:
        return Interval(-1.0, 1.0)

    cdef double compute_limit(self, double p, double x, int towards) noexcept nogil:
        return atanh(x)
