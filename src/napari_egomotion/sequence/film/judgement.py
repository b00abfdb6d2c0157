"""Which frames of an aligned film can be believed, and how far."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.choice import Choice
from napari_egomotion.sequence.film.model import Film, Hypothesis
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
#: Patches are followed through so many frames.
_FOLLOWED = 12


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
    #: The part of the uncertainty that comes from the fit alone.
    precision: np.ndarray
    #: Whether a second motion in the view is nearly as plausible.
    is_contested: bool
    #: Whether the scene stands still, and `fixed_pattern` would choose that second motion.
    may_be_dust: bool
    #: How far even the stiller parts of the aligned film move, in pixels.
    deformation: float


def shown(found: Sequence[Located], may_be_noise: Sequence[bool]) -> np.ndarray:
    """Which frames show what the others do."""
    heights, costs = np.array([(x.peak.certainty, x.peak.cost) for x in found]).T
    # Searching and fitting lift noise by a few standard errors, so what may be noise needs more
    # proof if it shows the scene far more faintly than the other frames do.
    fainter = np.log(max(np.median(heights), 1) / 2 / heights.clip(1)).clip(0)
    present = heights.clip(0) ** 2 / 2 - costs > _ODDS * (1 + 2 * fainter * may_be_noise)
    # Frames of noise that were aligned to each other have some likeness, but none stands out.
    return present & (np.median(heights[present]) > SIGNIFICANT if present.any() else False)


def judged(choice: Choice, step: Step, ties: np.ndarray) -> Scene:
    """`ties` tells which frames match as well at another shift."""
    film, best, others, may_be_dust = choice
    shape, metric = film.setup.shape, film.setup.metric
    jackknife = step.jackknife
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

    # A frame is judged by its step from the better neighbour, not by the error that has added up.
    steps = np.diff(jackknife, axis=1)
    steps = np.pad(np.sum(steps @ metric * steps, axis=(0, 2)), 1, "edge")
    is_precise = np.minimum(steps[1:], steps[:-1]) < 4 * most
    statuses = np.where(is_precise, status.OK, status.UNDERDETERMINED).tolist()
    if step.weakest_direction() < verdict.WEAKEST / 2 or is_precise.mean() < 0.5:
        statuses = [status.UNDERDETERMINED] * len(film)
    elif ties.mean() > 0.5:
        statuses = [status.AMBIGUOUS] * len(film)
    finest = step.bands[0]
    deformation = _deformation(film, best)
    # No matrix is better than the scene is rigid.
    bias = doubt + (deformation * np.linspace(0, 1, len(film))) ** 2
    return Scene(
        frames=film.times,
        matrices=denoised(best.matrices, jackknife, film.setup),
        status=statuses,
        uncertainty=np.sqrt(variance + bias),
        covariance=covariance,
        inlier_share=finest.inlier_share,
        residual=finest.residual,
        precision=np.sqrt(variance),
        is_contested=is_contested,
        may_be_dust=may_be_dust,
        deformation=deformation,
    )


def _deformation(film: Film, motion: Hypothesis) -> float:
    """How far three quarters of the places that can be followed move in the aligned film."""
    band, radius = film.bands[film.searched], 4
    values = band.values - motion.layers.get(film.searched, 0)
    to_band = band.from_frame @ motion.matrices
    places = maps.project(
        np.linalg.inv(motion.matrices[len(film) // 2]), maps.grid(film.setup.shape, 14)
    )
    chosen = np.unique(np.linspace(0, len(film) - 1, _FOLLOWED).round().astype(int))
    travel, followed = np.zeros_like(places), np.zeros(len(places))
    for a, b in pairwise(chosen):
        step, centres = to_band[b] @ np.linalg.inv(to_band[a]), maps.project(to_band[a], places)
        shifts, _, likeness = band.engine.track_patches(
            values[a], values[b], step, centres, np.zeros_like(places), radius, 6
        )
        # A patch that stays with the sensor is none of the scene's.
        on_sensor = np.hypot(*(maps.project(step, centres + shifts) - centres).T)
        is_followed = (likeness > 0.7) & (on_sensor > np.hypot(*shifts.T) / 3)
        travel[is_followed] += shifts[is_followed]
        followed += is_followed
    lengths = np.hypot(*travel[followed > 0.8 * (len(chosen) - 1)].T)
    if len(lengths) <= 8:
        return 0.0
    # Noise and changes of brightness move a patch by up to half a pixel too.
    return max(float(np.quantile(lengths, 0.25)) - 0.5, 0) * 2**film.searched
