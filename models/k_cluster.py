"""k-cluster: choose k nodes of a graph, with as much edge weight among them as possible."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def k_cluster(nodes, edges, k):
    """`edges` holds each (i, j, weight) once."""
    model = pyo.ConcreteModel()
    x = model.chosen = pyo.Var(range(nodes), domain=pyo.Binary)
    model.size = pyo.Constraint(expr=sum(x.values()) == k)
    inside = sum(weight * x[i] * x[j] for i, j, weight in edges)
    model.weight = pyo.Objective(expr=inside, sense=pyo.maximize)
    return model


def build_model(nodes=80, density=0.5, k=20, seed=0):
    linked = np.triu(np.random.default_rng(seed).random((nodes, nodes)) < density, 1)
    return k_cluster(nodes, [(i, j, 1) for i, j in np.argwhere(linked).tolist()], k)


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("cluster:", [i for i in model.chosen if model.chosen[i].value == 1])
