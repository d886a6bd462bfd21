"""Boolean least squares: recover a binary signal from noisy linear measurements."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def boolean_least_squares(D, d):
    """min ‖Dx − d‖²."""
    model = pyo.ConcreteModel()
    x = model.signal = pyo.Var(range(D.shape[1]), domain=pyo.Binary)
    residuals = (
        sum(weight * x[j] for j, weight in enumerate(row)) - measured
        for row, measured in zip(D.tolist(), d.tolist(), strict=True)
    )
    model.error = pyo.Objective(expr=sum(residual**2 for residual in residuals))
    return model


def build_model(bits=100, seed=0):
    random = np.random.default_rng(seed)
    D = random.standard_normal((bits, bits))
    noise = random.normal(0, np.sqrt(bits) / 2, bits)
    return boolean_least_squares(D, D @ random.integers(0, 2, bits) + noise)


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("signal:", "".join(str(round(bit.value)) for bit in model.signal.values()))
