"""Models that resemble a network of phasors, in which a wrong rewriting would change the bound."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_gqopt._interfaces.pyomo.extraction.extractor import extract_model
from pyomo_gqopt._methods.phasors import search
from pyomo_gqopt._methods.phasors.expansion import OBJECTIVE, Expansion
from pyomo_gqopt._methods.phasors.matrix import PhasorMatrix
from pyomo_gqopt._methods.phasors.rectangular import RectangularForm
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._presolve.chain import presolve
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.steps import finish_steps
from tests.phasors.test_phasor_bound import compute_bound

PAIRS = list(itertools.combinations(range(3), 2))


def build_polar_model():
    """Return a model without an objective, and the angle difference and v·w of each line."""
    model = pyo.ConcreteModel()
    v = model.voltage = pyo.Var(range(3), bounds=(0.9, 1.1))
    a = model.angle = pyo.Var(range(3), bounds=lambda _, i: (-0.4 * i - 0.1, -0.4 * i + 0.1))
    return model, [(a[i] - a[j], v[i] * v[j]) for i, j in PAIRS]


@pytest.mark.parametrize("function", [pyo.sin, pyo.cos])
@pytest.mark.parametrize("power", [2, 3])
def test_power_of_sinusoid_is_not_sinusoid(function, power):
    model, lines = build_polar_model()
    terms = (9 * function(angle) ** power + product * pyo.cos(angle) for angle, product in lines)
    model.cost = pyo.Objective(expr=sum(terms))
    for i in range(3):
        model.voltage[i].value, model.angle[i].value = 0.9, -0.4 * i
    bound = compute_bound(model)
    assert -math.inf < bound
    for values in itertools.product(*(variable.bounds for variable in model.angle.values())):
        model.angle.set_values(dict(enumerate(values)))
        assert bound <= pyo.value(model.cost)


def test_coefficients_at_matching_tolerance_are_replaced_together():
    model, term_counts = pyo.ConcreteModel(), set()
    e, f = model.real, model.imaginary = [pyo.Var(range(2), bounds=(-1, 1)) for _ in range(2)]
    model.rows, model.cost = pyo.ConstraintList(), pyo.Objective(expr=0)
    for ratio, offset in itertools.product([3.7**2, 0.3**2], np.arange(18, 27) * 2.0**-52):
        model.rows.clear()
        for i in range(2):
            model.rows.add((0.81, e[i] ** 2 + ratio * f[i] ** 2, 1))
        model.rows.add(e[0] * f[1] - f[0] * e[1] <= 0.5)
        model.cost.expr = 0.77 * e[0] * e[1] + 0.77 * ratio * (1 + offset) * f[0] * f[1]
        expansion = Expansion(extract_model(model).problem, lambda: False)
        form = RectangularForm(expansion, PhasorMatrix(expansion.box))
        term_counts.add(tuple(map(len, form.rewrite_polynomial(expansion.rows[OBJECTIVE]))))
    assert term_counts == {(1,), (2, 2)}  # one entry, or both products


@pytest.mark.parametrize("lower", [0.25, 1.5])
def test_bound_is_valid_for_presolved_epigraph_form(lower):
    """Presolve minimises the count, whose minimum is 1. The search would round 1.5 up to 2."""
    model, lines = build_polar_model()
    z = model.is_closed = pyo.Var(range(3), domain=pyo.Binary)
    flows = (z[k] * product * pyo.sin(angle) for k, (angle, product) in enumerate(lines))
    model.demand = pyo.Constraint(expr=sum(flows) >= 0.5)
    model.count = pyo.Var(bounds=(lower, None))
    model.epigraph = pyo.Constraint(expr=model.count >= sum(z.values()))
    model.cost = pyo.Objective(expr=model.count)
    context, problem = SolveContext(Options(threads=1)), extract_model(model).problem
    presolved, context.heuristics = presolve(problem, context.should_stop), False
    context.objective_lower_bound = presolved.objective_lower_bound
    finish_steps(search.raise_phasor_bound(problem, presolved, lambda: None, context))
    assert presolved.objective_lower_bound == lower
    assert context.bound <= 1
    assert context.get_reported_bound() >= max(lower, 0.5)
