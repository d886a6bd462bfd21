"""The first bound of a large model, in work that is linear in its size.

It precedes the root's heuristics, since a local solve may use the whole time limit.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from pyomo_gqopt._methods.spatial.worker_context import WorkerContext
from pyomo_gqopt._model.ranges import bound_activities
from pyomo_gqopt._numerics.simplex.model import LpDriver
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._search.work_counter import WorkCounter
from pyomo_gqopt._subsolvers.lp import first_order
from pyomo_gqopt._subsolvers.lp.crash import extend_basis
from pyomo_gqopt._subsolvers.lp.engine import HybridEngine, export_program
from pyomo_gqopt._subsolvers.lp.interface import LinearProgram

LP_SLICE_WORK = 50_000
# The simplex method's work: an offset, and a multiple of the relaxation's size.
_SIMPLEX_WORK, _SIMPLEX_WORK_PER_ENTRY = 200_000, 0.5
_MAX_ROUNDS, _MAX_WORK_PER_ENTRY = 10, 6.0  # beyond either, no round is started
_MANY_CUTS_FRACTION = 0.05  # of the columns: so many envelope cuts get a round even after a stall
_MAX_BATCHES = 12  # of first-order iterations, in a round
_MAX_INTERIOR_POINT_FACTOR = 3  # of the work of such a round
# Fractions of the bound: the LP's gap at which a round ends, and the least increase for another.
_MAX_LP_GAP, _MIN_INCREASE = 0.01, 0.005


@contextmanager
def suspend_heuristics(counter: WorkCounter) -> Iterator[None]:
    """Run no heuristic at the polls of `counter`. On a large model, one call can take seconds."""
    callback, counter.background_callback = counter.background_callback, None
    try:
        yield
    finally:
        counter.background_callback = callback


class EarlyBound:
    """Separates and solves the LP in rounds.

    Once the simplex method's budget is spent, the interior-point method solves an LP with low
    fill-in, and the first-order method approximates any other.
    `bound` is valid in the root box at any time. `has_converged` once it has risen and stalled.
    """

    def __init__(self, worker_context: WorkerContext) -> None:
        self._worker_context, self._counter = worker_context, worker_context.work_counter
        self._relaxation, lifted = worker_context.relaxation, worker_context.lifted
        self._size = lifted.width + len(lifted.sums.values) + 3 * len(lifted.products.first)
        self._initial_work = self._counter.work
        self._iterate: first_order.Iterate | None = None
        self.bound, self.has_converged = self._compute_interval_bound(), False

    def run_rounds(self) -> Steps[None]:
        worker_context, interval_bound = self._worker_context, self.bound
        # On a pure integer model the heuristics need no local solve, so they are cheap.
        is_integer = worker_context.lifted.presolved_problem.integer.all()
        with nullcontext() if is_integer else suspend_heuristics(self._counter):
            for _ in range(_MAX_ROUNDS):
                previous_bound = self.bound
                yield from self._solve_lp()
                is_stalled = self.bound <= previous_bound + _MIN_INCREASE * abs(self.bound)
                self.has_converged = is_stalled and self.bound > interval_bound
                if not self._should_continue():
                    break
                envelope_count = worker_context.envelopes.add_violated_cuts()
                cut_count = envelope_count + worker_context.pool.add_violated_cuts()
                has_few_envelopes = (
                    envelope_count < _MANY_CUTS_FRACTION * worker_context.lifted.width
                )
                if not cut_count or (is_stalled and has_few_envelopes):
                    break
        if self._iterate is not None and isinstance(
            engine := self._relaxation.engine, HybridEngine
        ):
            engine.skip_simplex()  # its basis is several rounds behind

    def _compute_interval_bound(self) -> float:
        """Bound the cost over the box. An LP that stops in its first phase proves nothing."""
        lifted = self._worker_context.lifted
        columns = np.flatnonzero(lifted.cost)
        terms = np.zeros(len(columns), int), columns, -1, lifted.scale * lifted.cost[columns]
        lower, upper = self._worker_context.domain.box
        (low,), _ = bound_activities(terms, lower, upper, 1)
        return float(low) + lifted.problem.constant

    def _solve_lp(self) -> Steps[None]:
        if self._iterate is None:
            self._extend_basis()
            yield from self._run_engine()
        if not (self._relaxation.is_paused and self._is_gap_open()):
            return
        engine, program = self._relaxation.engine, export_program(self._worker_context.rows.lp)
        if self._iterate is None and isinstance(engine, HybridEngine) and _has_low_fill_in(program):
            engine.skip_simplex()
            yield from self._run_engine()
        if self._relaxation.is_paused and np.isfinite(program.upper - program.lower).all():
            yield from self._run_first_order(program)

    def _extend_basis(self) -> None:
        relaxation, worker_context = self._relaxation, self._worker_context
        program, lifted = export_program(worker_context.rows.lp), worker_context.lifted
        is_auxiliary = np.ones(lifted.width, bool)
        is_auxiliary[: lifted.problem.n] = lifted.problem.auxiliary
        lower, upper = worker_context.domain.box
        x = relaxation.solution if relaxation.has_solution else None
        x = np.where(program.cost < 0, upper, lower) if x is None else x
        driver = LpDriver(relaxation.engine)
        driver.set_statuses(extend_basis(program, driver.get_statuses(), x, is_auxiliary))

    def _run_engine(self) -> Steps[None]:
        """Run at least one slice, and continue while the simplex method's budget lasts."""
        work_limit = self._initial_work + _SIMPLEX_WORK + _SIMPLEX_WORK_PER_ENTRY * self._size
        while True:
            self.bound = max(self.bound, self._relaxation.compute_bound(LP_SLICE_WORK))
            yield
            is_paused = self._relaxation.is_paused
            if not (is_paused and self._is_gap_open() and self._counter.work < work_limit):
                return

    def _run_first_order(self, program: LinearProgram) -> Steps[None]:
        lifted = self._worker_context.lifted
        iterates = first_order.generate_iterates(program, self._iterate)
        for iterate in itertools.islice(iterates, _MAX_BATCHES):
            self._iterate = iterate
            self._counter.work += first_order.estimate_batch_work(program)
            bound = self._relaxation.load_solution(iterate.x, iterate.duals)
            self.bound = max(self.bound, bound)
            if run_heuristics := self._counter.background_callback:
                run_heuristics()
            yield
            value = lifted.scale * float(program.cost @ iterate.x) + lifted.problem.constant
            has_converged = bound > -math.inf and abs(value - bound) <= _MAX_LP_GAP * abs(bound)
            if has_converged or not self._is_gap_open():
                return

    def _should_continue(self) -> bool:
        work_limit = self._initial_work + _SIMPLEX_WORK + _MAX_WORK_PER_ENTRY * self._size
        is_within_budget = self._counter.work < work_limit
        return is_within_budget and self._relaxation.has_solution and self._is_gap_open()

    def _is_gap_open(self) -> bool:
        counter = self._counter
        counter.refresh()
        counter.raise_recorded_error()
        return self.bound < counter.cutoff and not counter.context.is_finished()


def _has_low_fill_in(program: LinearProgram) -> bool:
    """Return whether an interior-point solve costs no more than a few first-order rounds."""
    from pyomo_gqopt._subsolvers.lp.interior_point import estimate_work

    round_work = _MAX_BATCHES * first_order.estimate_batch_work(program)
    return estimate_work(program) <= _MAX_INTERIOR_POINT_FACTOR * round_work
