"""Detects models with convex rows whose objective has few negative eigenvalues."""

from functools import partial

import numpy as np

from pyomo_gqopt._analysis.curvature import bound_negative_eigenvalue_count
from pyomo_gqopt._analysis.problem_analysis import prefers_perspective_cuts
from pyomo_gqopt._methods.convex.form import get_convex_form
from pyomo_gqopt._methods.lowrank.decomposition import Decomposition, decompose_objective
from pyomo_gqopt._methods.lowrank.structure import MAX_DENSE_SIZE, build_structure
from pyomo_gqopt._methods.sdp.applicability import has_spin_form
from pyomo_gqopt._methods.selected_method import NotApplicableError, SelectedMethod
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._subsolvers.convex.interruptible import run_interruptibly

_MAX_DEFAULT_RANK = 5
_MAX_RANK = 14
_NEGLIGIBLE_FRACTION = 1e-6
_MIN_MILP_SIZE, _MAX_MILP_NONLINEAR_FRACTION = 300, 0.1


def detect_structure(problem: Problem, context: SolveContext) -> SelectedMethod:
    method = "simplicial" if context.options.method == "simplicial" else "outcome_space"
    if method == "simplicial" and problem.integer.any():
        name = problem.get_variable_name(int(np.argmax(problem.integer)))
        raise NotApplicableError(
            f"{name} is an integer variable, which method='outcome_space' can take"
        )
    if not problem.n:
        raise NotApplicableError("the model has no variables")
    if context.options.method == "auto" and problem.binary.all() and has_spin_form(problem, True):
        raise NotApplicableError("the sdp method is faster on a binary QP")
    size = (problem.Q.nnz + problem.product_count) // 10 + problem.n
    selected = run_interruptibly(
        partial(_select_method, problem, method, context), context.should_stop, size
    )
    return selected or SelectedMethod(
        method, "a limit was reached while it was being set up", SolveContext.build_result
    )


def _select_method(problem: Problem, method: str, context: SolveContext) -> SelectedMethod | None:
    is_auto = context.options.method == "auto"
    if is_auto:
        _check_auto_applicability(problem)
    form = get_convex_form(problem)
    decomposition = decompose_objective(form.program)
    rank = _compute_effective_rank(decomposition)
    if is_auto and rank > _compute_max_auto_rank(problem):
        raise NotApplicableError(f"the objective has {rank} negative eigenvalues")
    try:
        structure = build_structure(problem, form, decomposition, context)
    except NotApplicableError:
        if context.should_stop():  # a limit interrupted the computation of the ranges
            return None
        raise
    description = f"has {rank} negative eigenvalue{'s' * (rank > 1)}" if rank else "is convex"
    reason = f"the objective {description} and the rows are convex"
    size = min(problem.n + problem.m, MAX_DENSE_SIZE)
    node_work = 5 + 0.01 * size**2
    if len(problem.quadratic_rows):  # the interior-point solver replaces the active-set solver
        node_work *= 20
    from pyomo_gqopt._methods.lowrank.solving import search_outcomes

    start = partial(search_outcomes, structure, method == "simplicial")
    return SelectedMethod(method, reason, start, node_work)


def _compute_effective_rank(decomposition: Decomposition) -> int:
    """Count the outcomes of non-negligible width; the others are never branched on."""
    sizes = decomposition.C.multiply(decomposition.C) @ decomposition.scale**2
    convex_size = (decomposition.convex.Q.diagonal() * decomposition.scale**2).max(initial=0.0)
    return int(
        (sizes > _NEGLIGIBLE_FRACTION * max(sizes.max(initial=0.0), 1e-3 * convex_size)).sum()
    )


def _compute_max_auto_rank(problem: Problem) -> float:
    """Return the largest rank that `auto` accepts.

    Products of binaries, and sparse products, are better linearised term by term.
    """
    if problem.binary[problem.Q.indices].all():
        return 0
    if (
        problem.integer.any()
        or _has_sparse_objective(problem)
        or problem.n + problem.m > MAX_DENSE_SIZE
    ):
        return _MAX_DEFAULT_RANK
    return min(_MAX_RANK, max(_MAX_DEFAULT_RANK, problem.n / 5))


def _has_sparse_objective(p: Problem) -> bool:
    return p.Q.nnz < 3 * len(np.unique(p.Q.indices))


def _check_auto_applicability(p: Problem) -> None:
    """Reject, without a large factorisation, models on which later methods are faster."""
    if p.integer.any() and (len(p.quadratic_rows) or p.n + p.m > MAX_DENSE_SIZE):
        raise NotApplicableError("integer variables come with quadratic rows or a large model")
    is_nearly_linear = len(np.unique(p.Q.indices)) <= _MAX_MILP_NONLINEAR_FRACTION * p.n
    if (
        p.integer.any()
        and p.n + p.m >= _MIN_MILP_SIZE
        and is_nearly_linear
        and _has_sparse_objective(p)
    ):
        raise NotApplicableError("the model is nearly a MILP, for which LP nodes are cheaper")
    # With a dense objective perspective cuts gain less, and the spatial search is in the portfolio
    # anyway.
    if _has_sparse_objective(p) and prefers_perspective_cuts(p):
        raise NotApplicableError(
            "the variables have binary indicators, for which perspective cuts are stronger"
        )
    equality_count = np.count_nonzero(p.equalities)
    if p.n > _MAX_RANK and bound_negative_eigenvalue_count(p.Q) - equality_count > _MAX_RANK:
        raise NotApplicableError(f"the objective has more than {_MAX_RANK} negative eigenvalues")
