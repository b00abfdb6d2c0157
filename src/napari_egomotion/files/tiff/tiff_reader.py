"""TIFF stacks: plain, ImageJ and OME, in one file or several."""

import math
import weakref
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.tiff.ndtiff import is_ndtiff, open_ndtiff
from napari_egomotion.files.tiff.ome_metadata import image_places, ome_root, own_notes
from napari_egomotion.files.tiff.scanimage import is_scanimage, open_scanimage
from napari_egomotion.files.tiff.tiff_metadata import stage_position, tiff_fields
from napari_egomotion.files.tiff.tiff_series import (
    check_whole,
    is_one_block,
    open_alone,
    open_set,
    reading_tiff,
    set_members,
    shape_and_hint,
    stacks_in,
)
from napari_egomotion.stacks.arrays import by_chunks, check_dtype
from napari_egomotion.stacks.axes import fields_that_hold, is_one_picture, resolve_axes
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.recording import Planes, Recording, RecordingSource
from napari_egomotion.stacks.source import (
    UnreadableError,
    check_frame_count,
    check_frame_size,
    choose_position,
    is_too_large,
)
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.stage import positions_are_frames, stage_fields


def spans_files(path: Path) -> set[str]:
    """Return the names of the files in the OME-TIFF set that `path` belongs to, if any."""
    with reading_tiff(path), open_set(path) as tiff:
        return set_members(tiff)


def open_tiff(path: Path, axes: str | None, position: int | None) -> Stack:
    if is_ndtiff(path, axes):
        return open_ndtiff(path, axes, position)
    with reading_tiff(path):
        tiff = open_set(path)
    with tiff:
        if is_scanimage(tiff):
            choose_position(path, 1, position)
            return open_scanimage([path], axes)
        with reading_tiff(path):
            choices = stacks_in(tiff)
            scan = _scan(tiff, choices, axes) if position is None else None
        chosen = _choose(choices, tiff, path, position) if scan is None else [c[0] for c in choices]
        with reading_tiff(path):
            series = [tiff.series[i] for i in chosen]
            check_whole(tiff, series)
            shape, hint = shape_and_hint(series)
        hint = hint if scan is None else "T" + hint[1:]
        page = series[0].keyframe
        check_dtype(series[0].dtype, str(path))
        is_picture = False
        if axes is None and page.is_tiled:
            mosaic = bool(own_notes(ome_root(tiff.ome_metadata)).get("mosaic")) or page.is_geotiff
            is_picture = is_one_picture(hint, saved_as_one=mosaic, levels=len(series[0].levels))
        letters = hint if is_picture else resolve_axes(shape, str(path), axes, hint)
        by_tiles = "T" not in letters or is_too_large(page.imagelength, page.imagewidth)
        if by_tiles and page.is_tiled and len(series) == 1:
            with reading_tiff(path):
                known = fields_that_hold(tiff_fields(tiff, chosen[0], None), hint, letters, shape)
                return _tiled(path, series[0], letters, known | {"_is_picture": is_picture})
        check_frame_size(page.imagelength, page.imagewidth, str(path))
        time_axis = letters.find("T")
        check_frame_count(shape[max(time_axis, 0)], str(path))
        # ImageJ keeps a frame interval also for frames that are saved as slices.
        lone = "T" not in hint and (series[0].kind == "imagej" or tiff.is_metaseries)
        timed = scan is None and "T" in letters and (hint[time_axis] == "T" or lone)
        with reading_tiff(path):
            fields = tiff_fields(tiff, chosen[0], shape[time_axis] if timed else None)
        recording = Recording(
            shape=shape,
            hint=hint,
            dtype=series[0].dtype,
            open=open_set,
            take=_planes(chosen, shape, page.size),
            guard=reading_tiff,
            companions=tuple(path.parent / x for x in {tiff.filename, *set_members(tiff)} if x),
        )
    held = fields_that_hold(fields | (scan or {}), hint, letters, shape)
    return RecordingSource(path, recording, letters).stack(held | {"times": fields.get("times")})


def _scan(tiff: Any, choices: list[list[int]], axes: str | None) -> dict[str, Any] | None:
    """The places, as fields of a Stack, if the file's series are the tiles of a scan."""
    series = [tiff.series[i] for choice in choices for i in choice]
    alike = len({(one.shape, one.axes, one.dtype) for one in series}) == 1
    if len(choices) < 2 or not alike:
        return None
    if not positions_are_frames(shape_and_hint(series[:1])[1], axes):
        return None
    folder = Path(tiff.filehandle.dirname)
    if lost := [name for name in set_members(tiff) if not (folder / name).exists()]:
        raise UnreadableError(
            f"{min(lost)} is missing from the set in {folder}. Restore it, or give a list of the "
            'files that are there, with axes such as "TCYX".'
        )
    unit = tiff_fields(tiff, choices[0][0], None).get("unit")
    places = image_places(ome_root(tiff.ome_metadata), unit)
    fields = stage_fields(places) if len(places) == len(series) else {}
    # Series without places may be unrelated, and pyramids are whole slides.
    return fields if axes or (fields and len(series[0].levels) == 1) else None


