"""Zeiss CZI, through the package pylibCZIrw."""

import math
import platform
import struct
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from napari_egomotion.files.vendors.series import (
    INSTALL,
    first_bytes,
    library,
    since_first,
    to_stack,
)
from napari_egomotion.files.vendors.zeiss_tiles import read_subblock, subblocks
from napari_egomotion.stacks.look import colour_from_hex
from napari_egomotion.stacks.recording import Planes, Recording
from napari_egomotion.stacks.source import (
    MAX_FRAMES,
    check_frame_count,
    choose_position,
    reading,
    unknown_version,
)
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.stage import positions_are_frames, stage_fields
from napari_egomotion.stacks.units import calibration, positive

_AXES = "TZC"
#: In bytes: where the file's header gives its version and the place of its list of attachments,
#: and where the content of such a segment begins.
_VERSION_AT, _ATTACHMENTS_AT, _CONTENT_AT = 32, 104, 288
_TYPES = {
    "Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4",
    "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4",
}  # fmt: skip


class _Tile(NamedTuple):
    place: tuple[int, ...]  # Along _AXES.
    box: tuple[int, int, int, int]  # Left, top, right, bottom.
    kind: str
    #: Its place in the file's directory, and its number in a mosaic.
    subblock: int = 0
    number: int = 0


def is_czi(path: Path) -> bool:
    return first_bytes(path, 10) == b"ZISRAWFILE"


def _described(path: Path) -> tuple[dict[tuple, list[_Tile]], ElementTree.Element]:
    # The extra leaves it out where it has no wheel: see pyproject.toml.
    is_intel_mac = sys.platform == "darwin" and platform.machine() != "arm64"
    install = "pip install pylibCZIrw" if is_intel_mac or sys.version_info >= (3, 14) else INSTALL
    library("pylibCZIrw.czi", path, "a Zeiss CZI", install)
    if (version := int.from_bytes(first_bytes(path, _VERSION_AT + 4)[_VERSION_AT:], "little")) > 1:
        raise unknown_version(path, "CZI", version, "version 1")
    with ExitStack() as closing, reading(path):
        file = closing.enter_context(_open(path))
        return _series(file), _metadata(file)


def open_czi_tiles(path: Path, axes: str | None) -> list[Stack]:
    """Each tile of each scene, as it was taken."""
    series, xml = _described(path)
    with reading(path):
        blocks = subblocks(path)
    groups = defaultdict(list)
    for key, tiles in series.items():
        for tile in tiles:
            groups[key, tile.number].append(tile)
    stacks = []
    for _, tiles in sorted(groups.items()):
        ranges, kinds, outer, inner = _axes(path, tiles)
        left, top, right, bottom = tiles[0].box
        inner |= {"Y": bottom - top, "X": right - left}
        own = {tile.place: (blocks[tile.subblock], _TYPES[tile.kind]) for tile in tiles}
        plane = partial(_plane_of_tile, own, ranges, tuple(inner.values()))
        recording = _recording(outer, inner, kinds, nullcontext, plane)
        stacks.append(
            to_stack(
                path, recording, axes, partial(_fields, path, xml, ranges, kinds, [(top, left)])
            )
        )
    return stacks


def open_czi(path: Path, axes: str | None, position: int | None) -> Stack:
    series, xml = _described(path)
    keys = sorted(series)
    is_scan = position is None and _is_scan(series, axes)
    if not is_scan:
        keys = [keys[choose_position(path, len(series), position)]]
    ranges, kinds, outer, inner = _axes(path, series[keys[0]])
    rois = [_roi(series[key]) for key in keys]
    planes = [partial(_plane, dict(k), ranges, x, kinds) for k, x in zip(keys, rois, strict=True)]
    plane = planes[0]
    if is_scan:
        outer, plane = {"T": len(keys)} | outer, partial(_plane_of_scene, planes)
    corners = [(top, left) for left, top, *_ in rois]
    recording = _recording(outer, inner, kinds, _open, plane)
    return to_stack(path, recording, axes, partial(_fields, path, xml, ranges, kinds, corners))


