"""Projective maps of pixels, as 3 × 3 matrices on (x, y, 1) with pixel centres at integers.

Every function takes one matrix or a stack of them. A `shape` is (rows, columns).
"""

from functools import cache, lru_cache

import numpy as np

Shape = tuple[int, int]


def shift(x: float, y: float) -> np.ndarray:
    return np.array([[1.0, 0.0, x], [0.0, 1.0, y], [0.0, 0.0, 1.0]])


def similarity(turn: complex, by: complex = 0j) -> np.ndarray:
    """The map z → turn · z + by, of points written as x + iy."""
    return np.array([[turn.real, -turn.imag, by.real], [turn.imag, turn.real, by.imag], [0, 0, 1]])


def turned(turn: complex, pivot: np.ndarray, aspect: float) -> np.ndarray:
    """A `similarity` about the (x, y) `pivot`. `aspect` is a pixel's width over its height."""
    square = np.diag([aspect, 1, 1]) @ shift(*-pivot)
    return np.linalg.inv(square) @ similarity(turn) @ square


@cache
def to_level(level: int) -> np.ndarray:
    """The map from a picture's pixels to those of the picture halved `level` times."""
    return shrinking(2.0**level, 2.0**level)


def shrinking(across: float, down: float) -> np.ndarray:
    """The map from a picture's pixels to those of a copy that is so many times smaller."""
    x, y = 1 / across, 1 / down
    return np.array([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]])


def on_level(matrices: np.ndarray, level: int) -> np.ndarray:
    """The same maps between pictures that are halved `level` times. It may be negative."""
    return to_level(level) @ matrices @ to_level(-level)


def step(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The map between two frames, given their matrices. Its determinant is 1."""
    steps = end @ np.linalg.inv(start)
    with np.errstate(all="ignore"):
        return steps / np.cbrt(np.linalg.det(steps))[..., None, None]


def rays(points: np.ndarray) -> np.ndarray:
    """(N, 3): the (x, y, 1) of (N, 2) points."""
    return np.column_stack([points, np.ones(len(points))])


def centre(shape: Shape) -> np.ndarray:
    """The (x, y) of the picture's middle."""
    return np.array([shape[1] - 1, shape[0] - 1]) / 2


def project(matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map (N, 2) points in (x, y) order, to (N, 2) or (T, N, 2)."""
    mapped = points @ matrices[..., :2].swapaxes(-1, -2) + matrices[..., None, :, 2]
    return mapped[..., :2] / mapped[..., 2:]


def project_ahead(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map (..., n) points by one matrix, or each by its own. Beyond the horizon is NaN."""
    if matrix.ndim == 2:
        mapped = points @ matrix[:, :-1].T + matrix[:, -1]
    else:
        mapped = (matrix[..., :-1] @ points[..., None])[..., 0] + matrix[..., -1]
    return np.asarray(mapped[..., :-1] / np.where(mapped[..., -1:] > 0, mapped[..., -1:], np.nan))


def normalized(matrices: np.ndarray) -> np.ndarray:
    """The same maps, scaled so that the last entry is 1 (or -1 beyond the horizon)."""
    if matrices.ndim == 2 and abs(corner := float(matrices[-1, -1])) > 1e-3:
        return matrices / abs(corner)
    last = np.abs(matrices[..., -1:, -1:])
    return matrices / np.maximum(last, 1e-12 * np.abs(matrices).max(axis=(-1, -2), keepdims=True))


@lru_cache(maxsize=64)
def grid(shape: Shape, side: int = 5) -> np.ndarray:
    """(x, y) of `side` × `side` evenly spread points, corners included."""
    x, y = np.meshgrid(np.linspace(0, shape[1] - 1, side), np.linspace(0, shape[0] - 1, side))
    points = np.column_stack([x.ravel(), y.ravel()])
    points.flags.writeable = False
    return points


def distance(a: np.ndarray, b: np.ndarray, shape: Shape) -> np.ndarray:
    """How far apart two maps put the points of a picture, on average, in pixels."""
    gap = project(a, grid(shape)) - project(b, grid(shape))
    return np.hypot(gap[..., 0], gap[..., 1]).mean(axis=-1)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Of one map, without the overhead of a call to `numpy.linalg.inv` for every frame."""
    (a, b, c), (d, e, f), (g, h, i) = matrix.tolist()
    rows = (
        (e * i - f * h, c * h - b * i, b * f - c * e),
        (f * g - d * i, a * i - c * g, c * d - a * f),
        (d * h - e * g, b * g - a * h, a * e - b * d),
    )
    return np.array(rows) / (a * rows[0][0] + b * rows[1][0] + c * rows[2][0])


def jacobian(matrices: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The 2 × 2 linear part of each map near one (x, y) point."""
    mapped = matrices @ np.append(point, 1.0)
    depth = mapped[..., 2, None, None]
    linear = matrices[..., :2, :2] - mapped[..., :2, None] / depth * matrices[..., 2:, :2]
    return linear / depth


def overlap(matrices: np.ndarray, shape: Shape, other: Shape | None = None) -> np.ndarray:
    """The share of a picture that lands inside the `other` one (of the same shape by default)."""
    rows, columns = other or shape
    side = 12
    points = centre(shape) + (grid(shape, side) - centre(shape)) * (side - 1) / side
    x, y, depth = np.moveaxis(matrices[..., :2] @ points.T + matrices[..., 2:], -2, 0)
    inside = (x >= 0) & (y >= 0) & (x <= (columns - 1) * depth) & (y <= (rows - 1) * depth)
    return inside.mean(axis=-1)