def _tiled(path: Path, series: Any, letters: str, fields: dict[str, Any]) -> Stack:
    """A picture that is read tile by tile, so that it may have any size."""
    import zarr

    stores = [series.aszarr(level=level) for level in range(len(series.levels))]
    arrays = [zarr.open_array(store, mode="r") for store in stores]
    # zarr opens the file again when it reads, and leaves it open.
    weakref.finalize(arrays[0], series.parent.filehandle.close)
    sizes = zip(series.axes, series.shape, strict=True)
    index = tuple(slice(None) if n > 1 or a in "YX" else 0 for a, n in sizes)
    order = sorted(range(len(letters)), key=lambda k: letters[k] == "S")
    data, *smaller = (by_chunks(array)[index].transpose(order) for array in arrays)
    axes = "".join(letters[k] for k in order)
    return Stack(data, axes, path=path, _levels=tuple(smaller), **fields)


def describe_whole(path: Path) -> tuple[tuple[int, ...], np.dtype, str, object, dict[str, Any]]:
    """Return the shape, type, axes, orientation code and calibration of a one-frame file.

    Beside fields of a Stack, the last has its "stage" position.
    """
    with reading_tiff(path), open_alone(path) as tiff:
        if is_scanimage(tiff):
            return _describe_scanimage(path)
        chosen = stacks_in(tiff)[0]
        series = [tiff.series[i] for i in chosen]
        check_whole(tiff, series)
        shape, hint = shape_and_hint(series)
        page, fields = series[0].keyframe, tiff_fields(tiff, chosen[0], None)
        fields["stage"] = stage_position(tiff, fields)
        orientation = page.tags.valueof("Orientation")
    check_frame_size(page.imagelength, page.imagewidth, str(path))
    if hint == "SYX":
        shape, hint = (*shape[1:], shape[0]), "YXS"
    return shape, series[0].dtype.newbyteorder("="), hint, orientation, fields


def _describe_scanimage(path: Path) -> tuple[tuple[int, ...], np.dtype, str, None, dict[str, Any]]:
    stack = open_scanimage([path], None)
    fields = {name: getattr(stack, name) for name in ("pixel_size", "unit", "channel_names")}
    letter, more = stack._stored or ("T", {"z_step": stack.z_step})
    return stack.data.shape, stack.data.dtype, stack.axes.replace("T", letter), None, fields | more


def read_whole(path: Path) -> np.ndarray:
    """Read the file that `describe_whole` describes."""
    with reading_tiff(path), open_alone(path) as tiff:
        if is_scanimage(tiff):
            return computed(open_scanimage([path], None).data, scheduler="synchronous")
        series = [tiff.series[i] for i in stacks_in(tiff)[0]]
        shape, hint = shape_and_hint(series)
        picture = np.stack([one.asarray() for one in series]).reshape(shape)
    return np.moveaxis(picture, 0, -1) if hint == "SYX" else picture


def _planes(series: list[int], shape: tuple[int, ...], page_size: int) -> Planes:
    outer = next(k for k in range(len(shape)) if math.prod(shape[k:]) <= page_size)
    return Planes(partial(_plane, series, shape), shape[:outer])


def _plane(series: list[int], shape: tuple[int, ...], tiff: Any, at: tuple[int, ...]) -> np.ndarray:
    number = int(np.ravel_multi_index(at, shape[: len(at)])) if at else 0
    return _page(tiff, series, number).reshape(shape[len(at) :])


def _page(tiff: Any, chosen: list[int], number: int) -> np.ndarray:
    first = tiff.series[chosen[0]]
    which, number = divmod(number, first.size // first.keyframe.size)
    series = tiff.series[chosen[which]]
    # Large ImageJ files describe only their first page; the others simply follow it.
    if is_one_block(tiff, series):
        tiff.filehandle.seek(series.dataoffset + number * series.keyframe.nbytes)
        return tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, series.keyframe.size)
    return _read_page(series[number])


def _read_page(page: Any) -> np.ndarray:
    """Decode a page, opening its file only for that long if it is one of a set."""
    handle = page.parent.filehandle
    if not handle.closed:
        return page.asarray()
    handle.open()
    try:
        return page.asarray()
    finally:
        handle.close()


def _choose(choices: list[list[int]], tiff: Any, path: Path, position: int | None) -> list[int]:
    shapes = ", ".join(dict.fromkeys(str(tiff.series[c[0]].shape) for c in choices[:8]))
    return choices[choose_position(path, len(choices), position, f", of shape {shapes}")]
