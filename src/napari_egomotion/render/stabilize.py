"""`stabilize`: a stack with its motion undone, computed as it is read."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from napari_egomotion.choices import INTERPOLATIONS, check_choice
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.geometry.volume_models import Tilt, lifted
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import volume_matrices
from napari_egomotion.render.argument_checks import check_motion, fitting_stack
from napari_egomotion.render.channels import SameBend, calibration_for
from napari_egomotion.render.correction import Correction, correction
from napari_egomotion.render.resampling.resample import resample
from napari_egomotion.render.resampling.volumes import has_slices, moved_volumes, slices_per_step
from napari_egomotion.sequence.frames import channel_index
from napari_egomotion.stacks.stack import Stack, axis_sizes, stack_label, with_channels


def stabilize(
    stack: Any,
    motion: Motion,
    *,
    smooth: float | None = None,
    border: str = "keep",
    max_crop: float | None = None,
    interpolation: str = "cubic",
    axes: str | None = None,
    channels: Any = None,
) -> da.Array:
    """Lock every frame of a stack to the reference frame, or smooth the camera's path.

    Parameters
    ----------
    stack : Stack, path, array or napari Image layer
        Any stack with the motion's number of frames and frame size. All channels and slices of a
        time point move alike. A stack with slices is also corrected along Z, where `smooth`
        and `border` act too, and `max_crop` does not. "fill" there repeats the nearest slice.
    motion : Motion
        A survey's lens, a deformation or a volume's tilt is undone in the same resampling, also
        with `smooth`.
    smooth : float, optional
        The time scale in frames, like a Gaussian's sigma: quicker motion is removed, and slower
        motion is kept. By default every frame is locked to the reference frame.
    border : {"keep", "crop", "expand", "fill"}
        "keep" leaves the frame's size, and empty pixels are 0. "crop" shows the largest rectangle
        that every frame fills; when smoothing, it is centred and has the frame's proportions.
        "expand" shows all of every usable frame. "fill" is "keep", with the empty pixels taken
        from neighbouring frames and matched in brightness, unless `interpolation` is "nearest".
    max_crop : float, optional
        The share of the width and of the height, from 0 to 1, that "crop" may remove. Where more
        is needed, smoothing eases off, and locking is an error. By default there is no limit.
    interpolation : {"cubic", "linear", "nearest"}
        "nearest" makes no new values, as labels require. "cubic" is the sharpest, and stays
        within the range of each picture. A pixel is NaN only where its nearest source pixel is.
    axes : str, optional
        The stack's axes, in the letters T, Z, C, Y, X, and S for colour.
    channels : Motion or path, optional
        A calibration that was estimated with `along="C"`, such as on beads. It is applied together
        with the motion, in one resampling.

    Returns
    -------
    dask.array.Array
        Lazy, in the stack's axis order and dtype. A chunk is one time point, or a few slices of a
        large one. `correction` gives its geometry.
    """
    check_choice("interpolation", interpolation, INTERPOLATIONS)
    check_motion(motion)
    channels = None if channels is None else calibration_for(channels, motion)
    applied = correction(motion, smooth=smooth, border=border, max_crop=max_crop, channels=channels)
    stack = fitting_stack(stack, axes, motion)
    moved = partial(_moved, border=border, interpolation=interpolation, is_locked=smooth is None)
    if channels is None:
        return moved(stack, motion, applied)
    parts = _by_channel(stack, motion, applied, channels)
    return da.stack([moved(*part) for part in parts], stack.axes.index(_colours(stack)))


def _colours(stack: Stack) -> str:
    return "C" if "C" in stack.axes else "S"


def _by_channel(
    stack: Stack, motion: Motion, applied: Correction, channels: Motion
) -> Iterator[tuple[Stack, Motion, Correction]]:
    """Each channel, with the drift as that channel shows it."""
    letter = _colours(stack)
    if (count := axis_sizes(stack).get(letter, 1)) != len(channels):
        raise ValueError(
            f"The calibration is for {len(channels)} channels, and {stack_label(stack)} has "
            f"{count}. Calibrate the same channels in the same order, or pass axes if they were "
            "misread."
        )
    measured = channel_index(stack, motion.settings.channel)
    measured = channels.reference if measured is None else measured
    steps = channels.matrices @ np.linalg.inv(channels.matrices[measured])
    depths, bend = channels.z_shifts - channels.z_shifts[measured], bend_of(channels)
    if has_slices(stack):
        depths = depths * slices_per_step(stack, channels) / slices_per_step(stack, motion)
    for c, (step, depth) in enumerate(zip(steps, depths, strict=True)):
        data = stack.data[tuple(c if axis == letter else slice(None) for axis in stack.axes)]
        own = replace(applied, matrices=step @ applied.matrices, z_shifts=applied.z_shifts + depth)
        if tilt := applied._tilt or channels.tilt:
            pair = volume_matrices(channels)[[c, measured]]
            whole = pair[0] @ np.linalg.inv(pair[1]) @ applied._volume_matrices
            own = replace(own, _tilt=Tilt.beyond(whole, (own.matrices, own.z_shifts), tilt.slices))
        yield (
            with_channels(stack, data, stack.axes.replace(letter, "")),
            replace(motion, matrices=step @ motion.matrices),
            own if bend is None else replace(own, _bend=SameBend(bend, c)),
        )


def _moved(
    stack: Stack,
    motion: Motion,
    applied: Correction,
    *,
    border: str,
    interpolation: str,
    is_locked: bool,
) -> da.Array:
    if has_slices(stack):
        scale = slices_per_step(stack, motion)
        depth = axis_sizes(stack)["Z"] + round(applied._z_growth * scale)
        if depth < 1:
            raise ValueError(
                f"border='crop' leaves nothing: {stack_label(stack)} has {axis_sizes(stack)['Z']} "
                f"slices, and drifts by {axis_sizes(stack)['Z'] - depth} along Z. Use "
                "border='keep' or 'expand', or fewer frames."
            )
        move = partial(
            moved_volumes, stack, shape=(depth, *applied.shape), interpolation=interpolation
        )
        if border != "fill":
            matrices = applied._volume_matrices * np.c_[[1, 1, scale, 1]] / [1, 1, scale, 1]
            return move(
                [*map(Transform, matrices)], offsets=applied._offsets, fills=border == "crop"
            )
        if applied._tilt:
            raise ValueError(
                "border='fill' cannot fill a volume that tilts. Use 'keep', 'crop' or 'expand'."
            )
        if applied.z_shifts.any():
            shifts = [Transform(lifted(np.eye(3), z * scale)) for z in applied.z_shifts]
            stack = replace(stack, data=move(shifts, fills=True))
    if border == "fill":
        from napari_egomotion.render.fill import FilledFrames  # Loads SciPy.

        filled = FilledFrames(stack, motion, applied, interpolation, is_locked)
        return filled.to_dask(stack.axes.index("T"))
    whole = {index: -1 for index, axis in enumerate(stack.axes) if axis in "YXS"}
    source = stack.data.rechunk({**whole, stack.axes.index("T"): 1})
    chunks = list(source.chunks)
    for axis, length in zip("YX", applied.shape, strict=True):
        chunks[stack.axes.index(axis)] = (length,)
    return source.map_blocks(
        partial(_stabilize_block, applied=applied, axes=stack.axes, interpolation=interpolation),
        chunks=tuple(chunks),
        meta=np.empty((0,) * source.ndim, source.dtype),
    )


def first_pixel(stack: Stack, motion: Motion, applied: Correction) -> dict[int, float]:
    """Where the stabilized stack starts, in the pixels and slices of `stack`, by axis number."""
    start: dict[int, float] = dict(zip(map(stack.axes.index, "YX"), applied.origin, strict=True))
    if has_slices(stack):
        start[stack.axes.index("Z")] = applied._z_origin * slices_per_step(stack, motion)
    return start


def _stabilize_block(
    block: np.ndarray,
    *,
    applied: Correction,
    axes: str,
    interpolation: str,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    t = block_id[axes.index("T")]
    matrix, offsets = applied.matrices[t], applied._offsets(t)
    picture_axes = [axes.index(axis) for axis in "YXS" if axis in axes]
    last = range(-len(picture_axes), 0)
    pictures = np.moveaxis(np.asarray(block), picture_axes, last)
    leading = pictures.shape[: last[0]]
    moved = [
        resample(pictures[index], matrix, applied.shape, interpolation, offsets)
        for index in np.ndindex(leading)
    ]
    # Stacking would copy a lone picture for nothing.
    result = moved[0] if len(moved) == 1 else np.stack(moved, dtype=block.dtype)
    return np.moveaxis(result.reshape(*leading, *moved[0].shape), last, picture_axes)
