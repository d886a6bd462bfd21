"""For each method, a small model that takes it seconds or much longer.

There is none for the pose method, which has to be told to branch: see `estimate_pose(search=...)`.
"""

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks.harness.problems import build_pyomo_model
from benchmarks.suites.few_decisions_models import build_gaussian_process
from benchmarks.suites.perspective_models import build_cardinality_portfolio
from benchmarks.suites.polytopes import build_standard_qp
from models import (
    box_qp,
    circle_packing,
    low_rank_qcqp,
    max_cut,
    point_matching,
    portfolio,
    quadratic_assignment,
    stochastic_pooling,
    travelling_salesman,
)


class SlowModel(NamedTuple):
    package: str  # of the method that accepts the model
    build: Callable[[], Any]
    options: Mapping[str, Any] = {}
    separate: Callable[[Any, Any], Any] | None = None  # lazy rows, from the model and a solution

    def solve(self, model, **keywords):
        if self.separate:
            keywords["lazy_constraints"] = lambda solution: self.separate(model, solution)
        return pyo.SolverFactory("gqbnb").solve(model, **self.options, **keywords)


def _create_model(n, **variables):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(n), **variables)
    model.rows = pyo.ConstraintList()
    return model, list(model.x.values()), np.random.default_rng(0)


def _set_objective(model, expression):
    model.cost = pyo.Objective(expr=expression)
    return model


def _build_market_split(rows=5):
    model, x, random = _create_model(10 * (rows - 1), domain=pyo.Binary)
    model.short = pyo.Var(range(rows), bounds=(0, None))
    for i, a in enumerate(random.integers(0, 100, (rows, len(x)))):
        model.rows.add(a @ x + model.short[i] == a.sum() // 2)
    return _set_objective(model, sum(model.short.values()))


def _build_least_squares(n=4000):
    """Its rows are scattered, so that each factorisation fills in."""
    model, x, random = _create_model(n, bounds=(0, 1))
    for columns in random.integers(n, size=(n // 2, 8)):
        model.rows.add(sum(random.normal() * x[j] for j in columns) <= 0.1)
    pairs = random.integers(n, size=(2 * n, 2))
    return _set_objective(model, sum((x[i] + x[j] - random.normal(1)) ** 2 for i, j in pairs))


def _build_two_cuts():
    model = pyo.ConcreteModel()
    model.first, model.second = (max_cut.build_model(130, seed=seed) for seed in (0, 1))
    cuts = list(model.component_data_objects(pyo.Objective))
    for cut in cuts:
        cut.deactivate()
    return _set_objective(model, -sum(cut.expr for cut in cuts))


def _build_banded_cubic(n=60, width=22):
    model, x, random = _create_model(n, domain=pyo.Binary)
    triples = (
        i + random.choice(width, 3, replace=False) for i in range(n - width + 1) for _ in range(40)
    )
    return _set_objective(model, sum(random.normal() * x[i] * x[j] * x[k] for i, j, k in triples))


def _build_dense_integers(n=50):
    model, x, random = _create_model(n, domain=pyo.Integers, bounds=(-3, 3))
    model.rows.add(sum(v * v for v in x) <= 3 * n)
    pairs = itertools.combinations(x, 2)
    return _set_objective(model, sum(random.normal() * u * v for u, v in pairs))


def _build_rotors(side=8):
    """Unit vectors on a grid, with frustrated couplings."""
    model, x, random = _create_model(2 * side**2, bounds=(-1, 1))
    cos, sin = x[::2], x[1::2]
    for c, s in zip(cos, sin, strict=True):
        model.rows.add(c**2 + s**2 == 1)
    edges = [(i, j) for i in range(side**2) for j in (i + 1, i + side) if j < side**2]
    return _set_objective(
        model, sum(random.normal() * (cos[i] * cos[j] + sin[i] * sin[j]) for i, j in edges)
    )


def _build_sine_quotients(n=40):
    model, x, random = _create_model(n, bounds=(0, 5))
    triples = random.integers(n, size=(3 * n, 3))
    return _set_objective(model, sum(pyo.sin(3 * x[i] - x[j]) / (1 + x[k]) for i, j, k in triples))


def _build_matching():
    return point_matching.point_matching(*np.random.default_rng(0).random((2, 45, 2)), 18)


def _build_assignment():
    return quadratic_assignment.quadratic_assignment(*quadratic_assignment.random_layout(4, 5))


def _build_portfolio():
    random = np.random.default_rng(0)
    loads = random.normal(size=(120, 120))
    return portfolio.portfolio(loads @ loads.T / 120, 1 + random.random(120), 1.4, 15)


def _create_low_rank_builder(negative, ellipsoids):
    return partial(low_rank_qcqp.build_model, 60, negative, ellipsoids)


_CUT = partial(max_cut.build_model, 150)
_PACKING = partial(circle_packing.circle_packing, 14)
_TOUR = partial(travelling_salesman.build_model, 25, 50)

SLOW_MODELS = {
    "market split": SlowModel("linear", _build_market_split),
    "point matching": SlowModel("matching", _build_matching),
    "sparse least squares": SlowModel("convex", _build_least_squares),
    "quadratic assignment": SlowModel("assignment", _build_assignment),
    "two max-cuts": SlowModel("blocks", _build_two_cuts),
    "banded cubic": SlowModel("elimination", _build_banded_cubic),
    "max-cut": SlowModel("sdp", _CUT),
    "max-cut, `qcr`": SlowModel("qcr", _CUT, {"method": "qcr"}),
    "max-cut, `ndqcr`": SlowModel("qcr", _CUT, {"method": "ndqcr"}),
    "low rank": SlowModel("lowrank", _create_low_rank_builder(20, 2), {"method": "outcome_space"}),
    "low rank, `simplicial`": SlowModel(
        "lowrank", _create_low_rank_builder(12, 0), {"method": "simplicial"}
    ),
    "portfolio": SlowModel("lowrank", _build_portfolio),
    "box QP": SlowModel("sdp", partial(box_qp.build_model, 200)),
    "standard QP": SlowModel(
        "doubly_nonnegative", lambda: build_pyomo_model(build_standard_qp(150, 0), "QP")
    ),
    "cardinality portfolio": SlowModel(
        "perspective", partial(build_cardinality_portfolio, 400, 1, "sample")
    ),
    "dense integers": SlowModel("sdp", _build_dense_integers),
    "rotors": SlowModel("cliques", _build_rotors),
    "circle packing": SlowModel("spatial", _PACKING, {"method": "spatial"}),
    "sines and quotients": SlowModel("spatial", _build_sine_quotients),
    "pool of market splits": SlowModel("linear", _build_market_split, {"solutions": 50}),
    "pool of max-cuts": SlowModel("sdp", _CUT, {"solutions": 50}),
    "pool of packings": SlowModel("sdp", _PACKING, {"solutions": 20}),
    "tour with lazy rows": SlowModel("sdp", _TOUR, separate=travelling_salesman.subtours),
    "200 scenarios": SlowModel(
        "decomposition", partial(stochastic_pooling.build_model, 200), {"method": "decomposition"}
    ),
    "Gaussian process": SlowModel(
        "reduced_space", partial(build_gaussian_process, 150, 0, 10), {"method": "reduced_space"}
    ),
    "sparse max-cut": SlowModel("maxcut", partial(max_cut.build_model, 600, 0.012)),
}
