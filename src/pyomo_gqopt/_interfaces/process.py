"""Settings for a process that runs one command and exits."""

import atexit
import gc

_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000


def reduce_garbage_collection() -> None:
    """Skip the collections during imports and at exit, which free almost nothing."""
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
