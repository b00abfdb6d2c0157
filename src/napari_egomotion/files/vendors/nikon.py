"""Nikon ND2, through the package nd2."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.vendors.series import (
    centred_at,
    first_bytes,
    library,
    since_first,
    to_stack,
)
from napari_egomotion.stacks.axes import LETTERS
from napari_egomotion.stacks.recording import Planes, Recording
from napari_egomotion.stacks.source import check_frame_count, choose_position, damaged, reading
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.stage import positions_are_frames, stage_fields
from napari_egomotion.stacks.units import calibration

_IN_A_PLANE = ("C", "Y", "X", "S")


def is_nd2(path: Path) -> bool:
    start = first_bytes(path, 8)
    # The first version is a JPEG 2000 container, which only its name tells from a picture.
    is_old = start == b"\0\0\0\x0cjP  " and path.suffix.lower() == ".nd2"
    return is_old or start.startswith(b"\xda\xce\xbe\x0a")


def open_nd2(path: Path, axes: str | None, position: int | None) -> Stack:
    opener = library("nd2", path, "a Nikon ND2").ND2File
    with ExitStack() as closing:
        with reading(path):
            file = closing.enter_context(opener(path))
            sizes, dtype, stored = dict(file.sizes), file.dtype, file.attributes.sequenceCount
            is_packed = file.is_legacy or file.attributes.compressionType not in (None, "none")
        loops = _recorded(path, {a: n for a, n in sizes.items() if a not in _IN_A_PLANE}, stored)
        inner = {a: sizes.get(a, 1) for a in _IN_A_PLANE if a in sizes or a in "YX"}
        each = "".join((*(a for a, n in loops.items() if a != "P" and n > 1), *inner))
        is_scan = loops.get("P", 1) > 1 and position is None and positions_are_frames(each, axes)
        if is_scan:
            loops = {"T" if a == "P" else a: n for a, n in loops.items() if n > 1}
        # Stage positions, and any loop that a stack has no axis for.
        others = {a: n for a, n in loops.items() if a not in LETTERS}
        chosen = choose_position(path, math.prod(others.values()), position)
        fixed = dict(zip(others, np.unravel_index(chosen, tuple(others.values())), strict=True))
        outer = {a: n for a, n in loops.items() if a not in others and n > 1}
        if is_scan:
            outer = {"T": outer["T"]} | outer
        # nd2 gives black for a plane that the header promises and the file lacks.
        least = 1 if is_packed else math.prod(inner.values()) * dtype.itemsize
        if (count := math.prod(loops.values())) * least > path.stat().st_size:
            raise damaged(path, f"it is too small for the {count:,} pictures that it declares")
        number = partial(_number, loops, fixed, tuple(outer))
        recording = Recording(
            shape=(*outer.values(), *inner.values()),
            hint="".join((*outer, *inner)),
            dtype=dtype,
            open=opener,
            take=Planes(partial(_plane, number, inner), tuple(outer.values())),
        )
        return to_stack(path, recording, axes, partial(_fields, file, number, outer, inner))


def _recorded(path: Path, loops: dict[str, int], stored: int) -> dict[str, int]:
    """The loops as far as they ran. nd2 gives black for the rest of a run that was stopped."""
    check_frame_count(loops.get("T", 1), str(path))
    planned = math.prod(loops.values())
    if stored >= planned:
        return loops
    if next(iter(loops), None) == "T" and (whole := stored // (planned // loops["T"])):
        return loops | {"T": whole}
    raise damaged(path, f"it holds {stored:,} of {planned:,} pictures")


def _number(loops: dict[str, int], fixed: dict, letters: tuple[str, ...], at: tuple) -> int:
    place = fixed | dict(zip(letters, at, strict=True))
    number = 0
    for letter, length in loops.items():
        number = number * length + int(place.get(letter, 0))
    return number


def _plane(number: Callable[..., int], inner: dict[str, int], file: Any, at: tuple) -> np.ndarray:
    plane = file.read_frame(number(at)).reshape(tuple(inner.values()))
    # Colour is stored with blue first, except in the JPEG 2000 of the first version.
    return plane[..., ::-1] if "S" in inner and not file.is_legacy else plane


def _fields(
    file: Any, number: Callable[..., int], outer: dict[str, int], inner: dict[str, int]
) -> dict[str, Any]:
    channels = file.metadata.channels or []
    if not channels:
        return {}
    volume = channels[0].volume
    # An axis that is not calibrated is given as 1.
    steps = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    x, y, z = ((step if is_known else None, "um") for step, is_known in steps)
    fields = calibration(y, x, z)
    fields["channel_names"] = tuple(one.channel.name for one in channels)
    if "S" not in inner:
        colours = (one.channel.color for one in channels)
        rgb = ((c.r / 255, c.g / 255, c.b / 255) for c in colours)
        fields["_colours"] = tuple(colour if any(colour) else None for colour in rgb)
    count = outer.get("T", 1)
    fields["times"] = since_first(np.arange(count) * _planned_interval(file))
    if file.is_legacy:  # It has no record of this kind for each frame.
        return fields

    def record(t: int) -> Any:
        return file.frame_metadata(number(tuple(t * (a == "T") for a in outer))).channels[0]

    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            records = [record(t) for t in range(count)]
    except IndexError:  # No times were recorded, and nd2 then gives no record at all.
        return fields
    stamps = [one.time.relativeTimeMs / 1000 for one in records]
    stages = (one.position.stagePositionUm for one in records)
    places = [(stage.y, stage.x) for stage in stages]
    origin = centred_at(*places[0], "um", (inner["Y"], inner["X"]), fields)
    times = since_first(stamps)
    return fields | origin | stage_fields(places) | ({} if times is None else {"times": times})


def _planned_interval(file: Any) -> float:
    """In seconds, or 0."""
    loops = (loop for loop in file.experiment if loop.type == "TimeLoop")
    return next((loop.parameters.periodMs / 1000 for loop in loops), 0.0)
