"""The standard error of a camera's direction of travel, in radians."""

import numpy as np

from napari_egomotion.geometry import epipolar, maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.solver.refine import Fit

#: Neighbouring patches share pixels, so about this many count as one measurement.
OVERLAP = 4
#: A homography is tried this many standard deviations off, since the direction is not linear in it.
_REACH = 2.0


def angle(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b))


def over_plane(fit: Fit, K: np.ndarray, way: np.ndarray) -> float:
    """Of the travel `way` that a homography gives, with the tilt of its plane unknown too."""
    template = fit.template
    variances, axes = np.linalg.eigh(fit.covariance)
    errors = _REACH * (axes * np.sqrt(np.maximum(variances, 0))).T
    nudges = np.eye(3) + np.pad(np.vstack([errors, -errors]), ((0, 0), (0, 1))).reshape(-1, 3, 3)
    views = np.linalg.solve(K, fit.matrix @ template.from_unit @ nudges @ template.to_unit @ K)
    ways = planes.travels_of(views)
    angles = np.arctan2(np.linalg.norm(np.cross(ways, way), axis=-1), np.abs(ways @ way))
    return float(np.sqrt(np.sum(angles.min(axis=1) ** 2) / 2) / _REACH)


def with_depths(matches: epipolar.Matches, travel: epipolar.Travel, follows: np.ndarray) -> float:
    """Of a direction that was solved with a depth for each cell, from the cells that follow it."""
    matches, way = matches.take(follows), travel.direction
    first, second = map(maps.rays, (matches.first, maps.project(travel.rotation, matches.second)))
    # Both rays lie in one plane with the travel: second · (way × first) = 0.
    lines = np.cross(way, first)
    deviation = np.sqrt(np.einsum("ni,nij,nj->n", lines[:, :2], matches.covariance, lines[:, :2]))
    steering = np.cross(first, second) @ np.linalg.svd(way[None])[2][1:].T
    design = np.hstack([np.cross(second, lines), steering]) / (deviation[:, None] + 1e-12)
    covariance = np.linalg.inv(design.T @ design + 1e-6 * np.eye(5))
    return epipolar.typical(travel.errors) * float(np.sqrt(OVERLAP * covariance[3:, 3:].trace()))
