"""Maximum cut: split a graph's nodes in two, so that the edges between the sides weigh most."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def max_cut(nodes, edges):
    """`edges` holds (i, j, weight); side[i] says which side node i is on."""
    model = pyo.ConcreteModel()
    x = model.side = pyo.Var(range(nodes), domain=pyo.Binary)
    cut = sum(weight * (x[i] + x[j] - 2 * x[i] * x[j]) for i, j, weight in edges)
    model.weight = pyo.Objective(expr=cut, sense=pyo.maximize)
    return model


def build_model(nodes=80, density=0.5, seed=0):
    linked = np.triu(np.random.default_rng(seed).random((nodes, nodes)) < density, 1)
    return max_cut(nodes, [(i, j, 1) for i, j in np.argwhere(linked).tolist()])


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("one side:", [i for i in model.side if model.side[i].value == 1])
