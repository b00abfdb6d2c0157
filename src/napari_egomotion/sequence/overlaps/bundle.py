"""A survey's cameras, adjusted together with the 3-D points that they see.

The points are eliminated by Schur's complement, so the steps are those of `Adjustment`. Control
points are points with a prior on their place.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_egomotion.sequence.overlaps.adjustment import CAUCHY, MEDIAN_LENGTH, NUDGE, Adjustment
from napari_egomotion.sequence.overlaps.poses import Cameras, Poses


class Observations(NamedTuple):
    """One row for each time that a point is seen."""

    points: np.ndarray
    pictures: np.ndarray
    #: (N, 2): (x, y) in the picture.
    places: np.ndarray

    def taken(self, rows: np.ndarray | slice) -> "Observations":
        """With the points numbered anew, in their order."""
        return Observations(
            np.unique(self.points[rows], return_inverse=True)[1],
            self.pictures[rows],
            self.places[rows],
        )


def reprojected(
    cameras: Cameras, points: np.ndarray, seen: Observations
) -> tuple[np.ndarray, np.ndarray]:
    """(N, 2) residuals in pixels, and their (N, 2, 3) derivatives by the points."""
    to_pixels = (cameras.intrinsics @ cameras.rotations.mT)[seen.pictures]
    rays = (to_pixels @ (points[seen.points] - cameras.centres[seen.pictures])[..., None])[..., 0]
    depths = rays[:, 2:].clip(1e-3 * np.abs(cameras.centres[:, 2]).mean())
    places = rays[:, :2] / depths
    slopes = (to_pixels[:, :2] - places[..., None] * to_pixels[:, 2:]) / depths[..., None]
    return places - cameras.lens.undistort(seen.places), slopes


def _summed(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    flat = values.reshape(len(values), -1).T
    return np.array([np.bincount(points, x) for x in flat]).T.reshape(-1, *values.shape[1:])


def triangulated(cameras: Cameras, seen: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Where each point's rays come nearest together, and its height's error for one pixel's."""
    straight = np.column_stack([cameras.lens.undistort(seen.places), np.ones(len(seen.places))])
    rays = (
        (cameras.rotations @ np.linalg.inv(cameras.intrinsics))[seen.pictures] @ straight[..., None]
    )[..., 0]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    across = np.eye(3) - rays[:, :, None] * rays[:, None]
    # Parallel rays meet on the plane.
    inverse = np.linalg.inv(_summed(across, seen.points) + np.diag([1e-9, 1e-9, 1e-5]))
    points = (inverse @ _summed(across @ cameras.centres[seen.pictures, :, None], seen.points))[
        ..., 0
    ]
    return points, np.sqrt(inverse[:, 2, 2]) * np.abs(cameras.centres[:, 2]).mean() / cameras.focal


class Bundle(Adjustment):
    def __init__(
        self, cameras: Cameras, seen: Observations, priors: np.ndarray, weights: np.ndarray
    ) -> None:
        """Each point is drawn to its row of `priors`, by inverse variances along x, y and z."""
        self.poses, self._seen, self._priors, self._weights = cameras, seen, priors, weights
        self._free = np.ones(len(cameras.centres) * cameras.own + cameras.shared, bool)
        self._points = triangulated(cameras, seen)[0]

    def _fitted(self, cameras: Poses, whitening: np.ndarray) -> tuple[np.ndarray, ...]:
        """The best points for these cameras, and their weighted residuals, slopes and Hessians."""
        assert isinstance(cameras, Cameras)
        points, seen = self._points, self._seen
        for step in range(3):
            residuals, slopes = (x * whitening for x in reprojected(cameras, points, seen))
            roots = (1 + np.sum(residuals**2, axis=1) / CAUCHY**2) ** -0.5
            slopes = slopes * roots[:, None, None]
            hessians = _summed(slopes.mT @ slopes, seen.points) + self._weights[:, None] * np.eye(3)
            if step < 2:
                gradients = _summed(
                    slopes.mT @ (residuals * roots[:, None])[..., None], seen.points
                )
                points = (
                    points
                    - np.linalg.solve(
                        hessians, gradients + (self._weights * (points - self._priors))[..., None]
                    )[..., 0]
                )
        return points, residuals, roots, slopes, hessians

    def _whitening(self, reach: float = 0.0) -> np.ndarray:
        """One number for all. The points move on to the present cameras."""
        assert isinstance(self.poses, Cameras)
        lengths = np.hypot(*reprojected(self.poses, self._points, self._seen)[0].T)
        # A point takes up about half of its observations' errors.
        whitening = np.array(
            1 / np.hypot(1.4 * np.median(lengths) / MEDIAN_LENGTH, max(reach, 0.05))
        )
        self._points = self._fitted(self.poses, whitening)[0]
        return whitening

    def _loss(self, poses: Poses, whitening: np.ndarray) -> float:
        assert isinstance(poses, Cameras)
        if poses.lens.folds:
            return np.inf
        points, residuals, *_ = self._fitted(poses, whitening)
        observations = CAUCHY**2 * np.log1p(np.sum(residuals**2, axis=1) / CAUCHY**2).sum()
        priors = (
            self._weights**0.5 * (points - self._priors),
            poses.own_priors(),
            poses.shared_priors(),
        )
        return float(observations + sum(np.sum(x**2) for x in priors))

    def _normal_equations(self, whitening: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        cameras, seen, nudged = self.poses, self._seen, self._nudged()
        assert isinstance(cameras, Cameras)
        points, residuals, roots, slopes, hessians = self._fitted(cameras, whitening)
        moved = [
            reprojected(x, points, seen)[0] * whitening for x in nudged if isinstance(x, Cameras)
        ]
        blocks = np.stack([(x - residuals) / NUDGE for x in moved], axis=-1) * roots[:, None, None]
        residuals = residuals * roots[:, None]
        shared = np.tile(len(self._free) - np.arange(cameras.shared, 0, -1), (len(blocks), 1))
        columns = np.hstack([seen.pictures[:, None] * cameras.own + np.arange(cameras.own), shared])

        def placed(values: np.ndarray, rows: np.ndarray) -> sparse.csr_array:
            places = np.broadcast_arrays(rows[:, :, None], columns[:, None])
            return sparse.csr_array(
                (values.ravel(), tuple(x.ravel() for x in places)),
                (rows.max() + 1, len(self._free)),
            )

        design = placed(blocks, np.arange(residuals.size).reshape(-1, 2))
        roots_of_inverse = np.linalg.inv(np.linalg.cholesky(hessians))
        coupling = placed(
            roots_of_inverse[seen.points] @ slopes.mT @ blocks,
            3 * seen.points[:, None] + np.arange(3),
        )
        gradients = (
            _summed(slopes.mT @ residuals[..., None], seen.points)
            + (self._weights * (points - self._priors))[..., None]
        )
        hessian, gradient = self._assembled(self._prior_terms(nudged))
        hessian = hessian + design.T @ design - coupling.T @ coupling
        return hessian.tocsc(), gradient + design.T @ residuals.ravel() - coupling.T @ (
            roots_of_inverse @ gradients
        ).ravel()
