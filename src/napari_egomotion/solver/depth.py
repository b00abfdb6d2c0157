"""A camera's step in a scene that may have depth.

Patches tell how far each cell moved from the best plane. If those moves are what depth would cause,
rotation and direction are solved again with an inverse depth for each cell.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry import epipolar, maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.solver import patches, status
from napari_egomotion.solver.camera import Planar
from napari_egomotion.solver.picture import Picture, to_level
from napari_egomotion.solver.refine import Fit
from napari_egomotion.solver.template import Template

_CELLS, _SMALLEST_CELL, _FEWEST_CELLS = 1000, 8, 30
#: Patches are tracked on the finest level that has no more pixels than this.
_MOST_PIXELS = 2**20
_TRACKED = 0.8
#: In pixels: no patch is surer than this, and less parallax than this may be interpolation.
_SUREST, _LEAST_PARALLAX = 0.03, 0.15
#: In typical errors: a cell follows a motion within the first, and clearly not beyond the second.
_FOLLOWS, _LEAVES = 2.5, 5.0
#: The share of the cells that must leave the plane as depth would make them.
_LEAST_DEEP = 0.05
#: Cells within this share of the extent of all may be one object.
_LUMP = 0.5
_SAME_WAY = np.radians(5)
#: The median size of normal noise along two axes, over that along one.
_TWO_AXES = 1.75
#: Depth is widespread if it shrinks the errors of the plane's own cells by this factor.
_WIDESPREAD = 1.2
#: Noise alone leaves a simpler map within this many of the homography's uncertainties from it.
_CHANCE = 3.0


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
    nearness: np.ndarray
    #: A tilted plane can have a second answer, which two pictures cannot tell from the first.
    rival: "Step | None" = None

    @property
    def status(self) -> str:
        return status.OK if self.has_direction else status.UNKNOWN_DIRECTION


def with_depth(
    template: Template, picture: Picture, fit: Fit, planar: Planar, K: np.ndarray
) -> Step:
    """The step that a homography `fit` and its `planar` motion stand for; `K` is the intrinsics."""
    flat = _flat_step(fit, planar, K)
    matches, misses, pixel = _tracked(template, picture, fit, K)
    if len(misses) < _FEWEST_CELLS:
        return flat
    information = np.linalg.inv(matches.covariance)
    off_plane = _sizes(misses, information)
    # A patch on an edge shows only the move across it.
    pixels = K[0, 0] * off_plane / np.sqrt(np.linalg.eigvalsh(information)[:, 1])
    clear = pixels > _LEAST_PARALLAX * pixel
    on_plane = off_plane <= _LEAVES * np.median(off_plane)
    flat = flat._replace(parallax=_rms(pixels[on_plane]))
    if clear.mean() < _LEAST_DEEP:
        return flat

    travel = epipolar.solve(matches, flat.camera.rotation)
    scale = epipolar.typical(travel.errors)
    follows = travel.errors < _FOLLOWS * scale
    known = follows & (travel.nearness > 3 * scale * travel.doubt)
    if known.sum() < _FEWEST_CELLS / 3 or not _is_depth(matches, travel, flat, off_plane, clear):
        return flat
    middle = float(np.median(travel.nearness[known]))
    camera = CameraMotion.from_rotation(travel.rotation, middle * travel.direction)
    nearness = travel.nearness[known] / middle
    return Step(camera, _rms(pixels[follows]), status.DEPTH, True, matches.first[known], nearness)


def _is_depth(
    matches: epipolar.Matches,
    travel: epipolar.Travel,
    flat: Step,
    off_plane: np.ndarray,
    clear: np.ndarray,
) -> bool:
    """Whether depth, and not noise or an object's own move, takes the cells off the plane."""
    scale = epipolar.typical(travel.errors)
    if not flat.has_direction:
        # Before a background that shows no travel, any one object's move could pass for depth.
        moves = maps.project(flat.camera.rotation, matches.second) - matches.first
        if np.median(_sizes(moves, np.linalg.inv(matches.covariance))) < _FOLLOWS * scale:
            return False
    leaves = clear & (off_plane > _LEAVES * scale)
    if not leaves.all() and clear.mean() > 0.25:
        # Weak parallax stands out in no one cell, but is there in all of them.
        before, after = np.median(off_plane[~leaves]), np.median(travel.errors[~leaves])
        if before > _WIDESPREAD * _TWO_AXES * after:
            return True
    deep = leaves & (travel.errors < _FOLLOWS * scale)
    # A moving object leaves the plane too, but fits a depth only here and there.
    if deep.mean() < _LEAST_DEEP or (2 * deep.sum() < leaves.sum() and deep.mean() < 0.25):
        return False
    if leaves.mean() > 0.5 or _extent(matches.first[deep]) > _LUMP * _extent(matches.first):
        return True
    # One lump before a plane that holds everywhere else is depth only if the plane agrees.
    way = flat.camera.translation
    return bool(travel.direction @ way > np.cos(_SAME_WAY) * np.linalg.norm(way))


