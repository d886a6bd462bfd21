"""Pooling: blend sources into products through tanks, each of which mixes all that flows in."""

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def pooling(cost, quality, price, demand, limit, feeds, bypass=()):
    """Source s has `quality[s][k]` of impurity k, of which product p may have `limit[p][k]`.

    `feeds[t]` lists the sources of tank t; the sources in `bypass` also reach products directly.
    """
    tanks, products = range(len(feeds)), range(len(price))
    inlets = [(s, t) for t in tanks for s in feeds[t]]
    model = pyo.ConcreteModel()
    share = model.share = pyo.Var(inlets, bounds=(0, 1))
    flow = model.flow = pyo.Var(tanks, products, bounds=lambda _, t, p: (0, demand[p]))
    direct = model.direct = pyo.Var(bypass, products, bounds=lambda _, s, p: (0, demand[p]))

    def delivered(p, weight):
        """The sum over the sources of weight(source) times its amount in product p."""
        pooled = sum(weight(s) * share[s, t] * flow[t, p] for s, t in inlets)
        return pooled + sum(weight(s) * direct[s, p] for s in bypass)

    model.mixed = pyo.Constraint(tanks, rule=lambda _, t: sum(share[s, t] for s in feeds[t]) == 1)
    model.sold = pyo.Constraint(
        products,
        rule=lambda _, p: sum(flow[:, p]) + sum(direct[s, p] for s in bypass) <= demand[p],
    )
    model.pure = pyo.Constraint(
        products,
        range(len(limit[0])),
        rule=lambda _, p, k: delivered(p, lambda s: quality[s][k] - limit[p][k]) <= 0,
    )
    model.profit = pyo.Objective(
        expr=sum(delivered(p, lambda s, p=p: price[p] - cost[s]) for p in products),
        sense=pyo.maximize,
    )
    return model


def haverly():
    """Haverly's example, whose best profit is 400. A local solver often stops at 0 or 100."""
    return pooling([6, 16, 10], [[3], [1], [2]], [9, 15], [100, 200], [[2.5], [1.5]], [[0, 1]], [2])


def random_pooling(sources=6, tanks=2, products=4, impurities=3, seed=0):
    rng = np.random.default_rng(seed)
    quality = rng.uniform(0.5, 4, (sources, impurities))
    limit = rng.uniform(1.5, 3, (products, impurities))
    return pooling(
        cost=(20 - 4 * quality.mean(axis=1)).tolist(),
        quality=quality.tolist(),
        price=(28 - 5 * limit.mean(axis=1)).tolist(),
        demand=rng.integers(50, 200, products).tolist(),
        limit=limit.tolist(),
        feeds=[rng.permutation(sources)[: sources // 2].tolist() for _ in range(tanks)],
    )


def build_model():
    return random_pooling()


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    for (source, tank), share in model.share.items():
        if share.value > 1e-6:
            print(f"tank {tank}: {share.value:.1%} of source {source}")
