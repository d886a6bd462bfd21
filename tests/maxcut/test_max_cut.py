"""Branch and cut for sparse binary QPs, against enumeration and dynamic programming."""

import itertools
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

from pyomo_gqopt import read_model
from pyomo_gqopt._methods.maxcut import members, reductions, search
from pyomo_gqopt._methods.maxcut.cut_polytope import CutPolytope, order_by_min_fill
from pyomo_gqopt._methods.maxcut.graph import SpinGraph
from pyomo_gqopt._methods.maxcut.heuristics import Recombination
from pyomo_gqopt._methods.maxcut.kernels import find_violated_cycles
from pyomo_gqopt._methods.maxcut.reductions import reduce_graph
from pyomo_gqopt._methods.maxcut.relaxation import CutRelaxation, NodeState
from pyomo_gqopt._methods.maxcut.subgraphs import generate_subgraphs
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import Status
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.serialization import deserialize, serialize
from pyomo_gqopt._search.steps import finish_steps

pytestmark = pytest.mark.kernels


def generate_problem(seed, n=13, density=0.55, is_frustrated=False):
    """The seed selects integer, decimal or real weights, and whether the spins have fields."""
    random = np.random.default_rng(seed)
    values = [
        random.choice([-1.0, 1.0], (n + 1, n)),
        random.integers(-9, 10, (n + 1, n)) / 10,
        random.normal(size=(n + 1, n)) * 10.0 ** random.integers(-3, 4),
    ][seed % 3]
    if is_frustrated:  # nearly equal positive weights, for which cycles give a weak bound
        values = values + 4 * abs(values).max()
    couplings = np.triu(values[:n] * (random.random((n, n)) < density), 1)
    c = -2 * (couplings + couplings.T).sum(axis=0) + values[n] * (seed % 2)
    diagonal = np.diag(values[0] * (seed % 5 == 0))
    return Problem.build(c, 4 * couplings + diagonal, 0.7, lower=0, upper=1, integer=True)


def enumerate_bits(n):
    return 1.0 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)


def compute_minimum(problem):
    x = enumerate_bits(problem.n)
    return ((x @ problem.Q + problem.c) * x).sum(axis=1).min() + problem.constant


def enumerate_products(graph):
    spins = 1 - 2 * enumerate_bits(graph.size)
    return spins[:, graph.first] * spins[:, graph.second]


@pytest.mark.parametrize("density", [0.2, 0.35, 0.5])
def test_reductions_keep_minimum_and_restore_solution(density):
    removed_count = 0
    for seed in range(30):
        problem = generate_problem(seed, 11, density)
        reduced = reduce_graph(SpinGraph.from_problem(problem), lambda: False)
        graph, expected = reduced.graph, compute_minimum(problem)
        values = graph.offset + enumerate_products(graph) @ graph.weights
        assert abs(values.min() - expected) <= graph.error
        spins = reduced.restore_spins(1 - 2 * enumerate_bits(graph.size)[values.argmin()])
        assert problem.compute_objective((1 + spins[:-1] * spins[-1]) / 2) == pytest.approx(
            expected
        )
        removed_count += len(reduced.removed)
    assert removed_count > 30


@pytest.mark.parametrize("seed", range(8))
def test_polytope_maximum_and_projection_match_enumeration(seed):
    graph, random = SpinGraph.from_problem(generate_problem(seed, 8)), np.random.default_rng(seed)
    order, masks, _ = order_by_min_fill(graph.size, graph.first, graph.second)
    polytope = CutPolytope(graph.first, graph.second, order, masks)
    vertices, edges = enumerate_products(graph), np.arange(len(graph.weights), dtype=np.intc)
    for _ in range(5):  # each starts from the previous active vertices
        point, normal = random.uniform(-1, 1, len(edges)), np.zeros(len(edges))
        assert polytope.maximize(point) == pytest.approx((vertices @ point).max())
        for _ in range(30):  # the projection's accuracy follows the change of `normal`
            polytope.update_multipliers(edges, point, normal.copy(), normal)
        system = np.vstack([vertices.T, np.full(len(vertices), 1e4)])
        weights = optimize.nnls(system, np.r_[point, 1e4])[0]
        assert np.linalg.norm(normal) == pytest.approx(
            np.linalg.norm(point - weights @ vertices), abs=0.02
        )


