"""Local solves between the reading of a model and its expansion."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_gqopt._interfaces.pyomo.extraction.extractor import ExtractedModel, ExtractionStopped
from pyomo_gqopt._interfaces.pyomo.extraction.scaling_suffix import read_user_scaling
from pyomo_gqopt._methods.local.early_solve import EarlySolve, needs_early_solve, run_early_solve
from pyomo_gqopt._methods.request import solve_with_options
from pyomo_gqopt._model.expression_graph import ExpressionGraph
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._search.context import SolveContext


@dataclass
class GraphStage:
    """Keeps the `unexpanded` model and its results, which remain if the expansion is stopped.

    `_add_start` returns a model with the initial values that the user asked for.
    """

    _model: Any
    _context: SolveContext
    _add_start: Callable[[ExtractedModel], ExtractedModel]
    unexpanded: ExtractedModel | None = None
    early_solve: EarlySolve | None = None
    result: SolveResult | None = None  # of `method="local"`

    def solve_graph(
        self, graph: ExpressionGraph, build_unexpanded: Callable[[], ExtractedModel]
    ) -> None:
        """Solve locally if that is due. Raise ExtractionStopped if no expansion is needed."""
        context = self._context
        if context.should_stop() or not needs_early_solve(graph, context):
            return
        if (unexpanded := build_unexpanded()).problem.sos:
            return
        self.unexpanded = unexpanded = self._add_start(unexpanded)
        scaling, row_count = read_user_scaling(self._model, unexpanded), len(graph.rows)
        context.sense = graph.sense
        context.log.info(f"Model as written: {graph.variable_count} variables, {row_count} rows")
        if context.options.method == "local":
            self.result = solve_with_options(unexpanded.problem, row_count, context, scaling)
            raise ExtractionStopped
        self.early_solve = run_early_solve(unexpanded.problem, context, scaling)
        if context.should_abort():
            raise ExtractionStopped
