"""How far a bidirectional scan's odd rows lie to the right of its even ones."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from napari_egomotion.sequence.frames import Reader

#: Each frame is cut into so many bands of rows, and so many groups of frames are compared.
_BANDS, _GROUPS = 4, 4
#: In pixels: less is not worth undoing. The search reaches this share of the width, in such steps.
_LEAST, _REACH, _STEPS = 0.05, 1 / 8, 64
#: In standard errors.
_CLEAR = 5.0
_MOST_ROWS = 512


def line_offset(read: Reader, frames: Sequence[int]) -> float:
    """In pixels, or 0 unless all parts of the picture and of the film agree on one."""
    spectra: dict[tuple[int, int], np.ndarray] = {}
    for k, frame in enumerate(frames):
        plane = read(frame)
        slopes = np.diff(plane[:_MOST_ROWS].astype(np.float32), axis=1)
        width = slopes.shape[1]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * np.hanning(width).astype(np.float32)
        rows = fft.rfft(slopes / (np.abs(slopes).mean() + 1e-30))
        # Against the rows on both sides, a slanted line is not shifted.
        between = rows[:-2:2] + rows[2::2]
        products = rows[1::2][: len(between)] * between.conj()
        for band, part in enumerate(np.array_split(products, _BANDS)):
            key = band, k * _GROUPS // len(frames)
            spectra[key] = spectra.get(key, 0) + part.sum(axis=0)

    # The finest detail is noise, or a colour filter's pattern.
    parts = np.array(list(spectra.values())) * np.cos(np.pi * fft.rfftfreq(width)) ** 4
    similarity = fft.irfft(parts, width * _STEPS)
    shifts = fft.fftfreq(width * _STEPS, 1 / width)
    similarity[:, np.abs(shifts) > _REACH * width] = -np.inf
    found, each = shifts[similarity.sum(axis=0).argmax()], shifts[similarity.argmax(axis=1)]
    error = 1.86 * np.median(np.abs(each - found)) / np.sqrt(len(each))
    return float(found) if abs(found) > max(_LEAST, _CLEAR * error) else 0.0
