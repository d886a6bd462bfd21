"""Converts a Pyomo model to an ExpressionGraph and its Problem."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base import maximize

from pyomo_gqopt._interfaces.pyomo.extraction.components import (
    Components,
    get_active_components,
    get_sos_members,
    iterate_declared_variables,
)
from pyomo_gqopt._interfaces.pyomo.extraction.domains import read_domains
from pyomo_gqopt._interfaces.pyomo.extraction.expression_walker import ExpressionWalker, read_number
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.errors import UnsupportedExpressionError
from pyomo_gqopt._model.expansion.assembly import Names, ProblemBuilder
from pyomo_gqopt._model.expansion.root_expansion import EVALUATION_ERRORS
from pyomo_gqopt._model.expression_graph import ExpressionGraph
from pyomo_gqopt._model.feasibility import extend_solution
from pyomo_gqopt._model.graph_tables import GraphTables
from pyomo_gqopt._model.names import LazyNames
from pyomo_gqopt._model.polling import PollCallback, StopCallback
from pyomo_gqopt._model.problem import Problem, Sos


class ExtractionStopped(Exception):
    """A limit or Ctrl-C ended the extraction, or the solve needs no expansion."""


class ExtractedModel(NamedTuple):
    """`variables` and `constraints` are the first columns and rows; auxiliary ones follow.

    The variables are those that the active components use, in the order of their declaration.
    A fixed variable is a constant, and has a column only as a member of an SOS.
    """

    problem: Problem
    variables: list[Any]
    constraints: list[Any]
    objective: Any  # None if the model has none
    file_values: Floats | None = None  # a model file has these in place of variable objects
    is_expanded: bool = True  # if not, the rows and the objective are only in the reference

    def read_initial_values(self) -> Floats:
        """Return the current value of each of `variables`, or NaN where it has none."""
        if self.file_values is not None:
            return self.file_values
        return np.array([variable.value for variable in self.variables], float)


# Called before the expansion, with the graph and a function that returns its unexpanded model.
GraphCallback = Callable[[ExpressionGraph, Callable[[], ExtractedModel]], None]


def extract_graph(
    builder: ProblemBuilder,
    graph: ExpressionGraph,
    create_model: Callable[[Problem], ExtractedModel],
    poll: PollCallback,
    on_graph: GraphCallback | None,
) -> ExtractedModel:
    """Call `on_graph`, and then return the model of the expanded `graph`."""

    def build_unexpanded() -> ExtractedModel:
        return create_model(builder.build_unexpanded_problem(graph))._replace(is_expanded=False)

    if on_graph:
        on_graph(graph, build_unexpanded)
    return create_model(builder.build_problem(graph, poll))


def extract_model(
    model: Any,
    should_stop: StopCallback = lambda: False,
    for_solving: bool = False,
    components: Components | None = None,
    bounds: Mapping[int, tuple[float, float]] | None = None,
) -> ExtractedModel:
    """Convert `model`, which is not modified, to a Problem.

    Raises ModelError, or ExtractionStopped once `should_stop()` is true. `for_solving` adds
    auxiliary columns that avoid cancellation in big-M rows and in factors with large offsets.
    `components` replace the model's active components. `bounds`, by variable id, override the
    declared bounds.
    """
    poll = create_poll(should_stop)
    with PauseGC():  # collections would traverse the model repeatedly and free nothing
        components = components or get_active_components(model)
        return ModelReader(model, components, bounds or {}, poll, for_solving).extract(poll)


def create_poll(should_stop: StopCallback) -> PollCallback:
    def poll() -> None:
        if should_stop():
            raise ExtractionStopped

    return poll


def add_start(extracted: ExtractedModel, values: Floats) -> ExtractedModel:
    """Return `extracted` with the `values` of its variables as `Problem.start`. NaN is missing."""
    if np.isnan(values).all():
        return extracted
    start = extend_solution(extracted.problem, values)
    start[~np.isfinite(start)] = np.nan
    return extracted._replace(problem=replace(extracted.problem, start=start))


class ModelReader:
    """Reads `components` into GraphTables. The parameters are those of `extract_model`."""

    def __init__(
        self,
        model: Any,
        components: Components,
        bounds: Mapping[int, tuple[float, float]],
        poll: PollCallback,
        for_solving: bool,
    ) -> None:
        objective, constraints, sets, extra_variables = self._components = components
        self._roots, walker = [objective, *constraints], ExpressionWalker(poll)
        self._names = Names(
            "" if objective is None else objective.name,
            LazyNames(len(constraints), lambda row: constraints[row].name),
            (),
        )
        roots = self._read_roots(walker, range(len(self._roots)))
        members = [[*map(walker.add_variable, get_sos_members(sos))] for sos in sets]
        for variable in extra_variables:
            if not variable.fixed:
                walker.add_variable(variable)
        order = _sort_variables(model, walker.variables)
        variables = self._variables = [walker.variables[k] for k in order.tolist()]
        n, columns, (nodes, terms) = len(order), order.argsort(), walker.get_tables()
        renumber_operands(terms, roots, np.arange(n, n + len(nodes)), columns)
        self._tables = GraphTables(read_domains(variables, bounds, poll), nodes, terms, roots)
        self._builder = ProblemBuilder(
            self._names._replace(variables=LazyNames(n, lambda j: variables[j].name)),
            [
                Sos(sos.level, columns[indices], sos.name)
                for sos, indices in zip(sets, members, strict=True)
                if indices
            ],
            {n + node: error for node, error in walker.errors.items()},
            for_solving,
        )

    def extract(self, poll: PollCallback, on_graph: GraphCallback | None = None) -> ExtractedModel:
        objective, constraints = self._components[:2]
        sense = -1 if objective is not None and objective.sense == maximize else 1
        return extract_graph(
            self._builder,
            self._tables.build_graph(sense),
            lambda problem: ExtractedModel(problem, self._variables, constraints, objective),
            poll,
            on_graph,
        )

    def _read_roots(self, walker: ExpressionWalker, indices: Iterable[int]) -> Floats:
        table: list[float] = []
        for index in indices:
            root = self._roots[index]
            try:
                if index:
                    lower, body, upper = root.to_bounded_expression()
                else:
                    lower, body, upper = None, 0.0 if root is None else root.expr, None
                lower = -math.inf if lower is None else read_number(lower)
                upper = math.inf if upper is None else read_number(upper)
                if not (lower < math.inf and upper > -math.inf):
                    raise UnsupportedExpressionError(f"the bounds ({lower}, {upper})")
            except EVALUATION_ERRORS as error:
                raise self._names.create_error(index - len(self._roots) - 1, error) from None
            table += lower, upper, walker.add_expression(body)
        return np.array(table).reshape(-1, 3)


def renumber_operands(terms: Floats, roots: Floats, nodes: Ints, columns: Ints) -> None:
    """Replace a walker's ids of operations by `nodes`, and those of variables by `columns`."""
    index_map = np.concatenate([nodes, columns[::-1], [-1]])
    for operands in terms[:, :2], roots[:, 2]:
        operands[:] = index_map[operands.astype(int)]


def _sort_variables(model: Any, variables: Sequence[Any]) -> Ints:
    """Return the indices of the declared variables, and then of those from outside the model."""
    ranks = {id(variable): rank for rank, variable in enumerate(iterate_declared_variables(model))}
    return np.argsort([ranks.get(id(variable), math.inf) for variable in variables], kind="stable")
