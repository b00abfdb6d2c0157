"""`align`: one image onto another."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_egomotion.alignment import landmarks as clicks
from napari_egomotion.alignment.alignment import Alignment
from napari_egomotion.alignment.sides import Side
from napari_egomotion.alignment.volumes import register_volumes
from napari_egomotion.choices import VOLUME_MODELS, check_choice
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.models import BASES, MODELS
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.sequence.tasks.monitor import Progress
from napari_egomotion.sequence.tasks.running import one_blas_thread
from napari_egomotion.solver import status
from napari_egomotion.solver.matching.blocks import Matcher
from napari_egomotion.solver.matching.fitting import Matches, conformed
from napari_egomotion.solver.matching.register import Registration, register
from napari_egomotion.stacks.stack import whereabouts

ALIGNING = (*MODELS, *VOLUME_MODELS)
#: A search's length is not known in advance. Progress is half done after so many of its steps.
_USUAL_STEPS = 25
#: The first sweep covers zooms up to this.
_NEAR_ZOOM = 1.25
_WHY = {
    status.BLANK: "One of the images is blank. Choose another channel.",
    status.NO_MATCH: "The images do not match anywhere. If they show the same thing, give three or "
    "more landmarks, or choose channels that share more.",
    status.AMBIGUOUS: "The images match equally well in several places. Give landmarks.",
    status.UNDERDETERMINED: "The images match, but too little of them fixes the map. Give "
    "landmarks, or take a simpler model.",
}


def align(
    fixed: Any,
    moving: Any,
    *,
    model: str = "affine",
    nonrigid: bool = False,
    fixed_channel: int | str | None = None,
    moving_channel: int | str | None = None,
    landmarks: Any = None,
    refine: bool = True,
    progress: Progress | None = None,
) -> Alignment:
    """Find where one image lies in another, whatever their sizes, pixel sizes, turn and modality.

    Parameters
    ----------
    fixed, moving : array, path, Stack or napari Image layer
        Of a film the first time point is measured. Pixel sizes are used if both state one, and
        their present place is one of the starts.
    model : str
        "translation", "rigid", "similarity", "affine" or "homography" measure the sum of any
        slices. "rigid3d" and "affine3d" align volumes of one modality, and take a lone axis for Z.
        They hold in physical units, if both state a pixel size. All but the first may also mirror.
    nonrigid : bool
        Also fit a smooth field, which does not fold.
    fixed_channel, moving_channel : int or str, optional
        The channel to measure. By default, their sum.
    landmarks : ((N, 2), (N, 2)) arrays, optional
        The same (row, column) points in the fixed and in the moving image. They replace the search,
        and may be loose. In volumes they are (z, row, column).
    refine : bool
        If False, the pixels are not looked at: the landmarks are fitted as they are, or without
        any, the images stay in their present place.
    progress : callable, optional
        Called as `progress(done, total)`. If it raises, the work stops.

    Returns
    -------
    Alignment
        With `usable` False, and not an error, if the images could not be matched.

    Warns
    -----
    MotionWarning
        If the result is not usable, or another model fits clearly better.
    """
    sides = (
        Side.of(fixed, fixed_channel, "fixed", model),
        Side.of(moving, moving_channel, "moving", model),
    )
    alignment, remark = measure(
        *sides, model, nonrigid=nonrigid, landmarks=landmarks, refine=refine, progress=progress
    )
    if remark:
        warnings.warn(remark, status.MotionWarning, stacklevel=2)
    return alignment


def measure(
    fixed: Side,
    moving: Side,
    model: str,
    *,
    nonrigid: bool,
    landmarks: Any = None,
    refine: bool = True,
    search: bool = True,
    progress: Progress | None = None,
) -> tuple[Alignment, str]:
    """The alignment, and any warning. Without `search`, the present place is the only start."""
    check_choice("model", model, ALIGNING)
    for name, value in (("nonrigid", nonrigid), ("refine", refine)):
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be True or False, not {value!r}.")
    matches = None if landmarks is None else clicks.checked(landmarks, model)
    if nonrigid and not refine and matches is None:
        raise ValueError("With refine=False, a field comes from landmarks alone. Give some.")
    report, steps = progress or (lambda done, total: None), iter(range(2**62))

    def pause() -> None:
        done = next(steps)
        report(100 * done // (done + _USUAL_STEPS), 100)

    pause()
    with one_blas_thread():
        work = register_volumes if model in VOLUME_MODELS else _register_pictures
        found = work(
            fixed, moving, model, matches, pause, nonrigid=nonrigid, refine=refine, search=search
        )
    report(100, 100)
    stack, is_usable = fixed.stack, found.status in status.USABLE
    alignment = Alignment(
        found.transform,
        found.status,
        found.uncertainty if is_usable else math.inf,
        fixed.shape,
        moving.shape,
        _z_step=stack.z_step if model in VOLUME_MODELS else None,
        _pixel_size=stack.pixel_size,
        _unit=stack.unit,
        _origin=whereabouts(stack).origin,
    )
    why = _WHY.get(found.status, "")
    if found.status == status.UNDERDETERMINED and model in VOLUME_MODELS:
        why = "The volumes match, but not along every axis. Take a model of pictures."
    if found.status == status.NO_MATCH and (matches is not None or not search):
        why = "The images do not match near that start. To keep it as it is, pass refine=False."
    return alignment, found.advice or why


def _register_pictures(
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
    matcher = Matcher(fixed.image(moving), moving.image(fixed), pause)
    placed = np.linalg.solve(moving.to_world, fixed.to_world)
    if not refine:
        return _as_given(matcher, name, matches, placed, nonrigid=nonrigid)
    if matches is not None:
        # Loose clicks give a similarity better than they give an affine map.
        kinds = dict.fromkeys([name, "similarity" if len(matches.fixed) > 1 else name])
        given = [clicks.through(matches, x, matcher.fixed, matcher.moving)[0] for x in kinds]
        return register(matcher, name, given, [], nonrigid=nonrigid)
    if search and not (fixed.is_comparable(moving) and len(matcher.overlap(placed))):
        placed = _centred(matcher)
    zooms = _zooms(matcher, is_stated=bool(fixed.stack.unit and moving.stack.unit))
    return register(matcher, name, [placed], zooms * search, nonrigid=nonrigid)


def _as_given(
    matcher: Matcher, model: str, matches: Matches | None, placed: np.ndarray, *, nonrigid: bool
) -> Registration:
    fixed, moving = matcher.fixed, matcher.moving
    if matches is None:
        matrix = conformed(placed, model, fixed, moving, maps.centre(fixed.shape))
        return Registration(Transform(matrix), status.SET)
    matrix, left = clicks.through(matches, model, fixed, moving)
    transform = (
        clicks.bent_through(matches, matrix, fixed.shape, fixed.spacing)
        if nonrigid
        else Transform(matrix)
    )
    # With no landmark to spare, what they leave says nothing.
    is_checked = 2 * len(matches.fixed) > BASES[model].shape[1]
    return Registration(transform, status.SET, left if is_checked else math.inf)


def _centred(matcher: Matcher) -> np.ndarray:
    fixed, moving = matcher.fixed, matcher.moving
    scale = np.linalg.solve(moving.to_physical, fixed.to_physical)
    return np.asarray(
        maps.shift(*maps.centre(moving.shape)) @ scale @ maps.shift(*-maps.centre(fixed.shape))
    )


def _zooms(matcher: Matcher, *, is_stated: bool) -> list[float]:
    """Without pixel sizes, the images may just as well show the same field."""
    ratio = math.sqrt(matcher.moving.size.prod() / matcher.fixed.size.prod())
    return [1.0] if is_stated or 1 / _NEAR_ZOOM < ratio < _NEAR_ZOOM else [1.0, ratio]
