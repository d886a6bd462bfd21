"""AC optimal power flow: the cheapest generation that meets a grid's loads, in polar form."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401

# The WSCC 9-bus system, per unit of 100 MVA. A line is (bus, bus, resistance, reactance, charging).
LINES = [
    (0, 3, 0, 0.0576, 0),
    (3, 4, 0.017, 0.092, 0.158),
    (4, 5, 0.039, 0.17, 0.358),
    (2, 5, 0, 0.0586, 0),
    (5, 6, 0.0119, 0.1008, 0.209),
    (6, 7, 0.0085, 0.072, 0.149),
    (7, 1, 0, 0.0625, 0),
    (7, 8, 0.032, 0.161, 0.306),
    (8, 3, 0.01, 0.085, 0.176),
]
LOADS = [0, 0, 0, 0, 0.9 + 0.3j, 0, 1 + 0.35j, 0, 1.25 + 0.5j]
# By bus: the capacity, and the cost's quadratic, linear and constant coefficients.
GENERATORS = {0: (2.5, 1100, 500, 150), 1: (3.0, 850, 120, 600), 2: (2.7, 1225, 100, 335)}


def build_admittances(bus_count, lines):
    admittances = np.zeros((bus_count, bus_count), complex)
    for i, j, resistance, reactance, charging in lines:
        admittances[[i, j], [j, i]] -= 1 / complex(resistance, reactance)
        admittances[[i, j], [i, j]] += 1 / complex(resistance, reactance) + 0.5j * charging
    return admittances


def build_model(lines=LINES, loads=LOADS, generators=GENERATORS):
    buses, admittances = range(len(loads)), build_admittances(len(loads), lines)
    model = pyo.ConcreteModel()
    v = model.voltage = pyo.Var(buses, bounds=(0.9, 1.1), initialize=1)
    a = model.angle = pyo.Var(buses, initialize=0)
    p = model.active_power = pyo.Var(list(generators), bounds=lambda _, i: (0.1, generators[i][0]))
    q = model.reactive_power = pyo.Var(list(generators), bounds=(-3, 3))
    a[0].fix(0)
    model.balance = pyo.ConstraintList()
    for i in buses:
        active = reactive = 0
        for j in np.flatnonzero(admittances[i]).tolist():
            g, b = admittances[i, j].real, admittances[i, j].imag
            cos, sin = (pyo.cos(a[i] - a[j]), pyo.sin(a[i] - a[j])) if i != j else (1, 0)
            active += v[i] * v[j] * (g * cos + b * sin)
            reactive += v[i] * v[j] * (g * sin - b * cos)
        model.balance.add(active + loads[i].real == (p[i] if i in generators else 0))
        model.balance.add(reactive + loads[i].imag == (q[i] if i in generators else 0))
    costs = (c2 * p[i] ** 2 + c1 * p[i] + c0 for i, (_, c2, c1, c0) in generators.items())
    model.cost = pyo.Objective(expr=sum(costs))
    return model


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("generation in MW:", [round(100 * p.value, 1) for p in model.active_power.values()])
