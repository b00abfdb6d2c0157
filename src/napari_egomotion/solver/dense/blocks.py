"""Maps with one value for each block of pixels. A patch is a block with its eight neighbours."""

from functools import lru_cache

import numpy as np

from napari_egomotion.solver.engines.engine import Moments

TINY = np.float32(1e-12)
#: The standard deviation of a patch's weights, in blocks.
_PATCH = 0.8


@lru_cache(maxsize=256)
def _smoothing(size: int, sigma: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.subtract.outer(*[np.arange(size)] * 2) / sigma) ** 2)
    weights[weights < 1e-3] = 0
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def smoothed(maps: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian mean over the last two axes. On small maps a product is the quickest way."""
    rows, columns = maps.shape[-2:]
    across = maps.reshape(-1, columns) @ _smoothing(columns, sigma).T
    return _smoothing(rows, sigma) @ across.reshape(maps.shape)


def over_patches(maps: np.ndarray) -> np.ndarray:
    return smoothed(maps, _PATCH)


def over_regions(maps: np.ndarray) -> np.ndarray:
    """A mean over about a fifth of the view's side."""
    return smoothed(maps, max((maps.shape[-2] * maps.shape[-1]) ** 0.5 / 12, 1.0))


def mixed(shares: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """For each row of `shares`, that weighted sum of the stack's entries."""
    return (shares @ stack.reshape(len(stack), -1)).reshape(len(shares), *stack.shape[1:])


def known(values: np.ndarray) -> np.ndarray:
    """0 in place of NaN, several times as fast as `nan_to_num`."""
    out = values.copy()
    np.copyto(out, 0, where=values != values)
    return out


def mean_of(frames: np.ndarray) -> np.ndarray:
    """NaN where no more than half of the frames are known."""
    count = np.sum(frames == frames, axis=0, dtype=np.float32)
    return np.asarray(known(frames).sum(axis=0) / np.where(count > len(frames) / 2, count, np.nan))


def explained(ff: np.ndarray, tt: np.ndarray, ft: np.ndarray) -> np.ndarray:
    """The squared normalized cross-correlation, or 0 where that is negative."""
    return np.maximum(ft, 0) ** 2 / (ff * tt + TINY)


def residual_variance(sums: Moments | np.ndarray, sigma: float = _PATCH) -> np.ndarray:
    """Each patch's variance after the best positive multiple of the template is taken off."""
    pixels, ff, tt, ft = smoothed(np.asarray(sums[:4]), sigma)
    return np.maximum(ff - np.maximum(ft, 0) ** 2 / (tt + TINY), 0) / (pixels + TINY)


def cornerness(xx: np.ndarray, xy: np.ndarray, yy: np.ndarray) -> np.ndarray:
    """From 0 for a straight edge, which fixes one direction only, to 1 for even texture."""
    return (4 * (xx * yy - xy**2) / ((xx + yy) ** 2 + TINY)).clip(0, 1)


def territory(votes: np.ndarray, sizes: np.ndarray, *, quiet: float) -> np.ndarray:
    """For each block, from 1 if the votes in its region are all positive to -1 if all negative.

    A few beads so speak for as much of the view as a dense texture does. A region whose votes have
    `sizes` of `quiet` on average counts half.
    """
    return over_regions(votes) / (over_regions(sizes) + quiet)
