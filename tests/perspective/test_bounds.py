"""The perspective method against enumeration, with heuristics off."""

import math
import os
from dataclasses import replace

import numpy as np
import pytest

from pyomo_gqopt._analysis.diagonal import split_diagonal
from pyomo_gqopt._methods.perspective.dual import PerspectiveDual
from pyomo_gqopt._methods.perspective.form import absorb_indicator_rows, build_form
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.result import Status
from tests.perspective.helpers import (
    MEMBER_COUNT,
    build_indicator_problem,
    enumerate_optimum,
    rescale_problem,
    solve_by_perspective,
    write_as_cones,
)

pytestmark = pytest.mark.kernels
SEEDS = range(15 * int(os.environ.get("GQOPT_SEED_FACTOR", "1")))


def check_result(result, expected, seed):
    if expected == math.inf:
        assert result.status is Status.INFEASIBLE, seed
    else:
        assert result.status is Status.OPTIMAL, seed
        assert result.bound <= expected + 1e-5, seed
        assert result.value == pytest.approx(expected, rel=2e-4, abs=1e-5), seed


@pytest.mark.parametrize("objective", ["separable", "factors", "dense"])
def test_result_matches_enumeration(objective):
    for seed in SEEDS:
        problem, indicators = build_indicator_problem(seed, objective)
        variants = [problem, rescale_problem(problem, seed)]
        if objective == "separable":
            variants += [write_as_cones(problem, indicators, form) for form in (False, True)]
        expected = enumerate_optimum(problem)
        for variant in variants:
            check_result(solve_by_perspective(variant), expected, seed)
        check_result(solve_by_perspective(problem, heuristics=True), expected, seed)


def test_unconverged_multipliers_give_valid_bounds():
    for seed in SEEDS:
        problem, indicators = build_indicator_problem(seed, "factors")
        indicators = np.r_[indicators, np.full(problem.n - MEMBER_COUNT, -1)]
        form = build_form(problem, absorb_indicator_rows(problem, indicators), None)
        dual, expected = PerspectiveDual(form), enumerate_optimum(problem)
        duals = np.random.default_rng(seed).normal(size=len(form.row_lower))
        duals[np.isinf(np.where(duals > 0, form.row_lower, form.row_upper))] = 0.0
        dual.start_node(form.states, duals, np.zeros(len(form.states), np.float32), 1.0)
        for _ in range(20):
            assert -math.inf < dual.bound <= expected + 1e-5, seed
            dual.maximise_bound(1e9, 0.0, 0.0, 0.0, 1e-9)


@pytest.mark.parametrize("change", ["cost", "lower", "upper", "side", "defined"])
def test_cone_that_is_no_epigraph_is_rejected(change):
    original, indicators = build_indicator_problem(0, "separable")
    problem = write_as_cones(original, indicators, is_rotated=False)
    field, index, value = {
        "cost": ("c", original.n, -1.0),
        "lower": ("lower", original.n, 0.5),
        "upper": ("upper", original.n, 1e-3),
        "side": ("row_upper", original.m, 1.0),
        "defined": ("lower", -1, 0.1),
    }[change]
    array = getattr(problem, field).copy()
    array[index] = value
    with pytest.raises(NotApplicableError, match=r"perspective of a cost|restrict a cone"):
        solve_by_perspective(replace(problem, **{field: array}))


@pytest.mark.parametrize(("rank", "has_diagonal"), [(3, True), (3, False), (40, True)])
def test_split_is_semidefinite_and_keeps_rank(rank, has_diagonal):
    rng = np.random.default_rng(rank)
    loadings, specific = rng.normal(size=(30, rank)), rng.uniform(1, 5, 30) * has_diagonal
    B = loadings @ loadings.T + np.diag(specific)
    d, F = split_diagonal(B, np.ones(30, bool))
    residual = np.linalg.eigvalsh(B - np.diag(d) - F.T @ F)
    assert 0 <= residual[0] <= residual[-1] < 1e-8
    assert len(F) == min(rank, 30)
    assert d.sum() > specific.sum() - 1e-6
    assert split_diagonal(B - 1.01 * np.outer(B[0], B[0]) / B[0, 0], np.ones(30, bool)) is None
