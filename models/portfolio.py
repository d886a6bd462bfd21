"""A portfolio of least variance that reaches a target return with only a few assets."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def portfolio(covariance, returns, target, most_assets, least_weight=0.05):
    """An asset is either left out or has at least `least_weight`."""
    assets = range(len(returns))
    model = pyo.ConcreteModel()
    weight = model.weight = pyo.Var(assets, bounds=(0, 1))
    held = model.held = pyo.Var(assets, domain=pyo.Binary)
    model.invested = pyo.Constraint(expr=sum(weight.values()) == 1)
    model.earns = pyo.Constraint(expr=sum(float(returns[i]) * weight[i] for i in assets) >= target)
    model.few = pyo.Constraint(expr=sum(held.values()) <= most_assets)
    model.only_if_held = pyo.Constraint(assets, rule=lambda _, i: weight[i] <= held[i])
    model.buy_in = pyo.Constraint(assets, rule=lambda _, i: weight[i] >= least_weight * held[i])
    model.variance = pyo.Objective(
        expr=sum(float(covariance[i, j]) * weight[i] * weight[j] for i in assets for j in assets)
    )
    return model


def random_market(assets=30, factors=3, seed=0):
    """The covariance and the mean of returns in per cent, from a factor model."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(4, 6, (assets, factors))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(8, 20, assets) ** 2)
    return covariance, 2 + 0.3 * np.sqrt(np.diag(covariance)) + rng.normal(0, 1, assets)


def build_model():
    covariance, returns = random_market()
    return portfolio(covariance, returns, target=float(np.median(returns)), most_assets=6)


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    for asset, weight in model.weight.items():
        if model.held[asset].value:
            print(f"asset {asset}: {weight.value:.1%}")
