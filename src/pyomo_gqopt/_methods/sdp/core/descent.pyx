"""The augmented Lagrangian of the SDP, and its minimisation by L-BFGS, in float32.

The rows vᵢ of V are unit vectors and X = VV'. The last column is a slack that does not enter X: it
is zero for a ±1 variable, and slackᵢ² = 1 − Xᵢᵢ for a continuous one. Every "gradient" here is half
the true one. The results need not be exact, since `certificate` derives the bound in float64.
"""

cimport cython
from libc.math cimport fabs
from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memcpy, memset

import numpy as np


# Capital letters are matrices of n rows and ROW_WIDTH columns, and w is one such row.
cdef extern from "rows.h" nogil:
    enum:
        ROW_WIDTH "rows::WIDTH"
    # out = AV, for A of m rows and n columns
    void multiply "ROWS(multiply)"(
        const float *A, Py_ssize_t m, Py_ssize_t n, const float *V, float *out
    ) noexcept
    # out = Vw'
    void compute_dots "ROWS(compute_dots)"(
        const float *V, const float *w, float *out, Py_ssize_t n
    ) noexcept
    # G += a·w, for a column a
    void add_outer "ROWS(add_outer)"(
        const float *a, const float *w, float *G, Py_ssize_t n
    ) noexcept
    # ⟨X, Y⟩
    float inner_product "ROWS(inner_product)"(const float *X, const float *Y, Py_ssize_t n) noexcept
    # out = a·X + Y
    void add "ROWS(add)"(float a, const float *X, const float *Y, float *out, Py_ssize_t n) noexcept
    # out = a·W·X, entry by entry
    void multiply_elementwise "ROWS(multiply_elementwise)"(
        float a, const float *W, const float *X, float *out, Py_ssize_t n
    ) noexcept
    # out = a·D + V, with each row scaled to unit length
    void retract_rows "ROWS(retract_rows)"(
        float a, const float *D, const float *V, float *out, Py_ssize_t n
    ) noexcept
    # radialᵢ = gᵢ·vᵢ, and gᵢ −= radialᵢ·vᵢ
    void project_gradient "ROWS(project_gradient)"(
        const float *V, float *G, float *radial, Py_ssize_t n
    ) noexcept

    ctypedef struct Sparse "rows::Sparse":
        Py_ssize_t rows
        const int *starts
        const int *columns
        const float *values
    # out = AV
    void sparse_multiply "ROWS(sparse_multiply)"(Sparse A, const float *V, float *out) noexcept
    # G += A'H
    void add_transposed "ROWS(add_transposed)"(Sparse A, const float *H, float *G) noexcept
    # outₚ = wᵢ·wⱼ, for each pair p = (i, j)
    void compute_pair_dots "ROWS(compute_pair_dots)"(
        const int *pairs, Py_ssize_t count, const float *W, float *out
    ) noexcept
    # hᵢ += aₚ·wⱼ and hⱼ += aₚ·wᵢ, for each pair p = (i, j)
    void add_pairs "ROWS(add_pairs)"(
        const int *pairs, Py_ssize_t count, const float *a, const float *W, float *H
    ) noexcept

    ctypedef struct CutData "rows::CutData":
        Py_ssize_t count
        const uint16_t *literals
        const uint8_t *lengths
        const float *multipliers
        float *updated_multipliers
        float penalty
    # Evaluates `CutTerms` and adds its gradient to G. Unless `squares` (slackᵢ²) is NULL, also adds
    # each cut's updated multiplier to the `multiplier_sums` of its variables.
    double penalise_cuts "ROWS(penalise_cuts)"(
        CutData cuts, const float *V, const float *squares, float *G, float *multiplier_sums
    ) noexcept

cdef enum:
    LAST_COLUMN = ROW_WIDTH - 1
    HISTORY_SIZE = 4  # number of correction pairs in L-BFGS
    MAX_BACKTRACKS = 8

WIDTH = ROW_WIDTH
SLACK_COLUMN = LAST_COLUMN

# Tolerance of the line search for the rounding error of float32 sums, per row of V.
cdef double VALUE_TOLERANCE = 3e-7
cdef double SUFFICIENT_DECREASE = 1e-4


