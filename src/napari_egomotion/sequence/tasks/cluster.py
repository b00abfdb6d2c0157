"""Running a graph on dask.distributed. Importing this loads it."""

import queue
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dask.task_spec import DataNode, Task, TaskRef
from distributed import Client, get_worker

from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.shared import Shared

#: The seconds between two reports of a task, and between two calls of `progress`.
_INTERVAL = 0.2


class _Abandoned(Exception):
    """Ends a task whose result nobody waits for."""


class _TaskMonitor(Monitor):
    """Stands for the caller's monitor in one task on a worker."""

    def __init__(self, topic: str | None) -> None:
        super().__init__()
        self._topic, self._reported = topic, time.monotonic()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return _TaskMonitor, (self._topic,)

    def tick(self, frames: int = 0) -> None:
        worker = get_worker()
        key = worker.get_current_task()
        if _is_cancelled(worker, key):
            raise _Abandoned
        self.done += frames
        if self._topic and frames and time.monotonic() > self._reported + _INTERVAL:
            self._reported = time.monotonic()
            worker.log_event(self._topic, (key, self.done))


def _is_cancelled(worker: Any, key: Any) -> bool:
    """A worker cannot interrupt a thread: it only marks the task, in its internal state.

    If that cannot be read, a cancelled task runs to its end.
    """
    try:
        return bool(worker.state.tasks[key].state == "cancelled")
    except (AttributeError, LookupError, TypeError):
        return False


def run_on_cluster(
    client: Client,
    graph: dict[Any, Any],
    keys: list[Any],
    sizes: dict[Any, int],
    advance: Callable[[int], None],
) -> list[Any]:
    """The results of `keys`. `advance` is told how many more frames are done, and may raise."""
    topic = f"napari-egomotion-{uuid.uuid4().hex}" if sizes else None
    news: queue.SimpleQueue[Any] = queue.SimpleQueue()
    if topic:
        client.subscribe_topic(topic, lambda event: news.put(tuple(event[1])))
    waiting: dict[Any, Any] = {}
    results: dict[Any, Any] = {}
    counted = dict.fromkeys(sizes, 0)
    try:
        futures = client.get(_for_workers(graph, topic), keys, sync=False)
        waiting = dict(zip(keys, futures, strict=True))
        for key, future in waiting.items():
            future.add_done_callback(lambda _, key=key: news.put((key, None)))
        while waiting:
            items = []
            with suppress(queue.Empty):
                items.append(news.get(timeout=_INTERVAL))
                while True:
                    items.append(news.get_nowait())
            # Fetched at once, a result no longer depends on its worker's life.
            ready = {key: waiting[key] for key, done in items if done is None}
            results.update(client.gather(ready) if ready else {})
            for key in ready:
                waiting.pop(key).release()
            more = 0
            for key, done in items:
                if key in sizes:
                    # A task that is run again counts from the start.
                    reached = max(sizes[key] if done is None else done, counted[key])
                    more, counted[key] = more + reached - counted[key], reached
            advance(more)
        return [results[key] for key in keys]
    finally:
        if client.status == "running":
            for future in waiting.values():
                future.release()
            if topic:
                client.unsubscribe_topic(topic)


def _for_workers(graph: dict[Any, Any], topic: str | None) -> dict[Any, Any]:
    """The graph with each shared argument as a node of its own, which a worker gets only once."""
    shared: dict[int, DataNode] = {}

    def sent(argument: Any) -> Any:
        if isinstance(argument, Monitor):
            return _TaskMonitor(topic)
        if isinstance(argument, Shared):
            node = DataNode(f"shared-{uuid.uuid4().hex}", argument)
            return TaskRef(shared.setdefault(id(argument), node).key)
        return argument

    changed = {
        key: Task(key, task.func, *map(sent, task.args), **task.kwargs)
        for key, task in graph.items()
        if type(task) is Task and any(isinstance(x, Monitor | Shared) for x in task.args)
    }
    return graph | changed | {node.key: node for node in shared.values()}
