"""Recognises v·w·cos(a − b + δ) and v·w·sin(a − b + δ) as parts of one complex product."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_gqopt._methods.phasors.expansion import OBJECTIVE, Expansion, Monomial, Polynomial
from pyomo_gqopt._methods.phasors.matrix import PhasorMatrix
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.rounding import is_rounded_zero

Angle = tuple[int, float]  # a column and its coefficient
_NO_ANGLE, _UNIT = (-1, 0.0), -1  # the angle 0, and the magnitude 1
_ANGLE_MARGIN = 1e-9  # radians; covers the rounding of a range and of the cuts' coefficients


class Sinusoid(NamedTuple):
    """A function's value is Re(factor·exp(iθ)), for θ = first − second in [low, high]."""

    first: Angle
    second: Angle
    factor: complex
    low: float
    high: float


class PolarForm:
    """Writes monomials in the entries of `matrix`.

    A phasor is a magnitude with an angle. Any such pairing is valid, but only the one that gives
    each magnitude a single angle lets cliques close the network's cycles.
    """

    def __init__(self, expansion: Expansion, matrix: PhasorMatrix) -> None:
        self._expansion, self._matrix = expansion, matrix
        self._linear_rows = defaultdict[int, list[int]](list)  # by column, of 2 or 3 columns
        for row, polynomial in expansion.rows.items():
            is_short = row != OBJECTIVE and 2 <= len(polynomial) <= 3
            if is_short and all(len(monomial) == 1 for monomial in polynomial):
                for (column,) in polynomial:
                    self._linear_rows[column].append(row)
        sinusoids = {j: self._parse_sinusoid(index) for j, index in expansion.periodic.items()}
        self._sinusoids = {j: sinusoid for j, sinusoid in sinusoids.items() if sinusoid}
        monomials = dict.fromkeys(key for row in expansion.rows.values() for key in row)
        self._replacements: dict[Monomial, Polynomial] = {}
        self._squares: dict[int, int] = {}  # the diagonal column of each magnitude
        self._replace_sinusoids(
            [key for key in monomials if any(j in self._sinusoids for j in key)]
        )
        for monomial in monomials:
            for j in monomial:
                if monomial.count(j) == 2 and j in self._squares and len(monomial) <= 3:
                    others = tuple(other for other in monomial if other != j)
                    self._replacements.setdefault(monomial, {(*others, self._squares[j]): 1.0})

    @property
    def is_network(self) -> bool:
        """Whether an entry exists, and some function depends on the difference of two angles."""
        has_difference = any(_NO_ANGLE not in sinusoid[:2] for sinusoid in self._sinusoids.values())
        return has_difference and bool(self._matrix.entries)

    def rewrite_polynomial(self, polynomial: Polynomial) -> Polynomial:
        result = defaultdict[Monomial, float](float)
        for monomial, coefficient in polynomial.items():
            for key, value in self._replacements.get(monomial, {monomial: 1.0}).items():
                result[key] += coefficient * value
        return result

    def _replace_sinusoids(self, monomials: list[Monomial]) -> None:
        frequencies = Counter(j for monomial in monomials for j in monomial)
        integer, parsed = self._expansion.problem.integer, {}
        for monomial in monomials:
            result = next(j for j in monomial if j in self._sinusoids)
            factors = sorted(monomial, key=lambda j: -frequencies[j])
            factors.remove(result)  # once, since it may be squared
            magnitudes = [j for j in factors if not integer[j]][:2]
            others = tuple((Counter(factors) - Counter(magnitudes)).elements())
            if len(others) <= 1 and not any(j in self._expansion.periodic for j in factors):
                parsed[monomial] = (
                    self._sinusoids[result],
                    sorted([_UNIT, _UNIT, *magnitudes][-2:]),
                    others,
                )
        edges = {
            (*magnitudes, *sorted(sinusoid[:2])) for sinusoid, magnitudes, _ in parsed.values()
        }
        pair_counts = Counter((v, angle) for edge in edges for v in edge[:2] for angle in edge[2:])
        pair_counts = Counter({key: count for key, count in pair_counts.items() if key[0] != _UNIT})
        entries_with_cuts = set()
        for monomial, (sinusoid, (v, w), others) in parsed.items():
            score = pair_counts[v, sinusoid.first] + pair_counts[w, sinusoid.second]
            score -= pair_counts[w, sinusoid.first] + pair_counts[v, sinusoid.second]
            if score < 0 or (score == 0 and sinusoid.first > sinusoid.second):
                v, w = w, v
            phasors = self._add_phasor(v, sinusoid.first), self._add_phasor(w, sinusoid.second)
            c, s, sign = self._matrix.add_entry(*phasors)
            parts = {(*others, c): sinusoid.factor.real, (*others, s): -sign * sinusoid.factor.imag}
            self._replacements[monomial] = {key: value for key, value in parts.items() if value}
            if c not in entries_with_cuts:
                entries_with_cuts.add(c)
                self._add_angle_cuts(
                    sinusoid, tuple(sorted(j for j in (v, w) if j != _UNIT)), c, s, sign
                )

    def _add_phasor(self, magnitude: int, angle: Angle) -> int:
        if magnitude not in self._squares:
            square = () if magnitude == _UNIT else (magnitude, magnitude)
            self._squares[magnitude] = self._matrix.add_column({square: 1.0})
            self._matrix.components |= dict.fromkeys(square, (self._squares[magnitude], 1.0))
            self._matrix.links.append({square: 1.0, (self._squares[magnitude],): -1.0})
        return self._matrix.add_phasor((magnitude, angle), self._squares[magnitude])

    def _add_angle_cuts(
        self, sinusoid: Sinusoid, product: Monomial, c: int, s: int, sign: float
    ) -> None:
        """Confine c + i·sign·s to the sector of θ's range, beyond the chord of radius `product`."""
        low, high = sinusoid.low - _ANGLE_MARGIN, sinusoid.high + _ANGLE_MARGIN
        if not 0 < high - low < math.pi or any(self._matrix.ranges[j][0] < 0 for j in product):
            return
        middle = (low + high) / 2
        self._matrix.cuts += [
            {(c,): -math.sin(low), (s,): sign * math.cos(low)},
            {(c,): math.sin(high), (s,): -sign * math.cos(high)},
            {
                (c,): math.cos(middle),
                (s,): sign * math.sin(middle),
                product: -math.cos(high - middle),
            },
        ]

    def _parse_sinusoid(self, index: int) -> Sinusoid | None:
        """Return None unless the function's argument is linear in one or two variables."""
        functions = self._expansion.problem.functions
        call, column = functions.calls[index], int(functions.argument[index])
        argument = self._expand_argument(column)
        if any(len(monomial) > 1 for monomial in argument):
            return None
        constant, scale = argument.get((), 0.0), float(call["scale"])
        linear = {monomial: value for monomial, value in argument.items() if monomial}
        terms = sorted(((j, scale * a) for (j,), a in linear.items()), key=lambda term: -term[1])
        if not 1 <= len(terms) <= 2:
            return None
        if len(terms) == 1:
            terms.insert(terms[0][1] > 0, _NO_ANGLE)
        low, high = self._bound_difference(linear)
        low = max(low, self._expansion.box[0, column] - constant)
        high = min(high, self._expansion.box[1, column] - constant)
        shift = scale * constant + float(call["shift"])
        factor = float(call["weight"]) * complex(math.cos(shift), math.sin(shift))
        factor *= -1j if call["op"] == Op.SIN else 1
        second = terms[1][0], 0.0 - terms[1][1]
        return Sinusoid(terms[0], second, factor, *sorted([scale * low, scale * high]))

    def _expand_argument(self, column: int) -> Polynomial:
        """Also substitute a variable that one short equality defines, as in d = a − b."""
        expansion = self._expansion
        argument = expansion.expand_column(column)
        variables = [monomial for monomial in argument if monomial]
        if len(variables) != 1 or len(key := variables[0]) != 1:
            return argument
        rows = [row for row in self._linear_rows[key[0]] if len(set(expansion.sides[row])) == 1]
        if len(rows) != 1:
            return argument
        row, side = expansion.rows[rows[0]], expansion.sides[rows[0]][0]
        ratio = argument[key] / row[key]
        result = {other: -ratio * value for other, value in row.items() if other != key}
        return result | {(): argument.get((), 0.0) + ratio * side}

    def _bound_difference(self, linear: Polynomial) -> tuple[float, float]:
        """Return the range that the rows which are multiples of `linear` give it."""
        low, high, key = -math.inf, math.inf, next(iter(linear))
        for index in self._linear_rows[key[0]]:
            row = self._expansion.rows[index]
            if row.keys() == linear.keys():
                ratio = linear[key] / row[key]
                values = np.array([(linear[other], ratio * row[other]) for other in row]).T
                if is_rounded_zero(values[0] - values[1], abs(values[0])).all():
                    sides = sorted(ratio * side for side in self._expansion.sides[index])
                    low, high = max(low, sides[0]), min(high, sides[1])
        return low, high
