"""The motion file: versioned, strict JSON that round-trips exactly."""

import json
import math
import operator
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_egomotion.choices import VOLUME_MODELS
from napari_egomotion.files.atomic import atomic_path, require_kind
from napari_egomotion.motion.formats.schema import MOTION, UnknownEntryError
from napari_egomotion.motion.formats.spreadsheet import decoded
from napari_egomotion.motion.settings import PANORAMA, SURVEY, Settings
from napari_egomotion.motion.value import M, MotionValue
from napari_egomotion.solver.status import BY_STAGE

FORMAT = "napari-egomotion motion"
VERSION = 3
#: Without these a damaged file would load as a motion with nothing flagged.
_REQUIRED = ("matrices", "frame_shape", "status", "segments", "reference", "settings")
#: The choices of the settings that each version added.
_ADDED_CHOICES = {("model", SURVEY): 2, ("against", "all"): 2, ("nonrigid", True): 2}
_ADDED_CHOICES |= {("along", "Z"): 3, ("along", "C"): 3}
_ADDED_CHOICES |= {("model", name): 3 for name in (*VOLUME_MODELS, PANORAMA)} | {("along", "P"): 3}

#: No frame's deformation has more controls, nor more along a side than this or its pixels.
_MOST_CONTROLS, _FEWEST_CONTROLS = 2**16, 16
#: No edit changes these, and they are the largest entries, so "unedited" leaves them out.
_SHARED = ("deformation", "mask", "terrain")


def check_replaceable(path: str | os.PathLike[str], format: str = FORMAT) -> None:
    """Raise if `path` holds anything but one of our JSON files of that format."""

    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            start = "".join(decoded(file.read(256)).split())
        is_cut = f'{{"format":"{format}"'.replace(" ", "").startswith(start)
        return is_cut or (start.startswith("{") and f'"{format}"' in decoded(path.read_bytes()))

    require_kind(path, f"{format} file", is_ours)


def write(path: str | os.PathLike[str], motion: MotionValue) -> None:
    check_replaceable(path)
    content = {"format": FORMAT, "version": VERSION, **MOTION.written(motion)}
    if motion.unedited is not None:
        content["unedited"] = MOTION.written(motion.unedited) | dict.fromkeys(_SHARED)
    write_entries(path, content)


def write_entries(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Strict JSON, with one entry a line."""
    lines = [f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in content.items()]
    with atomic_path(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def parse(path: Path, text: str, build: Callable[..., M]) -> M:
    """Check the text of a file, and pass its fields to `build`."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a motion file, or is damaged ({error}). "
            "Choose a file written by Motion.save, or estimate again."
        ) from None
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise ValueError(f"{path} is not a motion file. Choose a file written by Motion.save.")
    version = content.pop("version", None)
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade napari-egomotion to a newer version."
        )
    try:
        if type(version) not in (int, float) or version not in range(1, VERSION + 1):
            raise ValueError(f"{version!r} is not a format version")
        if missing := [key for key in _REQUIRED if content.get(key) in (None, [], {}, "")]:
            raise ValueError(f"it has no {missing[0]}")
        return _motion(build, content, "it", version)
    except UnknownEntryError as error:
        raise ValueError(
            f"{path} has the entry {error}, which this release does not know. Remove that entry, "
            "or upgrade napari-egomotion if a newer version wrote it."
        ) from None
    except (ValueError, TypeError, OverflowError) as error:
        reason = str(error).rstrip(".")
        raise ValueError(f"{path} is damaged ({reason}). Estimate the motion again.") from None


def _motion(build: Callable[..., M], entries: dict[str, Any], place: str, version: int) -> M:
    _check_sizes(entries)
    parts = MOTION.arguments(entries, place, version)
    if parts["settings"] is None:
        raise ValueError(f"{place} has no settings")
    _check_version(entries, parts["settings"], version)
    earlier = entries.get("unedited")
    if isinstance(earlier, dict) and earlier.get("unedited") is None:
        shared: dict[str, Any] = {name: parts.get(name) for name in _SHARED}
        parts["unedited"] = replace(_motion(build, earlier, '"unedited"', version), **shared)
    return build(**parts)


def _check_sizes(entries: dict[str, Any]) -> None:
    """What is packed may be far larger than its text, so it must fit the frames first."""

    def declared(key: str) -> list[int] | None:
        shape = entries[key].get("shape") if isinstance(entries.get(key), dict) else None
        return shape if isinstance(shape, list) and all(type(n) is int for n in shape) else None

    frame, count = entries.get("frame_shape"), len(entries.get("matrices") or ())
    if (shape := declared("mask")) and shape != frame:
        raise ValueError(f"its mask has the shape {shape}, and its frames have {frame}")
    if (shape := declared("deformation")) and len(shape) == 4:
        sides = [max(side, _FEWEST_CONTROLS) for side in frame or ()]
        is_sparse = (
            all(map(operator.le, shape[2:], sides)) and math.prod(shape[2:]) <= _MOST_CONTROLS
        )
        if shape[:2] != [count, 2] or not is_sparse:
            raise ValueError(
                f"a deformation of shape {shape} does not fit its {count} frames of {frame}"
            )


def _check_version(entries: dict[str, Any], settings: Settings, version: int) -> None:
    added = {}
    for (name, choice), since in _ADDED_CHOICES.items():
        if getattr(settings, name) == choice:
            added[f"{name} {choice!r}"] = since
    if settings.layout is not None or BY_STAGE in entries.get("status", ()):
        added["layout of tiles"] = 3
    if settings.control_points is not None:
        added["control points"] = 3
    if later := [name for name, since in added.items() if since > version]:
        raise ValueError(f"version {version} has no {later[0]}")
