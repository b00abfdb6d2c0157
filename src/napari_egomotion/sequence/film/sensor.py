"""What stays with the sensor while the scene moves: dust, captions, the rim of a window."""

import numpy as np
from scipy import ndimage

from napari_egomotion.sequence.film.aligned import Memory
from napari_egomotion.solver.dense.bands import Band
from napari_egomotion.solver.dense.blocks import TINY, known, residual_variance, smoothed

#: With fewer frames, what stays with the sensor cannot be told from chance.
FEWEST_FRAMES = 5


def sensor_layer(band: Band, predictions: np.ndarray) -> np.ndarray:
    """What the frames' residuals share before alignment, where it stands out of their scatter."""
    residuals = band.values - predictions
    seen = residuals == residuals
    count = seen.sum(axis=0, dtype=np.float32)
    share = 1 / np.maximum(count, 1)
    mean, scene = (np.add.reduce(x, where=seen) * share for x in (band.values, predictions))
    # Two warps have blurred the predictions, each by a B-spline.
    sharp = ndimage.spline_filter(ndimage.spline_filter(np.where(count > 0, scene, mean)))
    layer = np.where(ndimage.minimum_filter(count, 5) > 0, mean - sharp, 0).astype(np.float32)

    variance = np.add.reduce(residuals**2, where=seen) * share - (mean - scene) ** 2
    noise, energy = band.energy(np.array([np.sqrt(variance.clip(0) * share), layer]))
    return band.modulated(layer[None], (1 - np.sqrt(noise / (energy + TINY))).clip(0)[None])[0]


def moving_places(band: Band, predictions: np.ndarray) -> np.ndarray:
    """For each block, 1 unless no motion at all explains the frames better there."""
    at_rest, moved = (
        np.log(residual_variance(band.moments(band.blurred, x)) + 1e-3)
        for x in (Memory(6).templates(band, band.blurred), predictions)
    )
    # A block that noise alone speaks against would be lost, so its neighbours have a say.
    gains = known(smoothed(at_rest - moved, 0.5))
    significance = gains.mean(axis=0) * len(gains) ** 0.5 / (gains.std(axis=0) + TINY)
    return np.exp(-0.5 * (2 * significance.clip(max=0)) ** 2) + np.float32(1e-3)
