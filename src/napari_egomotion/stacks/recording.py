"""A series in a file that stays open, and that a library reads one time point at a time."""

import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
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
        t = range(self.shape[0])[t]
        if _stamp(self._path) != self._stamp:
            raise OSError(f"{self._path} has changed since it was opened. Open it again.")
        with self._lock, self._recording.guard(self._path):
            if self._file is None:
                self._file = self._closing.enter_context(self._recording.open(self._path))
            axis = self._stored_axes.index(self._lead) if self._lead else None
            frame = self._recording.take(self._file, axis, t)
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
