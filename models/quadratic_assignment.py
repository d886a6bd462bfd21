"""Quadratic assignment: place facilities so that the sum of flows times distances is least."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def quadratic_assignment(flow, distance):
    """x[i, k] = 1 puts facility i at location k."""
    places = range(len(flow))
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(places, places, domain=pyo.Binary)
    model.placed = pyo.Constraint(places, rule=lambda _, i: sum(x[i, k] for k in places) == 1)
    model.filled = pyo.Constraint(places, rule=lambda _, k: sum(x[i, k] for i in places) == 1)
    model.cost = pyo.Objective(
        expr=sum(
            float(flow[i, j] * distance[k, m]) * x[i, k] * x[j, m]
            for i, j in np.argwhere(flow).tolist()
            for k, m in np.argwhere(distance).tolist()
        )
    )
    return model


def random_layout(rows=3, columns=4, seed=0):
    """Random flows, and walking distances on a grid."""
    cells = np.argwhere(np.ones((rows, columns)))
    flow = np.triu(np.random.default_rng(seed).integers(0, 10, (len(cells), len(cells))), 1)
    return flow + flow.T, np.abs(cells[:, None] - cells).sum(axis=2)


def build_model():
    return quadratic_assignment(*random_layout())


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("locations", [k for (i, k), chosen in model.x.items() if chosen.value == 1])
