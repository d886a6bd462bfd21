"""The perspective method as `auto` selects it, in parallel and with checkpoints."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn

from benchmarks.suites.perspective_models import build_cardinality_portfolio
from models import facility_location
from tests.modeling.helpers import solve


@pytest.mark.parametrize("with_cones", [False, True])
def test_facility_location_matches_closed_form(with_cones):
    reference = facility_location.build_model(6, 20)
    terms = generate_standard_repn(reference.cost.expr)
    rates = np.zeros((6, 20))
    for rate, (variable, _) in zip(terms.quadratic_coefs, terms.quadratic_vars, strict=True):
        rates[variable.index()] = rate
    supports = np.array([*itertools.product((0, 1), repeat=6)][1:])
    expected = (supports @ terms.linear_coefs + (1 / (supports @ (1 / rates))).sum(axis=1)).min()
    results = solve(facility_location.build_model(6, 20, with_cones=with_cones))
    assert (results.extra_info.status, results.extra_info.method) == ("optimal", "perspective")
    assert results.incumbent_objective == pytest.approx(expected, rel=1e-4)


def test_portfolio_forms_agree_with_spatial_search():
    model = build_cardinality_portfolio(30, 1, "factor")
    expected = solve(model, solver_options={"method": "spatial"}).incumbent_objective
    for form in ("dense", "factor"):
        results = solve(build_cardinality_portfolio(30, 1, form))
        assert (results.extra_info.status, results.extra_info.method) == ("optimal", "perspective")
        assert results.incumbent_objective == pytest.approx(expected, rel=2e-4)


def test_threads_executor_and_checkpoint_keep_optimum(tmp_path):
    def solve_portfolio(**options):
        model = build_cardinality_portfolio(100, 3, "factor")
        return solve(model, solver_options={"method": "perspective"} | options)

    expected, path = solve_portfolio().incumbent_objective, str(tmp_path / "portfolio.ckpt")
    assert solve_portfolio(checkpoint=path, node_limit=3).extra_info.status == "node limit"
    with ThreadPoolExecutor(2) as executor:
        for options in ({"threads": 3}, {"executor": executor}, {"checkpoint": path}):
            results = solve_portfolio(**options)
            assert results.extra_info.status == "optimal"
            assert results.incumbent_objective == pytest.approx(expected, rel=2e-4)


def test_rounded_data_are_not_infeasible():
    model = pyo.ConcreteModel()
    x, z = pyo.Var(range(12), bounds=(0, 1)), pyo.Var(range(12), domain=pyo.Binary)
    model.x, model.z = x, z
    model.link = pyo.Constraint(range(12), rule=lambda _, i: x[i] <= 0.33333333 * z[i])
    model.budget = pyo.Constraint(expr=sum(x.values()) == 1)
    model.cardinality = pyo.Constraint(expr=sum(z.values()) <= 3)
    model.risk = pyo.Objective(expr=sum((1 + i) * x[i] ** 2 for i in x))
    results = solve(model)
    assert results.incumbent_objective == pytest.approx(6 / 9, rel=1e-4)
