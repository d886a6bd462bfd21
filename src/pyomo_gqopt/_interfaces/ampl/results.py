"""Solves STUB.nl for the executable gqbnb, and writes STUB.sol."""

import math
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

import pyomo_gqopt
from pyomo_gqopt._interfaces.ampl.arguments import (
    OMIT_MESSAGE,
    PRINT_DUALS,
    PRINT_VALUES,
    WRITE_FILE,
    Request,
)
from pyomo_gqopt._interfaces.cli import output
from pyomo_gqopt._interfaces.pyomo.files.solving import solve_input
from pyomo_gqopt._interfaces.pyomo.solver import NAME
from pyomo_gqopt._io.ampl_solution import AmplSolution, format_sol_file
from pyomo_gqopt._io.builder import ModelFile
from pyomo_gqopt._io.nl.header import Header
from pyomo_gqopt._io.nl.segments import read_nl_with_header
from pyomo_gqopt._io.source import escape_unprintable
from pyomo_gqopt._model.atomic_file import write_atomically
from pyomo_gqopt._model.result import Status
from pyomo_gqopt._search.log import format_number

# Pyomo and JuMP read every code below 200 as optimal, so a failed proof has a limit code.
_FINAL_CODES = {
    Status.OPTIMAL: 0,
    Status.LOCALLY_OPTIMAL: 1,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
}
_LIMIT_OFFSETS = {
    Status.NOT_PROVED: 0,
    Status.INTERRUPTED: 1,
    Status.TIME_LIMIT: 2,
    Status.NODE_LIMIT: 3,
    Status.TARGET_REACHED: 4,
    Status.SOLUTION_LIMIT: 5,
    Status.CUTOFF: 6,
}
_LIMIT_WITH_SOLUTION, _LIMIT_WITHOUT_SOLUTION = 400, 470


def solve_stub(request: Request) -> int:
    """Return the exit code, which is 0 if the client can read the status from the file."""
    base, number = request.stub.removesuffix(".nl"), request.objective_number
    model_path, solution_path = Path(f"{base}.nl"), Path(request.solution_path or f"{base}.sol")
    with PauseGC():
        file, header = read_nl_with_header(model_path, number)
    if request.output_bits & WRITE_FILE:
        checkpoint = request.options.get("checkpoint")
        output.check_outputs([solution_path, checkpoint and Path(checkpoint)], [model_path])
    results = solve_input(file, tee=request.prints_log, options=request.options)
    solution = _build_solution(results, file, header)
    if request.stub == base:  # AMPL, which omits the extension, computes reduced costs itself
        suffixes = {name: each for name, each in solution.suffixes.items() if name != "rc"}
        solution = solution._replace(suffixes=suffixes)
    # CasADi reads only the last lines, as the duals and the values, whatever the counts say.
    reads_last_lines = bool(request.solution_path) and not header.requests_suffixes
    if reads_last_lines and solution.values and not solution.duals:
        solution = solution._replace(duals=[math.nan] * header.row_count)
    if request.output_bits & WRITE_FILE:
        write_atomically(solution_path, format_sol_file(header, solution, (number or 1) - 1))
    if not request.output_bits & OMIT_MESSAGE:
        print(solution.message)
    if request.output_bits & PRINT_VALUES:
        _print_table("variable", "value", file.names.variables, solution.values)
    if request.output_bits & PRINT_DUALS:
        duals = [*compress(solution.duals, file.has_side)]
        _print_table("constraint", "dual value", file.names.rows, duals)
    if reads_last_lines and not solution.values:
        output.print_to_stderr(solution.message)
        return output.get_exit_code(results.extra_info.status, has_solution=False)
    return output.ExitCode.DONE


def _build_solution(results: Any, file: ModelFile, header: Header) -> AmplSolution:
    loader, n = results.solution_loader, header.variable_count
    status, has_solution = loader.result.status, bool(loader.get_number_of_solutions())
    first_code = _LIMIT_WITH_SOLUTION if has_solution else _LIMIT_WITHOUT_SOLUTION
    code = _FINAL_CODES[status] if status in _FINAL_CODES else first_code + _LIMIT_OFFSETS[status]
    message = _format_message(results, has_solution and status in _LIMIT_OFFSETS)
    values = [value + 0.0 for _, value in loader.get_values()[:n]] if has_solution else []
    if (multipliers := loader.get_multipliers()) is None:
        message += "\nThe solution has no duals." * has_solution
        return AmplSolution(message, code, values, [], {})
    duals, has_side = np.zeros(header.row_count), file.has_side[: header.row_count]
    duals[has_side] = loader.sense * multipliers.duals[: has_side.sum()] + 0.0
    # The rows that were added for complementarity stand for bounds of the file's variables.
    added = slice(file.logical_rows.stop, len(file.graph.rows))
    costs = (multipliers.reduced_costs + multipliers.duals[added] @ loader.problem.A[added])[:n]
    parts = {"rc": costs}
    parts["lower_bound_duals"] = parts["ipopt_zL_out"] = np.maximum(costs, 0)
    parts["upper_bound_duals"] = parts["ipopt_zU_out"] = np.minimum(costs, 0)
    suffixes = {name: (loader.sense * part + 0.0).tolist() for name, part in parts.items() if n}
    return AmplSolution(message, code, values, duals.tolist(), suffixes)


def _format_message(results: Any, is_only_feasible: bool) -> str:
    info, value = results.extra_info, results.incumbent_objective
    # AMPL's own drivers use these words, and JuMP searches for "time limit, feasible solution".
    fields = [f"{NAME} {pyomo_gqopt.__version__}: {info.status}"]
    fields[0] += ", feasible solution" * is_only_feasible
    if value is not None:
        fields.append(
            f"objective {format_number(value)}, bound {format_number(results.objective_bound)}"
        )
    return f"{'; '.join(fields)}; {info.nodes} nodes\n{info.message}".strip()


def _print_table(kind: str, heading: str, names: Sequence[str], values: Sequence[float]) -> None:
    if rows := [*zip(map(escape_unprintable, names), values, strict=False)]:
        width = max(len(kind), *(len(name) for name, _ in rows))
        print("", *(f"{a:<{width}}  {b}" for a, b in [(kind, heading), *rows]), sep="\n")
