@cython.internal
cdef class Asin(ConcaveConvex):
    """The inverse of sin. That of cos is π/2 less this."""

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return asin(x)

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        return 1 / sqrt((1 - x) * (1 + x))

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        return x * pow((1 - x) * (1 + x), -1.5)

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        return sin(y)

    cdef Interval get_domain(self, double p) noexcept nogil:
        return Interval(-1.0, 1.0)
