"""A quick look at two frames for a sample that moved behind a pattern that did not."""

import numpy as np
from scipy import fft, ndimage

#: The picture is judged in this many tiles along each side,
_TILES = 4
#: of which this share must show the same further shift,
_MOST = 0.75
#: each by at least this correlation, and by this many times what noise would give.
_CLEAR, _SIGNIFICANT = 0.05, 2.0


def has_unfollowed_layer(first: np.ndarray, last: np.ndarray, matrix: np.ndarray) -> bool:
    """Whether most of the picture shares a shift beyond `matrix`, the map from `first` to `last`.

    Whatever is aligned correlates equally well at a shift and at its opposite, even if it repeats
    or fades. So the difference of the two shows only what is not aligned.
    """
    from skimage.transform import warp

    a = _detail(first)
    b = warp(_detail(last), matrix, order=1, clip=False)
    odd = fft.irfft2(1j * (fft.rfft2(a).conj() * fft.rfft2(b)).imag, a.shape)
    shift = np.array(np.unravel_index(odd.argmax(), odd.shape))
    shift = (shift + np.array(a.shape) // 2) % a.shape - np.array(a.shape) // 2
    # A shift that only undoes the measured one is the pattern, and it did not hold the result.
    middle = np.append(np.array(a.shape[::-1]) / 2, 1)
    measured = (matrix @ middle - middle)[1::-1]
    if np.hypot(*(shift + measured)) < 0.8 * np.hypot(*shift):
        return False

    ahead_a, ahead_b = (np.roll(x, tuple(-shift), axis=(0, 1)) for x in (a, b))
    gains, energies = _tile_sums(a * ahead_b - ahead_a * b), _tile_sums(a * a + b * b) / 2
    # Smoothing leaves about one independent value in six pixels, and the gain has two terms.
    chance = np.sqrt(2 * 6 * _TILES**2 / a.size)
    return bool(np.mean(gains > max(_CLEAR, _SIGNIFICANT * chance) * energies) >= _MOST)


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
