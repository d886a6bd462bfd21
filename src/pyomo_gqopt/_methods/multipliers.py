"""The Lagrange multipliers at a solution, with its integers fixed.

They are the duals of the problem's linearisation in a small box around the solution. At a
stationary point that box is inactive, so they satisfy the problem's optimality conditions.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._methods.column_sizes import estimate_column_sizes, is_distant, update_column_sizes
from pyomo_gqopt._methods.linear.certificates import clip_duals
from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.feasibility import complete_solution, find_violation
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.terms import compute_objective_magnitude
from pyomo_gqopt._model.tolerances import FEASIBILITY
from pyomo_gqopt._presolve.problem_scaling import create_scaling
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._subsolvers.milp.interface import MilpStatus
from pyomo_gqopt._subsolvers.milp.solving import solve_milp

# Fractions of each variable's size: the box radius, and the maximum distance to a local optimum.
_RADIUS, _MAX_POLISH_DISTANCE = 1e-5, 1e-2
_MAX_GRADIENT_CHANGE = 0.1  # relative, between a solution and its local optimum
_ACTIVE_FRACTION = 1e-2  # a side or bound within this fraction of the box is active
# Tolerance on a free variable's reduced cost: relative to its terms, relative to the largest terms,
# and absolute.
_TERM_FRACTION, _MAX_TERM_FRACTION, _MIN_COST_TOLERANCE = 1e-5, 1e-8, 1e-12


class Multipliers(NamedTuple):
    """d(objective)/d(side) and d(objective)/d(bound) of the minimisation."""

    duals: Floats
    reduced_costs: Floats


def compute_multipliers_near(
    problem: Problem, x: Floats, context: SolveContext
) -> Multipliers | None:
    """Return the multipliers at `x` or, if `x` is not stationary, at a nearby local optimum."""
    sizes = update_column_sizes(problem, estimate_column_sizes(problem), x)
    size = compute_objective_magnitude(problem, x)
    scaling = create_scaling(problem, np.where(is_distant(sizes), sizes, 1.0), size or None)
    scaled = _find_multipliers(scaling.scale_problem(problem), x / scaling.columns, context)
    if scaled is None:
        return None
    duals, costs = scaled.duals * scaling.rows, scaled.reduced_costs / scaling.columns
    return Multipliers(duals / scaling.objective, costs / scaling.objective)


def _find_multipliers(problem: Problem, x: Floats, context: SolveContext) -> Multipliers | None:
    if (multipliers := compute_multipliers_at(problem, x, context)) is not None:
        return multipliers
    for candidate in _generate_polished(problem, x, context):
        polished = complete_solution(problem, candidate)
        is_near = np.abs(polished - x) <= _MAX_POLISH_DISTANCE * compute_variable_sizes(problem, x)
        if not is_near[~problem.auxiliary].all() or find_violation(problem, polished):
            continue
        multipliers = compute_multipliers_at(problem, polished, context)
        if multipliers is not None and _has_stable_gradients(
            problem, x, polished, multipliers.duals
        ):
            return multipliers
    return None


def _generate_polished(problem: Problem, x: Floats, context: SolveContext) -> Iterator[Floats]:
    """Yield `x` polished by Newton's method on the active set, then by a full local solve."""
    from pyomo_gqopt._numerics.nlp.local import MU_AT_OPTIMUM, LocalSolver, find_local_optimum

    box = np.where(_find_fixed_variables(problem, x), x, problem.box)
    # A function's range is no constraint, yet a sine near −1 would make that bound active.
    results = problem.functions.result[~problem.integer[problem.functions.result]]
    box[:, results] = [[-np.inf], [np.inf]]
    max_objective_increase = context.options.compute_allowed_gap(problem.compute_objective(x))
    solver = LocalSolver(problem, context.should_stop)
    yield next(solver.generate_polished_solutions(x, box, max_objective_increase))
    yield find_local_optimum(problem, x, context.should_stop, MU_AT_OPTIMUM)


