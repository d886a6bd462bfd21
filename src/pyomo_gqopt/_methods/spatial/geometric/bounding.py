"""Solves the geometric relaxation at the root, for the objective's bound and for missing bounds."""

import math

import numpy as np

from pyomo_gqopt._methods.spatial.geometric.posynomials import (
    GeometricProgram,
    build_geometric_program,
)
from pyomo_gqopt._methods.spatial.geometric.relaxation import GeometricRelaxation
from pyomo_gqopt._methods.spatial.root import Root
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.tolerances import CANCELLATION
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.steps import Steps

_STEP = "geometric relaxation"
_MAX_TERMS = 50_000
_MAX_ROUNDS = 60
_MAX_WORK, _MAX_INCOMPLETE_WORK = 3e6, 1e5  # if it has all rows of the problem, and otherwise
_TANGENT_RADIUS = 0.005
_MAX_LOG = 200.0
_WIDE_RATIO = 1e4  # of the bounds of a variable that the LP narrows
_MIN_COVERAGE, _MIN_WIDE_COVERAGE = 0.9, 0.75  # without and with such variables


def bound_in_logarithms(root: Root, context: SolveContext) -> Steps[None]:
    """Raise the global bound, and narrow the root's box. This proves a geometric program."""
    lifted, box = root.worker_context.lifted, root.box
    problem = lifted.presolved_problem
    if problem.term_count > _MAX_TERMS:
        return
    if not (problem.function_count or problem.product_count):
        return
    program = build_geometric_program(problem, box, lifted.row_error)
    if program is None:
        return
    is_variable = program.is_positive[: problem.n] & ~problem.auxiliary
    (columns,) = np.nonzero(is_variable & (box[1] > _WIDE_RATIO * box[0]))
    if program.coverage < (_MIN_WIDE_COVERAGE if len(columns) else _MIN_COVERAGE):
        return
    relaxation = GeometricRelaxation(program, box, context)
    max_work = _MAX_WORK if program.coverage == 1 else _MAX_INCOMPLETE_WORK
    if not (yield from _bound_objective(relaxation, program, root, context, max_work)):
        return
    limit = program.sense * (context.get_pruning_value() - problem.constant)
    limit += program.sense * CANCELLATION * (abs(limit) + abs(problem.constant))
    if not 0 < limit < math.inf:
        return
    relaxation.limits[int(program.sense > 0), -1] = math.log(limit)
    max_work = relaxation.work + _MAX_INCOMPLETE_WORK
    for j in columns.tolist():
        if relaxation.work > max_work or context.should_stop():
            break
        for side, sign in enumerate((1.0, -1.0)):
            if abs(log := sign * relaxation.minimise_column(j, sign)) < _MAX_LOG:
                box[side, j] = math.exp(log)
        yield
    root.worker_context.add_root_bounds(columns, lifted.scaling.scale(box)[:, columns])
    root.propagate()


def _bound_objective(
    relaxation: GeometricRelaxation,
    program: GeometricProgram,
    root: Root,
    context: SolveContext,
    max_work: float,
) -> Steps[bool]:
    """Return whether the relaxation has an optimum and the gap is still open."""
    lifted, finder = root.worker_context.lifted, root.worker_context.finder
    problem, sense = lifted.presolved_problem, program.sense
    x = np.clip(0.0, *root.box) if context.incumbent is None else np.array(context.incumbent)
    if context.incumbent is not None:
        y = _compute_logarithms(program, x, abs(problem.compute_objective(x) - problem.constant))
        relaxation.add_tangents_around(y, _TANGENT_RADIUS)
    context.log.info(f"Geometric relaxation: {len(program.offsets)} monomials")
    for _ in range(_MAX_ROUNDS):
        log = sense * relaxation.minimise_column(len(relaxation.y) - 1, sense)
        if sense * log == math.inf:
            root.update_bound(_STEP, sense < 0, problem.constant)
        if not abs(log) < _MAX_LOG:
            return False
        bound = problem.constant + sense * math.exp(log) - CANCELLATION * abs(problem.constant)
        if not root.update_bound(_STEP, True, bound):
            return False
        yield
        if relaxation.work > max_work or not relaxation.add_violated_tangents():
            break
    is_positive = program.is_positive[: problem.n]
    x[is_positive] = np.exp(np.minimum(relaxation.y[: problem.n], _MAX_LOG))[is_positive]
    z = lifted.lift_solution(lifted.scaling.scale(np.clip(x, *root.box)))
    finder.try_candidate(z)
    if context.heuristics and not context.is_proved():
        finder.search_locally(z)
    return root.propagate()


def _compute_logarithms(program: GeometricProgram, x: Floats, objective: float) -> Floats:
    """Return y at `x`. The columns of shifted bases are NaN, so their terms get no tangent."""
    values = np.full(len(program.is_positive), math.nan)
    values[: len(x)], values[-1] = x, objective
    return np.log(np.where(values > 0, values, math.nan))
