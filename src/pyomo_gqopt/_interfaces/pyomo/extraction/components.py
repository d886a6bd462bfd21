"""Finds the active components of a Pyomo model, and rejects unsupported ones."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pyomo.core.base import Block, Constraint, Objective, SOSConstraint, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.block import IBlock

from pyomo_gqopt._interfaces.pyomo.extraction.sos_suffixes import read_suffix_sets
from pyomo_gqopt._model.errors import ModelError

_SUPPORTED_TYPES = (Block, Constraint, Objective, SOSConstraint, Suffix)
_SUGGESTED_TRANSFORMATIONS = {
    "Disjunct": "gdp.bigm",
    "Disjunction": "gdp.bigm",
    "LogicalConstraint": "core.logical_to_linear",
    "Complementarity": "mpec.simple_nonlinear",
    "Arc": "network.expand_arcs",
}


class Components(NamedTuple):
    objective: Any
    constraints: list[Any]
    sos: list[Any]
    variables: Sequence[Any] = ()  # unless fixed, these get a column even if nothing uses them


def get_active_components(model: Any) -> Components:
    if not isinstance(model, BlockData | IBlock):
        raise ModelError(f"Expected a Pyomo model or block, not {type(model).__name__}.")
    if isinstance(model, BlockData):
        if not model.is_constructed():
            raise ModelError(f"Model {model.name!r} is abstract: call create_instance() first.")
        _reject_unsupported_components(model)
    if not model.active:
        raise ModelError(f"Block {model.name!r} is deactivated: call its activate() first.")
    sets = [*iterate_active(model, SOSConstraint), *read_suffix_sets(model)]
    return Components(get_active_objective(model), [*iterate_active(model, Constraint)], sets)


def get_active_objective(model: Any) -> Any:
    objectives = [*iterate_active(model, Objective)]
    if len(objectives) > 1:
        names = ", ".join(repr(objective.name) for objective in objectives[:5])
        raise ModelError(
            f"The model has {len(objectives)} active objectives ({names}). Deactivate all but one."
        )
    return objectives[0] if objectives else None


def iterate_active(model: Any, ctype: type) -> Iterator[Any]:
    return model.component_data_objects(ctype, active=True)


def iterate_declared_variables(model: Any) -> Iterator[Any]:
    return model.component_data_objects(Var)


def get_sos_members(sos: Any) -> list[Any]:
    if sos.level not in (1, 2):
        raise ModelError(f"SOS {sos.name!r} has level {sos.level}; only 1 and 2 are supported.")
    items = sos.get_items() if hasattr(sos, "get_items") else sos.items()
    return [variable for variable, _ in sorted(items, key=lambda item: item[1])]


def _reject_unsupported_components(model: Any) -> None:
    for block in model.block_data_objects(active=True):
        for ctype in block.collect_ctypes(active=True, descend_into=False):
            if ctype in _SUPPORTED_TYPES or not issubclass(ctype, ActiveComponent):
                continue
            for component in block.component_data_objects(ctype, active=True, descend_into=False):
                transformation = _SUGGESTED_TRANSFORMATIONS.get(ctype.__name__)
                advice = (
                    f"Apply a transformation such as {transformation}"
                    if transformation
                    else "Transform it"
                )
                raise ModelError(
                    f"The active {ctype.__name__} {component.name!r} cannot be solved as it is. "
                    f"{advice}, or deactivate it."
                )
