"""One way out for stacks, pictures and mosaics."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.files.export import Export
from napari_egomotion.files.inputs import refuse_inputs
from napari_egomotion.files.opening import as_stack
from napari_egomotion.files.pictures.png_writer import write_png
from napari_egomotion.files.tiff.tiff_writer import write_tiff
from napari_egomotion.files.video.video_writer import ENDINGS as VIDEO_ENDINGS
from napari_egomotion.files.video.video_writer import write_video
from napari_egomotion.files.zarr.zarr_metadata import is_zarr
from napari_egomotion.files.zarr.zarr_writer import write_zarr
from napari_egomotion.stacks.arrays import check_dtype, is_layer
from napari_egomotion.stacks.axes import LETTERS
from napari_egomotion.stacks.stack import Stack

ENDINGS = (".tif", ".tiff", ".zarr", ".png", *VIDEO_ENDINGS)


def save(
    path: str | os.PathLike[str],
    data: Any,
    *,
    like: Any = None,
    axes: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    limits: tuple[float, float] | None = None,
    quality: str | None = None,
    fps: float | None = None,
) -> None:
    """Write a stack, a picture or a mosaic, piece by piece. A failure leaves `path` as it was.

    Parameters
    ----------
    path
        Its ending gives the format: .ome.tif, .tif (ImageJ; OME-TIFF for what ImageJ cannot
        hold), .zarr (OME-Zarr), .mp4 or .png. A mosaic's TIFF or Zarr is tiled, with a pyramid.
    data : array, Mosaic, Stack, path or napari Image layer
    like : Stack, path or napari Image layer, optional
        What `data` was made from. It gives the axes, calibration, channel names, times and sound.
    axes : str, optional
        In the letters T, Z, C, Y, X, and S for colour. A mosaic takes those of its stack.
    overwrite : bool
        Whether to replace an existing file. One that is being read is never replaced.
    progress : callable, optional
        Gets (done, total). If it raises, the writing stops.
    limits : (black, white), optional
        For MP4 and PNG: the values to show as black and white, in 8 bits.
    quality : {"low", "medium", "high", "best"}, optional
        For MP4; "high" by default.
    fps : float, optional
        For MP4: a steady rate in place of the source's timing. The sound is then left out.

    Raises
    ------
    ValueError
        If the format cannot hold the data, or the data is read from `path`.
    OSError
        If the file exists (FileExistsError), or cannot be written.
    """
    path = Path(path).expanduser()
    ending = path.suffix.lower()
    _check_options(path, limits=limits, quality=quality, fps=fps)
    if isinstance(data, Stack | str | os.PathLike | list | tuple) or is_layer(data):
        data = as_stack(data, axes)
        data, like = data.data, data if like is None else like
    is_mosaic = hasattr(data, "levels") and hasattr(data, "origin")
    levels = list(data.levels) if is_mosaic else [data]
    if not all(hasattr(level, "shape") and hasattr(level, "dtype") for level in levels):
        raise ValueError(
            f"Cannot write {path}: data is a {type(data).__name__}. Give an array, a Stack or a "
            "Mosaic."
        )
    if like is not None:
        like = as_stack(like, axes if axes and "T" in str(axes).upper() else None)
    export = _describe(path, levels, like, axes, timeless=is_mosaic)
    export.progress, export.origin = progress, data.origin if is_mosaic else None
    check_destination(path, (levels, like), overwrite=overwrite)
    if ending not in VIDEO_ENDINGS:
        write(export, limits)
        return
    if "T" not in export.axes:
        raise export.refusal("a video needs frames, and this has no time axis. Write a TIFF file.")
    frames = levels[0] if isinstance(levels[0], np.ndarray) else da.asarray(levels[0])
    like = as_stack(like or frames, export.axes)
    quality = "high" if quality is None else quality
    write_video(path, frames, like, quality=quality, fps=fps, limits=limits, progress=progress)


def write(export: Export, limits: tuple[float, float] | None = None) -> None:
    """Write any format but video."""
    samples = export.sizes().get("S", 1)
    if samples not in (1, 3, 4):
        if "C" in export.axes:
            raise export.refusal(f"colour needs 3 or 4 samples, not {samples}.")
        export = replace(export, axes=export.axes.replace("S", "C"))
    name = export.path.name.lower()
    with atomic_path(export.path) as scratch:
        if name.endswith(".png"):
            write_png(scratch, replace(export, levels=export.levels[:1]), limits)
        elif name.endswith(".zarr"):
            write_zarr(scratch, export)
        else:
            write_tiff(scratch, export, prefer_imagej=not name.endswith((".ome.tif", ".ome.tiff")))


def check_destination(path: Path, inputs: object, *, overwrite: bool) -> None:
    """Raise if `path` must not be written. `inputs` holds the stacks and arrays being read."""
    refuse_inputs(path, inputs)
    wants_folder = path.suffix.lower() == ".zarr"
    if path.is_dir() and not (wants_folder and (is_zarr(path) or not any(path.iterdir()))):
        raise IsADirectoryError(
            f"Cannot write {path}: it is a folder with other content. Choose another name."
        )
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")


def _check_options(path: Path, **options: object) -> None:
    ending = path.suffix.lower()
    if ending not in ENDINGS:
        raise ValueError(
            f"Cannot write {path}: end its name with .ome.tif, .tif, .zarr, .mp4 or .png."
        )
    for name, value in options.items():
        applies = ending in VIDEO_ENDINGS or (name, ending) == ("limits", ".png")
        if value is not None and not applies:
            raise ValueError(f"Cannot write {path}: {name} does not apply to {ending} files.")


def _describe(
    path: Path, levels: list[Any], like: Stack | None, axes: str | None, *, timeless: bool
) -> Export:
    shape, label = levels[0].shape, f"the data for {path}"
    check_dtype(np.dtype(levels[0].dtype), label)
    if len(shape) < 2 or not all(length > 0 for length in shape):
        raise ValueError(f"There are no pictures in {label}: its shape is {shape}.")
    if axes is not None or like is not None:
        given = like.axes if like is not None and axes is None else str(axes).upper()
        letters = (
            given.replace("T", "")
            if timeless or (axes is None and len(shape) < len(given))
            else given
        )
        valid = set("YX") <= set(letters) <= set(LETTERS) and len(set(letters)) == len(letters)
        if not valid or len(letters) != len(shape):
            raise ValueError(
                f"The axes {given} do not fit {label}, with shape {shape}. Pass axes, with one of "
                "the letters T, Z, C, Y, X and S (colour) for each."
            )
    elif len(shape) == 2 or (len(shape) == 3 and shape[-1] in (3, 4)):
        letters = "YXS"[: len(shape)]
    elif timeless:
        raise ValueError(
            f"The axes of {label}, with shape {shape}, are unknown. Pass like or axes."
        )
    else:
        letters = as_stack(levels[0]).axes
    export = Export(path, levels, letters)
    if like is not None:
        sizes = export.sizes()
        export.pixel_size, export.z_step, export.unit = like.pixel_size, like.z_step, like.unit
        if sizes.get("T", len(like)) != len(like):
            raise export.refusal(
                f"the data has {sizes['T']} frames, and {like._label} has {len(like)} frames. "
                "Give a like with the same frames."
            )
        export.times = like.times if "T" in sizes else None
        if len(like.channel_names or ()) == sizes.get("C"):
            export.channel_names = like.channel_names
    return export
