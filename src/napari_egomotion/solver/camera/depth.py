"""A camera's step in a scene that may have depth.

Patches tell how far each cell moved from the best plane. If those moves are what depth would cause,
rotation and direction are solved again with an inverse depth for each cell.
"""

from copy import copy

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry import epipolar, maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.solver import status
from napari_egomotion.solver.camera import corners
from napari_egomotion.solver.camera.planar import Planar
from napari_egomotion.solver.camera.step import (
    MOST_DIRECTION_ERROR,
    Step,
    angle,
    direction_error_over_plane,
    direction_error_with_depths,
)
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.refine import Fit
from napari_egomotion.solver.search import patch_motion

_CELLS = 1000
#: The blur of a tracked patch in its level's pixels, and the zoom from which it must be matched.
_BLUR, _SAME_BLUR = 1.0, 1.1
#: In pixels: less parallax than this may be interpolation.
_LEAST_PARALLAX = 0.15
#: In typical errors: a cell follows a motion within the first, and clearly not beyond the second.
FOLLOWS, _LEAVES = 2.5, 5.0
#: The share of the cells that must leave the plane as depth would make them.
_LEAST_DEEP = 0.05
#: Cells within this share of the extent of all may be one object.
_LUMP = 0.5
#: Two directions of travel within this angle are one, and the more precise may stand for both.
_SAME_ANSWER = np.radians(1)
#: The median size of normal noise along two axes, over that along one.
_TWO_AXES = 1.75
#: Depth is widespread if it shrinks the errors of the plane's own cells by this factor.
_WIDESPREAD = 1.2
#: Noise alone leaves a simpler map within this many of the homography's uncertainties from it.
_CHANCE = 3.0


def with_depth(
    template: Template, picture: Picture, fit: Fit, planar: Planar, K: np.ndarray
) -> Step:
    """The step that a homography `fit` and its `planar` motion stand for; `K` is the intrinsics."""
    flat = _flat_step(fit, planar, K)
    matches, off_plane, pixels, pixel = _tracked(template, picture, fit, K, flat.camera.rotation)
    if len(pixels) < corners.FEWEST:
        return flat
    clear = pixels > _LEAST_PARALLAX * pixel
    on_plane = off_plane <= _LEAVES * np.median(off_plane)
    flat = flat._replace(parallax=_rms(pixels[on_plane]))
    faint = clear.mean() < _LEAST_DEEP
    if faint and not flat.has_direction:
        return flat

    travel = epipolar.solve(matches, flat.camera.rotation)
    scale = epipolar.typical(travel.errors)
    follows = travel.errors < FOLLOWS * scale
    known = follows & (travel.inverse_depth > 3 * scale * travel.standard_error)
    apart = angle(travel.direction, flat.camera.translation)
    uneven = _is_widespread(off_plane, travel.errors)
    few = known.sum() < corners.FEWEST / 3
    if faint or few or not is_depth(matches, travel, off_plane, clear, flat):
        # Relief that is too slight to solve for can still pass for a tilt, and bend the direction.
        return flat._replace(direction_error=max(flat.direction_error, apart)) if uneven else flat
    # Where most cells lie on a facing plane, its direct fit is more precise than patches are.
    if flat.camera == planar.camera and not uneven and apart < _SAME_ANSWER:
        return flat._replace(parallax=_rms(pixels[follows]))
    middle = float(np.median(travel.inverse_depth[known]))
    camera = CameraMotion.from_rotation(travel.rotation, middle * travel.direction)
    inverse_depth = travel.inverse_depth[known] / middle
    seen, direction_error = (
        matches.first[known],
        direction_error_with_depths(matches, travel, follows),
    )
    return Step(
        camera,
        _rms(pixels[follows]),
        status.DEPTH,
        True,
        seen,
        inverse_depth,
        direction_error=direction_error,
    )


def _is_widespread(off_plane: np.ndarray, errors: np.ndarray) -> bool:
    """Whether a depth for each cell leaves the typical one clearly less error than the plane."""
    return bool(np.median(off_plane) > _WIDESPREAD * _TWO_AXES * np.median(errors))


def is_depth(
    matches: epipolar.Matches,
    travel: epipolar.Travel,
    off_plane: np.ndarray,
    clear: np.ndarray,
    flat: Step | None = None,
) -> bool:
    """Whether depth, and not noise or an object's own move, takes the cells off the plane.

    `off_plane` is in standard deviations, `clear` marks what interpolation cannot explain, and
    `flat` is the plane's own step, if that is known.
    """
    scale = epipolar.typical(travel.errors)
    if not (flat and flat.has_direction):
        # Before a background that shows no travel, any one object's move could pass for depth.
        moves = (
            maps.project(flat.camera.rotation if flat else travel.rotation, matches.second)
            - matches.first
        )
        if np.median(sizes(moves, np.linalg.inv(matches.covariance))) < FOLLOWS * scale:
            return False
    leaves = clear & (off_plane > _LEAVES * scale)
    # Weak parallax stands out in no one cell, but is there in all of them.
    weak = not leaves.all() and clear.mean() > 0.25
    if weak and _is_widespread(off_plane[~leaves], travel.errors[~leaves]):
        return True
    deep = leaves & (travel.errors < FOLLOWS * scale)
    # A moving object leaves the plane too, but fits a depth only here and there.
    if deep.mean() < _LEAST_DEEP or (2 * deep.sum() < leaves.sum() and deep.mean() < 0.25):
        return False
    if leaves.mean() > 0.5 or _extent(matches.first[deep]) > _LUMP * _extent(matches.first):
        return True
    # One lump before a plane that holds everywhere else is depth only if the plane agrees.
    camera = CameraMotion.from_rotation(travel.rotation, travel.direction)
    return flat is not None and flat.has_direction and flat.agrees_with(camera)


