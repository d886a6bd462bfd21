"""Circle packing: fit equal circles, as large as can be, into the unit square."""

from itertools import combinations

import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def circle_packing(count):
    """Spreads points over a unit square; `circles` turns them into the packing."""
    points = range(count)
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(points, bounds=(0, 1))
    y = model.y = pyo.Var(points, bounds=(0, 1))
    model.squared_distance = pyo.Var(bounds=(0, 2))
    model.apart = pyo.Constraint(
        list(combinations(points, 2)),
        rule=lambda m, i, j: (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2 >= m.squared_distance,
    )
    # Without these, the search would have to rule out every relabelling and mirror image.
    model.ordered = pyo.Constraint(points[1:], rule=lambda _, i: x[i - 1] <= x[i])
    x[(count - 1) // 2].setub(0.5)
    y[0].setub(0.5)
    model.spread = pyo.Objective(expr=model.squared_distance, sense=pyo.maximize)
    return model


def circles(model):
    """The radius and the centres in a solved model."""
    distance = model.squared_distance.value**0.5
    radius = distance / (2 + 2 * distance)
    inner = 1 - 2 * radius
    return radius, [
        (radius + inner * model.x[i].value, radius + inner * model.y[i].value) for i in model.x
    ]


def build_model():
    return circle_packing(6)


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    radius, centres = circles(model)
    print(f"radius {radius:.6f} at", *(f"({x:.3f}, {y:.3f})" for x, y in centres))
