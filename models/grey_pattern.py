"""Grey patterns (QAPLIB's tai-c): spread black cells evenly over a tile that repeats."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def grey_pattern(repulsion, black):
    """min y'Dy, with `black` of the y at 1."""
    model = pyo.ConcreteModel()
    y = model.black = pyo.Var(range(len(repulsion)), domain=pyo.Binary)
    model.density = pyo.Constraint(expr=sum(y.values()) == black)
    pairs = np.argwhere(repulsion).tolist()
    model.cost = pyo.Objective(expr=sum(float(repulsion[i, j]) * y[i] * y[j] for i, j in pairs))
    return model


def from_rank_one_qap(flow, distance):
    """A QAP whose flow is bb' for a 0/1 vector b only chooses where b's facilities stand.

    With y = Xb for the permutation matrix X, its cost is y'Dy: n variables in place of n².
    """
    b = flow.any(axis=1)
    differs = (flow != np.outer(b, b)) & ((distance.diagonal().any()) | ~np.eye(len(b), dtype=bool))
    if differs.any():
        raise ValueError(f"The flow is not bb' for a 0/1 vector b: see {np.argwhere(differs)[0]}.")
    return grey_pattern(distance, int(b.sum()))


def torus_repulsion(side):
    """100,000 over the squared distance between the cells of a side × side torus."""
    cells = np.argwhere(np.ones((side, side)))
    apart = np.abs(cells[:, None] - cells)
    squared = (np.minimum(apart, side - apart) ** 2).sum(axis=2)
    return np.round(1e5 / np.where(squared > 0, squared, np.inf))


def build_model(side=8, black=13):
    return grey_pattern(torus_repulsion(side), black)


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    for row in np.reshape([cell.value for cell in model.black.values()], (8, 8)):
        print(" ".join("#" if cell else "." for cell in row))
