"""The arguments that several commands share."""

import argparse
import sys
from pathlib import Path
from typing import Any

from pyomo_gqopt._model.options import CHOICES, Options

_SEARCH_OPTIONS = {
    "time_limit": ("SECONDS", "stop after this time, with the best solution and a valid bound"),
    "node_limit": ("N", "stop after about this many branch-and-bound nodes"),
    "rel_gap": ("GAP", "the relative optimality tolerance (default 1e-4)"),
    "abs_gap": ("GAP", "the absolute optimality tolerance (default at most 1e-6)"),
    "threads": ("N", "the number of threads (default: all usable cores)"),
    "seed": ("N", "the random seed of the heuristics (default 0)"),
}


def add_search_arguments(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("search")
    for name, (metavar, help_text) in _SEARCH_OPTIONS.items():
        group.add_argument(format_flag(name), metavar=metavar, help=help_text)
    return group


def add_output_arguments(
    parser: argparse.ArgumentParser, solution_help: str, plot_help: str
) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print the result as one JSON object")
    group.add_argument("-o", "--solution", type=Path, metavar="FILE", help=solution_help)
    group.add_argument(
        "--plot", type=Path, metavar="FILE", help=f"draw {plot_help} (.png, .svg, .pdf)"
    )
    group.add_argument(
        "--log",
        action=argparse.BooleanOptionalAction,
        help="print the log to standard error (default: if that is a terminal)",
    )
    return group


def add_point_file_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("point files")
    group.add_argument(
        "--columns",
        type=_parse_columns,
        metavar="A,B,...",
        help="the coordinates' columns, by header name or by position from 1",
    )
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,"
    )


def get_search_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the solver options on the command line, validated before any file is read."""
    values = {name: getattr(arguments, name, None) for name in (*_SEARCH_OPTIONS, *CHOICES)}
    options = {name: value for name, value in values.items() if value is not None}
    Options.parse(options)
    return options


def is_log_enabled(arguments: argparse.Namespace) -> bool:
    return bool(sys.stderr and sys.stderr.isatty()) if arguments.log is None else arguments.log


def format_flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _parse_columns(text: str) -> list[int | str]:
    names = [name.strip() for name in text.split(",")]
    if "0" in names:
        raise argparse.ArgumentTypeError("positions count from 1")
    return [int(name) - 1 if name.isdecimal() else name for name in names]
