"""A map between two grids: a smooth field of displacements, and then a matrix.

Points are (..., n) in the order x, y, z, and the matrix is (n + 1, n + 1).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry.deformation import STEEPEST
from napari_egomotion.geometry.maps import project_ahead

#: In pixels: the inverse is found to within this.
_EXACT, _MOST_ITERATIONS = 1e-6, 200


class Field(NamedTuple):
    """Displacements at even nodes, linear between them. Beyond the nodes, the edge is repeated."""

    #: (n, ...) with the nodes' axes in array order, in the fixed grid's pixels.
    moves: np.ndarray
    #: The first node's place, and the distance between nodes.
    start: np.ndarray
    spacing: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        places = np.moveaxis(np.indices(self.moves.shape[1:])[::-1], 0, -1)
        return np.asarray(self.start + places * self.spacing)

    def at(self, points: np.ndarray) -> np.ndarray:
        from scipy import ndimage

        places = np.nan_to_num((points - self.start) / self.spacing).reshape(-1, len(self.moves))
        places = places[:, ::-1].clip(0, np.subtract(self.moves.shape[1:], 1)).T
        parts = [ndimage.map_coordinates(x, places, float, 1, mode="nearest") for x in self.moves]
        return np.stack(parts, axis=-1).reshape(points.shape)

    def on_slice(self, z: float, shape: tuple[int, ...]) -> np.ndarray:
        """(3, rows, columns): `at` on one slice of a volume, where it is separable."""
        places = np.array([z]), np.arange(shape[0]), np.arange(shape[1])
        moves = self.moves
        for axis, along in enumerate(places, 1):
            last = moves.shape[axis] - 1
            nodes = ((along - self.start[-axis]) / self.spacing[-axis]).clip(0, last)
            below, share = nodes.astype(int), (nodes % 1).reshape(-1, *[1] * (3 - axis))
            lower, upper = moves.take(below, axis), moves.take((below + 1).clip(max=last), axis)
            moves = lower + share * (upper - lower)
        return moves[:, 0]

    def slopes(self) -> np.ndarray:
        """For each node, a bound on the gradient's norm around it. Under 1, nothing folds."""
        from scipy import ndimage

        # In units of the spacing, as nodes are equally far apart in the sample.
        moves = self.moves / self.spacing.reshape(-1, *[1] * len(self.moves))
        total = np.zeros(moves.shape[1:])
        for axis in range(1, moves.ndim):
            steps = np.diff(moves, axis=axis, append=moves.take([-1], axis))
            total += ndimage.maximum_filter(np.sum(steps**2, axis=0), 3)
        return np.sqrt(total)

    def unfolded(self) -> "Field":
        """Smoothed where it is too steep."""
        from scipy import ndimage

        field, across = self, range(1, self.moves.ndim)
        for _ in range(_MOST_ITERATIONS):
            if not (is_steep := field.slopes() > STEEPEST).any():
                return field
            smooth = ndimage.gaussian_filter(field.moves, 1, mode="nearest", axes=tuple(across))
            share = (3 * ndimage.gaussian_filter(is_steep * 1.0, 1)).clip(0, 1)
            field = field._replace(moves=field.moves + share * (smooth - field.moves))
        return field._replace(moves=field.moves * min(STEEPEST / field.slopes().max(), 1))


@dataclass(frozen=True, eq=False)
class Transform:
    """The fixed grid's point p lies at `matrix @ (p + field(p))` in the moving one."""

    matrix: np.ndarray
    field: Field | None = None

    def forward(self, points: np.ndarray) -> np.ndarray:
        return project_ahead(self.matrix, points + self.field.at(points) if self.field else points)

    def backward(self, points: np.ndarray) -> np.ndarray:
        found = goal = project_ahead(np.linalg.inv(self.matrix), points)
        # Fixed-point steps settle, since no field is as steep as 1.
        for _ in range(_MOST_ITERATIONS if self.field else 0):
            assert self.field
            before, found = found, goal - self.field.at(found)
            if not (np.abs(found - before) > _EXACT).any():
                break
        return found
