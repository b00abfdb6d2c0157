"""What the vendors' readers share: from one series of a file, as they describe it, to a Stack."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.stacks.arrays import check_dtype
from napari_egomotion.stacks.axes import UNKNOWN, fields_that_hold, resolve_axes
from napari_egomotion.stacks.recording import Recording, RecordingSource
from napari_egomotion.stacks.source import (
    UnreadableError,
    check_frame_count,
    check_frame_size,
    reading,
)
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.units import origin_field

INSTALL = 'pip install "napari-egomotion[formats]"'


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
    check_frame_count(max(sizes.get(a, 1) for a in "TZC"), label)
    check_frame_size(sizes["Y"], sizes["X"], label)
    with reading(path):
        known = fields()
    held = fields_that_hold(known, hint or UNKNOWN * len(shape), letters, shape)
    return RecordingSource(path, recording, letters).stack(held)
