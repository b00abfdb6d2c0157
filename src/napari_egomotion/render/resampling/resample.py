"""Resample one picture through a projective map, and a bend after it.

A picture covers its pixels' whole area, up to half a pixel past the outer centres. Outside that
the result is 0, and inside it the edge is repeated, so no pixel is ever darkened by the border.
Within the outer centres the values are those of `skimage.transform.warp` with `mode="edge"`.

A result is NaN or infinite only where its nearest source pixel is, so missing values do not spread.
"""

import numpy as np

from napari_egomotion.choices import INTERPOLATIONS, check_choice
from napari_egomotion.geometry.bend import Offsets
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.stacks.grey import read_only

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
    check_choice("interpolation", interpolation, INTERPOLATIONS)
    if picture.dtype.kind == "f" and interpolation != "nearest" and not np.isfinite(picture).all():
        whole = _bridged(picture.reshape(*picture.shape[:2], -1)).reshape(picture.shape)
        result = resample(whole, matrix, shape, interpolation, offsets)
        nearest = resample(picture, matrix, shape, "nearest", offsets)
        np.copyto(result, nearest, where=~np.isfinite(nearest))
        return result
    if offsets is not None and offsets.line_offset:
        return _by_parity(picture, matrix, shape, interpolation, offsets)
    return _resampled(picture, matrix, shape, interpolation, offsets)


def _by_parity(
    picture: np.ndarray, matrix: np.ndarray, shape: Shape, interpolation: str, offsets: Offsets
) -> np.ndarray:
    """Odd and even rows each give their share of a pixel, from their own place along the row."""
    margin = int(abs(offsets.line_offset) / 2) + 1
    is_copy = interpolation == "nearest"
    values = picture if is_copy else picture.astype(np.result_type(picture.dtype, np.float32))
    values = np.pad(values, [(0, 0), (margin, margin), (0, 0)][: picture.ndim], "edge")
    shares = []
    for parity in (0, 1):
        rows = np.zeros_like(values)
        rows[parity::2] = values[parity::2]
        along = np.array([margin + (parity - 0.5) * offsets.line_offset, 0], np.float32)
        own = offsets._replace(grid=offsets.grid + along)
        shares.append(_resampled(rows, matrix, shape, interpolation, own, may_ring=True))
    total = shares[0] + shares[1]
    if not is_copy:
        total = total.clip(values.min(), values.max())
    total[
        _resampled(np.ones(picture.shape[:2], np.uint8), matrix, shape, "nearest", offsets) == 0
    ] = 0
    return converted(total, picture.dtype)


def _resampled(
    picture: np.ndarray,
    matrix: np.ndarray,
    shape: Shape,
    interpolation: str,
    offsets: Offsets | None,
    *,
    may_ring: bool = False,
) -> np.ndarray:
    from napari_egomotion.render.resampling import resample_kernels  # Loads numba.

    matrix = np.array(matrix, dtype=np.float64, order="C")
    bend = None if offsets is None else offsets[:3]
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

    source = read_only(source, working_type(picture.dtype))
    result = np.zeros((*shape, source.shape[2]), source.dtype)
    if interpolation == "linear" and counts and source.shape[2] == 1:
        resample_kernels.linear_counts(source, matrix, bend, result, real)
        return converted(result, picture.dtype).reshape(*shape, *picture.shape[2:])
    if interpolation == "linear" and source.dtype == np.uint8 and source.shape[2] == 3:
        resample_kernels.linear_colour(source, matrix, bend, result, real)
        return result
    taps, limits = (0,) * (4 if interpolation == "cubic" else 2), [-np.inf, np.inf]
    if interpolation == "cubic" and not may_ring:
        # Overshoot stops at the picture's own range, so counts never ring below zero.
        limits = [bound.reduce(source, axis=None) for bound in (np.fmin, np.fmax)]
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
