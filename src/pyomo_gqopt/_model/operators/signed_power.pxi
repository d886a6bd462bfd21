@cython.internal
cdef class SignedPower(ConcaveConvex):
    """x·|x|ᵖ⁻¹ for p > 1, as in the loss of pressure along a pipe."""

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return copysign(pow(fabs(x), p), x)

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        return p * pow(fabs(x), p) / fabs(x) if isfinite(x) and x != 0 else fabs(x)

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        return copysign(p * (p - 1) * pow(fabs(x), p - 2), x)

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        return copysign(pow(fabs(y), 1 / p), y)
