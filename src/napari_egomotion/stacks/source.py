"""The frames of a file, read one at a time."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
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
        # One shared node, so that a scheduler pickles the source once and not once a frame.
        source = DataNode(f"source-{name}", self)
        graph: dict[Any, Any] = {source.key: source}
        before, after = (0,) * time_axis, (0,) * (len(self.shape) - 1 - time_axis)
        for t in range(self.shape[0]):
            key = (name, *before, t, *after)
            graph[key] = Task(key, _read_chunk, source.ref(), t, time_axis)
        chunks: list[tuple[int, ...]] = [(length,) for length in self.shape[1:]]
        chunks.insert(time_axis, (1,) * self.shape[0])
        return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), self.dtype))


def _read_chunk(source: FrameSource, t: int, time_axis: int) -> np.ndarray:
    return np.expand_dims(source.read(t), time_axis)


def check_frame_size(rows: int, columns: int, label: str) -> None:
    """Refuse a frame that a damaged header makes absurdly large, before allocating it."""
    if rows * columns > MAX_FRAME_PIXELS:
        raise ValueError(
            f"The frames of {label} are {columns} × {rows} pixels, past the limit of "
            f"{MAX_FRAME_PIXELS:,} pixels a frame. Crop or bin them first."
        )


def damaged(path: Path, cause: str) -> OSError:
    return OSError(f"{path} is damaged or cut short: {cause}. Copy or export it again.")
