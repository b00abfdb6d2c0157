"""Undoing drift along Z."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.resampling.resample import converted
from napari_egomotion.stacks.stack import Stack


def slices_per_step(stack: Stack, motion: Motion) -> float:
    """How many of this stack's slices make one of the stack that was measured."""
    if stack.z_step and motion.z_step and stack.unit == motion.unit:
        return motion.z_step / stack.z_step
    return 1.0


def has_slices(stack: Stack) -> bool:
    return stack._sizes.get("Z", 1) > 1


def level(
    stack: Stack, shifts: np.ndarray, growth: int, interpolation: str, *, fill: bool
) -> Stack:
    """The stack with `growth` more slices, of which k shows k + `shifts[t]`.

    Slices from outside the volume are 0, or with `fill` the nearest one.
    """
    if not (shifts.any() or growth):
        return stack
    axes = stack.axes
    source = stack.data.rechunk({axes.index("T"): 1, axes.index("Z"): -1})
    depth = source.shape[axes.index("Z")]
    if depth + growth < 1:
        raise ValueError(
            f"border='crop' leaves nothing: {stack._label} has {depth} slices, and drifts by "
            f"{-growth} along Z. Use border='keep' or 'expand', or fewer frames."
        )
    chunks = list(source.chunks)
    chunks[axes.index("Z")] = (depth + growth,)
    move = partial(_level_block, shifts=shifts, axes=axes, depth=depth + growth)
    data = source.map_blocks(
        partial(move, interpolation=interpolation, fill=fill),
        chunks=tuple(chunks),
        meta=np.empty((0,) * source.ndim, source.dtype),
    )
    return replace(stack, data=data)


def _level_block(
    block: np.ndarray,
    *,
    shifts: np.ndarray,
    axes: str,
    depth: int,
    interpolation: str,
    fill: bool,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    shift = float(shifts[block_id[axes.index("T")]])
    slices = np.moveaxis(np.asarray(block), axes.index("Z"), 0)
    result, last = np.zeros((depth, *slices.shape[1:]), slices.dtype), len(slices) - 1
    for z in range(depth):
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
