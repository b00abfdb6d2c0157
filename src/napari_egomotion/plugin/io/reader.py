"""Opening TIFF, Zarr, videos and folders of pictures lazily, with their calibration."""

import re
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import napari
import npe2
from napari.utils.notifications import show_info

from napari_egomotion.files.formats import VIDEO
from napari_egomotion.files.opening import open_stack
from napari_egomotion.files.paths import pictures_in
from napari_egomotion.files.tiff.tiff_reader import open_pyramid
from napari_egomotion.files.tiff.tiff_series import is_tiff
from napari_egomotion.files.zarr.zarr_metadata import is_zarr
from napari_egomotion.files.zarr.zarr_reader import open_image
from napari_egomotion.plugin.layers.layers import image_options
from napari_egomotion.stacks.axes import UNKNOWN
from napari_egomotion.stacks.source import SeveralPositionsError
from napari_egomotion.stacks.stack import Stack

Paths = str | list[str]
_MAX_POSITIONS = 8
_CHANNEL_TAG = re.compile(r"(?<![a-z])(?:c|ch|channel|w)[ _-]?\d+", re.IGNORECASE)


def get_reader(path: Paths) -> Callable[[Paths], list[Any]]:
    # Nothing is refused: napari remembers one reader for all files with the same ending.
    return _read


def _read(path: Paths) -> list[Any]:
    paths = [path] if isinstance(path, str) else list(path)
    first = Path(paths[0]).absolute()
    name = first.parent.name if len(paths) > 1 else first.name if first.is_dir() else first.stem
    name = name.removesuffix(".zarr").removesuffix(".ome")
    try:
        return [_layer(open_stack(paths), name)]
    except SeveralPositionsError as several:
        return _read_positions(paths, name, several)
    except ValueError as refusal:
        # Never napari's reader for Zarr: it would decode with any codec.
        if is_zarr(first):
            return _read_zarr_without_time(first, None, name, refusal)
        return _read_channels(paths, name, refusal) or _read_with_napari(paths, name, refusal)


def _layer(stack: Stack, name: str) -> tuple:
    if stack._source is not None:
        weakref.finalize(stack, stack._source.close)
    return stack.data, {**image_options(stack), "name": name}, "image"


def _read_positions(paths: list[str], name: str, several: SeveralPositionsError) -> list[Any]:
    """A layer for each position, with the first visible. Of very many, the user picks one."""
    positions: Sequence[int] = range(several.count)
    if several.count > _MAX_POSITIONS:
        if napari.current_viewer() is None:
            raise several
        from qtpy.QtWidgets import QInputDialog

        last = several.count - 1
        chosen, accepted = QInputDialog.getInt(None, name, f"Position, 0 to {last}:", 0, 0, last)
        if not accepted:
            return [(None,)]
        positions = [chosen]
    layers, refusals = [], []
    for position in positions:
        label = f"{name} position {position}"
        try:
            layers.append(_layer(open_stack(paths, position=position), label))
        except ValueError as refusal:
            if is_zarr(Path(paths[0])):
                layers += _read_zarr_without_time(Path(paths[0]), position, label, refusal)
            else:
                refusals.append(refusal)
    if not layers:
        return _read_with_napari(paths, name, several)
    if refusals:
        show_info(f"{len(refusals)} of {several.count} positions were left out. {refusals[0]}")
    for _, options, _ in layers[1:]:
        options["visible"] = False
    return layers


def _read_channels(paths: list[str], name: str, refusal: ValueError) -> list[Any]:
    """Stacks whose names differ only in a channel's number, such as C1-cells and C2-cells."""
    if "not single pictures" not in str(refusal):
        return []
    files = pictures_in(Path(paths[0])) if Path(paths[0]).is_dir() else list(map(Path, paths))
    if len({_CHANNEL_TAG.sub("", file.name) for file in files}) > 1:
        return []
    try:
        return [_layer(open_stack(files, axes="C" + open_stack(files[0]).axes), name)]
    except ValueError:
        return []


def _read_zarr_without_time(
    path: Path, position: int | None, name: str, refusal: ValueError
) -> list[Any]:
    levels, letters, fields, is_labels = open_image(path, position)
    if UNKNOWN in letters:
        if len(letters) < 2:
            raise refusal
        return [(da.from_array(levels[0], name=False), {"name": name}, "image")]
    return [_picture_layer(levels, letters, fields, name, "labels" if is_labels else "image")]


def _picture_layer(
    arrays: list[Any], letters: str, fields: dict[str, Any], name: str, kind: str = "image"
) -> tuple:
    """A lazy, calibrated layer from the zarr arrays of a pyramid."""
    levels = [da.from_array(array, chunks=array.chunks, name=False) for array in arrays]
    if "S" in letters:
        levels = [da.moveaxis(level, letters.index("S"), -1) for level in levels]
        letters = letters.replace("S", "") + "S"
    options = image_options(Stack(levels[0], letters, **fields))
    options |= {"name": name, "metadata": {"channel_names": fields.get("channel_names")}}
    if kind == "labels":
        del options["rgb"]
    return (
        levels if len(levels) > 1 else levels[0],
        {**options, "multiscale": len(levels) > 1},
        kind,
    )


def _read_with_napari(paths: list[str], name: str, refusal: ValueError) -> list[Any]:
    """What is no time series, such as a single picture, opens as it would without this plugin."""
    single = "single picture in" in str(refusal)
    first = Path(paths[0])
    if single and first.is_file() and is_tiff(first) and (pyramid := open_pyramid(first)):
        return [_picture_layer(*pyramid, name)]
    if not single and Path(paths[0]).suffix.lower() in VIDEO.endings:
        raise refusal
    try:
        layers = npe2.read(paths, stack=len(paths) > 1, plugin_name="napari")
        # A lazy array fails only when it is read, and then with a message that names no cause.
        for data, *_ in layers:
            if isinstance(data, da.Array):
                data[tuple((length - 1) // 2 for length in data.shape)].compute()
    except Exception:
        raise refusal from None
    if not single:
        show_info(f"Opened with napari's own reader, without calibration. {refusal}")
    return layers
