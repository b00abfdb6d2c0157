"""One budget of memory for all tasks of a process, however many threads run them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from napari_egomotion.sequence.tasks.monitor import Monitor

#: In bytes. A task that needs more runs alone.
BUDGET = 2**30
#: A task that waits looks so often, in seconds, whether it was cancelled.
_PATIENCE = 0.1

_changed = threading.Condition()
_held: list[int] = []


@contextmanager
def reserved(size: int, monitor: Monitor) -> Iterator[None]:
    """Wait until the other tasks leave room for so many bytes."""
    _keep_freed_memory()
    while True:
        with _changed:
            if _changed.wait_for(lambda: not _held or sum(_held) + size <= BUDGET, _PATIENCE):
                _held.append(size)
                break
        monitor.tick()
    try:
        yield
    finally:
        with _changed:
            _held.remove(size)
            _changed.notify_all()


@cache
def _keep_freed_memory() -> None:
    """glibc returns freed arrays to the system, and faulting the next ones in takes a quarter of an
    estimate's time. Once it has seen a block this large freed, as after any large image, it stops.
    """
    np.empty(2**25 - 2**16, np.uint8)
