"""Progress and Cancel for lazy work that takes no callback, from the frames that it reads."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from napari_egomotion.plugin.job import Progress
from napari_egomotion.stacks.source import FrameSource
from napari_egomotion.stacks.stack import Stack


@contextmanager
def reporting_reads(stack: Stack, progress: Progress, total: int) -> Iterator[Stack]:
    """The same stack, which counts the frames that are read. Afterwards it reads in silence."""
    counter = _Counter(progress, total, stack.axes.index("T"))
    try:
        if stack._source is not None:
            yield replace(stack, _source=_CountedSource(stack._source, counter))
        else:
            data = stack.data.map_blocks(counter.count_block, meta=stack.data, name=counter.name)
            yield replace(stack, data=data)
    finally:
        counter.progress = None


class _Counter:
    def __init__(self, progress: Progress, total: int, time_axis: int) -> None:
        self.progress: Progress | None = progress
        self.name = f"counted-{uuid.uuid4().hex}"
        self._total, self._time_axis = total, time_axis
        self._read: set[int] = set()

    def count(self, *frames: int) -> None:
        if (progress := self.progress) is not None:
            self._read.update(frames)
            progress(min(len(self._read), self._total), self._total)

    def count_block(self, block: np.ndarray, block_info: Any = None) -> np.ndarray:
        self.count(*range(*block_info[0]["array-location"][self._time_axis]))
        return block


class _CountedSource(FrameSource):
    def __init__(self, source: FrameSource, counter: _Counter) -> None:
        self._source, self._counter = source, counter
        self.shape, self.dtype = source.shape, source.dtype

    def read(self, t: int) -> np.ndarray:
        self._counter.count(t)
        return self._source.read(t)

    @property
    def entry_points(self) -> Sequence[int] | None:
        return self._source.entry_points
