"""Tracking small patches."""

import numpy as np

from napari_egomotion.solver.engines.plain.images import SLOPE, SPLINE, filtered
from napari_egomotion.solver.engines.plain.sampling import sample


def track_patches(
    first: np.ndarray,
    second: np.ndarray,
    matrix: np.ndarray,
    centres: np.ndarray,
    shifts: np.ndarray,
    radius: int,
    iterations: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lucas and Kanade's steps for square patches, each with a gain and an offset of its own.

    A patch at p in `first` is sought at `matrix` of (p + shift) in `second`. Returns the fields of
    `Patches`. A patch that is lost keeps the shift that it came with.
    """
    side = np.arange(-radius, radius + 1)
    x = np.rint(centres[:, :1]).astype(int) + np.tile(side, len(side))
    y = np.rint(centres[:, 1:]).astype(int) + np.repeat(side, len(side))
    inside = (x > 0) & (y > 0) & (x < first.shape[1] - 1) & (y < first.shape[0] - 1)
    kernels = (SPLINE, SPLINE), (SPLINE, SLOPE), (SLOPE, SPLINE)
    known = np.array([filtered(first, *k)[y * inside, x * inside] for k in kernels])
    inside &= np.isfinite(known).all(axis=0)

    moved, information = shifts.copy(), np.zeros((len(centres), 2, 2))
    correlation, active = np.zeros(len(centres)), np.ones(len(centres), bool)
    for _ in range(iterations):
        values = sample(second, matrix, (x + moved[:, :1]).ravel(), (y + moved[:, 1:]).ravel())
        for k, patch in enumerate(values.reshape(x.shape)):
            seen = inside[k] & np.isfinite(patch)
            if not active[k]:
                continue
            # The rows and columns are f, its two gradients, and g.
            rows = np.vstack([known[:, k, seen], patch[seen]])
            sums = np.cov(rows, bias=True) if 3 * seen.sum() > len(seen) else np.zeros((4, 4))
            if not min(sums[0, 0], sums[3, 3], sums[1, 1] + sums[2, 2]) > 1e-12:
                correlation[k], active[k] = 0, False
                continue
            gain = np.sqrt(sums[3, 3] / sums[0, 0])
            hessian = sums[1:3, 1:3]
            damped = hessian + 1e-3 * hessian.trace() * np.eye(2)
            step = np.linalg.solve(damped, sums[1:3, 3] / gain - sums[1:3, 0])
            moved[k] -= step * min(1, 2 / (np.hypot(*step) + 1e-30))
            correlation[k] = sums[0, 3] / (gain * sums[0, 0])
            # The blur makes about ten pixels count as one.
            information[k] = hessian * seen.sum() / (20 * sums[0, 0] * (1.0001 - correlation[k]))
            active[k] = np.hypot(*step) > 0.02
    return np.where(correlation[:, None] > 0.3, moved, shifts), information, correlation
