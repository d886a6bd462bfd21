"""The spatial solve: lift, process the root, search, and explain any remaining gap."""

import math
from dataclasses import replace

import numpy as np

from pyomo_gqopt._methods.missing_bounds import explain_open_gap, format_names
from pyomo_gqopt._methods.spatial.geometric.bounding import bound_in_logarithms
from pyomo_gqopt._methods.spatial.level_set.bounding import bound_level_set
from pyomo_gqopt._methods.spatial.oversize import (
    MAX_PRODUCTS,
    compute_interval_bound,
    count_products,
    solve_by_coordinate_descent,
)
from pyomo_gqopt._methods.spatial.restarts import (
    find_restart_reason,
    is_badly_centred,
    is_badly_scaled,
)
from pyomo_gqopt._methods.spatial.root import Root
from pyomo_gqopt._methods.spatial.statistics import log_statistics
from pyomo_gqopt._methods.spatial.symmetry import compute_stabiliser_chain
from pyomo_gqopt._methods.spatial.unboundedness.certificates import find_unbounded_path
from pyomo_gqopt._methods.spatial.worker import SpatialSearch
from pyomo_gqopt._methods.spatial.worker_context import WorkerContext
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.feasibility import find_violation
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult, Status
from pyomo_gqopt._presolve.restart import presolve_for_restart
from pyomo_gqopt._relaxation.reformulation.lifting import LiftedProblem, lift_problem
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.explore import search_tree
from pyomo_gqopt._search.node import Node
from pyomo_gqopt._search.parameters import PARAMETERS
from pyomo_gqopt._search.steps import Steps

# The work for missing bounds: before a search with or without a bound, and if it stalls or fails.
_QUICK_BOUNDING_WORK, _BOUNDING_WORK, _STALL_BOUNDING_WORK = 1e4, 2e5, 1e6


def solve(problem: Problem, context: SolveContext) -> Steps[SolveResult]:
    if not problem.n:
        context.try_solution(problem.constant, np.empty(0))
        # Do not use context.value: rounding in postsolve may make a feasible solution fail the
        # check.
        context.raise_bound(math.inf if find_violation(problem, np.empty(0)) else problem.constant)
        return context.build_result()
    context.raise_bound(compute_interval_bound(problem))
    if count_products(problem) > MAX_PRODUCTS:
        return solve_by_coordinate_descent(problem, context)
    lifted = lift_problem(problem, context.should_stop)
    if lifted is None or context.should_stop():
        return context.build_result()
    context.log.info(
        f"Relaxation: {len(lifted.products.first)} products, {lifted.forms.shape[0]} linear forms, "
        f"{len(lifted.cones.starts) - 1} cones, {lifted.pool.lazy_rows} lazy rows, "
        f"{len(lifted.pool.bound_indices) - lifted.pool.lazy_rows} RLT cuts"
    )
    root = Root(lifted, context)
    if root.propagate() and is_badly_centred(lifted.presolved_problem, root.box):
        reason = "propagation gave ranges with large offsets"
        root = _restart_root(root, context, reason, is_first=True) or root
    worker_contexts = [root.worker_context]
    yield from root.run_quick_steps(problem.start)
    if (unbounded := _detect_unboundedness(problem, lifted, context)) is not None:
        return unbounded
    yield from root.run_trial_search()
    if _is_gap_open(context):
        yield from bound_in_logarithms(root, context)
    box = root.box
    if _is_gap_open(context):
        box = yield from _search_with_restarts(root, context, worker_contexts)
    if context.bound > -math.inf and context.heuristics:
        root.worker_context.finder.refine_incumbent()
    log_statistics(context.log, worker_contexts)
    return _detect_unboundedness(problem, lifted, context) or context.build_result(
        explain_open_gap(problem, box, context)
    )


def _is_gap_open(context: SolveContext) -> bool:
    return not context.is_finished()


