"""The grey planes of a stack, in a form that a dask task can read wherever it runs."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask import delayed

from napari_egomotion.stacks.grey import grey_plane
from napari_egomotion.stacks.source import FrameSource
from napari_egomotion.stacks.stack import Stack

#: What a task is given: the plane of a frame number.
Reader = Callable[[int], np.ndarray]
_COLOURS = ("red", "green", "blue")


class Frames:
    def __init__(self, stack: Stack, channel: int | str | None) -> None:
        self.stack, self.shape = stack, stack.frame_shape
        self._channel = _channel_index(stack, channel)
        self._time, self._axes = stack.axes.index("T"), stack.axes.replace("T", "")
        self._entry_points = stack._source.entry_points if stack._source else None

    def __len__(self) -> int:
        return len(self.stack)

    def reader(self, frames: Iterable[int]) -> Any:
        """A task's argument that becomes a `Reader` of these frames, and carries no others."""
        if self.stack._source:
            return _FileReader(self.stack._source, self._axes, self._channel)
        if self.stack._array is not None:
            by_time = np.moveaxis(self.stack._array, self._time, 0)
            return _ArrayReader({t: by_time[t] for t in frames}, self._axes, self._channel)
        starts, chunks = self._chunks
        needed = sorted({bisect_right(starts, t) - 1 for t in frames})
        return delayed(_ChunkReader)([starts[k] for k in needed], [chunks[k] for k in needed])

    @property
    def is_random_access(self) -> bool:
        return self._entry_points is None

    def entry_point(self, frame: int) -> int:
        """The frame from which the file must be decoded to reach this one."""
        entries = self._entry_points
        return frame if entries is None else entries[max(bisect_right(entries, frame) - 1, 0)]

    @cached_property
    def _chunks(self) -> tuple[list[int], Sequence[Any]]:
        data, axes, channel = self.stack.data, self.stack.axes, self._channel
        if "C" in axes and channel is not None:
            data = data[(slice(None),) * axes.index("C") + (channel,)]
            axes, channel = axes.replace("C", ""), None
        time = axes.index("T")
        data = data.rechunk({k: -1 for k in range(data.ndim) if k != time})
        starts = np.cumsum((0, *data.chunks[time][:-1])).tolist()
        chunks = data.to_delayed().ravel()
        if axes == "TYX":
            return starts, chunks
        to_grey = delayed(partial(grey_plane, axes=axes, channel=channel))
        return starts, [to_grey(chunk) for chunk in chunks]


# These are plain classes, since dask takes dataclasses and partials apart.
class _FileReader:
    def __init__(self, source: FrameSource, axes: str, channel: int | None) -> None:
        self._source, self._axes, self._channel = source, axes, channel

    def __call__(self, t: int) -> np.ndarray:
        if self._channel is None and (grey := self._source.read_grey(t)) is not None:
            return grey
        return grey_plane(self._source.read(t), self._axes, self._channel)


class _ArrayReader:
    def __init__(self, views: dict[int, np.ndarray], axes: str, channel: int | None) -> None:
        self._views, self._axes, self._channel = views, axes, channel

    def __call__(self, t: int) -> np.ndarray:
        view = np.asarray(self._views[t])
        return view if self._axes == "YX" else grey_plane(view, self._axes, self._channel)


class _ChunkReader:
    def __init__(self, starts: list[int], chunks: list[np.ndarray]) -> None:
        self._starts, self._chunks = starts, chunks

    def __call__(self, t: int) -> np.ndarray:
        k = bisect_right(self._starts, t) - 1
        return np.asarray(self._chunks[k][t - self._starts[k]])


def _channel_index(stack: Stack, channel: int | str | None) -> int | None:
    if channel is None:
        return None
    axis = "C" if "C" in stack.axes else "S"
    count = stack.data.shape[stack.axes.index(axis)] if axis in stack.axes else 1
    names = _COLOURS if axis == "S" and count >= 3 else stack.channel_names or ()
    if isinstance(channel, str):
        if channel in names:
            return names.index(channel)
    elif -count <= channel < count:
        return channel % count
    named = f", or one of {', '.join(map(repr, names))}" if names else ""
    raise ValueError(
        f"There is no channel {channel!r} in {stack._label}. Pass 0 to {count - 1}{named}."
    )
