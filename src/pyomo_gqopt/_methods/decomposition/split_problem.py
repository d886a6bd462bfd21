"""Rewrites a problem as independent blocks and coupling equations C·v = 0."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_gqopt._analysis.linking import LINKING, BlockStructure
from pyomo_gqopt._methods.blocks.splitting import extract_block
from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.matrices import get_entry_rows
from pyomo_gqopt._model.problem import Functions, Problem, RowProducts
from pyomo_gqopt._model.ranges import bound_activities
from pyomo_gqopt._model.terms import bound_side_errors, collect_objective_products
from pyomo_gqopt._model.tolerances import CANCELLATION
from pyomo_gqopt._relaxation.reformulation.tightening import create_domain


class SplitProblem:
    """v is the problem's variables, each block's copies of linking variables, and slacks.

    Each equation has one slack. It is a linking row's activity, or a copy minus its linking
    variable. That difference is zero, or has one sign if the copy is locked in one direction.
    `master_columns` are the linking variables and the slacks, which belong to no block.
    `coupled_columns` are the problem's variables that occur in an equation, and the first stage's
    integers. A node's box has the bounds of these only.
    """

    def __init__(self, problem: Problem, structure: BlockStructure) -> None:
        self.problem = problem
        self._split, labels, self.sources = _copy_linking_variables(problem, structure)
        self._column_labels, self._row_labels = labels, structure.rows
        rows, n, size = np.flatnonzero(structure.rows == LINKING), problem.n, self._split.n
        copies, linking = np.arange(size - n), sparse.coo_array(self._split.A[rows])
        self._terms = (
            np.r_[copies, copies, len(copies) + linking.row],
            np.r_[n + copies, self.sources[n:], linking.col],
            -1,
            np.r_[np.ones(len(copies)), -np.ones(len(copies)), linking.data],
        )
        (row, column, _, value), count = self._terms, len(copies) + len(rows)
        terms = sparse.csr_array((value, (row, column)), shape=(count, size))
        self.coupling = sparse.hstack([terms, -sparse.eye_array(count)], format="csr")
        self.master_columns = np.r_[np.flatnonzero(labels == LINKING), size + np.arange(count)]
        self.master_cost = np.append(self._split.c, np.zeros(count))[self.master_columns]
        self.entry_counts = np.bincount(self.coupling.indices, minlength=size + count)
        self.is_coupled = (self.entry_counts[:size] > 0) | (labels == LINKING)
        self.is_coupled |= (
            (labels == structure.first_stage)
            & self._split.integer
            & np.isfinite(self._split.upper - self._split.lower)
        )
        self.coupled_columns = np.flatnonzero(self.is_coupled[:n])
        order = np.argsort(labels, kind="stable")
        starts = np.flatnonzero(np.diff(labels[order], prepend=LINKING))
        self.block_columns: list[Ints] = np.split(order, starts)[1:]
        self._error = bound_side_errors(problem)
        # Whether a larger or a smaller value of a column can be worse for its block.
        self.is_up_locked, self.is_down_locked = _find_locks(self._split)
        self.is_up_locked[:n] = self.is_down_locked[:n] = True
        self._sides = (
            np.append(np.where(self.is_up_locked[n:], 0, -np.inf), problem.row_lower[rows]),
            np.append(np.where(self.is_down_locked[n:], 0, np.inf), problem.row_upper[rows]),
        )
        for side, sign in zip(self._sides, (-1, 1), strict=True):
            side[len(copies) :] += sign * self._error[rows]

    def generate_blocks(self) -> Iterator[Problem]:
        """Yield the blocks, in which the copies have no cost.

        An extraction reads its whole problem, so groups of blocks are extracted first.
        """
        all_labels = self._column_labels, self._row_labels
        labels = self._column_labels[[columns[0] for columns in self.block_columns]]
        for group_labels in np.array_split(labels, math.isqrt(len(labels))):
            masks = [(each >= group_labels[0]) & (each <= group_labels[-1]) for each in all_labels]
            group = extract_block(self._split, *masks)
            columns, rows = self._column_labels[masks[0]], self._row_labels[masks[1]]
            for label in group_labels:
                block = extract_block(group, columns == label, rows == label)
                yield replace(block, variable_names=(), row_names=())

    def propagate_box(self, box: Floats) -> Floats | None:
        """Return a node's box after propagation through all rows, or None if it is infeasible."""
        problem, columns = self.problem, self.coupled_columns
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[columns], upper[columns] = box
        domain, scaling = create_domain(replace(problem, lower=lower, upper=upper), self._error)
        if not domain.propagate_root(math.inf):
            return None
        implied = scaling.unscale(domain.box[:, : problem.n])[:, columns]
        return np.clip(implied, *box)

    def expand_box(self, box: Floats) -> Floats:
        """Return the bounds on v in a node. They cross if a linking row is infeasible there."""
        bounds = np.array([self.problem.lower, self.problem.upper])
        bounds[:, self.coupled_columns] = box
        (lower, upper), sides = bounds[:, self.sources], self._sides
        low, high = bound_activities(self._terms, lower, upper, len(sides[0]))
        return np.array(
            [
                np.append(lower, np.maximum(low, sides[0])),
                np.append(upper, np.minimum(high, sides[1])),
            ]
        )

    def compute_max_objective(self, bounds: Floats) -> float:
        """Return an upper bound on the objective, for the `bounds` on v."""
        problem, linear = self.problem, np.flatnonzero(self.problem.c)
        first, second, coefficient = collect_objective_products(problem)
        terms = (
            np.zeros(len(first) + len(linear), int),
            np.append(first, linear),
            np.append(second, np.full(len(linear), -1)),
            np.append(coefficient, problem.c[linear]),
        )
        high = float(bound_activities(terms, bounds[0], bounds[1], 1)[1][0])
        return high + problem.constant + CANCELLATION * (abs(high) + abs(problem.constant))

    def compute_initial_multipliers(self) -> Floats:
        """Divide the cost of each linking variable evenly among the copies locked against it."""
        n, multipliers = self.problem.n, np.zeros(len(self._sides[0]))
        sources = self.sources[n:]
        costs = self.problem.c[sources]
        is_charged = np.where(costs > 0, self.is_down_locked[n:], self.is_up_locked[n:])
        counts = np.maximum(np.bincount(sources, is_charged), 1)[sources]
        multipliers[: len(sources)] = is_charged * costs / counts
        return multipliers


