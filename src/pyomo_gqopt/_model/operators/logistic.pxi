@cython.internal
cdef class Logistic(ConvexConcave):
    """1/(1 + e⁻ˣ)"""

    cdef double compute_value(self, double p, double x) noexcept nogil:
        return _compute_logistic(x)

    cdef double compute_derivative(self, double p, double x) noexcept nogil:
        return 0.25 * pow(cosh(x / 2), -2.0)

    cdef double compute_second_derivative(self, double p, double x) noexcept nogil:
        return -tanh(x / 2) * self.compute_derivative(p, x)

    cdef double compute_inverse(self, double p, double y, double inside) noexcept nogil:
        return log(y / (1 - y))


cdef inline double _compute_logistic(double x) noexcept nogil:
    return exp(min(x, 0.0)) / (1 + exp(-fabs(x)))
