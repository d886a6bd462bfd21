"""Processes a proof node of a binary QP with linear rows, or of a box QP, by its SDP bound."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_gqopt._certificate.polynomials import (
    ONE,
    InvalidStepError,
    Polynomial,
    add_monomial,
    add_product,
    is_linear,
)
from pyomo_gqopt._methods.certification.multipliers import check_terms
from pyomo_gqopt._methods.certification.nodes import (
    ProofNode,
    Terms,
    format_polynomial,
)
from pyomo_gqopt._methods.certification.objective import Objective, derive_row
from pyomo_gqopt._methods.certification.propagation import Propagator
from pyomo_gqopt._methods.sdp.core.certificate import Certificate, build_lagrangian_matrix
from pyomo_gqopt._methods.sdp.core.cut_kernels import sum_by_variable
from pyomo_gqopt._methods.sdp.core.cutting import run_cut_loop
from pyomo_gqopt._methods.sdp.core.relaxation import Relaxation
from pyomo_gqopt._methods.sdp.core.subproblem import NodeDomain, Subproblem, WarmStart
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.steps import finish_steps

_MIN_SIZE, _MAX_SIZE, _MAX_ROW_PRODUCTS = 8, 400, 200_000
_FACTOR_BITS = 40
_PROPAGATION_ROUNDS = 10
_MIN_WIDTH = 1e-7  # relative to the root's


def create_sdp_search(
    root: ProofNode,
    objective: Objective,
    rows: list[int],
    defining_rows: dict[int, int],
    context: SolveContext,
    poll: Callable[[], None],
) -> "SdpSearch | None":
    """Return None unless the model is a box QP, or has binary variables and linear rows only."""
    model, all_rows = root.proof.model, root.proof.declarations.rows
    constraints = [k for k in rows if k != objective.row and k not in defining_rows.values()]
    is_polynomial = all(isinstance(definition, dict) for definition in model.definitions.values())
    if model.sets or not is_polynomial or objective.target == math.inf:
        return None
    if not all(is_linear(all_rows[k][0]) for k in (*constraints, *defining_rows.values())):
        return None
    used = {j for k in rows for key in all_rows[k][0] for j in key}
    columns = sorted(
        j for j in used if 0 < j <= model.graph.variable_count and j != objective.column
    )
    widths = (root.upper - root.lower)[columns]
    is_binary = np.isin(columns, [*root.box.integer_columns]) & (widths == 1) | (widths == 0)
    if not (_MIN_SIZE <= len(columns) <= _MAX_SIZE and (widths < 1e9).all()):
        return None
    if (constraints and not is_binary.all()) or len(constraints) * len(columns) > _MAX_ROW_PRODUCTS:
        return None
    row, terms = all_rows[objective.row][0].copy(), [["row", 1, objective.row]]
    for column, index in reversed(defining_rows.items()):
        poll()
        terms += _eliminate_column(row, column, index, all_rows[index][0])
    if is_linear(row) or any(
        j > model.graph.variable_count for k in constraints for _, j in all_rows[k][0]
    ):
        return None
    row_index = derive_row(root, terms, row) if len(terms) > 1 else objective.row
    return SdpSearch(root, objective, row_index, constraints, columns, context, poll)


def _eliminate_column(row: Polynomial, column: int, index: int, equation: Polynomial) -> Terms:
    """Remove `column` from `row` by adding multiples of its `equation`, and return those."""
    terms = []
    while keys := [key for key in row if column in key]:
        factor: Polynomial = {}
        for i, j in keys:
            add_monomial(factor, (0, i + j - column), -row[i, j])
        add_product(row, ONE, equation, factor)
        terms.append(["multiple", index, format_polynomial(factor)])
    return terms


class SdpSearch:
    """With z = (1, the `columns`), minimises z'Qz subject to the linear `constraints`."""

    def __init__(
        self,
        root: ProofNode,
        objective: Objective,
        row: int,
        constraints: list[int],
        columns: list[int],
        context: SolveContext,
        poll: Callable[[], None],
    ) -> None:
        self._objective, self._row, self._context, self._poll = objective, row, context, poll
        self._columns, rows = np.array([0, *columns]), root.proof.declarations.rows
        self._propagator = Propagator(root, constraints, []) if constraints else None
        self._is_integer = np.isin(self._columns, [*root.box.integer_columns])
        self._root_lower = root.lower.copy()
        self._root_widths = (root.upper - root.lower)[self._columns]
        positions = {column: position for position, column in enumerate(self._columns.tolist())}
        self._Q = np.zeros((len(positions),) * 2)
        for (i, j), value in rows[row][0].items():
            if j != objective.column:
                self._Q[positions[i], positions[j]] = -float(value)
        self._Q = (self._Q + self._Q.T) / 2
        self.product_count = np.count_nonzero(np.triu(self._Q[1:, 1:], 1))
        A = np.zeros((len(constraints), len(positions)))
        for position, index in enumerate(constraints):
            for (_, j), value in rows[index][0].items():
                A[position, positions[j]] = float(value)
        norms = np.linalg.norm(A[:, 1:], axis=1)
        self._row_scales = 1 / np.where(norms > 0, norms, 1.0)
        self._A, self._constraints = A * self._row_scales[:, None], np.array(constraints, int)
        self._is_equation = np.array([rows[index][1] for index in constraints], bool)
        self._random = context.create_random_generator()

    def expand(self, node: ProofNode) -> None:
        if self._propagator:
            self._propagator.propagate(node, _PROPAGATION_ROUNDS, self._poll)
        if node.is_closed or node.try_close([["row", 1, self._row]]):
            return
        lower, upper = node.lower[self._columns], node.upper[self._columns]
        free = np.flatnonzero(lower < upper)
        if not len(free):
            return
        # z = T·t, where t is 1 followed by the free columns, scaled to [−1, 1].
        T = np.zeros((len(lower), len(free) + 1))
        T[:, 0], T[free, np.arange(1, len(free) + 1)] = (
            (lower + upper) / 2,
            (upper - lower)[free] / 2,
        )
        subproblem = self._build_subproblem(T, free)
        domain = self._inherit_domain(node, subproblem, free)
        relaxation = Relaxation(subproblem, domain.warm_start, self._random)
        cutoff = float(node.upper[self._objective.column])
        target = cutoff + 1e-9 * np.abs(subproblem.C).sum()
        certificate = finish_steps(
            run_cut_loop(relaxation, lambda _: target, self._random, self._context)
        )
        self._record_bound(node, subproblem, certificate, T, free)
        self._poll()
        if not node.is_closed:
            node.state = free, relaxation.store_warm_start(domain)
            self._branch_node(node, relaxation, free)

    def _build_subproblem(self, T: Floats, free: Any) -> Subproblem:
        """A concave column counts as ±1. The multiplier of its square is then not positive."""
        C, rows = T.T @ self._Q @ T, self._A @ T
        is_binary = self._is_integer[free] & (T[free, np.arange(1, len(C))] == 0.5)
        continuous = np.append(False, ~is_binary & (np.diag(C)[1:] > 0))
        spins = np.flatnonzero(~continuous)
        offset, C[spins, spins] = C[spins, spins].sum(), 0.0
        equalities, inequalities = rows[self._is_equation], rows[~self._is_equation]
        return Subproblem(C, offset, equalities, inequalities, continuous, 0.0, np.zeros(len(C)))

    def _inherit_domain(self, node: ProofNode, subproblem: Subproblem, free: Any) -> NodeDomain:
        """The domain only carries the warm start, and maps it to the remaining free columns."""
        if not (isinstance(node.state, tuple) and isinstance(node.state[1], NodeDomain)):
            size, start = (
                len(free) + 1,
                WarmStart.create_initial(subproblem, self._context.options.seed),
            )
            return NodeDomain(
                np.arange(size), np.ones(size), -np.ones(size - 1), np.ones(size - 1), start
            )
        parent_free, domain = node.state
        fixed = np.flatnonzero(~np.isin(parent_free, free))
        columns = self._columns[parent_free[fixed]]
        is_upper = node.lower[columns] > self._root_lower[columns]
        return (
            domain.fix_variables(fixed + 1, np.where(is_upper, 1.0, -1.0)) if len(fixed) else domain
        )

    def _record_bound(
        self,
        node: ProofNode,
        subproblem: Subproblem,
        certificate: Certificate,
        T: Floats,
        free: Any,
    ) -> None:
        terms = self._build_terms(node, subproblem, certificate, T, free)
        try:
            checked = check_terms(node, terms)
        except InvalidStepError:
            return
        if not node.try_close(terms, checked.remainder):
            self._objective.store_bound(node, terms, checked.negated_sum)

    def _build_terms(
        self,
        node: ProofNode,
        subproblem: Subproblem,
        certificate: Certificate,
        T: Floats,
        free: Any,
    ) -> Terms:
        """The verifier's remainder covers the squares whose multiplier is negative."""
        (diagonal, cuts, products), size = certificate.multipliers, len(free) + 1
        columns, radii = self._columns[free].tolist(), T[free, np.arange(1, size)]
        inverse = np.diag(np.append(1.0, 1 / radii))  # t = inverse·(1, the free columns)
        inverse[1:, 0] = -T[free, 0] / radii
        terms: Terms = [
            ["row", 1, self._row],
            _build_squares(certificate.Z, inverse, [0, *columns]),
        ]
        terms += _build_cliques(node, columns, cuts)
        square_weights = (
            diagonal[1:] / radii**2 + np.diag(self._Q)[free] * ~subproblem.continuous[1:]
        )
        for k in np.flatnonzero(
            (square_weights > 0) & self._is_integer[free] & (radii == 0.5)
        ).tolist():
            form = [[0, columns[k], 1], [0, 0, -int(node.lower[columns[k]])]]
            terms.append(["split", float(square_weights[k]), form])
        indices, scales = (
            self._constraints[~self._is_equation],
            self._row_scales[~self._is_equation],
        )
        for row, slot in zip(*np.nonzero(products > 0), strict=True):
            (k, is_upper), weight = divmod(int(slot), 2), float(products[row, slot] * scales[row])
            if k:
                bound = ["bound", -columns[k - 1] if is_upper else columns[k - 1]]
                terms.append(
                    ["product", weight / float(radii[k - 1]), ["row", int(indices[row])], bound]
                )
            elif not is_upper:
                terms.append(["row", 2 * weight, int(indices[row])])
        if len(E := subproblem.equalities):
            # What Z lacks of the Lagrangian is zero on the face, so it is a multiple of E·t.
            rest = (
                build_lagrangian_matrix(subproblem, cuts, products)[0]
                - np.diag(diagonal)
                - certificate.Z
            )
            B = np.linalg.pinv(E, 1e-9)
            forms = (
                B.T
                @ (2 * rest - rest @ B @ E)
                @ inverse
                * self._row_scales[self._is_equation, None]
            )
            for index, form in zip(
                self._constraints[self._is_equation].tolist(), forms.tolist(), strict=True
            ):
                terms.append(
                    [
                        "multiple",
                        index,
                        [[0, j, a] for j, a in zip([0, *columns], form, strict=True)],
                    ]
                )
        return terms

    def _branch_node(self, node: ProofNode, relaxation: Relaxation, free: Any) -> None:
        means, cuts, columns = relaxation.means[1:], relaxation.cuts, self._columns[free]
        weights = sum_by_variable(cuts, cuts.multipliers, len(free) + 1)[1:]
        couplings = np.abs(relaxation.subproblem.C[1:]).sum(axis=1)
        weights = np.nan_to_num(weights / (weights.max() or 1.0)) + 0.1 * couplings / (
            couplings.max() or 1.0
        )
        second_moments = np.nan_to_num((relaxation.factor[1:] ** 2).sum(axis=1))
        widths = (node.upper - node.lower)[columns]
        scores = (np.maximum(second_moments - means**2, 0.0) + 1e-3) * (weights + 1e-9)
        k = int((scores * (widths > _MIN_WIDTH * self._root_widths[free])).argmax())
        if widths[k] > _MIN_WIDTH * self._root_widths[free[k]]:
            point = node.lower[columns[k]] + widths[k] * (1 + np.clip(means[k], -0.5, 0.5)) / 2
            node.branch_on_literal(
                int(columns[k]), math.ceil(point) if self._is_integer[free[k]] else float(point)
            )


