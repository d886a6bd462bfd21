"""Successive linear programming and its dive."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_gqopt._methods.local import schedule
from pyomo_gqopt._methods.local.slp.definitions import Definitions
from pyomo_gqopt._methods.local.slp.elastic_lp import ElasticLp
from pyomo_gqopt._methods.local.slp.solver import SlpSolver
from pyomo_gqopt._model.problem import Problem, RowProducts
from pyomo_gqopt._search.steps import finish_steps
from tests.modeling.helpers import solve_and_verify

pytestmark = pytest.mark.kernels


def build_nested_products():
    """min −x3, with x2 = x0·x1, x3 = x2·x0 and x0 + x1 = 3. The optimum is at (2, 1, 2, 4)."""
    return Problem.build(
        [0, 0, 0, -1],
        A=[[0, 0, -1, 0], [0, 0, 0, -1], [1, 1, 0, 0]],
        products=RowProducts.build([0, 1], [0, 2], [1, 0], [1, 1]),
        row_lower=[0, 0, 3],
        row_upper=[0, 0, 3],
        lower=0,
        upper=10,
    )


def test_sensitivity_follows_nested_definitions():
    problem = build_nested_products()
    definitions = Definitions(problem)
    x = definitions.complete_solution(np.array([2.0, 5.0, 0.0, 0.0]))
    assert x.tolist() == [2, 5, 10, 20]
    sensitivity = definitions.compute_sensitivity(problem.compute_jacobian(x))
    assert sensitivity.toarray().tolist() == [[1, 0], [0, 1], [5, 2], [20, 4]]


def test_cyclic_definitions_stay_rows():
    products = RowProducts.build([0, 1], [0, 1], [0, 1], [1, 1])
    problem = Problem.build(
        [0, 0], A=[[0, -1], [-1, 0]], products=products, row_lower=0, row_upper=0
    )
    assert Definitions(problem).free_columns.tolist() == [0, 1]


def test_descent_reaches_optimum_between_vertices():
    problem, x = build_nested_products(), np.array([0.5, 2.5, 0.0, 0.0])
    solver = SlpSolver(ElasticLp(problem, "auto", lambda: False))
    solver.lp.reset_weights(x, has_objective=True)
    x, is_stalled = finish_steps(solver.minimise_objective(x, problem.box))
    assert is_stalled and x[3] == pytest.approx(4, abs=0.01)


def build_pipeline_network(seed, pressure_unit, extra_row_count, station_count=8):
    """A gas pipeline whose stations compress or are bypassed. Bypassing all is infeasible."""
    random, model, stations = np.random.default_rng(seed), pyo.ConcreteModel(), range(station_count)
    bounds = 40 * pressure_unit, 70 * pressure_unit
    model.inlet = pyo.Var(range(station_count + 1), bounds=bounds)
    model.outlet = pyo.Var(stations, bounds=bounds)
    model.flow = pyo.Var(stations, bounds=(8, 12))
    model.is_on = pyo.Var(stations, domain=pyo.Binary)
    model.rows = pyo.ConstraintList()
    for k in stations:
        increase = (model.outlet[k] - model.inlet[k]) / pressure_unit
        model.rows.add(increase >= 15 * model.is_on[k])
        model.rows.add(increase <= 30 * model.is_on[k])
        loss = (model.outlet[k] ** 2 - model.inlet[k + 1] ** 2) / pressure_unit**2
        model.rows.add(loss == random.uniform(9, 13) * model.flow[k] ** 2)
    for _ in range(extra_row_count):
        model.rows.add(sum(random.uniform(0.5, 1.5) * flow for flow in model.flow.values()) <= 90)
    model.cost = pyo.Objective(expr=0)
    return model


@pytest.mark.parametrize("extra_row_count", [0, 60], ids=["dive", "milp"])
@pytest.mark.parametrize("pressure_unit", [1, 1e5])
@pytest.mark.parametrize("seed", range(2))
def test_slp_search_solves_pipeline_network(monkeypatch, seed, pressure_unit, extra_row_count):
    results = []

    def run_dives_first(self):
        results.append(self._run_slp_dives())

    monkeypatch.setattr(schedule, "_MIN_LARGE_SIZE", 0)
    monkeypatch.setattr(schedule._Schedule, "_run_immediate_solves", run_dives_first)
    assert solve_and_verify(build_pipeline_network(seed, pressure_unit, extra_row_count)) == 0
    assert results == [True]
