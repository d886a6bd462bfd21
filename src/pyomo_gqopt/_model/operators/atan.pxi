@cython.internal
cdef class Atan(ConvexConcave):
    """The inverse of tan."""

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return atan(x)

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        return 1 / (1 + x * x)

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        return -2 * x / ((1 + x * x) * (1 + x * x))

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        return tan(y)
