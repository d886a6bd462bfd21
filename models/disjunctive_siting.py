"""A generalised disjunctive program: put stations in permitted zones, joined by a short pipe."""

from itertools import pairwise

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_gqopt  # noqa: F401

# For each station, the round zones that it may lie in: x, y, radius, and the price of the land.
ZONES = [
    [(2, 6, 1.0, 1.0), (3, 1, 1.5, 2.5), (1, 3, 0.5, 2.0)],
    [(6, 8, 1.5, 0.5), (7, 3, 1.0, 3.0), (5, 5, 0.5, 3.5)],
    [(10, 9, 1.0, 2.0), (11, 2, 2.0, 1.0), (9, 6, 0.8, 2.5)],
]


def siting(zones, source=(0, 0), town=(14, 6)):
    model, stations = pyo.ConcreteModel(), range(len(zones))
    x = model.x = pyo.Var(stations, bounds=(0, 15))
    y = model.y = pyo.Var(stations, bounds=(0, 10))
    land = model.land = pyo.Var(stations, bounds=(0, 5))

    def choices(_, s):
        return [
            [(x[s] - a) ** 2 + (y[s] - b) ** 2 <= radius**2, land[s] == price]
            for a, b, radius, price in zones[s]
        ]

    model.zone = Disjunction(stations, rule=choices)
    route = [source, *((x[s], y[s]) for s in stations), town]
    pipe = sum(pyo.sqrt((a - c) ** 2 + (b - d) ** 2) for (a, b), (c, d) in pairwise(route))
    model.cost = pyo.Objective(expr=pipe + sum(land.values()))
    return model


def build_model():
    """The hull reformulation writes each zone as a perspective, with quotients."""
    model = siting(ZONES)
    pyo.TransformationFactory("gdp.hull").apply_to(model)
    return model


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    for station in model.x:
        print(f"station {station}: ({model.x[station].value:.2f}, {model.y[station].value:.2f})")
