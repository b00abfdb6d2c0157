"""A field stop or padding: an even surround whose sharp rim need not move with the scene."""

import numpy as np
from scipy import ndimage, spatial

from napari_egomotion.solver.pictures.picture import Picture

#: The longest side at which the surround is traced.
_SIDE = 256
#: A surround takes up at least this share of the picture's edge,
_EDGE = 0.2
#: and leaves this share of the picture, and has a rim along this share of what it leaves.
_LEAST_FIELD, _RIM = 0.08, 0.6
#: A rim is taken to be this soft, as a share of the longest side.
_SOFTNESS = 0.02


def field_of_view(picture: Picture) -> np.ndarray | None:
    """True well inside a convex field with a black or white surround; None without a surround."""
    if not _has_even_edge(picture.levels[min(2, len(picture.levels) - 1)]):
        return None
    level = int(np.clip(np.ceil(np.log2(max(picture.shape) / _SIDE)), 0, len(picture.levels) - 1))
    image = picture.levels[level]
    if np.isnan(image).any():
        image = np.nan_to_num(image, nan=np.nanmedian(image))
    edge, (low, high) = _edge(image), np.percentile(image, [1, 99])
    dark = np.mean(edge - low < (high - low) / 20) >= np.mean(high - edge < (high - low) / 20)
    height = image - low if dark else high - image
    # The blur leaves a third of the noise, and `low` lies two deviations under the mean.
    lit = height > (high - low) / 50 + 2 * picture.noise / 2**level
    lit = ndimage.binary_opening(lit, np.ones((3, 3)))
    if lit.mean() < _LEAST_FIELD or np.mean(_edge(lit)) > 1 - _EDGE:
        return None

    outline = np.argwhere(lit & ~ndimage.binary_erosion(lit))
    sides = spatial.ConvexHull(outline).equations.astype(np.float32)
    # The picture's own edge is no rim.
    last = np.array(image.shape) - 1
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * last
    sides = sides[(sides[:, :2] @ corners.T + sides[:, 2:]).max(axis=1) > 1.5]
    down, across = (np.arange(n, dtype=np.float32) for n in image.shape)
    depth = np.full(image.shape, np.inf, np.float32)
    for a, b, c in sides:
        np.minimum(depth, -(a * down[:, None] + c) - b * across, out=depth)
    outside, rim = depth < -1, (depth >= 0) & (depth < 3)
    # Scattered objects in darkness have a hull too, but it runs mostly through the dark.
    if _edge(outside).mean() < _EDGE or not lit[rim].sum() > _RIM * rim.sum():
        return None
    margin = 3 + _SOFTNESS * max(image.shape)
    inside = depth > margin
    if inside.mean() < _LEAST_FIELD / 2:
        return None
    rows, columns = (
        np.minimum(np.arange(n) >> level, m - 1)
        for n, m in zip(picture.shape, inside.shape, strict=True)
    )
    return inside[np.ix_(rows, columns)]


def _edge(image: np.ndarray) -> np.ndarray:
    return np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])


def _has_even_edge(level: np.ndarray) -> bool:
    """A quick test that spares most pictures the rest."""
    low, high = np.fmin.reduce(level, axis=None), np.fmax.reduce(level, axis=None)
    edge, near = _edge(level), (high - low) / 20
    return bool(max(np.mean(edge < low + near), np.mean(edge > high - near)) > _EDGE / 2)
