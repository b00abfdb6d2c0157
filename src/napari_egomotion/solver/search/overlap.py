"""Normalized cross-correlation over the overlap at each shift, in any number of dimensions.

After Padfield, "Masked object registration in the Fourier domain" (2012), for images that have
already lost their local mean.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

#: An overlap with under this share of an image's usual energy is too flat to speak fully.
_QUIET = 0.05


class Peak(NamedTuple):
    #: From the fixed array's indices to the moving one's, in the order of the axes.
    shift: np.ndarray
    ncc: float
    #: Fisher's transform of the correlation, times the root of the overlap's pixels.
    height: float
    #: In standard errors: by how much it passes the highest that chance gives among those shifts.
    excess: float


def peaks(
    fixed: np.ndarray,
    moving: np.ndarray,
    least: float,
    count: int,
    within: tuple[np.ndarray, np.ndarray] | None = None,
) -> list[Peak]:
    """Among the shifts that keep the share `least` of the smaller image. NaN is unknown.

    `within` is an expected shift, and how far from it to look along each axis.
    """
    sides = zip(fixed.shape, moving.shape, strict=True)
    size = [fft.next_fast_len(a + b - max(int(least * min(a, b)), 1), real=True) for a, b in sides]
    axes = tuple(range(1, fixed.ndim + 1))

    def spectra(image: np.ndarray) -> tuple[np.ndarray, float, float]:
        values, is_known = np.nan_to_num(image), image == image
        parts = np.array([values, values**2, is_known], np.float32)
        return fft.rfftn(parts, size, axes), float(parts[1].sum()), float(is_known.sum())

    (a, energy_a, area_a), (b, energy_b, area_b) = spectra(fixed), spectra(moving)
    if not energy_a * energy_b:
        return []
    cross, own, other, area = fft.irfftn(a[[0, 1, 2, 2]].conj() * b[[0, 2, 1, 2]], size, axes)
    area = area.clip(0.5)
    own, other = (
        np.maximum(sums, _QUIET * usual * area)
        for sums, usual in ((own, energy_a / area_a), (other, energy_b / area_b))
    )
    ncc = cross / np.sqrt(own * other)
    # An index past the moving image's end stands for a negative shift.
    lags = [
        (np.arange(n) + (n + a - b) // 2) % n - (n + a - b) // 2
        for n, a, b in zip(size, fixed.shape, moving.shape, strict=True)
    ]
    is_open = area >= least * min(area_a, area_b)
    chance = np.sqrt(np.mean((ncc**2 * area)[is_open])) if is_open.any() else 1.0
    for axis, (along, middle, radius) in (
        enumerate(zip(lags, *within, strict=True)) if within else ()
    ):
        is_open &= (np.abs(along - middle) <= radius).reshape(-1, *[1] * (fixed.ndim - 1 - axis))
    heights = np.arctanh(ncc.clip(0, 0.95)) * np.sqrt(area) * is_open
    # Neighbouring shifts give nearly the same, so about one in nine counts.
    highest = np.sqrt(2 * np.log(2 + np.count_nonzero(is_open) / 9))
    found: list[Peak] = []
    while len(found) < count and heights.flat[best := heights.argmax()] > 0:
        place = np.array(np.unravel_index(best, size))
        shift = np.array([along[k] for along, k in zip(lags, place, strict=True)])
        near = np.ix_(*((k + np.arange(-2, 3)) % n for k, n in zip(place, size, strict=True)))
        if ncc.flat[best] >= ncc[near][(slice(1, -1),) * fixed.ndim].max() or not found:
            found.append(
                Peak(
                    shift,
                    float(ncc.flat[best]),
                    float(heights.flat[best]),
                    float(heights.flat[best] / chance - highest),
                )
            )
        elif heights.flat[best] < found[0].height / 2:
            break
        heights[near] = 0
    return found


def detail(image: np.ndarray, sigma: float) -> np.ndarray:
    """Each plane less its local mean, at about one contrast. NaN stays."""
    is_known = image == image

    def mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(ndimage.gaussian_filter(values, sigma, axes=(-2, -1), truncate=2.5))

    cover = 1 if is_known.all() else mean(is_known.astype(np.float32)).clip(1e-6)
    band = np.where(is_known, image - mean(np.nan_to_num(image)) / cover, 0)
    energy = mean(band**2) / cover
    # The floor keeps empty background from being raised to the sample's contrast.
    return np.where(is_known, band / np.sqrt(energy + energy.mean() + 1e-30), np.nan)
