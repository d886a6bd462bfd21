"""Solves a model with lazy constraints from the user's callback, in rounds.

Each round searches the model with the rows known so far. That is a complete problem and a
relaxation, so every method and reduction applies, and its bound is valid for the full model. The
callback checks each incumbent. A round runs to optimality unless its incumbent has been rejected.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.base import Constraint, ConstraintList
from pyomo.core.expr import RangedExpression

from pyomo_gqopt._interfaces.pyomo.callbacks import CallbackDispatcher
from pyomo_gqopt._interfaces.pyomo.extraction.components import Components
from pyomo_gqopt._interfaces.pyomo.extraction.extractor import (
    ExtractedModel,
    ExtractionStopped,
    extract_model,
)
from pyomo_gqopt._interfaces.pyomo.extraction.solutions import apply_warm_start
from pyomo_gqopt._interfaces.pyomo.extraction.suffixes import add_priorities
from pyomo_gqopt._interfaces.pyomo.lazy.snapshots import snapshot_components, snapshot_relation
from pyomo_gqopt._interfaces.pyomo.lazy.variables import LazyVariables
from pyomo_gqopt._methods.request import solve_with_options
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.errors import ModelError, OptionError
from pyomo_gqopt._model.feasibility import find_violation
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import CONVERGED_STATUSES, Solution, SolveResult, Status
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.subcontext import SubContext

SeparationCallback = Callable[[Mapping[Any, float]], Any]

# After a rejection a round may double its node count, plus this, to find more rows or a solution.
_GRACE_NODES = 20
# If the relaxation is unbounded, solutions within boxes of these radii generate more rows.
_BOX_RADII = 1e3, 1e6, 1e9
_UNBOUNDED_MESSAGE = (
    "With the lazy constraints that were returned, the objective is unbounded. "
    "Give the variables bounds."
)


class LazyConstraintSolver:
    """`extracted` is the latest round's model. The context's solutions are vectors of `variables`.

    Each round reads snapshots, so the callback may change Params and fix variables.
    """

    def __init__(
        self,
        model: Any,
        components: Components,
        extracted: ExtractedModel,
        separate: SeparationCallback,
        context: SolveContext,
        dispatcher: CallbackDispatcher,
    ) -> None:
        if context.options.checkpoint:
            raise OptionError("A checkpoint cannot hold the rows of lazy_constraints.")
        if context.options.certificate:
            raise OptionError("A certificate cannot prove the rows of lazy_constraints.")
        self.extracted = extracted
        self.variables = LazyVariables(model, extracted)
        self._first_extracted = extracted
        self._model, self._components = model, snapshot_components(components)
        self._separate, self._context, self._dispatcher = separate, context, dispatcher
        self._rows = ConstraintList(name="lazy_constraints")
        self._rows.construct()
        self._acceptance_cache: dict[bytes, bool] = {}
        self._rejection_count = 0
        self._accepted: list[Solution] = []

    def solve(self) -> SolveResult:
        context, radii, round_count = self._context, list(_BOX_RADII), 0
        while True:
            round_count, rejection_count = round_count + 1, self._rejection_count
            result = self._solve_round(self.extracted.problem, is_first=round_count == 1)
            while result.status is Status.UNBOUNDED and self._rejection_count == rejection_count:
                if context.should_stop() or not radii:
                    return self._build_final_result(
                        SolveResult(Status.NOT_PROVED, message=_UNBOUNDED_MESSAGE)
                    )
                self._solve_round(self._restrict_to_box(radii[0]), is_relaxation=False)
                radii = radii[self._rejection_count == rejection_count :]
            if self._is_final(result) or context.should_stop() or not self._add_rows():
                context.log.info(f"Lazy constraints: {len(self._rows)} in {round_count} rounds")
                return self._build_final_result(result)

    def check_initial_solution(self, initial: Solution) -> Solution | None:
        """Convert from the first round's columns to the last's. None if it violates a lazy row."""
        x = self.variables.expand_columns(self._first_extracted, initial.x)
        is_accepted = self._check_candidate(x)
        self._dispatcher.raise_pending_error()
        if not (is_accepted and self._is_feasible(self.extracted, x)):
            return None
        return Solution(initial.value, self.variables.select_columns(self.extracted, x))

    def _solve_round(
        self, problem: Problem, is_relaxation: bool = True, is_first: bool = False
    ) -> SolveResult:
        context, node_limit = self._context, math.inf

        def on_solution(value: float, x: Floats) -> None:
            nonlocal node_limit
            if self._try_solution(value, x):
                node_limit = math.inf
            else:
                node_limit = min(node_limit, 2 * subcontext.nodes + _GRACE_NODES)

        def on_bound(bound: float) -> None:
            if is_relaxation:
                context.raise_bound(bound)
            if subcontext.nodes > node_limit:
                subcontext.interrupt()

        subcontext = SubContext(context, on_solution, on_bound)
        if is_first:
            subcontext.log = context.log
        row_count = len(self.extracted.constraints)
        result = self._dispatcher.run_in_worker_thread(
            lambda: solve_with_options(problem, row_count, subcontext)
        )
        for value, x in result.list_solutions():
            self._try_solution(value, x)
        self._dispatcher.raise_pending_error()
        return result

    def _try_solution(self, value: float, columns: Floats) -> bool:
        """Record a solution of the current round if the callback accepts it."""
        x = self.variables.expand_columns(self.extracted, columns)
        is_new = x.tobytes() not in self._acceptance_cache
        is_accepted = self._check_candidate(x)
        if is_new and is_accepted:
            self._accepted.append(Solution(value, x))
            self._context.try_solution(value, x)
        return is_accepted

    def _check_candidate(self, x: Floats) -> bool:
        """Whether the callback accepts `x`. It is called once for each vector."""
        key = x.tobytes()
        if key not in self._acceptance_cache:
            self._acceptance_cache[key] = bool(
                self._dispatcher.call_function(lambda: self._separate_candidate(x))
            )
            self._rejection_count += not self._acceptance_cache[key]
        return self._acceptance_cache[key]

    def _separate_candidate(self, x: Floats) -> bool:
        """Store the rows that the callback returns, and return whether `x` satisfies them all."""
        rows = self._convert_to_rows(self._separate(self.variables.build_candidate(x)))
        if not rows:
            return True
        extracted_rows = self._extract_components(Components(None, rows, []), lambda: False)
        self.variables.mark_used(extracted_rows.variables)
        return self._is_feasible(extracted_rows, x)

    def _convert_to_rows(self, returned: Any) -> list[Any]:
        rows = []
        for relation in _get_relations(returned):
            if hasattr(relation, "to_bounded_expression"):
                relation = RangedExpression(relation.to_bounded_expression(), (False, False))
            elif isinstance(relation, bool | np.bool_):  # a relation without variables
                relation = Constraint.Feasible if relation else Constraint.Infeasible
            is_relation = getattr(relation, "is_expression_type", lambda: False)()
            if not (is_relation or isinstance(relation, tuple | type)):
                raise ModelError(f"lazy_constraints returned {relation!r}, not a Pyomo relation.")
            try:
                if (row := self._rows.add(relation)) is None:
                    continue
                if (snapshot := snapshot_relation(row, self.variables.bounds)) is not None:
                    row.set_value(snapshot)
            except (ValueError, TypeError) as error:
                raise ModelError(f"lazy_constraints returned a bad relation: {error}") from None
            rows.append(row)
        return rows

    def _add_rows(self) -> bool:
        """Extract the model with the new rows and the incumbent as warm start. False at a limit."""
        context, components = self._context, self._components
        components = components._replace(
            constraints=[*components.constraints, *self._rows.values()],
            variables=self.extracted.variables,
        )
        try:
            extracted = self._extract_components(components, context.should_stop)
        except ExtractionStopped:
            return False
        self.variables.record_bounds(extracted)
        if context.incumbent is not None:
            extracted = apply_warm_start(
                extracted, self.variables.build_solution(context.incumbent)
            )
        self.extracted = extracted
        return True

    def _extract_components(
        self, components: Components, should_stop: StopCallback
    ) -> ExtractedModel:
        with self.variables.unfix_temporarily():
            bounds = self.variables.bounds
            extracted = extract_model(self._model, should_stop, True, components, bounds)
        return add_priorities(self._model, extracted)

    def _is_final(self, result: SolveResult) -> bool:
        """Whether this is the last round. A round is INTERRUPTED early to add its new rows."""
        if result.status in (Status.UNBOUNDED, Status.INTERRUPTED):
            return False
        variable_count = len(self.extracted.variables)
        # Only the best local optimum of a continuous model is proved, so others may be rejected.
        required_count = None if self.extracted.problem.integer[:variable_count].any() else 1
        return all(
            self._try_solution(value, x) for value, x in result.list_solutions()[:required_count]
        )

    def _build_final_result(self, result: SolveResult) -> SolveResult:
        context = self._context
        result = context.attach_statistics(result)
        accepted = [
            solution for solution in result.list_solutions() if self._try_solution(*solution)
        ]
        final_statuses = *CONVERGED_STATUSES, Status.INFEASIBLE, Status.CUTOFF
        if result.status in final_statuses and self._is_final(result):
            return replace(result, others=tuple(accepted[1:]))
        for value, x in sorted(self._accepted, key=lambda solution: solution.value):
            if (not accepted or value < accepted[0].value) and self._is_feasible(self.extracted, x):
                accepted = [Solution(value, self.variables.select_columns(self.extracted, x))]
                break
        value, best_x = accepted[0] if accepted else (math.inf, None)
        status = context.get_stop_reason() or Status.NOT_PROVED
        is_not_proved = result.status is Status.NOT_PROVED
        return replace(
            result,
            status=status,
            solution=best_x,
            value=value,
            bound=min(result.bound if is_not_proved else context.bound, value),
            message=result.message if is_not_proved else "",
            duals=None,
            reduced_costs=None,
            others=tuple(accepted[1:]),
        )

    def _is_feasible(self, extracted: ExtractedModel, x: Floats) -> bool:
        columns = self.variables.select_columns(extracted, x)
        return not find_violation(extracted.problem, columns, self._context.options.feasibility_tol)

    def _restrict_to_box(self, radius: float) -> Problem:
        problem = self.extracted.problem
        radii = np.where(np.arange(problem.n) < len(self.extracted.variables), radius, math.inf)
        box = problem.box
        lower, upper = np.where(np.isinf(box), problem.nearest_to_zero + [-radii, radii], box)
        return replace(problem, lower=lower, upper=upper)


def _get_relations(returned: Any) -> Iterable[Any]:
    """Return the items of the callback's result.

    A bare bool has none: it comes from `is_violated and rows` or `is_satisfied or rows`.
    """
    if returned is None or isinstance(returned, bool | np.bool_):
        return []
    if hasattr(returned, "to_bounded_expression"):  # a scalar Constraint is iterable too
        return [returned]
    if isinstance(returned, Mapping | Constraint):
        return returned.values()
    return returned if isinstance(returned, Iterable) and type(returned) is not str else [returned]
