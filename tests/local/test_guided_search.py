"""Guided local search for binary QPs with disjoint set partitioning rows."""

import itertools

import numpy as np
import pytest

from pyomo_gqopt._model.options import Options
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._plugins.heuristics.guided_search import search_groups
from pyomo_gqopt._search.context import SolveContext

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("seed", range(4))
def test_search_matches_enumeration(seed):
    random, groups = np.random.default_rng(seed), np.arange(15) % 5
    problem = Problem.build(
        random.normal(size=15),
        random.normal(size=(15, 15)),
        A=2.0 * (groups == np.arange(5)[:, None]),
        row_lower=2,
        row_upper=2,
        lower=0,
        upper=1,
        integer=True,
    )
    choices = itertools.product(*(np.flatnonzero(groups == group) for group in range(5)))
    expected = min(problem.compute_objective(1.0 * np.isin(range(15), c)) for c in choices)
    x = search_groups(problem, SolveContext(Options()))
    assert (problem.A @ x == 2).all()
    assert problem.compute_objective(x) == pytest.approx(expected)


def test_search_rejects_overlapping_groups():
    A = [[1, 1, 0], [0, 1, 1]]
    problem = Problem.build(
        [1, 1, 1], A=A, row_lower=1, row_upper=1, lower=0, upper=1, integer=True
    )
    assert search_groups(problem, SolveContext(Options())) is None
