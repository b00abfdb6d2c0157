"""The motion file: versioned, strict JSON that round-trips exactly."""

import base64
import inspect
import json
import math
import operator
import os
import zlib
from collections.abc import Callable
from dataclasses import asdict, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from napari_egomotion.choices import VOLUME_MODELS
from napari_egomotion.files.atomic import atomic_path, require_kind
from napari_egomotion.geometry.deformation import Deformation
from napari_egomotion.geometry.terrain import Terrain
from napari_egomotion.geometry.volume_models import Tilt
from napari_egomotion.motion.camera_path import CameraPath
from napari_egomotion.motion.formats import masks
from napari_egomotion.motion.formats.spreadsheet import decoded
from napari_egomotion.motion.ground import Ground
from napari_egomotion.motion.settings import PANORAMA, SURVEY, Settings
from napari_egomotion.solver.status import BY_STAGE

FORMAT = "napari-egomotion motion"
VERSION = 3
#: Without these a damaged file would load as a motion with nothing flagged.
_REQUIRED = ("matrices", "frame_shape", "status", "segments", "reference", "settings")
#: What each version added: entries, and choices of the settings.
_ADDED_ENTRIES = {"distortion": 2, "ground": 2, "deformation": 2, "file_names": 2}
_ADDED_ENTRIES |= {"sample_motion": 3, "mask": 3, "tilt": 3, "terrain": 3}
_ADDED_CHOICES = {("model", SURVEY): 2, ("against", "all"): 2, ("nonrigid", True): 2}
_ADDED_CHOICES |= {("along", "Z"): 3, ("along", "C"): 3}
_ADDED_CHOICES |= {("model", name): 3 for name in (*VOLUME_MODELS, PANORAMA)} | {("along", "P"): 3}

#: No frame's deformation has more controls, nor more along a side than this or its pixels.
_MOST_CONTROLS, _FEWEST_CONTROLS = 2**16, 16
#: Nor a terrain more nodes.
_MOST_NODES = 2**23

T = TypeVar("T")


class _UnknownEntryError(Exception):
    """Its text names the entry."""


def check_replaceable(path: str | os.PathLike[str], format: str = FORMAT) -> None:
    """Raise if `path` holds anything but one of our JSON files of that format."""

    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            start = "".join(decoded(file.read(256)).split())
        is_cut = f'{{"format":"{format}"'.replace(" ", "").startswith(start)
        return is_cut or (start.startswith("{") and f'"{format}"' in decoded(path.read_bytes()))

    require_kind(path, f"{format} file", is_ours)


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    check_replaceable(path)
    content = {"format": FORMAT, "version": VERSION, **state}
    if state["mask"] is not None:
        content["mask"] = masks.packed(state["mask"])
    if state["unedited"] is not None:
        # No edit changes a deformation, a mask or a terrain, and they are the largest entries.
        content["unedited"] = replace(state["unedited"], deformation=None, mask=None, terrain=None)
    lines = [
        f' "{key}": {json.dumps(value, default=_plain, allow_nan=False)}'
        for key, value in content.items()
    ]
    with atomic_path(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, Terrain):
        grids = {"heights": _packed(value.heights, "<f4"), "known": _packed(value.known, "?")}
        return {"shape": value.heights.shape, **vars(value), **grids}
    if isinstance(value, Deformation):
        packed = _packed(value.controls, "<i2")
        shape, unit, offset = value.controls.shape, value.unit, value.line_offset
        return {"shape": shape, "unit": unit, "line_offset": offset, "controls": packed}
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    # JSON has no NaN and no infinity. NumPy reads null and "inf" back as those.
    plain = value.astype(object)
    plain[np.isnan(value)] = None
    plain[np.isinf(value)] = value[np.isinf(value)].astype(str)
    return plain.tolist()


def _packed(values: np.ndarray, kind: str) -> str:
    return base64.b64encode(zlib.compress(values.astype(kind).tobytes())).decode()


