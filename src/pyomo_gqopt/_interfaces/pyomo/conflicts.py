"""Finds an irreducible infeasible subsystem (IIS) of a model's constraints and bounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyomo.core.base import Constraint
from pyomo.core.expr import RangedExpression

from pyomo_gqopt._interfaces.pyomo.extraction.components import Components, get_active_components
from pyomo_gqopt._interfaces.pyomo.extraction.extractor import ExtractedModel, extract_model
from pyomo_gqopt._methods.request import solve_with_options
from pyomo_gqopt._model.errors import ModelError
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult, Status
from pyomo_gqopt._model.rounding import round_integer_bounds
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.signals import interrupt_on_signal

# A subproblem may be much harder than the full model, so each has a time limit: a multiple of the
# time of the first infeasibility proof.
_MIN_TIME_LIMIT, _TIME_LIMIT_FACTOR = 5.0, 10

T = TypeVar("T")
BoundMap = dict[int, tuple[float, float]]  # by the ids of variables


class Bound(NamedTuple):
    variable: str
    side: str  # "lower" or "upper"
    value: float

    def __str__(self) -> str:
        return f"{self.variable} {'>=' if self.side == 'lower' else '<='} {self.value:.15g}"


@dataclass(frozen=True)
class Conflict:
    """Constraints, by name, and bounds that are proved infeasible together.

    `constraints` includes the objective if the domain of its functions is part of the conflict.
    It is `minimal` if, for each of them, a solution is known that satisfies all the others.
    """

    constraints: list[str]
    bounds: list[Bound]
    minimal: bool
    _objective_name: str | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        lines = ["These conflict:" if self.minimal else "These conflict, and fewer of them may:"]
        for name in self.constraints:
            kind = "domain of the objective" if name == self._objective_name else "constraint"
            lines.append(f"  {kind} {name}")
        return "\n".join(lines + [f"  bound {bound}" for bound in self.bounds])


def explain_infeasibility(model: Any, **options: Any) -> Conflict:
    """Find a minimal infeasible subset of a model's constraints and bounds.

    Integrality, the range of binaries and the values of fixed variables are never relaxed.

    Parameters
    ----------
    model
        An infeasible Pyomo model or block.
    **options
        The solver's options.

    Returns
    -------
    Conflict
        After `time_limit` or Ctrl-C it is still infeasible, but may not be minimal.

    Raises
    ------
    ModelError
        If `model` is not proved infeasible.
    """
    parsed = Options.parse(options, for_model=True).remove_stop_criteria(checkpoint=None)
    with interrupt_on_signal(SolveContext(parsed)) as context:
        return find_conflict(model, context, lambda component: component.name)


def find_conflict(model: Any, context: SolveContext, get_name: Callable[[Any], str]) -> Conflict:
    """Constraints are removed before bounds, as a bounded model is easier to solve."""
    components = get_active_components(model)
    full_model = extract_model(model, components=components)
    # A variable with an empty domain is a conflict even if no constraint uses it.
    problem = full_model.problem
    lower, upper = round_integer_bounds(problem.lower, problem.upper, problem.integer, 0.0)
    empty_variables = [
        variable for j, variable in enumerate(full_model.variables) if lower[j] > upper[j]
    ]
    sos_ids = {id(sos) for sos in components.sos}

    def extract_subset(selected: Sequence[Any], bounds: BoundMap | None = None) -> ExtractedModel:
        rows = [constraint for constraint in selected if id(constraint) not in sos_ids]
        sets = [constraint for constraint in selected if id(constraint) in sos_ids]
        subset = Components(None, rows, sets, empty_variables)
        return extract_model(model, for_solving=True, components=subset, bounds=bounds)

    constraints = [*components.constraints, *components.sos]
    deletion_filter = _DeletionFilter(context)
    result = deletion_filter.solve(extract_subset(constraints))
    domain: Any = None
    if result.status is not Status.INFEASIBLE and components.objective is not None:
        # A row without sides is satisfied wherever the objective is defined.
        relation = RangedExpression((None, components.objective.expr, None), (False, False))
        domain = Constraint(name=components.objective.name, expr=relation)
        domain.construct()
        constraints.append(domain)
        result = deletion_filter.solve(extract_subset(constraints))
    deletion_filter.require_infeasible(result, model.name)
    constraints = deletion_filter.find_necessary(constraints, extract_subset)
    subproblem = extract_subset(constraints)
    # Extracted for each test, as a function's reformulation depends on its argument's bounds.
    bounds = deletion_filter.find_necessary(
        _list_bounds(subproblem),
        lambda selected: extract_subset(constraints, _build_bound_map(subproblem, selected)),
    )
    return Conflict(
        [row.name if row is domain else get_name(row) for row in constraints],
        [Bound(get_name(subproblem.variables[j]), side, value) for j, side, value in bounds],
        deletion_filter.all_decided,
        None if domain is None else domain.name,
    )


@dataclass
class _DeletionFilter:
    _context: SolveContext
    _time_limit: float = math.inf
    all_decided: bool = True

    def require_infeasible(self, result: SolveResult, name: str) -> None:
        if result.solution is not None:
            raise ModelError(f"Model {name!r} is feasible, so it has no conflict.")
        if result.status is not Status.INFEASIBLE:
            reason = f"The solve ended with '{result.status.value}'. {result.message}".strip()
            raise ModelError(f"Model {name!r} was not proved infeasible. {reason}")
        self._time_limit = max(
            _MIN_TIME_LIMIT, _TIME_LIMIT_FACTOR * self._context.get_elapsed_seconds()
        )

    def find_necessary(
        self, members: list[T], build_subproblem: Callable[[list[T]], ExtractedModel]
    ) -> list[T]:
        """Remove `members` in groups, and bisect a group that is necessary for infeasibility.

        For k necessary members of n, that takes about 2k·log(n/k) solves.
        """
        necessary: list[T] = []
        pending = [members] if members else []
        while pending:
            group = pending.pop()
            untested = [member for pending_group in reversed(pending) for member in pending_group]
            if self._context.should_stop():
                self.all_decided = False
                return necessary + group + untested
            result = self.solve(build_subproblem(necessary + untested))
            if result.status is Status.INFEASIBLE:
                continue
            if len(group) > 1:
                pending += group[len(group) // 2 :], group[: len(group) // 2]
            else:
                necessary += group
                self.all_decided &= result.solution is not None
        return necessary

    def solve(self, extracted: ExtractedModel) -> SolveResult:
        subcontext = self._context.create_subcontext(
            time_limit=self._time_limit, solutions=1, method="auto"
        )
        return solve_with_options(extracted.problem, len(extracted.constraints), subcontext)


def _get_domain_bounds(problem: Problem) -> dict[str, Any]:
    """Return each column's range without its explicit bounds: [0, 1] for a binary, else free."""
    binary = problem.binary & ~problem.auxiliary
    return {"lower": np.where(binary, 0.0, -math.inf), "upper": np.where(binary, 1.0, math.inf)}


def _list_bounds(extracted: ExtractedModel) -> list[tuple[int, str, float]]:
    problem, domains = extracted.problem, _get_domain_bounds(extracted.problem)
    return [
        (j, side, float(values[j]))
        for j in range(len(extracted.variables))
        for side, values in (("lower", problem.lower), ("upper", problem.upper))
        if values[j] != domains[side][j]
    ]


def _build_bound_map(extracted: ExtractedModel, bounds: list[tuple[int, str, float]]) -> BoundMap:
    sides = _get_domain_bounds(extracted.problem)
    for j, side, value in bounds:
        sides[side][j] = value
    intervals = zip(sides["lower"].tolist(), sides["upper"].tolist(), strict=True)
    return dict(zip(map(id, extracted.variables), intervals, strict=False))
