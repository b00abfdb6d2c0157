"""Running tasks on the active dask scheduler, with progress and a way to stop."""

import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

Progress = Callable[[int, int], None]


class Monitor:
    """Counts finished frames for the caller. Once `progress` raises, every task stops with it.

    A copy that is sent to another process does nothing.
    """

    def __init__(self, progress: Progress | None = None, total: int = 0) -> None:
        self._progress, self.total, self.done = progress, total, 0
        self._lock = threading.Lock()
        self._error: BaseException | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Monitor, ()

    def tick(self, frames: int = 0) -> None:
        with self._lock:
            if self._error:
                raise self._error
            self.done += frames
            try:
                if self._progress:
                    self._progress(min(self.done, self.total), self.total)
            except BaseException as error:
                self._error = error
                raise

    def stop(self, error: BaseException) -> None:
        self._error = self._error or error


def run(tasks: Sequence[Delayed], monitor: Monitor, frames: Iterable[int] = ()) -> list[Any]:
    """The tasks' results. `frames` tells how many each stands for, where it cannot tick itself."""
    sizes = dict(zip((task.key for task in tasks), frames, strict=False))
    reached = monitor.done

    def finished(key: Any) -> None:
        nonlocal reached
        reached += sizes.get(key, 0)
        monitor.tick(max(reached - monitor.done, 0))

    client = getattr(dask.base.get_scheduler(), "__self__", None)
    try:
        if "distributed" in sys.modules and isinstance(client, sys.modules["distributed"].Client):
            return _run_on_cluster(client, tasks, finished)
        watch = Callback(posttask=lambda key, *_: finished(key))
        # Passed and not registered, so that other threads' computations never see it.
        return list(dask.compute(*tasks, callbacks=[watch._callback], chunksize=1))
    except BaseException as error:
        monitor.stop(error)
        raise


def _run_on_cluster(
    client: Any, tasks: Sequence[Delayed], finished: Callable[[Any], None]
) -> list[Any]:
    from distributed import wait

    futures = client.compute(list(tasks))
    keys = {future: task.key for future, task in zip(futures, tasks, strict=True)}
    try:
        while keys:
            try:
                done = wait(list(keys), timeout=0.25, return_when="FIRST_COMPLETED").done
            except TimeoutError:
                done = ()
                finished(None)
            for future in done:
                if future.status == "error":
                    future.result()
                finished(keys.pop(future))
        return list(client.gather(futures))
    finally:
        client.cancel(futures)
