"""Points at which rounding decides a function's value: at a jump or a domain boundary."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.feasibility import complete_solution
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.tolerances import ROUNDING

_BOUNDARY_TOLERANCE = 1e-10
_STEPS = 1e-15, 1e-13, 1e-11, 1e-9
_DIGITS = 12
_MAX_SINGLE_JUMPS = 4


def compute_edge_offsets(problem: Problem, x: Floats) -> Floats:
    """Return each argument's unit step away from its jump or domain boundary, or else 0."""
    functions, calls = problem.functions, problem.functions.calls
    values, op = x[functions.argument], calls["op"]
    inner = calls["scale"] * values + calls["shift"]
    size = np.maximum(np.maximum(np.abs(inner), np.abs(calls["shift"])), 1.0)
    terms = np.abs(calls["scale"]) * _compute_definition_magnitudes(problem, x)[functions.argument]
    size = np.maximum(size, ROUNDING / _BOUNDARY_TOLERANCE * terms)
    # A condition on tiny quantities needs steps of the same magnitude.
    max_sizes = np.maximum(np.abs(inner) + np.abs(calls["shift"]), terms)
    size = np.where((op == Op.STEP) & (max_sizes > 0), np.minimum(size, max_sizes), size)
    domain_bounds = (
        np.array([function.domain() for *_, function in functions.iterate_functions()])
        .reshape(-1, 2)
        .T
    )
    unit = size / calls["scale"]
    at_low, at_high = np.abs(values - domain_bounds) <= _BOUNDARY_TOLERANCE * np.abs(unit)
    moves = np.abs(unit) * (1.0 * at_low - at_high)
    at_pole = (
        (op == Op.POWER) & (calls["parameter"] < 0) & (np.abs(inner) <= _BOUNDARY_TOLERANCE * size)
    )
    moves = np.where(at_pole, unit * np.sign(inner), moves)
    moves *= (
        problem.auxiliary[functions.argument]
        | (calls["shift"] != 0)
        | (at_low | at_high) & (inner != 0)
    )
    jump_distance = np.where(op == Op.FLOOR, inner - np.rint(inner), inner)
    return np.where(
        functions.has_jumps & (np.abs(jump_distance) <= _BOUNDARY_TOLERANCE * size),
        unit,
        moves,
    )


def generate_moves(problem: Problem, x: Floats) -> Iterator[Floats]:
    """Yield `compute_edge_offsets`, then steps to below the jumps that have no margin."""
    moves = compute_edge_offsets(problem, x)
    if moves.any():
        yield moves
    reversible = np.flatnonzero((moves != 0) & find_closed_jumps(problem))
    groups = [reversible, *reversible[:_MAX_SINGLE_JUMPS, None]]
    for group in groups[: len(reversible) + (len(reversible) > 1)]:
        reversed_moves = moves.copy()
        reversed_moves[group] *= -1
        yield reversed_moves


def find_closed_jumps(problem: Problem) -> Bools:
    """Return a mask of the functions with a jump at which the search relaxes x < k to x ≤ k."""
    return problem.functions.has_jumps & (problem.functions.calls["parameter"] == 0)


def _compute_definition_magnitudes(problem: Problem, x: Floats) -> Floats:
    """Return the total magnitude of the terms that define each auxiliary column."""
    _, result, _, starts, first, second, coefficient = problem.operations
    values = np.append(x, 1.0)
    terms = np.abs(coefficient * values[first] * values[second])
    return np.bincount(np.repeat(result, np.diff(starts)), terms, problem.n)


def generate_neighbours(problem: Problem, x: Floats, moves: Floats) -> Iterator[Floats]:
    """Yield `x` rounded to `_DIGITS` digits, then solutions at increasing steps along `moves`."""
    yield complete_solution(problem, np.array([float(f"{value:.{_DIGITS}g}") for value in x]))
    functions, moved = problem.functions, np.flatnonzero(moves)
    with np.errstate(invalid="ignore"):
        jacobian = problem.compute_jacobian(x)
    jacobian.data[~(np.abs(jacobian.data) < 1e6)] = 0.0
    definitions = jacobian[np.r_[problem.factors[:, 1], problem.m : jacobian.shape[0]]]
    arguments = sparse.eye_array(problem.n, format="csr")[functions.argument[moved]]
    system = sparse.vstack([definitions, arguments], format="csr")
    rhs = np.r_[np.zeros(definitions.shape[0]), moves[moved]]
    free, direction = ~problem.integer, np.zeros(problem.n)
    for _ in range(3):  # fix the variables that would violate their bounds
        direction = lsqr(system @ sparse.diags_array(1.0 * free), rhs, atol=0, btol=0)[0]
        free = free & (
            problem.auxiliary | np.where(direction > 0, x < problem.upper, x > problem.lower)
        )
    for step in _STEPS:
        yield complete_solution(problem, x + step * direction)
