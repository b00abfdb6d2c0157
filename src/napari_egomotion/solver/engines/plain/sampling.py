"""Reading a level between its pixels."""

import numpy as np
from scipy import ndimage
from skimage import transform

from napari_egomotion.solver.engines.engine import (
    MARGIN,
)
from napari_egomotion.solver.engines.plain.images import SPLINE, filtered


def sample(level: np.ndarray, matrix: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The level's smooth surface at the points that `matrix` maps (x, y) to; NaN where unseen.

    Blurring by the B-spline before interpolating with it leaves almost no bias toward whole
    pixels, and the same noise at every fraction of a pixel.
    """
    column, row, depth = matrix @ np.array([x, y, np.ones_like(x)], float)
    with np.errstate(all="ignore"):
        where = np.array([row, column]) / depth
    # Points are chosen MARGIN from the edge, and stay visible when they move a little.
    last = np.array(level.shape)[:, None] - MARGIN
    seen = (depth > 0) & np.all((where >= MARGIN - 1) & (where < last), axis=0)
    where = np.where(seen, where, MARGIN)
    holes = ndimage.maximum_filter(np.isnan(level), 4, origin=-1)
    seen &= ~holes[tuple(where.astype(int))]
    surface = filtered(np.nan_to_num(level), SPLINE, SPLINE)
    values = transform.warp(surface, where[:, None], order=3, mode="symmetric", clip=False)[0]
    return np.where(seen, values, np.nan)
