"""Opening TIFF, Zarr, videos and folders of pictures lazily, with their calibration."""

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
from napari_egomotion.files.tiff.tiff_reader import open_pyramid
from napari_egomotion.files.tiff.tiff_series import is_tiff
from napari_egomotion.files.zarr.zarr_metadata import is_zarr
from napari_egomotion.files.zarr.zarr_reader import open_image
from napari_egomotion.plugin.io.composite import image_layers
from napari_egomotion.plugin.layers.layers import Opened, image_options
from napari_egomotion.plugin.save_guard import guard_saves
from napari_egomotion.stacks.axes import UNKNOWN
from napari_egomotion.stacks.source import SeveralPositionsError
from napari_egomotion.stacks.stack import Stack

Paths = str | list[str]
_MAX_POSITIONS = 8


def get_reader(path: Paths) -> Callable[[Paths], list[Any]]:
    # Nothing is refused: napari remembers one reader for all files with the same ending.
    return _read


def _read(path: Paths) -> list[Any]:
    guard_saves()
    paths = [path] if isinstance(path, str) else list(path)
    first = Path(paths[0]).absolute()
    name = first.parent.name if len(paths) > 1 else first.name if first.is_dir() else first.stem
    name = name.removesuffix(".zarr").removesuffix(".ome")
    try:
        return _open_layers(paths, None, name)
    except SeveralPositionsError as several:
        return _read_positions(paths, name, several)
    except ValueError as refusal:
        # Never napari's reader for Zarr: it would decode with any codec.
        if is_zarr(first):
            return _read_zarr_without_time(first, None, name, refusal)
        return _read_pyramid(paths, 0, name) or _read_with_napari(paths, refusal)


def _open_layers(paths: list[str], position: int | None, name: str) -> list[tuple]:
    stack = open_stack(paths, position=position)
    layers = image_layers(stack, [stack.data], name)
    for index, (data, options, _) in enumerate(layers):
        if isinstance(options["metadata"], dict):  # A list, if napari is to split it.
            options["metadata"]["opened"] = Opened(tuple(paths), position, index, len(layers))
        if stack._source is not None:
            # A later read opens the file again, so the first layer to go may close it.
            weakref.finalize(data, stack._source.close)
    return layers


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
    groups, refusals = [], []
    for position in positions:
        label = f"{name} position {position}"
        try:
            groups.append(_open_layers(paths, position, label))
        except ValueError as refusal:
            if is_zarr(Path(paths[0])):
                groups.append(_read_zarr_without_time(Path(paths[0]), position, label, refusal))
            elif pyramid := _read_pyramid(paths, position, label):
                groups.append(pyramid)
            else:
                refusals.append(refusal)
    if not groups:
        return _read_with_napari(paths, several)
    if refusals:
        show_info(f"{len(refusals)} of {several.count} positions were left out. {refusals[0]}")
    layers = [layer for group in groups for layer in group]
    for _, options, _ in layers[len(groups[0]) :]:
        options["visible"] = False
    return layers


def _read_zarr_without_time(
    path: Path, position: int | None, name: str, refusal: ValueError
) -> list[Any]:
    levels, letters, fields, is_labels = open_image(path, position)
    if UNKNOWN in letters:
        if len(letters) < 2:
            raise refusal
        return [(da.from_array(levels[0], name=False), {"name": name}, "image")]
    return _picture_layers(levels, letters, fields, name, "labels" if is_labels else "image")


def _read_pyramid(paths: list[str], position: int, name: str) -> list[Any]:
    """A tiled TIFF is read tile by tile, so it can be shown whatever its size."""
    path = Path(paths[0])
    if len(paths) == 1 and path.is_file() and is_tiff(path):
        pyramid = open_pyramid(path, position)
        return _picture_layers(*pyramid, name) if pyramid else []
    return []


def _picture_layers(
    arrays: list[Any], letters: str, fields: dict[str, Any], name: str, kind: str = "image"
) -> list[tuple]:
    """Lazy, calibrated layers from the zarr arrays of a pyramid."""
    levels = [da.from_array(array, chunks=array.chunks, name=False) for array in arrays]
    if "S" in letters:
        levels = [da.moveaxis(level, letters.index("S"), -1) for level in levels]
        letters = letters.replace("S", "") + "S"
    stack = Stack(levels[0], letters, **fields)
    if kind == "image":
        return image_layers(stack, levels, name)
    options = image_options(stack) | {"name": name, "metadata": {"picture": stack}}
    del options["rgb"]
    multiscale = len(levels) > 1
    return [(levels if multiscale else levels[0], {**options, "multiscale": multiscale}, kind)]


def _read_with_napari(paths: list[str], refusal: ValueError) -> list[Any]:
    """What is no time series, such as a single picture, opens as it would without this plugin."""
    single = "single picture in" in str(refusal)
    # napari's reader would load all of what is too large for ours.
    too_large = "past the limit" in str(refusal)
    if too_large or (not single and Path(paths[0]).suffix.lower() in VIDEO.endings):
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
