"""Robust point matching: pair off some points of two sets, and find the similarity between them."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def point_matching(source, target, matches):
    """A source point (x, y) moves to (a·x − b·y + u, b·x + a·y + v)."""
    model = pyo.ConcreteModel()
    sources, targets = range(len(source)), range(len(target))
    p = model.p = pyo.Var(sources, targets, domain=pyo.Binary)
    a = model.a = pyo.Var(bounds=(-1.5, 1.5))
    b = model.b = pyo.Var(bounds=(-1.5, 1.5))
    u = model.u = pyo.Var(bounds=(-3, 3))
    v = model.v = pyo.Var(bounds=(-3, 3))

    model.source_once = pyo.Constraint(sources, rule=lambda _, i: sum(p[i, :]) <= 1)
    model.target_once = pyo.Constraint(targets, rule=lambda _, j: sum(p[:, j]) <= 1)
    model.count = pyo.Constraint(expr=sum(p[:, :]) == matches)

    model.error = pyo.Objective(
        expr=sum(
            p[i, j] * ((X - (a * x - b * y + u)) ** 2 + (Y - (b * x + a * y + v)) ** 2)
            for i, (x, y) in enumerate(source.tolist())
            for j, (X, Y) in enumerate(target.tolist())
        )
    )
    return model


def random_sets(inliers=20, outliers=6, noise=0.01, seed=0):
    """The first `inliers` points correspond, with a = 0.6, b = 0.9, u = 0.5, v = −0.3."""
    random = np.random.default_rng(seed)
    shared = random.uniform(-1, 1, (inliers, 2))
    source, target = (np.vstack([shared, random.uniform(-1, 1, (outliers, 2))]) for _ in range(2))
    moved = target @ [[0.6, 0.9], [-0.9, 0.6]] + [0.5, -0.3]
    return source, moved + noise * random.normal(size=moved.shape)


def build_model():
    return point_matching(*random_sets(), matches=20)


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("a, b, u, v:", *(f"{x.value:.4f}" for x in (model.a, model.b, model.u, model.v)))
    print("pairs:", *(pair for pair, p in model.p.items() if p.value == 1))
