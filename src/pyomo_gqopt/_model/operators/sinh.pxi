@cython.internal
cdef class Sinh(ConcaveConvex):
    """(eˣ − e⁻ˣ)/2"""

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return sinh(x)

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        return cosh(x)

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        return sinh(x)

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        return asinh(y)