@pytest.mark.parametrize("seed", range(12))
def test_rows_and_bound_are_valid_for_any_multipliers(seed):
    problem, random = generate_problem(seed, 11, 0.7), np.random.default_rng(seed)
    graph, minimum = SpinGraph.from_problem(problem), compute_minimum(problem)
    relaxation = CutRelaxation(graph, NodeState.create_root(graph), random)
    for index in range(12):
        relaxation.separate_cycles(graph.round_products(relaxation.t), 20)
        for subgraph in generate_subgraphs(graph, relaxation.t, 8, 2000, random):
            relaxation.add_subgraph_if_violated(subgraph)
        relaxation.run_iterations(1 + index)
        assert relaxation.compute_bound()[0] <= minimum
    assert relaxation.compute_bound()[0] > graph.offset - 0.8 * abs(graph.weights).sum()
    for subgraph in relaxation.subgraphs:
        subgraph.multipliers[:] += random.normal(0, 0.01, len(subgraph.edges))
    bound = relaxation.compute_bound()[0]
    relaxation.replace_subgraphs_by_rows()
    assert relaxation.compute_bound()[0] == pytest.approx(bound)
    assert bound <= minimum
    assert (enumerate_products(graph) @ relaxation.rows.matrix.T <= relaxation.rows.sides).all()


@pytest.mark.parametrize("has_subgraphs", [False, True])
def test_search_without_heuristics_matches_enumeration(has_subgraphs, monkeypatch):
    if not has_subgraphs:
        monkeypatch.setattr(search, "_SUBGRAPH_LIMITS", ())
    node_count = 0
    for seed in range(18):
        problem = generate_problem(seed, 12, 0.9, is_frustrated=True)
        context = SolveContext(Options(threads=1, rel_gap=1e-9, abs_gap=1e-9))
        context.heuristics = False
        result = finish_steps(
            search.branch_and_cut(members.create_search(problem, context), context)
        )
        expected = compute_minimum(problem)
        assert (result.status, result.value) == (Status.OPTIMAL, pytest.approx(expected))
        assert result.bound <= expected + 1e-12 * abs(expected)
        node_count += result.nodes
    assert has_subgraphs or node_count > 30


@pytest.mark.parametrize("seed", range(6))
def test_sdp_member_proves_original_optimum(seed):
    problem, context = generate_problem(seed, 15), SolveContext(Options(threads=1))
    cut_search = members.create_search(problem, context)
    binary_problem = members._build_binary_problem(cut_search.reduced.graph)
    result = finish_steps(
        members._run_sdp_search(cut_search, binary_problem, lambda: None, context)
    )
    assert result.status is Status.OPTIMAL
    assert result.value == pytest.approx(compute_minimum(problem), rel=1e-4)


def test_search_and_nodes_can_be_saved():
    problem, context = generate_problem(0, 14, 0.8), SolveContext(Options(threads=1))
    cut_search = members.create_search(problem, context)
    graph = cut_search.reduced.graph
    relaxation = CutRelaxation(graph, NodeState.create_root(graph), np.random.default_rng(0))
    assert relaxation.separate_cycles(graph.round_products(relaxation.t), 20)
    structure, chunks = serialize((cut_search, relaxation.create_children()))
    cut_search, states = pickle.loads(pickle.dumps(deserialize(structure, b"".join(chunks))))
    nodes = [search.Node(-math.inf, state) for state in states]
    finish_steps(search.search_tree(cut_search, nodes, context))
    assert context.is_proved()
    assert context.value == pytest.approx(compute_minimum(problem))


