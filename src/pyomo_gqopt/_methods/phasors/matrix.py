"""The columns that stand for the Hermitian matrix W = V·Vᴴ of a model's phasors V."""

import math
from collections.abc import Hashable

from pyomo_gqopt._methods.phasors.expansion import Polynomial
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.ranges import multiply_ranges
from pyomo_gqopt._model.tolerances import CANCELLATION


def append_entry(ranges: list[tuple[float, float]], first: int, second: int) -> tuple[int, int]:
    """Append an entry's two columns to `ranges`, given its two diagonal columns. Return them."""
    radius = math.sqrt(ranges[first][1] * ranges[second][1]) * (1 + CANCELLATION)
    ranges += [(-radius, radius)] * 2
    return len(ranges) - 2, len(ranges) - 1


class PhasorMatrix:
    """Appends the entries of W to the columns whose ranges are `box`.

    `diagonal[k]` is the column of |V[k]|², and `entries[k, l]`, for k < l, those of the real and
    the imaginary part of V[k]·conj(V[l]). `cuts` are polynomials that are never negative, and
    `links` ones that are zero. If all phasors have the same angle, a variable can be its weight
    times the root of its diagonal column, which `components` lists as (column, weight).
    """

    def __init__(self, box: Floats) -> None:
        self.ranges: list[tuple[float, float]] = [tuple(each) for each in box.T.tolist()]
        self.diagonal: list[int] = []
        self.entries: dict[tuple[int, int], tuple[int, int]] = {}
        self.cuts: list[Polynomial] = []
        self.links: list[Polynomial] = []
        self.components: dict[int, tuple[int, float]] = {}
        self._indices: dict[Hashable, int] = {}

    def add_column(self, polynomial: Polynomial) -> int:
        """Add a column with the range of `polynomial`."""
        low = high = 0.0
        for monomial, coefficient in polynomial.items():
            is_square = len(monomial) == 2 and monomial[0] == monomial[1]
            product = 1.0, 1.0
            for index, j in enumerate(monomial):
                product = multiply_ranges(product, self.ranges[j], is_square and index == 1)
            product = multiply_ranges(product, (coefficient, coefficient))
            low += product[0] - CANCELLATION * abs(product[0])
            high += product[1] + CANCELLATION * abs(product[1])
        self.ranges.append((low, high))
        return len(self.ranges) - 1

    def add_phasor(self, key: Hashable, diagonal_column: int) -> int:
        """Return the index of the phasor `key`, which is added if it is new."""
        if key not in self._indices:
            self._indices[key] = len(self.diagonal)
            self.diagonal.append(diagonal_column)
        return self._indices[key]

    def add_entry(self, first: int, second: int) -> tuple[int, int, float]:
        """Return (c, s, sign), where V[first]·conj(V[second]) is column c + i·sign·column s."""
        pair = min(first, second), max(first, second)
        if pair not in self.entries:
            self.entries[pair] = append_entry(
                self.ranges, self.diagonal[first], self.diagonal[second]
            )
        return *self.entries[pair], 1.0 if first < second else -1.0
