"""Coulomb glass: put electrons on half of some random sites, with the least energy."""

import itertools

import numpy as np
import pyomo.environ as pyo

import pyomo_gqopt  # noqa: F401


def coulomb_glass(positions, site_energies, electrons):
    sites = range(len(positions))
    distance = np.linalg.norm(positions[:, None] - positions, axis=2).tolist()
    model = pyo.ConcreteModel()
    x = model.filled = pyo.Var(sites, domain=pyo.Binary)
    model.electrons = pyo.Constraint(expr=sum(x.values()) == electrons)
    repulsion = sum(1 / distance[i][j] * x[i] * x[j] for i, j in itertools.combinations(sites, 2))
    model.energy = pyo.Objective(
        expr=repulsion + sum(float(site_energies[i]) * x[i] for i in sites)
    )
    return model


def build_model(sites=100, seed=0):
    random = np.random.default_rng(seed)
    positions = random.uniform(0, np.sqrt(sites), (sites, 2))
    return coulomb_glass(positions, random.uniform(-0.5, 0.5, sites), sites // 2)


if __name__ == "__main__":
    model = build_model()
    pyo.SolverFactory("gqbnb").solve(model, tee=True)
    print("filled sites:", [i for i in model.filled if model.filled[i].value == 1])
