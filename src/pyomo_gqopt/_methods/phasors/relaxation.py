"""The conic relaxation of a phasor model, and its bound from any multipliers."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.phasors.matrix import append_entry
from pyomo_gqopt._methods.phasors.rewriting import PhasorModel
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.matrices import compute_group_maxima, get_entry_rows
from pyomo_gqopt._model.ranges import multiply_ranges
from pyomo_gqopt._model.rounding import round_to_power_of_two
from pyomo_gqopt._model.terms import collect_objective_products, collect_row_terms
from pyomo_gqopt._model.tolerances import CANCELLATION, FEASIBILITY
from pyomo_gqopt._subsolvers.sdp.clarabel_sdp import BlockSdp

Cliques = Sequence[Sequence[int]]  # each is sorted
Form = dict[int, float]  # a linear form, by column

_ERROR_FACTOR = 30  # covers the projection of a block, and the coefficients' own rounding
_MIN_INFEASIBILITY = FEASIBILITY / 100  # the mean violation that a certificate must prove
_MAX_COST = 16  # after scaling
_MIN_SIZE = 0.03  # of a squared variable, for the scale of its cone


class ConicRelaxation:
    """Relaxes W = V·Vᴴ to semidefinite blocks on `cliques`, and other products to their envelopes.

    Its columns are the model's, the constant 1, the other products, and the entries that `cliques`
    add. A block of two phasors is a second-order cone.
    """

    def __init__(self, model: PhasorModel, cliques: Cliques) -> None:
        self._model, p = model, model.problem
        self._one, self._ranges = p.n, [*map(tuple, model.box.T.tolist()), (1.0, 1.0)]
        self._products: dict[tuple[int, int], int] = {}
        self._entries = dict(model.matrix.entries)
        self._inequalities: list[Form] = []
        self._cones: list[Form] = []  # four forms each
        self._blocks: list[Form] = []
        self._block_sizes: list[int] = []
        row, first, second, values = collect_row_terms(p)
        is_active = (np.isfinite(p.row_lower) | np.isfinite(p.row_upper))[row]
        columns = self._lift_terms(first[is_active], second[is_active])
        objective = collect_objective_products(p)
        objective_columns = self._lift_terms(*objective[:2])
        self._add_switched_cones()
        for clique in cliques:
            self._add_clique(clique)
        self._box = np.array(self._ranges).T
        width = len(self._ranges)
        self._rows = sparse.csr_array((values[is_active], (row[is_active], columns)), (p.m, width))
        cost = np.r_[p.c, np.zeros(width - p.n)] + np.bincount(
            objective_columns, objective[2], width
        )
        self._build_program(cost)

    def compute_bound(self, y: Floats) -> float:
        """Return a valid bound for any `y`, or infinity if it proves infeasibility."""
        program = self.program
        y = program.project_onto_dual_cone(y)
        tolerance = _MIN_INFEASIBILITY * abs(y[: len(self._errors)]).sum()
        if self._minimize_lagrangian(0 * program.cost, y) > tolerance:
            return math.inf
        constant = self._model.problem.constant
        bound = constant + self._scale * self._minimize_lagrangian(program.cost, y)
        return bound - self._model.objective_error - CANCELLATION * abs(constant)

    def _minimize_lagrangian(self, cost: Floats, y: Floats) -> float:
        G, (lower, upper) = self.program.G, self._box[:, self._columns]
        reduced = cost - y @ G
        errors = _ERROR_FACTOR * CANCELLATION * (abs(cost) + abs(y) @ abs(G))
        minimum = reduced @ np.where(reduced > 0, lower, upper) - errors @ np.maximum(-lower, upper)
        return float(minimum - abs(y[: len(self._errors)]) @ self._errors)

    def restore_solution(self, solution: Floats) -> Floats:
        """Return the model's variables. One that the program lacks is NaN."""
        x = np.full(len(self._ranges), np.nan)
        x[self._columns] = solution
        return x[: self._one]

    def _lift_terms(self, first: Ints, second: Ints) -> Ints:
        pairs = zip(first.tolist(), second.tolist(), strict=True)
        return np.array([i if j < 0 else self._add_product(i, j) for i, j in pairs], int)

    def _add_product(self, i: int, j: int) -> int:
        """Return the column of x[i]·x[j], and bound it by a cone and a secant, or by McCormick."""
        i, j = min(i, j), max(i, j)
        for factor, other in (i, j), (j, i):
            if self._ranges[factor] in ((0.0, 0.0), (1.0, 1.0)):
                return other if self._ranges[factor][0] else factor
        if (i, j) in self._products:
            return self._products[i, j]
        column = self._products[i, j] = len(self._ranges)
        left, right, one = self._ranges[i], self._ranges[j], self._one
        low, high = multiply_ranges(left, right, i == j)
        self._ranges.append((low - CANCELLATION * abs(low), high + CANCELLATION * abs(high)))
        if i == j:
            size = _round_size(min(max(math.sqrt(high), _MIN_SIZE), 1.0))
            self._add_cone({column: size**-2}, {one: 1.0}, {i: 1 / size}, {})
            self._inequalities.append({i: sum(left), column: -1.0, one: -math.prod(left)})
            return column
        for a, b in np.ndindex(2, 2):
            sign = 1.0 if a == b else -1.0
            form = {column: 1.0, i: -right[b], j: -left[a], one: left[a] * right[b]}
            self._inequalities.append({key: sign * value for key, value in form.items()})
        return column

    def _add_switched_cones(self) -> None:
        """Where a binary z multiplies an entry, require z·W ⪰ 0 and (1 − z)·W ⪰ 0 on its pair."""
        problem, diagonal = self._model.problem, self._model.matrix.diagonal
        pairs = {column: pair for pair, columns in self._entries.items() for column in columns}
        switches = [(z, pairs[j]) for z, j in self._products if j in pairs and problem.binary[z]]
        for z, pair in dict.fromkeys(switches):
            columns = *(diagonal[k] for k in pair), *self._entries[pair]
            weights = self._compute_weights(pair)
            lifted = [self._add_product(z, j) for j in columns]
            self._add_cone(*({j: a} for j, a in zip(lifted, weights, strict=True)))
            self._add_cone(
                *({j: a, zj: -a} for j, zj, a in zip(columns, lifted, weights, strict=True))
            )

    def _compute_weights(self, pair: Sequence[int]) -> list[float]:
        """Return the factors that scale a pair's diagonal and its entry to about 1."""
        diagonal = self._model.matrix.diagonal
        u, v = (1 / _round_size(math.sqrt(self._ranges[diagonal[k]][1])) for k in pair)
        return [u * u, v * v, u * v, u * v]

    def _add_cone(self, u: Form, v: Form, c: Form, s: Form) -> None:
        """Require c² + s² ≤ u·v, for nonnegative u and v."""
        columns = u.keys() | v.keys()
        self._cones += [
            *({j: (u.get(j, 0.0) + sign * v.get(j, 0.0)) / 2 for j in columns} for sign in (1, -1)),
            c,
            s,
        ]

    def _add_clique(self, clique: Sequence[int]) -> None:
        """Require C + i·S ⪰ 0 on the sorted `clique`, which is [[C, −S], [S, C]] ⪰ 0."""
        diagonal, size = self._model.matrix.diagonal, len(clique)
        for pair in itertools.combinations(clique, 2):
            if pair not in self._entries:
                self._entries[pair] = append_entry(self._ranges, *(diagonal[k] for k in pair))
        if size == 2:
            columns = *(diagonal[k] for k in clique), *self._entries[clique[0], clique[1]]
            weights = self._compute_weights(clique)
            self._add_cone(*({j: a} for j, a in zip(columns, weights, strict=True)))
            return
        self._block_sizes.append(2 * size)
        for i, j in zip(*(each.tolist() for each in np.tril_indices(2 * size)), strict=True):
            k, other = clique[i % size], clique[j % size]
            weight, is_imaginary = self._compute_weights([k, other])[2], i // size != j // size
            if k == other:
                self._blocks.append({} if is_imaginary else {diagonal[k]: weight})
            else:
                column = self._entries[min(k, other), max(k, other)][is_imaginary]
                sign = -1 if is_imaginary and k > other else 1
                self._blocks.append({column: sign * math.sqrt(2) * weight})

    def _build_program(self, cost: Floats) -> None:
        p, width = self._model.problem, len(cost)
        groups = self._inequalities, self._cones, self._blocks
        envelopes, cones, blocks = (_build_matrix(forms, width) for forms in groups)
        is_used = (
            abs(sparse.vstack([self._rows, envelopes, cones, blocks])).sum(axis=0) + abs(cost) > 0
        )
        is_used[self._one] = True
        bounded = np.flatnonzero(is_used[: p.n])
        rows = sparse.vstack([self._rows, sparse.eye_array(width, format="csr")[bounded]], "csr")
        lower, upper = np.c_[p.sides, p.box[:, bounded]]
        errors = np.r_[self._model.row_errors, np.zeros(len(bounded))]
        is_equality = lower == upper
        selections = (
            (is_equality, lower, 1),
            (~is_equality & np.isfinite(lower), lower, 1),
            (~is_equality & np.isfinite(upper), upper, -1),
        )
        one = sparse.eye_array(1, width, k=self._one, format="csr")
        parts = [
            sign * (rows[mask] - sparse.csr_array(sides[mask, None]) @ one)
            for mask, sides, sign in selections
        ]
        linear = sparse.vstack([*parts, envelopes], "csr")
        sizes = compute_group_maxima(get_entry_rows(linear), abs(linear.data), linear.shape[0])
        weights = 1 / round_to_power_of_two(np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0))
        errors = np.concatenate(
            [*(errors[mask] for mask, _, _ in selections), np.zeros(envelopes.shape[0])]
        )
        self._errors, self._columns = errors * weights, np.flatnonzero(is_used)
        self._scale = _round_size(abs(cost).max() / _MAX_COST)
        G = sparse.vstack([sparse.diags_array(weights) @ linear, cones, blocks], "csc")
        self.program = BlockSdp(
            cost[is_used] / self._scale,
            G[:, self._columns],
            self._columns == self._one,
            int(is_equality.sum()),
            linear.shape[0] - int(is_equality.sum()),
            self._block_sizes,
            len(self._cones) // 4,
        )


def _round_size(size: float) -> float:
    """Return a power of two near `size`, or 1 if it is zero or not finite."""
    return 2.0 ** round(math.log2(size)) if 0 < size < math.inf else 1.0


def _build_matrix(forms: list[Form], width: int) -> sparse.csr_array:
    starts = np.cumsum([0, *map(len, forms)])
    columns = np.fromiter(itertools.chain.from_iterable(forms), int)
    values = np.fromiter(itertools.chain.from_iterable(map(dict.values, forms)), float)
    return sparse.csr_array((values, columns, starts), (len(forms), width))
