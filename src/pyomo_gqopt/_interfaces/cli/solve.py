"""gqopt solve."""

import argparse
import contextlib
import io
import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pyomo_gqopt._interfaces.cli import output
from pyomo_gqopt._interfaces.cli.arguments import (
    add_output_arguments,
    add_search_arguments,
    format_flag,
    get_search_options,
    is_log_enabled,
)
from pyomo_gqopt._interfaces.cli.model_input import (
    add_model_arguments,
    get_component_name,
    is_script,
    list_input_files,
    load_model,
    require_pyomo_model,
)
from pyomo_gqopt._interfaces.pyomo.extraction.components import iterate_declared_variables
from pyomo_gqopt._interfaces.pyomo.files.solving import solve_input
from pyomo_gqopt._io.solutions import format_solution, read_solution
from pyomo_gqopt._model.atomic_file import write_atomically
from pyomo_gqopt._model.errors import GqoptError, ModelError
from pyomo_gqopt._model.options import CHOICES, Options
from pyomo_gqopt._model.result import Status
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.signals import interrupt_on_signal

HELP = """prove the global optimum of a model file or a Pyomo model

examples:
  gqopt solve pooling.lp
  gqopt solve model.py --time-limit 60 -o best.sol --plot progress.png
  gqopt solve model.py --start best.sol -o better.sol
  gqopt solve plant.nl --checkpoint plant.ckpt -o plant.sol
"""

_CHOICE_HELP = {
    "method": "the algorithm (default auto: selected by the model's structure)",
    "subsolver": "the solver of linear and convex subproblems",
    "sdp_solver": "the SDP solver of the methods qcr and ndqcr",
}
_RUN_OPTIONS = {
    "cutoff": ("VALUE", "reject solutions whose objective is worse than VALUE"),
    "objective_target": ("VALUE", "stop at a solution whose objective is VALUE or better"),
    "bound_target": ("VALUE", "stop once the bound excludes objectives better than VALUE"),
    "solution_limit": ("N", "stop after this many incumbents"),
    "memory_limit": ("MB", "go depth first above this size of the node queue (default 500)"),
    "checkpoint": ("FILE", "save the search in this file, and resume it if it exists"),
    "certificate": ("FILE", "write a proof of the result, which gqopt verify checks"),
}
_MAX_WRITING_FRACTION = 0.1  # of the time, for the files of incumbents
_MAX_PRINTED_VALUES = 20
_CONNECT_TIMEOUT_SECONDS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    search = add_search_arguments(parser)
    for name, choices in CHOICES.items():
        help_text = f"{_CHOICE_HELP[name]}: {', '.join(choices)}"
        search.add_argument(format_flag(name), metavar="NAME", help=help_text)
    for name, (metavar, help_text) in _RUN_OPTIONS.items():
        search.add_argument(format_flag(name), metavar=metavar, help=help_text)
    search.add_argument(
        "--feasibility-tol", metavar="TOL", help="the feasibility tolerance (default 1e-6)"
    )
    search.add_argument(
        "--start", type=Path, metavar="FILE", help="warm start from this solution file"
    )
    search.add_argument(
        "--explain", action="store_true", help="if infeasible, list rows and bounds that conflict"
    )
    search.add_argument("--scheduler", metavar="ADDRESS", help="search on this Dask cluster")
    add_output_arguments(
        parser, "write each incumbent: JSON if FILE ends in .json, else 'name value'", "progress"
    )


def run_command(arguments: argparse.Namespace) -> int:
    from pyomo_gqopt._interfaces.plots.progress import plot_progress

    options = get_search_options(arguments) | {"feasibility_tol": arguments.feasibility_tol}
    run_options = {name: getattr(arguments, name) for name in _RUN_OPTIONS}
    Options.parse(options | run_options, for_model=True)
    saved_files = [Path(name) for name in (arguments.checkpoint, arguments.certificate) if name]
    output.check_result_files(
        arguments, [*list_input_files(arguments), arguments.start], *saved_files
    )
    model = load_model(arguments)
    if arguments.start:
        _load_start(model, arguments)
    writer = _IncumbentWriter(model, arguments) if arguments.solution else None
    with _connect_cluster(arguments.scheduler) as client:
        tee = [_LogStream()] if is_log_enabled(arguments) else False
        results = solve_input(
            model, tee=tee, executor=client, callback=writer, **options, **run_options
        )
    report = _build_report(results)
    if arguments.certificate:
        report["certificate"] = results.extra_info.certificate
    has_solution = report["variables"] is not None
    solution = _format_solution(report, arguments) if has_solution and writer else None
    if writer and not has_solution:
        writer.restore_file()
    lines = _format_report(report)
    if arguments.explain and report["status"] == "infeasible":
        lines += ["", *_explain_infeasibility(model, options, report, arguments).splitlines()]
    output.write_results(arguments, report, lines, solution, lambda: plot_progress(results))
    return output.get_exit_code(report["status"], has_solution)