def depth_change(step: Step, following: Step | None) -> float:
    """The unit of length of the `following` step, in that of `step`, from the depths they share."""
    if not step.has_direction:
        return 1.0
    rays = np.column_stack([step.points, np.ones(len(step.points))])
    seen = (rays - step.nearness[:, None] * step.camera.translation) @ step.camera.rotation
    ahead = seen[:, 2] > 1e-3
    if not ahead.any():
        return 1.0
    points, nearness = seen[ahead, :2] / seen[ahead, 2:], step.nearness[ahead] / seen[ahead, 2]
    if step.solution == status.PLANAR and (not following or following.solution == status.PLANAR):
        on_axis = np.linalg.lstsq(np.column_stack([points, np.ones(len(points))]), nearness)[0][2]
        return float(1 / max(on_axis, nearness.min() / 2))
    if following is None or not following.has_direction:
        return float(1 / np.median(nearness))
    gaps, nearest = spatial.KDTree(following.points).query(points)
    close = gaps <= np.median(gaps)
    return float(np.median(following.nearness[nearest[close]] / nearness[close]))


def _flat_step(fit: Fit, planar: Planar, K: np.ndarray) -> Step:
    """The simplest that matches the homography: a rotation, a facing plane or a tilted one."""
    shape, unproject = fit.template.shape, np.linalg.inv(K)
    view, points = unproject @ fit.matrix @ K, maps.project(unproject, maps.grid(shape, 9))
    rays = np.column_stack([points, np.ones(len(points))])
    chance = _CHANCE * fit.uncertainty + 1e-6

    before, after = (r / np.linalg.norm(r, axis=1, keepdims=True) for r in (rays, rays @ view.T))
    turn = Rotation.align_vectors(before, after)[0].as_matrix()
    travelled = bool(maps.distance(K @ turn.T @ unproject, fit.matrix, shape) > chance)

    def over(plane: np.ndarray, camera: CameraMotion) -> Step:
        ahead = rays @ plane > 0.05
        return Step(camera, np.nan, status.PLANAR, travelled, points[ahead], rays[ahead] @ plane)

    if not travelled:
        return over(planes.FACING, CameraMotion.from_rotation(turn))
    if maps.distance(planar.matrix, fit.matrix, shape) <= chance:
        return over(planes.FACING, planar.camera)
    steps = []
    for plane in planes.planes_of(view, rays):
        pose = planes.poses_over(plane, view[None])[0]
        steps.append(over(plane, CameraMotion.from_rotation(pose[:3, :3], pose[:3, 3])))
    return steps[0]._replace(rival=steps[1] if len(steps) > 1 else None)


def _tracked(
    template: Template, picture: Picture, fit: Fit, K: np.ndarray
) -> tuple[epipolar.Matches, np.ndarray, float]:
    """The cells that were found again, their moves off the plane, and the level's pixel size."""
    first = template.picture
    coarsest = min(len(first.levels), len(picture.levels)) - 1
    small = sum(level.size > _MOST_PIXELS for level in first.levels)
    finest = min(max(fit.level, small), coarsest)
    pixel = 2.0**finest
    centres = maps.project(np.linalg.inv(to_level(finest)), _corners(first.levels[finest]))
    levels = range(min(finest + 3, coarsest), finest - 1, -1)
    found = patches.track(first, picture, fit.matrix, centres, levels)
    good = (found.correlation > _TRACKED) & np.isfinite(found.information).all(axis=(1, 2))
    covariance = np.linalg.inv(found.information[good] + np.eye(2) / (10 * pixel) ** 2)
    covariance += (_SUREST * pixel) ** 2 * np.eye(2)
    centres, shifts, unproject = centres[good], found.shifts[good], np.linalg.inv(K)
    size = np.diag(unproject)[:2]
    matches = epipolar.Matches(
        maps.project(unproject, centres),
        maps.project(unproject @ fit.matrix, centres + shifts),
        covariance * size * size[:, None],
    )
    return matches, shifts * size, pixel


def _corners(image: np.ndarray) -> np.ndarray:
    """(N, 2): in each cell of a grid, the (x, y) whose patch is fixed best in both directions."""
    down, across = (np.nan_to_num(slope[::2, ::2]) for slope in np.gradient(image))
    xx, xy, yy = (ndimage.uniform_filter(p, 4) for p in (across**2, across * down, down**2))
    strength = np.where(np.isfinite(image[::2, ::2]), xx + yy - np.hypot(xx - yy, 2 * xy), 0)
    side = max(round(np.sqrt(strength.size / _CELLS)), _SMALLEST_CELL // 2)
    rim = 3
    rows, columns = (max(length - 2 * rim, 0) // side for length in strength.shape)
    cells = strength[rim : rim + rows * side, rim : rim + columns * side]
    cells = cells.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(-1, side * side)
    within = np.divmod(cells.argmax(axis=1), side)
    places = np.indices((rows, columns)).reshape(2, -1) * side + within + rim
    return 2.0 * places[::-1].T[cells.max(axis=1) > 0]


def _sizes(moves: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Of (N, 2) moves, in standard deviations."""
    return np.sqrt(np.einsum("ni,nij,nj->n", moves, information, moves))


def _extent(points: np.ndarray) -> float:
    """How far the typical point lies from the middle of them all."""
    return float(np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1)))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan
