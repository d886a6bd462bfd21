"""Runs calls in a second Python process, which a limit or Ctrl-C kills.

It is for code that holds the GIL, installs a SIGINT handler or cannot be interrupted. Unlike
multiprocessing, it neither forks nor runs the user's script again, and it also works inside a
pool's worker.
"""

import contextlib
import enum
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Generator
from typing import IO, Any, TypeVar

import pyomo_gqopt
from pyomo_gqopt._model.polling import StopCallback

Result = TypeVar("Result")

_POLL_SECONDS = 0.05
_STOP_REQUEST, _RESUME_REQUEST = None, True
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# The package's __init__ is not run, since it would spend a second on importing Pyomo.
_STARTUP_SCRIPT = """
import sys, types
package = sys.modules["pyomo_gqopt"] = types.ModuleType("pyomo_gqopt")
_, package.__version__, directory, *sys.path = sys.argv
package.__path__ = [directory]
from pyomo_gqopt._subsolvers.child_process import serve
serve()
"""


class _ResponseKind(enum.Enum):
    PROGRESS = enum.auto()
    RESULT = enum.auto()
    ERROR = enum.auto()
    END_OF_FILE = enum.auto()


class ChildProcess:
    """Runs one call at a time. The process starts at the first call, and ends with `close`."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def call(
        self,
        function: Callable[[], Result],
        stop: StopCallback,
        on_progress: Callable[[Any], object] = lambda message: None,
        grace_seconds: float = 0.0,
    ) -> Result | None:
        """Return `function()`, or None if it is killed. Raise ChildProcessError if it crashes.

        Once `stop()` is true, so is `is_stop_requested()` in the child, and `function` has
        `grace_seconds` to return. Messages passed to `send_progress` go to `on_progress` in the
        caller's thread.
        """
        messages = self.iterate_progress(function, stop, grace_seconds)
        with contextlib.closing(messages):
            try:
                while True:
                    on_progress(next(messages))
            except StopIteration as finished:
                return finished.value

    def iterate_progress(
        self, function: Callable[[], Result], stop: StopCallback, grace_seconds: float
    ) -> Generator[Any, None, Result | None]:
        """Like `call`, but yield the messages. The child waits while this is suspended."""
        process = self._process = self._process or _start_process()
        exchange, response = _Exchange(process, pickle.dumps(function)), None
        exchange.start()
        try:
            response = yield from exchange.wait_for_response(stop, grace_seconds)
        finally:
            if response is None:
                process.kill()  # which ends the exchange's read or write
                exchange.join()
                self.close()
        if response is None:
            return None
        exchange.join()
        kind, value = response
        if kind is _ResponseKind.ERROR:
            raise value
        return value

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            with contextlib.suppress(OSError), process:  # closes the pipes, which may be broken
                pass

    def __enter__(self) -> "ChildProcess":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def call_in_child(function: Callable[[], Result], stop: StopCallback) -> Result | None:
    """Return `function()` from a new process, or None if that is stopped or crashes."""
    try:
        with ChildProcess() as child:
            return child.call(function, stop)
    except ChildProcessError:  # it crashed, or was killed when out of memory
        return None


def _start_process() -> "subprocess.Popen[bytes]":
    paths = [path for path in sys.path if isinstance(path, str)]
    arguments = [pyomo_gqopt.__version__, pyomo_gqopt.__path__[0], *paths]
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _STARTUP_SCRIPT, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            # A terminal sends SIGINT to the process group, and only the parent must handle it.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    except OSError as error:
        raise ChildProcessError(f"a child process could not be started: {error}") from error


class _Exchange(threading.Thread):
    """Writes one request and reads its replies, so that the caller never blocks on a pipe."""

    def __init__(self, process: "subprocess.Popen[bytes]", request: bytes) -> None:
        super().__init__(daemon=True)
        assert process.stdin and process.stdout
        self._input, self._output, self._request = process.stdin, process.stdout, request
        self._responses: queue.SimpleQueue[tuple[_ResponseKind, bytes]] = queue.SimpleQueue()
        self._is_sent = False

    def run(self) -> None:
        try:
            _send_message(self._input, self._request)
            self._is_sent, kind = True, _ResponseKind.PROGRESS
            while kind is _ResponseKind.PROGRESS:
                kind, payload = pickle.load(self._output)
                self._responses.put((kind, payload))
        except Exception:  # a broken pipe, or output that is not a pickle
            self._responses.put((_ResponseKind.END_OF_FILE, b""))

    def wait_for_response(
        self, stop: StopCallback, grace_seconds: float
    ) -> Generator[Any, None, tuple[_ResponseKind, Any] | None]:
        """Return the result or the error, or None on timeout, `grace_seconds` after `stop()`."""
        deadline = math.inf
        while time.monotonic() < deadline:
            try:
                kind, payload = self._responses.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                pass
            else:
                if kind is _ResponseKind.END_OF_FILE:
                    raise ChildProcessError("a child process ended without a result")
                if kind is not _ResponseKind.PROGRESS:
                    return kind, pickle.loads(payload)
                yield pickle.loads(payload)
                with contextlib.suppress(OSError):
                    _send_message(self._input, _RESUME_REQUEST)
            if deadline == math.inf and stop():
                if not self._is_sent:
                    return None
                deadline = time.monotonic() + grace_seconds
                with contextlib.suppress(OSError):
                    _send_message(self._input, _STOP_REQUEST)
        return None


def _send_message(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


class _Server:
    """The state of the child, which runs one call at a time."""

    responses: IO[bytes]
    response_lock = threading.Lock()
    stop_requested = threading.Event()
    resume_requests = threading.Semaphore(0)


def is_stop_requested() -> bool:
    """In the child: whether the parent's `stop()` has become true during this call."""
    return _Server.stop_requested.is_set()


def send_progress(message: object) -> None:
    """In the child: pass `message` to the parent, and wait until that has handled it."""
    _send_response(_ResponseKind.PROGRESS, message)
    _Server.resume_requests.acquire()


def serve() -> None:
    """Run the child's loop. It reads during a call too, so that it exits with its parent."""
    _Server.responses = os.fdopen(os.dup(1), "wb")
    # Library output must not corrupt the response pipe.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # On Windows, loading a library such as NumPy blocks while another thread reads standard input.
    requests = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.excepthook = _abort_process
    while True:
        try:
            request = pickle.load(requests)
        except (EOFError, pickle.UnpicklingError):
            os._exit(0)
        if request is _STOP_REQUEST:
            _Server.stop_requested.set()
        elif request is _RESUME_REQUEST:
            _Server.resume_requests.release()
        else:
            _Server.stop_requested.clear()
            threading.Thread(target=_run_request, args=[request]).start()


def _abort_process(failure: threading.ExceptHookArgs) -> None:
    """Exit after a failure to send a response, so that the parent does not wait for one."""
    traceback.print_exception(failure.exc_value)
    os._exit(1)


def _run_request(request: bytes) -> None:
    try:
        result = pickle.loads(request)()
    except Exception as error:  # raised again in the parent
        error.add_note(f"In a child process:\n{traceback.format_exc()}")
        _send_response(_ResponseKind.ERROR, error)
    else:
        _send_response(_ResponseKind.RESULT, result)


def _send_response(kind: _ResponseKind, value: object) -> None:
    with _Server.response_lock:
        _send_message(_Server.responses, (kind, pickle.dumps(value)))
