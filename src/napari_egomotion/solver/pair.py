"""`estimate_pair`: the motion between two pictures."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from napari_egomotion.caching import cached_property
from napari_egomotion.choices import CAMERA_MODELS, check_choice, check_max_shift
from napari_egomotion.geometry import camera as cameras
from napari_egomotion.geometry import maps, models
from napari_egomotion.solver import status as statuses
from napari_egomotion.solver.camera import quadratic
from napari_egomotion.solver.camera.camera_pair import pair_intrinsics, solve_camera
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.pictures.picture import Picture, check_size
from napari_egomotion.solver.pictures.surround import field_of_view
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.ranking import CLEAR, Match
from napari_egomotion.solver.search.search import Search
from napari_egomotion.solver.underfit import advice, better_model
from napari_egomotion.solver.weight_map import weight_map
from napari_egomotion.stacks.grey import luminance

#: A field stop leaves at least this share of the picture.
_LEAST_STOP = 0.2
_MODELS = (*models.MODELS, *CAMERA_MODELS, "quadratic12")


@dataclass(frozen=True, eq=False)
class Pair:
    """The motion from a picture f to a picture g.

    Attributes
    ----------
    matrix : (3, 3) float64
        Maps (x, y, 1) in f to g. x is the column, and pixel centres are at integers. It is the
        identity where nothing matched. For `quadratic` it is the ψ of `camera`. So it is for the
        `camera` model if that travelled before a plane that faces it; else it is the homography.
    status : str
        "ok", or why the matrix is a guess. With "unknown direction" the matrix holds, but the
        pictures do not tell which way the camera travelled.
    uncertainty : float
        The expected error in pixels, as a root mean square over f.
    inlier_share : float
        The share of the measured points that follow the motion.
    residual : float
        The typical difference that remains after alignment, as a share of the contrast.
    camera : CameraMotion or None
        How the camera moved from f to g, given a field of view.
    parallax : float or None
        With `camera`: how far depth moved the scene off its best plane, as a root mean square in
        pixels. NaN if too little of it could be tracked.
    solution : {"planar", "depth", "none"} or None
        With `camera`: whether it comes from one plane, or from a depth for each cell.
    flow : (2, 6) float64 or None
        For `quadratic12`: the point (x, y) moves by `flow @ (1, x, y, x², xy, y²)`. All is in
        pixels, with x and y counted from the centre of f. `uncertainty` is then the flow's, and
        `matrix` and `weights` are the homography's.
    """

    matrix: np.ndarray
    status: str
    uncertainty: float
    inlier_share: float
    residual: float
    _weights: Callable[[], np.ndarray] = field(repr=False)
    camera: cameras.CameraMotion | None = None
    parallax: float | None = None
    solution: str | None = None
    flow: np.ndarray | None = None

    @property
    def usable(self) -> bool:
        """False where the matrix is only a guess."""
        return self.status in statuses.USABLE

    @cached_property
    def weights(self) -> np.ndarray:
        """(rows, columns) of f: from 1 where it follows the motion to 0 if not or left out."""
        return np.nan_to_num(self._weights())


def estimate_pair(
    f: Any,
    g: Any,
    *,
    model: str = "rigid",
    fov: float | None = None,
    focal_length: float | None = None,
    mask: Any = None,
    max_shift: float | None = None,
    engine: str = "numba",
) -> Pair:
    """Measure the motion from one picture to another, however far apart.

    Parameters
    ----------
    f, g : (rows, columns) or (rows, columns, 3 or 4) arrays
        Grey or colour, of any real dtype. Their sizes may differ. NaN pixels are left out.
    model : str
        "translation", "rigid", "similarity", "affine" or "homography" fit a matrix. "camera" fits
        the camera's own motion, and "quadratic" does so by the published approximation.
        "quadratic12" fits the general quadratic flow.
    fov : float, optional
        The angle of view across the full width, in degrees. "camera" and "quadratic" need it, and
        pictures of one size. With it, "homography" gives `Pair.camera` too.
    focal_length : float, optional
        In pixels, in place of `fov`.
    mask : bool array of f's size, optional
        True where to look. It holds for g too if that is of the same size.
    max_shift : float, optional
        The furthest that the picture's centre can have moved, in pixels.
    engine : {"numba", "skimage"}

    Returns
    -------
    Pair
        With `usable` False, and not an error, if the pictures cannot be measured.
    """
    check_choice("model", model, _MODELS)
    check_max_shift(max_shift)
    steps = get_engine(engine)
    f, g = _plane(f, "f"), _plane(g, "g")
    K = pair_intrinsics(model, f.shape, g.shape, fov, focal_length)
    mask = None if mask is None else checked_mask(mask, f.shape)
    masks = mask, mask if g.shape == f.shape else None
    first, second = Picture(f, steps, masks[0]), Picture(g, steps, masks[1])
    unmeasured = partial(_unmeasured, f.shape, model, K is not None)
    for picture in (first, second):
        if picture.is_flat:
            return unmeasured(picture.defect)

    matrix_model = model if model in models.MODELS else "homography"
    (found, fit), second = _measured(first, second, matrix_model, masks, max_shift)
    if found == statuses.NO_MATCH:
        return unmeasured(first.defect if second.defect == statuses.NO_MATCH else second.defect)
    if found == statuses.OK and (better := better_model(fit, second)):
        warnings.warn(advice(model, better), statuses.MotionWarning, stacklevel=2)
    weights = partial(weight_map, fit, second)
    pair = Pair(fit.matrix, found, fit.uncertainty, fit.inlier_share, fit.residual, weights)
    if model == "quadratic12":
        flow, uncertainty = quadratic.general(fit, second)
        pair = replace(pair, flow=flow, uncertainty=uncertainty)
    elif K is not None:
        step, planar, found, underfits = solve_camera(model, found, fit, second, K)
        if underfits:
            warnings.warn(advice(model, "camera"), statuses.MotionWarning, stacklevel=2)
        pair = replace(
            pair, status=found, camera=step.camera, parallax=step.parallax, solution=step.solution
        )
        solved = step.solution != statuses.NO_SOLUTION
        if solved and model in CAMERA_MODELS and step.camera == planar.camera:
            pair = replace(pair, matrix=planar.matrix, uncertainty=planar.uncertainty)
    return pair if pair.usable else replace(pair, uncertainty=np.inf)


def _unmeasured(shape: maps.Shape, model: str, has_camera: bool, reason: str) -> Pair:
    pair = Pair(np.eye(3), reason, np.inf, 0.0, np.nan, partial(np.zeros, shape, np.float32))
    if has_camera:
        still = cameras.CameraMotion()
        return replace(pair, camera=still, parallax=np.nan, solution=statuses.NO_SOLUTION)
    return replace(pair, flow=np.zeros((2, 6))) if model == "quadratic12" else pair


def _measured(
    first: Picture,
    second: Picture,
    model: str,
    masks: tuple[np.ndarray | None, np.ndarray | None],
    max_shift: float | None,
) -> tuple[Match, Picture]:
    """The match, and the second picture as it was measured: without a surround that misleads."""
    middle = maps.centre(first.shape)
    guess = maps.shift(*(maps.centre(second.shape) - middle))
    allows = partial(within, start=np.eye(3), point=middle, limit=max_shift)

    def search(a: Picture, b: Picture, keypoints: bool = True) -> Match:
        return Search(Template(a, model), b, guess, allows).anywhere(keypoints=keypoints)

    fields = field_of_view(first), field_of_view(second)
    if fields[0] is None and fields[1] is None:
        return search(first, second), second
    a, b = (
        picture
        if seen is None
        else Picture(picture.plane, picture.engine, seen if mask is None else seen & mask)
        for picture, seen, mask in zip((first, second), fields, masks, strict=True)
    )
    # A silhouette has nothing but its outline.
    if all(picture.is_flat for picture in (a, b)):
        return search(first, second), second
    inner = search(a, b)
    outer = search(first, second, keypoints=False)
    if inner.status == statuses.OK:
        # The outline of an object in darkness moves with its inside, and adds to the precision.
        gap = maps.distance(inner.fit.matrix, outer.fit.matrix, first.shape)
        helps = (
            gap < 3 * inner.fit.uncertainty and outer.fit.uncertainty < inner.fit.uncertainty / 2
        )
        use_outer = outer.status == statuses.OK and helps and not _stands_still(outer, *fields)
    elif a.is_white and b.is_white and inner.status == statuses.NO_MATCH:
        # Noise inside: a plain object, unless it is as large and as still as an empty field stop.
        small = all(seen is None or seen.mean() < _LEAST_STOP for seen in fields)
        moved = maps.distance(outer.fit.matrix, guess, first.shape) > 5 * outer.fit.uncertainty
        use_outer = small or bool(moved)
    else:
        # The outline alone may decide only if it moved, and the whole picture matches with it.
        whole = outer.fit.overall_correlation > CLEAR and not _stands_still(outer, *fields)
        use_outer = whole and inner.status != statuses.TOO_FAR
    return (outer, second) if use_outer else (inner, b)


def _stands_still(match: Match, first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """Whether two fields of view are one that stays with the sensor."""
    if first is None or second is None or first.shape != second.shape:
        return False
    middle = np.array(ndimage.center_of_mass(first))[None, ::-1]
    moved = np.hypot(*(maps.project(match.fit.matrix, middle) - middle)[0])
    return bool(np.mean(first != second) < 0.02 * np.mean(first) or moved < 0.5)


def within(
    matrix: np.ndarray, *, start: np.ndarray, point: np.ndarray, limit: float | None
) -> bool:
    """Whether two maps put a point within `limit` pixels of each other."""
    if limit is None:
        return True
    a, b = maps.project(np.array([matrix, start]), point[None])[:, 0]
    return bool(np.hypot(*(a - b)) <= limit)


def checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(mask)
    if mask.shape != shape:
        raise ValueError(f"The mask has the shape {mask.shape}, but needs a frame's: {shape}.")
    if mask.dtype.kind not in "buif":
        raise ValueError(f"The mask must be True where to look, not of {mask.dtype}.")
    mask = (mask != 0) & ~np.isnan(mask)
    if not mask.any():
        raise ValueError("The mask leaves nothing to measure. It must be True where to look.")
    return mask


def _plane(picture: Any, name: str) -> np.ndarray:
    array = np.asarray(picture)
    if array.dtype.kind not in "buif":
        raise ValueError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    if np.ma.is_masked(picture):
        array = picture.astype(float).filled(np.nan)
    if array.ndim == 3 and 1 <= array.shape[-1] <= 4:
        array = luminance(array)
    if array.ndim != 2:
        raise ValueError(
            f"{name} must be one picture, (rows, columns) or (rows, columns, 3), not "
            f"{array.shape}. For a stack, use estimate."
        )
    check_size(array.shape, name)
    return array