def allocate_aligned_rows(*shape):
    """Return zeros of shape (*shape, WIDTH), with rows aligned to cache lines."""
    count = ROW_WIDTH
    for length in shape:
        count *= length
    cdef float[::1] raw = np.zeros(count + 16, np.float32)
    skip = (64 - <size_t>&raw[0] % 64) // sizeof(float)
    return raw.base[skip : skip + count].reshape(*shape, ROW_WIDTH)


cdef class Terms:
    """The augmented Lagrangian terms of one kind of constraint.

    Evaluation reads `multipliers` and writes their next values to `update`.
    """

    cdef readonly object update
    cdef public float penalty
    cdef float[:, ::1] multipliers, update_view  # the latter is a typed view of `update`

    def __init__(self, multipliers, float penalty):
        self.multipliers = np.array(multipliers, np.float32, order="C")
        self.update_view = self.update = np.array(multipliers, np.float32, order="C")
        self.penalty = penalty

    cdef void apply_update(self) noexcept nogil:
        cdef Py_ssize_t count = self.update_view.shape[0] * self.update_view.shape[1]
        if count:
            memcpy(&self.multipliers[0, 0], &self.update_view[0, 0], count * sizeof(float))


cdef class RowTerms(Terms):
    """Terms of linear rows a, which depend on V through w = a'V and the products w·vⱼ."""

    cdef const float[:, ::1] rows
    cdef float[::1] row_dots  # w·vⱼ
    cdef float[::1] slopes  # half the term's derivative by w·vⱼ
    cdef float w[ROW_WIDTH]

    def __init__(self, rows, multipliers, float penalty):
        Terms.__init__(self, multipliers, penalty)
        self.rows = np.ascontiguousarray(rows, np.float32)
        self.row_dots, self.slopes = np.zeros((2, self.rows.shape[1]), np.float32)

    cdef void compute_row_dots(
        self, Py_ssize_t row, const float *V, Py_ssize_t count
    ) noexcept nogil:
        """Set w, and `row_dots` for the first `count` variables."""
        multiply(&self.rows[row, 0], 1, self.rows.shape[1], V, self.w)
        compute_dots(V, self.w, &self.row_dots[0], count)

    cdef void add_gradient(
        self, Py_ssize_t row, const float *V, Py_ssize_t count, float alpha, float *G
    ) noexcept nogil:
        """Add to G the gradient from the first `count` slopes and from a further term α‖w‖²."""
        cdef float w_gradient[ROW_WIDTH]
        multiply(&self.slopes[0], 1, count, V, w_gradient)
        add(alpha, self.w, w_gradient, w_gradient, 1)
        add_outer(&self.slopes[0], self.w, G, count)
        add_outer(&self.rows[row, 0], w_gradient, G, self.rows.shape[1])


@cython.final
cdef class EqualityTerms(RowTerms):
    """(a's)sⱼ = 0, with multipliers μ at [row, j]:  α‖w‖² + Σ μg + ρg²/2,  g = w·vⱼ.

    A vector multiplier on w = 0 would be cheaper, but is unstable because V can rotate.
    """

    cdef float alpha

    def __init__(self, rows, multipliers, float penalty, float alpha):
        RowTerms.__init__(self, rows, multipliers, penalty)
        self.alpha = alpha

    cdef double evaluate(self, const float *V, float *G) noexcept nogil:
        cdef Py_ssize_t row, j, n = self.rows.shape[1]
        cdef double value = 0.0
        cdef float g, old, updated
        for row in range(self.rows.shape[0]):
            self.compute_row_dots(row, V, n)
            value += self.alpha * inner_product(self.w, self.w, 1)
            for j in range(n):
                g, old = self.row_dots[j], self.multipliers[row, j]
                updated = old + self.penalty * g
                self.update_view[row, j], self.slopes[j] = updated, updated / 2
                value += g * (old + updated) / 2
            self.add_gradient(row, V, n, self.alpha, G)
        return value


