"""A camera's step: the depths that it saw, how they carry over, and its direction's error."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from napari_egomotion.geometry import epipolar, maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.solver import status
from napari_egomotion.solver.refine import Fit

#: A direction of travel that is less sure than this counts as unknown.
MOST_DIRECTION_ERROR = np.radians(10)
_SAME_WAY = np.radians(5)
#: Neighbouring patches share pixels, so about this many count as one measurement.
OVERLAP = 4
#: A homography is tried this many standard deviations off, since the direction is not linear in it.
_REACH = 2.0


class Step(NamedTuple):
    #: Its translation counts in the scene's depth at the first picture: along the optical axis if
    #: the solution is planar, else the cells' median.
    camera: CameraMotion
    #: In pixels, as a root mean square over the cells that follow the camera. NaN without any.
    parallax: float
    solution: str
    #: False if the camera travelled too little to tell which way. Its translation is then 0.
    has_direction: bool
    #: (N, 2) in focal units, and (N,): points of the first picture, and their inverse depths.
    points: np.ndarray
    inverse_depth: np.ndarray
    #: A tilted plane can allow a clearly different motion, which two pictures cannot rule out.
    alternative: CameraMotion | None = None
    #: In radians: how far off the direction of travel may be, apart from the alternative.
    direction_error: float = 0.0

    @property
    def status(self) -> str:
        known = (
            self.has_direction
            and self.direction_error < MOST_DIRECTION_ERROR
            and self.alternative is None
        )
        return status.OK if known else status.UNKNOWN_DIRECTION

    def agrees_with(self, other: CameraMotion) -> bool:
        """Whether another motion travels the same way."""
        return angle(self.camera.translation, other.translation) < _SAME_WAY


def depth_change(step: Step, following: Step | None) -> float:
    """The unit of length of the `following` step, in that of `step`, from the depths they share."""
    if not step.has_direction:
        return 1.0
    rays = maps.rays(step.points)
    seen = (rays - step.inverse_depth[:, None] * step.camera.translation) @ step.camera.rotation
    ahead = seen[:, 2] > 1e-3
    if not ahead.any():
        return 1.0
    points, inverse_depth = (
        seen[ahead, :2] / seen[ahead, 2:],
        step.inverse_depth[ahead] / seen[ahead, 2],
    )
    if step.solution == status.PLANAR and (not following or following.solution == status.PLANAR):
        on_axis = np.linalg.lstsq(maps.rays(points), inverse_depth)[0][2]
        return float(1 / max(on_axis, inverse_depth.min() / 2))
    if following is None or not following.has_direction:
        return float(1 / np.median(inverse_depth))
    gaps, nearest = spatial.KDTree(following.points).query(points)
    close = gaps <= np.median(gaps)
    return float(np.median(following.inverse_depth[nearest[close]] / inverse_depth[close]))


def angle(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b))


def direction_error_over_plane(fit: Fit, K: np.ndarray, way: np.ndarray) -> float:
    """In radians, of a homography's travel `way`, with the tilt of its plane unknown too."""
    template = fit.template
    variances, axes = np.linalg.eigh(fit.covariance)
    errors = _REACH * (axes * np.sqrt(np.maximum(variances, 0))).T
    nudges = np.eye(3) + np.pad(np.vstack([errors, -errors]), ((0, 0), (0, 1))).reshape(-1, 3, 3)
    views = np.linalg.solve(K, fit.matrix @ template.from_unit @ nudges @ template.to_unit @ K)
    ways = planes.travels_of(views)
    angles = np.arctan2(np.linalg.norm(np.cross(ways, way), axis=-1), np.abs(ways @ way))
    return float(np.sqrt(np.sum(angles.min(axis=1) ** 2) / 2) / _REACH)


def direction_error_with_depths(
    matches: epipolar.Matches, travel: epipolar.Travel, follows: np.ndarray
) -> float:
    """In radians, where each cell got a depth, from the cells that follow the camera."""
    matches, way = matches.take(follows), travel.direction
    first, second = map(maps.rays, (matches.first, maps.project(travel.rotation, matches.second)))
    # Both rays lie in one plane with the travel: second · (way × first) = 0.
    lines = np.cross(way, first)
    deviation = np.sqrt(np.einsum("ni,nij,nj->n", lines[:, :2], matches.covariance, lines[:, :2]))
    steering = np.cross(first, second) @ np.linalg.svd(way[None])[2][1:].T
    design = np.hstack([np.cross(second, lines), steering]) / (deviation[:, None] + 1e-12)
    covariance = np.linalg.inv(design.T @ design + 1e-6 * np.eye(5))
    return epipolar.typical(travel.errors) * float(np.sqrt(OVERLAP * covariance[3:, 3:].trace()))
