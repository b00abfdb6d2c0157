"""One way in for everything that can be a stack."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.events import ON_OPENING
from napari_egomotion.files.formats import VENDORS, format_in
from napari_egomotion.files.paths import open_files
from napari_egomotion.files.positions import open_positions
from napari_egomotion.files.zarr.zarr_metadata import check_codecs
from napari_egomotion.stacks.arrays import (
    array_stack,
    calibrated_as_shown,
    is_layer,
    layer_stack,
    wrap_array,
)
from napari_egomotion.stacks.axes import require_time, resolve_axes
from napari_egomotion.stacks.source import check_frame_size
from napari_egomotion.stacks.stack import Stack, as_stored, axis_sizes, renamed, stack_label
from napari_egomotion.stacks.taking import taken


def open_stack(
    source: Any,
    *,
    axes: str | None = None,
    position: int | str | None = None,
    take: slice | range | None = None,
) -> Stack:
    """Open an image sequence lazily, with its calibration. Axes of length one are dropped.

    A single picture, or a volume with channels, opens without T.

    Parameters
    ----------
    source
        The path of a TIFF file, an OME-Zarr store, a video, a folder of pictures, or an ND2, CZI,
        LIF, MRC or .npy file; a list of paths, taken in the order given; a NumPy, dask or zarr
        array; a napari Image layer; or a Stack. The masked pixels of a masked array become NaN.
    axes
        One letter for each axis, where the source does not say or says wrongly: T time, P
        position, Z depth, C channel, Y row, X column, S colour. For a file, leave out axes of
        length one. For several files, begin with C if each is a channel.
    position
        Which stage position, scene or series to read, from 0, in a file that holds several.
        "all" gives every position, or every tile of a CZI, along a first axis P.
    take
        A range of the frames, or every nth, such as slice(100, 200, 5). They count from 0 again,
        and keep their times.

    Raises
    ------
    ValueError
        If the source holds no pictures, or its axes are ambiguous.
    OSError
        If a file is missing or damaged, or the library that reads it is not installed.
    """
    if take is not None:
        return taken(open_stack(source, axes=axes, position=position), take)
    if _is_files(source) and position == "all":
        return _squeezed(open_positions(source, axes))
    if _is_files(source):
        stack = _opened(source, axes, position)
    elif position is not None:
        raise ValueError(
            "position= applies only to a file that holds several stacks: leave it out."
        )
    else:
        stack = as_image(source, axes)
    return _squeezed(as_named(stack, axes))


def as_named(stack: Stack, axes: str | None) -> Stack:
    """With the user's name for a lone axis that was taken for time."""
    if axes is None or "T" in axes.upper() or "T" not in stack.axes:
        return stack
    lone = next(letter for letter in axes.upper() if letter not in stack.axes)
    return renamed(stack, stack.axes.replace("T", lone))


def as_stack(source: Any, axes: str | None = None, *, along: str = "T") -> Stack:
    """A stack of two frames or more, whose T is the axis `along`.

    An input that is not a file keeps all its axes.
    """
    stack = as_image(source, axes)
    if "P" in stack.axes and stack._along == "T":
        if along not in "TP":
            raise ValueError(
                f"{stack_label(stack)} has positions. Open one of them for along={along!r}."
            )
        along = "P"
    if along not in ("T", stack._along):
        stack = _moving_along(stack, along)
    return with_time(stack if axes is None else replace(stack, _is_picture=False))


def _moving_along(stack: Stack, along: str) -> Stack:
    given, axes = stack, stack.axes
    letter = "S" if along == "C" and "C" not in axes and "S" in axes else along
    if letter in axes:
        stack = renamed(stack, axes.translate(str.maketrans(letter + "T", "T" + along)))
    # Many programs save sections, and some channels, as frames.
    elif (
        along == "C" and (stack.times is not None or axes.strip("YX") != "T") and not stack._stored
    ):
        raise ValueError(
            f"along='C' needs channels, and the axes of {stack_label(stack)} are {axes}. Pass "
            "axes with a C, or bring one image onto another with align."
        )
    return replace(
        stack,
        _along=along,
        times=None,
        _unmoved=given,
        _places=given._places if along == "P" else stack._places,
    )


