"""Smooth sequences under limits, in time proportional to their length.

Symmetric matrices are held as their lower bands, as `scipy.linalg.solveh_banded` takes them.
"""

import numpy as np
from scipy import linalg

_MAX_ROUNDS = 60


def roughness_bands(loyalty: np.ndarray, inner: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """(K, 3, T): for each stiffness, the form Σ loyalty·x² + stiffness·Σ (second difference)².

    `inner` tells which of the T − 2 second differences count.
    """
    bands, taps = np.zeros((3, len(loyalty))), (1, -2, 1)
    for first in range(3):
        for second in range(first, 3):
            bands[second - first, first : first + len(inner)] += taps[first] * taps[second] * inner
    forms = stiffness[:, None, None] * bands
    forms[:, 0] += loyalty
    return forms


def nearest_within(wanted: np.ndarray, forms: np.ndarray, use: np.ndarray) -> np.ndarray:
    """The (T, K) x nearest to `wanted`, by one form for each column, with `use @ x[t] < 1`.

    This is an interior-point method that starts from 0, so the limits hold wherever it stops.
    """
    count, size = wanted.shape
    hessian = np.zeros((2 * size + 1, count, size))
    hessian[::size] = forms.transpose(1, 2, 0)
    rows, columns = np.tril_indices(size)
    products = use[:, rows] * use[:, columns]
    x, slack = np.zeros_like(wanted), np.ones((count, len(use)))
    force = np.vdot(wanted, _times(forms, wanted)) / slack.size / slack
    for _ in range(_MAX_ROUNDS):
        system = hessian.copy()
        system[rows - columns, :, columns] += ((force / slack) @ products).T
        barrier = 0.2 * np.mean(force * slack) / slack
        descent = _times(forms, wanted - x) - barrier @ use
        try:
            step = linalg.solveh_banded(
                system.reshape(len(system), -1), descent.ravel(), lower=True, check_finite=False
            ).reshape(x.shape)
        except linalg.LinAlgError:
            break  # The limits are met as closely as rounding can tell.
        used = step @ use.T
        change = barrier - force + force * used / slack
        share = 0.99 / max(0.99, (used / slack).max(), (-change / force).max())
        x, slack, force = x + share * step, slack - share * used, force + share * change
        if np.abs(used).max() < 1e-5:
            break
    return x


def _times(forms: np.ndarray, x: np.ndarray) -> np.ndarray:
    product = forms[:, 0].T * x
    for lag in (1, 2):
        band = forms[:, lag, :-lag].T
        product[lag:] += band * x[:-lag]
        product[:-lag] += band * x[lag:]
    return product
