"""Quadratic knapsack: pack items that earn a profit alone, and more in pairs."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def quadratic_knapsack(profits, weights, capacity):
    """profits[i, i] is earned by item i, and profits[i, j] by items i and j together."""
    model = pyo.ConcreteModel()
    x = model.packed = pyo.Var(range(len(weights)), domain=pyo.Binary)
    model.capacity = pyo.Constraint(expr=sum(float(weights[i]) * x[i] for i in x) <= capacity)
    earned = sum(float(profits[i, j]) * x[i] * x[j] for i, j in np.argwhere(profits).tolist())
    model.profit = pyo.Objective(expr=earned, sense=pyo.maximize)
    return model


def build_model(items=100, density=0.5, seed=0):
    random = np.random.default_rng(seed)
    profits = random.integers(1, 101, (items, items)) * (random.random((items, items)) < density)
    weights = random.integers(1, 51, items)
    return quadratic_knapsack(np.triu(profits), weights, int(weights.sum()) // 2)


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("packed:", [i for i in model.packed if model.packed[i].value == 1])
