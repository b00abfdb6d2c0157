"""The entries of the motion file, and the attributes that hold them.

A key never changes. When an attribute is renamed, only its `Entry` follows.
"""

import base64
import json
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_egomotion.geometry.deformation import Deformation
from napari_egomotion.geometry.terrain import Terrain
from napari_egomotion.geometry.volume_models import Tilt
from napari_egomotion.motion.camera_path import CameraPath
from napari_egomotion.motion.formats import masks
from napari_egomotion.motion.grid import Grid
from napari_egomotion.motion.ground import Ground
from napari_egomotion.motion.settings import Settings

_MOST_NODES = 2**23


class UnknownEntryError(Exception):
    """Its text names the entry."""


class Entry(NamedTuple):
    key: str
    attribute: str
    #: The version that added it.
    since: int = 1
    is_required: bool = False
    #: For a value with entries of its own.
    group: "Group | None" = None


@dataclass(frozen=True)
class Group:
    """A JSON object. `build` takes the attributes, and `unpack` gives them."""

    build: Callable[..., Any]
    entries: tuple[Entry, ...]
    unpack: Callable[[Any], dict[str, Any]] = vars

    def written(self, value: Any) -> dict[str, Any]:
        held = self.unpack(value)
        return {x.key: _plain(held[x.attribute], x.group) for x in self.entries}

    def arguments(self, content: object, place: str, version: int) -> dict[str, Any]:
        """For `build`. Errors speak of the file's entries, and not of Python's arguments."""
        if not isinstance(content, dict):
            raise ValueError(f"{place} must be a group of named entries")
        if unknown := [key for key in content if key not in {x.key for x in self.entries}]:
            inside = "" if place == "it" else f" in {place}"
            raise UnknownEntryError(json.dumps(unknown[0][:60]) + inside)
        found = {}
        for key, attribute, since, is_required, group in self.entries:
            if key not in content and is_required:
                raise ValueError(f"{place} has no {key}")
            if key not in content:
                continue
            if since > version:
                raise ValueError(f"version {version} has no {key}")
            found[attribute] = value = content[key]
            if group and value is not None:
                found[attribute] = group.build(**group.arguments(value, f'"{key}"', version))
        return found


def _plain(value: Any, group: Group | None) -> Any:
    if isinstance(value, Grid):
        return GRID.written(value)
    if group and value is not None:
        return group.written(value)
    if not isinstance(value, np.ndarray):
        return value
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
    counts = _unpacked(controls, "<i2", shape, 4, "deformation").astype(np.int16)
    return Deformation(counts, unit, line_offset)


def _of_deformation(field: Deformation) -> dict[str, Any]:
    return vars(field) | {"shape": field.controls.shape, "controls": _packed(field.controls, "<i2")}


def _terrain(shape: list[int], heights: str, known: str, start: Any, **rest: Any) -> Terrain:
    if math.prod(shape) > _MOST_NODES or len(start) != 2:
        raise ValueError("its terrain is too large, or has no start")
    grids = (
        _unpacked(heights, "<f4", shape, 2, "terrain"),
        _unpacked(known, "?", shape, 2, "terrain"),
    )
    return Terrain(*grids, start, **rest)


def _of_terrain(terrain: Terrain) -> dict[str, Any]:
    grids = {"heights": _packed(terrain.heights, "<f4"), "known": _packed(terrain.known, "?")}
    return vars(terrain) | grids | {"shape": terrain.heights.shape}


def _same(keys: str, since: int = 1, *, is_required: bool = False) -> tuple[Entry, ...]:
    """Entries whose attributes have the keys' names."""
    return tuple(Entry(key, key, since, is_required) for key in keys.split())


def _required(keys: str) -> tuple[Entry, ...]:
    return _same(keys, is_required=True)


GRID = Group(Grid, _required("rows columns") + _same("overlap order snake"))
#: Which of their values a version allows is checked in `motion_file`.
SETTINGS = Group(
    Settings,
    _same("model fov focal_length against reference channel max_shift mask_follows")
    + _same("fixed_pattern axial nonrigid engine along layout control_points"),
)
_MASK = Group(masks.unpacked, _required("shape runs"), masks.packed)
_PATH = Group(
    CameraPath,
    _required("poses travel scenes depths parallax solutions") + _same("direction_error", 3),
)
_GROUND = Group(
    Ground, _required("matrix") + _same("epsg metres origin") + _same("height cameras control", 3)
)
_TERRAIN = Group(_terrain, _required("shape heights known start spacing cameras"), _of_terrain)
_DEFORMATION = Group(_deformation, _required("shape unit line_offset controls"), _of_deformation)

#: Its caller builds it, and its "unedited", which is a motion again.
MOTION = Group(
    dict,
    (
        *_required("matrices frame_shape"),
        *_same("status segments z_shifts z_uncertainty z_step uncertainty inlier_share residual"),
        *_same("sample_motion", 3),
        *_same("reference"),
        Entry("settings", "settings", is_required=True, group=SETTINGS),
        *_same("times pixel_size unit fov"),
        Entry("mask", "mask", 3, group=_MASK),
        Entry("camera_path", "camera_path", group=_PATH),
        *_same("distortion", 2),
        Entry("ground", "ground", 2, group=_GROUND),
        Entry("terrain", "terrain", 3, group=_TERRAIN),
        Entry("deformation", "deformation", 2, group=_DEFORMATION),
        Entry("tilt", "tilt", 3, group=Group(Tilt, _required("matrices slices"))),
        *_same("file_names", 2),
        *_same("unedited"),
    ),
)
