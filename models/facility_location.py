"""Facility location with transport costs that are quadratic in the fractions of demand."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def build_model(facility_count=10, customer_count=40, seed=0, with_cones=False):
    """With `with_cones`, each cost is a variable in the rotated cone x² ≤ cost·is_open."""
    rng = np.random.default_rng(seed)
    sites, homes = rng.random((facility_count, 1, 2)), rng.random((customer_count, 2))
    rates = (50 * np.linalg.norm(sites - homes, axis=2)).tolist()
    opening_costs = rng.uniform(1, 100, facility_count).tolist()
    facilities, customers = range(facility_count), range(customer_count)
    model = pyo.ConcreteModel()
    x = model.fraction = pyo.Var(facilities, customers, domain=pyo.NonNegativeReals)
    is_open = model.is_open = pyo.Var(facilities, domain=pyo.Binary)
    model.demand = pyo.Constraint(customers, rule=lambda _, j: sum(x[:, j]) == 1)
    model.link = pyo.Constraint(facilities, customers, rule=lambda _, i, j: x[i, j] <= is_open[i])
    squares = {index: x[index] ** 2 for index in x}
    if with_cones:
        squares = model.square = pyo.Var(facilities, customers, domain=pyo.NonNegativeReals)
        model.cone = pyo.Constraint(
            facilities, customers, rule=lambda _, i, j: x[i, j] ** 2 <= squares[i, j] * is_open[i]
        )
    model.cost = pyo.Objective(
        expr=sum(opening_costs[i] * is_open[i] for i in facilities)
        + sum(rates[i][j] * squares[i, j] for i, j in x)
    )
    return model


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("open:", [i for i, is_open in model.is_open.items() if is_open.value])
