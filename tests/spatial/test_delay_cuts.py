"""Perspective cuts for queueing delays, against enumeration and with heuristics off."""

import itertools
import os

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.suites.perspective_models import build_service_system
from pyomo_gqopt._relaxation.reformulation import delays, lifting
from pyomo_gqopt._search.context import SolveContext
from tests.modeling.helpers import solve

pytestmark = pytest.mark.kernels
SEEDS = range(6 * int(os.environ.get("GQOPT_SEED_FACTOR", "1")))


@pytest.fixture
def group_sizes(monkeypatch):
    """Turn heuristics off, and collect the sizes of the groups of delays that are recognised."""

    def build_delays(*arguments):
        result = delays.build_delays(*arguments)
        sizes.extend(np.diff(result[0].group_starts))
        return result

    sizes = []
    monkeypatch.setattr(SolveContext, "heuristics", False)
    monkeypatch.setattr(lifting, "build_delays", build_delays)
    return sizes


def check_optimum(model, expected, seed):
    results = solve(model, time_limit=20, solver_options={"method": "spatial"})
    assert results.extra_info.status == "optimal", seed
    assert results.objective_bound <= expected * (1 + 1e-7), seed
    assert results.incumbent_objective == pytest.approx(expected, rel=2e-4), seed


def test_service_system_matches_enumeration(group_sizes):
    for seed in SEEDS:
        model = build_service_system(6, 3, seed)
        demands, rates, rate_costs, distances, delay_cost = model.data
        x = np.eye(3)[[*itertools.product(range(3), repeat=6)]]
        loads = (demands @ x)[:, :, None]
        costs = np.where(loads < rates, rate_costs + delay_cost * loads / (rates - loads), np.inf)
        costs = np.where(loads > 0, costs, 0.0).min(axis=2).sum(axis=1)
        check_optimum(model, (costs + (x * distances).sum(axis=(1, 2))).min(), seed)
    assert 3 in group_sizes


def compute_min_delay(capacities, demand):
    """Return the minimum of Σ C·f/(C − f), where the used links have one utilisation."""
    if capacities.sum() <= demand:
        return np.inf
    utilisation = demand / capacities.sum()
    return capacities.sum() * utilisation / (1 - utilisation)


@pytest.mark.parametrize("form", ["expanded", "slack", "rewarded_slack", "offset"])
def test_parallel_links_match_enumeration(form, group_sizes):
    for seed in SEEDS:
        rng, links = np.random.default_rng(seed), range(5)
        capacities, costs = rng.uniform(50, 400, 5), rng.uniform(50, 400, 5)
        demand, weight = capacities.sum() * rng.uniform(0.2, 0.97), 10 ** rng.uniform(-3, 0)
        model = pyo.ConcreteModel()
        x = model.flow = pyo.Var(links, range(2), domain=pyo.NonNegativeReals)
        t = model.delay = pyo.Var(links, bounds=(7 * (form == "offset"), None))
        f = model.total_flow = pyo.Var(links, domain=pyo.NonNegativeReals)
        z = model.is_open = pyo.Var(links, domain=pyo.Binary)
        model.rows = pyo.ConstraintList()
        for k, fraction in enumerate((0.3, 0.7)):
            model.rows.add(sum(x[:, k]) == fraction * demand)
        for i, capacity in enumerate(capacities.tolist()):
            load, delay = x[i, 0] + x[i, 1], t[i] - t[i].lb
            model.rows.add(load <= capacity * z[i])
            if "slack" in form:
                model.rows.add(f[i] >= load)
                model.rows.add(f[i] * (capacity * z[i] + delay) <= capacity * z[i] * delay)
            else:
                model.rows.add(delay * (capacity - load) >= capacity * load)
        cost = sum(float(costs[i]) * z[i] + weight * (t[i] - t[i].lb) for i in links)
        if form == "rewarded_slack":  # a closed link's total flow is then 10, with no delay
            cost -= 0.1 * weight * sum(f.values())
            for i in links:
                model.rows.add(f[i] <= 10 + capacities[i] * z[i])
        model.cost = pyo.Objective(expr=cost)
        expected = min(
            costs @ mask
            + weight * compute_min_delay(capacities * mask, demand)
            - (form == "rewarded_slack") * 0.1 * weight * (demand + 10 * (5 - sum(mask)))
            for mask in itertools.product((0, 1), repeat=5)
        )
        check_optimum(model, expected, seed)
    assert group_sizes
