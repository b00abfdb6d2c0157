"""One budget of memory for all tasks of a process, however many threads run them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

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
