"""One volume onto another, for `align`: from the present place, from landmarks, or by a search."""

import math
from collections.abc import Callable

import numpy as np

from napari_egomotion.alignment import landmarks as clicks
from napari_egomotion.alignment.sides import Side
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.geometry.volume_models import VolumeModel, centre, scaling, shift
from napari_egomotion.solver import status
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.matching.fitting import Matches
from napari_egomotion.solver.matching.register import Registration
from napari_egomotion.solver.volumes.field import fit_field
from napari_egomotion.solver.volumes.register import better_model, confirm, register
from napari_egomotion.solver.volumes.volume import Volume


def register_volumes(
    fixed: Side,
    moving: Side,
    name: str,
    matches: Matches | None,
    pause: Callable[[], None],
    *,
    nonrigid: bool,
    refine: bool,
    search: bool,
) -> Registration:
    spacings = fixed.spacing(moving), moving.spacing(fixed)
    model, start = (
        VolumeModel(name, fixed.shape, spacings[0]),
        np.linalg.solve(moving.to_world, fixed.to_world),
    )
    middle = centre(fixed.shape)
    if matches is not None:
        # Loose clicks give a turn better than they give an affine map.
        start = _through(matches, spacings, is_rigid=refine or name == "rigid3d")
    elif (
        refine and search and not (fixed.is_comparable(moving) and _overlaps(start, fixed, moving))
    ):
        start = shift(centre(moving.shape)) @ scaling(spacings[0] / spacings[1]) @ shift(-middle)
    elif name == "rigid3d":
        around = middle + np.vstack([np.eye(3), -np.eye(3)])
        start = _through(
            Matches.even(around, project_ahead(start, around)),
            spacings,
            is_rigid=True,
            may_mirror=True,
        )
    if not refine:
        return _as_given(start, matches, model, nonrigid=nonrigid)

    volumes = [
        Volume(x.levels[0], own, get_engine("numba"), pause=pause)
        for x, own in zip((fixed, moving), spacings, strict=True)
    ]
    first, second = volumes
    # A stack may have been recorded from its other end.
    mirror = shift(middle) @ scaling(np.array([1, 1, -1])) @ shift(-middle)
    tries = [(start, 3), (start @ mirror, 2)] if search and matches is None else [(start, 1)]
    for matrix, reach in tries:
        fit, word = register(
            first, second, model, matrix, reach, pause=pause, is_expected=len(tries) == 1
        )
        if word != status.NO_MATCH:
            break
    if word != status.OK:
        return Registration(Transform(start), word)
    transform, error = (
        Transform(fit.matrix),
        math.sqrt(model.squares(fit.errors).sum() + fit.grain @ fit.grain),
    )
    if nonrigid:
        general = confirm(
            first, second, model.as_model("affine3d"), fit.matrix, len(first.levels) - 1
        )
        matrix = general.fit.matrix if general.status == status.OK else fit.matrix
        if field := fit_field(first, second, matrix, pause):
            moves = transform.backward(Transform(matrix, field).forward(field.nodes)) - field.nodes
            return Registration(
                Transform(fit.matrix, field._replace(moves=np.moveaxis(moves, -1, 0)).unfolded()),
                word,
                error,
            )
    for advice in better_model(first, second, fit, model):
        text = advice.sentence(name, knows_spacing=bool(fixed.stack.z_step))
        return Registration(transform, word, math.hypot(error, advice.gap), advice=text)
    return Registration(transform, word, error)


def _overlaps(matrix: np.ndarray, fixed: Side, moving: Side) -> bool:
    gap = project_ahead(matrix, centre(fixed.shape)) - centre(moving.shape)
    return bool((np.abs(gap) < moving.shape[::-1]).all())


def _through(
    matches: Matches,
    spacings: tuple[np.ndarray, np.ndarray],
    *,
    is_rigid: bool,
    may_mirror: bool = False,
) -> np.ndarray:
    """By least squares. A rigid map is Kabsch's, in physical units."""
    middles = matches.fixed.mean(axis=0), matches.moving.mean(axis=0)
    p, q = (matches.fixed - middles[0]) * spacings[0], (matches.moving - middles[1]) * spacings[1]
    linear = np.eye(4)
    if is_rigid:
        left, _, right = np.linalg.svd(q.T @ p)
        linear[:3, :3] = left * [1, 1, 1 if may_mirror else np.linalg.det(left @ right)] @ right
    else:
        linear[:3, :3] = np.linalg.lstsq(p, q)[0].T
    return np.asarray(
        shift(middles[1])
        @ scaling(1 / spacings[1])
        @ linear
        @ scaling(spacings[0])
        @ shift(-middles[0])
    )


def _as_given(
    matrix: np.ndarray, matches: Matches | None, model: VolumeModel, *, nonrigid: bool
) -> Registration:
    if matches is None:
        return Registration(Transform(matrix), status.SET)
    gaps = Transform(matrix).backward(matches.moving) - matches.fixed
    transform = (
        clicks.bent_through(matches, matrix, model.shape, model.spacing)
        if nonrigid
        else Transform(matrix)
    )
    left = math.sqrt(3 * np.mean(gaps**2)) if gaps.size > model.size else math.inf
    return Registration(transform, status.SET, left)
