"""Saving Image and Labels layers, calibrated. Several become the channels of one file."""

from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.utils import progress
from napari.utils.io import imsave
from napari.utils.notifications import show_warning

from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.files.export import Export
from napari_egomotion.files.formats import PICTURE, TIFF, VIDEO, format_to_write
from napari_egomotion.files.saving import check_destination, save, write
from napari_egomotion.plugin.background import Progress
from napari_egomotion.plugin.io.as_shown import (
    channel_names,
    layer_from,
    lazy,
    shown_stack,
    with_looks,
)
from napari_egomotion.plugin.save_guard import is_ours
from napari_egomotion.stacks.arrays import check_dtype
from napari_egomotion.stacks.axes import UNKNOWN, letters_from_labels

#: The types that OME-TIFF holds as they are.
_OME_TYPES = ("i1", "i2", "i4", "u1", "u2", "u4", "f4", "f8", "c8", "c16", "?")


def write_layers(path: str, layer_data: list[tuple[Any, dict, str]]) -> list[str]:
    """napari's dialog has already asked whether to replace an existing file."""
    try:
        if _is_for_napari(Path(path), layer_data):
            _write_with_napari(Path(path), layer_data[0])
        else:
            _write_with_bar(Path(path), [layer_from(data, meta) for data, meta, _ in layer_data])
    except ValueError as refusal:
        # napari takes a ValueError to mean that there is no such writer, and drops its message.
        raise OSError(str(refusal)) from refusal
    return [path]


def _is_for_napari(path: Path, layer_data: list[tuple[Any, dict, str]]) -> bool:
    """Whether this is someone else's layer, to whose TIFF we have nothing to add.

    napari hands us every name that ends in .ome.tif, also if nobody has asked for this plugin.
    """
    data, meta, _ = layer_data[0]
    if len(layer_data) > 1 or format_to_write(path) is not TIFF:
        return False
    if is_ours(data, meta) or meta["multiscale"]:
        return False
    layer = layer_from(data, meta)
    try:
        check_dtype(np.dtype(data.dtype), layer.name)
        shown_stack(layer)
    except ValueError:
        return True
    # A lazy array stays with us, since napari would load it whole.
    fits = isinstance(data, np.ndarray) and data.dtype in _OME_TYPES
    return fits and path.name.lower().endswith(".ome.tif") and not _is_calibrated(layer)


def _is_calibrated(layer: Any) -> bool:
    named = set(letters_from_labels(layer.axis_labels)) != {UNKNOWN} or "axes" in layer.metadata
    return named or set(layer.scale) != {1} or set(map(str, layer.units)) != {"pixel"}


def _write_with_napari(path: Path, layer_tuple: tuple[Any, dict, str]) -> None:
    data, meta, _ = layer_tuple
    check_destination(path, data, overwrite=True)
    with atomic_path(path) as scratch:
        imsave(str(scratch), np.asarray(data))
    if _is_calibrated(layer_from(data, meta)):
        show_warning(
            f"{path.name} was saved without axes and scale. To keep them, give the layer real "
            "numbers and axis labels such as T, Z, C, Y and X."
        )


def _write_with_bar(path: Path, layers: list[Any]) -> None:
    with progress(total=0, desc=f"Saving {path.name}") as bar:

        def report(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        write_as_shown(path, layers, report, overwrite=True)


def write_as_shown(
    path: Path,
    layers: list[Any],
    report: Progress,
    *,
    overwrite: bool,
    quality: str | None = None,
    ome_version: str | None = None,
) -> None:
    """Write what `layer_from` gives, on any thread. Options apply to their own formats."""
    format = format_to_write(path)
    first, stack = layers[0], shown_stack(layers[0])
    check_dtype(np.dtype(stack.data.dtype), f"layer {first.name!r}")
    pyramids = [list(layer.data) if layer.multiscale else [layer.data] for layer in layers]
    if "T" in stack.axes or any(_shrinks_in_depth(levels, stack.axes) for levels in pyramids):
        pyramids = [levels[:1] for levels in pyramids]
    levels, axes, names = pyramids[0], stack.axes, stack.channel_names
    if len(layers) > 1:
        _check_channels(path, layers, pyramids, axes)
        levels = [da.stack([lazy(one) for one in level]) for level in zip(*pyramids, strict=False)]
        axes, names = "C" + axes, channel_names(layers)
        stack = with_looks(stack, layers)
    check_destination(path, (pyramids, stack), overwrite=overwrite)
    # A video has 8 bits, and PNG 8 or 16. Other pictures are written as they are shown.
    exact = format is PICTURE and levels[0].dtype in (np.uint8, np.uint16)
    limits = None if first.rgb or exact else getattr(first, "contrast_limits", None)
    if format is VIDEO:
        like = stack if "T" in axes and len(layers) == 1 else None
        options: dict[str, Any] = {"limits": limits, "quality": quality, "progress": report}
        save(path, levels[0], like=like, axes=axes, overwrite=overwrite, **options)
    else:
        known = {key: getattr(stack, key) for key in ("pixel_size", "z_step", "unit", "times")}
        export = Export(path, levels, axes, report, channel_names=names, like=stack, **known)
        if "mosaic" in first.metadata or ("picture" in first.metadata and axes.strip("YXS")):
            # An origin marks it as one picture. Where that lies is in the layer's translation.
            export.origin = (0, 0)
            coverage = getattr(first.metadata.get("mosaic"), "coverage", None)
            # The user may have given the layer other data.
            if coverage is not None and coverage.shape == export.shape("YX"):
                export.coverage = coverage
                export.georeference = getattr(first.metadata["mosaic"], "_georeference", None)
        export.is_labels = len(layers) == 1 and not hasattr(first, "contrast_limits")
        write(export, limits=limits, ome_version=ome_version)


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
