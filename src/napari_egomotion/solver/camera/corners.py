"""Where patches are worth tracking, and how far a tracked one can be believed."""

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.search.patch_motion import Patches

#: Fewer patches tell nothing of depth.
FEWEST = 30
#: Patches are tracked on the finest level that has no more pixels than this.
_MOST_PIXELS = 2**20
_SMALLEST_CELL = 8
#: The correlation of a patch that was found again, and in pixels, how sure one can be at best.
_TRACKED, _SUREST = 0.8, 0.03


def finest_level(picture: Picture) -> int:
    return min(sum(level.size > _MOST_PIXELS for level in picture.levels), len(picture.levels) - 1)


def cell_side(picture: Picture, level: int, count: int) -> int:
    """In the level's pixels, of about `count` square cells."""
    return max(2 * round(np.sqrt(picture.levels[level].size / count) / 2), _SMALLEST_CELL)


def corners(picture: Picture, level: int, count: int) -> np.ndarray:
    """(N, 2): in each of about `count` cells, the (x, y) whose patch is fixed best both ways."""
    image, side, rim = picture.levels[level], cell_side(picture, level, count) // 2, 3
    down, across = np.zeros((2, *image[::2, ::2].shape), image.dtype)
    down[1 : len(image) // 2] = image[3::2, ::2] - image[1:-2:2, ::2]
    across[:, 1 : image.shape[1] // 2] = image[::2, 3::2] - image[::2, 1:-2:2]
    if picture.has_holes:
        down, across = np.nan_to_num(down), np.nan_to_num(across)
    xx, xy, yy = (ndimage.uniform_filter(p, 4) for p in (across**2, across * down, down**2))
    strength = np.where(np.isfinite(image[::2, ::2]), xx + yy - np.hypot(xx - yy, 2 * xy), 0)
    rows, columns = (max(length - 2 * rim, 0) // side for length in strength.shape)
    cells = strength[rim : rim + rows * side, rim : rim + columns * side]
    cells = cells.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(-1, side * side)
    within = np.divmod(cells.argmax(axis=1), side)
    places = np.indices((rows, columns)).reshape(2, -1) * side + within + rim
    return maps.project(maps.to_level(-level), 2.0 * places[::-1].T[cells.max(axis=1) > 0])


def is_found(patches: Patches) -> np.ndarray:
    return (patches.correlation > _TRACKED) & np.isfinite(patches.information).all(axis=(1, 2))


def covariance_of(information: np.ndarray, pixel: float) -> np.ndarray:
    """Of tracked patches' moves, kept between what interpolation allows and a patch's size."""
    covariance = np.linalg.inv(information + np.eye(2) / (10 * pixel) ** 2)
    return covariance + (_SUREST * pixel) ** 2 * np.eye(2)