def _build_squares(Z: Floats, inverse: Floats, columns: list[int]) -> list[Any]:
    """Return t'Zt as a term in the proof's columns, with a triangular integer factor."""
    eigenvalues, vectors = np.linalg.eigh(Z)
    factor = np.sqrt(np.maximum(eigenvalues, 0.0))[:, None] * vectors.T @ inverse
    factor = np.flip(np.linalg.qr(factor[:, ::-1], mode="r"))  # lower triangular
    spread = np.abs(inverse).max() * np.abs(np.linalg.inv(inverse)).max()
    bits = _FACTOR_BITS + min(math.ceil(math.log2(spread)), 60)
    exponent = bits - math.frexp(np.abs(factor).max())[1]
    matrix = [
        [*map(round, row[: k + 1])] for k, row in enumerate(np.ldexp(factor, exponent).tolist())
    ]
    return ["squares", math.ldexp(1.0, -2 * exponent), columns, matrix]


def _build_cliques(node: ProofNode, columns: list[int], cuts: Any) -> Terms:
    """Spin 0 is the constant 1: column 0 in the range [−1, 1]."""
    ranges = [[0, -1, 1], *([j, float(node.lower[j]), float(node.upper[j])] for j in columns)]
    cliques = [
        [2 * weight, *literals[:length]]
        for literals, length, weight in zip(*(array.tolist() for array in cuts), strict=True)
        if weight > 0
    ]
    return [["cliques", ranges, cliques]] if cliques else []
