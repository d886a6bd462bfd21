"""Enforces a time limit on library calls that cannot be interrupted."""

import atexit
import math
import threading
import time
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from pyomo_gqopt._model.polling import StopCallback

Result = TypeVar("Result")

_POLL_SECONDS = 0.05
_MAX_DIRECT_CALL_SIZE = 5_000
_STOP_SECONDS = 0.5
_GRACE_SECONDS = 1.0

_threads: weakref.WeakSet[threading.Thread] = weakref.WeakSet()


def run_interruptibly(
    call: Callable[[], Result], stop: StopCallback, size: float = math.inf
) -> Result | None:
    """Return `call()`, or None if it has not returned within `_STOP_SECONDS` of `stop()`.

    `size` is the problem's number of entries. The call must release the GIL, as NumPy's LAPACK
    functions do and most of SciPy's do not.
    """
    if size <= _MAX_DIRECT_CALL_SIZE:
        return call()
    future: Future[Result] = Future()

    def run_call() -> None:
        try:
            future.set_result(call())
        except BaseException as error:  # raised again in the caller
            future.set_exception(error)

    thread = threading.Thread(target=run_call, daemon=True)
    thread.start()
    _threads.add(thread)
    while not wait([future], _POLL_SECONDS).done and not stop():
        pass
    thread.join(_STOP_SECONDS)
    return future.result() if future.done() else None


@atexit.register
def _join_threads() -> None:
    """Join the threads: C++ code aborts the process if it calls Python during shutdown."""
    deadline = time.monotonic() + _GRACE_SECONDS
    for thread in list(_threads):
        thread.join(max(0.0, deadline - time.monotonic()))
