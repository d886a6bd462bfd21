"""gqopt pose."""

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
from pyomo_gqopt._model.errors import InputError, OptionError
from pyomo_gqopt._search.signals import defer_sigterm

HELP = """find a camera's pose from 3D points and their pixels, with a proof

Finds camera point = rotation @ world point + translation, in OpenCV's conventions.
Without a camera, the image points are taken as normalised (focal length 1, centre 0).

examples:
  gqopt pose matches.txt --camera K.yml --robust --refine
  gqopt pose world.csv pixels.csv --intrinsics 800 800 320 240 --plot fit.png
"""

_POSE_FIELDS = ("in_front", "rms", "rotation", "translation")  # changed by refinement


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("points", type=Path, help="lines of X Y Z u v, or of X Y Z with image")
    parser.add_argument("image", type=Path, nargs="?", help="lines of u v, in the same order")
    group = parser.add_argument_group("camera")
    add = group.add_mutually_exclusive_group().add_argument
    add("--camera", type=Path, metavar="FILE", help="a 3 by 3 matrix, or OpenCV's calibration")
    add("--intrinsics", nargs=4, type=float, metavar=("FX", "FY", "CX", "CY"), help="in pixels")
    add = group.add_argument
    add("--distortion", nargs="+", type=float, metavar="K", help="k1 k2 p1 p2 [k3 ...]")
    add("--robust", action="store_true", help="reject outliers, and prove the pose on the inliers")
    add("--refine", action="store_true", help="then minimise the reprojection error")
    add("--inlier-threshold", type=float, metavar="PIXELS", help="for --robust (default 8)")
    add_point_file_arguments(parser)
    add_search_arguments(parser)
    add_output_arguments(parser, "write the result as JSON", "the reprojection")


def run_command(arguments: argparse.Namespace) -> int:
    from pyomo_gqopt._interfaces.plots.reprojection import plot_reprojection
    from pyomo_gqopt._vision.pose.estimating import estimate_pose

    options = get_search_options(arguments)
    options |= {name: getattr(arguments, name) for name in ("robust", "refine", "inlier_threshold")}
    output.check_result_files(arguments, (arguments.points, arguments.image, arguments.camera))
    world, image = _read_correspondences(arguments)
    camera_parameters = _read_camera_parameters(arguments)
    defer_sigterm()
    pose = estimate_pose(world, image, *camera_parameters, tee=is_log_enabled(arguments), **options)
    report = _build_report(pose)
    unit = "" if camera_parameters[0] is None else " pixels"
    inliers = None if pose.inliers is None else f"{len(pose.inliers)} of {len(world)}"
    lines = output.format_summary(report, "cost")
    lines += output.format_fields(rms=f"{pose.rms:.4g}{unit}", inliers=inliers)
    lines += output.format_matrix("rotation", pose.rotation)
    lines += output.format_matrix("translation", [pose.translation])
    solution = output.format_json(report)
    output.write_results(
        arguments,
        report,
        lines,
        solution,
        lambda: plot_reprojection(world, image, pose, *camera_parameters),
    )
    return output.get_exit_code(pose.status)


def _build_report(pose: Any) -> dict[str, Any]:
    report = {
        name: getattr(pose, name)
        for name in (*output.RESULT_FIELDS, "supported", "proof", *_POSE_FIELDS, "inliers")
    }
    report["message"] = pose.message or pose.ambiguity
    if pose.proved is not None:
        report["proved"] = {name: getattr(pose.proved, name) for name in _POSE_FIELDS}
    return report


def _read_correspondences(arguments: argparse.Namespace) -> tuple[Any, Any]:
    columns = arguments.columns
    if columns is not None and len(columns) != 5:
        raise OptionError(f"--columns must list five: X, Y, Z, u and v; it has {len(columns)}.")
    if arguments.image is None:
        table = _read_point_file(arguments.points, "X Y Z u v", columns, arguments.decimal)
        return table[:, :3], table[:, 3:]
    return (
        _read_point_file(arguments.points, "X Y Z", columns and columns[:3], arguments.decimal),
        _read_point_file(arguments.image, "u v", columns and columns[3:], arguments.decimal),
    )


def _read_camera_parameters(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """Return the camera matrix and the distortion. --distortion overrides the camera file."""
    from pyomo_gqopt._vision.readers.points import read_camera

    if arguments.camera:
        matrix, distortion = read_camera(arguments.camera, arguments.decimal)
        return matrix, arguments.distortion or distortion
    if arguments.intrinsics:
        fx, fy, cx, cy = arguments.intrinsics
        return [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], arguments.distortion
    return None, arguments.distortion


def _read_point_file(path: Path, expected: str, columns: Any, decimal: str | None) -> Any:
    from pyomo_gqopt._vision.readers.points import read_points_with_layout
    from pyomo_gqopt._vision.readers.table import TableLayout

    column_count = len(expected.split())
    points = read_points_with_layout(path, TableLayout(columns, decimal, column_count))
    if points.shape[1] != column_count:
        raise InputError(
            f"{path}: expected {column_count} columns ({expected}), found {points.shape[1]}; "
            "--columns chooses among the points' columns."
        )
    return points