def unmoved(stack: Stack) -> Stack:
    """With the axes that it had before `as_stack` exchanged one with time."""
    if stack._unmoved is None or stack._unmoved.data.shape != stack.data.shape:
        return stack
    own = stack._unmoved
    is_lone = stack._along not in own.axes and own.axes == stack.axes
    return renamed(own, own.axes.replace("T", stack._along)) if is_lone else own


def with_time(stack: Stack) -> Stack:
    if not stack._is_picture and "T" not in stack.axes:
        stack = renamed(stack, resolve_axes(stack.data.shape, stack_label(stack), hint=stack.axes))
    require_time(stack.axes, stack.data.shape, stack_label(stack))
    if stack.path:
        check_frame_size(*stack.frame_shape, stack_label(stack))
    return stack


def as_image(source: Any, axes: str | None = None) -> Stack:
    """Like `as_stack`, but it may have no time."""
    if _is_files(source):
        return _opened(source, axes, None)
    if isinstance(source, Stack):
        return _relabelled(source, axes)
    if is_layer(source):
        data = source.data[0] if getattr(source, "multiscale", False) else source.data
        for opened in map(source.metadata.get, ("stack", "picture")):
            if isinstance(opened, Stack) and opened.data is data:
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


def as_labelled_image(source: Any) -> Stack:
    """`as_image`, with the axes that a layer's metadata names."""
    return as_image(source, source.metadata.get("axes") if is_layer(source) else None)


def as_volume(source: Any) -> Stack:
    """As it is stored. If that has no slices, what was taken for time is Z."""
    stack = as_stored(as_labelled_image(source))
    if "Z" not in stack.axes:
        stack = renamed(stack, stack.axes.replace("T", "Z"))
    # What the file takes for time, its layer shows with a scale of 1.
    is_scaled = is_layer(source) and "Z" in stack.axes and source.scale[stack.axes.index("Z")] != 1
    if not is_scaled:
        return stack
    shown = replace(calibrated_as_shown(stack, source), times=stack.times)
    return (
        shown
        if shown.z_step
        else replace(shown, z_step=abs(float(source.scale[stack.axes.index("Z")])))
    )


def _opened(source: Any, axes: str | None, position: Any) -> Stack:
    _refuse_several_recordings(source, axes)
    stack = open_files(source, axes, position)
    for listener in ON_OPENING:
        listener()
    return as_stored(stack) if axes is None and _is_colour_picture(stack) else stack


def _is_colour_picture(stack: Stack) -> bool:
    """A TIFF's channels may be frames. Those of a microscope's own format are channels."""
    is_channels = stack._stored is not None and stack._stored[0] == "C"
    return is_channels and stack.path is not None and format_in(stack.path) in VENDORS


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
    if axes is None or axes == stack.axes:
        return stack
    return renamed(stack, resolve_axes(stack.data.shape, stack_label(stack), axes))


def _squeezed(stack: Stack) -> Stack:
    axes = "".join(a for a, length in axis_sizes(stack).items() if length > 1 or a in "YX")
    if axes == stack.axes:
        return stack
    index = tuple(slice(None) if letter in axes else 0 for letter in stack.axes)
    array = None if stack._array is None else stack._array[index]
    return replace(
        stack,
        data=stack.data[index] if array is None else wrap_array(array, axes),
        axes=axes,
        times=stack.times if "T" in axes else None,
        _levels=(),
        z_step=stack.z_step if "Z" in axes else None,
        channel_names=stack.channel_names if "C" in axes else None,
        _array=array,
        _source=None,
        _data_name=None,
    )
