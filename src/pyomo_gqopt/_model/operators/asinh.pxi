@cython.internal
cdef class Asinh(ConvexConcave):
    """The inverse of sinh."""

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return asinh(x)

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        return 1 / hypot(1.0, x)

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        return -x * pow(1 + x * x, -1.5)

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        return sinh(y)