def _flat_step(fit: Fit, planar: Planar, K: np.ndarray) -> Step:
    """The simplest that matches the homography: a rotation, a facing plane or a tilted one."""
    shape, unproject = fit.template.shape, np.linalg.inv(K)
    view, points = unproject @ fit.matrix @ K, maps.project(unproject, maps.grid(shape, 9))
    rays = maps.rays(points)
    chance = _CHANCE * fit.uncertainty + 1e-6

    before, after = (r / np.linalg.norm(r, axis=1, keepdims=True) for r in (rays, rays @ view.T))
    turn = Rotation.align_vectors(before, after)[0].as_matrix()
    travelled = bool(maps.distance(K @ turn.T @ unproject, fit.matrix, shape) > chance)

    def over(plane: np.ndarray, camera: CameraMotion) -> Step:
        ahead = rays @ plane > 0.05
        direction_error = (
            direction_error_over_plane(fit, K, camera.translation) if travelled else np.inf
        )
        seen = points[ahead], rays[ahead] @ plane
        return Step(
            camera, np.nan, status.PLANAR, travelled, *seen, direction_error=direction_error
        )

    if not travelled:
        return over(planes.FACING, CameraMotion.from_rotation(turn))
    if maps.distance(planar.matrix, fit.matrix, shape) <= chance:
        return over(planes.FACING, planar.camera)
    steps = []
    for plane in planes.planes_of(view, rays):
        pose = planes.poses_over(plane, view[None])[0]
        steps.append(over(plane, CameraMotion.from_rotation(pose[:3, :3], pose[:3, 3])))
    first, last = steps[0].camera, steps[-1].camera
    differ = angle(first.translation, last.translation) > MOST_DIRECTION_ERROR
    return steps[0]._replace(alternative=last if differ else None)


def _tracked(
    template: Template, picture: Picture, fit: Fit, K: np.ndarray, turn: np.ndarray
) -> tuple[epipolar.Matches, np.ndarray, np.ndarray, float]:
    """The cells that were found again, and the size of the level's pixels.

    Between them stand the cells' moves off the plane, in standard deviations and in pixels.
    """
    first = template.picture
    coarsest = min(len(first.levels), len(picture.levels)) - 1
    finest = min(max(fit.level, corners.finest_level(first)), coarsest)
    pixel = 2.0**finest
    centres = corners.corners(first, finest, _CELLS)
    levels = range(min(finest + 3, coarsest), finest - 1, -1)
    zoom = np.sqrt(abs(np.linalg.det(maps.jacobian(fit.matrix, maps.centre(first.shape)))))
    # Unequal blur moves edges, and round a vanishing point that passes for depth.
    first, picture = _softened(first, finest, 1 / zoom), _softened(picture, finest, zoom)
    found = patch_motion.track(first, picture, fit.matrix, centres, levels)
    good = corners.is_found(found)
    covariance = corners.covariance_of(found.information[good], pixel)
    centres, shifts, unproject = centres[good], found.shifts[good], np.linalg.inv(K)
    # Patches are measured in the first picture, but judged in the second with the `turn` taken out.
    ahead = turn @ unproject @ fit.matrix
    stretch = np.stack(
        [
            maps.project(ahead, centres + d) - maps.project(ahead, centres - d)
            for d in np.eye(2) / 2
        ],
        axis=-1,
    )
    matches = epipolar.Matches(
        maps.project(unproject, centres),
        maps.project(unproject @ fit.matrix, centres + shifts),
        stretch @ covariance @ stretch.swapaxes(1, 2),
    )
    information = np.linalg.inv(covariance)
    off_plane = sizes(shifts, information)
    # A patch on an edge shows only the move across it.
    return matches, off_plane, off_plane / np.sqrt(np.linalg.eigvalsh(information)[:, 1]), pixel


def _softened(picture: Picture, level: int, times: float) -> Picture:
    """With one level's blur made so many times as wide, if that is clearly wider."""
    if times < _SAME_BLUR:
        return picture
    softer, sigma = copy(picture), _BLUR * np.sqrt(min(times, 4) ** 2 - 1)
    softer.levels = list(picture.levels)
    softer.levels[level] = ndimage.gaussian_filter(picture.levels[level], sigma, truncate=2.5)
    return softer


def sizes(moves: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Of (N, 2) moves, in standard deviations."""
    return np.sqrt(np.einsum("ni,nij,nj->n", moves, information, moves))


def _extent(points: np.ndarray) -> float:
    """How far the typical point lies from the middle of them all."""
    return float(np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1)))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan
