"""Maps with one value for each block of pixels. A patch is a block with its eight neighbours."""

from functools import lru_cache, reduce

import numpy as np

from napari_egomotion.geometry.deformation import separable
from napari_egomotion.solver.engines.engine import BLOCK, Moments

TINY = np.float32(1e-12)
#: The standard deviation of a patch's weights, in blocks.
_PATCH = 0.8


@lru_cache(maxsize=128)
def _smoothing(size: int, sigma: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.subtract.outer(*[np.arange(size)] * 2) / sigma) ** 2)
    weights[weights < 1e-3] = 0
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def smoothed(maps: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian mean over the last two axes. On small maps a product is the quickest way."""
    rows, columns = maps.shape[-2:]
    return separable(_smoothing(rows, sigma), maps, _smoothing(columns, sigma))


def over_patches(maps: np.ndarray) -> np.ndarray:
    return smoothed(maps, _PATCH)


def over_regions(maps: np.ndarray) -> np.ndarray:
    """A mean over about a fifth of the view's side."""
    return smoothed(maps, max(float(np.sqrt(np.prod(maps.shape[-2:]))) / 12, 1.0))


def block_means(pixels: np.ndarray) -> np.ndarray:
    rows = reduce(np.add, (pixels[..., k::BLOCK, :] for k in range(BLOCK)))
    return reduce(np.add, (rows[..., k::BLOCK] for k in range(BLOCK))) / BLOCK**2


@lru_cache(maxsize=64)
def _stretching(size: int) -> np.ndarray:
    places = ((np.arange(size * BLOCK) + 0.5) / BLOCK - 0.5).clip(0, size - 1)
    return (1 - np.abs(places[:, None] - np.arange(size))).clip(0).astype(np.float32)


def to_pixels(maps: np.ndarray) -> np.ndarray:
    """Interpolated linearly between the blocks' centres."""
    return _stretching(maps.shape[-2]) @ (maps @ _stretching(maps.shape[-1]).T)


def unexplained(sums: Moments | np.ndarray, sigma: float = _PATCH) -> np.ndarray:
    """Each patch's variance after the best positive multiple of the template is taken off."""
    pixels, ff, tt, ft = (smoothed(x, sigma) for x in sums[:4])
    return (ff - ft.clip(0) ** 2 / (tt + TINY)).clip(0) / (pixels + TINY)


def cornerness(xx: np.ndarray, xy: np.ndarray, yy: np.ndarray) -> np.ndarray:
    """From 0 for a straight edge, which fixes one direction only, to 1 for even texture."""
    return (4 * (xx * yy - xy**2) / ((xx + yy) ** 2 + TINY)).clip(0, 1)


def territory(votes: np.ndarray, sizes: np.ndarray, *, quiet: float) -> np.ndarray:
    """For each block, from 1 if the votes in its region are all positive to -1 if all negative.

    A few beads so speak for as much of the view as a dense texture does. A region whose votes have
    `sizes` of `quiet` on average counts half.
    """
    return over_regions(votes) / (over_regions(sizes) + quiet)
