"""Which frames of an aligned film can be believed, and how far."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps, models
from napari_egomotion.sequence.film.choice import Choice
from napari_egomotion.sequence.film.path_prior import denoised
from napari_egomotion.sequence.film.shifts import SIGNIFICANT, Located
from napari_egomotion.sequence.film.step import Step
from napari_egomotion.solver import status, verdict

#: The logarithm of the odds by which a frame must show its template rather than noise.
_ODDS = 8.0
#: The jackknife takes cells as independent. Neighbours share light, blur and moving things, so a
#: view has about this many times fewer independent parts.
_SHARED = 2.5
#: What interpolation and the bands' edges leave, in pixels of the finest level.
_FLOOR = 0.015


class Scene(NamedTuple):
    """Frames that were aligned together. Errors count from the first."""

    frames: np.ndarray
    #: From the scene's own coordinates to each frame.
    matrices: np.ndarray
    status: list[str]
    uncertainty: np.ndarray
    covariance: np.ndarray
    inlier_share: np.ndarray
    residual: np.ndarray
    #: Whether a second motion in the view is nearly as plausible.
    is_contested: bool


def shown(found: Sequence[Located]) -> np.ndarray:
    """Which frames show what the others do."""
    heights, costs = np.array([(x.peak.certainty, x.peak.cost) for x in found]).T
    present = heights.clip(0) ** 2 / 2 - costs > _ODDS
    # Frames of noise that were aligned to each other have some likeness, but none stands out.
    return present & (np.median(heights[present]) > SIGNIFICANT if present.any() else False)


def judged(choice: Choice, step: Step, ties: np.ndarray) -> Scene:
    """`ties` tells which frames match as well at another shift."""
    film, best, others = choice
    shape, metric = film.recipe.shape, models.pixel_metric(film.recipe.shape, film.recipe.aspect)
    jackknife = step.jackknife()
    moves = jackknife - jackknife[:, :1]
    covariance = _SHARED * np.einsum("cti,ctj->tij", moves, moves)
    variance = np.sum(covariance * metric, axis=(1, 2))
    # A few cells give a rough figure, which the frames around steady.
    variance[1:] = np.maximum(variance[1:], ndimage.median_filter(variance[1:], 7, mode="mirror"))
    variance += (_FLOOR * 2 ** min(film.bands)) ** 2

    doubt = np.zeros(len(film))
    for chance, other in others:
        a, b = (x.matrices @ np.linalg.inv(x.matrices[0]) for x in (best, other))
        doubt = np.maximum(doubt, chance * maps.distance(a, b, shape) ** 2)
    most = verdict.most_uncertainty(max(shape) / 2) ** 2
    is_contested = bool(doubt.max() > max(_SHARED * most, variance.max()))

    # A frame is judged by its step from the better neighbour: error that adds up is no fault of its.
    steps = np.diff(jackknife, axis=1)
    steps = np.pad(np.sum(steps @ metric * steps, axis=(0, 2)), 1, "edge")
    is_precise = np.minimum(steps[1:], steps[:-1]) < most
    statuses = np.where(is_precise, status.OK, status.UNDERDETERMINED).tolist()
    if step.weakest_direction() < verdict.WEAKEST / 2 or is_precise.mean() < 0.5:
        statuses = [status.UNDERDETERMINED] * len(film)
    elif ties.mean() > 0.5:
        statuses = [status.AMBIGUOUS] * len(film)
    finest = step.bands[0]
    figures = np.sqrt(variance + doubt), covariance, finest.inlier_share, finest.residual
    return Scene(
        film.times,
        denoised(best.matrices, jackknife, film.recipe),
        statuses,
        *figures,
        is_contested,
    )
