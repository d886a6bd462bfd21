"""Repairs a solution of the expanded, scaled and presolved problem for the model as written.

The methods work to absolute tolerances. Their solutions have residue in place of zeros, large
relative errors in rows whose terms are small, and arguments on the wrong side of a jump.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.discontinuities import (
    find_closed_jumps,
    generate_moves,
    generate_neighbours,
)
from pyomo_gqopt._model.evaluation import Evaluation
from pyomo_gqopt._model.feasibility import complete_solution, find_column_violation
from pyomo_gqopt._model.matrices import compute_group_maxima
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.reference import MIN_ADJOINT, Reference
from pyomo_gqopt._model.result import Solution
from pyomo_gqopt._model.singularities import find_singular_columns, generate_evaluable_solutions
from pyomo_gqopt._model.terms import compute_objective_magnitude

_VANISHING_FACTOR = 1e-60
_RESIDUE_THRESHOLDS = 1e-12, 1e-9, 1e-6  # times a variable's unit
_MAX_STARTS = 3  # near a removable singularity
_MAX_DENSE_ENTRIES = 20_000
_MAX_DENSE_STEPS, _MAX_SPARSE_STEPS = 20, 4
# A solution that is within the tolerances is not worth a longer step or a larger factorisation.
_MAX_OPTIONAL_STEP = 1e-5
_MAX_OPTIONAL_ROWS = 2000
_BOUND_WEIGHT = 1e-6  # a variable at a bound or at zero moves only if no other one can
_TINY_WEIGHT = 1e-6  # times the unit of a variable that may be zero
_REGULARIZATION = 1e-18
_OBJECTIVE_MISMATCH = 1e-7  # relative to the objective's terms

_STRICT, _WITHIN_TOLERANCE, _REPAIRABLE, _INFEASIBLE = range(4)


class _Candidate(NamedTuple):
    grade: int
    value: float
    x: Floats


def repair_solution(problem: Problem, x: Floats, tolerance: float) -> Solution | None:
    """Return a feasible solution at or near `x`, with its objective as written, or None.

    `problem` has a reference, and `x` is `complete_solution`. Integers do not change.
    """
    assert problem.reference is not None
    repair = _Repair(problem, problem.reference, tolerance)
    with np.errstate(all="ignore"):
        for start in itertools.islice(generate_evaluable_solutions(problem, x), _MAX_STARTS):
            candidate = repair.repair_rows(repair.grade_solution(start))
            if problem.function_count and (
                find_closed_jumps(problem).any() or not repair.matches_expansion(candidate)
            ):
                candidate = repair.move_off_edges(candidate, start)
            if candidate.grade < _REPAIRABLE and not len(
                find_singular_columns(problem.reference, candidate.x)
            ):
                return Solution(candidate.value, candidate.x)
    return None


def remove_redundant_residue(problem: Problem, x: Floats, value: float, tolerance: float) -> Floats:
    """Return `x` with zeros for tiny values, if they can vanish without raising `value`.

    The result may be the limit of feasible solutions, as x·log x has no value at zero.
    """
    for threshold in _RESIDUE_THRESHOLDS[::-1] if problem.reference else ():
        for factor in (0.0, _VANISHING_FACTOR):
            if (shrunk := _shrink_residue(problem, x, threshold, factor)) is None:
                return x
            solution = repair_solution(problem, shrunk, tolerance)
            if solution and solution.value <= value:
                has_vanished = np.abs(solution.x) < math.sqrt(_VANISHING_FACTOR) * np.abs(x)
                return np.where(has_vanished, 0.0, solution.x)
    return x


def _shrink_residue(problem: Problem, x: Floats, threshold: float, factor: float) -> Floats | None:
    """Return `x` with values up to `threshold` units times `factor`, or None if it has none."""
    reference = problem.reference
    assert reference is not None
    sizes = np.abs(reference.unscale(x))
    mask = reference.may_be_zero & (sizes > 0) & (sizes <= threshold * reference.units)
    if not mask.any():
        return None
    shrunk = x.copy()
    shrunk[np.flatnonzero(mask)] *= factor
    return complete_solution(problem, shrunk)


@dataclass
class _Repair:
    _problem: Problem
    _reference: Reference
    _tolerance: float

    def grade_solution(self, x: Floats) -> _Candidate:
        evaluation = self._reference.evaluate(x)
        value = self._reference.get_objective(evaluation)
        rows = self._reference.measure_violations(x, evaluation, self._tolerance)
        if not (math.isfinite(value) and rows.is_within(rows.repair_limits)):
            grade = _INFEASIBLE
        elif find_column_violation(self._problem, x, self._tolerance):
            grade = _REPAIRABLE
        elif rows.is_within(rows.strict_tolerances):
            grade = _STRICT
        else:
            grade = _WITHIN_TOLERANCE if rows.is_within(rows.tolerances) else _REPAIRABLE
        return _Candidate(grade, value, x)

    def repair_rows(self, original: _Candidate) -> _Candidate:
        """Return the first repair that satisfies the strict tolerances, or else the best."""
        best = original
        for x in (
            () if original.grade in (_STRICT, _INFEASIBLE) else self._generate_repairs(original)
        ):
            best = min(best, self.grade_solution(x), key=lambda candidate: candidate.grade)
            if best.grade == _STRICT:
                break
        return best

    def _generate_repairs(self, original: _Candidate) -> Iterator[Floats]:
        flushed = [*self._flush_residue(original.x)]
        yield from flushed
        is_optional = original.grade == _WITHIN_TOLERANCE
        if is_optional and self._problem.m > _MAX_OPTIONAL_ROWS:
            return
        # Tiny values first change by small absolute amounts, and then by small relative ones.
        for start, min_weight in ((original.x, _TINY_WEIGHT), ([original.x, *flushed][-1], 0.0)):
            for x in self._generate_projections(start, min_weight):
                if is_optional and not self._is_near(x, original.x):
                    break
                yield x
                yield from itertools.islice(self._flush_residue(x), 1)

    def _flush_residue(self, x: Floats) -> Iterator[Floats]:
        previous = x
        for threshold in _RESIDUE_THRESHOLDS:
            flushed = _shrink_residue(self._problem, x, threshold, 0.0)
            if flushed is not None and not np.array_equal(flushed, previous):
                yield (previous := flushed)

    def matches_expansion(self, candidate: _Candidate) -> bool:
        """Whether it is feasible, with the same objective as written and as expanded."""
        mismatch = abs(candidate.value - self._problem.compute_objective(candidate.x))
        size = compute_objective_magnitude(self._problem, candidate.x)
        return candidate.grade < _REPAIRABLE and mismatch <= _OBJECTIVE_MISMATCH * size

    def move_off_edges(self, candidate: _Candidate, x: Floats) -> _Candidate:
        """Try neighbours of `x`, if rounding decides the value of a function there."""
        problem, candidates = self._problem, [candidate]
        expected = problem.compute_objective(x) + _OBJECTIVE_MISMATCH * compute_objective_magnitude(
            problem, x
        )
        for index, moves in enumerate(generate_moves(problem, x)):
            for neighbour in generate_neighbours(problem, x, moves):
                candidates.append(last := self.repair_rows(self.grade_solution(neighbour)))
                if last.grade < _REPAIRABLE and last.value <= expected and index == 0:
                    break
        return min(candidates, key=lambda other: (other.grade >= _REPAIRABLE, other.value))

    def _is_near(self, x: Floats, original: Floats) -> bool:
        reference = self._reference
        sizes = np.maximum(reference.measure_variable_sizes(original), reference.units)
        return bool((np.abs(reference.unscale(x - original)) <= _MAX_OPTIONAL_STEP * sizes).all())

    def _generate_projections(self, x: Floats, min_weight: float) -> Iterator[Floats]:
        """Yield Gauss-Newton iterates on the equalities and violated rows, in relative terms."""
        problem, reference, graph = self._problem, self._reference, self._reference.graph
        count = graph.variable_count
        is_free = ~graph.integer & (problem.lower < problem.upper)[:count]
        for sos in problem.sos:
            is_free[sos.variables] &= x[sos.variables] != 0
        is_active = graph.row_lower == graph.row_upper
        is_small = count * len(graph.rows) <= _MAX_DENSE_ENTRIES
        for _ in range(_MAX_DENSE_STEPS if is_small else _MAX_SPARSE_STEPS):
            evaluation = reference.evaluate(x)
            residuals = evaluation.compute_residuals(graph.rows, graph.row_lower, graph.row_upper)
            is_active = is_active | (residuals[0] != 0)
            weights = self._compute_weights(x, min_weight) * is_free
            step = _compute_step(
                evaluation, graph.rows[is_active], residuals[0, is_active], weights, is_small
            )
            target = x.copy()
            target[:count] += step / reference.column_scales
            if not np.isfinite(target).all():
                return
            moved = complete_solution(problem, target)
            is_unclipped = (moved == target)[:count]
            if is_unclipped.all() and np.allclose(moved[:count], x[:count], rtol=1e-15, atol=0):
                return
            is_free, x = is_free & is_unclipped, moved
            yield x

    def _compute_weights(self, x: Floats, min_weight: float) -> Floats:
        reference, problem = self._reference, self._problem
        sizes = reference.measure_variable_sizes(x)
        is_at_bound: Bools = ((x == problem.lower) | (x == problem.upper))[: len(sizes)]
        weights = np.where(is_at_bound, _BOUND_WEIGHT * sizes, sizes)
        weights = np.where(sizes > 0, weights, _BOUND_WEIGHT**2 * reference.units)
        return np.maximum(weights, min_weight * reference.units * reference.may_be_zero)


def _compute_step(
    evaluation: Evaluation, nodes: Ints, residuals: Floats, weights: Floats, is_dense: bool
) -> Floats:
    """Return the minimum-norm step, in units of `weights`, that removes the `residuals`."""
    from scipy.sparse.linalg import splu

    row, column, derivative = evaluation.compute_jacobian(nodes, MIN_ADJOINT)
    entries = derivative * weights[column]
    norms = compute_group_maxima(row, np.abs(entries), len(nodes))
    norms[norms == 0] = np.inf
    entries, rhs, shape = entries / norms[row], -residuals / norms, (len(nodes), len(weights))
    if not (len(nodes) and np.isfinite(rhs).all() and np.isfinite(entries).all()):
        return np.full(len(weights), np.nan)
    if is_dense:
        matrix = np.zeros(shape)
        matrix[row, column] = entries
        return weights * np.linalg.lstsq(matrix, rhs, rcond=1e-13)[0]
    jacobian = sparse.csr_array((entries, (row, column)), shape)
    identity, regularization = sparse.eye_array(shape[1]), sparse.eye_array(shape[0])
    blocks = [[identity, jacobian.T], [jacobian, -_REGULARIZATION * regularization]]
    try:
        factors = splu(sparse.block_array(blocks, format="csc"))
    except RuntimeError:  # singular
        return np.full(len(weights), np.nan)
    return weights * factors.solve(np.r_[np.zeros(shape[1]), rhs])[: shape[1]]
