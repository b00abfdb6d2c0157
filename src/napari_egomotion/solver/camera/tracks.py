"""Patches that are followed from frame to frame, with new ones wherever the view has none."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from napari_egomotion.geometry import maps
from napari_egomotion.solver.camera import corners
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.search import patch_motion

_CELLS = 600
#: Two frames may show one scene if this share of the patches is found again.
_FOUND = 0.3
_NEIGHBOURS = 5


class Plane(NamedTuple):
    """The homography that most of a step's picture follows."""

    matrix: np.ndarray
    #: In pixels. Of tracks, it is how far the typical patch is from the matrix.
    uncertainty: float
    #: The share of the points that follow it: of tracks, to within a tracked pixel.
    inlier_share: float
    #: The difference that remains in the typical patch, as a share of its contrast.
    residual: float


class Tracks:
    def __init__(self, picture: Picture) -> None:
        self._picture, self._level = picture, corners.finest_level(picture)
        #: The size of the tracked pixels, in the picture's.
        self.pixel = 2.0**self._level
        #: One for each step.
        self.planes: list[Plane] = []
        #: For each frame: its patches' numbers, (x, y), and covariances since they were first seen.
        self._frames = [(np.empty(0, int), np.empty((0, 2)), np.empty((0, 2, 2)))]
        self._count = 0

    def follow(self, picture: Picture) -> bool:
        """Add the next frame, unless too little is found in it."""
        if picture.is_flat or self._picture.is_flat:
            return False
        self._replenish()
        numbers, places, covariance = self._frames[-1]
        step = self._step(picture, places) if len(places) >= corners.FEWEST else None
        if step is None:
            return False
        matrix, found = step
        moved = maps.project(matrix, places + found.shifts)
        reach = np.divide(picture.shape[::-1], 2) - 3 * self.pixel
        inside = (np.abs(moved - maps.centre(picture.shape)) < reach).all(axis=1)
        good = corners.is_found(found) & inside
        if not _is_enough(good):
            return False
        places, moved = places[good], moved[good]
        covariance = covariance[good] + corners.covariance_of(found.information[good], self.pixel)
        self._frames.append((numbers[good], moved, covariance))
        matrix = homography(places, moved)
        misses = np.hypot(*(maps.project(matrix, places) - moved).T)
        residual = np.sqrt(2 * max(1 - np.median(found.correlation[good]), 0))
        figures = np.median(misses), np.mean(misses < self.pixel), residual
        self.planes.append(Plane(matrix, *map(float, figures)))
        self._picture = picture
        return True

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """(T, N, 2) places, NaN where a patch is not seen, and (T, N, 2, 2) their covariances."""
        places = np.full((len(self._frames), self._count, 2), np.nan)
        covariance = np.zeros((*places.shape, 2))
        for t, (numbers, seen, spread) in enumerate(self._frames):
            places[t, numbers], covariance[t, numbers] = seen, spread
        kept = np.isfinite(places[..., 0]).sum(axis=0) > 1
        return places[:, kept], covariance[:, kept]

    def _replenish(self) -> None:
        numbers, places, covariance = self._frames[-1]
        new = corners.corners(self._picture, self._level, _CELLS)
        if len(places):
            spacing = corners.cell_side(self._picture, self._level, _CELLS) * self.pixel
            new = new[spatial.KDTree(places).query(new)[0] > 0.7 * spacing]
        self._frames[-1] = (
            np.r_[numbers, self._count + np.arange(len(new))],
            np.vstack([places, new]),
            np.vstack([covariance, np.zeros((len(new), 2, 2))]),
        )
        self._count += len(new)

    def _step(
        self, picture: Picture, places: np.ndarray
    ) -> tuple[np.ndarray, patch_motion.Patches] | None:
        """A rough look gives the patches' turn and zoom, and each a start among its neighbours."""
        first, finest, coarsest = self._picture, self._level, len(picture.levels) - 1
        middle = min(finest + 1, coarsest)
        for matrix in (*(plane.matrix for plane in self.planes[-1:]), np.eye(3)):
            levels = range(coarsest, middle - 1, -1)
            rough = patch_motion.track(first, picture, matrix, places, levels)
            if _is_enough(good := corners.is_found(rough)):
                break
        else:
            return None
        moved = maps.project(matrix, places[good] + rough.shifts[good])
        matrix = homography(places[good], moved)
        shifts = maps.project(np.linalg.inv(matrix), moved) - places[good]
        nearest = spatial.KDTree(places[good]).query(places, _NEIGHBOURS)[1]
        starts = np.median(shifts[nearest], axis=1)
        levels = range(middle, finest - 1, -1)
        return matrix, patch_motion.track(first, picture, matrix, places, levels, starts)


def _is_enough(found: np.ndarray) -> bool:
    return bool(found.sum() >= max(corners.FEWEST, _FOUND * len(found)))


def homography(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The map that most of the (N, 2) points are near to, by reweighted least squares."""
    size = np.ptp(first, axis=0).max() / 2 + 1e-12
    to_unit = np.diag([1 / size, 1 / size, 1]) @ maps.shift(*-first.mean(axis=0))
    p, q = maps.project(to_unit, first), maps.project(to_unit, second)
    rays, slopes = maps.rays(p), np.zeros((len(p), 2, 8))
    slopes[:, 0, :3] = slopes[:, 1, 3:6] = rays
    slopes[..., 6:] = -q[..., None] * p[:, None]
    design, moves = slopes.reshape(-1, 8), (q - p).ravel()
    left = q - p - np.median(q - p, axis=0)
    for _ in range(8):
        sizes = (left**2).sum(axis=1)
        weighted = design.T / (1 + sizes / (2 * np.median(sizes) + 1e-18)).repeat(2) ** 2
        change = np.linalg.solve(weighted @ design + 1e-9 * np.eye(8), weighted @ moves)
        left = (design @ change - moves).reshape(-1, 2)
    matrix = np.eye(3) + np.append(change, 0).reshape(3, 3)
    return maps.normalized(np.linalg.solve(to_unit, matrix @ to_unit))
