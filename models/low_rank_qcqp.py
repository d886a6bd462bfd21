"""A dense QCQP whose objective has only a few negative eigenvalues."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def quadratic(Q, c, x):
    """x'Qx + c'x for a symmetric Q."""
    upper = (2 * np.triu(Q, 1) + np.diag(np.diag(Q))).tolist()
    products = sum(upper[i][j] * x[i] * x[j] for i in x for j in range(i, len(x)))
    return products + sum(float(c[i]) * x[i] for i in x)


def build_model(size=50, negative=3, ellipsoids=2, seed=0):
    random = np.random.default_rng(seed)

    def with_eigenvalues(values):
        vectors = np.linalg.qr(random.normal(size=(size, size)))[0]
        return (vectors * values) @ vectors.T

    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(size), bounds=(0, 1))
    values = np.r_[random.uniform(-5, -1, negative), random.uniform(0, 1, size - negative)]
    Q = with_eigenvalues(values)
    # The stationary point is near the box's centre, so that many far-apart points compete.
    c = -Q.sum(axis=1) + random.uniform(-0.1, 0.1, size)
    model.cost = pyo.Objective(expr=quadratic(Q, c, x))

    model.rows = pyo.ConstraintList()
    A = random.uniform(-1, 1, (size // 5, size))
    for row, slack in zip(A.tolist(), random.uniform(0.5, 1.5, len(A)).tolist(), strict=True):
        model.rows.add(sum(row[i] * x[i] for i in x) <= sum(row) / 2 + slack)
    model.ellipsoids = pyo.ConstraintList()
    for _ in range(ellipsoids):
        B, centre = with_eigenvalues(random.uniform(0, 1, size)), random.uniform(0.4, 0.6, size)
        model.ellipsoids.add(quadratic(B, -2 * B @ centre, x) <= size / 20 - centre @ B @ centre)
    return model


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("x:", np.round([variable.value for variable in model.x.values()], 3))
