"""Micro-Manager's NDTiff: TIFF files, and an index that gives each plane's axes and place."""

import json
import math
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_egomotion.files.tiff.planes import recording_of
from napari_egomotion.files.tiff.tiff_series import reading_tiff
from napari_egomotion.files.vendors.series import first_bytes, since_first, to_stack
from napari_egomotion.stacks.source import UnreadableError, choose_position, unknown_version
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.stage import Place, positions_are_frames, stage_fields
from napari_egomotion.stacks.units import calibration

_INDEX, _MAGIC, _NEWEST = "NDTiff.index", 483729, 3
_LETTERS = {"time": "T", "z": "Z", "channel": "C"}
#: The pixel types that are not 16-bit grey.
_BYTES, _COLOUR = 0, 2


class _Plane(NamedTuple):
    axes: dict[str, Any]
    name: str
    offset: int
    columns: int
    rows: int
    pixel_type: int
    compression: int
    notes_offset: int
    notes_length: int
    notes_compression: int


def is_ndtiff_folder(path: Path) -> bool:
    return _index_of(path) is not None


def is_ndtiff(path: Path, axes: str | None) -> bool:
    """Whether the file is to be read through an index."""
    if (version := _version(path)) is None:
        return False
    if _index_of(path.parent) is None and axes is None and version > 1:
        raise UnreadableError(
            f"{path} belongs to an NDTiff set, but {_INDEX} is not beside it. Restore that. If "
            'each picture is a time point, you can also pass axes="TYX".'
        )
    return _index_of(path.parent) is not None


def ndtiff_members(path: Path) -> set[str]:
    """The names of the files in the set that `path` belongs to, if any."""
    index = None if _version(path) is None else _index_of(path.parent)
    return {plane.name for plane in _planes(index)} if index else set()


def open_ndtiff(path: Path, axes: str | None, position: int | None) -> Stack:
    index = _index_of(path if path.is_dir() else path.parent)
    assert index is not None
    with reading_tiff(path):
        planes = _planes(index)
        names = list(dict.fromkeys(plane.name for plane in planes))
        paths = [index.with_name(name) for name in names]
        _check(index, planes, paths)
    if path.is_file() and path.name not in names:
        raise UnreadableError(f"{path} is not listed in {index}. Give the file its old name back.")
    values = _values(planes)
    # Positions, rows and columns of a grid, and any axis that the user made up.
    others = [name for name in values if name not in _LETTERS]
    groups: dict[tuple, list[_Plane]] = {}
    for plane in planes:
        groups.setdefault(tuple(values[a][plane.axes.get(a)] for a in others), []).append(plane)
    series = [groups[key] for key in sorted(groups)]
    shape = (planes[0].rows, planes[0].columns, 3)[: 2 + (planes[0].pixel_type == _COLOUR)]
    each = "".join(a for name, a in _LETTERS.items() if len(values.get(name, ())) > 1)
    is_scan = len(series) > 1 and position is None
    is_scan &= positions_are_frames(each + "YXS"[: len(shape)], axes)
    if not is_scan:
        series = [series[choose_position(path, len(series), position)]]
    with reading_tiff(path):
        table = np.concatenate(list(map(_arranged, series)))
    numbers = {name: number for number, name in enumerate(names)}
    places = np.array([(numbers[x.name], x.offset) for x in table.flat]).reshape(*table.shape, 2)
    dtype = np.dtype("u1" if planes[0].pixel_type in (_BYTES, _COLOUR) else "<u2")
    recording = recording_of([*paths, index], places, "TZC", shape, dtype)
    return to_stack(path, recording, axes, partial(_fields, index, table, is_scan))


def _index_of(folder: Path) -> Path | None:
    """Version 2 keeps its files in a subfolder."""
    paths = folder / _INDEX, folder / "Full resolution" / _INDEX
    return next((path for path in paths if path.is_file()), None)


def _version(path: Path) -> int | None:
    start = first_bytes(path, 16)
    magic, major = (int.from_bytes(start[k : k + 4], "little") for k in (8, 12))
    return major if magic == _MAGIC else None


def _planes(index: Path) -> list[_Plane]:
    from tifffile import read_ndtiff_index

    with reading_tiff(index):
        return list(map(_Plane._make, read_ndtiff_index(index)))


