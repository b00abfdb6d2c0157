"""The decoded frames of a mosaic and their halvings, kept within a budget for the next tile."""

import mmap
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_egomotion.geometry.bend import interleaved
from napari_egomotion.render.mosaic.layout import Layout
from napari_egomotion.render.mosaic.thinning import Patch, exposed_patches
from napari_egomotion.render.resampling.resample import working_type
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.grey import read_only
from napari_egomotion.stacks.stack import (
    Stack,
    axis_sizes,
    entry_point_of,
    entry_points_of,
    frame_source,
    loaded_array,
)

#: In bytes, at full resolution. Each coarser level has a third of the one before, down to a floor.
_BUDGET = 512 * 2**20
_LEAST_BUDGET = 16 * 2**20
#: A filler with fewer pixels than this is kept whole.
_SMALL = 128**2

_Pieces = list[tuple[Patch, np.ndarray]]


class FrameStore:
    """Thread-safe. A frame is named by its place in the layout, and a plane by its C and Z."""

    def __init__(self, stack: Stack, layout: Layout, blended: np.ndarray) -> None:
        self._stack, self._layout, self._blended = stack, layout, blended
        self._order = [stack.axes.index(axis) for axis in "T" + plane_axes(stack.axes) + "YX"]
        self._order += [stack.axes.index("S")] if "S" in stack.axes else []
        self.dtype = working_type(stack.data.dtype)
        self.samples = axis_sizes(stack).get("S", 1)
        #: The last level, at which a frame is one pixel.
        self.top = (max(stack.frame_shape) - 1).bit_length()
        #: Told of each frame before it is read. A copy in another process has none.
        self.on_read: Callable[[int], None] | None = None
        self._lock = threading.Lock()
        self._reading: defaultdict[int, threading.Lock] = defaultdict(threading.Lock)
        self._kept: list[OrderedDict] = [OrderedDict() for _ in range(self.top + 1)]
        self._bytes = [0] * (self.top + 1)
        self._reached: dict[int, int] = {}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self._stack, self._layout, self._blended)

    @property
    def is_random_access(self) -> bool:
        return entry_points_of(self._stack) is None

    def picture(self, frame: int, plane: tuple[int, ...], level: int) -> np.ndarray:
        """(rows, columns, samples). Of a filler, only the parts that it may have to draw."""
        found = self._find(frame, plane, level)
        if found is None:
            found = self._fetch(frame, plane, level)
        if isinstance(found, list):
            rows, columns = (-(-length // 2**level) for length in self._layout.frame_shape)
            pieces, found = found, np.zeros((rows, columns, self.samples), self.dtype)
            for patch, piece in pieces:
                found[patch] = piece
        return read_only(found, self.dtype)

    def _find(self, frame: int, plane: tuple[int, ...], level: int) -> np.ndarray | _Pieces | None:
        with self._lock:
            kept = self._kept[level]
            if (frame, plane) not in kept:
                return None
            kept.move_to_end((frame, plane))
            return kept[frame, plane][0]

    def _fetch(self, frame: int, plane: tuple[int, ...], level: int) -> np.ndarray | _Pieces:
        frames = self._layout.frames
        first = int(np.searchsorted(frames, entry_point_of(self._stack, int(frames[frame]))))
        with self._lock:
            reading = self._reading[first]
        with reading:
            if (found := self._find(frame, plane, level)) is not None:
                return found
            # A video passes these on its way, and another tile will ask for them.
            reached = self._reached.get(first, first)
            for passed in range(reached if reached <= frame else first, frame):
                if self._find(passed, plane, level) is None:
                    self._load(passed, plane)
            self._reached[first] = frame + 1
            return self._load(frame, plane)[level]

    def _load(self, frame: int, plane: tuple[int, ...]) -> list[np.ndarray | _Pieces]:
        if on_read := self.on_read:
            on_read(frame)
        stack, t = self._stack, int(self._layout.frames[frame])
        if (array := loaded_array(stack)) is not None:
            picture = array.transpose(self._order)[t][plane]
        elif (source := frame_source(stack)) is None:
            picture = stack.data.transpose(self._order)[(t, *plane)]
            picture = computed(picture, scheduler="synchronous")
        else:
            whole = np.expand_dims(source.read(t), self._order[0]).transpose(self._order)[0]
            for other in np.ndindex(whole.shape[: len(plane)]):
                if other != plane:
                    self._keep(frame, other, whole[other].copy())
            # A view would hold on to every plane.
            picture = whole[plane].copy() if plane else whole
        return self._keep(frame, plane, np.asarray(picture))

    def _keep(
        self, frame: int, plane: tuple[int, ...], picture: np.ndarray
    ) -> list[np.ndarray | _Pieces]:
        from napari_egomotion.render.mosaic import tile_kernels  # Loads numba.

        picture = picture.reshape(*picture.shape[:2], -1)
        if bend := self._layout.bend:
            picture = interleaved(picture, bend.offsets(self._layout.frames[frame]).line_offset)
        rounding = 0.5 if self.dtype.kind == "u" else 0.0
        levels: list[np.ndarray | _Pieces] = []
        for level, kept in enumerate(self._kept):
            if level:
                picture = tile_kernels.halve(picture, rounding, (0,) * self.samples)
            picture = read_only(picture, self.dtype)
            if self._blended[frame] or picture[..., 0].size < _SMALL:
                borrowed = level == 0 and loaded_array(self._stack) is not None
                levels.append(picture if borrowed else _off_the_heap(picture))
                size = picture.nbytes
            else:
                patches = exposed_patches(self._layout, self._blended, frame, level)
                levels.append([(patch, picture[patch].copy()) for patch in patches])
                size = sum(piece.nbytes for _, piece in levels[-1])
            budget = max(_BUDGET // 3**level, _LEAST_BUDGET)
            with self._lock:
                self._bytes[level] += size - kept.pop((frame, plane), (None, 0))[1]
                kept[frame, plane] = levels[-1], size
                while self._bytes[level] > budget and len(kept) > 1:
                    self._bytes[level] -= kept.popitem(last=False)[1][1]
        return levels


def _off_the_heap(picture: np.ndarray) -> np.ndarray:
    """The heap keeps what each thread frees for that thread, which would multiply the budget."""
    if picture.nbytes < 2**19:
        return picture
    copy = np.ndarray(picture.shape, picture.dtype, mmap.mmap(-1, picture.nbytes))
    copy[...] = picture
    return copy


def plane_axes(axes: str) -> str:
    """The axes along which a mosaic has separate pictures."""
    return "".join(axis for axis in axes if axis not in "TYXS")
