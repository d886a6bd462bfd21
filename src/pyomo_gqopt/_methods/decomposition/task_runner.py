"""Solves a list of block tasks on threads or on the user's executor."""

import functools
import logging
import math
import pickle
import time
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import pyomo_gqopt
from pyomo_gqopt._methods.decomposition.block_solver import (
    BlockResult,
    BlockTask,
    LiftedBlock,
    solve_block,
)
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.dispatch import cancel_future
from pyomo_gqopt._search.executors import Capacity
from pyomo_gqopt._search.portfolio import suspend_work_counting
from pyomo_gqopt._search.task import check_version

_POLL_SECONDS = 0.02
_MIN_REMOTE_WORK = 100_000  # less work is not worth an executor's latency
_CHUNKS_PER_SLOT = 3
# A chunk is overdue after `_TIMEOUT_SECONDS` plus `_TIMEOUT_FACTOR` times its estimated duration.
_TIMEOUT_SECONDS, _TIMEOUT_FACTOR = 3.0, 5.0
_MIN_BACKOFF, _MAX_BACKOFF = 0.5, 30.0  # in seconds; doubles with each consecutive failure

_logger = logging.getLogger("pyomo_gqopt")


class TaskRunner:
    """A task that the executor fails or delays is solved in this thread, with the same result."""

    def __init__(self, context: SolveContext) -> None:
        self._context, options = context, context.options
        self._executor = options.executor
        self._capacity = Capacity(self._executor, options.threads) if self._executor else None
        self._threads = ThreadPoolExecutor(options.threads, "gqopt-block")
        # An empty chunk, whose result shows that a worker has started.
        self._probe: Future[list[BlockResult]] | None = None
        self._backoff, self._retry_time, self._has_logged_failure = 0.0, 0.0, False
        # A block is pickled once, and a worker unpickles it once. It outlives this runner.
        self._key, self._pickled_blocks = uuid.uuid4().hex, dict[int, bytes]()
        self.remote_task_count = 0

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        if self._capacity:
            self._capacity.close()
        if self._probe:
            cancel_future(self._probe, _POLL_SECONDS)

    def get_slot_count(self) -> int:
        return (
            max(self._capacity.task_count, 1) if self._capacity else self._context.options.threads
        )

    def solve_tasks(self, tasks: list[BlockTask], estimated_work: float) -> list[BlockResult]:
        """Return a result for each task. After a stop, an unsolved task has the bound −∞."""
        if self._executor and estimated_work >= _MIN_REMOTE_WORK and self._is_executor_ready():
            return self._solve_remotely(tasks, estimated_work)
        if self._executor or self._context.options.threads == 1:
            return self._solve_serially(tasks)
        futures = [self._threads.submit(_solve_unless_stopped, t, self._context) for t in tasks]
        for future in reversed(futures):
            while wait([future], _POLL_SECONDS).not_done:
                self._context.should_stop()  # delivers the user's callbacks
        return [future.result() for future in futures]

    def _solve_serially(self, tasks: list[BlockTask]) -> list[BlockResult]:
        with suspend_work_counting():
            return [_solve_unless_stopped(task, self._context) for task in tasks]

    def _is_executor_ready(self) -> bool:
        if self._probe is None and time.monotonic() >= self._retry_time:
            self._probe = self._submit_chunk([])
        return bool(self._probe and self._probe.done() and self._read_chunk(self._probe) == [])

    def _solve_remotely(self, tasks: list[BlockTask], estimated_work: float) -> list[BlockResult]:
        count = min(len(tasks), _CHUNKS_PER_SLOT * self.get_slot_count())
        results = [_UNSOLVED] * len(tasks)
        chunks = [slice(index, None, count) for index in range(count)]
        pending = {self._submit_chunk(tasks[chunk]): chunk for chunk in chunks}
        timeout = _TIMEOUT_SECONDS + _TIMEOUT_FACTOR * 1e-6 * estimated_work / count
        deadline, failed = time.monotonic() + timeout, list[slice]()
        try:
            while pending and not self._context.should_stop():
                for future in wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                    chunk, deadline = pending.pop(future), time.monotonic() + timeout
                    if (chunk_results := self._read_chunk(future)) is None:
                        failed.append(chunk)
                    else:
                        results[chunk] = chunk_results
                        self.remote_task_count += len(chunk_results)
                if time.monotonic() > deadline:
                    self._handle_failure(TimeoutError(f"no result within {timeout:.1f} s"))
                    break
        finally:
            for future in pending:
                cancel_future(future, _POLL_SECONDS / count)
        if not (failed or pending):
            self._backoff = 0.0
        for chunk in (*failed, *pending.values()):
            results[chunk] = self._solve_serially(tasks[chunk])
        return results

    def _submit_chunk(self, tasks: list[BlockTask]) -> Future[list[BlockResult]]:
        context, executor = self._context, self._executor
        assert executor is not None
        options = context.options.remove_stop_criteria(
            time_limit=context.get_remaining_seconds(), node_limit=math.inf, executor=None
        )
        for block, *_ in tasks:
            if id(block) not in self._pickled_blocks:
                self._pickled_blocks[id(block)] = pickle.dumps(block)
        packed_tasks = [(self._pickled_blocks[id(block)], fields) for block, *fields in tasks]
        chunk = pickle.dumps((self._key, packed_tasks, options, context.heuristics))
        try:
            return executor.submit(solve_chunk, pyomo_gqopt.__version__, chunk)
        except Exception as error:  # each kind of executor has its own error for being closed
            future: Future[list[BlockResult]] = Future()
            future.set_exception(error)
            return future

    def _read_chunk(self, future: Future[list[BlockResult]]) -> list[BlockResult] | None:
        try:
            return future.result()
        except Exception as error:  # an error of the search itself recurs in the local solve
            self._handle_failure(error)
            return None

    def _handle_failure(self, error: BaseException) -> None:
        self._backoff = min(max(2 * self._backoff, _MIN_BACKOFF), _MAX_BACKOFF)
        self._probe, self._retry_time = None, time.monotonic() + self._backoff
        if not self._has_logged_failure:
            self._has_logged_failure = True
            message = f"A task failed, and its blocks are solved locally: {error!r}"
            self._context.log.info(message)
            _logger.warning(message)


_UNSOLVED = BlockResult(-math.inf, [], False, 0.0)


def solve_chunk(version: str, chunk: bytes) -> list[BlockResult]:
    """The function that an executor's worker runs."""
    check_version(version)
    key, packed_tasks, options, uses_heuristics = pickle.loads(chunk)
    load_block = _get_block_loader(key)
    tasks = [BlockTask(load_block(block), *fields) for block, fields in packed_tasks]
    context = SolveContext(options)
    context.heuristics = uses_heuristics
    return [_solve_unless_stopped(task, context) for task in tasks]


@functools.lru_cache(maxsize=1)
def _get_block_loader(key: str) -> Callable[[bytes], LiftedBlock]:
    """Return a caching `pickle.loads`. A new `key` releases the blocks of the previous solve."""
    return functools.cache(pickle.loads)


def _solve_unless_stopped(task: BlockTask, context: SolveContext) -> BlockResult:
    return _UNSOLVED if context.should_stop() else solve_block(task, context)