def _explain_infeasibility(
    model: Any, options: dict[str, Any], report: dict[str, Any], arguments: argparse.Namespace
) -> str:
    """Add the conflict to `report` and return its text. The search has a separate time limit."""
    from pyomo_gqopt._interfaces.pyomo.conflicts import find_conflict

    try:
        with interrupt_on_signal(SolveContext(Options.parse(options, for_model=True))) as context:
            conflict = find_conflict(
                require_pyomo_model(model, arguments),
                context,
                lambda component: get_component_name(component, arguments),
            )
    except ModelError as error:
        report["conflict"] = None
        return str(error)
    bounds = [bound._asdict() for bound in conflict.bounds]
    report["conflict"] = {
        "constraints": conflict.constraints,
        "bounds": bounds,
        "minimal": conflict.minimal,
    }
    return str(conflict)


def _load_start(model: Any, arguments: argparse.Namespace) -> None:
    """Fixed variables, and variables that the --start file omits, keep their values."""
    if is_script(arguments):
        variables = {variable.name: variable for variable in iterate_declared_variables(model)}
    else:
        variables = {name: column for column, name in enumerate(model.names.variables)}
    for name, value in read_solution(arguments.start, variables).items():
        if not is_script(arguments):
            model.start[variables[name]] = value
        elif not variables[name].fixed:
            variables[name].set_value(value, skip_validation=True)


class _IncumbentWriter:
    """A callback that keeps the solution file current, so that a killed run leaves a solution."""

    def __init__(self, model: Any, arguments: argparse.Namespace) -> None:
        self._model, self._arguments = model, arguments
        self._unwritten: Any = None  # the event of an incumbent
        self._next_time, self._has_failed, self._has_written = 0.0, False, False
        self._old_content: bytes | None = None
        with contextlib.suppress(OSError):
            self._old_content = arguments.solution.read_bytes()

    def __call__(self, event: Any) -> None:
        if event.point is not None:
            self._unwritten = event
        if self._unwritten is None or (started := time.perf_counter()) < self._next_time:
            return
        report = {
            "status": Status.NOT_PROVED.value,
            "objective": self._unwritten.value,
            "bound": event.bound,
            "method": "",
            "nodes": event.nodes,
            "seconds": event.seconds,
            "message": "The search had not ended when this file was written.",
            "variables": self._name_values(self._unwritten.point),
        }
        try:
            write_atomically(self._arguments.solution, _format_solution(report, self._arguments))
            self._unwritten, self._has_written = None, True
        except GqoptError as error:  # the search continues, and a later event tries again
            if not self._has_failed:
                output.print_to_stderr(f"gqopt: {error}")
            self._has_failed = True
        self._next_time = started + (time.perf_counter() - started) / _MAX_WRITING_FRACTION

    def restore_file(self) -> None:
        """Undo the writes, since an unbounded model has incumbents but no solution."""
        if self._has_written and self._old_content is None:
            self._arguments.solution.resolve().unlink(missing_ok=True)
        elif self._has_written and self._old_content is not None:
            write_atomically(self._arguments.solution, self._old_content)

    def _name_values(self, point: Any) -> dict[str, float]:
        if not is_script(self._arguments):
            return _name_values(point.items(), self._model.graph.integer.tolist())
        values = [(key, x) for key, x in point.items() if x is not None and not key.fixed]
        return _name_values(values, (key.is_integer() for key, _ in values))


class _LogStream(io.TextIOBase):
    def write(self, line: str) -> int:
        output.print_to_stderr(line.removesuffix("\n"))
        return len(line)


@contextlib.contextmanager
def _connect_cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise GqoptError(
            "--scheduler needs Dask, which the extra 'cluster' installs: "
            "pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GqoptError(f"No Dask scheduler responds at {address!r}: {error}") from None
    with contextlib.closing(client):
        yield client


def _name_values(values: Iterable[tuple[Any, float]], integer: Iterable[bool]) -> dict[str, float]:
    entries = zip(values, integer, strict=False)
    return {str(key): round(x) if is_integer else x for (key, x), is_integer in entries}


def _build_report(results: Any) -> dict[str, Any]:
    loader, values = results.solution_loader, None
    if loader.get_number_of_solutions():
        values = _name_values(loader.get_values(), loader.problem.integer.tolist())
    value, bound, info = results.incumbent_objective, results.objective_bound, results.extra_info
    return {
        "status": info.status,
        "objective": math.nan if value is None else value,
        "bound": math.nan if bound is None else bound,
        "method": info.method,
        "nodes": info.nodes,
        "seconds": results.timing_info.wall_time,
        "message": info.message,
        "variables": values,
    }


def _format_report(report: dict[str, Any]) -> list[str]:
    lines = output.format_summary(report, "objective")
    lines += output.format_fields(method=report["method"], certificate=report.get("certificate"))
    if nonzero := [(name, x) for name, x in (report["variables"] or {}).items() if x]:
        lines += ["", "nonzero variables:"]
        lines += [
            output.format_field(f"  {name}", f"{x:.10g}")
            for name, x in nonzero[:_MAX_PRINTED_VALUES]
        ]
    if len(nonzero) > _MAX_PRINTED_VALUES:
        lines.append(f"  and {len(nonzero) - _MAX_PRINTED_VALUES:,} more: see --solution or --json")
    return lines


def _format_solution(report: dict[str, Any], arguments: argparse.Namespace) -> str:
    if arguments.solution.suffix.lower() == ".json":
        return output.format_json(report)
    fields = (report[field] for field in ("status", "objective", "variables"))
    return format_solution(arguments.solution, *fields)
