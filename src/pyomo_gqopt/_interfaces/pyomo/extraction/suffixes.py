"""Reads a model's suffixes, and its branching priorities."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.base import Suffix

from pyomo_gqopt._interfaces.pyomo.extraction.extractor import ExtractedModel
from pyomo_gqopt._model.errors import ModelError


def read_suffix(model: Any, name: str, default: float) -> Callable[[Any], Any] | None:
    """Return a function from a component to its entry, or None if there are no entries.

    An outer block's entry overrides an inner one's, and a member's that of its container.
    """
    entries: dict[int, Any] = {}
    for suffix in [*model.component_objects(Suffix, active=True)][::-1]:
        if suffix.local_name == name:
            entries.update((id(component), value) for component, value in suffix.items())

    def get_entry(component: Any) -> Any:
        container = getattr(component, "parent_component", lambda: None)()
        return entries.get(id(component), entries.get(id(container), default))

    return get_entry if entries else None


def add_priorities(model: Any, extracted: ExtractedModel) -> ExtractedModel:
    """Return `extracted` with the branching priorities of the suffix `priority`."""
    if not (get_priority := read_suffix(model, "priority", 0.0)):
        return extracted
    priorities = np.zeros(extracted.problem.n)
    for index, variable in enumerate(extracted.variables):
        try:
            priorities[index] = get_priority(variable)
        except (TypeError, ValueError):
            priorities[index] = math.nan
        if not math.isfinite(priorities[index]):
            value = get_priority(variable)
            raise ModelError(f"The priority of {variable.name!r} is {value!r}, not a number.")
    return extracted._replace(problem=replace(extracted.problem, priorities=priorities))
