"""A problem as groups of separable continuous variables, each under one binary indicator."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._analysis.diagonal import MAX_SDP_SIZE, split_diagonal
from pyomo_gqopt._methods.perspective.epigraphs import Epigraphs
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.matrices import compute_group_maxima, get_entry_rows
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.tolerances import CANCELLATION

FREE = -1  # the state of an indicator that is not fixed
_MAX_BLOCK_SIZE = 1000


class IndicatorRows(NamedTuple):
    """The rows that only bound a variable while its indicator is 1, and the resulting ranges."""

    indicators: Ints
    is_absorbed: Bools
    lower: Floats
    upper: Floats


class PerspectiveForm(NamedTuple):
    """min Σ squares·x² + cost'(x, z) + constant, with rows on A(x, z) and lower·z ≤ x ≤ upper·z.

    The members x are sorted by group. The last group has the variables without an indicator, and
    the factors of the objective. Its z is fixed to 1.
    """

    variables: Ints  # of the problem for each column, or −1
    group_starts: Ints
    states: Any  # of each z: 0, 1 or FREE
    squares: Floats
    cost: Floats
    constant: float
    lower: Floats
    upper: Floats
    A: sparse.csc_array
    row_lower: Floats
    row_upper: Floats
    row_curvatures: Floats  # typical diagonal of the dual's Hessian
    row_floors: Floats  # a row's residual is relative to its terms plus this
    typical_cost: float  # of a group
    max_objective: float  # over the variables' bounds
    epigraphs: Epigraphs | None
    sdp_size: int  # of the SDP that split the objective, or 0

    def restore_solution(self, values: Floats, n: int) -> Floats:
        """Return the problem's `n` variables for the dual solver's `values`."""
        x, member_count = np.zeros(n + 1), len(self.squares)
        x[self.variables] = values
        x[self.variables[:member_count]] *= np.repeat(
            values[member_count:], np.diff(self.group_starts)
        )
        return self.epigraphs.restore_solution(x[:n]) if self.epigraphs else x[:n]


def absorb_indicator_rows(p: Problem, indicators: Ints) -> IndicatorRows:
    lower, upper, is_absorbed = p.lower.copy(), p.upper.copy(), np.zeros(p.m, bool)
    rows = np.flatnonzero((np.diff(p.A.indptr) == 2) & (p.row_lower <= 0) & (p.row_upper >= 0))
    for offset in (0, 1):
        entry, other = p.A.indptr[rows] + offset, p.A.indptr[rows] + 1 - offset
        mask = indicators[p.A.indices[entry]] == p.A.indices[other]
        entry, other = entry[mask], other[mask]
        sides = np.array([p.row_lower[rows[mask]], p.row_upper[rows[mask]]])
        bounds = (sides - p.A.data[other]) / p.A.data[entry]
        np.maximum.at(lower, p.A.indices[entry], bounds.min(axis=0))
        np.minimum.at(upper, p.A.indices[entry], bounds.max(axis=0))
        is_absorbed[rows[mask]] = True
    _require_variables(
        p, lower <= upper + CANCELLATION * np.abs(upper), "has no value if its indicator is 1"
    )
    return IndicatorRows(indicators, is_absorbed, np.minimum(lower, upper), upper)


def build_form(
    p: Problem, rows: IndicatorRows, epigraphs: Epigraphs | None, weights: Floats | None = None
) -> PerspectiveForm:
    """Return a form whose objective is at most that of `p`, and equal to it up to rounding.

    `weights` has the gain from each variable's square, for an objective with several splits.
    """
    indicators, is_absorbed, lower, upper = rows
    is_member = ~p.integer & ~(epigraphs.is_eliminated if epigraphs else np.zeros(p.n, bool))
    max_abs = np.maximum(np.abs(lower), np.abs(upper))
    squares, factors = _split_objective(p, indicators >= 0, weights)
    cost = p.c + np.where(p.integer, squares, 0.0)
    squares[~is_member] = 0.0
    _require_variables(p, ~is_member | (squares > 0) | (max_abs < math.inf), "lacks a bound")
    is_concave = squares < 0  # only by rounding errors
    constant = p.constant + squares[is_concave] @ max_abs[is_concave] ** 2
    squares[is_concave] = 0.0

    binaries, members = np.flatnonzero(p.integer), np.flatnonzero(is_member)
    groups = np.where(indicators >= 0, np.searchsorted(binaries, indicators), len(binaries))
    members = members[np.argsort(groups[members], kind="stable")]
    rank, coupling = factors.shape[0], p.A[~is_absorbed]
    groups = np.r_[groups[members], np.full(rank, len(binaries))]
    states = np.r_[np.where(p.widths[binaries] < 1, p.lower[binaries] > 0, FREE), 1]
    excludes_zero = (p.lower[members] > 0) | (p.upper[members] < 0)
    _require_variables(p, (indicators < 0) | (p.upper[indicators] >= 1), "is fixed to zero")
    states[groups[: len(members)][excludes_zero]] = 1

    matrix = sparse.vstack([coupling, factors], format="csc")
    factor_columns = -sparse.eye_array(matrix.shape[0], rank, k=-coupling.shape[0])
    empty_column = sparse.csc_array((matrix.shape[0], 1))
    A = sparse.hstack(
        [matrix[:, members], factor_columns, matrix[:, binaries], empty_column], format="csc"
    )
    A.sort_indices()
    factor_bounds = 2 * (abs(factors) @ max_abs)  # never active
    squares = np.r_[squares[members], np.ones(rank)]
    cost = np.r_[cost[members], np.zeros(rank), cost[binaries], 0.0]
    max_abs = np.r_[max_abs[members], factor_bounds, np.ones(len(states))]
    term_sizes = _multiply_finite(np.abs(cost), max_abs)
    term_sizes[: len(groups)] += _multiply_finite(squares, max_abs[: len(groups)] ** 2)
    group_costs = np.bincount(np.r_[groups, np.arange(len(states))], term_sizes)
    group_costs = group_costs[(group_costs > 0) & (group_costs < math.inf)]
    typical_cost = float(np.median(group_costs)) if len(group_costs) else 1.0
    curvatures = np.maximum(
        np.r_[2 * squares, np.zeros(len(states))], typical_cost / np.maximum(max_abs, 1e-30) ** 2
    )
    entry_columns = get_entry_rows(A.T)
    row_sizes = compute_group_maxima(A.indices, abs(A.data) * max_abs[entry_columns], A.shape[0])
    return PerspectiveForm(
        variables=np.r_[members, np.full(rank, -1), binaries, -1],
        group_starts=np.searchsorted(groups, np.arange(len(states) + 1)).astype(np.intc),
        states=states.astype(np.int8),
        squares=squares,
        cost=cost,
        constant=float(constant),
        lower=np.r_[lower[members], -factor_bounds],
        upper=np.r_[upper[members], factor_bounds],
        A=A,
        row_lower=np.r_[p.row_lower[~is_absorbed], np.zeros(rank)],
        row_upper=np.r_[p.row_upper[~is_absorbed], np.zeros(rank)],
        row_curvatures=A.power(2) @ (1 / curvatures) + 1e-100,
        row_floors=np.clip(row_sizes, 1e-100, 1.0),
        typical_cost=typical_cost,
        max_objective=float(p.constant + 1.001 * term_sizes.sum() + 1e-6 * abs(p.constant)),
        epigraphs=epigraphs,
        sdp_size=rank if rank <= MAX_SDP_SIZE and rank == len(np.unique(factors.indices)) else 0,
    )


def _split_objective(
    p: Problem, has_indicator: Bools, weights: Floats | None
) -> tuple[Floats, sparse.csr_array]:
    """Return d and F such that Q − Diag d − F'F is positive semidefinite and nearly zero."""
    squares, is_coupled = p.Q.diagonal(), np.zeros(p.n, bool)
    is_coupled[p.Q.indices[p.Q.indices != get_entry_rows(p.Q)]] = True
    _require_variables(p, (squares >= 0) | p.integer, "has a concave objective term")
    _require_variables(p, ~(is_coupled & p.integer), "is a binary in a product")
    block = np.flatnonzero(is_coupled)
    if not len(block):
        return squares, sparse.csr_array((0, p.n))
    if len(block) > _MAX_BLOCK_SIZE:
        raise NotApplicableError(
            f"the objective couples {len(block)} variables; the limit is {_MAX_BLOCK_SIZE}"
        )
    weights = None if weights is None else weights[block]
    split = split_diagonal(p.Q[block][:, block].toarray(), has_indicator[block], weights)
    if split is None:
        raise NotApplicableError("the objective is not convex")
    squares[block], factors = split[0], sparse.csr_array(split[1])
    arrays = factors.data, block[factors.indices], factors.indptr
    return squares, sparse.csr_array(arrays, shape=(factors.shape[0], p.n))


def _multiply_finite(coefficients: Floats, bounds: Floats) -> Floats:
    """Return the products, with 0·∞ = 0."""
    return coefficients * np.where(coefficients != 0, bounds, 0.0)


def _require_variables(p: Problem, is_valid: Bools, message: str) -> None:
    if not is_valid.all():
        raise NotApplicableError(f"{p.get_variable_name(int(np.argmin(is_valid)))} {message}")
