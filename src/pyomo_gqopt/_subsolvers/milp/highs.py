"""One LP or MILP on HiGHS, in this process if it is fast, otherwise in a child process.

HiGHS polls for an interrupt neither in presolve nor in a MILP's root LP and sub-MIPs, which can
take many seconds. A child process can be killed there. It can also be suspended, so that another
method gets a time slice.
"""

import contextlib
import threading
from functools import partial

import numpy as np

from pyomo_gqopt._model.matrices import cast_index_arrays
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._subsolvers.child_process import ChildProcess, is_stop_requested, send_progress
from pyomo_gqopt._subsolvers.convex.interruptible import run_interruptibly
from pyomo_gqopt._subsolvers.milp.highs_session import HighsModel, run_highs
from pyomo_gqopt._subsolvers.milp.interface import MilpParameters, MilpReport, MilpStatus

_MAX_IN_PROCESS_SIZE = 20_000  # variables and nonzeros
_MAX_IN_PROCESS_SECONDS = 0.2  # for a MILP; about twice what it takes to start a child process
_GRACE_SECONDS = 0.2


def solve(problem: Problem, call: MilpParameters) -> Steps[MilpReport]:
    """The child repeats the first attempt's search, so the result does not depend on timing."""
    model, progress = _build_model(problem), _Progress(call)
    try:
        if problem.n + problem.A.nnz <= _MAX_IN_PROCESS_SIZE:
            is_capped = problem.integer.any() and call.seconds > _MAX_IN_PROCESS_SECONDS
            capped_call = call._replace(seconds=_MAX_IN_PROCESS_SECONDS) if is_capped else call
            report = _solve_in_thread(model, capped_call, progress)
            is_unfinished = report.status is MilpStatus.STOPPED and report.nodes < call.nodes
            if not (is_capped and is_unfinished) or call.should_stop():
                return report
        with contextlib.suppress(ChildProcessError):
            return (yield from _solve_in_child(model, call, progress))
        return progress.best if call.should_stop() else _solve_in_thread(model, call, progress)
    finally:
        progress.close()


class _Progress:
    """Forwards reports until it is closed, and keeps a result for a search that is killed."""

    def __init__(self, call: MilpParameters) -> None:
        self.best = MilpReport(MilpStatus.STOPPED)
        self.is_closed = False
        self._on_progress = call.on_progress
        self._lock = threading.Lock()

    def forward_report(self, report: MilpReport) -> None:
        with self._lock:
            if not self.is_closed:
                solution = self.best.solution if report.solution is None else report.solution
                bound = max(self.best.bound, report.bound)
                nodes = max(self.best.nodes, report.nodes)
                self.best = MilpReport(MilpStatus.STOPPED, solution, bound, nodes)
                self._on_progress(report)

    def close(self) -> None:
        with self._lock:
            self.is_closed = True


def _solve_in_thread(model: HighsModel, call: MilpParameters, progress: _Progress) -> MilpReport:
    """Only the caller's thread polls the limits, which is too slow for each simplex iteration."""
    stop_requested = threading.Event()

    def poll_limits() -> bool:
        if call.should_stop():
            stop_requested.set()
        return stop_requested.is_set()

    inner = call._replace(
        should_stop=lambda: stop_requested.is_set() or progress.is_closed,
        on_progress=progress.forward_report,
    )
    return run_interruptibly(partial(run_highs, model, inner), poll_limits) or progress.best


def _solve_in_child(
    model: HighsModel, call: MilpParameters, progress: _Progress
) -> Steps[MilpReport]:
    inner = call._replace(should_stop=is_stop_requested, on_progress=send_progress)
    with ChildProcess() as child:
        run_model = partial(run_highs, model, inner)
        reports = child.iterate_progress(run_model, call.should_stop, _GRACE_SECONDS)
        with contextlib.closing(reports):
            try:
                while True:
                    progress.forward_report(report := next(reports))
                    if report.poll_count:
                        yield
            except StopIteration as finished:
                return finished.value or progress.best


def _build_model(problem: Problem) -> HighsModel:
    return HighsModel(
        problem.constant,
        problem.c,
        problem.lower,
        problem.upper,
        problem.row_lower,
        problem.row_upper,
        *cast_index_arrays(problem.A),
        problem.A.data,
        problem.integer.astype(np.int32),
        problem.start,
    )
