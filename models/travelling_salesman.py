"""A quadratic travelling salesman, who pays for distance and for turning.

Two edges that meet at a city cost their turning angle. The rows against subtours are far too many
to write down, so they are lazy constraints.
"""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import coo_array, csgraph

import pyomo_gqopt  # noqa: F401


def travelling_salesman(cities, cost_a_radian):
    """`cities` holds points (x, y); edge[i, j], with i < j, says whether the tour joins two."""
    places = [complex(x, y) for x, y in cities]
    model = pyo.ConcreteModel()
    model.cities = pyo.RangeSet(0, len(places) - 1)
    model.edge = pyo.Var(list(itertools.combinations(model.cities, 2)), domain=pyo.Binary)

    def edge(i, j):
        return model.edge[min(i, j), max(i, j)]

    def others(j):
        return [i for i in model.cities if i != j]

    def turn(i, j, k):
        ratio = (places[k] - places[j]) / (places[j] - places[i])
        return abs(math.atan2(ratio.imag, ratio.real))

    model.degree = pyo.Constraint(
        model.cities, rule=lambda _, j: sum(edge(i, j) for i in others(j)) == 2
    )
    distance = sum(abs(places[i] - places[j]) * used for (i, j), used in model.edge.items())
    turning = sum(
        turn(i, j, k) * edge(i, j) * edge(j, k)
        for j in model.cities
        for i, k in itertools.combinations(others(j), 2)
    )
    model.cost = pyo.Objective(expr=distance + cost_a_radian * turning)
    return model


def no_subtour(model, cities):
    """The edges among some of the cities must not close a tour."""
    inside = itertools.combinations(sorted(cities), 2)
    return sum(model.edge[pair] for pair in inside) <= len(cities) - 1


def subtours(model, point):
    """The rows that the point violates: one for each tour, if it has more than one."""
    first, second = zip(*(pair for pair, used in model.edge.items() if point[used]), strict=True)
    graph = coo_array((np.ones(len(first)), (first, second)), (len(model.cities),) * 2)
    count, tour = csgraph.connected_components(graph, directed=False)
    tours = [np.flatnonzero(tour == k).tolist() for k in range(count)]
    return [no_subtour(model, cities) for cities in tours] if count > 1 else []


def build_model(cities=12, cost_a_radian=5.0, seed=0):
    """Without `subtours` as its lazy constraints, the answer may be several tours."""
    places = np.random.default_rng(seed).uniform(0, 100, (cities, 2))
    return travelling_salesman(places.tolist(), cost_a_radian)


if __name__ == "__main__":
    model = build_model()
    solver = pyo.SolverFactory("gqbnb")
    solver.solve(model, tee=True, lazy_constraints=lambda point: subtours(model, point))
    print("edges:", [pair for pair, used in model.edge.items() if used.value == 1])
