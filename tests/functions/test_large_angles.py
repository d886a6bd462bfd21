"""Whole turns of an angle add no feasibility tolerance."""

import math

import pyomo.environ as pyo
import pytest

from tests.modeling.helpers import solve


@pytest.mark.parametrize("frequency", [1.0, 1e-4, 314.0])
@pytest.mark.parametrize("row_unit", [1e-7, 1e-12])
def test_start_with_large_angle_does_not_satisfy_small_row(frequency, row_unit):
    model = pyo.ConcreteModel()
    model.time = pyo.Var(initialize=1e6 * math.tau / frequency)
    model.supply = pyo.Var(bounds=(0, 5), initialize=0)
    power = pyo.sin(frequency * model.time) + model.supply
    model.demand = pyo.Constraint(expr=row_unit * power >= 2 * row_unit)
    model.cost = pyo.Objective(expr=model.supply)
    solve(model)
    assert model.supply.value == pytest.approx(1, abs=2e-4)
