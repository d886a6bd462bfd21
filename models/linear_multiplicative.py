"""A linear multiplicative program: minimise a sum of products of affine functions."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def build_model(size=60, rows=20, products=3, seed=0):
    """Each product adds one negative eigenvalue. Only the rows bound x from above."""
    random = np.random.default_rng(seed)
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(size), domain=pyo.NonNegativeReals)

    def linear(low, high):
        weights = random.uniform(low, high, size).tolist()
        return sum(weights[i] * x[i] for i in x)

    model.capacity = pyo.Constraint(range(rows), rule=lambda m, k: linear(0, 1) <= 5)
    factors = [linear(-1, 1) + random.uniform(-1, 1) for _ in range(2 * products)]
    model.cost = pyo.Objective(expr=sum(factors[k] * factors[-1 - k] for k in range(products)))
    return model


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("nonzero x:", {i: round(v.value, 4) for i, v in model.x.items() if v.value > 1e-9})
