"""Proves a problem unbounded along a ray, a curve or a path that starts near the incumbent."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_gqopt._methods.spatial.unboundedness.curves import find_unbounded_curve
from pyomo_gqopt._methods.spatial.unboundedness.paths import find_unbounded_function_path
from pyomo_gqopt._methods.spatial.unboundedness.rays import find_unbounded_ray
from pyomo_gqopt._model.arrays import Bools, Floats
from pyomo_gqopt._model.feasibility import complete_solution, find_inexact_rows
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._numerics.nlp.local import LocalSolver, fix_discrete_variables
from pyomo_gqopt._plugins.heuristics.starts import replace_infinite_bounds
from pyomo_gqopt._relaxation.reformulation.lifting import LiftedProblem
from pyomo_gqopt._relaxation.reformulation.terms import collect_products
from pyomo_gqopt._search.context import SolveContext

_BOX_RADII = 10, 1e3  # of the boxes in which a start solution for the path is searched
_NEGLIGIBLE_VALUE, _NEGLIGIBLE_SLOPE = 1e-4, 1e-12


def find_unbounded_path(lifted: LiftedProblem, context: SolveContext) -> tuple[str, Bools] | None:
    """Return the kind of path and the mask of variables that grow along it, or None."""
    problem, scaling = lifted.presolved_problem, lifted.scaling
    for x in _generate_start_solutions(lifted, context):
        u = scaling.scale(x)
        d = find_unbounded_ray(
            replace(lifted, problem=_fix_functions(lifted.problem, u)), u, context
        )
        growing = (
            find_unbounded_curve(_fix_functions(problem, x), x, context) if d is None else d != 0
        )
        if growing is not None and _is_certificate_valid(problem, x, growing):
            return "curve" if d is None else "ray", growing
        if problem.function_count:
            moving = find_unbounded_function_path(problem, x, np.asarray(context.incumbent))
            if moving is not None and _is_certificate_valid(problem, x, moving):
                return "curve", moving & ~problem.auxiliary
    return None


def _generate_start_solutions(lifted: LiftedProblem, context: SolveContext) -> Iterator[Floats]:
    """Yield feasible solutions near the incumbent, which may be too large to be accurate."""
    problem, best = lifted.problem, lifted.scaling.scale(np.asarray(context.incumbent, dtype=float))
    full_box = fix_discrete_variables(problem, best)
    solver, previous = LocalSolver(problem, context.should_stop), None
    for radius in (*_BOX_RADII, np.inf):
        box = replace_infinite_bounds(full_box, radius)
        x = np.clip(best, *box)
        if previous is not None and (x == previous).all():
            continue
        previous = x
        if (x != best).any():
            x, _ = solver.solve_feasibility_first(x, box)
        solutions = [
            lifted.scaling.unscale(solution)
            for solution in solver.generate_polished_solutions(x, box, np.inf)
        ]
        solutions += [np.round(solutions[0], digits) for digits in (12, 3)]
        solutions = [
            complete_solution(lifted.presolved_problem, solution) for solution in solutions
        ]
        solutions = [
            solution
            for solution in solutions
            if not context.verify or context.verify(solution) is not None
        ]
        if solutions:
            yield min(
                solutions,
                key=lambda solution: find_inexact_rows(lifted.presolved_problem, solution).sum(),
            )


def _is_certificate_valid(problem: Problem, x: Floats, growing: Bools) -> bool:
    """Return whether the certificate is independent of the feasibility tolerance.

    For example, x = 1e-4 satisfies x² ≤ 0 within the tolerance, and −xy is then unbounded. All rows
    connected to a factor of a growing variable must therefore hold exactly. With functions this is
    insufficient: eˣ + e⁻ˣ ≤ 2 holds at x = 1e-8, so such a factor must not be negligible. A
    function's slope must not be negligible either, since 1 − tanh 25 is zero only in doubles.
    """
    _, first, second, _ = collect_products(problem)
    connected = np.zeros(problem.n, bool)
    connected[np.r_[first[growing[second]], second[growing[first]]]] = True
    is_negligible = (connected & ~growing & (x != 0) & (np.abs(x) < _NEGLIGIBLE_VALUE)).any()
    (row, first, second, _), (result, argument, _) = problem.products, problem.functions
    # Scale-invariant test: an argument that is tiny relative to its shift is lost in rounding.
    shifts = problem.functions.calls["shift"]
    changes = np.abs(problem.functions.calls["scale"] * x[argument])
    is_homogeneous = np.isin(problem.functions.calls["op"], (Op.POWER, Op.ABS, Op.RAMP))
    is_negligible |= (changes > 0) & (
        changes < _NEGLIGIBLE_VALUE * np.maximum(np.abs(shifts), ~is_homogeneous)
    )
    while True:
        rows = problem.absolute_A @ connected > 0
        rows[row[connected[first] | connected[second]]] = True
        extended = connected | (rows @ problem.absolute_A > 0)
        extended[np.r_[first[rows[row]], second[rows[row]]]] = True
        calls = connected[result] | connected[argument]
        extended[np.r_[result[calls], argument[calls]]] = True
        if (extended == connected).all():
            is_unreliable = is_negligible | (
                np.abs(problem.functions.evaluate_at(x, 1)) < _NEGLIGIBLE_SLOPE
            )
            return not (
                (rows & find_inexact_rows(problem, x)).any() or (is_unreliable & calls).any()
            )
        connected = extended


def _fix_functions(problem: Problem, x: Floats) -> Problem:
    """Return the problem with every function's argument and result fixed to their values in x."""
    is_fixed = np.isin(np.arange(problem.n), problem.functions.get_columns())
    lower, upper = np.where(is_fixed, x, problem.box)
    return replace(
        problem, lower=lower, upper=upper, functions=problem.functions.select_functions([])
    )
