"""The state that one solve shares among its threads: clock, limits, incumbent, bound and log."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from pyomo_gqopt._model.options import Options
from pyomo_gqopt._model.polling import poll_callbacks
from pyomo_gqopt._model.result import Progress, SolveResult, Status
from pyomo_gqopt._search.log import Log, Write, add_log_file, format_gap, format_number
from pyomo_gqopt._search.steps import Steps, delegate_steps

if TYPE_CHECKING:
    from numpy.random import Generator

_SECONDS_BETWEEN_ROWS = 1.0
_SECONDS_BETWEEN_INCUMBENT_ROWS = 0.05
_LARGE_RELATIVE_GAP = 2.0
# A solution that equals the user's cutoff up to this relative error counts, or absolute error at 0.
_CUTOFF_TOLERANCE, _ZERO_CUTOFF_TOLERANCE = 1e-7, 1e-9


@dataclass
class StopSignal:
    reason: Status | None = None


class SolveContext:
    """The limits, incumbent and bound of a solve.

    A method calls `try_solution` and `raise_bound`, polls `should_stop`, and ends with
    `build_result`. The status is derived from the incumbent and the bound, so a method cannot
    return a status that those values do not support.

    Parameters
    ----------
    options : Options
        The limits and tolerances.
    write : callable, optional
        Receives each log line. Without it, nothing is logged.
    sense : int
        1 to minimise, -1 to maximise. It multiplies the values in the log and the history.
    """

    # Tests disable this, since a good first incumbent hides incorrect pruning. Solutions then come
    # only from the search's relaxations and leaves.
    heuristics = True
    keeps_pool = False  # see PoolContext

    def __init__(self, options: Options, write: Write | None = None, sense: int = 1) -> None:
        self.options = options
        self.log = Log(add_log_file(write, options.log_file) if options.log_file else write)
        self.value = math.inf
        self.incumbent: Any = None
        self.cutoff = math.inf  # a node whose bound is at least this is pruned
        # A solution above `objective_limit` is rejected, and `cutoff` is at most `max_cutoff`.
        self.objective_limit = self.max_cutoff = math.inf
        self.sense = sense
        self.bound = -math.inf
        # Valid only for the user's model. The presolved problem may have objective values below it,
        # so a method must not round it up to the next of those values.
        self.objective_lower_bound = -math.inf
        self.nodes = 0
        self.open_nodes = 0
        # Returns a solution's objective value in the user's model, or None if it is infeasible.
        self.verify: Callable[[Any], float | None] | None = None
        self.restore: Callable[[Any], Any] = lambda x: x  # maps to the user's variables
        # Called with each incumbent's value and restored solution, in the thread that found it.
        self.on_solution: Callable[[float, Any], object] | None = None
        # For debugging: a solution of the presolved problem that the search must not cut off.
        self.known_solution: Any = None
        # For checkpoints, by portfolio member: a search to resume, and a receiver of new trees.
        self.saved_searches: dict[str, Callable[[SolveContext], Steps[None]]] = {}
        self.on_tree: Callable[[str, Any, Any], object] | None = None
        # Set by a portfolio, which credits each bound to its running member.
        self.record_bound: Callable[[SolveContext, float], None] | None = None
        # Entry 0 belongs to this context; the others are inherited.
        self._stop_signals: tuple[StopSignal, ...] = (StopSignal(),)
        self._solution_count = 0
        self._history: list[Progress] = []
        self._lock = threading.RLock()
        self._start_time = _read_clock()
        self._last_row_seconds = -math.inf

    @property
    def sense(self) -> int:
        return self._sense

    @sense.setter
    def sense(self, sense: int) -> None:
        self._sense = sense
        if (cutoff := self.options.get_signed_value("cutoff", sense)) is not None:
            tolerance = _CUTOFF_TOLERANCE * abs(cutoff) or _ZERO_CUTOFF_TOLERANCE
            self.limit_objective(cutoff + tolerance, cutoff + tolerance / 2)

    def limit_objective(self, objective_limit: float, max_cutoff: float) -> None:
        self.objective_limit, self.max_cutoff = objective_limit, max_cutoff
        self.cutoff = min(self.options.compute_cutoff(self.value), max_cutoff)

    def start_method(
        self, name: str, start: Callable[["SolveContext"], Steps[SolveResult] | SolveResult]
    ) -> Steps[SolveResult]:
        """Continue the saved search of the member `name`. If that does not suffice, `start`."""
        if resume := self.saved_searches.pop(name, None):
            yield from resume(self)
            if self.is_finished():
                return self.build_result()
        return (yield from delegate_steps(start(self)))

    def get_root(self) -> "SolveContext":
        return self

    def get_elapsed_seconds(self) -> float:
        return _read_clock() - self._start_time

    def get_remaining_seconds(self) -> float:
        return max(0.0, self.options.time_limit - self.get_elapsed_seconds())

    def get_remaining_nodes(self) -> float:
        return self.options.node_limit - self.nodes

    def get_history(self) -> tuple[Progress, ...]:
        return *self._history, self.get_progress()

    def attach_statistics(self, result: SolveResult) -> SolveResult:
        """Return the `result` of a subcontext with the node count and history of this one."""
        return replace(result, nodes=self.nodes, history=self.get_history())

    def is_finished(self) -> bool:
        return self.is_proved() or self.should_stop()

    def get_stop_reason(self) -> Status | None:
        poll_callbacks()
        for signal in self._stop_signals:
            if signal.reason:
                return signal.reason
        if self.get_elapsed_seconds() >= self.options.time_limit:
            return Status.TIME_LIMIT
        if self.nodes >= self.options.node_limit:
            return Status.NODE_LIMIT
        return None

    def should_stop(self) -> bool:
        return self.get_stop_reason() is not None

    def should_abort(self) -> bool:
        """As `should_stop`, but ignoring the node limit, which applies only to tree searches."""
        return self.get_stop_reason() not in (None, Status.NODE_LIMIT)

    def interrupt(self, reason: Status = Status.INTERRUPTED) -> None:
        self._stop_signals[0].reason = self._stop_signals[0].reason or reason

    def clear_stop_criterion(self) -> None:
        """Let work continue after a target or the solution limit, but not after an interrupt."""
        if self._stop_signals[0].reason is not Status.INTERRUPTED:
            self._stop_signals[0].reason = None

    def get_pruning_value(self) -> float:
        """Return the objective value at or above which no solution is needed."""
        return min(self.value, self.max_cutoff)

    def has_large_gap(self) -> bool:
        """Whether the gap exceeds `_LARGE_RELATIVE_GAP`, so that only better solutions can help."""
        return self.value - self.bound > _LARGE_RELATIVE_GAP * abs(self.value)

    def is_proved(self) -> bool:
        return max(self.bound, self.objective_lower_bound) >= self.cutoff

    def get_reported_bound(self) -> float:
        """Where `max_cutoff` prunes, nothing is known about the values above it."""
        limit = (
            self.max_cutoff
            if self.max_cutoff < self.options.compute_cutoff(self.value)
            else math.inf
        )
        return min(max(self.bound, self.objective_lower_bound), self.value, limit)

    def try_solution(self, value: float, solution: Any) -> bool:
        """Verify `solution` and store it if it improves the incumbent; return whether it does.

        The caller must not modify `solution` afterwards.
        """
        if not value < self.value:
            return False
        verified_value = self.verify(solution) if self.verify else float(value)
        with self._lock:
            if verified_value is None or not -math.inf < verified_value < self.value:
                return False
            if verified_value > self.objective_limit:
                return False
            self.value, self.incumbent = verified_value, solution
            self.cutoff = min(self.options.compute_cutoff(verified_value), self.max_cutoff)
            self._solution_count += 1
            if self._solution_count >= self.options.solution_limit:
                self.interrupt(Status.SOLUTION_LIMIT)
            target = self.options.get_signed_value("objective_target", self.sense)
            if target is not None and verified_value <= target:
                self.interrupt(Status.TARGET_REACHED)
            self._report_progress(improved=True)
            if self.on_solution:
                self.on_solution(verified_value, self.restore(solution))
        return True

    def discard_incumbent(self) -> None:
        """Remove an incumbent that has proved infeasible. Call this only before the search."""
        self.value, self.incumbent, self.cutoff = math.inf, None, self.max_cutoff
        self._solution_count, self._history = 0, []
        self.clear_stop_criterion()

    def evaluate_and_try(self, problem: Any, x: Any) -> bool:
        """As `try_solution`, with the value of `problem.compute_objective`."""
        return self.try_solution(problem.compute_objective(x), x)

    def is_in_pool(self, solution: Any) -> bool:
        """Whether `solution` is in the solution pool, which only a PoolContext has."""
        return False

    def raise_bound(self, bound: float) -> None:
        """Record a lower bound that is valid for the root problem; +inf proves infeasibility."""
        if self.record_bound:
            self.record_bound(self, bound)
        with self._lock:
            if bound > self.bound:
                self.bound = float(bound)
            target = self.options.get_signed_value("bound_target", self.sense)
            if target is not None and self.get_reported_bound() >= target:
                self.interrupt(Status.TARGET_REACHED)
            self._report_progress(improved=False)

    def count_nodes(self, nodes: int) -> None:
        with self._lock:
            self.nodes += int(nodes)

    def build_result(self, message: str = "") -> SolveResult:
        """Return the current result. `message` explains a stop without a proof or a limit."""
        if self.is_proved():
            no_solution = Status.CUTOFF if self.objective_limit < math.inf else Status.INFEASIBLE
            status = no_solution if self.incumbent is None else Status.OPTIMAL
        else:
            status = self.get_stop_reason() or Status.NOT_PROVED
        return SolveResult(
            status,
            self.incumbent,
            self.value,
            self.get_reported_bound(),
            self.nodes,
            "" if self.is_proved() else message,
            history=self.get_history(),
        )

    def create_subcontext(self, **changed_options: Any) -> "SolveContext":
        """Return a context without a log for a subproblem, which stops no later than this one."""
        time_limit = min(self.get_remaining_seconds(), changed_options.pop("time_limit", math.inf))
        options = self.options.remove_stop_criteria(time_limit=time_limit, **changed_options)
        subcontext = SolveContext(options)
        subcontext._stop_signals += self._stop_signals
        return subcontext

    def create_random_generator(self) -> "Generator":
        from numpy.random import default_rng  # importing the package must not import NumPy

        return default_rng(self.options.seed)

    def log_result(self, result: SolveResult) -> None:
        value, bound = self.sense * result.value, self.sense * result.bound
        self.log.info(
            f"Result: {result.status.value}; objective {format_number(value)}, "
            f"bound {format_number(bound)}, gap {format_gap(value, bound)}, "
            f"{result.nodes} nodes, {self.get_elapsed_seconds():.2f} s"
        )
        if result.message:
            self.log.info(result.message)

    def get_progress(self) -> Progress:
        bound = self.get_reported_bound()
        return Progress(
            self.get_elapsed_seconds(), self.nodes, self.sense * self.value, self.sense * bound
        )

    def _report_progress(self, improved: bool) -> None:
        progress = self.get_progress()
        is_first = improved and not (self._history and math.isfinite(self._history[-1].value))
        # The sampling interval grows geometrically, which keeps a long solve's history small.
        if improved or not self._history or progress.seconds > 1.02 * self._history[-1].seconds:
            self._history.append(progress)
        interval = _SECONDS_BETWEEN_INCUMBENT_ROWS if improved else _SECONDS_BETWEEN_ROWS
        if is_first or progress.seconds - self._last_row_seconds >= max(
            interval, 0 if improved else self._last_row_seconds / 20
        ):
            self._last_row_seconds = progress.seconds
            self.log.write_row(progress, self.open_nodes, improved)


def _read_clock() -> float:
    return time.perf_counter()
