"""A range of a stack's frames, or every nth, as a stack of its own."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_egomotion.choices import is_number
from napari_egomotion.stacks.source import FrameSource
from napari_egomotion.stacks.stack import Stack, stack_label


class Taken(FrameSource):
    def __init__(self, whole: FrameSource, frames: range) -> None:
        self.whole, self.frames = whole, frames
        self.shape, self.dtype = (len(frames), *whole.shape[1:]), whole.dtype

    def read(self, t: int) -> np.ndarray:
        return self.whole.read(self.frames[t])

    def read_grey(self, t: int) -> np.ndarray | None:
        return self.whole.read_grey(self.frames[t])

    def unpadded(self, t: int) -> tuple[int, int] | None:
        return self.whole.unpadded(self.frames[t])

    @property
    def entry_points(self) -> Sequence[int] | None:
        if (entries := self.whole.entry_points) is None:
            return None
        return sorted({0, *(bisect_left(self.frames, t) for t in entries)} - {len(self.frames)})

    def close(self) -> None:
        self.whole.close()


def taken(stack: Stack, take: Any) -> Stack:
    """The frames count from 0 again, and keep their times, places and file names."""
    parts = (take.start, take.stop, take.step) if isinstance(take, slice | range) else ("",)
    if not all(x is None or is_number(x, -np.inf, np.inf, whole=True) for x in parts):
        raise ValueError(f"take must be a slice or a range, such as slice(100, 200), not {take!r}.")
    if take.step is not None and take.step < 1:
        raise ValueError(f"The step between frames must be 1 or more, not {take.step}.")
    part = slice(*parts)
    if len(frames := range(len(stack))[part]) < 2:
        raise ValueError(
            f"That takes {len(frames)} of the {len(stack)} frames of {stack_label(stack)}. Take "
            "two or more."
        )
    index = (slice(None),) * stack.axes.index("T") + (part,)
    own = {name: getattr(stack, name) for name in ("times", "_places", "_altitudes")}
    fields: dict[str, Any] = {name: x[part] for name, x in own.items() if x is not None}
    return replace(
        stack,
        data=stack.data[index],
        _array=None if stack._array is None else stack._array[index],
        _source=stack._source and Taken(stack._source, frames),
        _stored=None,
        _levels=(),
        _data_name=None,
        **fields,
    )
