"""Special ordered sets that are declared by AMPL's suffixes `sosno` and `ref`."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base import Suffix

from pyomo_gqopt._model.errors import ModelError


@dataclass(frozen=True, eq=False)
class SuffixSos:
    """Has the part of SOSConstraint's interface that extraction uses."""

    name: str
    level: int
    members: list[tuple[Any, float]]

    def get_items(self) -> list[tuple[Any, float]]:
        return self.members


def read_suffix_sets(model: Any) -> list[SuffixSos]:
    """Variables with the same nonzero `sosno` form a set, ordered by `ref`: SOS2 if negative."""
    if not (set_numbers := _read_export_suffix(model, "sosno")):
        return []
    weights = _read_export_suffix(model, "ref")
    sets: dict[float, SuffixSos] = {}
    for variable, number in set_numbers.items():
        if number:
            sos = SuffixSos(f"sosno={number:.15g}", 1 if number > 0 else 2, [])
            sets.setdefault(number, sos).members.append((variable, weights.get(variable, 0)))
    for sos in sets.values():
        if sos.level == 2 and len({weight for _, weight in sos.members}) < len(sos.members):
            raise ModelError(f"The SOS2 with {sos.name} needs a distinct `ref` for each variable.")
    return [*sets.values()]


def _read_export_suffix(model: Any, name: str) -> ComponentMap:
    """Merge the suffixes of that name in all active blocks. An outer block has priority."""
    values = ComponentMap()
    for suffix in reversed([*model.component_objects(Suffix, active=True)]):
        if suffix.local_name != name or not suffix.direction & Suffix.EXPORT:
            continue
        for component, value in suffix.items():
            for variable in list_members(component):
                if not (hasattr(variable, "is_variable_type") and variable.is_variable_type()):
                    continue
                if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                    raise ModelError(
                        f"The suffix {suffix.name!r} of {variable.name!r} is {value!r}, "
                        "not a finite number."
                    )
                if variable is component or variable not in suffix:
                    values[variable] = value
    return values


def list_members(component: Any) -> list[Any]:
    """Return the members of an indexed component, and otherwise `component` alone."""
    is_indexed = hasattr(component, "is_indexed") and component.is_indexed()
    return [*component.values()] if is_indexed else [component]
