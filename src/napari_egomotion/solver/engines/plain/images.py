"""Steps over whole images."""

from itertools import pairwise, product

import numpy as np
from scipy import ndimage
from skimage import filters, transform

from napari_egomotion.solver.engines.engine import (
    MEDIAN_TO_VARIANCE,
    SIGMA,
    SPECK_NOISES,
    SPECK_RATIO,
)

#: The cubic B-spline at whole pixels, and its derivative.
SPLINE = np.array([1, 4, 1]) / 6
SLOPE = np.array([-1, 0, 1]) / 2


def filtered(image: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    return ndimage.correlate(image.astype(float), np.outer(down, across))


def upper_median(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0


def noise_level(image: np.ndarray) -> float:
    """The pixel noise's standard deviation, from the mixed differences of a thousand squares."""
    step = max(1, int(np.sqrt(image.size / 1000))) | 1
    mixed = np.diff(np.diff(image, axis=0), axis=1)[::step, ::step] / 2
    return float(np.sqrt(MEDIAN_TO_VARIANCE * upper_median(mixed[np.isfinite(mixed)] ** 2)))


def despeckle(image: np.ndarray, threshold: float) -> tuple[np.ndarray, int]:
    """Replace pixels, alone or in twos, that stand far outside their neighbours; count them."""
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
    low, high = (ndimage.rank_filter(image, rank, footprint=ring) for rank in (1, 6))
    specks = np.maximum(image - high, low - image) > threshold + SPECK_RATIO * (high - low)
    specks[[0, -1]] = specks[:, [0, -1]] = False
    return np.where(specks, (low + high) / 2, image), int(specks.sum())


def pyramid(image: np.ndarray, count: int) -> list[np.ndarray]:
    """scikit-image's Gaussian pyramid, each level with the light blur that precedes its halving.

    An odd last row or column is dropped, so that every level is exactly half the one before.
    """
    levels = []
    for _ in range(count):
        levels.append(filters.gaussian(image, SIGMA, mode="nearest", truncate=3))
        rows, columns = np.array(image.shape) // 2 * 2
        image = transform.downscale_local_mean(levels[-1][:rows, :columns], 2)
    return levels


def roughness(level: np.ndarray) -> float:
    """The mean squared Laplacian, over some thirty rows."""
    rows = ndimage.laplace(level)[2 : -2 : max(1, len(level) // 32), 2:-2]
    return float(np.nansum(rows**2) / max(1, np.isfinite(rows).sum()))


def prepare(
    image: np.ndarray, least: float, count: int
) -> tuple[list[np.ndarray], float, int, np.ndarray]:
    """The pyramid of an image without its specks; its noise, specks, and each level's roughness.

    Specks stand out by at least `least`. The image may be overwritten.
    """
    noise = noise_level(image)
    cleaned, specks = despeckle(image, max(SPECK_NOISES * noise, least))
    levels = pyramid(cleaned, count)
    return levels, noise, specks, np.array([roughness(level) for level in levels])


def strongest(
    level: np.ndarray, rows: np.ndarray, columns: np.ndarray, step: int, keep: float, steep: float
) -> tuple[np.ndarray, np.ndarray]:
    """Choose points: the steepest pixel of each `step`-wide square, and the best of those a cell.

    `rows` and `columns` are the cells' edges, and `keep` is the share of squares kept, besides
    all whose squared gradient reaches `steep`. Returns the rows x, y, value, x-gradient and
    y-gradient, and where each cell's points start.
    """
    value = filtered(level, SPLINE, SPLINE)
    across, down = filtered(level, SPLINE, SLOPE), filtered(level, SLOPE, SPLINE)
    steepness = np.nan_to_num(np.gradient(level, axis=0) ** 2 + np.gradient(level, axis=1) ** 2)
    chosen: list[tuple[int, int]] = []
    starts = [0]
    for (top, bottom), (left, right) in product(pairwise(rows), pairwise(columns)):
        best = []
        for y, x in product(range(top, bottom, step), range(left, right, step)):
            square = steepness[y : min(y + step, bottom), x : min(x + step, right)]
            dy, dx = divmod(int(square.argmax()), square.shape[1])
            if square[dy, dx] > 0 and np.isfinite(value[y + dy, x + dx]):
                best.append((y + dy, x + dx))
        if best:
            least = np.sort([steepness[p] for p in best])[int(len(best) * (1 - keep))]
            chosen += [p for p in best if steepness[p] >= min(least, steep)]
        starts.append(len(chosen))
    ys, xs = np.array(chosen, int).reshape(-1, 2).T
    table = np.array([xs, ys, value[ys, xs], across[ys, xs], down[ys, xs]], np.float32)
    return table, np.array(starts)
