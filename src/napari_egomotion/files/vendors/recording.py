"""What the vendors' readers share: from one series of a file, as they describe it, to a Stack."""

import importlib
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.stacks.arrays import check_dtype
from napari_egomotion.stacks.axes import UNKNOWN, resolve_axes
from napari_egomotion.stacks.source import (
    FrameSource,
    UnreadableError,
    check_frame_count,
    check_frame_size,
    reading,
)
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.units import origin_field

INSTALL = 'pip install "napari-egomotion[formats]"'
#: The axes that must keep their place, under the user's `axes=`, for a field to hold.
_NEEDS = {
    "pixel_size": "YX", "unit": "YX", "_origin": "YX", "z_step": "ZYX", "times": "T",
    "channel_names": "C", "_colours": "C", "_ranges": "C", "_places": "T",
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One series of a file. Its functions must pickle."""

    #: As stored, without axes of length one.
    shape: tuple[int, ...]
    #: The file's letter for each axis, or None if it names none.
    hint: str | None
    dtype: np.dtype
    open: Callable[[Path], AbstractContextManager[Any]]
    #: Gets what `open` gave, an axis and an index along it. Returns that slice, as a copy.
    take: Callable[[Any, int, int], np.ndarray]


def library(name: str, path: Path, kind: str, install: str = INSTALL) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise UnreadableError(
            f"{path} is {kind} file, and its reader cannot be imported ({error}). "
            f"Install it with: {install}"
        ) from None


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def take_planes(
    plane: Callable[[Any, tuple[int, ...]], np.ndarray],
    outer: tuple[int, ...],
    file: Any,
    axis: int,
    index: int,
) -> np.ndarray:
    """A `Recording.take` for a library that reads one plane at a place along the `outer` axes."""
    others = outer[:axis] + outer[axis + 1 :]
    if axis < len(outer):
        planes = [plane(file, (*at[:axis], index, *at[axis:])) for at in np.ndindex(others)]
    else:
        planes = [plane(file, at).take(index, axis - len(outer)) for at in np.ndindex(others)]
    return np.stack(planes).reshape(others + planes[0].shape)


def since_first(seconds: ArrayLike) -> np.ndarray | None:
    """The `times` of a Stack, or None if the clock did not run."""
    times = np.asarray(seconds, float)
    if len(times) < 2 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        return None
    return times - times[0]


def centred_at(y: float, x: float, unit: str, shape: tuple[int, int], fields: dict) -> dict:
    """The `_origin` of a picture whose centre is at (y, x), if `fields` calibrate it."""
    centre = origin_field((y, unit), (x, unit), fields.get("unit"))
    if not centre:
        return {}
    along = zip(centre["_origin"], shape, fields["pixel_size"], strict=True)
    return {"_origin": tuple(at - (length - 1) / 2 * step for at, length, step in along)}


def to_stack(
    path: Path, recording: Recording, axes: str | None, fields: Callable[[], dict[str, Any]]
) -> Stack:
    """`fields` gives the calibration, and is asked only once the sizes are known to be sane."""
    label, shape, hint = str(path), recording.shape, recording.hint
    check_dtype(recording.dtype, label)
    letters = resolve_axes(shape, label, axes, hint)
    sizes = dict(zip(letters, shape, strict=True))
    check_frame_count(sizes["T"], label)
    check_frame_size(sizes["Y"], sizes["X"], label)
    with reading(path):
        known = fields()
    stored = hint or UNKNOWN * len(shape)
    held = {
        name: value
        for name, value in known.items()
        if all(stored.find(letter) == letters.find(letter) for letter in _NEEDS[name])
    }
    for name, letter in (("z_step", "Z"), ("times", "T"), ("channel_names", "C")):
        if letter not in stored:
            held.pop(name, None)
    for name in ("channel_names", "_colours", "_ranges"):
        entries = held.get(name) or ()
        if len(entries) != sizes.get("C", 1) or not any(entries):
            held.pop(name, None)
    source = RecordingSource(path, recording, letters)
    data = source.to_dask(source.axes.index("T"))
    return Stack(data, source.axes, path=path, _source=source, **held)


class RecordingSource(FrameSource):
    """Opens its file at the first read, also on a worker. Colour comes last."""

    def __init__(self, path: Path, recording: Recording, axes: str) -> None:
        self._path, self._recording, self._stored_axes = path, recording, axes
        self.axes = axes.replace("S", "") + "S" * ("S" in axes)
        self.shape = tuple(recording.shape[axes.index(a)] for a in "T" + self.axes.replace("T", ""))
        self.dtype = recording.dtype.newbyteorder("=")
        self._stamp = _stamp(path)
        self._reset()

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
        with self._lock, reading(self._path):
            if self._file is None:
                self._file = self._closing.enter_context(self._recording.open(self._path))
            frame = self._recording.take(self._file, self._stored_axes.index("T"), t)
        if "S" in self.axes:
            frame = np.moveaxis(frame, self._stored_axes.replace("T", "").index("S"), -1)
        return np.ascontiguousarray(frame, self.dtype)

    def close(self) -> None:
        with self._lock:
            self._file = None
            self._closing.close()


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns
