"""Taking noise out of a path, where the path itself shows that it moves less than that noise.

Each parameter is taken for a steady drift plus a random walk, whose size is fitted. Real jitter
makes that size large, and is then left alone.
"""

import numpy as np
from scipy import fft

from napari_egomotion.geometry import models
from napari_egomotion.sequence.solver_setup import Setup

#: With fewer frames, the walk's size is too uncertain.
_FEWEST = 12
#: No frame is moved by more standard errors than this, so that a sudden bump stays.
_MOST = 2.0


def denoised(matrices: np.ndarray, jackknife: np.ndarray, setup: Setup) -> np.ndarray:
    """`jackknife` is (cells, frames, 8), as `Step` gives it."""
    if len(matrices) < _FEWEST:
        return matrices
    to_parameters, placed = np.linalg.pinv(setup.basis).T, setup.unit @ matrices
    steps = models.small_part(placed[1:] @ np.linalg.inv(placed[:-1])) @ to_parameters
    path = np.cumsum(np.pad(steps - steps.mean(axis=0), [(1, 0), (0, 0)]), axis=0)
    # Errors that last cannot be told from motion, so only those of the steps count.
    errors = np.diff(jackknife, axis=1) @ to_parameters
    noise = np.median(np.sum(errors**2, axis=0), axis=0) / 2 + 1e-30

    # The cosines of a random walk are independent, and their variance falls with the frequency.
    cosines = fft.dct(path, axis=0, norm="ortho")[1:]
    walk = 1 / (2 * np.sin(np.pi * np.arange(1, len(path)) / len(path) / 2)) ** 2
    totals = 1 + np.geomspace(1e-3, 1e6, 28)[:, None] * walk
    costs = np.log(totals).sum(axis=1, keepdims=True) + (1 / totals) @ (cosines**2 / noise)
    errors = fft.idct(
        np.pad(cosines / totals[costs.argmin(axis=0)].T, [(1, 0), (0, 0)]), axis=0, norm="ortho"
    )
    errors = errors.clip(-_MOST * np.sqrt(noise), _MOST * np.sqrt(noise))
    return models.conformed(setup.motions(-errors) @ matrices, setup.settings.model)
