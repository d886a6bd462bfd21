"""Runs branch and cut on the reduced graph, in a portfolio with the SDP search."""

from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_gqopt._analysis.objective_step import ObjectiveStep
from pyomo_gqopt._methods.maxcut.graph import SpinGraph, convert_to_binaries
from pyomo_gqopt._methods.maxcut.heuristics import Recombination
from pyomo_gqopt._methods.maxcut.reductions import reduce_graph
from pyomo_gqopt._methods.maxcut.search import CutSearch, branch_and_cut
from pyomo_gqopt._methods.sdp.applicability import find_rejection_reason
from pyomo_gqopt._model.common_step import compute_common_step
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._model.terms import collect_objective_products
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import PortfolioMember, run_portfolio
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._search.subcontext import SubContext

_SDP_DELAY = 3  # branch and cut runs alone for the work of this many SDP nodes


def create_search(problem: Problem, context: SolveContext) -> CutSearch:
    graph = SpinGraph.from_problem(problem)
    x = np.ones(problem.n) if context.incumbent is None else context.incumbent
    spins = np.where(np.r_[x, 1.0] > 0.5, 1.0, -1.0)
    if context.heuristics:  # the reductions of a large graph may take the entire time limit
        heuristic = Recombination(context.create_random_generator())
        context.evaluate_and_try(problem, convert_to_binaries(heuristic.run_descent(graph, spins)))
    reduced = reduce_graph(graph, context.should_stop)
    first, second, products = collect_objective_products(problem)
    step = compute_common_step(problem.c + problem.Q.diagonal(), products[first != second])
    return CutSearch(
        problem,
        reduced,
        ObjectiveStep(step, problem.constant, reduced.graph.error),
        spins[reduced.vertices],
        context.options.seed,
    )


def solve_max_cut(problem: Problem, context: SolveContext) -> SolveResult:
    search = create_search(problem, context)
    graph = search.reduced.graph
    context.log.info(f"Max-cut form: {graph.size} vertices and {len(graph.weights)} edges remain")
    members = [PortfolioMember("maxcut", partial(branch_and_cut, search))]
    if graph.size and not find_rejection_reason(binary_problem := _build_binary_problem(graph)):
        members.append(_create_sdp_member(search, binary_problem))
    return run_portfolio(members, context)


def _create_sdp_member(search: CutSearch, binary_problem: Problem) -> PortfolioMember:
    """It has half of the time until its root is solved. Then the gaps decide."""

    def end_trial() -> None:
        member.fixed_fraction = 0.0

    node_work = 2000 + 1.5 * binary_problem.n**2
    start = partial(_run_sdp_search, search, binary_problem, end_trial)
    member = PortfolioMember("sdp", start, node_work, _SDP_DELAY * node_work, fixed_fraction=1.0)
    return member


def _build_binary_problem(graph: SpinGraph) -> Problem:
    """Substitute s = 1 − 2x, and fix the last spin to 1. No value exceeds the original's."""
    weights = sparse.csr_array((graph.weights, (graph.first, graph.second)), (graph.size,) * 2)
    slopes = -2 * (weights.sum(axis=0) + weights.sum(axis=1))
    constant = graph.offset + graph.weights.sum() - 2 * graph.error
    products = 4 * weights[:-1, :-1]
    return Problem.build(slopes[:-1], products, constant, lower=0, upper=1, integer=True)


def _run_sdp_search(
    search: CutSearch, binary_problem: Problem, on_node: Callable[[], None], context: SolveContext
) -> Steps[SolveResult]:
    from pyomo_gqopt._methods.sdp import search as sdp

    inner = SubContext(
        context,
        lambda _, x: search.try_spins(np.r_[1 - 2 * x, 1.0], context),
        lambda bound: context.raise_bound(search.step.round_up_bound(bound)),
    )
    # With values that are no lower than the original's, a proof in `inner` is one in `context`.
    inner.verify = lambda x: binary_problem.compute_objective(x) + 4 * search.reduced.graph.error
    steps = sdp.branch_and_cut(binary_problem, inner, is_mixed=False)
    with closing(steps):
        for _ in steps:
            if inner.nodes:
                on_node()
            yield
            inner.limit_objective(context.objective_limit, context.cutoff)
    return context.build_result()