def _check(index: Path, planes: list[_Plane], paths: list[Path]) -> None:
    import tifffile

    if not planes:
        raise ValueError(f"{_INDEX} lists no picture")
    if lost := [path for path in paths if not path.is_file()]:
        raise UnreadableError(f"{lost[0]} is missing from its NDTiff set. Restore it.")
    if (version := _version(paths[0]) or 0) > _NEWEST:
        raise unknown_version(paths[0], "NDTiff", version, f"up to {_NEWEST}")
    if len({plane[3:7] for plane in planes}) > 1 or planes[0].compression:
        raise UnreadableError(
            f"The pictures in {index.parent} differ in size or type, or are compressed. Export "
            "those that you need as OME-TIFF."
        )
    sizes = {path.name: path.stat().st_size for path in paths}
    if cut := [x for x in planes if x.notes_offset + x.notes_length > sizes[x.name]]:
        raise ValueError(f"{cut[0].name} ends before its last picture")
    with tifffile.TiffFile(paths[-1], is_ndtiff=False) as last:
        unlisted = len(last.pages) > sum(plane.name == paths[-1].name for plane in planes)
    if unlisted or paths[0].with_stem(f"{paths[0].stem}_{len(paths)}").exists():
        raise ValueError(f"{_INDEX} lists only {len(planes)} of its pictures")


def _values(planes: list[_Plane]) -> dict[str, dict[Any, int]]:
    """For each axis, the rank of each value. Numbers are sorted, and names keep their order."""
    ranks = {}
    for axis in dict.fromkeys(axis for plane in planes for axis in plane.axes):
        seen: list[Any] = list(dict.fromkeys(plane.axes.get(axis) for plane in planes))
        ordered = sorted(seen) if all(isinstance(value, int) for value in seen) else seen
        ranks[axis] = {value: rank for rank, value in enumerate(ordered)}
    return ranks


def _arranged(planes: list[_Plane]) -> np.ndarray:
    """(times, slices, channels) of planes. A run that was stopped loses its last time point."""
    values = _values(planes)
    ranks = [values.get(axis, {None: 0}) for axis in _LETTERS]
    found = {
        tuple(rank[plane.axes.get(axis)] for axis, rank in zip(_LETTERS, ranks, strict=True)): plane
        for plane in planes
    }
    times, *others = map(len, ranks)
    if times > 1 and sum(at[0] == times - 1 for at in found) < math.prod(others):
        times -= 1
    stored, needed = sum(at[0] < times for at in found), times * math.prod(others)
    if stored < needed:
        raise UnreadableError(
            f"The NDTiff set of {planes[0].name} holds only {stored:,} of the {needed:,} planes "
            "that its times, slices and channels call for. Export a complete part as OME-TIFF."
        )
    table = np.empty((times, *others), object)
    for at in product(*map(range, table.shape)):
        table[at] = found[at]
    return table


def _fields(index: Path, table: np.ndarray, is_scan: bool) -> dict[str, Any]:
    import tifffile

    first = table[0, 0, 0]
    with index.with_name(first.name).open("rb") as file:
        summary = tifffile.read_micromanager_metadata(file).get("Summary") or {}
    notes = [_notes(index, plane) for plane in table[:, 0, 0]]
    side = summary.get("PixelSize_um") or notes[0].get("PixelSizeUm")
    depth = str(summary.get("z-step_um")).removeprefix("-")
    fields = calibration((side, "um"), (side, "um"), (depth, "um"))
    names = tuple(plane.axes.get("channel") for plane in table[0, 0])
    if all(isinstance(name, str) for name in names):
        fields["channel_names"] = names
    if is_scan:
        return fields | stage_fields(list(map(_place, notes)))
    with suppress(ValueError, TypeError):
        fields["times"] = since_first([float(x.get("ElapsedTime-ms", "")) / 1000 for x in notes])
    return fields


def _notes(index: Path, plane: _Plane) -> dict[str, Any]:
    with index.with_name(plane.name).open("rb") as file, suppress(ValueError):
        file.seek(plane.notes_offset)
        if isinstance(notes := json.loads(file.read(plane.notes_length)), dict):
            return notes
    return {}


def _place(notes: dict[str, Any]) -> Place | None:
    for name in ("PositionUm", "Position_um_Intended"):
        with suppress(KeyError, ValueError, TypeError):
            return float(notes[f"Y{name}"]), float(notes[f"X{name}"])
    return None
