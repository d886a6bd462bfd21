"""One run of HiGHS on an LP or MILP. It imports little, so that a child process starts quickly."""

import math
import time
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._subsolvers.highs_scheduler import create_highs, isolate_scheduler
from pyomo_gqopt._subsolvers.milp.interface import MilpParameters, MilpReport, MilpStatus

_SECONDS_BETWEEN_REPORTS = 0.05
_MIN_FEASIBILITY_JUMP_SIZE = 2000  # variables and nonzeros: below it, the root LP ends sooner
_MIN_POLLS_BETWEEN_PAUSES, _PAUSE_GROWTH = 100, 1.05

_Status = highspy.HighsModelStatus
_STATUS_MAP = {
    _Status.kOptimal: MilpStatus.SOLVED,
    _Status.kInfeasible: MilpStatus.INFEASIBLE,
    _Status.kUnbounded: MilpStatus.NO_OPTIMUM,
    _Status.kUnboundedOrInfeasible: MilpStatus.NO_OPTIMUM,
    _Status.kTimeLimit: MilpStatus.STOPPED,
    _Status.kSolutionLimit: MilpStatus.STOPPED,
    _Status.kInterrupt: MilpStatus.STOPPED,
}


class HighsModel(NamedTuple):
    """The fields up to `integer` are the last arguments of `Highs.passModel`, in its order."""

    constant: float
    c: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    indptr: Ints
    indices: Ints
    values: Floats
    integer: Ints
    start: Floats | None


def run_highs(model: HighsModel, call: MilpParameters) -> MilpReport:
    """`call.should_stop` is polled at every iteration, so it must be cheap."""
    callbacks = _Callbacks(call)
    try:
        jumps = len(model.c) + len(model.values) >= _MIN_FEASIBILITY_JUMP_SIZE
        highs = create_highs(mip_heuristic_run_feasibility_jump=jumps, **_build_options(call))
        if _pass_model(highs, model) == highspy.HighsStatus.kError:
            return MilpReport(MilpStatus.FAILED)
        for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
            callback.subscribe(callbacks.poll_stop)
        highs.cbMipInterrupt.subscribe(callbacks.on_node)
        highs.cbMipImprovingSolution.subscribe(callbacks.on_solution)
        with isolate_scheduler():
            highs.run()
        report = _read_report(highs, model)
    except RuntimeError:  # a C++ exception
        report = MilpReport(MilpStatus.FAILED)
    if callbacks.error:
        raise callbacks.error
    return report


class _Callbacks:
    def __init__(self, call: MilpParameters) -> None:
        self.error: Exception | None = None
        self._call = call
        self._next_report_time = self._reported_bound = -math.inf
        self._poll_count, self._next_pause_count = 0, float(_MIN_POLLS_BETWEEN_PAUSES)

    def poll_stop(self, event: Any) -> None:
        if self.error or self._call.should_stop():
            event.interrupt()

    def on_node(self, event: Any) -> None:
        self.poll_stop(event)
        bound, nodes = event.data_out.mip_dual_bound, event.data_out.mip_node_count
        # At the root the next callback may be seconds away, so every new bound is reported.
        is_new_root_bound = nodes == 0 and bound > self._reported_bound
        self._poll_count += 1
        is_pause_point = is_new_root_bound or self._poll_count >= self._next_pause_count
        if is_pause_point:
            self._next_pause_count = _PAUSE_GROWTH * self._poll_count + _MIN_POLLS_BETWEEN_PAUSES
        if is_pause_point or time.perf_counter() > self._next_report_time:
            self._next_report_time = time.perf_counter() + _SECONDS_BETWEEN_REPORTS
            self._reported_bound = bound
            poll_count = self._poll_count if is_pause_point else 0
            self._send_report(MilpReport(MilpStatus.STOPPED, None, bound, nodes, None, poll_count))

    def on_solution(self, event: Any) -> None:
        self._send_report(MilpReport(MilpStatus.STOPPED, np.array(event.data_out.mip_solution)))

    def _send_report(self, report: MilpReport) -> None:
        try:
            self._call.on_progress(report)
        except Exception as error:  # inside HiGHS it would be reported as a solver failure
            self.error = error


def _build_options(call: MilpParameters) -> dict[str, Any]:
    options: dict[str, Any] = {
        "threads": call.threads,
        "random_seed": call.seed,
        "time_limit": float(call.seconds),
        "mip_max_nodes": int(min(call.nodes, 2**31 - 1)),
        "mip_rel_gap": call.rel_gap,
        "mip_abs_gap": call.abs_gap,
        "small_matrix_value": 1e-12,
    }
    if call.strict:
        kinds = ("primal", "dual", "mip")
        options |= {f"{kind}_feasibility_tolerance": 1e-10 for kind in kinds}
        options |= {"presolve": "off", "infinite_bound": math.inf}
    return options


def _pass_model(highs: Any, model: HighsModel) -> Any:
    status = highs.passModel(
        len(model.c),
        len(model.row_lower),
        len(model.values),
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        *model[:-1],
    )
    if model.start is not None and model.integer.any():
        indices = np.flatnonzero(np.isfinite(model.start)).astype(np.int32)
        highs.setSolution(len(indices), indices, model.start[indices])
    return status


def _read_report(highs: Any, model: HighsModel) -> MilpReport:
    status = _STATUS_MAP.get(highs.getModelStatus(), MilpStatus.FAILED)
    solution, info = highs.getSolution(), highs.getInfo()
    x = np.array(solution.col_value) if solution.value_valid else None
    if not model.integer.any():
        duals = np.array(solution.row_dual) if solution.dual_valid else None
        return MilpReport(status, x, duals=duals)
    has_bound = info.valid and status in (MilpStatus.SOLVED, MilpStatus.STOPPED)
    bound = info.mip_dual_bound if has_bound and info.mip_node_count >= 0 else -math.inf
    return MilpReport(status, x, bound, max(info.mip_node_count, 0))
