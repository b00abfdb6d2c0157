"""One way in for everything that can be a stack."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.formats import VENDORS, format_in
from napari_egomotion.files.paths import open_files
from napari_egomotion.files.zarr.zarr_metadata import check_codecs
from napari_egomotion.stacks.arrays import (
    array_stack,
    calibrated_as_shown,
    is_layer,
    layer_stack,
    wrap_array,
)
from napari_egomotion.stacks.axes import AXES_OF_FIELD, fields_that_hold, resolve_axes
from napari_egomotion.stacks.stack import Stack


def open_stack(source: Any, *, axes: str | None = None, position: int | None = None) -> Stack:
    """Open an image sequence lazily, with its calibration. Axes of length one are dropped.

    Parameters
    ----------
    source
        The path of a TIFF file, an OME-Zarr store, a video, a folder of pictures, or an ND2, CZI,
        LIF, MRC or .npy file; a list of paths, taken in the order given; a NumPy, dask or zarr
        array; a napari Image layer; or a Stack. The masked pixels of a masked array become NaN.
    axes
        One letter for each axis, where the source does not say or says wrongly: T time, Z depth,
        C channel, Y row, X column, S colour. For a file, leave out axes of length one. For
        several files, begin with C if each is a channel.
    position
        Which stage position, scene or series to read, from 0, in a file that holds several.

    Raises
    ------
    ValueError
        If the source is not a sequence of pictures, or its axes are ambiguous.
    OSError
        If a file is missing or damaged, or the library that reads it is not installed.
    """
    if _is_files(source):
        _refuse_several_recordings(source, axes)
        return open_files(source, axes, position)
    if position is not None:
        raise ValueError(
            "position= applies only to a file that holds several stacks: leave it out."
        )
    return _squeezed(as_stack(source, axes))


def as_stack(source: Any, axes: str | None = None) -> Stack:
    """Like `open_stack`, but an input that is not a file keeps all its axes."""
    if _is_files(source):
        return open_stack(source, axes=axes)
    if isinstance(source, Stack):
        return _relabelled(source, axes)
    if is_layer(source):
        opened = source.metadata.get("stack")
        if isinstance(opened, Stack) and opened.data is source.data:
            return calibrated_as_shown(_relabelled(opened, axes), source)
        return layer_stack(source, axes)
    if isinstance(source, list | tuple):
        source = _stacked(source)
    if not (hasattr(source, "shape") and hasattr(source, "dtype")):
        raise ValueError(
            f"Cannot make a stack from a {type(source).__name__}. Give a path, a list of paths, "
            "an array or an Image layer."
        )
    if type(source).__module__.startswith("zarr"):
        check_codecs(source.metadata.to_dict(), "The zarr array")
    return array_stack(source, axes)


def _is_files(source: object) -> bool:
    items = source if isinstance(source, list | tuple) else [source]
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


def _refuse_several_recordings(source: Any, axes: str | None) -> None:
    """Among pictures, such a file would be called damaged."""
    if not isinstance(source, list | tuple) or len(source) < 2 or str(axes).upper()[:1] == "C":
        return
    first = Path(source[0]).expanduser()
    if first.is_file() and format_in(first) in VENDORS:
        raise ValueError(
            f"Files such as {first} are not joined in time. Open one at a time, or, if each is a "
            'channel, pass axes that begin with C, such as axes="CTYX".'
        )


def _stacked(frames: list | tuple) -> np.ndarray:
    if not frames or not all(hasattr(frame, "shape") for frame in frames):
        raise ValueError("A list must hold the frames of a stack, as paths or as arrays.")
    for t, frame in enumerate(frames):
        if frame.shape != frames[0].shape:
            raise ValueError(
                f"Frame {t} has shape {frame.shape}, but frame 0 has {frames[0].shape}. "
                "All frames must have one size."
            )
    masked = any(isinstance(frame, np.ma.MaskedArray) for frame in frames)
    return np.ma.stack(frames) if masked else np.stack(frames)


def _relabelled(stack: Stack, axes: str | None) -> Stack:
    """Give a stack other axis letters, and forget what was known of the axes that changed."""
    old = stack.axes
    new = resolve_axes(stack.data.shape, stack._label, old if axes is None else axes)
    if new == old:
        return stack
    known = {name: getattr(stack, name) for name in AXES_OF_FIELD}
    fields: dict[str, Any] = dict.fromkeys(known)
    fields |= fields_that_hold(known, old, new, stack.data.shape)
    reads_alike = all(old.find(letter) == new.find(letter) for letter in "TYXS")
    return replace(stack, axes=new, _source=stack._source if reads_alike else None, **fields)


def _squeezed(stack: Stack) -> Stack:
    axes = "".join(a for a, length in stack._sizes.items() if length > 1 or a in "YX")
    if axes == stack.axes:
        return stack
    index = tuple(slice(None) if letter in axes else 0 for letter in stack.axes)
    array = None if stack._array is None else stack._array[index]
    return replace(
        stack,
        data=stack.data[index] if array is None else wrap_array(array, axes),
        axes=axes,
        z_step=stack.z_step if "Z" in axes else None,
        channel_names=stack.channel_names if "C" in axes else None,
        _array=array,
        _source=None,
        _data_name=None,
    )
