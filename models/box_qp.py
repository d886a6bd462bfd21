"""Box QP: maximise an indefinite quadratic over the unit box."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def box_qp(Q, c):
    """max ½x'Qx + c'x."""
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(len(c)), bounds=(0, 1))
    quadratic = sum(float(Q[i, j]) / 2 * x[i] * x[j] for i, j in np.argwhere(Q).tolist())
    linear = sum(float(c[i]) * x[i] for i in x)
    model.value = pyo.Objective(expr=quadratic + linear, sense=pyo.maximize)
    return model


def build_model(size=70, seed=0):
    random = np.random.default_rng(seed)
    upper = np.triu(random.integers(-50, 51, (size, size)))
    return box_qp(upper + np.triu(upper, 1).T, random.integers(-100, 101, size))


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("x:", np.round([variable.value for variable in model.x.values()], 3))
