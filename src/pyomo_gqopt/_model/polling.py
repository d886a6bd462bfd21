"""Polling of the callbacks that the caller of `solve` has registered.

Every check of the limits polls. A thread that waits for another must poll explicitly.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

StopCallback = Callable[[], bool]  # returns whether to stop
PollCallback = Callable[[], None]

_poll_callback: ContextVar[PollCallback | None] = ContextVar("poll_callback", default=None)


def poll_callbacks() -> None:
    if callback := _poll_callback.get():
        callback()


def register_poll_callback(callback: PollCallback) -> AbstractContextManager[None]:
    """`callback` is also called in the threads that inherit this context, and must not raise."""
    return set_context_variable(_poll_callback, callback)


@contextmanager
def set_context_variable(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
