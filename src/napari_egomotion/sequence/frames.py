"""The grey planes of a stack, in a form that a dask task can read wherever it runs."""

import math
import uuid
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode

from napari_egomotion.sequence.tasks.chunks import Chunks
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.stacks.grey import grey_plane, halved
from napari_egomotion.stacks.source import FrameSource
from napari_egomotion.stacks.stack import (
    Stack,
    axis_sizes,
    entry_point_of,
    frame_source,
    loaded_array,
    stack_label,
)

#: What a task is given: the plane of a frame number.
Reader = Callable[[int], np.ndarray]
_COLOURS = ("red", "green", "blue")
#: Colour footage is halved down to this many pixels, while no side gets shorter than this. A colour
#: filter and compression leave little in its finest detail.
_FOOTAGE_PIXELS, _FOOTAGE_SIDE = 800_000, 256


class Frames:
    def __init__(
        self,
        stack: Stack,
        channel: int | str | None,
        halvings: int = 0,
        *,
        has_slices: bool = False,
    ) -> None:
        """The planes are halved `halvings` times. If it `has_slices`, those are not summed."""
        rows, columns = stack.frame_shape
        self.stack, self.halvings = stack, halvings
        self.shape = rows >> halvings, columns >> halvings
        self.slices = axis_sizes(stack)["Z"] if has_slices else 1
        self._time = stack.axes.index("T")
        # `grey_plane` keeps T, so the slices stand in for it.
        axes = stack.axes.replace("T", "").replace("Z", "T" if has_slices else "Z")
        self._reduction = _Reduction(axes, channel_index(stack, channel), halvings)

    def of(self, stack: Stack) -> "Frames":
        """The same frames, of a stack that knows more about them."""
        return Frames(stack, self._reduction.channel, self.halvings)

    def __len__(self) -> int:
        return len(self.stack)

    def reader(self, frames: Iterable[int]) -> Any:
        """A task's argument that becomes a `Reader` of these frames, and carries no others."""
        if frame_source(self.stack):
            return self._file_reader
        if (array := loaded_array(self.stack)) is not None:
            by_time = np.moveaxis(array, self._time, 0)
            return _ArrayReader({t: by_time[t] for t in frames}, self._reduction)
        return self._chunks.reader(frames)

    def run_spans(
        self,
        work: Callable[..., Delayed],
        spans: list[range],
        monitor: Monitor,
        *,
        overlap: int = 1,
        passes: int = 1,
    ) -> list[Any]:
        """The results of `work(read, spans)`. Each span shares `overlap` frames with the next.

        A video is decoded from its entry points, so the spans between two of them share a task.
        """
        groups = [list(x) for _, x in groupby(spans, lambda x: entry_point_of(self.stack, x.start))]
        wholes = [range(group[0].start, group[-1].stop) for group in groups]
        tasks = list(map(work, map(self.reader, wholes), groups))
        return run(tasks, monitor, (passes * (len(whole) - overlap) for whole in wholes))

    @cached_property
    def _file_reader(self) -> Delayed:
        """One node for all tasks, since a file's index grows with its length."""
        source = frame_source(self.stack)
        assert source
        name = f"file-{uuid.uuid4().hex}"
        node = DataNode(name, _FileReader(source, self._reduction))
        return Delayed(name, HighLevelGraph.from_collections(name, {name: node}))

    @cached_property
    def _chunks(self) -> Chunks:
        data, axes, channel = self.stack.data, self.stack.axes, self._reduction.channel
        if "C" in axes and channel is not None:
            data = data[(slice(None),) * axes.index("C") + (channel,)]
            axes, channel = axes.replace("C", ""), None
        own = self._reduction.axes if "C" in axes else self._reduction.axes.replace("C", "")
        reduction = _Reduction(own, channel, self.halvings)
        return Chunks(data, axes.index("T"), reduction)


def halvings_for(stack: Stack, pixels: int) -> int:
    """How often colour footage is halved, of which so many pixels a frame are looked at."""
    if "S" not in stack.axes or stack.data.dtype.itemsize > 2:
        return 0
    by_area = math.ceil(math.log(pixels / _FOOTAGE_PIXELS, 4))
    return max(0, min(by_area, int(math.log2(min(stack.frame_shape) / _FOOTAGE_SIDE))))


# These are plain classes, since dask takes dataclasses and partials apart.
class _Reduction:
    """From a time point to its plane."""

    def __init__(self, axes: str, channel: int | None, halvings: int) -> None:
        self.axes, self.channel, self.halvings = axes, channel, halvings

    def __call__(self, point: np.ndarray) -> np.ndarray:
        plane = point if self.axes == "YX" else grey_plane(point, self.axes, self.channel)
        return halved(plane, self.halvings)


class _FileReader:
    def __init__(self, source: FrameSource, reduction: _Reduction) -> None:
        self._source, self._reduction = source, reduction

    def __call__(self, t: int) -> np.ndarray:
        if own := self._source.unpadded(t):
            whole = _Reduction(self._reduction.axes, self._reduction.channel, 0)
            plane = np.array(whole(self._source.read(t)), np.float32)
            plane[..., own[0] :, :] = plane[..., own[1] :] = np.nan
            return halved(plane, self._reduction.halvings)
        if self._reduction.channel is None and (grey := self._source.read_grey(t)) is not None:
            return halved(grey, self._reduction.halvings)
        return self._reduction(self._source.read(t))


class _ArrayReader:
    def __init__(self, views: dict[int, np.ndarray], reduction: _Reduction) -> None:
        self._views, self._reduction = views, reduction

    def __call__(self, t: int) -> np.ndarray:
        return self._reduction(np.asarray(self._views[t]))


def channel_index(stack: Stack, channel: int | str | None) -> int | None:
    if channel is None:
        return None
    axis = "C" if "C" in stack.axes else "S"
    count = axis_sizes(stack).get(axis, 1)
    names = _COLOURS if axis == "S" and count >= 3 else stack.channel_names or ()
    if isinstance(channel, str):
        if channel in names:
            return names.index(channel)
    elif -count <= channel < count:
        return channel % count
    named = f", or one of {', '.join(map(repr, names))}" if names else ""
    raise ValueError(
        f"There is no channel {channel!r} in {stack_label(stack)}. Pass 0 to {count - 1}{named}."
    )
