"""gqopt verify."""

import argparse
from pathlib import Path

from pyomo_gqopt._interfaces.cli import output
from pyomo_gqopt._interfaces.cli.model_input import add_model_arguments, is_script, load_model
from pyomo_gqopt._interfaces.pyomo.verification import verify_certificate
from pyomo_gqopt._model.options import Options

HELP = """check a certificate against its model, without trusting the solver

examples:
  gqopt solve pooling.lp --certificate pooling.cert
  gqopt verify pooling.lp pooling.cert
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("certificate", type=Path, help="a file from gqopt solve --certificate")
    parser.add_argument(
        "--feasibility-tol",
        metavar="TOL",
        help="the feasibility tolerance for the certificate's solution (default 1e-6)",
    )
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def run_command(arguments: argparse.Namespace) -> int:
    from pyomo_gqopt._certificate.verifier import verify_file

    options = Options.parse({"feasibility_tol": arguments.feasibility_tol}, for_model=True)
    model, path, tolerance = load_model(arguments), arguments.certificate, options.feasibility_tol
    if is_script(arguments):
        report = verify_certificate(model, path, tolerance)
    else:
        report = verify_file(model.graph, model.sos, [*model.names.variables], path, tolerance)
    status = "valid" if report.valid else "invalid"
    fields = {"status": status, "bound": report.bound, "objective": report.value}
    lines = output.format_fields(**fields, note=report.message)
    output.print_report(arguments, fields | {"message": report.message}, lines)
    return output.ExitCode.DONE if report.valid else output.ExitCode.INVALID_CERTIFICATE
