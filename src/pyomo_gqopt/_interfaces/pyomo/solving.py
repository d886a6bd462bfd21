"""One solve of a Pyomo model: extraction, search and verification of the result."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from pyomo_gqopt._interfaces.pyomo.callbacks import CallbackDispatcher, Event
from pyomo_gqopt._interfaces.pyomo.extraction.components import (
    Components,
    iterate_declared_variables,
)
from pyomo_gqopt._interfaces.pyomo.extraction.extractor import (
    ExtractedModel,
    ExtractionStopped,
    GraphCallback,
    add_start,
    create_poll,
)
from pyomo_gqopt._interfaces.pyomo.extraction.scaling_suffix import read_user_scaling
from pyomo_gqopt._interfaces.pyomo.extraction.solutions import (
    add_previous_solution,
    build_solution_map,
)
from pyomo_gqopt._interfaces.pyomo.extraction.suffixes import add_priorities
from pyomo_gqopt._interfaces.pyomo.graph_solving import GraphStage
from pyomo_gqopt._interfaces.pyomo.lazy.rows import LazyConstraintSolver, SeparationCallback
from pyomo_gqopt._interfaces.pyomo.solution_loader import GqoptSolutionLoader
from pyomo_gqopt._methods.local.early_solve import EarlySolve
from pyomo_gqopt._methods.local.initial_solution import check_start, merge_solution
from pyomo_gqopt._methods.request import solve_with_options
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.polling import StopCallback
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._subsolvers.gurobi_licence import require_gurobi

# After a time limit or an interrupt, extraction may take this long to check initial values.
_EXTRACTION_GRACE_SECONDS = 0.5


class SolveRequest(NamedTuple):
    model: Any
    components: Components
    # Whether to start from the variables' values. With None, a better `start` replaces them.
    warm_start: bool | None
    start: Mapping[Any, float] | None
    callback: Callable[[Event], object] | None
    separate: SeparationCallback | None
    extract: Callable[[Components, Callable[[], None], GraphCallback | None], ExtractedModel]


def solve_model(job: SolveRequest, context: SolveContext, timer: Any) -> GqoptSolutionLoader:
    model, components = job.model, job.components
    tolerance = context.options.feasibility_tol
    add_requested_start = functools.partial(_add_requested_start, job, tolerance)
    stage = GraphStage(model, context, add_requested_start)
    # A callback's events and lazy rows need the expanded model.
    on_graph = None if job.callback or job.separate else stage.solve_graph
    with _time_section(timer, "extract"):
        try:
            poll = create_poll(_build_extraction_stop_check(job, context))
            extracted = job.extract(components, poll, on_graph)
        except ExtractionStopped:
            result = stage.result or context.build_result("Stopped while the model was being read.")
            context.log_result(result)
            return GqoptSolutionLoader(model, components, stage.unexpanded, result, context.options)
    extracted = add_requested_start(add_priorities(model, extracted))
    if context.options.subsolver == "gurobi":
        require_gurobi(extracted.problem.n, extracted.problem.m)
    context.sense = extracted.problem.sense
    context.log.info(f"Model: {extracted.problem.format_summary()}")
    with _time_section(timer, "solve"):
        extra_values = []
        dispatcher = CallbackDispatcher(context, job.callback)
        if job.separate:
            initial = check_start(extracted.problem, extracted.problem.start, tolerance)
            lazy = LazyConstraintSolver(
                model, components, extracted, job.separate, context, dispatcher
            )
            result = _search_with_events(
                job, context, dispatcher, lazy.solve, lazy.variables.build_solution
            )
            initial = initial and lazy.check_initial_solution(initial)
            extracted = lazy.extracted
            extra_values = lazy.variables.get_used_defaults(extracted)
            if initial:
                result = merge_solution(extracted.problem, result, initial, context)
        else:
            result = _run_search(job, extracted, context, dispatcher, stage.early_solve)
        context.log_result(result)
        return GqoptSolutionLoader(
            model, components, extracted, result, context.options, extra_values
        )


def _add_requested_start(
    job: SolveRequest, tolerance: float, extracted: ExtractedModel
) -> ExtractedModel:
    if job.warm_start is not False:
        extracted = add_start(extracted, extracted.read_initial_values())
    if job.start and not job.warm_start:
        return add_previous_solution(extracted, job.start, tolerance)
    return extracted


def _build_extraction_stop_check(job: SolveRequest, context: SolveContext) -> StopCallback:
    @functools.cache
    def get_deadline() -> float:
        has_initial_values = job.warm_start is not False and any(
            variable.value is not None and not variable.fixed
            for variable in iterate_declared_variables(job.model)
        )
        return context.get_elapsed_seconds() + _EXTRACTION_GRACE_SECONDS * has_initial_values

    return lambda: context.should_abort() and get_deadline() <= context.get_elapsed_seconds()


def _run_search(
    job: SolveRequest,
    extracted: ExtractedModel,
    context: SolveContext,
    dispatcher: CallbackDispatcher,
    early_solve: EarlySolve | None,
) -> SolveResult:
    scaling, row_count = read_user_scaling(job.model, extracted), len(extracted.constraints)

    def solve() -> SolveResult:
        return solve_with_options(extracted.problem, row_count, context, scaling, early_solve)

    def search() -> SolveResult:
        if not context.options.certificate:
            return solve()
        from pyomo_gqopt._methods.certification.request import solve_with_certificate

        return solve_with_certificate(extracted.problem, context, solve)

    if not job.callback:
        return search()
    declared = [*iterate_declared_variables(job.model)]
    # Gurobi's calls block the thread and do not poll for callbacks.
    run_with_callbacks = (
        dispatcher.run_in_worker_thread
        if context.options.subsolver == "gurobi"
        else dispatcher.run_in_caller_thread
    )
    return _search_with_events(
        job,
        context,
        dispatcher,
        lambda: run_with_callbacks(search),
        lambda x: build_solution_map(extracted.variables, x, declared),
    )


def _search_with_events(
    job: SolveRequest,
    context: SolveContext,
    dispatcher: CallbackDispatcher,
    search: Callable[[], SolveResult],
    build_solution: Callable[[Floats], Mapping[Any, float]],
) -> SolveResult:
    if job.callback:
        context.on_solution = lambda value, x: dispatcher.report_event(lambda: build_solution(x))
    result = search()
    dispatcher.report_event()
    dispatcher.raise_pending_error()
    return result


@contextlib.contextmanager
def _time_section(timer: Any, name: str) -> Iterator[None]:
    timer.start(name)
    try:
        yield
    finally:
        timer.stop(name)
