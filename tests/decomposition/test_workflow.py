"""The decomposition in the portfolio, in parallel, with stop criteria and with checkpoints."""

import pytest

from benchmarks.suites.growth_models import build_scenarios
from models.stochastic_pooling import build_model
from pyomo_gqopt import ModelError
from pyomo_gqopt._methods.decomposition import task_runner
from pyomo_gqopt._search.parameters import PARAMETERS
from tests.decomposition.helpers import build_linked_problem, solve_by_decomposition
from tests.modeling.helpers import solve
from tests.search.test_executors import FailingExecutor

ALONE = {"method": "decomposition"}


def summarise_result(result):
    return result.status, result.value, result.bound, result.nodes


@pytest.fixture(scope="module")
def problem_and_summary():
    problem = build_linked_problem(1, 2, 0, integer=True)
    return problem, summarise_result(solve_by_decomposition(problem))


def test_threads_do_not_change_result(problem_and_summary):
    problem, expected = problem_and_summary
    assert summarise_result(solve_by_decomposition(problem, threads=3)) == expected


@pytest.mark.parametrize("failure_mode", ["refused", "error", "cancelled", "silent"])
def test_lost_tasks_do_not_change_result(failure_mode, problem_and_summary, monkeypatch, caplog):
    problem, expected = problem_and_summary
    monkeypatch.setattr(task_runner, "_MIN_REMOTE_WORK", 0)
    monkeypatch.setattr(task_runner, "_TIMEOUT_SECONDS", 0.1)
    with FailingExecutor(failure_mode, first=3, period=4) as executor:
        result = solve_by_decomposition(problem, executor=executor)
    assert summarise_result(result) == expected
    assert executor.failure_count
    assert caplog.text.count("A task failed") == 1


def test_portfolio_closes_gap_by_decomposition(monkeypatch):
    monkeypatch.setattr(PARAMETERS, "delay_work", 4_000)
    results = solve(build_model(30), rel_gap=0.08, time_limit=60)
    assert (results.extra_info.status, results.extra_info.method) == ("optimal", "decomposition")


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"bound_target": 8.0}, "target reached"),
        ({"objective_target": 12.0}, "target reached"),
        ({"cutoff": 7.0}, "cutoff"),
        ({"solution_limit": 1}, "solution limit"),
        ({"time_limit": 0.05}, "time limit"),
    ],
)
def test_stop_criteria(options, status):
    results = solve(build_scenarios(8), solver_options=ALONE | options)
    assert results.extra_info.status == status


def test_checkpoint_keeps_incumbent_and_bound(tmp_path):
    options = ALONE | {"checkpoint": str(tmp_path / "scenarios.ckpt")}
    first = solve(build_scenarios(8), rel_gap=0.02, solver_options=options)
    resumed = solve(build_scenarios(8), solver_options=options | {"node_limit": 0})
    assert resumed.objective_bound == pytest.approx(first.objective_bound)
    assert resumed.incumbent_objective <= first.incumbent_objective + 1e-9


def test_objective_limit_bounds_linking_variables():
    model = build_scenarios(8)
    value = solve(model, rel_gap=0.02, solver_options=ALONE).incumbent_objective
    for variable in model.x.values():
        variable.setub(None)
    with pytest.raises(ModelError, match="links the blocks and has no finite bounds"):
        solve(model, solver_options=ALONE)
    results = solve(model, rel_gap=0.05, time_limit=10, solver_options=ALONE | {"cutoff": value})
    assert results.extra_info.status == "optimal"
    assert results.objective_bound <= value
