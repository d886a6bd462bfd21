"""The extended formulation: linear in z = (variables, linear forms, products of two of these)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._analysis.indicators import (
    find_complementary_pairs,
)
from pyomo_gqopt._analysis.objective_step import ObjectiveStep
from pyomo_gqopt._analysis.problem_analysis import ProblemAnalysis
from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.matrices import (
    CompressedRows,
    compress_entries,
    get_entry_rows,
    stack_rows,
    take_rows,
)
from pyomo_gqopt._model.operators.table import Function
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._model.rounding import round_integer_bounds
from pyomo_gqopt._model.terms import bound_side_errors
from pyomo_gqopt._model.tolerances import FEASIBILITY
from pyomo_gqopt._relaxation.cut_pool import CutArrays
from pyomo_gqopt._relaxation.reformulation.composites import Composite
from pyomo_gqopt._relaxation.reformulation.cones import Cones, find_cones
from pyomo_gqopt._relaxation.reformulation.delays import Delays, build_delays
from pyomo_gqopt._relaxation.reformulation.graph import Call, Node
from pyomo_gqopt._relaxation.reformulation.locks import FROM_ABOVE, FROM_BELOW, Locks
from pyomo_gqopt._relaxation.reformulation.scaling import VariableScaling, rescale_problem
from pyomo_gqopt._relaxation.reformulation.sos import SpecialOrderedSets
from pyomo_gqopt._relaxation.reformulation.sums import (
    PropagationRows,
    build_one_sided_rows,
    compute_row_scales,
    merge_squares,
    scale_rows,
)
from pyomo_gqopt._relaxation.reformulation.terms import LinearForms, rewrite_terms
from pyomo_gqopt._relaxation.reformulation.tightening import propagate_bounds
from pyomo_gqopt._relaxation.rlt import build_rlt_pool, select_rlt_products
from pyomo_gqopt._subsolvers.lp.interface import Rows

# Inequalities become lazy rows if their number exceeds both limits: in total, and per column.
_MIN_LAZY_ROWS, _MIN_LAZY_ROWS_PER_COLUMN = 200, 2.5
_LARGE_SIDE = 1e7


class Products(NamedTuple):
    """The last columns of z, each z[first]·z[second]."""

    first: Ints
    second: Ints
    locks: Ints  # flags for the sides from which the LP must estimate the product
    indicators: Ints  # a binary whose value 0 forces the first factor to 0, or −1

    def get_pairs(self) -> Ints:
        return np.stack([self.first, self.second], axis=1).astype(np.int64)


@dataclass(frozen=True)
class LiftedProblem:
    """The extended formulation. The objective is scale·cost'z + problem.constant.

    `problem` is `presolved_problem` in the variables of `scaling`.
    """

    presolved_problem: Problem
    row_error: Floats  # error bound on the sides of `presolved_problem`
    problem: Problem
    scaling: VariableScaling
    forms: sparse.csr_array
    products: Products
    calls: list[tuple[int, int, Call, int]]  # result, argument, call and locks
    composites: list[tuple[int, Composite]]  # result column and composite
    integer: Bools
    cost: Floats
    scale: float
    step: ObjectiveStep
    rows: Rows
    row_tolerances: Floats  # permitted violation of the original rows, which come first
    sums: PropagationRows
    pool: CutArrays
    cones: Cones
    delays: Delays
    sos: SpecialOrderedSets

    @property
    def width(self) -> int:
        return len(self.cost)

    @property
    def factors(self) -> int:
        """The number of columns before the products."""
        return len(self.cost) - len(self.products.first)

    def lift_solution(self, x: Floats) -> Floats:
        z = np.concatenate([x, self.forms @ x])
        return np.concatenate([z, z[self.products.first] * z[self.products.second]])

    @cached_property
    def nonconvex_mask(self) -> Bools:
        """The mask of columns whose bounds affect the relaxation."""
        first, second, locks, _ = self.products
        mask = np.zeros(self.width, bool)
        is_nonconvex = (first != second) | (locks & FROM_ABOVE > 0)
        is_nonconvex &= (locks > 0) | (not (self.calls or len(self.delays.variables)))
        mask[first[is_nonconvex]] = mask[second[is_nonconvex]] = True
        mask[self.cones.columns[self.cones.starts[:-1]]] = True
        for _, x, call, sides in self.calls:
            convex, concave, *_ = Function(*call).shape(
                (self.problem.lower[x], self.problem.upper[x])
            )
            mask[x] |= sides & ~(FROM_BELOW * convex | FROM_ABOVE * concave) > 0
        return mask

    @cached_property
    def definitions(self) -> tuple[Ints, Floats]:
        """For each factor, the product of which a row makes it a multiple, or −1; and the ratio."""
        starts, columns, values, lower, upper = self.rows
        first = starts[:-1][(np.diff(starts) == 2) & (lower == 0) & (upper == 0)]
        factor_entry = first + (columns[first] > columns[first + 1])
        product_entry = 2 * first + 1 - factor_entry
        defines = (columns[factor_entry] < self.factors) & (columns[product_entry] >= self.factors)
        factor_entry, product_entry = factor_entry[defines], product_entry[defines]
        defined, first_index = np.unique(columns[factor_entry], return_index=True)
        product, multiple = np.full(self.factors, -1, np.intc), np.zeros(self.factors)
        product[defined] = columns[product_entry[first_index]] - self.factors
        multiple[defined] = -values[product_entry[first_index]] / values[factor_entry[first_index]]
        return product, multiple

    @cached_property
    def has_nested_products(self) -> bool:
        return bool((self.definitions[0][self.products.get_pairs()] >= 0).any())

    def create_initial_box(self) -> Floats:
        box = np.repeat([[-math.inf], [math.inf]], self.width, axis=1)
        box[:, : self.problem.n] = self.problem.box
        box[:] = round_integer_bounds(box[0], box[1], self.integer)
        return box


def lift_problem(
    problem: Problem, should_stop: StopCallback, row_error: Floats | None = None
) -> LiftedProblem | None:
    """Build the extended formulation. Return None if `should_stop()` interrupts it."""
    row_error = np.zeros(problem.m) if row_error is None else row_error
    # Propagation divides a row's error by its smallest coefficient, so it needs wider sides than
    # the LP.
    absorbed_error = bound_side_errors(problem)
    presolved_problem = replace(problem, variable_names=(), row_names=(), start=None)
    # The scaling needs propagated bounds.
    if problem.function_count or _has_large_offset(problem):
        problem = propagate_bounds(problem, row_error + absorbed_error)
    (problem, scaling, error), n, m = rescale_problem(problem), problem.n, problem.m
    error += row_error
    if should_stop():
        return None
    auxiliary_locks = Locks(problem, scaling.scale(presolved_problem.box), should_stop)
    if should_stop():
        return None
    forms = LinearForms(n)
    delays, delay_rows = build_delays(problem, forms)
    is_delay = np.zeros(m + 1, bool)
    is_delay[delay_rows] = True
    relaxed = replace(
        problem,
        row_lower=np.where(is_delay[:m], -math.inf, auxiliary_locks.row_lower),
        row_upper=np.where(is_delay[:m], math.inf, auxiliary_locks.row_upper),
    )
    terms = rewrite_terms(relaxed, forms, auxiliary_locks.covered, should_stop)
    # Near its apex, a cone shifts by the square root of an error in its side.
    widened = replace(
        relaxed, row_lower=relaxed.row_lower - error, row_upper=relaxed.row_upper + error
    )
    cones = find_cones(widened, auxiliary_locks.norms, forms, should_stop)
    if should_stop():
        return None
    is_multiplied = ~is_delay[terms.plain.row]
    multiples = select_rlt_products(
        problem, RowProducts(*(array[is_multiplied] for array in terms.plain)), error
    )
    definitions = forms.build_matrix()
    binary = np.append(problem.binary, np.zeros(len(forms.entries), bool))
    row_counts = (m + 1, m + 1, terms.links.row.max(initial=-1) + 1, len(multiples.side))
    pairs, (squared, plain, links, multiplied) = _linearise_terms(
        [*terms, multiples.build_terms()], row_counts, binary
    )
    if should_stop():
        return None
    form_count, original = len(binary) - n, np.arange(m)
    defining = compress_entries(
        np.append(get_entry_rows(definitions), np.arange(form_count)),
        np.append(definitions.indices, np.arange(n, len(binary))),
        np.append(definitions.data, -np.ones(form_count)),
        (form_count, len(binary) + len(pairs)),
    )
    matrix = stack_rows(take_rows(squared, original), defining, links)
    zeros, lower, upper = np.zeros(matrix.shape[0] - m), problem.row_lower, problem.row_upper
    rows = scale_rows(matrix, np.append(lower - error, zeros), np.append(upper + error, zeros))
    lazy = _select_lazy_rows(problem, len(rows.lower))

    objectives = stack_rows(*(take_rows(each, np.array([m])) for each in (squared, plain)))
    scale = float(compute_row_scales(objectives)[0])
    objectives = objectives._replace(data=objectives.data / scale)
    cost, cost_count = np.zeros(matrix.shape[1]), objectives.indptr[1]
    cost[objectives.indices[:cost_count]] = objectives.data[:cost_count]
    rewritten = _find_different_rows(squared, plain)
    rewritten = rewritten[rewritten < m]
    both_forms = stack_rows(matrix, take_rows(plain, rewritten))

    def build_sums(*sides: Floats) -> tuple[CompressedRows, Floats]:
        low, high = (np.concatenate([side, zeros, side[rewritten]]) for side in sides)
        return build_one_sided_rows(both_forms, low, high, objectives)

    sums, sides = build_sums(lower - error - absorbed_error, upper + error + absorbed_error)
    analysis = ProblemAnalysis(problem)
    integer = np.append(analysis.integral_variables, np.zeros(form_count, bool))
    integral = integer[pairs].all(axis=1)
    has_unlocked_rows = auxiliary_locks.calls or delay_rows
    locking = build_sums(relaxed.row_lower, relaxed.row_upper)[0] if has_unlocked_rows else sums
    locks = np.zeros(len(cost), np.int64)
    locks[locking.indices[locking.data > 0]] |= FROM_BELOW
    locks[locking.indices[locking.data < 0]] |= FROM_ABOVE
    locks[multiplied.indices] = FROM_BELOW | FROM_ABOVE
    locks = locks[len(binary) :]
    column = _map_nodes_to_columns(
        [*auxiliary_locks.covered, *(call.result for call in auxiliary_locks.calls)], pairs, binary
    )
    for node, covered_locks in auxiliary_locks.covered.items():
        if column[node] >= len(binary):
            locks[column[node] - len(binary)] &= ~covered_locks
    indicator = np.append(analysis.indicators, np.full(form_count, -1))[pairs[:, 0]]
    products = Products(*(array.astype(np.intc) for array in (*pairs.T, locks, indicator)))
    pool = build_rlt_pool(multiples, multiplied)
    if lazy.any():
        pool = CutArrays.from_lazy_rows(rows, lazy).concatenate_cuts(pool)
        rows = rows.select_rows(~lazy)
    return LiftedProblem(
        presolved_problem=presolved_problem,
        row_error=row_error,
        problem=replace(problem, variable_names=(), row_names=(), start=None),
        scaling=scaling,
        forms=definitions,
        products=products,
        calls=[(column[node], x, call, sides) for node, x, call, sides in auxiliary_locks.calls],
        composites=[
            (column[node], composite) for node, composite in auxiliary_locks.composites.items()
        ],
        integer=np.append(integer, integral),
        cost=cost,
        scale=scale,
        step=analysis.objective_step,
        rows=rows,
        row_tolerances=(_compute_row_tolerances(problem) / compute_row_scales(matrix)[:m])[
            ~lazy[:m]
        ],
        sums=merge_squares(sums, sides, pairs),
        pool=pool,
        cones=cones,
        delays=delays,
        sos=SpecialOrderedSets(problem.sos + find_complementary_pairs(problem)),
    )


def _linearise_terms(
    groups: list[RowProducts], row_counts: tuple[int, ...], binary: Bools
) -> tuple[Ints, list[CompressedRows]]:
    """Return the distinct products, and each group of terms as a matrix over z."""
    count = max(len(binary), 1)
    keys = []
    for _, i, j, _ in groups:
        is_linear = (j < 0) | ((i == j) & binary[i])
        key = np.minimum(i, j).astype(np.int64) * count + np.maximum(i, j)
        keys.append(np.where(is_linear, -1, key))
    # With return_counts, NumPy sorts, which is many times faster than its hash table.
    distinct = np.unique(np.concatenate([[-1], *keys]), return_counts=True)[0][1:]
    matrices = []
    for group, key, row_count in zip(groups, keys, row_counts, strict=True):
        columns = np.where(key < 0, group.first, len(binary) + np.searchsorted(distinct, key))
        shape = (row_count, len(binary) + len(distinct))
        matrices.append(compress_entries(group.row, columns, group.coefficient, shape))
    return np.stack(np.divmod(distinct, count), axis=1), matrices


def _has_large_offset(problem: Problem) -> bool:
    """Detect rows like (x − 50000)² ≤ 1, whose side is very large after expansion."""
    rows = problem.quadratic_rows
    sides = np.minimum(np.abs(problem.row_lower[rows]), np.abs(problem.row_upper[rows]))
    return bool(
        ((sides > _LARGE_SIDE) & (sides < math.inf) & (np.diff(problem.A.indptr)[rows] > 0)).any()
    )


def _map_nodes_to_columns(nodes: list[Node], pairs: Ints, binary: Bools) -> dict[Node, int]:
    """Return the column of z for each node."""
    product_columns = (
        {(i, j): len(binary) + k for k, (i, j) in enumerate(pairs.tolist())} if nodes else {}
    )
    return {node: product_columns.get(node, node[0]) for node in nodes}


def _select_lazy_rows(problem: Problem, count: int) -> Bools:
    """Return a mask over `count` LP rows: linear inequalities on bounded variables, if numerous."""
    if problem.m <= _MIN_LAZY_ROWS:
        return np.zeros(count, bool)
    unbounded = np.isinf(problem.widths)
    lazy = (np.isinf(problem.row_lower) != np.isinf(problem.row_upper)) & (
        problem.absolute_A @ unbounded == 0
    )
    lazy[problem.quadratic_rows] = False
    lazy &= lazy.sum() > max(_MIN_LAZY_ROWS, _MIN_LAZY_ROWS_PER_COLUMN * problem.n)
    return np.r_[lazy, np.zeros(count - problem.m, bool)]


def _compute_row_tolerances(problem: Problem) -> Floats:
    size = np.minimum(np.abs(problem.row_lower), np.abs(problem.row_upper))
    slope = problem.absolute_A @ (1.0 * ~problem.integer)
    return 0.3 * FEASIBILITY * np.maximum(np.minimum(size, slope), 1.0)


def _find_different_rows(first: CompressedRows, second: CompressedRows) -> Ints:
    rows = np.append(get_entry_rows(first), get_entry_rows(second))
    entries = np.append(first.indices, second.indices), np.append(first.data, -second.data)
    return np.diff(compress_entries(rows, *entries, first.shape).indptr).nonzero()[0]
