"""The biweight of every pixel under a fit: a picture of what moved on its own."""

import numpy as np

from napari_egomotion.geometry.maps import to_level
from napari_egomotion.solver.engines.engine import TUKEY
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Density
from napari_egomotion.solver.refine import Fit, facing_level


def weight_map(fit: Fit, picture: Picture) -> np.ndarray:
    """In the template's pixels: 1 follows the fit, 0 does not, and NaN is not in both pictures."""
    template, engine = fit.template, picture.engine
    y, x = np.indices(template.shape, np.float32).reshape(2, -1)
    # The residuals are judged on the very levels that their scale was taken from.
    image, to_image = facing_level(fit, picture, fit.level, Density.FINAL)
    soft = template.is_soft(fit.level, Density.FINAL)
    own = engine.sample(template.picture.level(fit.level, soft=soft), to_level(fit.level), x, y)
    other = engine.sample(image, to_image @ fit.matrix, x, y)

    mean, spread = template.value_range
    known = (own - mean) / spread
    gain, offset, *slope = fit.light
    per_x, per_y, at_corner = (slope @ template.to_unit[:2]).tolist()
    tilt = per_x * x + per_y * y + at_corner
    residuals = other - gain * known - offset - template.brightness(known) * tilt
    down, across = np.gradient(known.reshape(template.shape) * template.radius)
    variances = fit.evidence.noise + fit.evidence.slack * np.nan_to_num(down**2 + across**2)
    room = 1 - residuals.reshape(template.shape) ** 2 / (TUKEY**2 * variances)
    return (np.maximum(room, 0) ** 2).astype(np.float32)
