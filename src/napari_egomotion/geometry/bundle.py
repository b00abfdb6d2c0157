"""Bundle adjustment: the poses of a few frames and the depths of their tracked points, together.

A point lies on the ray on which it was first seen, so its one unknown is an inverse depth, which
may be 0. Places are in focal units.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry import epipolar, maps

_ITERATIONS = 25
#: Cauchy's loss gives half its weight to an error of so many typical ones.
_CAUCHY = 2.5
#: The adjustment ends once an iteration lowers the cost by less than this share.
_SETTLED = 2e-3


class Bundle(NamedTuple):
    #: (T, 3, 3) and (T, 3): camera-to-world. The first camera stays where it is.
    rotations: np.ndarray
    centres: np.ndarray
    #: (N,): each point's inverse depth in the frame that first saw it.
    inverse_depth: np.ndarray
    #: The share of a frame's time that the shutter takes from the top row to the bottom one.
    readout: float = 0.0
    #: The focal length in which the places are given, over the camera's own.
    zoom: float = 1.0


class Sightings:
    def __init__(self, places: np.ndarray, covariance: np.ndarray, skew: np.ndarray) -> None:
        """`places` is (T, N, 2), NaN where a point is not seen, and `covariance` (T, N, 2, 2).

        `skew` is (T, N, 2): how far a `readout` of 1 has moved each place.
        """
        later = np.isfinite(places[..., 0])
        self.first = later.argmax(axis=0)
        origins = self.first, np.arange(len(self.first))
        later[origins] = False
        self.frame, self.point = np.nonzero(later)
        self.anchor = self.first[self.point]
        self._starts, self._start_skew = places[origins], skew[origins]
        self._places, self._skew = places[later], skew[later]
        self._whiten = np.linalg.cholesky(np.linalg.inv(covariance[later])).swapaxes(1, 2)

    def rays(self, bundle: Bundle) -> np.ndarray:
        """(N, 3): from the camera that first saw each point, in the world's axes."""
        starts = bundle.zoom * (self._starts - bundle.readout * self._start_skew)
        rays = maps.rays(starts)
        return np.einsum("nij,nj->ni", bundle.rotations[self.first], rays)

    def _seen(self, bundle: Bundle) -> tuple[np.ndarray, ...]:
        """For each later sighting: its first ray, its baseline, and where it is, with its depth."""
        rays = self.rays(bundle)[self.point]
        baselines = bundle.centres[self.anchor] - bundle.centres[self.frame]
        directions = rays + bundle.inverse_depth[self.point, None] * baselines
        local = np.einsum("mi,mij->mj", directions, bundle.rotations[self.frame])
        depths = np.maximum(local[:, 2:], 0.05)
        return rays, baselines, local[:, :2] / depths, depths

    def errors(self, bundle: Bundle) -> np.ndarray:
        """(M, 2), in standard deviations."""
        misses = self._seen(bundle)[2] / bundle.zoom - self._places + bundle.readout * self._skew
        return np.einsum("mij,mj->mi", self._whiten, misses)

    def jacobians(self, bundle: Bundle) -> tuple[np.ndarray, np.ndarray]:
        """(M, 2, 14) by both poses, readout and zoom, and (M, 2) by inverse depth."""
        rays, baselines, places, depths = self._seen(bundle)
        axes, inverse_depth = (
            bundle.rotations[self.frame].swapaxes(1, 2),
            bundle.inverse_depth[self.point],
        )
        whiten, zoom = self._whiten / bundle.zoom, bundle.zoom
        by_direction = whiten @ ((axes[:, :2] - places[..., None] * axes[:, 2:]) / depths[:, None])
        directions, by_centre = (
            rays + inverse_depth[:, None] * baselines,
            inverse_depth[:, None, None] * by_direction,
        )
        by_start = by_direction @ bundle.rotations[self.anchor, :, :2]
        skew = self._start_skew[self.point]
        starts = self._starts[self.point] - bundle.readout * skew
        by_lens = by_start @ np.stack([-zoom * skew, starts], axis=2)
        by_lens += whiten @ np.stack([zoom * self._skew, -places / zoom], axis=2)
        by_pose = (
            np.cross(rays[:, None], by_direction),
            by_centre,
            np.cross(by_direction, directions[:, None]),
        )
        by_camera = np.concatenate([*by_pose, -by_centre, by_lens], axis=2)
        return by_camera, np.einsum("mij,mj->mi", by_direction, baselines)

    def triangulated(self, bundle: Bundle) -> Bundle:
        """With the inverse depth that suits the poses best, by linear least squares."""
        rays, baselines, *_ = self._seen(bundle)
        seen = maps.rays(self._places)
        seen = np.einsum("mij,mj->mi", bundle.rotations[self.frame], seen)
        miss, lever = np.cross(seen, rays), np.cross(seen, baselines)
        gradient, point_hessian = (self.by_point((lever * x).sum(axis=1)) for x in (-miss, lever))
        return bundle._replace(inverse_depth=np.maximum(gradient, 0) / (point_hessian + 1e-12))

    def by_point(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.point, values, len(self.first))


