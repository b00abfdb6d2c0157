"""A series in a file that stays open, and that a library reads one time point at a time."""

import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.stacks.axes import lead_axis
from napari_egomotion.stacks.source import FrameSource, reading
from napari_egomotion.stacks.stack import Stack, stack_of


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One series of a file. Its functions must pickle."""

    #: As stored, without axes of length one.
    shape: tuple[int, ...]
    #: The file's letter for each axis, or None if it names none.
    hint: str | None
    dtype: np.dtype
    open: Callable[[Path], AbstractContextManager[Any]]
    #: Gets what `open` gave, an axis and an index along it. Returns that slice, as a copy, or
    #: the whole picture if the axis is None.
    take: Callable[[Any, int | None, int], np.ndarray]
    #: Turns what a damaged file draws from the library into one error.
    guard: Callable[[Path], AbstractContextManager[None]] = reading
    #: Other files that it reads, which must not be written over either.
    companions: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Planes:
    """A `Recording.take` for a library that reads one plane at a place along the `outer` axes."""

    plane: Callable[[Any, tuple[int, ...]], np.ndarray]
    outer: tuple[int, ...]

    def __call__(self, file: Any, axis: int | None, index: int) -> np.ndarray:
        return self.part(file, {} if axis is None else {axis: index})

    def part(self, file: Any, picks: dict[int, int | slice]) -> np.ndarray:
        """`picks` has an index or a slice for some of the axes."""
        count = len(self.outer)
        ranges = [np.arange(n)[picks.get(axis, slice(None))] for axis, n in enumerate(self.outer)]
        inner = tuple(
            picks.get(axis, slice(None)) for axis in range(count, max(picks, default=0) + 1)
        )
        places = list(product(*(np.ravel(x).tolist() for x in ranges)))
        first = self.plane(file, places[0])[inner]
        planes = np.empty((len(places), *first.shape), first.dtype)
        for k, at in enumerate(places):
            plane = self.plane(file, at)[inner] if k else first
            # Channels may differ in type.
            planes = planes.astype(np.result_type(planes, plane), copy=False)
            planes[k] = plane
        return planes.reshape(*(len(x) for x in ranges if x.ndim), *first.shape)


class RecordingSource(FrameSource):
    """Opens its file at the first read, also on a worker. Colour comes last."""

    def __init__(self, path: Path, recording: Recording, axes: str) -> None:
        self._path, self._recording, self._stored_axes = path, recording, axes
        self.axes = axes.replace("S", "") + "S" * ("S" in axes)
        self._lead = lead = lead_axis(axes)
        sizes = dict(zip(axes, recording.shape, strict=True))
        self.shape = (sizes.get(lead, 1), *(sizes[a] for a in self.axes if a != lead))
        self.dtype = recording.dtype.newbyteorder("=")
        self._stamp = _stamp(path)
        take = recording.take
        self.reads_slices = isinstance(take, Planes) and "Z" in axes[: len(take.outer)]
        self._reset()

    def stack(self, fields: dict[str, Any]) -> Stack:
        return stack_of(self, self.axes, path=self._path, **fields)

    def _reset(self) -> None:
        self._lock, self._closing = threading.Lock(), ExitStack()
        self._file: Any = None
        weakref.finalize(self, self._closing.close)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None, "_closing": None, "_file": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset()

    def read(self, t: int) -> np.ndarray:
        axis = self._stored_axes.index(self._lead) if self._lead else None
        t = range(self.shape[0])[t]
        return self._taken(lambda file: self._recording.take(file, axis, t))

    def read_slices(self, t: int, axis: int, part: slice) -> np.ndarray:
        take, stored = self._recording.take, self._stored_axes.index
        assert isinstance(take, Planes)
        return self._taken(lambda file: take.part(file, {stored(self._lead): t, stored("Z"): part}))

    def _taken(self, take: Callable[[Any], np.ndarray]) -> np.ndarray:
        if _stamp(self._path) != self._stamp:
            raise OSError(f"{self._path} has changed since it was opened. Open it again.")
        with self._lock, self._recording.guard(self._path):
            if self._file is None:
                self._file = self._closing.enter_context(self._recording.open(self._path))
            frame = take(self._file)
        if "S" in self.axes:
            frame = np.moveaxis(frame, self._stored_axes.replace(self._lead, "").index("S"), -1)
        return np.ascontiguousarray(frame, self.dtype)

    def close(self) -> None:
        with self._lock:
            self._file = None
            self._closing.close()


def _stamp(path: Path) -> tuple[int, int]:
    with reading(path):
        status = path.stat()
    return status.st_size, status.st_mtime_ns
