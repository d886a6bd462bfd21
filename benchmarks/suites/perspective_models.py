"""Portfolios with a cardinality limit, and service systems with queueing delays."""

import numpy as np
import pyomo.environ as pyo


def build_cardinality_portfolio(size, seed, form="dense"):
    """Minimum variance over `size` assets: at most 10 held, each with a weight in [0.02, 0.4].

    The risk has 8 factors, in a "dense" covariance or as "factor" exposures. A "sample" covariance
    is estimated from ten observations per asset, and has no exact factor structure.
    """
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0, 0.6, (size, 8)) + np.r_[1.0, np.zeros(7)]
    specific, returns = rng.uniform(1, 6, size), rng.uniform(2, 10, size)
    assets = range(size)
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(assets, bounds=(0, 0.4))
    model.is_held = pyo.Var(assets, domain=pyo.Binary)
    model.rows = pyo.ConstraintList()
    model.rows.add(sum(x.values()) == 1)
    model.rows.add(sum(float(returns[i]) * x[i] for i in assets) >= 7)
    model.rows.add(sum(model.is_held.values()) <= 10)
    for i in assets:
        model.rows.add(x[i] <= 0.4 * model.is_held[i])
        model.rows.add(x[i] >= 0.02 * model.is_held[i])
    if form == "factor":
        model.exposure = pyo.Var(range(8))
        for k in range(8):
            model.rows.add(model.exposure[k] == sum(float(loadings[i, k]) * x[i] for i in assets))
        risk = sum(e**2 for e in model.exposure.values())
        risk += sum(float(specific[i]) * x[i] ** 2 for i in assets)
    else:
        covariance = loadings @ loadings.T + np.diag(specific)
        if form == "sample":
            samples = np.linalg.cholesky(covariance) @ rng.normal(size=(size, 10 * size))
            covariance = np.cov(samples)
        risk = pyo.quicksum(
            x[i] * pyo.quicksum(value * x[j] for j, value in enumerate(row))
            for i, row in enumerate(covariance.tolist())
        )
    model.objective = pyo.Objective(expr=risk)
    return model


def build_service_system(customer_count, site_count, seed):
    """Assign customers to queues, and give each site at most one of three service rates.

    `model.data` has the demands, the rates, their costs, the assignment costs and the delay cost.
    """
    rng = np.random.default_rng(seed)
    demands = rng.uniform(0.5, 1.5, customer_count)
    rates = np.outer(rng.uniform(0.5, 0.8, site_count), [1, 2, 3]) * demands.sum() / site_count
    rate_costs, distances = 40 * rates**0.7, rng.uniform(5, 50, (customer_count, site_count))
    customers, sites, levels = range(customer_count), range(site_count), range(3)
    model = pyo.ConcreteModel()
    model.data = demands, rates, rate_costs, distances, delay_cost = (
        demands,
        rates,
        rate_costs,
        distances,
        float(10 ** rng.uniform(-1, 2)),
    )
    x = model.is_assigned = pyo.Var(customers, sites, domain=pyo.Binary)
    z = model.has_level = pyo.Var(sites, levels, domain=pyo.Binary)
    u = model.utilisation = pyo.Var(sites, levels, domain=pyo.NonNegativeReals)
    q = model.queue_length = pyo.Var(sites, domain=pyo.NonNegativeReals)
    model.rows = pyo.ConstraintList()
    for i in customers:
        model.rows.add(sum(x[i, :]) == 1)
    for j in sites:
        model.rows.add(sum(z[j, :]) <= 1)
        model.rows.add(
            sum(float(demands[i]) * x[i, j] for i in customers)
            == sum(float(rates[j, k]) * u[j, k] for k in levels)
        )
        for k in levels:
            model.rows.add(u[j, k] <= z[j, k])
            model.rows.add(u[j, k] * (z[j, k] + q[j]) <= q[j] * z[j, k])
    model.cost = pyo.Objective(
        expr=sum(float(distances[index]) * x[index] for index in x)
        + sum(float(rate_costs[index]) * z[index] for index in z)
        + delay_cost * sum(q.values())
    )
    return model
