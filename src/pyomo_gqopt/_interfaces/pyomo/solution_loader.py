"""Maps a SolveResult to the components of the Pyomo model."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.base import Suffix, maximize
from pyomo.core.staleflag import StaleFlagManager

from pyomo_gqopt._interfaces.pyomo.extraction.components import Components
from pyomo_gqopt._interfaces.pyomo.extraction.extractor import ExtractedModel
from pyomo_gqopt._methods.multipliers import Multipliers, are_stationary, compute_multipliers_near
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import CONVERGED_STATUSES, Solution, SolveResult, Status
from pyomo_gqopt._search.context import SolveContext

_logger = logging.getLogger("pyomo.solvers")

_GRACE_PERIOD_SECONDS = 0.5  # for multipliers
_NO_MULTIPLIERS = (
    "The solution has no multipliers: it is not stationary, or its active constraints have "
    "degenerate gradients."
)


class GqoptSolutionLoader(SolutionLoader):
    """Stores the values of one solve, and remains valid after later solves.

    The solutions' ids count from 0, best first. `extra_values` are of variables without a column,
    and belong to every solution.
    """

    def __init__(
        self,
        model: Any,
        components: Components,
        extracted: ExtractedModel | None,
        result: SolveResult,
        options: Options,
        extra_values: Sequence[tuple[Any, float]] = (),
    ) -> None:
        self._pyomo_model, self._options = model, replace(options, executor=None)
        self.result = result
        self.problem = extracted.problem if extracted else None
        self._is_expanded = bool(extracted and extracted.is_expanded)
        self.variables = extracted.variables if extracted else []
        self.constraints = components.constraints  # without the lazy ones
        self.objective = components.objective
        self.sense = -1 if self.objective is not None and self.objective.sense == maximize else 1
        self._solutions = result.list_solutions()
        self._extra_values = extra_values
        self._id: int | None = None
        self._multipliers: dict[int, Multipliers | None] = {}
        self._warned: set[str] = set()

    def get_objective_and_bound(self) -> tuple[float | None, float | None]:
        if self.objective is None:
            return None, None
        value = self.sense * self._get_solution().value + 0.0 if self._solutions else None
        return value, self.sense * self.result.bound + 0.0

    def get_number_of_solutions(self) -> int:
        return len(self._solutions)

    def get_solution_ids(self) -> list[Any]:
        """Pyomo's id for the only solution of a solve is None."""
        count = len(self._solutions)
        return [None] * count if self._options.solutions == 1 else [*range(count)]

    def _set_solution_id(self, solution_id: Any) -> Any:
        if solution_id is not None and solution_id not in range(len(self._solutions)):
            raise ValueError(
                f"There is no solution {solution_id!r}. The ids are {self.get_solution_ids()}."
            )
        previous, self._id = self._id, solution_id
        return previous

    def get_values(self) -> list[tuple[Any, float]]:
        """Each variable with its value: `get_vars` without the cost of a mapping."""
        with PauseGC():
            columns = self._get_solution().x.tolist()
            return [*zip(self.variables, columns, strict=False), *self._extra_values]

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        values = ComponentMap(self.get_values())
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        values = self.get_values() if vars_to_load is None else self.get_vars(vars_to_load).items()
        for variable, value in values:
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if (multipliers := self.get_multipliers()) is None:
            raise NoDualsError(_NO_MULTIPLIERS) if self._solutions else NoDualsError()
        duals = self.sense * multipliers.duals + 0.0
        return _select_entries(dict, self.constraints, duals, cons_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if (multipliers := self.get_multipliers()) is None:
            raise NoReducedCostsError(_NO_MULTIPLIERS) if self._solutions else NoReducedCostsError()
        costs = self.sense * multipliers.reduced_costs + 0.0
        return _select_entries(ComponentMap, self.variables, costs, vars_to_load)

    def get_slacks(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """Side minus body; for a range, the farther side, as in Pyomo's other interfaces."""
        x = self._get_solution().x
        assert self.problem is not None and self.problem.reference is not None
        graph, evaluation = self.problem.reference.graph, self.problem.reference.evaluate(x)
        activity = evaluation.compute_residuals(graph.rows, graph.row_lower, graph.row_upper)[1]
        below, above = graph.row_lower - activity, graph.row_upper - activity
        from_above = np.isinf(below) | (np.isfinite(above) & (above > -below))
        slacks = np.where(from_above, above, below)
        return _select_entries(dict, self.constraints, slacks, cons_to_load)

    def get_multipliers(self) -> Multipliers | None:
        """Return the current solution's multipliers, which are computed on first use."""
        if self.problem is None or not self._solutions:
            return None
        index = self._id or 0
        if index not in self._multipliers:
            self._multipliers[index] = self._compute_multipliers(self.problem, index)
        return self._multipliers[index]

    def _compute_multipliers(self, problem: Problem, index: int) -> Multipliers | None:
        result, x = self.result, self._solutions[index].x
        if result.status is Status.LOCALLY_OPTIMAL and result.duals is not None:
            return Multipliers(result.duals, result.reduced_costs)
        if not self._is_expanded:
            return None
        if index == 0 and result.duals is not None and not problem.function_count:
            known = Multipliers(result.duals, result.reduced_costs)
            if are_stationary(problem, x, known):
                return known
        at_limit = result.status not in (*CONVERGED_STATUSES, Status.NOT_PROVED)
        seconds = _GRACE_PERIOD_SECONDS if at_limit else self._options.time_limit
        return compute_multipliers_near(
            problem, x, SolveContext(Options(time_limit=seconds, threads=1))
        )

    def get_suffix_values(self, name: str) -> Mapping[Any, float]:
        """The values of the suffix dual, rc or slack. Empty, with a warning, if there are none."""
        if not self._solutions or name not in ("dual", "rc", "slack"):
            return {}
        if name == "slack":
            return self.get_slacks()
        if self.get_multipliers() is not None:
            return self.get_duals() if name == "dual" else self.get_reduced_costs()
        if name not in self._warned:
            self._warned.add(name)
            _logger.warning("The suffix %r is left empty. %s", name, _NO_MULTIPLIERS)
        return {}

    def get_import_suffixes(self) -> list[Any]:
        suffixes = self._pyomo_model.component_objects(Suffix, active=True)
        return [suffix for suffix in suffixes if suffix.import_enabled()]

    def load_import_suffixes(self) -> None:
        """Of several suffixes with one name, the outermost is filled."""
        filled = set()
        for suffix in self.get_import_suffixes():
            suffix.clear()
            if suffix.local_name not in filled:
                filled.add(suffix.local_name)
                suffix.update(self.get_suffix_values(suffix.local_name))

    def _get_solution(self) -> Solution:
        if not self._solutions:
            raise NoSolutionError()
        return self._solutions[self._id or 0]


def _select_entries(
    mapping: type, keys: list[Any], values: Floats, selected: Sequence[Any] | None
) -> Any:
    """Map `keys` to `values`. Skip the `selected` keys that were not in the solve."""
    entries = mapping(zip(keys, values.tolist(), strict=False))
    if selected is None:
        return entries
    return mapping((key, entries[key]) for key in selected if key in entries)
