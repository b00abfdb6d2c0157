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
from napari_egomotion.files.zarr.zarr_metadata import is_zarr
from napari_egomotion.files.zarr.zarr_reader import unnamed_array
from napari_egomotion.plugin.io.composite import image_layers, labels_layer
from napari_egomotion.plugin.layers.layers import Opened
from napari_egomotion.stacks.axes import AmbiguousAxesError
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.source import SeveralPositionsError
from napari_egomotion.stacks.stack import as_stored, frame_source, look_of, smaller_levels

Paths = str | list[str]
_MAX_POSITIONS = 8


def get_reader(path: Paths) -> Callable[[Paths], list[Any]]:
    # Nothing is refused: napari remembers one reader for all files with the same ending.
    return _read


def _read(path: Paths) -> list[Any]:
    paths = [path] if isinstance(path, str) else list(path)
    first = Path(paths[0]).absolute()
    name = first.parent.name if len(paths) > 1 else first.name if first.is_dir() else first.stem
    name = name.removesuffix(".zarr").removesuffix(".ome")
    try:
        return open_layers(paths, None, name)
    except SeveralPositionsError as several:
        return _read_positions(paths, name, several)
    except ValueError as refusal:
        return _read_unclear(paths, name, refusal)


def open_layers(paths: list[str], position: int | str | None, name: str) -> list[tuple]:
    stack = open_stack(paths, position=position)
    if look_of(stack).is_labels:
        stack = as_stored(stack)
    levels = [stack.data, *smaller_levels(stack)] if "T" not in stack.axes else [stack.data]
    layers = (
        [labels_layer(stack, levels, name)]
        if look_of(stack).is_labels
        else image_layers(stack, levels, name)
    )
    for index, (data, options, _) in enumerate(layers):
        if isinstance(options["metadata"], dict):  # A list, if napari is to split it.
            options["metadata"]["opened"] = Opened(tuple(paths), position, index, len(layers))
        if (source := frame_source(stack)) is not None:
            # A later read opens the file again, so the first layer to go may close it.
            weakref.finalize(data, source.close)
    return layers


def _read_positions(paths: list[str], name: str, several: SeveralPositionsError) -> list[Any]:
    """A layer for each position, with the first visible. Of very many, the user picks one."""
    positions: Sequence[int] = range(several.count)
    if several.count > _MAX_POSITIONS:
        if napari.current_viewer() is None:
            raise several
        from qtpy.QtWidgets import QInputDialog

        last = several.count - 1
        chosen, accepted = QInputDialog.getInt(
            None, name, f"Position 0 to {last}, or -1 for all as tiles:", 0, -1, last
        )
        if not accepted:
            return [(None,)]
        if chosen < 0:
            return open_layers(paths, "all", name)
        positions = [chosen]
    groups, refusals = [], []
    for position in positions:
        label = f"{name} position {position}"
        try:
            groups.append(open_layers(paths, position, label))
        except ValueError as refusal:
            refusals.append(refusal)
    if not groups:
        return _read_unclear(paths, name, several)
    if refusals:
        show_info(f"{len(refusals)} of {several.count} positions were left out. {refusals[0]}")
    layers = [layer for group in groups for layer in group]
    for _, options, _ in layers[len(groups[0]) :]:
        options["visible"] = False
    return layers


def _read_unclear(paths: list[str], name: str, refusal: ValueError) -> list[Any]:
    """What has unclear axes, or pixels that we cannot measure, can still be looked at."""
    first = Path(paths[0])
    # napari's reader would load all of what is too large for ours.
    if "past the limit" in str(refusal) or first.suffix.lower() in VIDEO.endings:
        raise refusal
    # Never napari's reader for Zarr: it would decode with any codec.
    if is_zarr(first):
        if not isinstance(refusal, AmbiguousAxesError):
            raise refusal
        return [(unnamed_array(first), {"name": name}, "image")]
    try:
        layers = npe2.read(paths, stack=len(paths) > 1, plugin_name="napari")
        # A lazy array fails only when it is read, and then with a message that names no cause.
        for data, *_ in layers:
            if isinstance(data, da.Array):
                computed(data[tuple((length - 1) // 2 for length in data.shape)])
    except Exception:
        raise refusal from None
    show_info(f"Opened with napari's own reader, without calibration. {refusal}")
    return layers
