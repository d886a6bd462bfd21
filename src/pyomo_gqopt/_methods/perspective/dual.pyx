"""Maximises the Lagrangian dual of a perspective relaxation.

With the rows dualised, r = cost − A'y, the bound is y'b plus, for each group, the minimum over its
indicator z of z·v, where v = r[indicator] + Σ min(d·ξ² + r·ξ) over the members' ranges and x = z·ξ.
Proximal terms on z and on nearly linear ξ make that differentiable. A semismooth Newton method
maximises it, and the proximal centres then move to the minimisers.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libcpp.vector cimport vector
from scipy.linalg.cython_blas cimport dgemv, dsyrk
from scipy.linalg.cython_lapack cimport dposv

import numpy as np

from pyomo_gqopt._model import tolerances

include "newton_system.pxi"

cdef double CANCELLATION = tolerances.CANCELLATION
cdef double MIN_DAMPING = 1e-10, STEP_GROWTH = 5.0
cdef double MAX_RELATIVE_STEP = 1e6  # a larger proximal step amplifies the rounding errors in r
cdef double NEGLIGIBLE_RESIDUAL = 1e-12
cdef int MAX_ITERATIONS = 1000, MAX_LINE_SEARCH_STEPS = 30
cdef signed char FREE = -1


@cython.final
cdef class PerspectiveDual:
    """Call `start_node`, then `maximise_bound` until it returns True. `bound` is always valid.

    `duals` and `group_costs` are the y and v of `bound`. `values` holds each ξ, then each z.
    """

    cdef readonly double bound, magnitude, work
    cdef readonly object duals, values, group_costs
    cdef int _n, _m, _iterations
    cdef const int[::1] _group_starts, _starts, _rows
    cdef const double[::1] _entries, _squares, _cost, _lower, _upper
    cdef const double[::1] _row_lower, _row_upper, _row_curvatures, _row_floors
    cdef double[::1] _duals, _values, _group_costs
    cdef vector[signed char] _states
    cdef vector[int] _groups  # those that are not fixed to 0
    cdef vector[double] _centres, _reduced, _reduced_step, _weights, _inverse_curvatures
    cdef vector[double] _y, _activity, _row_sizes, _sides, _direction, _trial_costs
    cdef double _constant, _step, _damping, _value, _penalty, _slope, _curvature
    cdef NewtonSystem _system

    def __init__(self, form):
        self._group_starts, self._starts = form.group_starts, form.A.indptr.astype(np.intc)
        self._rows, self._entries = form.A.indices.astype(np.intc), form.A.data
        self._squares, self._cost, self._constant = form.squares, form.cost, form.constant
        self._lower, self._upper = form.lower, form.upper
        self._row_lower, self._row_upper = form.row_lower, form.row_upper
        self._row_curvatures, self._row_floors = form.row_curvatures, form.row_floors
        cdef int n = len(form.squares), m = len(form.row_lower), width = len(form.cost)
        self._n, self._m, self._system = n, m, NewtonSystem(m)
        self._duals = self.duals = np.zeros(m)
        self._y.resize(m)
        self._values = self.values = np.zeros(width)
        self._group_costs = self.group_costs = np.zeros(width - n)
        self._states.resize(width - n)
        self._trial_costs.resize(width - n)
        self._centres.resize(width)
        self._reduced.resize(width)
        self._reduced_step.resize(width)
        self._weights.resize(n)
        self._inverse_curvatures.resize(n)
        self._activity.resize(m)
        self._row_sizes.resize(m)
        self._sides.resize(m)
        self._direction.resize(m)

    def start_node(
        self,
        const signed char[::1] states,
        const double[::1] duals,
        const float[::1] indicators,
        double step,
    ):
        """Start a node whose `states` are 0, 1 or −1 (free), with the proximal step size `step`."""
        cdef int group, row
        self._groups.clear()
        for group in range(states.shape[0]):
            self._states[group], self._values[self._n + group] = states[group], 0.0
            if states[group]:
                self._groups.push_back(group)
                self._values[self._n + group] = indicators[group]
        for row in range(self._m):
            self._y[row], self._direction[row] = duals[row], 0.0
        self.bound, self._damping, self._iterations = -INFINITY, 1e-6, 0
        self._compute_bound()
        self._move_centres(step)

    def maximise_bound(
        self, double cutoff, double abs_gap, double rel_gap, double max_residual, double max_work
    ):
        """Iterate until `bound` reaches `cutoff` or converges. Return False after `max_work`."""
        cdef bint is_finished = self.bound >= cutoff
        cdef double work_limit = self.work + max_work
        with nogil:
            while not is_finished and self.work < work_limit:
                is_finished = self._run_iteration(cutoff, abs_gap, rel_gap, max_residual)
        return is_finished

    cdef bint _run_iteration(
        self, double cutoff, double abs_gap, double rel_gap, double max_residual
    ) noexcept nogil:
        cdef double residual = self._compute_residual(), slope = self._compute_direction()
        cdef double gap = max(abs_gap, rel_gap * fabs(self.bound), 1e-12 * self.magnitude)
        cdef bint has_moved = True
        self._iterations += 1
        if not slope <= max(gap, self._penalty):
            has_moved = self._search_line(slope, cutoff)
            if has_moved and self._value < cutoff and self._iterations < MAX_ITERATIONS:
                return False
        self._compute_bound()
        if self.bound >= cutoff or self._iterations >= MAX_ITERATIONS:
            return True
        if has_moved and not slope <= max(gap, self._penalty):
            return False
        if self._value - self._penalty - self.bound > gap:
            self._move_centres(STEP_GROWTH * self._step)
            return False
        if not has_moved or (residual <= max_residual and slope <= gap):
            return True
        return not self._search_line(slope, cutoff)

    cdef void _move_centres(self, double step) noexcept nogil:
        cdef int group, j
        cdef double width
        self._step = step = min(step, MAX_RELATIVE_STEP / self.magnitude)
        for group in self._groups:
            self._centres[self._n + group] = self._values[self._n + group]
            for j in range(self._group_starts[group], self._group_starts[group + 1]):
                width, self._centres[j] = self._upper[j] - self._lower[j], self._values[j]
                width = width if width > 0 else 1.0
                self._weights[j] = max(1 / (step * width * width) - 2 * self._squares[j], 0.0)
                self._inverse_curvatures[j] = 1 / (2 * self._squares[j] + self._weights[j])
        self._evaluate_dual(0.0)

    cdef void _compute_bound(self) noexcept nogil:
        """Recompute r from y, and raise `bound` to the dual value less its rounding error."""
        cdef int row, group, j
        cdef double total = self._constant, size = fabs(total), cost, cost_size, r, r_size, x, d
        for row in range(self._m):
            if self._y[row] != 0:
                r = self._y[row] * (
                    self._row_lower[row] if self._y[row] > 0 else self._row_upper[row]
                )
                total, size = total + r, size + fabs(r)
        for group in self._groups:
            cost_size = self._compute_reduced_cost(self._n + group)
            cost = self._reduced[self._n + group]
            for j in range(self._group_starts[group], self._group_starts[group + 1]):
                r_size = self._compute_reduced_cost(j)
                r, d = self._reduced[j], self._squares[j]
                x = -r / (2 * d) if d > 0 else (-INFINITY if r > 0 else INFINITY)
                x = min(max(x, self._lower[j]), self._upper[j])
                cost += x * (d * x + r)
                x = fabs(x)
                if fabs(r) <= CANCELLATION * r_size:  # its sign is uncertain
                    r = CANCELLATION * r_size / d if d > 0 else INFINITY
                    x = max(x, min(r, max(-self._lower[j], self._upper[j])))
                cost_size += x * (d * x + r_size)
            self._trial_costs[group] = cost = cost - CANCELLATION * cost_size
            if not (cost >= 0 and self._states[group] == FREE):
                total, size = total + cost, size + cost_size
        total -= CANCELLATION * size
        if self.bound < total < INFINITY:
            self.bound, self.magnitude = total, size + 1e-30
            for row in range(self._m):
                self._duals[row] = self._y[row]
            for group in self._groups:
                self._group_costs[group] = self._trial_costs[group]

    cdef inline double _compute_reduced_cost(self, int j) noexcept nogil:
        """Store the reduced cost of column j, and return the magnitude of its terms."""
        cdef int p
        cdef double term, r = self._cost[j], size = fabs(r)
        for p in range(self._starts[j], self._starts[j + 1]):
            term = self._entries[p] * self._y[self._rows[p]]
            r, size = r - term, size + fabs(term)
        self._reduced[j] = r
        self.work += 0.005 + 0.001 * (self._starts[j + 1] - self._starts[j])
        return size

    cdef void _evaluate_dual(self, double t) noexcept nogil:
        """Minimise at y + t·direction. Set the value, and its slope and curvature in t."""
        cdef int row, group, j, k, count = 0
        cdef double value = self._constant, slope = 0.0, curvature = 0.0, penalty = 0.0
        cdef double y, r, x, z, move, cost, cost_slope, cost_curvature, cost_penalty
        for row in range(self._m):
            y = self._y[row] + t * self._direction[row]
            if y != 0:
                value += y * (self._row_lower[row] if y > 0 else self._row_upper[row])
            slope += self._direction[row] * self._sides[row]
        for group in self._groups:
            k, cost_curvature, cost_penalty = self._n + group, 0.0, 0.0
            cost, cost_slope = self._reduced[k] + t * self._reduced_step[k], self._reduced_step[k]
            for j in range(self._group_starts[group], self._group_starts[group + 1]):
                r = self._reduced[j] + t * self._reduced_step[j]
                x = (self._weights[j] * self._centres[j] - r) * self._inverse_curvatures[j]
                if x <= self._lower[j]:
                    x = self._lower[j]
                elif x >= self._upper[j]:
                    x = self._upper[j]
                else:
                    cost_curvature += self._reduced_step[j] ** 2 * self._inverse_curvatures[j]
                self._values[j], move = x, x - self._centres[j]
                cost += x * (self._squares[j] * x + r)
                cost_slope += x * self._reduced_step[j]
                cost_penalty += 0.5 * self._weights[j] * move * move
                count += 1
            z, cost = 1.0, cost + cost_penalty
            if self._states[group] == FREE:
                z = min(max(self._centres[k] - self._step * cost, 0.0), 1.0)
                move = 0.5 * (z - self._centres[k]) ** 2 / self._step
                value, penalty = value + move, penalty + move
                if 0 < z < 1:
                    curvature += self._step * cost_slope * cost_slope
            self._values[k] = z
            value, penalty = value + z * cost, penalty + z * cost_penalty
            slope, curvature = slope + z * cost_slope, curvature + z * cost_curvature
        self._value, self._penalty, self._slope, self._curvature = value, penalty, slope, curvature
        self.work += 0.005 * (count + self._groups.size() + self._m)

    cdef double _compute_residual(self) noexcept nogil:
        """Select the active rows and sides. Return the largest relative entry of the gradient."""
        cdef int row, group, j
        cdef double z, side, residual = 0.0
        self._activity.assign(self._m, 0.0)
        self._row_sizes.assign(self._m, 0.0)
        for group in self._groups:
            z = self._values[self._n + group]
            if z > 0:
                self._add_activity(self._n + group, z)
                for j in range(self._group_starts[group], self._group_starts[group + 1]):
                    self._add_activity(j, z * self._values[j])
        self._system.clear()
        for row in range(self._m):
            side = min(max(self._activity[row], self._row_lower[row]), self._row_upper[row])
            if self._y[row] != 0:
                side = self._row_lower[row] if self._y[row] > 0 else self._row_upper[row]
            # The rounding error of a row that is always tight would drive y along a flat ray.
            if fabs(side - self._activity[row]) <= NEGLIGIBLE_RESIDUAL * self._row_sizes[row]:
                self._activity[row] = side
            self._sides[row], z = side, side - self._activity[row]
            if z != 0 or self._y[row] != 0 or self._row_lower[row] == self._row_upper[row]:
                self._system.add_row(row, self._damping * self._row_curvatures[row], z)
                residual = max(residual, fabs(z) / (self._row_sizes[row] + self._row_floors[row]))
        return residual

    cdef inline void _add_activity(self, int j, double x) noexcept nogil:
        cdef int p
        for p in range(self._starts[j], self._starts[j + 1] if x != 0 else 0):
            self._activity[self._rows[p]] += x * self._entries[p]
            self._row_sizes[self._rows[p]] += fabs(x * self._entries[p])

    cdef double _compute_direction(self) noexcept nogil:
        """Solve the damped Newton system, and return the slope along its solution."""
        cdef int row, group, j
        cdef double z, gradient, slope = 0.0
        for group in self._groups:
            z = self._values[self._n + group]
            for j in range(self._group_starts[group], self._group_starts[group + 1] if z else 0):
                if self._lower[j] < self._values[j] < self._upper[j]:
                    self._system.add_column(
                        self._starts[j + 1] - self._starts[j],
                        &self._rows[0] + self._starts[j],
                        &self._entries[0] + self._starts[j],
                        z * self._inverse_curvatures[j],
                    )
            if 0 < z < 1:
                self._add_to_sum(self._n + group, 1.0)
                for j in range(self._group_starts[group], self._group_starts[group + 1]):
                    self._add_to_sum(j, self._values[j])
                self._system.add_sum(self._step)
        self.work += self._system.solve(self._direction.data())
        for row in range(self._m):
            gradient = self._sides[row] - self._activity[row]
            if self._y[row] == 0 and self._row_lower[row] < self._row_upper[row]:
                if gradient * self._direction[row] < 0:
                    self._direction[row] = 0.0
            slope += gradient * self._direction[row]
        return slope

    cdef inline void _add_to_sum(self, int j, double x) noexcept nogil:
        cdef int p
        cdef double *column = self._system.summed_column.data()
        for p in range(self._starts[j], self._starts[j + 1] if x != 0 else 0):
            column[self._rows[p]] += x * self._entries[p]

    cdef bint _search_line(self, double slope, double cutoff) noexcept nogil:
        """Move y to nearly the maximum along the direction. Return whether y has changed."""
        cdef int row, group, j, _, blocking_row = -1
        cdef double low = 0.0, high = INFINITY, t_max = 1e3, t, y
        cdef double min_value = self._value - CANCELLATION * self.magnitude
        cdef bint has_moved = False
        if not 0 < slope < INFINITY:
            self._direction.assign(self._m, 0.0)
            return False
        for row in range(self._m):
            y = self._y[row]
            if self._row_lower[row] < self._row_upper[row] and y * self._direction[row] < 0:
                if -y / self._direction[row] < t_max:
                    t_max, blocking_row = -y / self._direction[row], row
        for group in self._groups:
            self._compute_reduced_step(self._n + group)
            for j in range(self._group_starts[group], self._group_starts[group + 1]):
                self._compute_reduced_step(j)
        if blocking_row >= 0:
            t_max *= 1 - 1e-12  # keeps the multiplier's sign
        t = min(1.0, t_max)
        for _ in range(MAX_LINE_SEARCH_STEPS):
            self._evaluate_dual(t)
            if self._value >= min_value and self._slope >= -0.3 * slope:
                low = t
                if self._slope <= 0.3 * slope or t == t_max:
                    break
                if self._value - self._penalty >= cutoff:
                    break
            else:
                high = t
            t += self._slope / (self._curvature + 1e-300)
            if high == INFINITY:
                t = min(t, 10 * low, t_max)
            elif not low < t < high:
                t = sqrt(low * high) if low > 0 else 0.1 * high
        else:
            t = low
            self._evaluate_dual(t)
        if t < 0.2 and t < t_max:
            self._damping = min(self._damping * min(1 / (t + 1e-300), 100.0), 1.0)
        elif t > 0.7:
            self._damping = max(0.1 * self._damping, MIN_DAMPING)
        for row in range(self._m):
            y = self._y[row] + t * self._direction[row]
            y = 0.0 if row == blocking_row and t == t_max else y
            has_moved, self._y[row] = has_moved or y != self._y[row], y
        for group in self._groups:
            self._reduced[self._n + group] += t * self._reduced_step[self._n + group]
            for j in range(self._group_starts[group], self._group_starts[group + 1]):
                self._reduced[j] += t * self._reduced_step[j]
        return has_moved

    cdef inline void _compute_reduced_step(self, int j) noexcept nogil:
        cdef int p
        cdef double total = 0.0
        for p in range(self._starts[j], self._starts[j + 1]):
            total -= self._entries[p] * self._direction[self._rows[p]]
        self._reduced_step[j] = total
        self.work += 0.005 + 0.001 * (self._starts[j + 1] - self._starts[j])
