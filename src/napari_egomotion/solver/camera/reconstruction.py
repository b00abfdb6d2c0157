"""The camera's steps through a window of frames, from tracks that show depth."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import epipolar, maps
from napari_egomotion.geometry.bundle import Adjusted, Bundle, Sightings, adjust
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.solver import status
from napari_egomotion.solver.camera import depth
from napari_egomotion.solver.camera.corners import FEWEST
from napari_egomotion.solver.camera.step import OVERLAP, Step, angle
from napari_egomotion.solver.camera.tracks import Tracks, homography

#: A keyframe serves while this share of its patches is still seen, and while they have moved by
#: less than this many focal lengths, which is as far as a turn can be guessed wrongly.
_SHARED, _FURTHEST = 0.4, 0.15
#: In tracked pixels: less parallax than this between keyframes may be the patches' drift.
_LEAST_PARALLAX = 0.5
#: The share of the patches that must show depth.
_LEAST_DEEP = 0.1
#: The deviations of the shutter's readout and of the zoom, with the focal length fixed and free.
_FIXED, _FREE = np.array([0.3, 1e-6]), np.array([0.3, 1.0])
#: A sighting with more weight than this follows the camera.
_FOLLOWS = 0.4
#: A focal length is wrong if its logarithm is off by this much, plus so many standard errors.
#: These are too small, since a patch carries its error on from frame to frame.
_TOLERANCE, _ERRORS = 0.1, 6.0


class Focal(NamedTuple):
    """The logarithm of the focal length that suits the film over the given one, and its error."""

    excess: float
    error: float

    def fov(self, given: float) -> float:
        """The field of view that suits the film, from the one that it was measured with."""
        return float(2 * np.degrees(np.arctan(np.tan(np.radians(given) / 2) / np.exp(self.excess))))

    @property
    def is_sure(self) -> bool:
        return _ERRORS * self.error < _TOLERANCE / 2

    @property
    def contradicts(self) -> bool:
        return abs(self.excess) > _TOLERANCE + _ERRORS * self.error


class Reconstruction(NamedTuple):
    steps: list[Step]
    #: For each step, the next one's unit of length in its own.
    depth_changes: np.ndarray
    focal: Focal


def reconstruct(tracks: Tracks, K: np.ndarray) -> Reconstruction | None:
    """None if the tracks do not show depth, or do not follow one camera."""
    pixels, covariance = tracks.table()
    scales = K.diagonal()[:2]
    places, covariance = (pixels - K[:2, 2]) / scales, covariance / np.outer(scales, scales)
    start = _start(places, covariance, _LEAST_PARALLAX * tracks.pixel / K[1, 1])
    if start is None:
        return None
    sightings = Sightings(places, covariance, _skew(places, (2 * K[1, 2] + 1) / K[1, 1]))
    found = adjust(sightings, sightings.triangulated(start), _FIXED)
    free = adjust(sightings, found.bundle, _FREE)
    # Most of every frame must follow the camera: a cut or a false start leaves some that do not.
    if np.bincount(sightings.frame, np.sign(free.weights - _FOLLOWS))[1:].min() <= 0:
        return None
    zoom = free.bundle.zoom
    focal = Focal(-np.log(zoom), np.sqrt(abs(free.covariance[-1, -1])) / zoom)
    seen = [_depths_at(t, sightings, found, places) for t in range(len(places))]
    if min(len(inverse_depth) for _, inverse_depth in seen) < FEWEST / 3:
        return None
    units = np.array([1 / np.median(inverse_depth) for _, inverse_depth in seen])
    steps = []
    for t, plane in enumerate(tracks.planes):
        known, inverse_depth = seen[t]
        left = np.hypot(*(maps.project(plane.matrix, pixels[t, known]) - pixels[t + 1, known]).T)
        if np.isfinite(left).sum() < FEWEST / 3:
            return None
        camera, direction_error = _step(t, found.bundle, units[t]), _direction_error(t, found)
        if focal.contradicts:
            other = _step(t, free.bundle, 1)
            direction_error = max(direction_error, angle(camera.translation, other.translation))
        parallax, depths = (
            np.sqrt(np.nanmean(left**2)),
            (places[t, known], inverse_depth * units[t]),
        )
        steps.append(
            Step(
                camera,
                float(parallax),
                status.DEPTH,
                True,
                *depths,
                direction_error=direction_error,
            )
        )
    return Reconstruction(steps, units[1:] / units[:-1], focal)


def _skew(places: np.ndarray, height: float) -> np.ndarray:
    """How far the places have moved if reading the rows from top to bottom takes a frame's time."""
    moves = np.diff(places, axis=0, prepend=np.nan, append=np.nan)
    before, after = moves[:-1], moves[1:]
    # `fmin` and `fmax` pass over a NaN, so this is the mean of what is known.
    return (np.fmin(before, after) + np.fmax(before, after)) / 2 * places[..., 1:] / height