@cython.final
cdef class ProductTerms(RowTerms):
    """(a's)(s₀ ± sⱼ) ≥ 0, with multipliers y at [row, 2j + (0, 1)] for the first few j or all:

        Σ (max(0, y − ρg)² − y²) / 2ρ,   g = w·(v₀ ± vⱼ).
    """

    cdef double evaluate(self, const float *V, float *G) noexcept nogil:
        cdef Py_ssize_t row, j, count = self.multipliers.shape[1] // 2
        cdef double value = 0.0
        cdef float old_plus, old_minus, plus, minus, total
        for row in range(self.rows.shape[0]):
            self.compute_row_dots(row, V, count)
            total = 0
            for j in range(count):
                old_plus, old_minus = self.multipliers[row, 2 * j], self.multipliers[row, 2 * j + 1]
                plus = compute_positive_part(
                    old_plus - self.penalty * (self.row_dots[0] + self.row_dots[j])
                )
                minus = compute_positive_part(
                    old_minus - self.penalty * (self.row_dots[0] - self.row_dots[j])
                )
                self.update_view[row, 2 * j], self.update_view[row, 2 * j + 1] = plus, minus
                value += subtract_squares(old_plus, plus) + subtract_squares(old_minus, minus)
                self.slopes[j] = (minus - plus) / 2
                total += plus + minus
            self.slopes[0] -= total / 2
            self.add_gradient(row, V, count, 0, G)
        return value / (2 * self.penalty)


@cython.final
cdef class CutTerms(Terms):
    """(Σ literals)² ≥ 1, with multipliers y at [0, cut] and ρ = penalty · 3 / length:

        Σ (max(0, y − ρg)² − y²) / 2ρ,   g = ‖Σ ±vᵢ‖² + Σ slackᵢ² − 1.
    """

    cdef const uint16_t[:, ::1] literals
    cdef const uint8_t[::1] lengths

    def __init__(self, cuts, float penalty):
        Terms.__init__(self, cuts.multipliers[None, :], penalty)
        self.literals, self.lengths = cuts.literals, cuts.lengths

    cdef double evaluate(
        self, const float *V, const float *squares, float *G, float *multiplier_sums
    ) noexcept nogil:
        if not self.lengths.shape[0]:
            return 0.0
        cdef CutData cuts = CutData(
            self.lengths.shape[0], &self.literals[0, 0], &self.lengths[0],
            &self.multipliers[0, 0], &self.update_view[0, 0], self.penalty,
        )
        return penalise_cuts(cuts, V, squares, G, multiplier_sums)


@cython.final
@cython.internal
cdef class SparseMatrix:
    """A copy of a csr_array in float32. Rows that are nearly full are also stored dense."""

    cdef int[::1] starts, columns, dense_row
    cdef float[::1] values
    cdef float[:, :, ::1] dense
    cdef Sparse view

    def __init__(self, matrix, bint with_dense_rows=False):
        self.starts = matrix.indptr.astype(np.intc)
        self.columns = np.append(matrix.indices, 0).astype(np.intc)
        self.values = np.append(matrix.data, 0).astype(np.float32)
        self.view = Sparse(matrix.shape[0], &self.starts[0], &self.columns[0], &self.values[0])
        if not with_dense_rows:
            return
        is_full = 8 * np.diff(matrix.indptr) > matrix.shape[1] + 4 * ROW_WIDTH
        self.dense_row = np.where(is_full, np.cumsum(is_full) - 1, -1).astype(np.intc)
        self.dense = allocate_aligned_rows(
            np.count_nonzero(is_full), matrix.shape[1] // ROW_WIDTH + 1
        )
        cdef Py_ssize_t row, k
        for row in range(self.view.rows):
            if self.dense_row[row] >= 0:
                for k in range(self.starts[row], self.starts[row + 1]):
                    (&self.dense[self.dense_row[row], 0, 0])[self.columns[k]] = self.values[k]

    cdef inline float dot_row(self, Py_ssize_t row, const float *x) noexcept nogil:
        cdef Py_ssize_t k
        cdef float total = 0
        if self.dense_row[row] >= 0:
            return inner_product(&self.dense[self.dense_row[row], 0, 0], x, self.dense.shape[1])
        for k in range(self.starts[row], self.starts[row + 1]):
            total += self.values[k] * x[self.columns[k]]
        return total

    cdef inline void add_row(self, Py_ssize_t row, float a, float *y) noexcept nogil:
        cdef Py_ssize_t k
        if self.dense_row[row] >= 0:
            add(a, &self.dense[self.dense_row[row], 0, 0], y, y, self.dense.shape[1])
            return
        for k in range(self.starts[row], self.starts[row + 1]):
            y[self.columns[k]] += a * self.values[k]


