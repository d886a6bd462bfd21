"""Random AC networks, and the ways in which users write the same optimal power flow."""

import cmath
import math

import numpy as np
import pyomo.environ as pyo
from scipy.sparse.csgraph import minimum_spanning_tree

from models.power_flow import build_admittances

POLAR_STYLES = "polar", "nested", "shifted", "differences", "degrees"
STYLES = (*POLAR_STYLES, "rectangular")


def generate_network(bus_count, seed=0):
    """Return lines, loads and generators: a spanning tree of random sites, and 40% more lines."""
    random = np.random.default_rng(seed)
    sites = random.random(bus_count) + 1j * random.random(bus_count)
    distances = abs(sites[:, None] - sites)
    pairs = {tuple(sorted(pair)) for pair in np.argwhere(minimum_spanning_tree(distances)).tolist()}
    while len(pairs) < min(1.4 * bus_count, math.comb(bus_count, 2)):
        i = int(random.integers(bus_count))
        pairs.add(tuple(sorted([i, int(random.choice(np.argsort(distances[i])[1:7]))])))
    lines = [
        (*pair, *random.uniform([0.003, 0.02, 0], [0.015, 0.06, 0.04])) for pair in sorted(pairs)
    ]
    loads = (random.uniform(0.1, 0.6, bus_count) * (1 + 0.3j)).tolist()
    generators = {
        i: (3.0, *random.uniform([100, 1000, 0], [1000, 3000, 100])) for i in range(0, bus_count, 3)
    }
    return lines, loads, generators


def build_power_flow(network, style, volts=1.0, watts=1.0, slack_voltage=None):
    """`volts` and `watts` are the model's values of one per-unit voltage and power."""
    lines, loads, generators = network
    admittances = build_admittances(len(loads), lines) * (watts / volts**2)
    model = pyo.ConcreteModel()
    model.rows = pyo.ConstraintList()
    p = model.active_power = pyo.Var(
        list(generators), bounds=lambda _, i: (0.1 * watts, generators[i][0] * watts)
    )
    q = model.reactive_power = pyo.Var(list(generators), bounds=(-3 * watts, 3 * watts))
    add_voltages = _add_rectangular_voltages if style == "rectangular" else _add_polar_voltages
    injections = add_voltages(model, admittances, style, volts, slack_voltage)
    for i, (active, reactive) in enumerate(injections):
        model.rows.add(active + watts * loads[i].real == (p[i] if i in generators else 0))
        model.rows.add(reactive + watts * loads[i].imag == (q[i] if i in generators else 0))
    model.cost = pyo.Objective(
        expr=sum(
            c2 * (p[i] / watts) ** 2 + c1 * p[i] / watts + c0
            for i, (_, c2, c1, c0) in generators.items()
        )
    )
    return model


def _add_polar_voltages(model, admittances, style, volts, slack_voltage):
    buses = range(len(admittances))
    v = model.voltage = pyo.Var(buses, bounds=(0.9 * volts, 1.1 * volts), initialize=volts)
    a = model.angle = pyo.Var(buses, initialize=0)
    a[0].fix(0)
    if slack_voltage:
        v[0].fix(slack_voltage * volts)
    pairs = [(i, j) for i, j in np.argwhere(admittances).tolist() if i != j]
    angles = {(i, j): a[i] - a[j] for i, j in pairs}
    if style == "degrees":
        angles = {pair: angle * math.pi / 180 for pair, angle in angles.items()}
    if style == "differences":
        model.difference = pyo.Var(pairs, initialize=0)
        for pair in pairs:
            model.rows.add(model.difference[pair] == angles[pair])
        angles = model.difference
    for i in buses:
        active, reactive = [admittances[i, i].real], [-admittances[i, i].imag]
        neighbours = [j for j in np.flatnonzero(admittances[i]).tolist() if j != i]
        for j in neighbours:
            y, angle = complex(admittances[i, j]), angles[i, j]
            if style == "shifted":
                active.append(abs(y) * pyo.cos(cmath.phase(y) + a[j] - a[i]))
                reactive.append(abs(y) * pyo.sin(angle - cmath.phase(y)))
            else:
                active.append(y.real * pyo.cos(angle) + y.imag * pyo.sin(angle))
                reactive.append(y.real * pyo.sin(angle) - y.imag * pyo.cos(angle))
        terms = (zip([i, *neighbours], part, strict=True) for part in (active, reactive))
        if style == "nested":
            yield [v[i] * sum(v[j] * term for j, term in part) for part in terms]
        else:
            yield [sum(v[i] * v[j] * term for j, term in part) for part in terms]


def _add_rectangular_voltages(model, admittances, _, volts, slack_voltage):
    buses = range(len(admittances))
    e, f = model.real, model.imaginary = (
        pyo.Var(buses, initialize=volts),
        pyo.Var(buses, initialize=0),
    )
    f[0].fix(0)
    if slack_voltage:
        e[0].fix(slack_voltage * volts)
    for i in buses:
        if not e[i].fixed:
            model.rows.add(((0.9 * volts) ** 2, e[i] ** 2 + f[i] ** 2, (1.1 * volts) ** 2))
        row = [(j, complex(admittances[i, j])) for j in np.flatnonzero(admittances[i]).tolist()]
        real = sum(y.real * e[j] - y.imag * f[j] for j, y in row)
        imaginary = sum(y.real * f[j] + y.imag * e[j] for j, y in row)
        yield e[i] * real + f[i] * imaginary, f[i] * real - e[i] * imaginary
