"""The dask graph that reads a file's frames.

Left alone, dask would read 99, 98, ..., 90, 9, 89, and a video would be decoded many times. Only a
layer of dask's own kind learns which frames are needed, and can put those in order. Such layers are
dask's internals, so one is tried first, and a plain graph stands in if it fails.
"""

import logging
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task


def frame_array(source: Any, name: str, time_axis: int) -> da.Array:
    """All frames of a `FrameSource`, one a chunk."""
    return _array(source, name, time_axis, _ordered_layer() or _plain_layer)


def _array(source: Any, name: str, time_axis: int, make: Callable[..., Any]) -> da.Array:
    layer = make(source, name, time_axis, range(source.shape[0]))
    chunks: list[tuple[int, ...]] = [(length,) for length in source.shape[1:]]
    chunks.insert(time_axis, (1,) * source.shape[0])
    meta = np.empty((0,) * len(chunks), source.dtype)
    return da.Array(HighLevelGraph({name: layer}, {name: set()}), name, tuple(chunks), meta=meta)


def _keys(source: Any, name: str, time_axis: int, frames: Sequence[int]) -> Iterator[Any]:
    before, after = (0,) * time_axis, (0,) * (len(source.shape) - 1 - time_axis)
    return (((name, *before, t, *after), t) for t in frames)


def _read_chunk(source: Any, t: int, time_axis: int, _earlier: object = None) -> np.ndarray:
    return np.expand_dims(source.read(t), time_axis)


def _plain_layer(source: Any, name: str, time_axis: int, frames: Sequence[int]) -> dict[Any, Any]:
    # Tuples, since dask's `clone` does not look into a `Task`.
    shared, keys = f"source-{name}", _keys(source, name, time_axis, frames)
    return {shared: source} | {key: (_read_chunk, shared, t, time_axis) for key, t in keys}


def _tasks(
    source: Any, name: str, time_axis: int, frames: Sequence[int], entries: Sequence[int] | None
) -> dict[Any, Any]:
    """Each frame waits for the one before it, unless one of the `entries` lies between."""
    # One shared node, so that a scheduler pickles the source once and not once a frame.
    node = DataNode(f"source-{name}", source)
    tasks: dict[Any, Any] = {node.key: node}
    latest: dict[int, Any] = {}
    for key, t in _keys(source, name, time_axis, frames):
        run = t if entries is None else bisect_right(entries, t)
        tasks[key] = Task(key, _read_chunk, node.ref(), t, time_axis, latest.get(run))
        latest[run] = tasks[key].ref()
    return tasks


with suppress(ImportError):
    from dask.base import clone_key
    from dask.highlevelgraph import MaterializedLayer

    class _OrderedLayer(MaterializedLayer):
        def __init__(
            self,
            source: Any,
            name: str,
            time_axis: int,
            frames: Sequence[int],
            entries: Sequence[int] | None = None,
        ) -> None:
            self._setup = source, name, time_axis, frames
            super().__init__(_tasks(*self._setup, entries))

        def cull(self, keys: set, all_hlg_keys: Any) -> tuple[Any, dict]:
            source, name, time_axis, _ = self._setup
            own = (key for key in keys if isinstance(key, tuple) and key in self)
            frames = sorted(key[1 + time_axis] for key in own)
            layer = _OrderedLayer(source, name, time_axis, frames, source.entry_points)
            return layer, {key: set(task.dependencies) for key, task in layer.items()}

        def clone(self, keys: set, seed: Any, bind_to: Any = None) -> tuple[Any, bool]:
            source, name, time_axis, frames = self._setup
            if bind_to is None and keys.issuperset(self):
                return _OrderedLayer(source, clone_key(name, seed), time_axis, frames), False
            return MaterializedLayer(_plain_layer(*self._setup)).clone(keys, seed, bind_to)


class _Numbers:
    """A source whose frames hold their own number."""

    shape, dtype, entry_points = (4, 1), np.dtype(int), (0,)

    def read(self, t: int) -> np.ndarray:
        return np.array([t])


@cache
def _ordered_layer() -> Callable[..., Any] | None:
    """The layer's class, if it works with this dask."""
    with suppress(Exception):
        part = _array(_Numbers(), "numbers", 0, _OrderedLayer)[1::2]
        keys = [row[0] for row in part.__dask_keys__()]
        # Not `compute`, which the user's scheduler and progress bars would see.
        found = dask.get(part.__dask_optimize__(part.dask, keys), keys, callbacks=[])
        if np.ravel(found).tolist() == [1, 3]:
            return _OrderedLayer
    logging.getLogger(__name__).warning(
        "napari-egomotion cannot read frames in order with dask %s, so videos are slow. "
        "Results are the same. Update napari-egomotion, or install an earlier dask.",
        dask.__version__,
    )
    return None