def _axes(
    path: Path, tiles: list[_Tile]
) -> tuple[dict[str, range], dict[int, str], dict[str, int], dict[str, int]]:
    """The places along each axis, the pixel types, and the sizes around and of a plane."""
    ranges = _ranges(path, {tile.place for tile in tiles})
    kinds = {tile.place[-1]: tile.kind for tile in tiles}
    is_colour = {kind.startswith("Bgr") for kind in kinds.values()}
    if len(is_colour) > 1 or not set(kinds.values()) <= set(_TYPES):
        raise ValueError(
            f"{path} has pixels of type {' and '.join(sorted(set(kinds.values())))}, which cannot "
            "be one stack. Export the channels that you need as OME-TIFF."
        )
    *_, width, height = _roi(tiles)
    outer = {a: len(along) for a, along in ranges.items() if len(along) > 1}
    return ranges, kinds, outer, {"Y": height, "X": width} | ({"S": 3} if True in is_colour else {})


def _recording(
    outer: dict[str, int],
    inner: dict[str, int],
    kinds: dict[int, str],
    opener: Any,
    plane: Callable,
) -> Recording:
    return Recording(
        shape=(*outer.values(), *inner.values()),
        hint="".join((*outer, *inner)),
        dtype=np.result_type(*(_TYPES[kind] for kind in kinds.values())),
        open=opener,
        take=Planes(plane, tuple(outer.values())),
    )


def _roi(tiles: list[_Tile]) -> tuple[int, int, int, int]:
    """Left, top, width and height."""
    left, top = (min(tile.box[i] for tile in tiles) for i in (0, 1))
    right, bottom = (max(tile.box[i] for tile in tiles) for i in (2, 3))
    return left, top, right - left, bottom - top


def _is_scan(series: dict[tuple, list[_Tile]], axes: str | None) -> bool:
    """Whether the series are scenes of one size, with the same planes, that count as frames."""
    kinds = {
        (key[1:], _roi(tiles)[2:], frozenset((tile.place, tile.kind) for tile in tiles))
        for key, tiles in series.items()
    }
    tiles = next(iter(series.values()))
    hint = "".join(a for i, a in enumerate(_AXES) if len({tile.place[i] for tile in tiles}) > 1)
    hint += "YXS" if tiles[0].kind.startswith("Bgr") else "YX"
    return len(series) > 1 and len(kinds) == 1 and positions_are_frames(hint, axes)


def _open(path: Path) -> Any:
    from pylibCZIrw import czi

    return czi.open_czi(str(path))


def _metadata(file: Any) -> ElementTree.Element:
    found = ElementTree.fromstring(file.raw_metadata).find("Metadata")
    return ElementTree.Element("Metadata") if found is None else found


def _series(file: Any) -> dict[tuple, list[_Tile]]:
    """The tiles of each scene, and of each view, phase or other place that is not along _AXES."""
    series = defaultdict(list)

    def note(index: int, block: Any) -> bool:
        place, box = block.coordinate.to_dict(), block.logicalRect
        along = tuple(place.pop(letter, 0) for letter in _AXES)
        key = (("S", place.pop("S", -1)), *sorted(place.items()))
        corners = (box.x, box.y, box.x + box.w, box.y + box.h)
        series[key].append(_Tile(along, corners, block.pixelType.name, index, block.mIndex))
        return True

    file.enumerate_subblocks_subset(note, only_layer0=True)
    if not series:
        raise ValueError("it has no pictures at full resolution")
    return series


def _ranges(path: Path, places: set[tuple[int, ...]]) -> dict[str, range]:
    """The places along each axis. The library gives black for a plane that is missing."""
    times, *others = (range(min(along), max(along) + 1) for along in zip(*places, strict=True))
    check_frame_count(len(times), str(path))
    each = math.prod(map(len, others))
    last = sum(place[0] == times[-1] for place in places)
    stored = len(places)
    if last < each and len(times) > 1:  # The run was stopped during its last time point.
        times, stored = times[:-1], stored - last
    if stored < len(times) * each:
        raise ValueError(
            f"{path} holds only {stored:,} of the {len(times) * each:,} planes that its times, "
            "slices and channels call for. Export a complete part of it as OME-TIFF."
        )
    return dict(zip(_AXES, (times, *others), strict=True))


def _plane(
    fixed: dict[str, int],
    ranges: dict[str, range],
    roi: tuple[int, ...],
    kinds: dict[int, str],
    file: Any,
    at: tuple[int, ...],
) -> np.ndarray:
    steps = iter(at)
    place = fixed | {a: along[next(steps) if len(along) > 1 else 0] for a, along in ranges.items()}
    scene = place.pop("S")
    kind = kinds[place["C"]]
    plane = file.read(roi=roi, plane=place, scene=None if scene < 0 else scene, pixel_type=kind)
    return plane[..., ::-1] if kind.startswith("Bgr") else plane[..., 0]


