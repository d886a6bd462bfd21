"""Short vector operations, compiled for each instruction set."""

cdef extern from "vectors.h" nogil:
    # x'y
    double dot "gqopt_dot"(const double *x, const double *y, Py_ssize_t n) noexcept
    # y += a·x, where x and y do not overlap
    void axpy "gqopt_axpy"(double a, const double *x, double *y, Py_ssize_t n) noexcept