def _find_locks(problem: Problem) -> tuple[Bools, Bools]:
    """Return the columns whose increase, and whose decrease, can violate a row or a function."""
    (row, first, second, coefficient), A = problem.products, problem.A
    columns, rows = np.r_[A.indices, first, second], np.r_[get_entry_rows(A), row, row]
    slopes = [
        np.r_[A.data, coefficient * np.sign(bound[second]), coefficient * np.sign(bound[first])]
        for bound in (problem.lower, problem.upper)
    ]
    can_rise, can_fall = np.maximum(*slopes) > 0, np.minimum(*slopes) < 0
    has_lower, has_upper = problem.row_lower[rows] > -np.inf, problem.row_upper[rows] < np.inf
    locks = np.zeros((2, problem.n), bool)
    locks[0, columns[(can_rise & has_upper) | (can_fall & has_lower)]] = True
    locks[1, columns[(can_rise & has_lower) | (can_fall & has_upper)]] = True
    locks[:, np.append(problem.Q.indices, problem.functions.get_columns())] = True
    return locks[0], locks[1]


def _copy_linking_variables(
    problem: Problem, structure: BlockStructure
) -> tuple[Problem, Ints, Ints]:
    """Return the problem with copies in the blocks, and each column's block and source column."""
    n, A, Q, products, functions = (
        problem.n,
        problem.A,
        problem.Q,
        problem.products,
        problem.functions,
    )
    labels, rows = structure.columns, structure.rows

    def find_owners(first: Ints, second: Ints) -> Ints:
        owners = np.maximum(labels[first], labels[second])
        return np.where(owners == LINKING, structure.first_stage, owners)

    A_rows, Q_rows = get_entry_rows(A), get_entry_rows(Q)
    Q_owners = find_owners(Q_rows, Q.indices)
    function_owners = find_owners(functions.result, functions.argument)
    uses = [
        (rows[A_rows], A.indices),
        (Q_owners, Q_rows),
        (Q_owners, Q.indices),
        (rows[products.row], products.first),
        (rows[products.row], products.second),
        (function_owners, functions.result),
        (function_owners, functions.argument),
        (rows[problem.factors[:, 1]], problem.factors[:, 0]),
    ]
    owners, columns = (np.concatenate(part).astype(np.int64) for part in zip(*uses, strict=True))
    is_copy = (labels[columns] == LINKING) & (owners != LINKING)
    keys, copy_indices = np.unique((owners * n + columns)[is_copy], return_inverse=True)
    columns[is_copy] = n + copy_indices
    A_columns, Q_first, Q_second, first, second, result, argument, factors = np.split(
        columns, np.cumsum([len(used) for _, used in uses])[:-1]
    )
    sources, size = np.append(np.arange(n), keys % n), n + len(keys)
    split = replace(
        problem,
        Q=sparse.csr_array((Q.data, (Q_first, Q_second)), shape=(size, size)),
        c=np.append(problem.c, np.zeros(len(keys))),
        A=sparse.csr_array((A.data, (A_rows, A_columns)), shape=(problem.m, size)),
        products=RowProducts.build(products.row, first, second, products.coefficient),
        lower=problem.lower[sources],
        upper=problem.upper[sources],
        integer=problem.integer[sources],
        factors=np.c_[factors, problem.factors[:, 1]],
        functions=Functions.build(result, argument, functions.calls),
        start=None,
        priorities=None if problem.priorities is None else problem.priorities[sources],
    )
    return split, np.append(labels, keys // n), sources
