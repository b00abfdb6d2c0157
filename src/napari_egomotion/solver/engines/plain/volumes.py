"""Steps over the blocks of a (slices, rows, columns) volume. NaN marks what is unknown.

A block's `size` is in the order of those axes, and points are (x, y, z).
"""

import numpy as np
from scipy import ndimage
from skimage import util


def block_energies(volume: np.ndarray, size: tuple[int, int, int]) -> np.ndarray:
    """For each block of a grid that starts at voxel (1, 1, 1): its slices' summed variances."""
    inner = volume[
        tuple(slice(1, 1 + (n - 2) // k * k) for n, k in zip(volume.shape, size, strict=True))
    ]
    centred = _centred(util.view_as_blocks(inner.astype(float), size))
    return np.asarray(np.sum(centred**2, axis=(-3, -2, -1)), np.float32)


def sample_blocks(
    volume: np.ndarray, matrix: np.ndarray, corners: np.ndarray, size: tuple[int, int, int]
) -> np.ndarray:
    """(blocks, 4, *size): the value and the gradient of a quadratic B-spline over the voxels.

    `matrix` maps the blocks, whose first points are `corners`, into the volume. The gradient is
    along the volume's own axes. Where the spline reaches past the volume, all four are NaN.
    """
    points = corners[:, None, None, None] + np.moveaxis(np.indices(size)[::-1], 0, -1)
    places = points @ matrix[:3, :3].T + matrix[:3, 3]

    def at(offset: np.ndarray) -> np.ndarray:
        where = np.moveaxis(places + offset, -1, 0)[::-1]
        return np.asarray(
            ndimage.map_coordinates(volume, where, float, 2, "nearest", prefilter=False)
        )

    # Central differences of a quadratic are exact.
    slopes = [(at(step) - at(-step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    is_inside = ((places >= 0.5) & (places < np.subtract(volume.shape[::-1], 1.5))).all(axis=-1)
    samples = np.where(is_inside, [at(np.zeros(3)), *slopes], np.nan)
    return np.ascontiguousarray(samples.swapaxes(0, 1), np.float32)


def block_products(fixed: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of two sets of samples: each block's (8, 8) Gram matrix, and its number of known voxels.

    Each slice of a block loses its mean, so that haze and flicker do not count.
    """
    both = np.concatenate([fixed, moving], axis=1).astype(float)
    is_known = np.isfinite(both[:, :1] + both[:, 4:5])
    rows = _centred(np.where(is_known, both, np.nan)).reshape(len(both), 8, -1)
    return rows @ rows.mT, is_known.sum(axis=(1, 2, 3, 4)).astype(float)


def _centred(blocks: np.ndarray) -> np.ndarray:
    count = np.isfinite(blocks).sum(axis=(-2, -1), keepdims=True).clip(1)
    return np.nan_to_num(blocks - np.nansum(blocks, axis=(-2, -1), keepdims=True) / count)
