"""The frames of a file, read one at a time."""

import uuid
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task

MAX_FRAME_PIXELS = 2**30


class FrameSource(ABC):
    """A small, picklable, thread-safe reader. `shape` has time first."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @abstractmethod
    def read(self, t: int) -> np.ndarray:
        """Return time point `t`, with the stack's axes except T."""

    def read_grey(self, t: int) -> np.ndarray | None:
        """Return the luminance of frame `t` where the format has a cheap one, else None."""
        return None

    @property
    def entry_points(self) -> Sequence[int] | None:
        """The sorted frames at which reading can begin cheaply; None when any frame is cheap."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release open files. A later read opens them again."""

    def to_dask(self, time_axis: int = 0) -> da.Array:
        """Return all frames as a lazy array, one frame a chunk, with time at `time_axis`."""
        name = f"read-frame-{uuid.uuid4().hex}"
        layer = _FrameLayer(self, name, time_axis, range(self.shape[0]), in_order=False)
        graph = HighLevelGraph({name: layer}, {name: set()})
        chunks: list[tuple[int, ...]] = [(length,) for length in self.shape[1:]]
        chunks.insert(time_axis, (1,) * self.shape[0])
        return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), self.dtype))


class _FrameLayer(MaterializedLayer):
    """One task for each frame, which are put in order once dask says which of them it needs.

    Left alone, dask would read 99, 98, ..., 90, 9, 89, and a video would be decoded many times.
    """

    def __init__(
        self, source: FrameSource, name: str, time_axis: int, frames: Iterable[int], in_order: bool
    ) -> None:
        self._source, self._name, self._time_axis = source, name, time_axis
        entries = source.entry_points if in_order else None
        # One shared node, so that a scheduler pickles the source once and not once a frame.
        node = DataNode(f"source-{name}", source)
        tasks: dict[Any, Any] = {node.key: node}
        before, after = (0,) * time_axis, (0,) * (len(source.shape) - 1 - time_axis)
        latest: dict[int, Any] = {}
        for t in frames:
            key = (name, *before, t, *after)
            run = t if entries is None else bisect_right(entries, t)
            tasks[key] = Task(key, _read_chunk, node.ref(), t, time_axis, latest.get(run))
            latest[run] = tasks[key].ref()
        super().__init__(tasks)

    def cull(self, keys: set, all_hlg_keys: Collection) -> tuple[Any, dict]:
        own = (key for key in keys if isinstance(key, tuple) and key in self.mapping)
        frames = sorted(key[1 + self._time_axis] for key in own)
        layer = _FrameLayer(self._source, self._name, self._time_axis, frames, in_order=True)
        return layer, {key: set(task.dependencies) for key, task in layer.mapping.items()}


def _read_chunk(source: FrameSource, t: int, time_axis: int, _earlier: object) -> np.ndarray:
    return np.expand_dims(source.read(t), time_axis)


def check_frame_size(rows: int, columns: int, label: str) -> None:
    """Refuse a frame that a damaged header makes absurdly large, before allocating it."""
    if rows * columns > MAX_FRAME_PIXELS:
        raise ValueError(
            f"The frames of {label} are {columns} × {rows} pixels, past the limit of "
            f"{MAX_FRAME_PIXELS:,} pixels a frame. Crop or bin them first."
        )


class SeveralPositionsError(ValueError):
    """A file holds `count` stacks, and none was chosen."""

    count = 0


def choose_position(path: Path, count: int, position: int | None, detail: str = "") -> int:
    if position is None and count > 1:
        error = SeveralPositionsError(
            f"{path} holds {count} positions or series{detail}. "
            f"Choose one with position=0 to position={count - 1}."
        )
        error.count = count
        raise error
    if position is not None and (isinstance(position, bool) or position not in range(count)):
        raise ValueError(f"{path} has no position {position!r}. Choose from 0 to {count - 1}.")
    return int(position or 0)


def damaged(path: Path, cause: str) -> OSError:
    return OSError(f"{path} is damaged or cut short: {cause}. Copy or export it again.")
