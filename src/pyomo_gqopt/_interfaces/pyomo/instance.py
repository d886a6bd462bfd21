"""The state of a persistent solver: the registered components and the last solution.

Each solve finds for itself which expressions, parameters and bounds have changed.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import Constraint, SOSConstraint
from pyomo.core.expr.visitor import identify_variables

from pyomo_gqopt._interfaces.pyomo.extraction.components import Components, get_active_components
from pyomo_gqopt._interfaces.pyomo.extraction.sos_suffixes import (
    SuffixSos,
    list_members,
    read_suffix_sets,
)
from pyomo_gqopt._model.errors import ModelError
from pyomo_gqopt._model.polling import PollCallback


class InstanceError(ModelError, RuntimeError):
    """Pyomo's persistent solvers raise RuntimeError for a call in an invalid state."""


class PersistentInstance:
    def __init__(self, model: Any, tracks_changes: bool = True) -> None:
        self.model, self._tracks_changes = model, tracks_changes
        self._reader: Any = None
        self.last_values: list[tuple[Any, float]] = []
        self.objective: Any = None
        self._rows: dict[int, Any] = {}
        self._sets: dict[int, Any] = {}
        self.update_components()

    def update_components(self, constraints: bool = True, objective: bool = True) -> None:
        """Register the currently active components in place of the previous ones."""
        components = get_active_components(self.model)
        if objective:
            self.objective = components.objective
        if constraints:
            self._rows = {id(row): row for row in components.constraints}
            self._sets = {id(sos): sos for sos in _get_declared_sets(components)}

    def get_components(self) -> Components:
        sets = [*self._sets.values(), *read_suffix_sets(self.model)]
        return Components(self.objective, [*self._rows.values()], sets)

    def extract(self, components: Components, poll: PollCallback, on_graph: Any = None) -> Any:
        """Return the ExtractedModel of `components`, and read only the changes if possible."""
        from pyomo_gqopt._interfaces.pyomo.extraction.incremental import (
            IncrementalReader,
            ModelReader,
        )

        reader, self._reader = self._reader, None  # an exception leaves it inconsistent
        with PauseGC():
            if not (reader and reader.try_update(components, poll)):
                create_reader = IncrementalReader if self._tracks_changes else ModelReader
                reader = create_reader(self.model, components, {}, poll, True)
            extracted = reader.extract(poll, on_graph)
        self._reader = reader if self._tracks_changes else None
        return extracted

    def add_constraints(self, constraints: Iterable[Any]) -> None:
        """Inactive constraints are skipped, as by Pyomo's other solvers."""
        for constraint in _list_constraints(constraints):
            if constraint.active:
                self._get_registry(constraint)[id(constraint)] = constraint

    def remove_constraints(self, constraints: Iterable[Any]) -> None:
        members = _list_constraints(constraints)
        for constraint in members:
            if id(constraint) not in self._get_registry(constraint):
                raise ModelError(f"{constraint.name!r} cannot be removed, as it was never added.")
        for constraint in members:
            self._get_registry(constraint).pop(id(constraint), None)

    def add_block(self, block: Any) -> None:
        for member in list_members(block):
            if not member.active:
                continue
            components = get_active_components(member)
            self.add_constraints([*components.constraints, *_get_declared_sets(components)])
            if components.objective is not None:
                self.objective = components.objective

    def remove_block(self, block: Any) -> None:
        """Remove inactive constraints too, since a script may deactivate `block` first."""
        for member in list_members(block):
            for ctype, registry in (Constraint, self._rows), (SOSConstraint, self._sets):
                for constraint in member.component_data_objects(ctype):
                    registry.pop(id(constraint), None)

    def add_column(
        self, variable: Any, cost: Any, constraints: Sequence[Any], coefficients: Sequence[Any]
    ) -> None:
        """Add the terms of `variable` to the model's objective and `constraints`, atomically."""
        if self.objective is None or len(constraints) != len(coefficients):
            raise InstanceError("A column needs an objective, and a coefficient for each row.")
        if variable.model() is not self.objective.model():
            raise InstanceError(f"{variable.name!r} is not a variable of the solver's model.")
        for row in constraints:
            if id(row) not in self._rows:
                raise InstanceError(f"{row} is not one of the solver's constraints.")
        objective = self.objective.expr + cost * variable
        terms = [coefficient * variable for coefficient in coefficients]
        self.objective.expr = objective
        for row, term in zip(constraints, terms, strict=True):
            lower, body, upper = row.to_bounded_expression()
            row.set_value((body + term, upper) if row.equality else (lower, body + term, upper))

    def require_unused(self, variable: Any) -> None:
        for component in [*self._rows.values(), self.objective]:
            if component is not None and any(
                used is variable for used in identify_variables(component.expr)
            ):
                raise ModelError(
                    f"{variable.name!r} cannot be removed, as {component.name!r} uses it."
                )

    def _get_registry(self, constraint: Any) -> dict[int, Any]:
        return self._rows if hasattr(constraint, "to_bounded_expression") else self._sets


def _get_declared_sets(components: Components) -> list[Any]:
    return [sos for sos in components.sos if not isinstance(sos, SuffixSos)]


def _list_constraints(constraints: Iterable[Any]) -> list[Any]:
    members = [m for c in constraints for m in list_members(c)]
    for member in members:
        if not (hasattr(member, "to_bounded_expression") or hasattr(member, "level")):
            raise ModelError(
                f"Expected a constraint of the model, not {type(member).__name__}. "
                "Declare it first, as in `row = model.cuts.add(relation)`."
            )
    return members
