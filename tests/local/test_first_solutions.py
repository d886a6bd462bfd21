"""Initial values and local solves under the global methods."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

from benchmarks.local_models import build_descent, build_flash, compute_flash_optimum
from models import flowsheet
from pyomo_gqopt._interfaces.pyomo.extraction.extractor import ExtractionStopped, extract_model
from pyomo_gqopt._methods.local.search import LocalSearch
from pyomo_gqopt._model.expansion.assembly import ProblemBuilder
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._numerics.nlp.blocks import find_blocks, solve_by_blocks
from pyomo_gqopt._search.context import SolveContext
from tests.local.test_local_method import build_started_model
from tests.modeling.helpers import solve

pytestmark = pytest.mark.kernels


def build_entropy_model(count=250):
    """It has enough functions for a solve before the expansion. The optimum is uniform."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(count), bounds=(1e-6, 1), initialize=0.5)
    model.total = pyo.Constraint(expr=sum(model.x.values()) == 1)
    entropy = -sum(x * pyo.log(x) for x in model.x.values())
    model.entropy = pyo.Objective(expr=entropy, sense=pyo.maximize)
    return model, math.log(count)


@pytest.mark.parametrize("method", ["auto", "local"])
@pytest.mark.parametrize(
    ("start", "reason"),
    [
        ((1.9, 0.1), "rows[2] is violated by 0.81"),
        ((0, 0), "rows[1] has no value"),
        ((1, 1 - 1e-4), "rows[2] is violated by 0.0001"),
        ((1, None), "y has no value"),
    ],
)
def test_rejected_start_is_logged_and_never_an_incumbent(method, start, reason):
    model = build_started_model(
        lambda x, y, z: x**2 + 30 * y**2,
        lambda x, y, z: [pyo.log(x + y) >= 0.69, x * y >= 1],
        start,
        bounds=(0, 1.9),
    )
    model.x.setub(1 if start[0] == 1 else 1.9)
    expected = model.x.ub**2 + 30 / model.x.ub**2
    results = solve(model, method=method, warmstart=True)
    assert f"The initial values are not a solution: {reason}" in results.solver_log
    assert results.incumbent_objective == pytest.approx(expected, rel=2e-4)
    assert min(entry.value for entry in results.extra_info.history) >= expected * (1 - 3e-6)


def test_feasible_start_is_first_incumbent_unless_ignored():
    def get_first_value(**keywords):
        model = build_started_model(lambda x, y, z: pyo.sin(x) * y, start=(1, 2), bounds=(0, 5))
        return solve(model, solution_limit=1, **keywords).incumbent_objective

    assert get_first_value() == pytest.approx(2 * math.sin(1))
    assert get_first_value(warmstart=False) != pytest.approx(2 * math.sin(1))


def test_flash_without_bounds_reaches_optimum():
    target = compute_flash_optimum() * (1 - 1e-6)
    results = solve(build_flash(), objective_target=target, time_limit=30)
    assert results.extra_info.status == "target reached"


def test_message_names_bounds_that_imply_the_rest():
    model = build_descent(seed=2, step_count=5)
    results = solve(model, node_limit=1)
    missing = results.extra_info.variables_without_bounds
    assert "Give finite bounds to duration:" in results.extra_info.message
    assert "duration" in missing and len(missing) > 5
    assert "Auxiliary: 1 of those variables" in results.solver_log
    model.duration.bounds = 1, 1000
    assert solve(model, node_limit=1).extra_info.variables_without_bounds == []


@pytest.mark.parametrize("bounds", [(30, 110), (None, 149)])
@pytest.mark.parametrize("method", ["auto", "local"])
def test_log_mean_exchanger_is_locally_optimal(method, bounds):
    def compute_cost(outlet, area):
        return 300 * area**0.6 + 40000 / (outlet - 20)

    def compute_mean(outlet, log=math.log):
        return (90 - outlet) / log((150 - outlet) / 60)

    model = pyo.ConcreteModel()
    model.outlet, model.area = pyo.Var(bounds=bounds, initialize=60), pyo.Var(bounds=(0, None))
    model.warm = pyo.Constraint(expr=model.outlet >= 30)
    model.duty = pyo.Constraint(expr=model.area * compute_mean(model.outlet, pyo.log) == 2400)
    model.cost = pyo.Objective(expr=compute_cost(model.outlet, model.area))
    expected = minimize_scalar(lambda t: compute_cost(t, 2400 / compute_mean(t)), bounds=(30, 89))
    results = solve(model, method=method, time_limit=30)
    assert results.incumbent_objective == pytest.approx(expected.fun, rel=1e-4)


