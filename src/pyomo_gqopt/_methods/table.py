"""The ordered table of methods: the first applicable one is used."""

import functools
import importlib
from typing import NamedTuple

from pyomo_gqopt._methods.selected_method import NotApplicableError, SelectedMethod
from pyomo_gqopt._model.features import Feature
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._search.context import SolveContext


class Method(NamedTuple):
    package: str  # its `planning.detect_structure` returns a SelectedMethod or raises
    names: tuple[str, ...]  # the values of the option `method` that select it, besides auto
    before_presolve: bool  # also tried first on the model as written
    supported_features: Feature  # it is skipped for a problem with any other feature


_import_module = functools.cache(importlib.import_module)

_QP = Feature.QUADRATIC_OBJECTIVE | Feature.LINEAR_ROWS
_QCQP = _QP | Feature.QUADRATIC_ROWS
_MIQCQP = _QCQP | Feature.INTEGERS

METHODS = (
    Method("linear", (), True, Feature.LINEAR_ROWS | Feature.INTEGERS | Feature.SETS),
    Method("matching", ("rpm",), True, _MIQCQP),
    Method("pose", ("pose",), True, _QCQP),
    Method("convex", (), True, _QCQP),
    Method("assignment", (), True, _QP | Feature.INTEGERS),
    Method("blocks", (), False, _MIQCQP | Feature.SETS),
    Method("elimination", (), False, _MIQCQP),
    Method("perspective", ("perspective",), False, _MIQCQP),
    Method("maxcut", (), False, Feature.QUADRATIC_OBJECTIVE | Feature.INTEGERS),
    Method("lowrank", ("outcome_space", "simplicial"), False, _MIQCQP),
    Method("doubly_nonnegative", (), False, _QP),
    Method("sdp", ("sdp",), False, _MIQCQP),
    Method("cliques", (), False, _MIQCQP),
    Method("spatial", ("spatial",), False, _MIQCQP | Feature.SETS | Feature.FUNCTIONS),
    # Only on request, since `auto` ends at the spatial search.
    Method("qcr", ("qcr", "ndqcr"), False, _QP | Feature.INTEGERS),
    Method("reduced_space", ("reduced_space",), False, _MIQCQP | Feature.FUNCTIONS),
    Method("decomposition", ("decomposition",), False, _MIQCQP | Feature.FUNCTIONS),
)


def select_method(problem: Problem, context: SolveContext, presolved: bool) -> SelectedMethod:
    """Return the first applicable method, or raise NotApplicableError with all reasons."""
    requested = context.options.method
    reasons = []
    for method in METHODS:
        if requested in ("auto", *method.names) and (presolved or method.before_presolve):
            if reason := problem.find_unsupported_feature(method.supported_features):
                reasons.append(reason)
                continue
            try:
                return run_detection(method.package, problem, context)
            except NotApplicableError as error:
                reasons.append(str(error))
    raise NotApplicableError("; ".join(dict.fromkeys(reasons)))


def run_detection(package: str, problem: Problem, context: SolveContext) -> SelectedMethod:
    """Import the method's `planning` on first use, and call its `detect_structure`."""
    module = _import_module(f"{__package__}.{package}.planning")
    return module.detect_structure(problem, context)
