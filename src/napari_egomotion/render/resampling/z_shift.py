"""Undoing drift along Z."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.resampling.resample import converted
from napari_egomotion.stacks.stack import Stack


def level(stack: Stack, motion: Motion, interpolation: str, *, fill: bool) -> Stack:
    """The stack with each volume moved back along Z. One without slices stays as it is.

    Slices from outside the volume are 0, or with `fill` the nearest one.
    """
    axes, shifts = stack.axes, motion.z_shifts
    if "Z" not in axes or stack.data.shape[axes.index("Z")] == 1 or not shifts.any():
        return stack
    if stack.z_step and motion.z_step and stack.unit == motion.unit:
        shifts = shifts * (motion.z_step / stack.z_step)
    source = stack.data.rechunk({axes.index("T"): 1, axes.index("Z"): -1})
    move = partial(_level_block, shifts=shifts, axes=axes, interpolation=interpolation, fill=fill)
    data = source.map_blocks(move, meta=np.empty((0,) * source.ndim, source.dtype))
    return replace(stack, data=data)


def _level_block(
    block: np.ndarray,
    *,
    shifts: np.ndarray,
    axes: str,
    interpolation: str,
    fill: bool,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    shift = float(shifts[block_id[axes.index("T")]])
    slices = np.moveaxis(np.asarray(block), axes.index("Z"), 0)
    result, last = np.zeros_like(slices), len(slices) - 1
    for z in range(len(slices)):
        # As in Y and X, a volume reaches half a step past its outer centres.
        if fill or -0.5 <= z + shift < last + 0.5:
            result[z] = _slice_at(slices, min(max(z + shift, 0), last), interpolation)
    return np.moveaxis(result, 0, axes.index("Z"))


def _slice_at(slices: np.ndarray, place: float, interpolation: str) -> np.ndarray:
    below, f = int(place), place % 1
    if interpolation == "nearest" or f == 0:
        return slices[int(place + 0.5)]
    kind = np.result_type(slices.dtype, np.float32)
    reach = 1 if interpolation == "linear" else 2
    near = slices.take(range(below + 1 - reach, below + 1 + reach), axis=0, mode="clip")
    near, nearest = near.astype(kind), slices[int(place + 0.5)]
    floats = slices.dtype.kind == "f"
    if floats:
        # Only a missing value in the nearest slice makes the result missing.
        np.copyto(near, nearest, where=~np.isfinite(near))
    with np.errstate(invalid="ignore", over="ignore"):
        if interpolation == "linear":
            values = near[0] * (1 - f) + near[1] * f
        else:
            a, b, c, d = near
            bend = 2 * a - 5 * b + 4 * c - d + f * (3 * (b - c) + d - a)
            values = b + f / 2 * (c - a + f * bend)
            values = values.clip(near.min(axis=0), near.max(axis=0))
    if floats:
        values = np.where(np.isfinite(nearest), values, nearest)
    return converted(values, slices.dtype)