def _has_stable_gradients(problem: Problem, x: Floats, polished: Floats, duals: Floats) -> bool:
    """Return whether the gradients of the rows with nonzero `duals` agree at both solutions.

    Near a cusp, a row has a gradient only due to the tolerance, so its multiplier is meaningless.
    """
    jacobian_at_x, polished_jacobian = (
        problem.compute_jacobian(at)[np.flatnonzero(duals)] for at in (x, polished)
    )
    return bool(
        (
            abs(jacobian_at_x - polished_jacobian).sum(axis=1)
            <= _MAX_GRADIENT_CHANGE * abs(polished_jacobian).sum(axis=1)
        ).all()
    )


def compute_multipliers_at(
    problem: Problem, x: Floats, context: SolveContext
) -> Multipliers | None:
    """None if x is not stationary, or if the gradients of its active rows are degenerate."""
    jacobian, activity = problem.compute_jacobian(x), problem.compute_activity(x)
    slacks = np.zeros((2, jacobian.shape[0]))
    slacks[:, : problem.m] = activity - problem.row_lower, problem.row_upper - activity
    multipliers = _fit_multipliers(problem, x, jacobian, slacks, context)
    if multipliers is None and (rows := _add_jump_rows(problem, x, jacobian, slacks)):
        jacobian, slacks = rows
        multipliers = _fit_multipliers(problem, x, jacobian, slacks, context)
    if multipliers is None and (rows := _add_kink_rows(problem, x, jacobian, slacks)):
        return _fit_multipliers(problem, x, *rows, context)
    return multipliers


def are_stationary(problem: Problem, x: Floats, multipliers: Multipliers) -> bool:
    """Return whether a method's `multipliers` prove stationarity. `problem` has no functions."""
    duals, costs = multipliers
    terms = abs(problem.compute_jacobian(x)[: len(duals)]).T @ np.abs(duals)
    return (
        _zero_inactive_costs(problem, x, costs, terms, ~_find_fixed_variables(problem, x))
        is not None
    )


def _fit_multipliers(
    problem: Problem, x: Floats, jacobian: sparse.csr_array, slacks: Floats, context: SolveContext
) -> Multipliers | None:
    gradient, finite = problem.compute_gradient(x), jacobian.copy()
    # At the boundary of a root's domain the derivative is infinite, which fixes the argument.
    free = problem.auxiliary | ~_find_fixed_variables(problem, x)
    free[finite.indices[~np.isfinite(finite.data)]] = False
    finite.data[~np.isfinite(finite.data)] = 0.0
    # A linear problem is its own linearisation, so its box may be as wide as its bounds.
    is_linear = not (problem.Q.nnz or problem.product_count or problem.auxiliary.any())
    steps, box = np.ones(problem.n), _compute_bound_distances(problem, x)
    if not is_linear:
        steps = _RADIUS * compute_variable_sizes(problem, x)
        box = np.minimum(_zero_active_slacks(box / steps), np.where(problem.auxiliary, np.inf, 1.0))
    A = sparse.csr_array(finite[:, np.flatnonzero(free)] * steps[free])
    duals = _solve_for_duals((gradient * steps)[free], A, slacks, box[:, free], is_linear, context)
    if duals is None:
        return None
    used = np.flatnonzero(duals)
    costs = gradient - jacobian[used].T @ duals[used]
    if not is_linear:
        costs = _zero_inactive_costs(problem, x, costs, abs(finite).T @ np.abs(duals), free)
    return None if costs is None else Multipliers(duals[: problem.m], costs)


def _zero_inactive_costs(
    problem: Problem, x: Floats, costs: Floats, row_terms: Floats, free: Bools
) -> Floats | None:
    """Return `costs` with zeros where no bound is active, or None if one exceeds its tolerance."""
    sizes = compute_variable_sizes(problem, x)
    terms = sizes * (2 * (abs(problem.Q) @ sizes) + np.abs(problem.c) + row_terms)
    tolerances = (
        _TERM_FRACTION * terms
        + _MAX_TERM_FRACTION * terms[free].max(initial=0.0)
        + _MIN_COST_TOLERANCE
    )
    is_inactive = free & (
        np.where(costs > 0, *_compute_bound_distances(problem, x)) > _RADIUS * sizes
    )
    if (np.abs(costs) * sizes > tolerances)[is_inactive].any():
        return None
    return np.where(is_inactive, 0.0, costs)


