"""Runs gqbnb through the public Pyomo interface, and checks its solution with Pyomo only."""

import contextlib
import math
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import SumExpression, identify_variables

from benchmarks.harness.results import Result
from pyomo_gqopt import GqoptError, read_model

_STATUSES = {
    "optimal": "optimal",
    "locallyOptimal": "locally optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "maxTimeLimit": "time limit",
    "maxIterations": "node limit",
}
_MAX_REPEAT_SECONDS = 3.0  # in a longer run, the import time is negligible


def get_sense(model: Any) -> int:
    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    return 1 if objective is None or objective.is_minimizing() else -1


def solve_model(model: Any, options: dict[str, Any]) -> tuple[Result, str | None]:
    """Return the result and its solution's error message or None. Restores the variable values.

    A short run that had to import a method is repeated.
    """
    module_count = len(sys.modules)
    result, error_message, _ = solve_with_history(model, options)
    was_cold = module_count != len(sys.modules)
    if was_cold and not error_message and result.seconds < _MAX_REPEAT_SECONDS:
        return solve_with_history(model, options)[:2]
    return result, error_message


def solve_instance(path: Path, options: dict[str, Any]) -> tuple[Result, str | None, int]:
    """`solve_model` on a file, and the model's sense. Reading the file is not timed."""
    model = read_model(path)
    try:
        return *solve_model(model, options), get_sense(model)
    except GqoptError as error:
        print(f"{path.name} is refused: {error}", file=sys.stderr, flush=True)
        return Result("failed", 0.0), None, get_sense(model)


@contextlib.contextmanager
def preserve_values(model: Any) -> Iterator[None]:
    """Restore the variables' values on exit, so that the next solver has the same start."""
    values = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
    try:
        yield
    finally:
        for variable, value in values:
            variable.set_value(value, skip_validation=True)


def solve_with_history(
    model: Any, options: dict[str, Any]
) -> tuple[Result, str | None, list[tuple[float, float]]]:
    """Solve once. Also return the time and the value of each incumbent."""
    with preserve_values(model):
        return _solve_once(model, options)


def solve_unchecked(model: Any, options: dict[str, Any]) -> Result:
    """Solve once, without the check by Pyomo, which evaluates a shared expression at each use."""
    return _solve_once(model, options, is_checked=False)[0]


def _solve_once(
    model: Any, options: dict[str, Any], is_checked: bool = True
) -> tuple[Result, str | None, list[tuple[float, float]]]:
    solver = pyo.SolverFactory("gqbnb")
    _reset_peak_memory()
    started = time.perf_counter()
    with LoggingIntercept(module="pyomo"):  # which warns of every time limit
        results = solver.solve(model, options=options)
    seconds = time.perf_counter() - started
    sides = results.problem.lower_bound, results.problem.upper_bound
    bound, value = (_to_finite(side) for side in sides[:: get_sense(model)])
    status = _STATUSES.get(str(results.solver.termination_condition), "not proved")
    nodes = results.solver.statistics.branch_and_bound.number_of_created_subproblems
    nodes = nodes if isinstance(nodes, int) else None
    result = Result(status, seconds, value, bound, nodes, _read_peak_megabytes())
    error_message = None if value is None or not is_checked else find_solution_error(model, value)
    history = [(entry.seconds, entry.value) for entry in results.extra_info["history"]]
    return result, error_message, [entry for entry in history if math.isfinite(entry[1])]


def find_solution_error(model: Any, reported_value: float) -> str | None:
    """Describe the first violation by the model's current values, or return None."""
    for objective in model.component_data_objects(pyo.Objective, active=True):
        if not math.isclose(pyo.value(objective), reported_value, rel_tol=1e-6, abs_tol=1e-6):
            return f"the solution's objective is {pyo.value(objective)}, not {reported_value}"
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is not None and (
            _violates_bounds(variable.value, variable.lb, variable.ub)
            or (variable.is_integer() and variable.value != round(variable.value))
        ):
            return f"the solution violates the domain of {variable.name}"
    for row in model.component_data_objects(pyo.Constraint, active=True):
        if any(variable.value is None for variable in identify_variables(row.body)):
            continue
        try:
            activity = pyo.value(row.body)
        except (ArithmeticError, ValueError):
            activity = math.nan
        if isinstance(activity, complex) or not math.isfinite(activity):
            return f"{row.name} has no value at the solution"
        if _violates_bounds(activity, row.lb, row.ub) and _violates_bounds(
            activity, row.lb, row.ub, _estimate_rounding_error(row.body)
        ):
            return f"the solution violates {row.name}"
    return None


def _estimate_rounding_error(body: Any) -> float:
    """A sum of huge terms that cancel has no value more accurate than a few of their last bits."""
    terms = body.args if isinstance(body, SumExpression) else ()
    return 1e-15 * sum(abs(pyo.value(term)) for term in terms)


def _violates_bounds(
    value: float, lower: float | None, upper: float | None, rounding_error: float = 0.0
) -> bool:
    slack = 1e-5 * max(1.0, abs(value)) + rounding_error
    return (lower is not None and value < lower - slack) or (
        upper is not None and value > upper + slack
    )


def _to_finite(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def measure_current_megabytes() -> float | None:
    _reset_peak_memory()
    return _read_peak_megabytes()


def _reset_peak_memory() -> None:
    """Where Linux does not allow this, the peak is that since the process started."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def _read_peak_megabytes() -> float | None:
    with contextlib.suppress(OSError):
        if peak := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(peak.group(1)) / 1024
    return None
