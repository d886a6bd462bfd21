"""Raises the bound by cones, then by cliques, then by branching on integer variables."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_gqopt._analysis.chordal import find_chordal_cliques
from pyomo_gqopt._methods.phasors.relaxation import Cliques, ConicRelaxation
from pyomo_gqopt._methods.phasors.rewriting import PhasorModel, build_phasor_model
from pyomo_gqopt._methods.phasors.rounding import Rounding
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._presolve.chain import Presolved
from pyomo_gqopt._search import portfolio
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.node import Node
from pyomo_gqopt._search.node_queue import NodeQueue
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._subsolvers.sdp.clarabel_sdp import solve_block_sdp

_MAX_CLIQUE_SIZE = 16
_MAX_WORK = 2e7  # microseconds, so that one iteration stays below a second
_MIN_FRACTIONALITY = 1e-5


def raise_phasor_bound(
    problem: Problem, presolved: Presolved, on_branching: Callable[[], None], context: SolveContext
) -> Steps[SolveResult]:
    try:
        model = build_phasor_model(problem, context.should_stop)
    except NotApplicableError as error:
        context.log.info(f"phasor bound does not apply, because {error}")
        return context.build_result()
    pairs = list(model.matrix.entries)
    context.log.info(f"Phasors: {len(model.matrix.diagonal)}, in {len(pairs)} complex products")
    cliques: Cliques | None = find_chordal_cliques(np.array(pairs), _MAX_CLIQUE_SIZE)
    rounding = Rounding(problem, presolved)
    if cliques is None or _estimate_work(model, cliques) > _MAX_WORK:
        cliques = pairs
    elif max(map(len, cliques)) > 2:
        bound, x = yield from _solve_relaxation(model, pairs, context)
        if bound < context.cutoff and not context.should_stop():
            rounding.try_solution(model.matrix, x, context)
        _report_bound(bound, context)
    yield from _search_integers(model, cliques, rounding, on_branching, context)
    return context.build_result()


def _search_integers(
    model: PhasorModel,
    cliques: Cliques,
    rounding: Rounding,
    on_branching: Callable[[], None],
    context: SolveContext,
) -> Steps[None]:
    """Branch on the node with the min bound. Once that is integral, the bound cannot rise."""
    integers = np.flatnonzero(model.problem.integer)
    queue, pruned_bound = NodeQueue(1e6 * context.options.memory_limit), math.inf
    queue.push([Node(-math.inf, model.box[:, integers])])
    for node_count in itertools.count():
        if not queue or context.is_finished():
            return
        node, box, stated = queue.pop(), model.box.copy(), model.problem.box
        box[:, integers] = stated[:, integers] = node.node_data
        problem = replace(model.problem, lower=stated[0], upper=stated[1])
        bound, x = yield from _solve_relaxation(
            model._replace(problem=problem, box=box), cliques, context
        )
        bound, values = max(node.bound, bound), np.clip(x[integers], *node.node_data)
        fractionality = abs(values - np.rint(values))
        is_integral = not (fractionality > _MIN_FRACTIONALITY).any()
        is_scheduled = is_integral or math.isqrt(node_count) ** 2 == node_count
        if is_scheduled and bound < context.cutoff and not context.should_stop():
            rounding.try_solution(model.matrix, x, context)
        if is_integral or bound >= context.cutoff:
            pruned_bound = min(pruned_bound, bound)
        else:
            index, down, up = np.nanargmax(fractionality), *np.array([node.node_data] * 2)
            down[1, index], up[0, index] = math.floor(values[index]), math.ceil(values[index])
            queue.push([Node(bound, down), Node(bound, up)])
            on_branching()
        _report_bound(min(pruned_bound, queue.get_bound()), context)
        if is_integral and bound < context.cutoff:
            return


def _report_bound(bound: float, context: SolveContext) -> None:
    """`bound` is for the user's model. Up to `objective_lower_bound`, it may exceed the presolved
    problem's minimum, and other methods would round it up to the objective's step.
    """
    if bound > context.objective_lower_bound:
        context.raise_bound(bound)


def _solve_relaxation(
    model: PhasorModel, cliques: Cliques, context: SolveContext
) -> Steps[tuple[float, Floats]]:
    """Return a valid bound, and the relaxation's solution, which is NaN after a failure."""
    portfolio.count_work(_estimate_work(model, cliques))
    yield  # resume when the work budget covers the entire solve
    if not context.is_finished():
        relaxation = ConicRelaxation(model, cliques)
        if solution := solve_block_sdp(relaxation.program, context.should_stop):
            return relaxation.compute_bound(solution[1]), relaxation.restore_solution(solution[0])
    return -math.inf, np.full(model.problem.n, np.nan)


def _estimate_work(model: PhasorModel, cliques: Cliques) -> float:
    """Estimate the time of the interior-point method, in microseconds."""
    entries = np.array(
        [math.comb(2 * len(each) + 1, 2) for each in cliques if len(each) > 2], float
    )
    row_work = 8 * model.problem.A.nnz + 50 * model.problem.product_count
    return float(5000 + row_work + (100 * entries + 0.01 * entries**3).sum())
