"""A solution must not cross a pole by violating a row within the feasibility tolerance."""

import math

import pyomo.environ as pyo
import pytest

from pyomo_gqopt._methods.local import early_solve
from pyomo_gqopt._search.context import SolveContext
from tests.modeling.helpers import build_small_model, solve

CAPACITIES, DEMAND = (1.7, 2.1), 2.6
# The minimum of Σ f/(C − f) over two open links.
MIN_DELAY = sum(map(math.sqrt, CAPACITIES)) ** 2 / (sum(CAPACITIES) - DEMAND) - 2


def build_network(form, unit, commodity_count, initial_flow=None):
    model, links, commodities = pyo.ConcreteModel(), range(2), range(commodity_count)
    model.flow = pyo.Var(links, commodities, bounds=(0, None), initialize=initial_flow)
    model.delay = pyo.Var(links, bounds=(0, None), initialize=0)
    model.is_open = pyo.Var(links, domain=pyo.Binary, initialize=1)
    model.rows, cost = pyo.ConstraintList(), sum(model.is_open.values())
    for k in commodities:
        model.rows.add(sum(model.flow[:, k]) == unit * DEMAND / commodity_count)
    for i in links:
        load, capacity = sum(model.flow[i, :]), unit * CAPACITIES[i]
        model.rows.add(load <= capacity * model.is_open[i])
        delay = {
            "utilisation": 1 / (1 - load / capacity) - 1,
            "negated": -load / (load - capacity),
            "switched": load / (capacity * model.is_open[i] - load),
        }.get(form, load / (capacity - load))
        if form != "objective":
            model.rows.add(model.delay[i] >= delay)
        cost += delay if form == "objective" else model.delay[i]
    model.cost = pyo.Objective(expr=cost)
    return model


def check_optimum(model, expected):
    results = solve(model, time_limit=20, solver_options={"threads": 1})
    assert results.extra_info.status == "optimal"
    assert results.incumbent_objective == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("form", ["row", "utilisation", "negated", "switched", "objective"])
@pytest.mark.parametrize(("unit", "commodity_count"), [(1, 2), (1e9, 3), (1e-6, 1)])
def test_capacity_row_keeps_delay_positive(form, unit, commodity_count, monkeypatch):
    monkeypatch.setattr(SolveContext, "heuristics", unit == 1)
    check_optimum(build_network(form, unit, commodity_count), 2 + MIN_DELAY)


@pytest.mark.parametrize("has_early_solve", [False, True])
def test_initial_values_beyond_pole_are_rejected(has_early_solve, monkeypatch):
    flows = {(0, 0): 0.25, (0, 1): 0.25 - 1e-9, (1, 0): 1.05, (1, 1): 1.05 + 1e-9}
    model = build_network("row", 1, 2, flows)
    model.delay[0] = 0.5
    if has_early_solve:
        monkeypatch.setattr(early_solve, "_MIN_OPERATION_COUNT", 0)
        model.is_open.fix()
    check_optimum(model, 2 + MIN_DELAY)


def test_quadratic_row_keeps_barrier_positive():
    model = build_small_model(
        lambda x, y, z: z - 32 / 9 * (0.6 * x + 0.8 * y),
        lambda x, y, z: [x**2 + y**2 <= 1, z >= 2 / (1 - x**2 - y**2)],
        [(-1, 1), (-1, 1), (0, None)],
    )
    check_optimum(model, 8 / 3 - 16 / 9)  # at the radius 0.5


@pytest.mark.parametrize("excess", [1e-3, 1.0])
def test_feasible_branch_beyond_pole_is_kept(excess):
    model = build_small_model(
        lambda x, y, z: z + x + 2 * y,
        lambda x, y, z: [x + y <= 1 + excess, z >= 9 / (1 - x - y)],
        (0, None),
    )
    check_optimum(model, 1.0)