class Adjusted(NamedTuple):
    bundle: Bundle
    #: Of each camera's turn and centre, six numbers a frame, and then of readout and zoom.
    covariance: np.ndarray
    #: (N,): the standard deviation of each inverse depth, and (M,) each sighting's weight, up to 1.
    standard_error: np.ndarray
    weights: np.ndarray
    #: The typical error, in the sightings' own standard deviations.
    scale: float


def adjust(sightings: Sightings, bundle: Bundle, priors: np.ndarray) -> Adjusted:
    """Levenberg-Marquardt with Cauchy's loss. `priors` are the deviations of readout and zoom."""
    damping, errors = 1e-4, sightings.errors(bundle)
    for _ in range(_ITERATIONS):
        scale = epipolar.typical(errors.ravel())
        sizes = _sizes(errors, scale)
        equations = _Equations(sightings, bundle, errors, 1 / (1 + sizes), (scale / priors) ** 2)
        cost = np.log1p(sizes).sum()
        for _ in range(6):
            tried = equations.stepped(damping)
            left = sightings.errors(tried)
            gain = cost - np.log1p(_sizes(left, scale)).sum()
            if gain > 0:
                bundle, errors, damping = tried, left, max(damping / 10, 1e-7)
                break
            damping *= 10
        if not gain > _SETTLED * cost:
            break
    covariance = np.zeros((len(equations.normal) + 6,) * 2)
    covariance[6:, 6:] = scale**2 * np.linalg.inv(equations.reduced(1e-7)[0])
    standard_error, weights = (
        scale / np.sqrt(equations.point_hessian),
        1 / (1 + _sizes(errors, scale)),
    )
    return Adjusted(bundle, covariance, standard_error, weights, scale)


def _sizes(errors: np.ndarray, scale: float) -> np.ndarray:
    return np.einsum("mi,mi->m", errors, errors) / (_CAUCHY * scale) ** 2


class _Equations:
    """The normal equations, from which Schur's complement takes the points out."""

    def __init__(
        self,
        sightings: Sightings,
        bundle: Bundle,
        errors: np.ndarray,
        weights: np.ndarray,
        priors: np.ndarray,
    ) -> None:
        self._bundle, roots, poses = bundle, np.sqrt(weights)[:, None], 6 * len(bundle.centres)
        by_camera, by_point = sightings.jacobians(bundle)
        by_camera, by_point, errors = by_camera * roots[..., None], by_point * roots, errors * roots
        count, _, width = by_camera.shape
        lens = np.broadcast_to(poses + np.arange(len(priors)), (count, len(priors)))
        own = [6 * t[:, None] + np.arange(6) for t in (sightings.anchor, sightings.frame)]
        columns, size = np.hstack([*own, lens]), poses + len(priors)
        rows = np.arange(2 * count + 1) * width
        jacobian = sparse.csr_array(
            (by_camera.ravel(), columns.repeat(2, axis=0).ravel(), rows), (2 * count, size)
        )
        prior = np.r_[np.zeros(poses - 6), priors]
        self.normal = (jacobian.T @ jacobian).toarray()[6:, 6:] + np.diag(prior + 1e-9)
        self._gradient = (errors.ravel() @ jacobian)[6:]
        self._gradient[poses - 6 :] += priors * [bundle.readout, bundle.zoom - 1]
        self.point_hessian = sightings.by_point((by_point**2).sum(axis=1)) + 1e-6
        self._point_gradient = sightings.by_point((by_point * errors).sum(axis=1))
        self._coupling = np.bincount(
            (sightings.point[:, None] * size + columns).ravel(),
            np.einsum("mi,mij->mj", by_point, by_camera).ravel(),
            len(self.point_hessian) * size,
        ).reshape(-1, size)[:, 6:]

    def reduced(self, damping: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cameras' matrix and gradient, and the points' damped diagonal."""
        point_hessian = self.point_hessian + damping * (
            self.point_hessian + np.median(self.point_hessian)
        )
        shares = self._coupling.T / point_hessian
        normal = self.normal + np.diag(damping * self.normal.diagonal()) - shares @ self._coupling
        return normal, self._gradient - shares @ self._point_gradient, point_hessian

    def stepped(self, damping: float) -> Bundle:
        normal, gradient, point_hessian = self.reduced(damping)
        step = -np.linalg.solve(normal, gradient)
        rotations, centres, inverse_depth, readout, zoom = self._bundle
        moves, change = np.split(np.r_[np.zeros(6), step], [6 * len(centres)])
        turns, shifts = moves.reshape(-1, 2, 3).swapaxes(0, 1)
        return Bundle(
            Rotation.from_rotvec(turns).as_matrix() @ rotations,
            centres + shifts,
            inverse_depth - (self._point_gradient + self._coupling @ step) / point_hessian,
            readout + change[0],
            float(np.clip(zoom + change[1], zoom / 2, zoom * 2)),
        )
