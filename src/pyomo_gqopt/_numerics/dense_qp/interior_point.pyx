"""Mehrotra's predictor-corrector method on the normal equations, for quadratic rows too.

Every finite side of a row, and every quadratic row, is a constraint g(x) + s = 0 with slack s and
multiplier z. An equality has no slack, and enters with a large weight as a proximal step.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_blas cimport dsyrk, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from pyomo_gqopt._numerics.dense_qp.certificate cimport Certifier, Subproblem
from pyomo_gqopt._numerics.vectors cimport axpy, dot

import numpy as np

cdef int MAX_ITERATIONS = 50
cdef int MAX_CORRECTORS = 3
cdef int FIRST_FARKAS_TEST = 7  # the iteration
cdef double STALLED_STEP = 0.1
cdef double EQUALITY_WEIGHT = 1e8
cdef double MIN_COMPLEMENTARITY = 1e-3  # as a fraction of the mean of s·z
# In typical ranges; a larger side would distort the starting point, and is omitted.
cdef double LARGE_BOUND = 1e7
cdef double REGULARISATION = 1e-13


@cython.final
cdef class InteriorPoint:
    """Solves the QP loaded in `sub`, from a cold start."""

    cdef Certifier dense
    cdef Subproblem sub
    cdef double bound, value
    # Constraint i is signs[i] · (value of rows[i] − rhs[i]) ≤ 0. The quadratic rows follow the rows
    # of (I; A).
    cdef Py_ssize_t count
    cdef Py_ssize_t[::1] rows
    cdef double[::1] signs, rhs
    cdef double[::1] penalties  # the weight of an equality, 0 for an inequality
    cdef double[::1] s, z, ds, dz
    cdef double[::1] constraint_values  # g(x)
    cdef double[::1] targets  # for the products s·z
    cdef double[::1] gradient
    cdef double[::1] activities, row_weights, dx  # by row
    cdef double[:, ::1] jacobian  # A, then the gradients of the quadratic rows
    cdef double[:, ::1] weighted_jacobian
    cdef double[:, ::1] H  # its lower triangle, and then its Cholesky factor

    def __init__(self, Certifier dense, Subproblem sub):
        cdef Py_ssize_t row_count = sub.row_count + dense.b.shape[0]
        self.dense, self.sub = dense, sub
        self.rows = np.zeros(2 * row_count, dtype=np.intp)
        self.signs, self.rhs, self.penalties = np.zeros((3, 2 * row_count))
        self.s, self.z, self.ds, self.dz, self.constraint_values, self.targets = np.zeros(
            (6, 2 * row_count)
        )
        self.activities, self.row_weights, self.dx = np.zeros((3, row_count))
        self.gradient, self.H = np.zeros(sub.n), np.zeros((sub.n, sub.n))
        self.jacobian = np.vstack([np.asarray(dense.A), np.asarray(dense.a)])
        self.weighted_jacobian = np.zeros((row_count - sub.n + 1, sub.n))  # never empty, for BLAS

    def solve(self):
        """Return whether the QP is solved, a valid bound, and the solution's value or inf."""
        with nogil:
            self._initialise_iterate()
            self._run_iterations()
        return self.sub.is_solved(self.bound, self.value), self.bound, self.value

    cdef void _run_iterations(self) noexcept nogil:
        cdef int iteration
        for iteration in range(MAX_ITERATIONS + 1):
            self._write_multipliers()
            if iteration >= FIRST_FARKAS_TEST and self.value == INFINITY:
                if self.dense.proves_infeasible(self.sub):
                    self.bound = INFINITY
                    return
            self.bound = self.dense.compute_bound(self.sub)
            if self.sub.is_solved(self.bound, self.value) or iteration == MAX_ITERATIONS:
                return
            if not self._factorise_normal_matrix():
                return
            self._take_step(self._compute_corrected_direction())
            self._evaluate_functions()

    cdef void _initialise_iterate(self) noexcept nogil:
        """Start inside the box and near the origin, with multipliers of the objective's size."""
        cdef double margin, size = 0.0
        cdef Py_ssize_t n = self.sub.n, i, j
        for j in range(n):
            margin = min(self.sub.upper[j] - self.sub.lower[j], self.dense.scale[j]) / 2
            self.sub.values[j] = min(
                max(0.0, self.sub.lower[j] + margin), self.sub.upper[j] - margin
            )
        self._list_constraints()
        self._evaluate_functions()
        for j in range(n):
            size += self.dense.scale[j] / n * (
                fabs(self.gradient[j]) + self.dense.P[j, j] * self.dense.scale[j]
            )
        size = size if size > 0 else 1.0
        for i in range(self.count):
            self.penalties[i] *= size
            self.s[i] = 0.0 if self.penalties[i] else max(-self.constraint_values[i], 0.5)
            self.z[i] = 0.0 if self.penalties[i] else size
            self.ds[i] = 0.0

    cdef void _list_constraints(self) noexcept nogil:
        cdef double lower, upper, row_scale
        cdef Py_ssize_t row, k
        self.count = 0
        for row in range(self.sub.row_count):
            lower, upper, row_scale = (
                self.sub.lower[row],
                self.sub.upper[row],
                self.dense.row_scales[row],
            )
            if upper < LARGE_BOUND * row_scale or lower == upper:
                self._append_constraint(row, 1 / row_scale, upper, lower == upper)
            if -LARGE_BOUND * row_scale < lower < upper:
                self._append_constraint(row, -1 / row_scale, lower, False)
        for k in range(self.dense.b.shape[0]):
            if self.dense.b[k] < LARGE_BOUND:
                self._append_constraint(self.sub.row_count + k, 1.0, self.dense.b[k], False)

    cdef void _append_constraint(
        self, Py_ssize_t row, double sign, double rhs, bint is_equality
    ) noexcept nogil:
        self.rows[self.count], self.signs[self.count], self.rhs[self.count] = row, sign, rhs
        self.penalties[self.count] = EQUALITY_WEIGHT if is_equality else 0.0
        self.count += 1

    cdef void _evaluate_functions(self) noexcept nogil:
        """Evaluate the objective, the constraints and their gradients at the iterate."""
        cdef const double *x = &self.sub.values[0]
        cdef Py_ssize_t n = self.sub.n, i, j, k, row
        cdef double product
        self.value = self.dense.evaluate_solution(self.sub)
        for j in range(n):
            self.gradient[j] = 2 * dot(&self.dense.P[j, 0], x, n) + self.sub.c[j]
        for row in range(self.sub.row_count):
            self.activities[row] = x[row]
        for k in range(self.dense.b.shape[0]):
            row = self.sub.row_count + k
            self.activities[row] = 0.0
            for j in range(n):
                product = dot(&self.dense.B[k, j, 0], x, n)
                self.jacobian[row - n, j] = 2 * product + self.dense.a[k, j]
                self.activities[row] += (product + self.dense.a[k, j]) * x[j]
        for i in range(self.count):
            self.constraint_values[i] = self.signs[i] * (
                self.activities[self.rows[i]] - self.rhs[i]
            )

    cdef void _write_multipliers(self) noexcept nogil:
        cdef Py_ssize_t i, row
        for row in range(self.sub.row_count):
            self.sub.multipliers[row] = 0.0
        for i in range(self.count):
            row = self.rows[i]
            if row < self.sub.row_count:
                self.sub.multipliers[row] -= self.signs[i] * self.z[i]
            else:
                self.sub.weights[row - self.sub.row_count] = self.z[i]

    cdef bint _factorise_normal_matrix(self) noexcept nogil:
        """Factorise H = ∇²L + Σ (z/s) ∇g ∇g'. Return False if rounding made it indefinite."""
        cdef int n = <int>self.sub.n, row_count = <int>self.jacobian.shape[0], failure = 0
        cdef double one = 1.0, zero = 0.0, root
        cdef Py_ssize_t i, j, k
        self.row_weights[:] = 0.0
        for i in range(self.count):
            self.row_weights[self.rows[i]] += self.signs[i] ** 2 * (
                self.penalties[i] if self.penalties[i] else self.z[i] / self.s[i]
            )
        for i in range(row_count):
            root = sqrt(self.row_weights[n + i])
            for j in range(n):
                self.weighted_jacobian[i, j] = root * self.jacobian[i, j]
        # Fortran's upper triangle is the lower triangle in row-major order.
        dsyrk("U", "N", &n, &row_count, &one, &self.weighted_jacobian[0, 0], &n, &zero,
              &self.H[0, 0], &n)
        for i in range(n):
            axpy(2.0, &self.dense.P[i, 0], &self.H[i, 0], i + 1)
            for k in range(self.dense.b.shape[0]):
                axpy(2 * self.sub.weights[k], &self.dense.B[k, i, 0], &self.H[i, 0], i + 1)
            self.H[i, i] = (self.H[i, i] + self.row_weights[i]) * (1 + REGULARISATION) + 1e-30
        dpotrf("U", &n, &self.H[0, 0], &n, &failure)
        return failure == 0

    cdef double _compute_corrected_direction(self) noexcept nogil:
        """Apply Mehrotra's corrector, then Gondzio's. Return the maximum step length."""
        cdef double gap = 1e-300, predicted = 0.0, inequalities = 1e-300
        cdef double length, previous, centre
        cdef Py_ssize_t i, _corrector
        self.targets[:] = 0.0
        length = min(self._compute_direction(), 1.0)
        for i in range(self.count):
            gap += self.s[i] * self.z[i]
            predicted += self._compute_complementarity(i, length)
            inequalities += self.penalties[i] == 0
        centre = min(predicted / gap, 0.9) ** 3 * gap / inequalities
        for i in range(self.count):
            self.targets[i] = centre - length * self.ds[i] * self.dz[i]
        length = self._compute_direction()
        for _corrector in range(MAX_CORRECTORS):
            if length > 0.95:
                break
            self._correct_centrality(centre, min(1.0, length + 0.25))
            previous, length = length, self._compute_direction()
            if length < 1.02 * previous:
                break
        if length < STALLED_STEP:  # the second-order terms are inaccurate; take a centring step
            self.targets[:] = 0.7 * gap / inequalities
            length = self._compute_direction()
        return length

    cdef inline double _compute_complementarity(self, Py_ssize_t i, double length) noexcept nogil:
        return (self.s[i] + length * self.ds[i]) * (self.z[i] + length * self.dz[i])

    cdef void _correct_centrality(self, double centre, double length) noexcept nogil:
        """Adjust `targets` so that each s·z is within a factor 10 of `centre` after the step."""
        cdef double product, clamped
        cdef Py_ssize_t i
        for i in range(self.count):
            product = self._compute_complementarity(i, length)
            clamped = min(max(product, centre / 10), 10 * centre)
            self.targets[i] += max(clamped - product, -10 * centre)

    cdef double _compute_direction(self) noexcept nogil:
        """Compute the Newton direction for `targets`. Return the maximum step with s, z ≥ 0."""
        cdef double correction, predicted_value, inverse_step = 1e-300
        cdef Py_ssize_t i, row
        for row in range(self.dx.shape[0]):
            self.dx[row] = -self.gradient[row] if row < self.sub.n else 0.0
        for i in range(self.count):
            if self.penalties[i]:
                correction = self.penalties[i] * self.constraint_values[i]
            else:
                correction = (self.targets[i] + self.z[i] * self.constraint_values[i]) / self.s[i]
            self.dx[self.rows[i]] -= self.signs[i] * (self.z[i] + correction)
        self._solve_normal_equations()
        for i in range(self.count):
            predicted_value = self.constraint_values[i] + self.signs[i] * self.dx[self.rows[i]]
            if self.penalties[i]:
                self.dz[i] = self.penalties[i] * predicted_value
            else:
                self.ds[i] = -predicted_value - self.s[i]
                self.dz[i] = (self.targets[i] + self.z[i] * predicted_value) / self.s[i]
                inverse_step = max(inverse_step, -self.ds[i] / self.s[i], -self.dz[i] / self.z[i])
        return 1 / inverse_step

    cdef void _solve_normal_equations(self) noexcept nogil:
        """dx ← M H⁻¹ M' dx, for M = (I; jacobian)."""
        cdef int n = <int>self.sub.n, stride = 1
        cdef Py_ssize_t row
        for row in range(self.jacobian.shape[0]):
            axpy(self.dx[n + row], &self.jacobian[row, 0], &self.dx[0], n)
        dtrsv("U", "T", "N", &n, &self.H[0, 0], &n, &self.dx[0], &stride)
        dtrsv("U", "N", "N", &n, &self.H[0, 0], &n, &self.dx[0], &stride)
        for row in range(self.jacobian.shape[0]):
            self.dx[n + row] = dot(&self.jacobian[row, 0], &self.dx[0], n)

    cdef void _take_step(self, double max_length) noexcept nogil:
        """Take the step, and keep each s·z above `MIN_COMPLEMENTARITY` times the mean.

        A short step stops at a smaller fraction of the distance to the boundary.
        """
        cdef double length = min(1.0, max_length * min(0.995, 0.85 + 0.15 * max_length)), mean = 0.0
        cdef Py_ssize_t i
        axpy(length, &self.dx[0], &self.sub.values[0], self.sub.n)
        for i in range(self.count):
            self.s[i] += length * self.ds[i]
            self.z[i] += length * self.dz[i]
            mean += self.s[i] * self.z[i] / self.count
        for i in range(self.count):
            if not self.penalties[i] and self.s[i] * self.z[i] < MIN_COMPLEMENTARITY * mean:
                if self.z[i] * self.z[i] > MIN_COMPLEMENTARITY * mean * mean:
                    self.s[i] = MIN_COMPLEMENTARITY * mean / self.z[i]
                else:
                    self.z[i] = MIN_COMPLEMENTARITY * mean / self.s[i]
