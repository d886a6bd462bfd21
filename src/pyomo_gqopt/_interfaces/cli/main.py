"""Parses the command line, runs a command, and converts its result to an exit code."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

import pyomo_gqopt
from pyomo_gqopt._interfaces.cli import align, convexify, pose, solve, verify
from pyomo_gqopt._interfaces.cli.output import (
    ExitCode,
    print_json,
    print_to_stderr,
    run_with_sigterm,
)
from pyomo_gqopt._interfaces.cli.streams import reserve_stdout
from pyomo_gqopt._interfaces.process import reduce_garbage_collection
from pyomo_gqopt._model.errors import GqoptError, OptionError

_EXIT_CODES = """exit codes:
  0  proved optimal, written, or valid   5    a solution, but no proof
  1  an error in a file or model         6    neither a solution nor a proof
  2  an error in the arguments           7    an invalid certificate
  3  proved infeasible                   130  interrupted
  4  proved unbounded                    143  stopped by SIGTERM
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(
            epilog=_EXIT_CODES, formatter_class=argparse.RawDescriptionHelpFormatter, **keywords
        )
        # argparse would parse a number such as -1e-3 as an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit code. If `argv` is None, use `sys.argv` and assume that the process exits."""
    if argv is None:
        reduce_garbage_collection()
    arguments = _build_parser().parse_args(argv)
    try:
        with reserve_stdout(until_exit=argv is None and arguments.json):
            return run_with_sigterm(lambda: _run_command(arguments))
    except BrokenPipeError:  # the reader closed the pipe, as `head` does
        return ExitCode.ERROR


def _run_command(arguments: argparse.Namespace) -> int:
    try:
        return arguments.command(arguments)
    except GqoptError as error:
        message = str(error)
        code = ExitCode.USAGE if isinstance(error, OptionError) else ExitCode.ERROR
    except MemoryError:
        message, code = "There is not enough memory.", ExitCode.ERROR
    except KeyboardInterrupt:
        message, code = "Interrupted.", ExitCode.INTERRUPTED
    print_to_stderr(f"gqopt: {message}")
    if arguments.json:
        print_json({"status": "error", "message": message})
    return code


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gqopt", description="Proved global optima for nonconvex problems.")
    parser.add_argument("--version", action="version", version=pyomo_gqopt.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (solve, verify, convexify, align, pose):
        name, description = module.__name__.rpartition(".")[2], module.HELP
        summary = description.splitlines()[0]
        command = commands.add_parser(name, help=summary, description=description)
        module.add_arguments(command)
        command.set_defaults(command=module.run_command)
    return parser
