"""The cone and clique bounds for products of phasors, against sampling and published optima."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.suites.power_flow_models import STYLES, build_power_flow, generate_network
from models import circle_packing, power_flow
from pyomo_gqopt import read_model
from pyomo_gqopt._interfaces.pyomo.extraction.extractor import extract_model
from pyomo_gqopt._methods.phasors import search
from pyomo_gqopt._methods.phasors.rewriting import build_phasor_model
from pyomo_gqopt._methods.pipeline import install_solution_checker
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._presolve.chain import Presolved, presolve
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.steps import finish_steps

WSCC_NETWORK, WSCC_OPTIMUM = (power_flow.LINES, power_flow.LOADS, power_flow.GENERATORS), 5296.6862


def compute_bound(model):
    context, problem = SolveContext(Options(threads=1)), extract_model(model).problem
    context.heuristics = False
    finish_steps(search.raise_phasor_bound(problem, Presolved(problem), lambda: None, context))
    return context.bound


def solve(model, **options):
    options = {"threads": 1, "node_limit": 2000, **options}
    return pyo.SolverFactory("gqbnb").solve(model, load_solutions=False, options=options)


@pytest.mark.parametrize("style", STYLES)
def test_each_formulation_has_published_bound(style):
    bound = compute_bound(build_power_flow(WSCC_NETWORK, style))
    assert WSCC_OPTIMUM * (1 - 2e-5) <= bound <= WSCC_OPTIMUM + 1e-4


@pytest.mark.parametrize("style", STYLES)
def test_si_units_and_fixed_slack_voltage_are_proved(style):
    """A slack voltage at its upper limit is optimal for the WSCC system."""
    results = solve(build_power_flow(WSCC_NETWORK, style, 345e3, 1e8, slack_voltage=1.1))
    assert results.extra_info["status"] == "optimal"
    assert results.problem.upper_bound == pytest.approx(WSCC_OPTIMUM, rel=1e-4)
    assert results.problem.lower_bound <= WSCC_OPTIMUM * (1 + 1e-6)


def test_cliques_improve_on_cones(monkeypatch):
    model = build_power_flow(generate_network(12, seed=1), "polar")
    local_value = solve(model, method="local").problem.upper_bound
    clique_bound = compute_bound(model)
    monkeypatch.setattr(search, "_MAX_CLIQUE_SIZE", 2)
    assert compute_bound(model) < clique_bound - 1e-5 * local_value
    assert local_value * (1 - 1e-4) <= clique_bound <= local_value * (1 + 1e-8)


def test_rounding_finds_optimum_without_other_methods():
    model = build_power_flow(WSCC_NETWORK, "rectangular")
    context, problem = SolveContext(Options(threads=1)), extract_model(model).problem
    presolved = presolve(problem, context.should_stop)
    install_solution_checker(problem, presolved.restore, context)
    result = finish_steps(search.raise_phasor_bound(problem, presolved, lambda: None, context))
    assert (result.status.value, result.value) == ("optimal", pytest.approx(WSCC_OPTIMUM))


def test_overloaded_network_is_infeasible():
    lines, loads, generators = WSCC_NETWORK
    network = lines, [2.55 * load for load in loads], generators  # within the total capacity
    assert compute_bound(build_power_flow(network, "polar")) == math.inf


def test_squared_distances_are_not_phasors():
    problem = extract_model(circle_packing.circle_packing(4)).problem
    with pytest.raises(NotApplicableError, match="network"):
        build_phasor_model(problem, lambda: False)


def build_random_objective(seed, is_polar):
    """Return a model on three phasors and a switch, and its objective's minimum over samples.

    Some terms have no partner, a third factor or a negative magnitude, which must stay valid.
    """
    random = np.random.default_rng(seed)
    lower = np.r_[random.uniform(0.5, 1, 3) - 1.2 * (seed % 4 == 3), random.uniform(-1, 0, 3), 0]
    upper = lower + np.r_[random.uniform(0.1, 0.6, 3), random.uniform(0.2, 1 + seed % 3, 3), 1]
    pairs = [random.permutation(pair).tolist() for pair in itertools.combinations(range(3), 2)]
    weights, extra = random.normal(size=(3, 4)).tolist(), random.normal() * (seed % 2)
    limits = sorted(random.uniform(0, 0.5, 2) * [-1, 1] + (lower + upper)[3:5] @ [0.5, -0.5])

    def evaluate_objective(x, functions):
        v, a, total = x[:3], x[3:6], extra * x[0] * x[4]
        for index, ((i, j), (g, b, shift, square)) in enumerate(zip(pairs, weights, strict=True)):
            if is_polar:
                c = v[i] * v[j] * functions.cos(a[i] - a[j] + shift)
                s = v[j] * functions.sin(shift - a[i] + a[j]) * v[i]
                term = g * c + b * s + square * v[i] ** 2 + extra * v[0] * c
            else:
                c, s = v[i] * v[j] + 4 * a[i] * a[j], 2 * (a[i] * v[j] - v[i] * a[j])
                term = g * c + b * s + square * (v[i] ** 2 + 4 * a[i] ** 2) + shift * a[j]
            total = total + (term if index else x[6] * term)
        return total

    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(7), bounds=lambda _, j: (lower[j], upper[j]))
    x[6].domain = pyo.Binary
    model.limit = pyo.Constraint(expr=(-3 * limits[1], 3 * x[4] - 3 * x[3], -3 * limits[0]))
    model.cost = pyo.Objective(expr=evaluate_objective(list(x.values()), pyo))
    if not is_polar:  # pairs are recognised by their squares
        model.norms = pyo.Constraint(
            range(3), rule=lambda _, i: x[i] ** 2 + 4 * x[i + 3] ** 2 <= 50
        )
    fractions = np.clip(random.uniform(-0.5, 1.5, (7, 40_000)), 0, 1)
    fractions[6] = fractions[6].round()
    samples = lower[:, None] + (upper - lower)[:, None] * fractions
    difference = samples[3] - samples[4]
    samples = samples[:, (limits[0] <= difference) & (difference <= limits[1])]
    return model, evaluate_objective(samples, np).min()


@pytest.mark.parametrize("is_polar", [True, False])
@pytest.mark.parametrize("noise", [0.0, 1e-2])
def test_bound_is_below_sampled_values_for_any_multipliers(is_polar, noise, monkeypatch):
    exact, random = search.solve_block_sdp, np.random.default_rng(0)

    def perturb_multipliers(program, should_stop):
        x, y = exact(program, should_stop)
        return x, y + random.normal(0, noise, len(y))

    monkeypatch.setattr(search, "solve_block_sdp", perturb_multipliers)
    gaps = []
    for seed in range(4 if noise else 16):
        model, minimum = build_random_objective(seed, is_polar)
        gaps.append(minimum - compute_bound(model))
    assert min(gaps) >= 0
    assert np.isfinite(gaps).all()
    assert noise or not is_polar or min(gaps) < 0.01


@pytest.mark.parametrize(
    ("path", "optimum"),
    [
        ("minlplib_functions_medium/powerflow0030p", 576.8934135),
        ("minlplib_functions/transswitch0009p", 5296.686204),
        ("minlplib_medium/powerflow0039r", 41869.05151),
    ],
)
def test_public_instance_is_proved(data, path, optimum):
    results = solve(read_model(data / f"{path}.nl.gz"))
    assert results.extra_info["status"] == "optimal"
    assert results.problem.lower_bound <= optimum * (1 + 1e-8)
    assert results.problem.upper_bound == pytest.approx(optimum, rel=1e-4)
