"""Saving Image and Labels layers, calibrated. Several become the channels of one file."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import dask.array as da
import napari
import numpy as np
from napari.utils import progress

from napari_egomotion.files.export import Export
from napari_egomotion.files.formats import PICTURE, VIDEO, format_to_write
from napari_egomotion.files.opening import as_stack
from napari_egomotion.files.saving import check_destination, save, write
from napari_egomotion.plugin.layers.layers import source_of
from napari_egomotion.stacks.arrays import calibrated_as_shown, check_dtype
from napari_egomotion.stacks.axes import UNKNOWN, letters_from_labels
from napari_egomotion.stacks.stack import Stack


def write_layers(path: str, layer_data: list[tuple[Any, dict, str]]) -> list[str]:
    """napari's dialog has already asked whether to replace an existing file."""
    try:
        _write(Path(path), layer_data)
    except ValueError as refusal:
        # napari takes a ValueError to mean that there is no such writer, and drops its message.
        raise OSError(str(refusal)) from refusal
    return [path]


def _write(path: Path, layer_data: list[tuple[Any, dict, str]]) -> None:
    format = format_to_write(path)
    layers = [
        SimpleNamespace(**{"rgb": False, **meta, "data": data}) for data, meta, _ in layer_data
    ]
    first, stack = layers[0], _stack(layers[0])
    check_dtype(np.dtype(stack.data.dtype), f"layer {first.name!r}")
    pyramids = [list(layer.data) if layer.multiscale else [layer.data] for layer in layers]
    if "T" in stack.axes or any(_shrinks_in_depth(levels, stack.axes) for levels in pyramids):
        pyramids = [levels[:1] for levels in pyramids]
    levels, axes, names = pyramids[0], stack.axes, stack.channel_names
    if len(layers) > 1:
        _check_channels(path, layers, pyramids, axes)
        levels = [da.stack([_lazy(one) for one in level]) for level in zip(*pyramids, strict=False)]
        axes, names = "C" + axes, tuple(layer.name for layer in layers)
    check_destination(path, (pyramids, stack), overwrite=True)
    # A video has 8 bits, and PNG 8 or 16. Other pictures are written as they are shown.
    exact = format is PICTURE and levels[0].dtype in (np.uint8, np.uint16)
    limits = None if first.rgb or exact else getattr(first, "contrast_limits", None)
    with progress(total=0, desc=f"Saving {path.name}") as bar:

        def report(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        if format is VIDEO:
            like = stack if "T" in axes and len(layers) == 1 else None
            save(
                path,
                levels[0],
                like=like,
                axes=axes,
                overwrite=True,
                progress=report,
                limits=limits,
            )
        else:
            mosaic = first.metadata.get("mosaic")
            known = {key: getattr(stack, key) for key in ("pixel_size", "z_step", "unit", "times")}
            origin = getattr(mosaic, "origin", None)
            export = Export(path, levels, axes, report, origin, channel_names=names, **known)
            write(export, limits=limits)


def _stack(layer: Any) -> Stack:
    """The layer's axes and calibration. A picture, a volume or a mosaic has no T."""
    labels = letters_from_labels(layer.axis_labels)
    picture = "YX" if len(labels) == 2 and UNKNOWN in labels else labels
    named = layer.metadata.get("axes")
    opened = layer.metadata.get("stack")
    if not named and UNKNOWN not in picture and "T" not in picture:
        data = layer.data[0] if layer.multiscale else layer.data
        names = layer.metadata.get("channel_names")
        stack = Stack(_lazy(data), picture + "S" * layer.rgb, channel_names=names)
        return calibrated_as_shown(stack, layer)
    stack = as_stack(layer, named)
    viewer = napari.current_viewer()
    if opened is None and viewer is not None and (source := source_of(viewer, layer)):
        opened = source.metadata.get("stack")
    # What a layer cannot show comes from the file behind it: times, names and sound.
    if isinstance(opened, Stack) and _frames(opened) == _frames(stack):
        times = opened.times if stack.times is None else stack.times
        return replace(stack, times=times, channel_names=opened.channel_names, path=opened.path)
    return stack


def _frames(stack: Stack) -> dict[str, int]:
    return {a: n for a, n in zip(stack.axes, stack.data.shape, strict=True) if a in "TC"}


def _lazy(array: Any) -> da.Array:
    return array if isinstance(array, da.Array) else da.from_array(array, name=False)


def _shrinks_in_depth(levels: list[Any], axes: str) -> bool:
    """The files' pyramids shrink only rows and columns."""
    lengths = zip(axes, levels[0].shape, levels[-1].shape, strict=True)
    return any(fine != coarse for letter, fine, coarse in lengths if letter not in "YX")


def _check_channels(path: Path, layers: list[Any], pyramids: list[list[Any]], axes: str) -> None:
    def kind(layer: Any, levels: list[Any]) -> str:
        return f"shape {levels[0].shape} and scale {np.round(layer.scale, 9).tolist()}"

    if "C" in axes:
        raise ValueError(f"Cannot write {path}: {layers[0].name!r} has channels. Save it alone.")
    usual = kind(layers[0], pyramids[0])
    for layer, levels in zip(layers, pyramids, strict=True):
        if kind(layer, levels) != usual:
            raise ValueError(
                f"Cannot write {path}: {layer.name!r} has {kind(layer, levels)}, but "
                f"{layers[0].name!r} has {usual}. Save them one by one."
            )
