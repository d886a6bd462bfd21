"""gqopt convexify."""

import argparse
import gzip
from dataclasses import replace
from functools import partial
from pathlib import Path

from pyomo_gqopt._interfaces.cli import output
from pyomo_gqopt._interfaces.cli.arguments import format_flag
from pyomo_gqopt._interfaces.cli.model_input import (
    add_model_arguments,
    get_component_name,
    list_input_files,
    load_model,
    require_pyomo_model,
)
from pyomo_gqopt._interfaces.pyomo.extraction.extractor import extract_model
from pyomo_gqopt._io.source import get_format_suffix
from pyomo_gqopt._io.writers import format_lp, format_mps
from pyomo_gqopt._model.errors import OptionError
from pyomo_gqopt._model.options import CHOICES

HELP = """write an equivalent model with a tighter relaxation, for another solver

qcr and ndqcr make a quadratic objective convex. outcome_space moves an objective's
negative eigenvalues into a few new variables. The optimal solutions are unchanged.

examples:
  gqopt convexify cut.lp -o convex.lp
  gqopt convexify model.py --method ndqcr --fraction 0.5 -o convex.mps.gz
"""

_SETTINGS = {
    "qcr": ("shift", "sdp_solver"),
    "ndqcr": ("families", "fraction", "pairs", "sdp_solver"),
    "outcome_space": (),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, help="an .lp or .mps file, or .gz of one")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add = parser.add_argument_group("reformulation").add_argument
    add("--method", choices=_SETTINGS, help="default: qcr if the products are of binaries only")
    add("--shift", choices=("sdp", "eigenvalue", "dominance"), help="for qcr (default sdp)")
    add("--families", metavar="LETTERS", help="for ndqcr: any of S, T, U and V (default all)")
    add("--fraction", type=float, help="for ndqcr: the fraction of the pairs (default 1)")
    add("--pairs", choices=("violated", "largest"), help="for ndqcr (default violated)")
    add("--sdp-solver", choices=CHOICES["sdp_solver"], help="for qcr and ndqcr")


def run_command(arguments: argparse.Namespace) -> int:
    import pyomo.environ as pyo

    writer = {".lp": format_lp, ".mps": format_mps}.get(get_format_suffix(arguments.output))
    if writer is None:
        raise OptionError(f"{arguments.output}: the name must end in .lp or .mps, or .gz after it.")
    output.check_outputs([arguments.output], list_input_files(arguments))
    model = require_pyomo_model(load_model(arguments), arguments)
    for variable in model.component_data_objects(pyo.Var):
        lower, upper = variable.bounds  # files store constants as variables with equal bounds
        if not variable.fixed and lower is not None and lower == upper and lower in variable.domain:
            variable.fix(lower)
    if not (method := arguments.method):
        problem = extract_model(model).problem
        method = "qcr" if problem.binary[problem.Q.indices].all() else "outcome_space"
    names = set().union(*_SETTINGS.values())
    settings = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if inapplicable := settings.keys() - _SETTINGS[method]:
        raise OptionError(f"{format_flag(min(inapplicable))} does not apply to --method {method}.")
    pyo.TransformationFactory(f"gqopt.{method}").apply_to(model, **settings)
    problem, variables, constraints, *_ = extract_model(model)
    get_name = partial(get_component_name, arguments=arguments)
    problem = replace(
        problem,
        variable_names=[*map(get_name, variables), *problem.variable_names[len(variables) :]],
        row_names=[*map(get_name, constraints), *problem.row_names[len(constraints) :]],
    )
    text = writer(problem).encode()
    is_gzipped = arguments.output.suffix.lower() == ".gz"
    output.write_atomically(arguments.output, gzip.compress(text, mtime=0) if is_gzipped else text)
    report = {"status": "written", "method": method, "variables": problem.n, "rows": problem.m}
    output.print_report(
        arguments, report, [f"Wrote {arguments.output} by {method}: {problem.format_summary()}"]
    )
    return output.ExitCode.DONE