def compute_strip_minimum(along, across, fields):
    """Minimise over the spins of a strip with periodic rows, one row at a time."""
    states = 1 - 2 * enumerate_bits(fields.shape[1])
    costs = np.zeros(len(states))
    for index, row_fields in enumerate(fields):
        if index:
            costs = (costs + (states * along[index]) @ states.T).min(axis=1)
        costs = costs + states @ row_fields + (states * np.roll(states, 1, axis=1)) @ across[index]
    return costs.min()


@pytest.mark.parametrize(("field_size", "unit"), [(0.0, 1.0), (0.7, 1.6e-22)])
def test_spin_glass_from_pyomo_matches_dynamic_programming(field_size, unit):
    along, across, fields = np.random.default_rng(1).normal(size=(3, 40, 7))
    fields *= field_size
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(40), range(7), domain=pyo.Binary)
    s = {index: 2 * model.x[index] - 1 for index in model.x}
    terms = (
        s[i, j] * (fields[i, j] + across[i, j] * s[i, (j - 1) % 7])
        + (along[i, j] * s[i, j] * s[i - 1, j] if i else 0)
        for i, j in itertools.product(range(40), range(7))
    )
    model.gain = pyo.Objective(expr=-unit * sum(terms), sense=pyo.maximize)
    results = pyo.SolverFactory("gqbnb").solve(model, options={"threads": 1})
    assert (results.extra_info["status"], results.extra_info["method"]) == ("optimal", "maxcut")
    expected = -compute_strip_minimum(along, across, fields)
    assert pyo.value(model.gain) / unit == pytest.approx(expected, rel=1e-4)
    assert results.problem.upper_bound / unit >= expected * (1 - 1e-12)


def test_recombination_finds_planted_solution():
    """Weights with the signs of one solution's products make that solution optimal."""
    random, ring = np.random.default_rng(0), sparse.eye_array(20, k=1) + sparse.eye_array(20, k=19)
    torus, planted = sparse.coo_array(sparse.kronsum(ring, ring)), random.choice([-1.0, 1.0], 400)
    weights = -random.uniform(0.1, 1, torus.nnz) * planted[torus.row] * planted[torus.col]
    graph, spins = SpinGraph(400, torus.row, torus.col, weights), np.ones(400)
    for _ in range(3):
        spins = Recombination(random).improve_solution(graph, spins)
    assert abs(spins @ planted) == 400


@pytest.mark.parametrize(("name", "optimum"), [("mis-02", 398.6), ("k64ising-01", 24.3)])
def test_chimera_instance_has_published_optimum(data, name, optimum):
    model = read_model(data / "minlplib_large" / f"chimera_{name}.nl.gz")
    results = pyo.SolverFactory("gqbnb").solve(model, options={"threads": 1, "node_limit": 5})
    assert results.extra_info["status"] == "optimal"
    assert results.problem.lower_bound == pytest.approx(optimum)


def test_stop_during_reductions_leaves_solution(monkeypatch):
    problem, context = generate_problem(1), SolveContext(Options(threads=1))
    monkeypatch.setattr(reductions, "_POLL_INTERVAL", 1)
    context.interrupt()
    result = members.solve_max_cut(problem, context)
    assert result.status is Status.INTERRUPTED
    assert compute_minimum(problem) <= result.value < problem.compute_objective(np.ones(problem.n))


def test_cycle_separation_stops_at_arc_limit():
    graph = SpinGraph.from_problem(generate_problem(0, 30, 1.0))
    arguments = *graph.adjacency, -np.sign(graph.weights), np.arange(30, dtype=np.intc)
    limited, unlimited = (
        find_violated_cycles(*arguments, np.zeros(0, np.int64), 5, limit)[-1]
        for limit in (100, 10**9)
    )
    assert 100 < limited <= 100 + 2 * len(graph.weights) < unlimited
