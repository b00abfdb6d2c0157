"""Taking out narrow peaks and lines of a film's spectrum: ripple, bands, row and column noise."""

from functools import lru_cache

import numpy as np
from scipy import fft

from napari_egomotion.sequence.film.bands.block_maps import (
    TINY,
    block_means,
    over_patches,
    to_pixels,
)

#: A wave with this many times the usual power for its length is a peak. In any one picture,
#: chance gives that to one wave in a hundred.
_PEAK = 8.0
#: Less than this share of the power cannot hold a fit.
_SLIGHT = 0.02
_ROUNDS = 4


def interference(detail: np.ndarray) -> np.ndarray | None:
    """What the peaks add to (frames, rows, columns) of detail; None if that is slight."""
    size = tuple(fft.next_fast_len(n + n // 8, real=True) for n in detail.shape[1:])
    inside = np.s_[:, : detail.shape[1], : detail.shape[2]]
    found = np.zeros((len(detail), *size), np.float32)
    for turn in range(_ROUNDS):
        # Bright objects and the padding hide the waves, so the last round's stand in there.
        rest = detail - found[inside]
        found[inside] += rest * _quietness(rest)
        spectra = fft.rfft2(found)
        power = np.mean(spectra.real**2 + spectra.imag**2, axis=0) + TINY
        usual = np.minimum(_PEAK * _usual(power, size) / power, 1).astype(np.float32)
        if not turn and np.sum((1 - usual) * power) < _SLIGHT * power.sum():
            return None
        found = fft.irfft2(spectra * (1 - usual**3), size)
    return np.ascontiguousarray(found[inside])


def _quietness(rest: np.ndarray) -> np.ndarray:
    energy = over_patches(block_means(rest**2)) + TINY
    quiet = np.median(energy, axis=(1, 2), keepdims=True)
    return to_pixels(np.sqrt(np.minimum(quiet / energy, 1)))


def _usual(power: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The geometric mean of the power of the waves of each length."""
    rings = _rings(size)
    counts = np.maximum(np.bincount(rings.ravel()), 1)
    return np.exp(np.bincount(rings.ravel(), np.log(power).ravel()) / counts)[rings]


@lru_cache(maxsize=16)
def _rings(size: tuple[int, ...]) -> np.ndarray:
    frequency = np.hypot(fft.fftfreq(size[0])[:, None], fft.rfftfreq(size[1]))
    return (frequency * min(*size, 128) / 2).astype(int)