def _plane_of_tile(
    blocks: dict[tuple, Any],
    ranges: dict[str, range],
    shape: tuple[int, ...],
    path: Path,
    at: tuple[int, ...],
) -> np.ndarray:
    steps = iter(at)
    block, dtype = blocks[
        tuple(along[next(steps) if len(along) > 1 else 0] for along in ranges.values())
    ]
    return read_subblock(path, block, shape, dtype)


def _plane_of_scene(planes: Sequence[Callable], file: Any, at: tuple[int, ...]) -> np.ndarray:
    return planes[at[0]](file, at[1:])


def _fields(
    path: Path,
    xml: ElementTree.Element,
    ranges: dict[str, range],
    kinds: dict[int, str],
    corners: list[tuple[int, int]],
) -> dict[str, Any]:
    steps = (xml.findtext(f"Scaling/Items/Distance[@Id='{letter}']/Value") for letter in "YXZ")
    # Stored in metres. A Stack keeps the unit that it is given.
    fields = calibration(*(((positive(step) or 0) * 1e6, "um") for step in steps))
    height, width = fields.get("pixel_size", (1.0, 1.0))
    places = [(top * height, left * width) for top, left in corners]
    fields |= stage_fields(places) | ({"_origin": places[0]} if any(places[0]) else {})
    described = dict(enumerate(xml.findall("Information/Image/Dimensions/Channels/Channel")))
    shown = dict(enumerate(xml.findall("DisplaySetting/Channels/Channel")))
    channels = ranges["C"]
    names = tuple(described[c].get("Name", "") if c in described else "" for c in channels)
    if all(names):
        fields["channel_names"] = names
    if not kinds[channels[0]].startswith("Bgr"):
        fields["_colours"] = tuple(_colour(shown.get(c, described.get(c))) for c in channels)
        fields["_ranges"] = tuple(_shown_range(shown.get(c), kinds[c]) for c in channels)
    return fields | {"times": _times(path, xml, ranges["T"]) if len(corners) == 1 else None}


def _colour(channel: ElementTree.Element | None) -> tuple[float, ...] | None:
    if channel is None or channel.findtext("ColorMode", "Color") != "Color":
        return None
    # Any alpha comes first.
    colour = colour_from_hex(channel.findtext("Color", "")[-6:])
    return colour if colour and any(colour) else None


def _shown_range(channel: ElementTree.Element | None, kind: str) -> tuple[float, float] | None:
    """ZEN gives it as fractions of the pixel type's range."""
    if channel is None or kind not in ("Gray8", "Gray16"):
        return None
    low, high = (positive(channel.findtext(name)) or 0.0 for name in ("Low", "High"))
    top = np.iinfo(_TYPES[kind]).max
    return (low * top, high * top) if low < high else None


def _time_stamps(path: Path) -> np.ndarray:
    """The seconds in the attachment of type CZTIMS, which the library does not read."""
    with path.open("rb") as file:
        file.seek(_ATTACHMENTS_AT)
        (directory,) = struct.unpack("<q", file.read(8))
        file.seek(directory)
        header = file.read(_CONTENT_AT)
        count = struct.unpack_from("<i", header, 32)[0] if header[:12] == b"ZISRAWATTDIR" else 0
        for _ in range(count):
            start, kind = struct.unpack("<12xq20x8s80x", file.read(128))
            if kind.rstrip(b"\0") == b"CZTIMS":
                file.seek(start + _CONTENT_AT)
                stamps = min(struct.unpack("<4xI", file.read(8))[0], MAX_FRAMES)
                return np.frombuffer(file.read(8 * stamps), "<f8")
    return np.zeros(0)


def _times(path: Path, xml: ElementTree.Element, frames: range) -> np.ndarray | None:
    stamps = _time_stamps(path)[frames.start : frames.stop]
    if len(stamps) == len(frames) and (times := since_first(stamps)) is not None:
        return times
    where = "Information/Image/Dimensions/T/Positions"
    offsets = xml.findtext(f"{where}/List/Offsets", "").split()
    if frames.start >= 0 and len(offsets) >= frames.stop:
        return since_first([positive(text) or 0.0 for text in offsets[frames.start : frames.stop]])
    interval = positive(xml.findtext(f"{where}/Interval/Increment"))
    return np.arange(len(frames)) * interval if interval else None
