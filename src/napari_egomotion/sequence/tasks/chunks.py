"""The frames of a dask array, computed inside the task that uses them.

As tasks of their own, chunks would be read far ahead of their use and be sent between workers.
"""

import uuid
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, GraphNode, Task, TaskRef

#: From a time point to its plane.
Reduction = Callable[[np.ndarray], np.ndarray]


class Chunks:
    def __init__(self, data: da.Array, time: int, reduction: Reduction) -> None:
        data = data.rechunk({k: -1 for k in range(data.ndim) if k != time})
        self._time, self._reduction = time, reduction
        self._starts = np.cumsum((0, *data.chunks[time])).tolist()
        before, after = (0,) * time, (0,) * (data.ndim - time - 1)
        self._keys = [(data.name, *before, k, *after) for k in range(data.numblocks[time])]
        graph = dict(data.__dask_optimize__(data.dask, self._keys))
        self._name, self._layer = f"chunks-{uuid.uuid4().hex}", graph
        # What a cluster already holds stays a matter for its scheduler.
        is_held = any(isinstance(value, TaskRef) for value in graph.values())
        self._nodes = {} if is_held else {key: _node(graph, key) for key in graph}
        self._uses = Counter(key for node in self._nodes.values() for key in node.dependencies)
        if not all(key in self._nodes for key in self._uses):
            self._nodes = {}
        self._uses.update(self._keys)

    def reader(self, frames: Iterable[int]) -> Delayed:
        """A task's argument that becomes a reader of these frames."""
        wanted = Counter(bisect_right(self._starts, t) - 1 for t in frames)
        name, needed = f"frames-{uuid.uuid4().hex}", sorted(wanted)
        tasks: dict[Any, Any] = {}
        plans, outside = [], {}
        for k in needed:
            key, length = self._keys[k], self._starts[k + 1] - self._starts[k]
            # A long chunk serves several tasks, and is still to be computed only once.
            if self._nodes and self._uses[key] == 1 and 4 * (length - 1) <= wanted.total():
                steps, shared = self._own_steps(key)
                outside.update(dict.fromkeys(shared))
                plans.append((key, steps))
            else:
                planes = (f"planes-{self._name}", k)
                tasks[planes] = Task(planes, _planes, TaskRef(key), self._time, self._reduction)
                outside[planes] = None
                plans.append((planes, []))
        starts = [self._starts[k] for k in needed]
        reader = _ChunkReader(starts, plans, list(outside), self._time, self._reduction)
        tasks[name] = Task(name, reader.given, *map(TaskRef, outside))
        layers = {self._name: self._layer, name: tasks}
        return Delayed(name, HighLevelGraph(layers, {self._name: set(), name: {self._name}}))

    def _own_steps(self, key: Any) -> tuple[list[tuple[Any, Any]], list[Any]]:
        """The nodes that only this chunk needs, in running order, and the shared ones they use."""
        own = [key]
        shared: list[Any] = []
        for step in own:
            for needed in self._nodes[step].dependencies:
                (own if self._uses[needed] == 1 else shared).append(needed)
        return [(step, self._nodes[step]) for step in reversed(own)], shared


def _node(graph: dict[Any, Any], key: Any) -> GraphNode:
    """A graph's entry as a node. With dask's fusion off, it can also be a tuple or plain data."""
    if isinstance(graph[key], GraphNode):
        return graph[key]
    needed = list(get_dependencies(graph, key))
    return Task(key, _Entry(key, graph[key], needed), *map(TaskRef, needed))


class _Entry:
    """Has dask compute one entry of a graph, from the values that it needs."""

    def __init__(self, key: Any, entry: Any, needed: list[Any]) -> None:
        self._key, self._entry, self._needed = key, entry, needed

    def __call__(self, *values: Any) -> Any:
        known = {key: DataNode(key, x) for key, x in zip(self._needed, values, strict=True)}
        return dask.get(known | {self._key: self._entry}, self._key, callbacks=[])


def _planes(chunk: Any, time: int, reduction: Reduction) -> list[np.ndarray]:
    return [reduction(point) for point in np.moveaxis(np.asarray(chunk), time, 0)]


class _ChunkReader:
    """Holds one chunk at a time."""

    def __init__(
        self,
        starts: list[int],
        plans: list[tuple[Any, list[tuple[Any, Any]]]],
        outside: list[Any],
        time: int,
        reduction: Reduction,
        values: tuple[Any, ...] = (),
    ) -> None:
        self._setup = starts, plans, outside, time, reduction
        self._values = dict(zip(outside, values, strict=False))
        self._latest: tuple[int, list[np.ndarray]] = -1, []

    def given(self, *values: Any) -> "_ChunkReader":
        return _ChunkReader(*self._setup, values)

    def __call__(self, t: int) -> np.ndarray:
        starts, plans, _, time, reduction = self._setup
        k = bisect_right(starts, t) - 1
        key, steps = plans[k]
        if not steps:
            return self._values[key][t - starts[k]]
        if self._latest[0] != k:
            values = dict(self._values)
            for step, node in steps:
                values[step] = node(values)
                for used in node.dependencies - self._values.keys():
                    del values[used]
            self._latest = k, _planes(values[key], time, reduction)
        return self._latest[1][t - starts[k]]
