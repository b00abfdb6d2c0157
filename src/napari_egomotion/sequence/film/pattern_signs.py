"""A quick look at two frames for a sample that moved behind a pattern that did not."""

import numpy as np
from scipy import fft, ndimage

from napari_egomotion.geometry import maps

#: The picture is judged in this many tiles along each side,
_TILES = 4
#: of which this share must show the same further shift,
_MOST = 0.6
#: each by at least this correlation, and by this much over the root of its pixel count.
_CLEAR, _SIGNIFICANT = 0.04, 2.5
#: The furthest that the peak of a tiny shift can lie, in pixels.
_OVERSTATED = 4.0


def has_unfollowed_layer(first: np.ndarray, last: np.ndarray, matrix: np.ndarray) -> bool:
    """Whether most of the picture shares a shift beyond `matrix`, the map from `first` to `last`.

    Whatever is aligned correlates equally well at a shift and at its opposite, even if it repeats
    or fades. So the difference of the two shows only what is not aligned.
    """
    from skimage.transform import warp

    a, b = _detail(first), _detail(last)
    size = np.array(a.shape)
    odd = fft.irfft2(1j * (fft.rfft2(a).conj() * fft.rfft2(b)).imag, a.shape)
    shift = (np.unravel_index(odd.argmax(), a.shape) + size // 2) % size - size // 2
    if not _is_widespread(a, b, shift):
        return False
    # The peak overstates a small shift, so only aligning tells whether that was measured in full.
    middle = maps.centre(a.shape)
    measured = (maps.project(matrix, middle[None])[0] - middle)[::-1]
    if np.hypot(*measured) < np.hypot(*shift) / 4 and np.hypot(*shift) > _OVERSTATED:
        return True
    return _is_widespread(a, warp(b, matrix, order=1, clip=False), shift)


def _is_widespread(a: np.ndarray, b: np.ndarray, shift: np.ndarray) -> bool:
    ahead_a, ahead_b = (np.roll(x, tuple(-shift), axis=(0, 1)) for x in (a, b))
    gains, energies = _tile_sums(a * ahead_b - ahead_a * b), _tile_sums(a * a + b * b) / 2
    least = max(_CLEAR, _SIGNIFICANT * _TILES / np.sqrt(a.size))
    shares = gains / (energies + 1e-30)
    # Something that crosses a still view fills one side of it, and not the other.
    halves = [np.median(half) for axis in (0, 1) for half in np.split(shares, 2, axis)]
    return bool(np.mean(shares > least) >= _MOST and min(halves) > max(halves) / 6)


def _detail(plane: np.ndarray) -> np.ndarray:
    """Detail of a few pixels, clipped so that specks and text count by their area alone."""
    known = plane[::3, ::3][np.isfinite(plane[::3, ::3])]
    if not known.size or not (spread := known.std()):
        return np.zeros(plane.shape, np.float32)
    scaled = ((plane - known.mean()) / spread).astype(np.float32)
    fine = ndimage.gaussian_filter(scaled, 1, radius=2)
    # A running mean would carry one NaN along its whole row.
    holes = np.isnan(fine)
    detail = fine - ndimage.uniform_filter(np.where(holes, np.float32(0), fine), 9)
    if holes.any():
        detail[ndimage.maximum_filter(holes, 9)] = 0
    limit = 2 * np.quantile(np.abs(detail[::3, ::3]), 0.7)
    return np.clip(detail, -limit, limit) / max(limit, np.float32(1e-20))


def _tile_sums(values: np.ndarray) -> np.ndarray:
    for axis, side in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(_TILES) * side // _TILES, axis)
    return values
