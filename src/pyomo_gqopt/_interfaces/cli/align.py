"""gqopt align."""

import argparse
from pathlib import Path
from typing import Any

from pyomo_gqopt._interfaces.cli import output
from pyomo_gqopt._interfaces.cli.arguments import (
    add_output_arguments,
    add_point_file_arguments,
    add_search_arguments,
    get_search_options,
    is_log_enabled,
)
from pyomo_gqopt._search.signals import defer_sigterm

HELP = """align two partly overlapping point sets, with a proof

Finds target[j] = matrix @ source[i] + translation for the best pairs (i, j), which count from 0.
No starting pose is needed. Point files are text, CSV, .npy, PLY, PCD, OBJ, OFF or VTK.
Large clouds get a local optimum, and a proof only on a sample of their points, if at all.
A fit that is no better than chance is "not proved", with exit code 5.

examples:
  gqopt align part.csv whole.csv --matches 70 --transform similarity --plot fit.png
  gqopt align scan1.ply scan2.ply -o pose.json
"""

_SETTINGS = ("matches", "transform", "scale", "angle", "sample")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, help="the points to move")
    parser.add_argument("target", type=Path, help="the fixed points")
    add = parser.add_argument_group("alignment").add_argument
    add(
        "--matches",
        type=_parse_count_or_fraction,
        metavar="K",
        help="the number of pairs, or a fraction such as 0.6 (default: estimated)",
    )
    add("--transform", default="rigid", choices=("rigid", "similarity", "affine"))
    add("--scale", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the range of scales")
    add("--angle", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the range in degrees")
    add("--sample", type=int, metavar="N", help="the maximum points per set in the proof")
    add_point_file_arguments(parser)
    add_search_arguments(parser)
    add_output_arguments(
        parser, "write the result, with its pairs, as JSON", "the sets before and after"
    )


def run_command(arguments: argparse.Namespace) -> int:
    from pyomo_gqopt._interfaces.plots.alignment import plot_alignment
    from pyomo_gqopt._vision.alignment.aligning import align_points
    from pyomo_gqopt._vision.readers.points import read_points

    options = get_search_options(arguments) | {name: getattr(arguments, name) for name in _SETTINGS}
    files = arguments.source, arguments.target
    output.check_result_files(arguments, files)
    source, target = (read_points(file, arguments.columns, arguments.decimal) for file in files)
    defer_sigterm()
    fit = align_points(source, target, tee=is_log_enabled(arguments), **options)
    report = _build_report(fit)
    lines = [
        *output.format_summary(report, "cost"),
        *output.format_fields(
            supported="yes" if fit.supported else "no",
            region=fit.region,
            matches=fit.matches,
            rms=f"{fit.rms:.6g}",
            overlap=f"{fit.overlap:.0%}",
        ),
        *output.format_matrix("matrix", fit.matrix),
        *output.format_matrix("translation", [fit.translation]),
    ]
    solution = output.format_json(report)
    output.write_results(
        arguments, report, lines, solution, lambda: plot_alignment(source, target, fit)
    )
    # Large clouds are searched on a sample and never proved, so a supported fit counts as success.
    is_done = fit.sample is not None and fit.status == "not proved" and fit.supported
    return output.ExitCode.DONE if is_done else output.get_exit_code(fit.status, fit.matches > 0)


def _build_report(fit: Any) -> dict[str, Any]:
    names = (
        *output.RESULT_FIELDS,
        "supported",
        "message",
        "matches",
        "rms",
        "overlap",
        "matrix",
        "translation",
        "pairs",
    )
    report = {name: getattr(fit, name) for name in names} | {"region": str(fit.region)}
    if fit.sample is not None:
        report["sample"] = {name: getattr(fit.sample, name) for name in ("status", "cost", "bound")}
    return report


def _parse_count_or_fraction(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a count nor a fraction") from None