def _search_with_restarts(
    root: Root, context: SolveContext, worker_contexts: list[WorkerContext]
) -> Steps[Floats]:
    """Process the root and search the tree, with restarts. Return the last root box.

    The context of each restart and worker is appended to `worker_contexts`.
    """
    problem = root.worker_context.lifted.presolved_problem
    chain = [] if context.keeps_pool else compute_stabiliser_chain(problem, context.should_stop)
    if chain:
        context.log.info(f"Symmetry: {len(chain)} orbit leaders")
    for restarts_left in range(PARAMETERS.max_restarts, -1, -1):
        work = _QUICK_BOUNDING_WORK if context.bound > -math.inf else _BOUNDING_WORK
        yield from _add_missing_bounds(root, context, work)
        root.break_symmetry(chain)
        yield from root.strengthen_relaxation()
        problem = root.worker_context.lifted.presolved_problem
        reason = find_restart_reason(problem, root.box, has_failed=False) if restarts_left else None
        if restarts_left and is_badly_scaled(
            problem, root.box, root.worker_context.lifted.scaling.column_scales
        ):
            reason = "a variable is much smaller than its scale"
        new_root = _restart_root(root, context, reason)
        tree, bound = None, context.bound
        if new_root is None:
            tree = yield from root.initialize_pseudocosts()
        if new_root is None and tree is None and restarts_left and bound > -math.inf:
            is_stalled = context.bound == bound or context.has_large_gap()
            if is_stalled and (yield from _add_missing_bounds(root, context, _STALL_BOUNDING_WORK)):
                new_root = _restart_root(root, context, "missing bounds were derived")
        if new_root is None and _is_gap_open(context):
            search = SpatialSearch.create_from_root(root.worker_context)
            if tree:
                yield from search_tree(search, tree.queue.pop_all(), context, tree.pruned_bound)
            else:
                root_node = Node(context.bound, search.root_node_data)
                yield from search_tree(search, [root_node], context, context.get_pruning_value())
            worker_contexts += [
                worker.worker_context for worker in search.workers[1:] if worker.worker_context
            ]
            root.return_from_search(search.root_node_data)
            if restarts_left and (
                (yield from _add_missing_bounds(root, context, _STALL_BOUNDING_WORK))
                or context.bound > -math.inf
                or np.isfinite(root.box).all()
            ):
                new_root = _restart_root(
                    root, context, find_restart_reason(problem, root.box, has_failed=True)
                )
        if new_root is None:
            break
        root = new_root
        worker_contexts.append(root.worker_context)
    return root.box


def _add_missing_bounds(root: Root, context: SolveContext, work: float) -> Steps[bool]:
    """Return whether the root got new bounds and the gap is still open."""
    if not (
        _is_gap_open(context) and (yield from bound_level_set(root.worker_context, context, work))
    ):
        return False
    context.log.info("Derived missing bounds from the rows and the incumbent's value")
    return root.propagate()


def _restart_root(
    root: Root, context: SolveContext, reason: str | None, is_first: bool = False
) -> Root | None:
    if reason is None or not _is_gap_open(context):
        return None
    context.log.info(f"Restart because {reason}")
    old = root.worker_context.lifted
    presolved = presolve_for_restart(
        old.presolved_problem, root.box, old.row_error, context.should_stop
    )
    lifted = presolved and lift_problem(presolved[0], context.should_stop, presolved[1])
    return None if lifted is None else Root(lifted, context, is_first)


def _detect_unboundedness(
    problem: Problem, lifted: LiftedProblem, context: SolveContext
) -> SolveResult | None:
    if context.bound > -math.inf or context.incumbent is None or context.should_stop():
        return None
    with np.errstate(all="ignore"):
        if (certificate := find_unbounded_path(lifted, context)) is None:
            return None
    path, growing = certificate
    names = format_names(problem, np.flatnonzero(growing))
    message = f"The objective is unbounded along a {path} in {names}."
    return replace(context.build_result(message), status=Status.UNBOUNDED)
