@cython.internal
cdef class Tanh(ConvexConcave):
    """sinh(x)/cosh(x)"""

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return tanh(x)

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        return pow(cosh(x), -2.0)

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        return -2 * tanh(x) * pow(cosh(x), -2.0)

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        return atanh(y)
