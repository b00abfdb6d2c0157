"""The matrix models, each a subspace of the eight small motions of a homography.

Small motions are written in a picture's unit coordinates: centred, square, and about ±1 wide.
Their eight numbers are the entries of a 3 × 3 matrix, row by row, without the last.
"""

from functools import lru_cache

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import Shape

_ENTRY = np.eye(8)
_SHIFTS = [_ENTRY[2], _ENTRY[5]]
_TURN = _ENTRY[3] - _ENTRY[1]
_ZOOM = _ENTRY[0] + _ENTRY[4]

#: For each model, an (8, parameters) matrix whose columns are the motions that it allows.
BASES = {
    "translation": np.column_stack(_SHIFTS),
    "rigid": np.column_stack([*_SHIFTS, _TURN]),
    "similarity": np.column_stack([*_SHIFTS, _TURN, _ZOOM]),
    "affine": _ENTRY[:, :6].copy(),
    "homography": _ENTRY.copy(),
}
MODELS = tuple(BASES)


@lru_cache(maxsize=64)
def unit_coordinates(shape: Shape, aspect: float = 1.0) -> np.ndarray:
    """The map from pixels to unit coordinates. `aspect` is a pixel's width over its height."""
    radius = max(shape[0], shape[1] * aspect) / 2
    return np.diag([aspect / radius, 1 / radius, 1]) @ maps.shift(*-maps.centre(shape))


def small_motions(points: np.ndarray) -> np.ndarray:
    """(N, 2, 8): how each of the eight small motions moves (N, 2) points in unit coordinates."""
    x, y = points.T
    zero, one = np.zeros_like(x), np.ones_like(x)
    along_x = [x, y, one, zero, zero, zero, -x * x, -x * y]
    along_y = [zero, zero, zero, x, y, one, -x * y, -y * y]
    return np.moveaxis(np.array([along_x, along_y]), -1, 0)


@lru_cache(maxsize=64)
def pixel_metric(shape: Shape, aspect: float = 1.0) -> np.ndarray:
    """The (8, 8) form that gives a small motion's mean squared displacement, in pixels."""
    unit = unit_coordinates(shape, aspect)
    moves = small_motions(maps.project(unit, maps.grid(shape, 9))) / np.diag(unit)[:2, None]
    return np.einsum("nki,nkj->ij", moves, moves) / len(moves)