def _keyframes(places: np.ndarray) -> list[int]:
    keys = [0]
    while (a := keys[-1]) < len(places) - 1:
        moves = np.linalg.norm(places[a + 1 :] - places[a], axis=2)
        shared, least = np.isfinite(moves).sum(axis=1), _SHARED * np.isfinite(places[a, :, 0]).sum()
        serves = (shared >= max(FEWEST, least)) & (2 * (moves < _FURTHEST).sum(axis=1) > shared)
        keys.append(a + max(int(serves.cumprod().sum()), 1))
    return keys


def _start(places: np.ndarray, covariance: np.ndarray, least: float) -> Bundle | None:
    """Rough poses from the epipolar geometry of keyframes, if any two of them show depth."""
    count, seen = len(places), np.isfinite(places[..., 0])
    pairs = []
    for a, b in pairwise(_keyframes(places)):
        both = seen[a] & seen[b]
        matches = epipolar.Matches(
            places[a, both], places[b, both], (covariance[b] - covariance[a])[both]
        )
        view = homography(matches.first, matches.second)
        pairs.append((a, b, both, matches, matches.second - maps.project(view, matches.first)))
    if not any(np.mean(np.hypot(*off.T) > least) > _LEAST_DEEP for *_, off in pairs):
        return None

    rotations, centres, is_deep = np.tile(np.eye(3), (count, 1, 1)), np.zeros((count, 3)), False
    for a, b, both, matches, off_plane in pairs:
        travel = epipolar.solve(matches, _turn(maps.rays(matches.first), matches.second))
        sizes = depth.sizes(off_plane, np.linalg.inv(matches.covariance))
        is_deep |= depth.is_depth(matches, travel, sizes, np.hypot(*off_plane.T) > least)
        follows = travel.errors < depth.FOLLOWS * epipolar.typical(travel.errors)
        rays, inverse_depth = maps.rays(matches.first[follows]), travel.inverse_depth[follows, None]
        for t in range(a + 1, b + 1):
            way = travel.direction * (t - a) / (b - a)
            rotations[t] = rotations[a] @ _turn(
                rays - inverse_depth * way, places[t, both][follows]
            )
            centres[t] = centres[a] + rotations[a] @ way * np.median(inverse_depth)
    return Bundle(rotations, centres, np.zeros(places.shape[1])) if is_deep else None


def _turn(ways: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The axes of the camera that sees (N, 3) directions at these places."""
    before, after = (
        x / np.linalg.norm(x, axis=1, keepdims=True) for x in (ways, maps.rays(places))
    )
    left, _, right = np.linalg.svd(before.T @ after)
    return left * [1, 1, np.linalg.det(left @ right)] @ right


def _depths_at(
    t: int, sightings: Sightings, found: Adjusted, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of a frame's points whose depth is known, and their inverse depths there."""
    rotations, centres, inverse_depth, *_ = found.bundle
    ways = sightings.rays(found.bundle) + inverse_depth[:, None] * (
        centres[sightings.first] - centres[t]
    )
    depths = ways @ rotations[t, :, 2]
    follows = sightings.by_point(found.weights - _FOLLOWS) > 0
    known = (
        follows
        & (inverse_depth > 3 * found.standard_error)
        & (depths > 0.05)
        & np.isfinite(places[t, :, 0])
    )
    return np.flatnonzero(known), inverse_depth[known] / depths[known]


def _step(t: int, bundle: Bundle, unit: float) -> CameraMotion:
    """From frame t to the next."""
    back, travel = bundle.rotations[t].T, bundle.centres[t + 1] - bundle.centres[t]
    return CameraMotion.from_rotation(back @ bundle.rotations[t + 1], back @ travel / unit)


def _direction_error(t: int, found: Adjusted) -> float:
    """The standard error of that step's direction, in radians."""
    travel = found.bundle.centres[t + 1] - found.bundle.centres[t]
    across, sideways = np.linalg.svd(travel[None])[2][1:], np.zeros((2, len(found.covariance)))
    sideways[:, 6 * t + 3 : 6 * t + 6], sideways[:, 6 * t + 9 : 6 * t + 12] = -across, across
    variance = OVERLAP * abs(np.trace(sideways @ found.covariance @ sideways.T))
    return float(np.arctan2(np.sqrt(variance), np.linalg.norm(travel)))