def _unpacked(text: str, kind: str, shape: list[int], count: int, name: str) -> np.ndarray:
    if len(shape) != count or not all(type(side) is int and side > 0 for side in shape):
        raise ValueError(f"a {name}'s shape must be {count} positive whole numbers")
    try:
        unpacker, size = zlib.decompressobj(), np.dtype(kind).itemsize * math.prod(shape)
        raw = unpacker.decompress(base64.b64decode(text, validate=True), size + 1)
    except (zlib.error, ValueError):
        raw = b""
    if len(raw) != size or not unpacker.eof:
        raise ValueError(f"a {name}'s values do not unpack to its shape")
    return np.frombuffer(raw, kind).reshape(shape)


def _deformation(shape: list[int], unit: float, line_offset: float, controls: str) -> Deformation:
    return Deformation(
        _unpacked(controls, "<i2", shape, 4, "deformation").astype(np.int16), unit, line_offset
    )


def _terrain(
    shape: list[int], heights: str, known: str, start: Any, spacing: float, cameras: Any
) -> Terrain:
    if math.prod(shape) > _MOST_NODES or len(start) != 2:
        raise ValueError("its terrain is too large, or has no start")
    grids = (
        _unpacked(heights, "<f4", shape, 2, "terrain"),
        _unpacked(known, "?", shape, 2, "terrain"),
    )
    return Terrain(*grids, start, spacing, cameras)


def parse(path: Path, text: str, build: Callable[..., T]) -> T:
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
    except _UnknownEntryError as error:
        raise ValueError(
            f"{path} has the entry {error}, which this release does not know. Remove that entry, "
            "or upgrade napari-egomotion if a newer version wrote it."
        ) from None
    except (ValueError, TypeError, OverflowError) as error:
        reason = str(error).rstrip(".")
        raise ValueError(f"{path} is damaged ({reason}). Estimate the motion again.") from None


def _motion(build: Callable[..., T], entries: dict[str, Any], place: str, version: int) -> T:
    kinds: dict[str, Any] = {"settings": Settings, "camera_path": CameraPath, "ground": Ground}
    kinds |= {
        "deformation": _deformation,
        "mask": masks.unpacked,
        "tilt": Tilt,
        "terrain": _terrain,
    }
    given = {key: kind for key, kind in kinds.items() if entries.get(key) is not None}
    _check_sizes(entries)
    parts = {key: _built(kind, entries[key], f'"{key}"') for key, kind in given.items()}
    _check_version(entries, parts["settings"], version)
    earlier = entries.get("unedited")
    if isinstance(earlier, dict) and earlier.get("unedited") is None:
        if earlier.get("settings") is None:
            raise ValueError('"unedited" has no settings')
        measured: Any = _motion(build, earlier, '"unedited"', version)
        parts["unedited"] = replace(
            measured, **{key: parts.get(key) for key in ("deformation", "mask", "terrain")}
        )
    return _built(build, entries | parts, place)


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
    added = {key: since for key, since in _ADDED_ENTRIES.items() if key in entries}
    for (name, choice), since in _ADDED_CHOICES.items():
        if getattr(settings, name) == choice:
            added[f"{name} {choice!r}"] = since
    if settings.layout is not None or BY_STAGE in entries.get("status", ()):
        added["layout of tiles"] = 3
    if settings.control_points is not None:
        added["control points"] = 3
    if later := [name for name, since in added.items() if since > version]:
        raise ValueError(f"version {version} has no {later[0]}")


def _built(build: Callable[..., T], entries: object, place: str) -> T:
    """Call `build`, with errors that speak of the file's entries and not of Python's arguments."""
    if not isinstance(entries, dict):
        raise ValueError(f"{place} must be a group of named entries")
    known = inspect.signature(build).parameters
    if unknown := [key for key in entries if key not in known]:
        inside = "" if place == "it" else f" in {place}"
        raise _UnknownEntryError(json.dumps(unknown[0][:60]) + inside)
    for key, parameter in known.items():
        if key not in entries and parameter.default is parameter.empty:
            raise ValueError(f"{place} has no {key}")
    return build(**entries)
