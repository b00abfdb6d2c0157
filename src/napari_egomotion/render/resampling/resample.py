"""Resample one picture through a projective map, and a bend after it.

A picture covers its pixels' whole area, up to half a pixel past the outer centres. Outside that
the result is 0, and inside it the edge is repeated, so no pixel is ever darkened by the border.
Within the outer centres the values are those of `skimage.transform.warp` with `mode="edge"`.

A result is NaN or infinite only where its nearest source pixel is, so missing values do not spread.
"""

import numpy as np

from napari_egomotion.geometry.bend import Offsets
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.render.argument_checks import check_choice
from napari_egomotion.stacks.grey import read_only

INTERPOLATIONS = ("cubic", "linear", "nearest")
#: The kernels are compiled for these alone, and other types pass through a float.
_COMPILED = tuple(map(np.dtype, (np.uint8, np.uint16, np.float32, np.float64)))
_SINGLE_SIDE = 4096
_NEIGHBOURS = np.array([[1, 7, 1], [7, 0, 7], [1, 7, 1]])[..., None] / 32


def resample(
    picture: np.ndarray,
    matrix: np.ndarray,
    shape: Shape,
    interpolation: str = "linear",
    offsets: Offsets | None = None,
) -> np.ndarray:
    """A new (rows, columns[, samples]) picture of `shape`, in the dtype of the given one.

    `matrix` maps (x, y, 1) in the result to `picture`; where its depth is not positive the result
    is 0. For one tile of a larger result, pass `matrix @ maps.shift(left, top)`. With
    `offsets`, it maps to the straight picture.
    """
    from napari_egomotion.render.resampling import resample_kernels  # Loads numba.

    check_choice("interpolation", interpolation, INTERPOLATIONS)
    matrix = np.array(matrix, dtype=np.float64, order="C")
    bend = None if offsets is None else tuple(offsets)
    source = picture.reshape(*picture.shape[:2], -1)
    # Single precision is twice as fast, and good to a thousandth of a pixel in such a frame.
    # Floats, and what passes through them, are compiled for double precision alone.
    counts = working_type(picture.dtype).kind == "u"
    is_frame = counts and max(*shape, *source.shape) <= _SINGLE_SIDE
    real = np.dtype(np.float32 if is_frame and _is_mild(matrix) else np.float64)
    if interpolation == "nearest" or (bend is None and _is_whole_shift(matrix)):
        # Copying bytes is exact for every type.
        raw = read_only(source, source.dtype).view(np.uint8)
        result = np.zeros((*shape, raw.shape[2]), np.uint8)
        resample_kernels.nearest(raw, matrix, bend, result, _unrolled(raw), real)
        return result.view(picture.dtype).reshape(*shape, *picture.shape[2:])

    if picture.dtype.kind == "f" and not np.isfinite(source).all():
        result = resample(_bridged(source), matrix, shape, interpolation, offsets)
        nearest = resample(source, matrix, shape, "nearest", offsets)
        np.copyto(result, nearest, where=~np.isfinite(nearest))
        return result.reshape(*shape, *picture.shape[2:])

    source = read_only(source, working_type(picture.dtype))
    result = np.zeros((*shape, source.shape[2]), source.dtype)
    if interpolation == "linear" and counts and source.shape[2] == 1:
        resample_kernels.linear_counts(source, matrix, bend, result, real)
        return converted(result, picture.dtype).reshape(*shape, *picture.shape[2:])
    taps: tuple[int, ...] = (0, 0)
    limits = [-np.inf, np.inf]
    if interpolation == "cubic":
        # Overshoot stops at the picture's own range, so counts never ring below zero.
        taps, limits = (0,) * 4, [bound.reduce(source, axis=None) for bound in (np.fmin, np.fmax)]
    exact = np.array(limits, np.result_type(source.dtype, np.float32))
    resample_kernels.interpolate(
        source, matrix, bend, result, _unrolled(source), taps, exact, not counts, real
    )
    return converted(result, picture.dtype).reshape(*shape, *picture.shape[2:])


def _bridged(source: np.ndarray) -> np.ndarray:
    """A copy without missing values. Those that a kernel can reach are their neighbours' mean."""
    from scipy import ndimage

    known = np.isfinite(source)
    values = np.where(known, source, 0).astype(working_type(source.dtype), copy=False)
    # The cubic kernel reaches two pixels past the nearest one.
    for _ in range(2):
        if known.all():
            break
        weight = ndimage.correlate(known.astype(values.dtype), _NEIGHBOURS, mode="constant")
        total = ndimage.correlate(values, _NEIGHBOURS, mode="constant")
        np.divide(total, weight, out=values, where=~known & (weight > 0))
        known |= weight > 0
    # What is out of reach must not widen the range at which overshoot stops.
    if known.any():
        values[~known] = values.flat[known.argmax()]
    return values.astype(source.dtype, copy=False)


def _is_whole_shift(matrix: np.ndarray) -> bool:
    return np.array_equal(matrix, np.round(matrix)) and np.array_equal(
        np.column_stack([matrix[:, :2], [0, 0, matrix[2, 2]]]), np.eye(3)
    )


def _is_mild(matrix: np.ndarray) -> bool:
    """Whether positions come from terms of the size of a frame, and not from their difference."""
    size = np.abs(matrix) @ (_SINGLE_SIDE, _SINGLE_SIDE, 1)
    return bool(size[:2].max() < 4 * _SINGLE_SIDE * matrix[2, 2] and size[2] < 3 * matrix[2, 2])


def _unrolled(source: np.ndarray) -> tuple[int, ...]:
    """A tuple's length is known at compile time, which unrolls the loop over the samples."""
    return (0,) * source.shape[2]


def working_type(dtype: np.dtype) -> np.dtype:
    """The type in which the kernels hold such pixels."""
    native = dtype.newbyteorder("=")
    if native in _COMPILED:
        return native
    return np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)


def converted(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The values as `dtype`, rounded and clipped where that holds only whole numbers."""
    if values.dtype.kind == "f" and dtype.kind == "b":
        return values >= 0.5
    if values.dtype.kind == "f" and dtype.kind in "iu":
        limits = np.iinfo(dtype)
        # As a float, the largest 64-bit integer rounds up to one that would wrap around.
        top = float(limits.max) if dtype.itemsize < 8 else np.nextafter(float(limits.max), 0)
        values = np.rint(values).clip(limits.min, top)
    return values.astype(dtype, copy=False)
