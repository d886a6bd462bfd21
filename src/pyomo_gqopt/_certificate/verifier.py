"""Verifies a certificate file against a model."""

import math
import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

from flint import ctx

from pyomo_gqopt._certificate import syntax
from pyomo_gqopt._certificate.exact_model import ExactModel
from pyomo_gqopt._certificate.polynomials import InvalidStepError, convert_float
from pyomo_gqopt._certificate.proof import Proof
from pyomo_gqopt._certificate.solution import check_solution
from pyomo_gqopt._model.errors import InputError
from pyomo_gqopt._model.expression_graph import ExpressionGraph
from pyomo_gqopt._model.problem import Sos

PRECISION_BITS = 128
SENSES = {1: "minimize", -1: "maximize"}
_TAIL_BYTES = 100  # the last line starts within this distance of the end of the file
_MALFORMED_ERRORS = TypeError, ValueError, ArithmeticError, RecursionError


@dataclass(frozen=True)
class CertificateReport:
    """The result of a verification.

    Attributes
    ----------
    valid : bool
        Whether every step holds.
    bound : float or None
        No exactly feasible point is better. It is infinite if the model is infeasible, and None
        if the certificate is invalid.
    value : float or None
        The objective at the certificate's solution, if it has one and is valid.
    message : str
        What is proved, or the line of the first step that fails and the reason.
    """

    valid: bool
    bound: float | None
    value: float | None
    message: str

    def __bool__(self) -> bool:
        return self.valid


def verify_file(
    graph: ExpressionGraph,
    sets: Sequence[Sos],
    names: Sequence[str],
    path: str | os.PathLike[str],
    tolerance: float,
) -> CertificateReport:
    """`names` are those of the graph's variables. Raises InputError if `path` is no certificate."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file.")
        if status.st_size > syntax.MAX_FILE_BYTES:
            raise InputError(
                f"{path} has {status.st_size} bytes; the limit is {syntax.MAX_FILE_BYTES}."
            )
        with open(path, "rb") as file, ctx.workprec(PRECISION_BITS):
            file.seek(max(status.st_size - _TAIL_BYTES, 0))
            is_truncated = not file.read(_TAIL_BYTES).rstrip().endswith(syntax.LAST_LINE)
            file.seek(0)
            header = _read_header(file, path)
            if is_truncated:
                return _reject('The file is truncated: its last line is not ["end"].')
            return _verify_stream(ExactModel(graph, sets), names, header, file, tolerance)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def _read_header(file: BinaryIO, path: object) -> dict[str, Any]:
    try:
        header = syntax.read_line(file)
    except InvalidStepError as error:
        raise InputError(f"{path} is not a certificate. Line 1: {error}.") from None
    if not isinstance(header, dict) or header.get("format") != syntax.FORMAT:
        raise InputError(f"{path} is not a certificate: line 1 lacks the format {syntax.FORMAT!r}.")
    if header.get("version") != syntax.VERSION:
        raise InputError(
            f"{path} has version {header.get('version')!r:.40} of the certificate format; "
            f"this release reads version {syntax.VERSION}."
        )
    return header


def _verify_stream(
    model: ExactModel, names: Sequence[str], header: Any, file: BinaryIO, tolerance: float
) -> CertificateReport:
    line_number, sense, value = 1, model.graph.sense, None
    try:
        if header.get("sense") != SENSES[sense]:
            raise InvalidStepError(f"the sense is not the model's, which is {SENSES[sense]!r}")
        indices = _match_variables(header.get("variables"), names)
        is_infeasible = header.get("bound") == "infeasible"
        bound = sense * math.inf if is_infeasible else _parse_double(header.get("bound"))
        if header.get("solution") is not None:
            if is_infeasible:
                raise InvalidStepError("a certificate of infeasibility has a solution")
            if (value_count := len(header["solution"])) != len(names):
                raise InvalidStepError(f"the solution has {value_count} values, not {len(names)}")
            pairs = sorted(zip(indices, map(_parse_double, header["solution"]), strict=True))
            value = check_solution(model, [x for _, x in pairs], tolerance)
        exact_bound = None if is_infeasible else convert_float(sense * bound)
        proof = Proof(model, [index + 1 for index in indices], exact_bound)
        while not proof.is_complete:
            line_number += 1
            if (step := syntax.read_line(file)) == ["end"]:
                raise InvalidStepError("the proof ends, but a box is not closed")
            proof.apply_step(step)
        line_number += 1
        if syntax.read_line(file) != ["end"] or file.read(_TAIL_BYTES).strip() or file.read(1):
            raise InvalidStepError("all boxes are closed, but the file continues")
    except InvalidStepError as error:
        return _reject(f"Line {line_number}: {error}.")
    except _MALFORMED_ERRORS as error:
        return _reject(f"Line {line_number} is malformed: {error!s:.200}.")
    return CertificateReport(True, bound, value, _describe_claim(bound, value, sense))


def _reject(message: str) -> CertificateReport:
    return CertificateReport(False, None, None, message)


def _parse_double(item: Any) -> float:
    if type(item) not in (int, float) or not math.isfinite(item) or float(item) != item:
        raise InvalidStepError(f"{item!r:.40} is not a finite double")
    return float(item)


def _match_variables(declared: Any, names: Sequence[str]) -> list[int]:
    """Return a permutation: by name, or else by position. The proof is checked under either."""
    if len(declared) != len(names):
        raise InvalidStepError(f"there are {len(declared)} variables; the model has {len(names)}")
    indices = {name: index for index, name in enumerate(names)}
    if len(indices) == len(names) and indices.keys() == set(declared):
        return [indices[name] for name in declared]
    return [*range(len(names))]


def _describe_claim(bound: float, value: float | None, sense: int) -> str:
    if math.isinf(bound):
        return "The model has no feasible point."
    claim = f"No feasible point has an objective {'below' if sense > 0 else 'above'} {bound!r}."
    if value is None:
        return f"{claim} The certificate has no solution."
    gap = max(0.0, sense * (value - bound))
    return f"{claim} The solution has the objective {value:.10g}, an absolute gap of {gap:.3g}."
