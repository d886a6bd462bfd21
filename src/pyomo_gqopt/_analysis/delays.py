"""Recognises queueing delays: rows that bound t by a hyperbola in a load that has an indicator.

With its binary at 1, such a row is (t + shift)·(capacity − load) ≥ numerator, in any expanded form.
The load is a nonnegative sum of variables that the binary's value 0 forces to zero.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._model.arrays import Bools, Ints
from pyomo_gqopt._model.matrices import get_entry_rows
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.tolerances import CANCELLATION

_MAX_ROWS = 5000
_MIN_NUMERATOR = 1e-3  # as a fraction of its terms, so that it keeps its digits

Form = dict[int, float]


class Delay(NamedTuple):
    """If x[indicator] = 1, x[variable] + shift ≥ numerator/(capacity − load). Otherwise load = 0.

    If `is_exact`, these two cases are all that `row` requires of an optimal solution.
    """

    variable: int
    indicator: int
    load: Form
    capacity: float
    shift: float
    numerator: float
    row: int = -1
    is_exact: bool = False


def find_delays(p: Problem) -> list[Delay]:
    row, first, second, _ = p.products
    if not (len(row) and p.binary.any()):
        return []
    indicators = _find_sum_indicators(p)
    # A delay has no squares, and a product of two variables that are not binary.
    is_candidate = np.bincount(row, ~p.binary[first] & ~p.binary[second], p.m) > 0
    is_candidate &= np.isfinite(p.row_lower) != np.isfinite(p.row_upper)
    is_candidate[row[first == second]] = False
    if not (is_candidate.any() and (indicators >= 0).any()):
        return []
    lower_forms, delays = _find_lower_forms(p, indicators), []
    # Such a variable equals the sum below it at an optimum.
    is_slack = (np.bincount(p.A.indices, minlength=p.n) == 1) & (p.c == 0) & (p.lower <= 0)
    is_slack &= ~p.integer & ~p.in_objective_products
    for index in np.flatnonzero(is_candidate)[:_MAX_ROWS].tolist():
        binaries, linear, products, constant = _set_binaries_to_one(p, index)
        for t in set.intersection(*map(set, products)) if len(binaries) <= 1 else ():
            load = {i + j - t: value for (i, j), value in products.items()}
            if not (delay := _match_hyperbola(p, t, load, linear, constant)):
                continue
            is_exact = _holds_without_load(p, index, t)
            if len(load) == 1 and (j := min(load)) in lower_forms and indicators[j] < 0:
                load = {k: load[j] * value for k, value in lower_forms[j].items()}
                is_exact &= bool(is_slack[j] and (row[(first == j) | (second == j)] == index).all())
            indicator, *others = {*indicators[[*load]].tolist(), *binaries}
            if indicator >= 0 and not others and t not in load:
                delays.append(
                    delay._replace(indicator=indicator, load=load, row=index, is_exact=is_exact)
                )
    return delays


def group_exclusive_delays(p: Problem, delays: list[Delay]) -> list[list[Delay]]:
    """Partition `delays` into groups of one variable, of whose indicators at most one is 1."""
    rows, is_binary = get_entry_rows(p.A), p.binary[p.A.indices]
    is_member = is_binary & (p.A.data > 0) & (p.A.data >= p.row_upper[rows])
    is_clique = (np.bincount(rows, ~is_member, p.m) == 0) & (np.diff(p.A.indptr) > 1)
    is_clique[p.quadratic_rows] = False
    cliques = defaultdict(list)
    for row, j in np.c_[rows, p.A.indices][is_clique[rows]].tolist():
        cliques[j].append(row)
    members = defaultdict(list)
    for index, delay in enumerate(delays):
        for row in cliques[delay.indicator]:
            members[delay.variable, row].append(index)
    groups, remaining = [], set(range(len(delays)))
    for indices in sorted(members.values(), key=len, reverse=True):
        if distinct := {delays[i].indicator: i for i in indices if i in remaining}:
            remaining -= {*distinct.values()}
            groups.append([delays[i] for i in distinct.values()])
    return groups + [[delays[i]] for i in sorted(remaining)]


def _find_dominant_entries(p: Problem) -> tuple[Ints, Ints, Bools]:
    """Find the linear rows a·x[k] ≥ Σ aⱼxⱼ, with positive coefficients and xⱼ ≥ 0.

    Return the row and that row's k for each entry of A, and the mask of the entries of the sums.
    """
    rows, columns = get_entry_rows(p.A), p.A.indices
    signs = np.where(p.row_upper == 0, 1.0, np.where(p.row_lower == 0, -1.0, 0.0))
    signs[p.quadratic_rows] = 0.0
    is_dominant = signs[rows] * p.A.data < 0
    is_summand = (signs[rows] * p.A.data > 0) & (p.lower[columns] >= 0)
    is_valid = np.bincount(rows, ~is_dominant & ~is_summand, p.m) == 0
    is_valid &= np.bincount(rows, is_dominant, p.m) == 1
    dominant = np.zeros(p.m, int)
    dominant[rows[is_dominant]] = columns[is_dominant]
    return rows, dominant[rows], is_summand & is_valid[rows]


def _find_sum_indicators(p: Problem) -> Ints:
    """Return for each variable a binary that bounds a nonnegative sum with it, or −1."""
    _, dominant, is_summand = _find_dominant_entries(p)
    mask, indicators = is_summand & p.binary[dominant] & ~p.binary[p.A.indices], np.full(p.n, -1)
    indicators[p.A.indices[mask]] = dominant[mask]
    return indicators


def _find_lower_forms(p: Problem, indicators: Ints) -> dict[int, Form]:
    """Return for some variables a sum below them, whose members all have indicators."""
    rows, dominant, is_summand = _find_dominant_entries(p)
    is_summand &= (np.bincount(rows, is_summand & (indicators[p.A.indices] < 0), p.m) == 0)[rows]
    is_summand &= ~p.binary[dominant]
    forms = {}
    for row, k in dict(np.c_[rows, dominant][is_summand].tolist()).items():
        form = _get_linear_form(p, row, 1.0)
        divisor = -form.pop(k)
        forms[k] = {j: value / divisor for j, value in form.items()}
    return forms


def _get_linear_form(p: Problem, row: int, sign: float) -> Form:
    entries = slice(*p.A.indptr[row : row + 2])
    return dict(
        zip(p.A.indices[entries].tolist(), (sign * p.A.data[entries]).tolist(), strict=True)
    )


def _get_finite_side(p: Problem, row: int) -> tuple[float, float]:
    """Return the sign that makes the row an upper bound, and its side."""
    return (1.0, p.row_upper[row]) if p.row_upper[row] < np.inf else (-1.0, p.row_lower[row])


def _holds_without_load(p: Problem, row: int, t: int) -> bool:
    """Whether the row holds for every t within its bounds if all other variables are zero."""
    sign, side = _get_finite_side(p, row)
    slope = _get_linear_form(p, row, sign).get(t, 0.0)
    return bool(slope <= 0 and slope * p.lower[t] <= sign * side)


def _set_binaries_to_one(
    p: Problem, row: int
) -> tuple[set[int], Form, dict[tuple[int, int], float], float]:
    """Return the binaries, and the row as linear terms + products + constant ≤ 0 without them."""
    sign, side = _get_finite_side(p, row)
    entries = slice(*np.searchsorted(p.products.row, [row, row + 1]))
    terms: list[tuple[tuple[int, ...], float]] = [
        ((j,), value) for j, value in _get_linear_form(p, row, sign).items()
    ]
    for i, j, value in zip(*(array[entries].tolist() for array in p.products[1:]), strict=True):
        terms.append(((i, j), sign * value))
    binaries, linear = set[int](), defaultdict[int, float](float)
    products, constant = {}, -sign * float(side)
    for variables, value in terms:
        binaries.update(j for j in variables if p.binary[j])
        match [j for j in variables if not p.binary[j]]:
            case [i, j]:
                products[i, j] = value
            case [j]:
                linear[j] += value
            case _:
                constant += value
    return binaries, linear, products, constant


def _match_hyperbola(p: Problem, t: int, load: Form, linear: Form, constant: float) -> Delay | None:
    """Match t·load − capacity·t + shift·load + constant ≤ 0. The indicator is left at −1."""
    capacity = -linear.get(t, 0.0)
    if not (capacity > 0 and min(load.values()) > 0 and linear.keys() <= {t, *load}):
        return None
    shifts = [linear.get(j, 0.0) / value for j, value in load.items()]
    shift = min(shifts)
    numerator = shift * capacity + constant
    if max(shifts) - shift > CANCELLATION * abs(shift) or not p.lower[t] + shift >= 0:
        return None
    if not numerator > _MIN_NUMERATOR * (abs(shift * capacity) + abs(constant)):
        return None
    return Delay(t, -1, load, capacity, shift, numerator)
