"""Process design with economies of scale: a unit's cost grows as its size to the power 0.6."""

import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401

# Each reactor's cost to build at all, cost of size, rate constant, and price of feed.
REACTORS = {
    "stirred": (20, 14, 0.9, 1.0),
    "tubular": (45, 11, 1.4, 1.1),
    "packed": (70, 9, 2.2, 1.3),
}


def process_design(reactors, demand, largest=400):
    """Choose reactors, their volumes and their feeds. Conversion is 1 − exp(−rate·volume/feed)."""
    model = pyo.ConcreteModel()
    built = model.built = pyo.Var(reactors, domain=pyo.Binary)
    volume = model.volume = pyo.Var(reactors, bounds=(0, largest))
    feed = model.feed = pyo.Var(reactors, bounds=(0, 2 * demand))
    model.exists = pyo.Constraint(reactors, rule=lambda _, r: volume[r] <= largest * built[r])
    product, cost = 0, 0
    for r, (fixed, of_size, rate, price) in reactors.items():
        flow = feed[r] + 0.01  # a purge, which keeps the quotient defined
        product += flow * (1 - pyo.exp(-rate * volume[r] / flow))
        cost += fixed * built[r] + of_size * volume[r] ** 0.6 + price * feed[r]
    model.demand = pyo.Constraint(expr=product >= demand)
    model.cost = pyo.Objective(expr=cost)
    return model


def build_model():
    return process_design(REACTORS, demand=90)


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    for reactor, built in model.built.items():
        if built.value:
            volume, feed = model.volume[reactor].value, model.feed[reactor].value
            print(f"{reactor}: volume {volume:.1f}, feed {feed:.1f}")
