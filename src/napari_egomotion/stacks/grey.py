"""One grey plane from a time point with colour, channels or slices."""

import numpy as np
from numpy.typing import DTypeLike

#: Red, green and blue as video weighs them. They add up to 257, which takes 255 to 65535.
_LUMA = np.array([77, 151, 29])


def luminance(colour: np.ndarray) -> np.ndarray:
    """Brightness, on a scale of its own, over the last axis. Transparent pixels become NaN."""
    samples = colour.shape[-1]
    if samples < 3:
        grey = colour[..., 0]
    elif samples == 3 and colour.dtype == np.uint8:
        from napari_egomotion.stacks import grey_kernels  # Loads numba.

        grey, (red, green, blue) = np.empty(colour.shape[:-1], np.uint16), _LUMA
        grey_kernels.weigh_bytes(read_only(colour).ravel(), red, green, blue, grey.ravel())
    else:
        kind = np.uint16 if colour.dtype == np.uint8 else np.result_type(colour.dtype, np.float32)
        weights = (_LUMA if kind is np.uint16 else _LUMA / 257).astype(kind)
        grey = colour[..., 0] * weights[0]
        for k in (1, 2):
            grey += colour[..., k] * weights[k]
    if samples in (2, 4):
        hidden = colour[..., -1] == 0
        # An alpha of zero everywhere is padding.
        if hidden.any() and not hidden.all():
            return np.where(hidden, np.float32(np.nan), grey)
    return grey


def grey_plane(frames: np.ndarray, axes: str, channel: int | None) -> np.ndarray:
    """Reduce all of `axes` but T, Y and X. `channel` picks from C or, without one, from S."""
    if "P" in axes:  # The time points of a tile.
        frames, axes = frames.take(0, axes.index("P")), axes.replace("P", "")
    picked = "C" if "C" in axes else "S"
    if channel is not None and picked in axes:
        frames = frames[(slice(None),) * axes.index(picked) + (channel,)]
        axes = axes.replace(picked, "")
    if "S" in axes:
        frames, axes = luminance(np.moveaxis(frames, axes.index("S"), -1)), axes.replace("S", "")
    frames = frames.transpose([axes.index(axis) for axis in "TZCYX" if axis in axes])
    summed = tuple(k + ("T" in axes) for k in range(sum(axis in axes for axis in "ZC")))
    if all(frames.shape[k] == 1 for k in summed):
        return frames.squeeze(summed)
    with np.errstate(over="ignore", invalid="ignore"):
        return frames.sum(axis=summed, dtype=np.result_type(frames.dtype, np.float32))


def halved(plane: np.ndarray, times: int) -> np.ndarray:
    """A plane at half its size, `times` over. An odd last row or column is dropped."""
    for _ in range(times):
        from napari_egomotion.stacks import grey_kernels  # Loads numba.

        counts = plane.dtype in (np.uint8, np.uint16)
        half = np.empty((len(plane) // 2, plane.shape[1] // 2), np.uint16 if counts else float)
        # Bytes gain the fractions that averaging gives them.
        gain = 257.0 if plane.dtype == np.uint8 else 1.0
        grey_kernels.halve(read_only(plane, None if counts else float), gain, 0.5 * counts, half)
        plane = half
    return plane


def read_only(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """One layout and one set of flags, as numba compiles again for each that it meets."""
    view = np.require(array, dtype, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view
