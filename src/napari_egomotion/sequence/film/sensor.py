"""What stays with the sensor while the scene moves: dust, captions, the rim of a window."""

import numpy as np
from scipy import ndimage

from napari_egomotion.sequence.film.bands.band import Band, known
from napari_egomotion.sequence.film.bands.block_maps import (
    TINY,
    block_means,
    over_patches,
    smoothed,
    to_pixels,
    unexplained,
)
from napari_egomotion.sequence.film.templates import templates_of


def sensor_layer(band: Band, predictions: np.ndarray) -> np.ndarray:
    """What the frames' residuals share before alignment, where it stands out of their scatter."""
    seen = np.isfinite(band.values + predictions)
    count = seen.sum(axis=0, dtype=np.float32)
    shares = seen / (count + TINY)
    mean, scene = (np.einsum("tij,tij->ij", known(x), shares) for x in (band.values, predictions))
    # Two warps have blurred the predictions, each by a B-spline.
    sharp = ndimage.spline_filter(ndimage.spline_filter(np.where(count > 0, scene, mean)))
    layer = np.where(ndimage.minimum_filter(count, 5) > 0, mean - sharp, 0).astype(np.float32)

    left = known(band.values - predictions) - (mean - scene)
    chance = np.einsum("tij,tij->ij", left**2, shares) / np.maximum(count, 1)
    noise, energy = over_patches(block_means(np.array([chance, layer**2])))
    return layer * to_pixels((1 - np.sqrt(noise / (energy + TINY))).clip(0))


def unexplained_at_rest(band: Band, shares: np.ndarray) -> np.ndarray:
    return _log_unexplained(band, templates_of(band.blurred(), shares))


def moving_places(band: Band, predictions: np.ndarray, at_rest: np.ndarray) -> np.ndarray:
    """For each block, 1 unless no motion at all explains the frames better there."""
    # A block that noise alone speaks against would be lost, so its neighbours have a say.
    gains = smoothed(at_rest - _log_unexplained(band, predictions), 0.5)
    significance = gains.mean(axis=0) * len(gains) ** 0.5 / (gains.std(axis=0) + TINY)
    return np.exp(-0.5 * (2 * significance.clip(max=0)) ** 2) + np.float32(1e-3)


def _log_unexplained(band: Band, predictions: np.ndarray) -> np.ndarray:
    return np.log(unexplained(band.energies(band.blurred(), predictions)) + 1e-3)
