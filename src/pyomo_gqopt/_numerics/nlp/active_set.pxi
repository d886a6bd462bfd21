cdef int MAX_POLISHING_STEPS = 10
cdef double ACTIVE_TOLERANCE = 1e-6


@cython.final
@cython.internal
cdef class ActiveSetNewton:
    """Newton's method on the rows and bounds that are nearly active, or that a step violates."""

    cdef Restriction model
    cdef vector[double] u
    cdef vector[double] _y, _g, _side, _diagonal, _step
    cdef bint _optimise

    def __init__(self, Restriction model):
        self.model = model

    cdef void run(self, bint optimise, double[::1] multipliers) noexcept nogil:
        """Iterate to a stationary point if `optimise`, else to the nearest feasible point.

        `multipliers`, by row of the problem, are updated in place. If None, they are estimated.
        """
        cdef int i, n = self.model.n, m = self.model.m
        cdef double scale = self.model.objective_scale or 1.0
        self.u, self._optimise = self.model.start, optimise
        self._side.assign(n + m, NAN)
        self._diagonal.resize(n + m)
        self._y.assign(m + 1, 0.0)
        self._y[m] = -1.0 if optimise else 0.0
        if multipliers is None:
            self._iterate(optimise and m > 0)
            return
        for i in range(m):
            self._y[i] = multipliers[self.model.row_indices[i]] * self.model.row_scales[i] / scale
        self._iterate(False)
        for i in range(m):
            multipliers[self.model.row_indices[i]] = self._y[i] * scale / self.model.row_scales[i]

    cdef void _iterate(self, bint estimates_multipliers) noexcept nogil:
        cdef int steps, i, n = self.model.n, m = self.model.m
        cdef double previous, largest = INFINITY
        for steps in range(MAX_POLISHING_STEPS):
            self._activate_constraints(0, n, self.u.data(), 0.0 if steps else ACTIVE_TOLERANCE)
            for i in range(n):
                self.u[i] = self.u[i] if isnan(self._side[i]) else self._side[i]
            if not self.model.evaluate_rows(self.u, self._g):
                return
            self._activate_constraints(n, m, self._g.data(), 0.0 if steps else ACTIVE_TOLERANCE)
            # A strongly regularised first solve gives a least-squares estimate of the multipliers.
            if estimates_multipliers and not steps and not self._solve_newton_system(1.0, False):
                return
            if not self._solve_newton_system(1e-7 if self._optimise else 1e-3, True):
                return
            previous, largest = largest, 0.0
            for i in range(n):
                largest = max(largest, fabs(self._step[i]))
            if not largest < 1e6:
                return
            for i in range(n):
                self.u[i] += self._step[i] if isnan(self._side[i]) else 0.0
            if largest < 1e-13 or previous / 2 < largest < 1e-8:  # rounding errors dominate
                return

    cdef void _activate_constraints(
        self, int first, int count, const double *values, double tolerance
    ) noexcept nogil:
        cdef int i
        for i in range(first, first + count):
            if values[i - first] <= self.model.lower[i] + tolerance:
                self._side[i] = self.model.lower[i]
            elif values[i - first] >= self.model.upper[i] - tolerance:
                self._side[i] = self.model.upper[i]

    cdef bint _solve_newton_system(self, double regularisation, bint correct_rows) noexcept nogil:
        cdef int i, n = self.model.n, m = self.model.m
        self.model.compute_derivatives(self.u, self._y, self._step)
        for i in range(n + m):
            if i < n and not isnan(self._side[i]):
                self._diagonal[i], self._step[i] = 1e30, 0.0
            elif i < n:
                self._diagonal[i] = 0.0
            elif isnan(self._side[i]):
                self._diagonal[i] = 1e30
            else:
                self._diagonal[i] = 1e-8
                self._step[i] = correct_rows * (self._side[i] - self._g[i - n])
        if not self.model.factorise_kkt(self._diagonal, regularisation):
            if correct_rows or not self.model.factorise_kkt(self._diagonal, 1e4):
                return False
        self.model.system.solve(self._step)
        for i in range(m if self._optimise else 0):
            self._y[i] -= self._step[n + i]
        return True