def test_solution_precedes_the_expansion(monkeypatch):
    def stop_expansion(*_):
        raise ExtractionStopped

    monkeypatch.setattr(ProblemBuilder, "build_problem", stop_expansion)
    model, expected = build_entropy_model()
    results = solve(model)
    assert results.extra_info.status == "not proved"
    assert results.incumbent_objective == pytest.approx(expected) == model.entropy()
    assert results.solution_loader.get_slacks()[model.total] == pytest.approx(0, abs=1e-9)
    assert results.solution_loader.get_multipliers() is None


def test_early_solution_is_proved_after_the_expansion():
    model, expected = build_entropy_model()
    results = solve(model, time_limit=30)
    assert results.solver_log.count("Local solve:") == 1
    assert results.extra_info.status == "optimal"
    assert results.incumbent_objective == pytest.approx(expected)
    dual = results.solution_loader.get_duals()[model.total]
    assert dual == pytest.approx(expected - 1, rel=1e-4)


def test_blocks_of_square_system_are_solved_in_order():
    model = build_started_model(
        None, lambda x, y, z: [z * y == x + 4, pyo.exp(x) == math.exp(2), y + z == x + 3]
    )
    graph = extract_model(model).problem.reference.graph
    box, expected = np.array([graph.lower, graph.upper]), np.array([2.0, 2.0, 3.0])
    blocks = [(sorted(rows), sorted(columns)) for rows, columns in find_blocks(graph, box)]
    assert blocks == [([1], [0]), ([0, 2], [1, 2])]

    def solve_block(x, block_box, rows):
        return np.where(block_box[0] < block_box[1], expected, x)

    assert solve_by_blocks(graph, np.zeros(3), box, solve_block) == pytest.approx(expected)
    assert solve_by_blocks(graph, np.zeros(3), box, lambda *_: None) is None


def test_flowsheet_agrees_with_grid_search():
    temperature, purge = np.meshgrid(np.linspace(360, 400, 4001), np.linspace(0.01, 1, 100))
    light, heavy = (flowsheet.compute_volatility(c, temperature, np.exp) for c in flowsheet.ANTOINE)
    x = (1 - heavy) / (light - heavy)
    y, best = light * x, -math.inf
    for vapour in np.linspace(8, 9.99, 40):
        liquid = (flowsheet.FEED_FLOW - vapour) / purge
        z = (vapour * y + liquid * x) / (vapour + liquid)
        volume = (vapour * y + purge * liquid * x) / (flowsheet.RATE_CONSTANT * (1 - z))
        mask = (y >= flowsheet.MIN_PURITY) & (y < 1) & (volume <= 30) & (vapour + liquid <= 100)
        margin = flowsheet.PRODUCT_PRICE * y[mask] - flowsheet.HEAT_PRICE * flowsheet.LATENT_HEAT
        costs = flowsheet.VOLUME_PRICE * volume[mask] ** 0.7
        costs += flowsheet.RECYCLE_PRICE * ((1 - purge) * liquid)[mask]
        best = max(best, (margin * vapour - costs).max())
    model = flowsheet.build_model()
    flowsheet.simulate_flowsheet(model, pyo.SolverFactory("gqbnb"))
    results = solve(model, time_limit=30)
    assert results.extra_info.status == "optimal"
    assert best * (1 - 1e-4) <= results.incumbent_objective <= best * 1.01


def test_idaes_flash_initialises_and_optimises():
    pytest.importorskip("idaes")
    from benchmarks.idaes_models import build_flash as build_idaes_flash

    model = build_idaes_flash("gqbnb", {"method": "local"})
    results = solve(model, objective_target=-0.278159, time_limit=30)
    assert results.extra_info.status == "target reached"


@pytest.mark.parametrize("node_limit", [100, 300, 900])
def test_missing_bounds_are_named_whichever_method_reaches_the_limit(node_limit):
    model = flowsheet.build_model()
    for flow in model.outlet, model.vapour, model.liquid:
        flow.bounds = None, None
    solve(model, method="local")
    results = solve(model, node_limit=node_limit)
    assert results.extra_info.status == "node limit"
    assert "liquid" in results.extra_info.variables_without_bounds


def test_flip_search_reaches_optimum_of_separable_choices():
    """Unit k costs 1.1·k if it runs, and then lowers its loss from 4 to 1. Units 1 and 2 gain."""
    model, units = pyo.ConcreteModel(), range(1, 6)
    model.is_on = pyo.Var(units, domain=pyo.Binary)
    model.output = pyo.Var(units, bounds=(0, 1))
    model.limit = pyo.Constraint(units, rule=lambda m, k: m.output[k] <= m.is_on[k])
    costs = (1.1 * k * model.is_on[k] + (model.output[k] - 2) ** 2 for k in units)
    model.cost = pyo.Objective(expr=sum(costs))
    problem = extract_model(model).problem
    search = LocalSearch(problem, SolveContext(Options()))
    search.run_flip_search(np.zeros(problem.n))
    assert search.best.value == pytest.approx(3.3 + 2 + 12, abs=1e-5)