def _add_jump_rows(
    problem: Problem, x: Floats, jacobian: sparse.csr_array, slacks: Floats
) -> tuple[sparse.csr_array, Floats] | None:
    """Add a row for each argument at a jump, to keep it on its side. None if there is none.

    That fixes the value of a condition, floor or ceil, like that of an integer variable.
    """
    functions, step = problem.functions, _RADIUS * compute_variable_sizes(problem, x)
    is_blocked = np.array(
        [functions.evaluate_at(x + h) != functions.evaluate_at(x) for h in (-step, step)]
    )
    is_blocked &= functions.has_jumps
    jumps = np.flatnonzero(is_blocked.any(axis=0))
    if not len(jumps):
        return None
    rows = sparse.eye_array(problem.n, format="csr")[functions.argument[jumps]]
    stacked = sparse.vstack([jacobian, rows], format="csr")
    return stacked, np.hstack([slacks, np.where(is_blocked[:, jumps], 0.0, np.inf)])


def _add_kink_rows(
    problem: Problem, x: Floats, jacobian: sparse.csr_array, slacks: Floats
) -> tuple[sparse.csr_array, Floats] | None:
    """Replace each function at a kink, as |x| at 0, by both tangents. None if there is no kink.

    The multipliers can then represent any subgradient.
    """
    functions = problem.functions
    step = _ACTIVE_FRACTION * _RADIUS * compute_variable_sizes(problem, x)
    with np.errstate(invalid="ignore"):
        jump, wider = (
            functions.evaluate_at(x + h, 1) - functions.evaluate_at(x - h, 1)
            for h in (step, 10 * step)
        )
        kinks = np.flatnonzero(np.isfinite(jump) & (2 * np.abs(jump) > np.abs(wider)))
    if not len(kinks):
        return None
    rows = problem.m + kinks
    others = np.setdiff1d(np.arange(jacobian.shape[0]), rows)
    tangents = [problem.compute_jacobian(x + h)[rows] for h in (-step, step)]
    distances = np.where([jump[kinks] < 0, jump[kinks] > 0], np.inf, 0.0)
    stacked = sparse.vstack([jacobian[others], *tangents], format="csr")
    return stacked, np.hstack([slacks[:, others], distances, distances])


def _compute_bound_distances(problem: Problem, x: Floats) -> Floats:
    """Return the distances to both bounds, ignoring the implied bounds of auxiliary variables."""
    return np.where(problem.auxiliary, np.inf, [x - problem.lower, problem.upper - x])


def compute_variable_sizes(problem: Problem, x: Floats) -> Floats:
    """Each variable's magnitude, at least 1 and at most its range."""
    widths = problem.widths
    return np.minimum(np.maximum(np.abs(x), 1.0), np.where(widths > 0, widths, 1.0))


def _solve_for_duals(
    c: Floats,
    A: sparse.csr_array,
    slacks: Floats,
    box: Floats,
    is_wide: bool,
    context: SolveContext,
) -> Floats | None:
    """Return the duals of min c'd, with −slacks[0] ≤ Ad ≤ slacks[1] and −box[0] ≤ d ≤ box[1]."""
    if not (A.count_nonzero() and c.any()):
        return np.zeros(A.shape[0])
    rows, cost = np.ones(A.shape[0]), np.abs(c).max()
    if not is_wide:
        rows = abs(A) @ np.ones(len(c))
        rows[rows == 0] = 1.0
        slacks = _zero_active_slacks(slacks / rows)
    below, above = np.maximum(slacks, 0.0)
    program = Problem.build(
        c / cost,
        A=A / rows[:, None],
        row_lower=-below,
        row_upper=above,
        lower=-box[0],
        upper=box[1],
    )
    report = solve_milp(program, context.create_subcontext(abs_gap=0.0))
    if report.status is not MilpStatus.SOLVED or report.duals is None:
        return None
    return clip_duals(program, report.duals) * cost / rows


def _zero_active_slacks(distances: Floats) -> Floats:
    return np.where(distances < _ACTIVE_FRACTION, 0.0, distances)


def _find_fixed_variables(problem: Problem, x: Floats) -> Bools:
    """Return a mask of the integers, the fixed variables and the SOS members that are zero."""
    is_fixed = problem.integer | (problem.lower == problem.upper)
    for sos in problem.sos:
        is_fixed[sos.variables] |= np.abs(x[sos.variables]) <= FEASIBILITY
    return is_fixed
