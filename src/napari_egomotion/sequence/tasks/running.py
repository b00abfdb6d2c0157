"""Running tasks on the active dask scheduler, with progress and a way to stop."""

import sys
import threading
from collections import ChainMap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import dask
import dask.threaded
from dask.delayed import Delayed
from dask.optimization import cull
from dask.system import CPU_COUNT

from napari_egomotion.sequence.tasks.monitor import Monitor

#: A layer of more tasks than this is looked into, not copied.
_LARGE_LAYER = 1000
_LIMITED = threading.Lock()


def run(tasks: Sequence[Delayed], monitor: Monitor, frames: Iterable[int] = ()) -> list[Any]:
    """The tasks' results. `frames` tells how many each stands for, where it cannot tick itself."""
    if not tasks:
        return []
    keys = [task.key for task in tasks]
    graph, sizes = _needed(tasks), dict(zip(keys, frames, strict=False))
    reached = monitor.done

    def finished(key: Any, *_: Any) -> None:
        nonlocal reached
        reached += sizes.get(key, 0)
        monitor.tick(max(reached - monitor.done, 0))

    # Asked for its scheduler, dask imports distributed, only to find that there is no client.
    may_differ = "distributed" in sys.modules or dask.config.get("scheduler", None)
    get = (may_differ and dask.base.get_scheduler()) or dask.threaded.get
    client = getattr(get, "__self__", None)
    try:
        if "distributed" in sys.modules and isinstance(client, sys.modules["distributed"].Client):
            from napari_egomotion.sequence.tasks.cluster import run_on_cluster

            return run_on_cluster(client, graph, keys, sizes, monitor.tick)
        # Passed and not registered, so that other threads' computations never see it.
        start = start_state = pretask = finish = None
        watch = start, start_state, pretask, finished, finish
        # Off the main thread, dask would start four more threads than there are cores.
        workers = dask.config.get("num_workers", None) or CPU_COUNT
        own = get is dask.threaded.get and threading.current_thread() is not threading.main_thread()
        options = {"num_workers": workers} if own else {}
        return list(get(graph, keys, callbacks=[watch], chunksize=1, **options))
    except BaseException as error:
        monitor.stop(error)
        raise


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Beside dask's threads, those of BLAS only wait for each other on products of this size."""
    # The limit is the process's, so of several runs at once only the first sets and lifts it.
    if not _LIMITED.acquire(blocking=False):
        yield
        return
    try:
        # Only leaving this block lets another thread set the limit later.
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITED.release()


@cache
def _thread_pools() -> Any:
    """Finding the libraries takes as long as ten frames do."""
    import scipy.linalg  # noqa: F401 - It brings a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _needed(tasks: Sequence[Delayed]) -> dict[Any, Any]:
    """The tasks' graph. `dask.compute` would go through the whole stack's for each of them."""
    layers: dict[Any, Any] = {}
    for task in tasks:
        layers.update(getattr(task.dask, "layers", None) or {task.key: task.dask})
    small: dict[Any, Any] = {}
    large = []
    for layer in layers.values():
        if len(layer) > _LARGE_LAYER:
            large.append(layer)
        else:
            small.update(layer)
    return cull(ChainMap(small, *large), [task.key for task in tasks])[0]