@cython.final
cdef class QuadraticTerms(Terms):
    """`QuadraticRows` g ≥ 0 or g = 0, with multipliers y at [0, row]:

        Σ (f² − y²) / 2ρ,   f = y − ρg, or its positive part,   g = Σₚ Bₚ·wᵢ·wⱼ,   W = forms · V.
    """

    cdef SparseMatrix forms, B
    cdef const int[:, ::1] pairs
    cdef const uint8_t[::1] is_equality
    cdef float[:, ::1] W, W_gradient  # the latter is the gradient with respect to W
    cdef float[:, ::1] products, slopes  # per pair: wᵢ·wⱼ, and the derivative by it

    def __init__(self, rows, multipliers, float penalty):
        Terms.__init__(self, multipliers[None, :], penalty)
        self.forms, self.B = SparseMatrix(rows.forms), SparseMatrix(rows.B, True)
        self.pairs = np.ascontiguousarray(rows.pairs, np.intc)
        self.is_equality = rows.is_equality.view(np.uint8)
        self.W, self.W_gradient = allocate_aligned_rows(2, self.forms.view.rows + 1)
        self.products, self.slopes = allocate_aligned_rows(2, len(rows.pairs) // ROW_WIDTH + 1)

    def add_hessian_diagonal(self, const float[:, ::1] V, float[:, ::1] diagonal):
        """Add the active rows' terms to the Hessian's `diagonal`, ignoring pairs' cross terms."""
        cdef Py_ssize_t row, k
        cdef float *weights = &self.slopes[0, 0]
        if not self.pairs.shape[0]:
            return
        self._begin_evaluation(&V[0, 0])
        multiply_elementwise(
            self.penalty / 2, &self.W[0, 0], &self.W[0, 0], &self.W[0, 0], self.W.shape[0]
        )
        for row in range(self.B.view.rows):
            if self.is_equality[row] or self.update_view[0, row] > 0:
                for k in range(self.B.starts[row], self.B.starts[row + 1]):
                    weights[self.B.columns[k]] += self.B.values[k] * self.B.values[k]
        cdef float[::1] squares = np.square(self.forms.values)
        cdef Sparse squared = self.forms.view
        squared.values = &squares[0]
        self._add_gradient(squared, &diagonal[0, 0])

    cdef double evaluate(self, const float *V, float *G) noexcept nogil:
        cdef Py_ssize_t row
        cdef double value = 0.0
        cdef float old, updated
        if not self.pairs.shape[0]:
            return 0.0
        self._begin_evaluation(V)
        compute_pair_dots(
            &self.pairs[0, 0], self.pairs.shape[0], &self.W[0, 0], &self.products[0, 0]
        )
        for row in range(self.B.view.rows):
            old = self.multipliers[0, row]
            updated = old - self.penalty * self.B.dot_row(row, &self.products[0, 0])
            updated = self.update_view[0, row] = (
                updated if self.is_equality[row] else compute_positive_part(updated)
            )
            value += subtract_squares(old, updated)
            if updated != 0:
                self.B.add_row(row, -updated / 2, &self.slopes[0, 0])
        self._add_gradient(self.forms.view, G)
        return value / (2 * self.penalty)

    cdef void _begin_evaluation(self, const float *V) noexcept nogil:
        sparse_multiply(self.forms.view, V, &self.W[0, 0])
        memset(&self.slopes[0, 0], 0, self.slopes.shape[0] * ROW_WIDTH * sizeof(float))
        memset(&self.W_gradient[0, 0], 0, self.W_gradient.shape[0] * ROW_WIDTH * sizeof(float))

    cdef void _add_gradient(self, Sparse forms, float *G) noexcept nogil:
        """Add to G the gradient that follows from `slopes` by the chain rule."""
        cdef float *W_gradient = &self.W_gradient[0, 0]
        add_pairs(
            &self.pairs[0, 0], self.pairs.shape[0], &self.slopes[0, 0], &self.W[0, 0], W_gradient
        )
        add_transposed(forms, W_gradient, G)


cdef inline float compute_positive_part(float x) noexcept nogil:
    """Return max(x, 0) without a branch, which would be mispredicted half the time."""
    return (x + abs(x)) / 2


cdef inline float subtract_squares(float old, float new) noexcept nogil:
    """Return new² − old², without cancellation."""
    return (new - old) * (new + old)


@cython.final
cdef class Lagrangian:
    """⟨C, VV'⟩ plus the terms of the constraints."""

    cdef EqualityTerms equalities
    cdef ProductTerms products
    cdef public CutTerms cuts
    cdef public QuadraticTerms quadratic_rows, row_products  # None, unless the model is mixed
    cdef const float[:, ::1] C
    cdef float[::1] radial  # output: each row's gradient along the row itself
    cdef float[:, ::1] factor  # V with its slack column set to zero
    cdef float[::1] squares, multiplier_sums  # for the slack column; see `penalise_cuts`
    cdef bint has_continuous

    def __init__(self, C, equalities, products, cuts, radial, bint has_continuous):
        self.C, self.radial, self.has_continuous = C, radial, has_continuous
        self.equalities, self.products, self.cuts = equalities, products, cuts
        self.factor = allocate_aligned_rows(len(C))
        self.squares, self.multiplier_sums = np.zeros((2, len(C)), np.float32)

    cdef void apply_updates(self) noexcept nogil:
        self.equalities.apply_update()
        self.products.apply_update()
        self.cuts.apply_update()
        if self.quadratic_rows is not None:
            self.quadratic_rows.apply_update()
            self.row_products.apply_update()

    cdef double evaluate(self, const float *V, float *G) noexcept nogil:
        """Return the value at V. Write the gradient, tangent to the rows' spheres, to G."""
        cdef Py_ssize_t i, n = self.C.shape[0]
        cdef double value
        if self.has_continuous:
            self._split_slack_column(V)
            value = self._evaluate_terms(&self.factor[0, 0], &self.squares[0], G)
            for i in range(n):
                G[i * ROW_WIDTH + LAST_COLUMN] = (
                    -self.multiplier_sums[i] * V[i * ROW_WIDTH + LAST_COLUMN]
                )
        else:
            value = self._evaluate_terms(V, NULL, G)
        project_gradient(V, G, &self.radial[0], n)
        return value

    cdef double _evaluate_terms(
        self, const float *V, const float *squares, float *G
    ) noexcept nogil:
        cdef Py_ssize_t n = self.C.shape[0]
        multiply(&self.C[0, 0], n, n, V, G)
        cdef double value = inner_product(V, G, n)
        value += self.equalities.evaluate(V, G)
        value += self.products.evaluate(V, G)
        if self.quadratic_rows is not None:
            value += self.quadratic_rows.evaluate(V, G) + self.row_products.evaluate(V, G)
        return value + self.cuts.evaluate(V, squares, G, &self.multiplier_sums[0])

    cdef void _split_slack_column(self, const float *V) noexcept nogil:
        cdef Py_ssize_t i, n = self.C.shape[0]
        copy_rows(V, &self.factor[0, 0], n)
        for i in range(n):
            self.squares[i] = self.factor[i, LAST_COLUMN] * self.factor[i, LAST_COLUMN]
            self.factor[i, LAST_COLUMN] = self.multiplier_sums[i] = 0


@cython.final
@cython.internal
cdef class InverseHessian:
    """The L-BFGS estimate, from the last `HISTORY_SIZE` displacements s and gradient changes y."""

    cdef const float[:, ::1] diagonal  # the estimate before any pair, up to `scale`
    cdef double scale
    cdef float[:, :, ::1] displacements, gradient_changes
    cdef double curvatures[HISTORY_SIZE]  # ⟨s, y⟩
    cdef Py_ssize_t n, pairs

    def __init__(self, Py_ssize_t n):
        self.n = n
        self.displacements, self.gradient_changes = allocate_aligned_rows(2, HISTORY_SIZE, n)

    cdef void reset(self) noexcept nogil:
        self.pairs, self.scale = 0, 1.0

    cdef void apply(self, const float *G, float *out) noexcept nogil:
        """The two-loop recursion."""
        cdef Py_ssize_t pair, k, n = self.n, oldest = max(0, self.pairs - HISTORY_SIZE)
        cdef double alphas[HISTORY_SIZE]
        cdef double beta
        copy_rows(G, out, n)
        for pair in range(self.pairs - 1, oldest - 1, -1):
            k = pair % HISTORY_SIZE
            alphas[k] = inner_product(&self.displacements[k, 0, 0], out, n) / self.curvatures[k]
            add(-alphas[k], &self.gradient_changes[k, 0, 0], out, out, n)
        multiply_elementwise(self.scale, &self.diagonal[0, 0], out, out, n)
        for pair in range(oldest, self.pairs):
            k = pair % HISTORY_SIZE
            beta = inner_product(&self.gradient_changes[k, 0, 0], out, n) / self.curvatures[k]
            add(alphas[k] - beta, &self.displacements[k, 0, 0], out, out, n)

    cdef void add_pair(self, Iterate old, Iterate new, float *scratch) noexcept nogil:
        cdef Py_ssize_t n = self.n, k = self.pairs % HISTORY_SIZE
        cdef float *s = &self.displacements[k, 0, 0]
        cdef float *y = &self.gradient_changes[k, 0, 0]
        add(-1, old.V, new.V, s, n)
        add(-1, old.gradient, new.gradient, y, n)
        multiply_elementwise(1, &self.diagonal[0, 0], y, scratch, n)
        cdef double curvature = inner_product(s, y, n), weighted = inner_product(scratch, y, n)
        if weighted > 0 and curvature > 1e-6 * weighted:
            self.curvatures[k], self.scale = curvature, curvature / weighted
            self.pairs += 1
        else:
            self.pairs = 0


cdef struct Iterate:
    float *V
    float *gradient
    double value


@cython.final
cdef class Descent:
    """L-BFGS on the product of the rows' spheres, with multiplier updates in between."""

    cdef Lagrangian lagrangian
    cdef InverseHessian inverse_hessian
    cdef float[:, :, ::1] storage
    cdef Iterate current, trial
    cdef float *ascent
    cdef Py_ssize_t n

    def __init__(self, Lagrangian lagrangian):
        self.lagrangian, self.n = lagrangian, lagrangian.C.shape[0]
        self.inverse_hessian = InverseHessian(self.n)
        self.storage = allocate_aligned_rows(5, self.n)
        self.current = Iterate(&self.storage[0, 0, 0], &self.storage[1, 0, 0], 0.0)
        self.trial = Iterate(&self.storage[2, 0, 0], &self.storage[3, 0, 0], 0.0)
        self.ascent = &self.storage[4, 0, 0]

    def run(self, float[:, ::1] V, const float[:, ::1] preconditioner, int updates, int steps):
        """Repeat `updates` times: update the multipliers, then take `steps` steps on V.

        If `updates` is 0, take `steps` steps with fixed multipliers. Return the Lagrangian's value.
        """
        self.inverse_hessian.diagonal = preconditioner
        with nogil:
            self.inverse_hessian.reset()
            copy_rows(&V[0, 0], self.current.V, self.n)
            if not updates:
                self._minimise(steps)
            for _ in range(updates):
                self.lagrangian.apply_updates()
                self._minimise(steps)
            copy_rows(self.current.V, &V[0, 0], self.n)
        return self.current.value

    cdef void _minimise(self, int steps) noexcept nogil:
        self._evaluate_iterate(&self.current)
        for _ in range(steps):
            self.inverse_hessian.apply(self.current.gradient, self.ascent)
            if not self._search_line():
                self.inverse_hessian.reset()
                self._evaluate_iterate(&self.current)  # restore the multiplier updates
                return
            self.inverse_hessian.add_pair(self.current, self.trial, self.ascent)
            self.current, self.trial = self.trial, self.current

    cdef bint _search_line(self) noexcept nogil:
        """Run an Armijo search with quadratic interpolation. Return True to accept `trial`."""
        cdef double value = self.current.value, length = 1.0, backtrack_factor
        cdef double slope = 2 * inner_product(self.current.gradient, self.ascent, self.n)
        cdef double max_value = value + VALUE_TOLERANCE * (self.n + fabs(value))
        for _ in range(MAX_BACKTRACKS):
            retract_rows(-length, self.ascent, self.current.V, self.trial.V, self.n)
            self._evaluate_iterate(&self.trial)
            if self.trial.value <= max_value - SUFFICIENT_DECREASE * length * slope:
                break
            backtrack_factor = slope * length / (2 * (self.trial.value - value + slope * length))
            length *= backtrack_factor if 0.1 < backtrack_factor < 0.5 else 0.1
        return self.trial.value <= max_value and slope > 1e-14

    cdef void _evaluate_iterate(self, Iterate *iterate) noexcept nogil:
        iterate.value = self.lagrangian.evaluate(iterate.V, iterate.gradient)


cdef inline void copy_rows(const float *source, float *destination, Py_ssize_t n) noexcept nogil:
    memcpy(destination, source, n * ROW_WIDTH * sizeof(float))
