"""Recognises pairs (e, f) that enter a model only as the complex number e + i·f does."""

import math
from collections import defaultdict

from pyomo_gqopt._methods.phasors.expansion import Expansion, Monomial, Polynomial
from pyomo_gqopt._methods.phasors.matrix import PhasorMatrix
from pyomo_gqopt._model.tolerances import CANCELLATION

Occurrences = dict[tuple[int, Monomial], float]  # coefficients, by row and by integer factors


class RectangularForm:
    """Writes sums such as e·e' + f·f' and f·e' − e·f' as entries of `matrix`.

    A phasor is x[e] + i·β·x[f]. Its f may be missing, as at a reference bus, and one is the
    constant 1. Any choice of phasors is valid, since only matching terms are replaced.
    """

    def __init__(self, expansion: Expansion, matrix: PhasorMatrix) -> None:
        self._matrix, self._integer = matrix, expansion.problem.integer.tolist()
        self._occurrences = defaultdict[Monomial, Occurrences](dict)
        for row, polynomial in expansion.rows.items():
            for monomial, coefficient in polynomial.items():
                continuous, integers = self._split_monomial(monomial)
                if len(continuous) == 2:
                    self._occurrences[continuous][row, integers] = coefficient
        self._neighbours = defaultdict[int, list[int]](list)
        for i, j in self._occurrences:
            if i != j:
                self._neighbours[i].append(j)
                self._neighbours[j].append(i)
        self._weights = self._find_pairs()  # of each component's phasor: its weight by component
        self._orient_pairs()
        for j, neighbours in self._neighbours.items():
            if any(len(self._weights.get(other, ())) == 2 for other in neighbours):
                self._weights.setdefault(j, {j: 1 + 0j})
        self._indices: dict[int, int] = {}
        self._imaginary_columns = set[int]()

    @property
    def is_network(self) -> bool:
        """Whether the rewritten rows have imaginary parts, which squared distances lack."""
        return 0 < len(self._matrix.entries) <= 2 * len(self._imaginary_columns)

    def rewrite_polynomial(self, polynomial: Polynomial) -> Polynomial:
        result = defaultdict[Monomial, float](float)
        for monomial, coefficient in polynomial.items():
            key, value = self._replace_term(monomial, polynomial) or (monomial, coefficient)
            result[key] += value
        return result

    def _split_monomial(self, monomial: Monomial) -> tuple[Monomial, Monomial]:
        integers = tuple(j for j in monomial if self._integer[j])
        return tuple(j for j in monomial if j not in integers), integers

    def _find_pairs(self) -> dict[int, dict[int, complex]]:
        """Pair two factors whose squares have proportional coefficients everywhere."""
        groups = defaultdict[frozenset[object], list[tuple[int, float]]](list)
        for j in self._neighbours:
            if occurrences := self._occurrences.get((j, j)):
                unit = occurrences[min(occurrences)]
                signature = frozenset((key, f"{a / unit:.9e}") for key, a in occurrences.items())
                groups[signature].append((j, unit))
        weights: dict[int, dict[int, complex]] = {}
        for group in groups.values():
            if len(group) == 2 and (ratio := group[1][1] / group[0][1]) > 0:
                (e, _), (f, _) = group
                weights[e] = weights[f] = {e: 1 + 0j, f: 1j * math.sqrt(ratio)}
        return weights

    def _orient_pairs(self) -> None:
        """Choose the sign of each β by a depth-first search, so that neighbours' terms match."""
        visited = set[int]()
        for root in self._weights:
            stack = [] if root in visited else [root]
            visited.update(self._weights[root])
            while stack:
                part = self._weights[stack.pop()]
                for i, j in [(k, other) for k in part for other in self._neighbours[k]]:
                    if j in self._weights and j not in visited:
                        other = self._weights[j]
                        visited.update(other)
                        stack.append(j)
                        (key, weight), *rest = self._list_terms(i, j)[1].items()
                        where, coefficient = next(iter(self._occurrences[key].items()))
                        match = self._occurrences.get(rest[0][0], {}).get(where, 0.0)
                        if coefficient * weight * match * rest[0][1] < 0:
                            other.update({k: value.conjugate() for k, value in other.items()})

    def _list_terms(self, i: int, j: int) -> tuple[bool, Polynomial]:
        """Return the part of V·conj(V') that has x[i]·x[j], with that term first.

        Also return whether it is the imaginary part. The column −1 is the constant phasor.
        """
        left, right = (self._weights.get(k, {-1: 1 + 0j}) for k in (i, j))
        is_imaginary = (left[i] * right[j]).imag != 0
        terms = defaultdict[Monomial, float](float)
        for a, b in dict.fromkeys([(i, j), *((a, b) for a in left for b in right)]):
            product = left[a] * right[b].conjugate()
            if value := product.imag if is_imaginary else product.real:
                terms[tuple(sorted(k for k in (a, b) if k >= 0))] += value
        return is_imaginary, terms

    def _replace_term(
        self, monomial: Monomial, polynomial: Polynomial
    ) -> tuple[Monomial, float] | None:
        """Return the term's part of an entry, if `polynomial` has all terms of that entry."""
        continuous, integers = self._split_monomial(monomial)
        if not (1 <= len(continuous) <= 2 and len(integers) <= 1):
            return None
        if any(j not in self._weights for j in continuous):
            return None
        i, j = (*continuous, -1)[:2]
        if i != j and j in self._weights[i]:
            return None
        is_imaginary, terms = self._list_terms(i, j)
        # All terms of an entry use the same reference, so that all or none are replaced.
        reference = min(terms)
        multiple = polynomial.get(tuple(sorted(reference + integers)), 0.0) / terms[reference]
        for key, weight in terms.items():
            coefficient = polynomial.get(tuple(sorted(key + integers)), 0.0)
            if abs(coefficient - multiple * weight) > CANCELLATION / 2 * abs(coefficient):
                return None
        first, second = self._add_phasor(i), self._add_phasor(j)
        if first == second:
            return (*integers, self._matrix.diagonal[first]), multiple / len(terms)
        c, s, sign = self._matrix.add_entry(first, second)
        if not is_imaginary:
            return (*integers, c), multiple / len(terms)
        self._imaginary_columns.add(s)
        return (*integers, s), sign * multiple / len(terms)

    def _add_phasor(self, component: int) -> int:
        key = min(self._weights.get(component, [-1]))
        if key not in self._indices:
            diagonal = self._matrix.add_column(self._list_terms(key, key)[1])
            weights = self._weights.get(key, {})
            for j, weight in weights.items():
                self._matrix.components[j] = diagonal, 1 / (abs(weight) * math.sqrt(len(weights)))
            self._indices[key] = self._matrix.add_phasor(key, diagonal)
        return self._indices[key]
