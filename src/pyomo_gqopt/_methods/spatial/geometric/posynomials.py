"""Reads the rows of the form posynomial ≤ monomial, and finds the columns that must be positive."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.tolerances import ROUNDING
from pyomo_gqopt._relaxation.reformulation.graph import Call
from pyomo_gqopt._relaxation.reformulation.terms import collect_terms

_ANY_SIGN, _NONNEGATIVE, _POSITIVE = range(3)
_MAX_SIGN_SWEEPS = 20

Powers = dict[int, float]
Term = tuple[float, Powers]


class GeometricProgram(NamedTuple):
    """A relaxation in y = log x: the sum of exp(exponents·y + offsets) over a group is at most 1.

    The problem's columns come first, and only those that `is_positive` marks are used. The
    objective is at least the problem's constant plus sense·exp(y[−1]).
    """

    exponents: sparse.csr_array
    offsets: Floats
    groups: Ints
    is_positive: Bools
    sense: int
    coverage: float  # the fraction of the rows and functions that it contains


def build_geometric_program(
    problem: Problem, box: Floats, row_error: Floats
) -> GeometricProgram | None:
    """Return None unless the objective is a posynomial, or a monomial with a negative sign."""
    *rows, objective = _group_terms_by_row(problem)
    sense = 1 if all(a > 0 for a, _ in objective) else -1
    if not objective or (sense < 0 and len(objective) > 1):
        return None
    lower = np.maximum(box[0], problem.lower)
    reader = _RowReader(((lower >= 0).astype(int) + (lower > 0)).tolist())
    for i, terms in enumerate(rows):
        error = float(row_error[i])
        reader.add_range(i, terms, problem.row_lower[i] - error, problem.row_upper[i] + error)
    for result, argument, call in zip(*(a.tolist() for a in problem.functions), strict=True):
        if call[0] == Op.POWER:
            reader.add_power(result, argument, Call(*call), box[:, argument])
    # Where a maximised monomial is zero, the objective is above every bound of the relaxation.
    objective_column = reader.add_column(_POSITIVE if sense < 0 else _ANY_SIGN)
    reader.add_range(
        problem.m, [*objective, (-float(sense), {objective_column: 1.0})], -math.inf, 0.0
    )
    reader.propagate_signs()
    terms, groups, sources = reader.divide_rows()
    if problem.m not in sources:
        return None
    entries = [(k, j, p) for k, (_, powers) in enumerate(terms) for j, p in powers.items() if p]
    row, column, power = np.array(entries).reshape(-1, 3).T
    power_count = int((problem.functions.calls["op"] == Op.POWER).sum())
    shape = len(terms), len(reader.signs)
    return GeometricProgram(
        sparse.csr_array((power, (row.astype(np.intc), column.astype(np.intc))), shape),
        np.array([offset for offset, _ in terms]),
        np.array(groups),
        np.array(reader.signs) == _POSITIVE,
        sense,
        (len(sources - {-1}) + power_count) / (problem.m + 1 + problem.function_count),
    )


def _group_terms_by_row(problem: Problem) -> list[list[Term]]:
    """Return the terms of each row, and then those of the objective."""
    rows: list[list[Term]] = [[] for _ in range(problem.m + 1)]
    for i, j, k, a in zip(*(part.tolist() for part in collect_terms(problem)), strict=True):
        if a:
            rows[i].append((a, {j: 1.0} if k < 0 else {j: 2.0} if j == k else {j: 1.0, k: 1.0}))
    return rows


class _RowReader:
    """Keeps each inequality with one negative term as (source row, left terms, right term)."""

    def __init__(self, signs: list[int]) -> None:
        self.signs = signs
        self._rows: list[tuple[int, list[Term], Term]] = []
        self._pole_columns: list[int] = []

    def add_column(self, sign: int) -> int:
        self.signs.append(sign)
        return len(self.signs) - 1

    def add_range(self, source: int, terms: list[Term], lower: float, upper: float) -> None:
        for sign, side in (1.0, float(upper)), (-1.0, -float(lower)):
            signed = [*((sign * a, powers) for a, powers in terms), (-side, {})]
            right = [(-a, powers) for a, powers in signed if a < 0]
            if side < math.inf and len(right) == 1:
                self._rows.append((source, [term for term in signed if term[0] > 0], right[0]))

    def add_power(self, result: int, base: int, call: Call, limits: Floats) -> None:
        """Add result = weight·(scale·base + shift)^power, for a base within `limits`."""
        _, power, scale, shift, weight = call
        if shift or scale < 0:
            is_positive = (scale * limits).min() + shift > ROUNDING * abs(shift)
            shifted = self.add_column(_POSITIVE if is_positive else _ANY_SIGN)
            self.add_range(-1, [(1.0, {shifted: 1.0}), (-scale, {base: 1.0})], shift, shift)
            base, scale = shifted, 1.0
        if power % 1:
            self.signs[base] = max(self.signs[base], _NONNEGATIVE)
        if power < 0:
            self._pole_columns.append(base)
        if weight > 0 and abs(power * math.log(scale) + math.log(weight)) < 300:
            terms = [(1.0, {result: 1.0}), (-weight * scale**power, {base: power})]
            self.add_range(-1, terms, 0.0, 0.0)

    def propagate_signs(self) -> None:
        """A monomial that is at least a positive term has positive factors."""
        signs = self.signs
        for _ in range(_MAX_SIGN_SWEEPS):
            previous = signs.copy()
            for j in self._pole_columns:
                signs[j] = _POSITIVE if signs[j] else _ANY_SIGN
            for _, left, (_, powers) in self._rows:
                left_signs = [self._get_sign(term) for term in left]
                unknown = [power for j, power in powers.items() if not signs[j]]
                if not (left and all(left_signs) and unknown in ([], [1])):
                    continue
                if max(left_signs) == _POSITIVE or len(powers) == 1:
                    for j in powers:
                        signs[j] = max(signs[j], *left_signs)
            if signs == previous:
                break
            self._rows.reverse()

    def divide_rows(self) -> tuple[list[Term], list[int], set[int]]:
        """Return the terms (log coefficient, powers) of left/right, their groups and the sources.

        A left term that may be zero is omitted.
        """
        terms, groups, sources = list[Term](), list[int](), set[int]()
        for source, left, right in self._rows:
            if self._get_sign(right) < _POSITIVE or not all(map(self._get_sign, left)):
                continue
            sources.add(source)
            group = groups[-1] + 1 if groups else 0
            for a, powers in (term for term in left if self._get_sign(term) == _POSITIVE):
                quotient = dict(powers)
                for j, power in right[1].items():
                    quotient[j] = quotient.get(j, 0.0) - power
                terms.append((math.log(a) - math.log(right[0]), quotient))
                groups.append(group)
        return terms, groups, sources

    def _get_sign(self, term: Term) -> int:
        signs = (max(self.signs[j], power % 2 == 0) for j, power in term[1].items())
        return min(signs, default=_POSITIVE)
