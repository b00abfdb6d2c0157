"""One way out for stacks, pictures and mosaics."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.files.carried import carried
from napari_egomotion.files.export import Export
from napari_egomotion.files.formats import (
    FOLDER_ENDINGS,
    PICTURE,
    VIDEO,
    format_in,
    format_to_write,
)
from napari_egomotion.files.inputs import Inputs
from napari_egomotion.files.opening import as_image, as_stack, unmoved
from napari_egomotion.files.video.video_pixels import check_limits
from napari_egomotion.stacks.arrays import check_dtype, is_layer
from napari_egomotion.stacks.axes import LETTERS
from napari_egomotion.stacks.stack import Stack, renamed, stack_label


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
    ome_version: str | None = None,
) -> None:
    """Write a stack, a picture or a mosaic, piece by piece. A failure leaves `path` as it was.

    Parameters
    ----------
    path
        Its ending gives the format: .ome.tif, .tif (ImageJ; OME-TIFF for what ImageJ cannot
        hold), .zarr (OME-Zarr), .mp4 or .png. A mosaic's TIFF or Zarr is tiled, with a pyramid.
        The .tif of a survey's map or surface is a GeoTIFF with a mask. Without GPS or control
        points it has no coordinate system.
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
    ome_version : {"0.4", "0.5"}, optional
        For OME-Zarr. By default 0.4, which more programs read. 0.5 is stored as Zarr 3.

    Raises
    ------
    ValueError
        If the format cannot hold the data, or the data is read from `path`.
    OSError
        If the file exists (FileExistsError), or cannot be written.
    """
    path = Path(path).expanduser()
    format = format_to_write(path)
    options: dict[str, Any] = {"limits": limits, "quality": quality, "fps": fps}
    options["ome_version"] = ome_version
    for name, value in options.items():
        if value is not None and name not in format.options:
            ending = path.suffix.lower()
            raise ValueError(f"Cannot write {path}: {name} does not apply to {ending} files.")
    if isinstance(data, Stack | str | os.PathLike | list | tuple) or is_layer(data):
        data = as_image(data, axes)
        data, like = data.data, data if like is None else like
    is_mosaic = hasattr(data, "levels") and hasattr(data, "origin")
    levels = list(data.levels) if is_mosaic else [data]
    if not all(hasattr(level, "shape") and hasattr(level, "dtype") for level in levels):
        raise ValueError(
            f"Cannot write {path}: data is a {type(data).__name__}. Give an array, a Stack or a "
            "Mosaic."
        )
    if like is not None:
        like = (
            None
            if hasattr(data, "levels") and hasattr(data, "dask")
            else unmoved(as_image(like, axes if axes and "T" in str(axes).upper() else None))
        )
    export = _describe(path, levels, like, axes, timeless=is_mosaic)
    export.progress = progress
    export.is_labels = like is not None and like._is_labels and levels[0] is like.data
    if is_mosaic:
        export.origin, export.coverage = data.origin, getattr(data, "coverage", None)
        export.georeference = getattr(data, "_georeference", None)
        export.is_map = getattr(data, "_is_map", False)
        if export.georeference:
            export.pixel_size, export.unit = (export.georeference[1],) * 2, "m"
    check_destination(path, (levels, like), overwrite=overwrite)
    if format is VIDEO and carried(export).inverted:
        export.levels, options["limits"] = _as_shown(export.levels[0], limits)
    write(_as_video(export, like) if format is VIDEO else export, **options)


def write(export: Export, **options: Any) -> None:
    """Write the format that the path's ending tells, with those options that apply to it."""
    format = format_to_write(export.path)
    assert format.write is not None
    if format is PICTURE and carried(export).inverted:
        levels, options["limits"] = _as_shown(export.levels[0], options.get("limits"))
        export = replace(export, levels=levels)
    samples = export.sizes().get("S", 1)
    if samples not in (1, 3, 4) and format is not VIDEO:
        if "C" in export.axes:
            raise export.refusal(f"colour needs 3 or 4 samples, not {samples}.")
        export = replace(export, axes=export.axes.replace("S", "C"))
    with atomic_path(export.path) as scratch:
        format.write(scratch, export, **{name: options.get(name) for name in format.options})


def _as_shown(
    data: Any, limits: tuple[float, float] | None
) -> tuple[list[Any], tuple[float, float] | None]:
    """Turn over values of which the lowest is white, for a format that cannot say so."""
    lazy = da.asarray(data, name=False)
    top = (
        np.iinfo(lazy.dtype).max
        if lazy.dtype.kind == "u"
        else {"b": 1, "i": -1, "f": 0}[lazy.dtype.kind]
    )
    if limits is not None:
        black, white = check_limits(limits)
        limits = top - white, top - black
    return [-lazy if lazy.dtype.kind == "f" else ~lazy], limits


def _as_video(export: Export, like: Stack | None) -> Export:
    if "T" not in export.axes:
        raise export.refusal("a video needs frames, and this has no time axis. Write a TIFF file.")
    data = export.levels[0]
    frames = data if isinstance(data, np.ndarray) else da.asarray(data)
    like = as_stack(frames if like is None else like, export.axes)
    clip = (
        like.path if like.path and like.path.is_file() and format_in(like.path) is VIDEO else None
    )
    return replace(export, levels=[frames], like=like, clip=clip)


def check_destination(path: Path, inputs: object, *, overwrite: bool) -> None:
    """Raise if `path` must not be written. `inputs` holds the stacks and arrays being read."""
    (inputs if isinstance(inputs, Inputs) else Inputs.of(inputs)).refuse(path)
    wants_folder = path.suffix.lower() in FOLDER_ENDINGS
    if path.is_dir() and not (
        wants_folder and (format_in(path) is format_to_write(path) or not any(path.iterdir()))
    ):
        raise IsADirectoryError(
            f"Cannot write {path}: it is a folder with other content. Choose another name."
        )
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")


def _describe(
    path: Path, levels: list[Any], like: Stack | None, axes: str | None, *, timeless: bool
) -> Export:
    shape, label = levels[0].shape, f"the data for {path}"
    check_dtype(np.dtype(levels[0].dtype), label)
    if len(shape) < 2 or not all(length > 0 for length in shape):
        raise ValueError(f"There are no pictures in {label}: its shape is {shape}.")
    if axes is not None or like is not None:
        given = like.axes if like is not None and axes is None else str(axes).upper()
        is_joined = timeless or (axes is None and len(shape) < len(given))
        letters = given.replace("P" if "P" in given else "T", "") if is_joined else given
        if "P" in letters and "T" in letters:
            raise ValueError(
                f"No format that is written holds both positions and time. Save {label} one "
                "position at a time."
            )
        letters = letters.replace("P", "T")
        if like is not None and "P" in like.axes and "T" not in like.axes:
            like = renamed(like, like.axes.replace("P", "T"))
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
        sizes, export.like = export.sizes(), like
        export.pixel_size, export.z_step, export.unit = like.pixel_size, like.z_step, like.unit
        if sizes.get("T", len(like)) != len(like):
            raise export.refusal(
                f"the data has {sizes['T']} frames, and {stack_label(like)} has {len(like)} "
                "frames. Give a like with the same frames."
            )
        export.times = like.times if "T" in sizes else None
        if len(like.channel_names or ()) == sizes.get("C"):
            export.channel_names = like.channel_names
    return export
