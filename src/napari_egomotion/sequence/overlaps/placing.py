"""The stage for pictures in any order: from looks to links to poses, and so to a `Motion`."""

from dataclasses import replace

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.sequence.overlaps import survey
from napari_egomotion.sequence.overlaps.adjustment import Adjustment
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.looks import Look, look_at
from napari_egomotion.sequence.overlaps.network import Network
from napari_egomotion.sequence.overlaps.poses import Cameras, Poses
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.running import one_blas_thread
from napari_egomotion.solver import status
from napari_egomotion.solver.ties import Ties

#: The shares of the time that go to looking, to linking by look, and to linking by prediction.
_LOOKING, _LINKING, _PREDICTING = 0.25, 0.4, 0.3
#: A model is too simple if it leaves this many pixels that noise does not explain.
_UNDERFIT = 1.0


def place_all(state: State) -> State:
    with one_blas_thread():
        return _placed(state)


def _placed(state: State) -> State:
    count, recipe = len(state.frames), state.recipe
    looks = look_at(state.frames, recipe, state.monitor.part(_LOOKING, count))
    keys = np.array([t for t, look in enumerate(looks) if look.keyframe == t])
    places = state.frames.stack._places
    places = np.full((count, 2), np.nan) if places is None else places
    network = Network(state, looks, keys, places[keys])
    network.link_by_look(_LINKING)
    members, poses, adjustment = network.adjusted(_PREDICTING)

    # Every frame starts from its keyframe's pose, or from that of the nearest one that was placed.
    keyframes, held = np.array([look.keyframe for look in looks]), keys[members]
    nearest = np.rint(np.interp(keyframes, held, np.arange(len(held)))).astype(int)
    placed = np.isin(keyframes, held)
    placed &= placed.sum() > 1
    reference = state.settings.reference
    reference = int(placed.argmax()) if reference is None else reference
    draws = adjustment.draws(int(nearest[reference])) if adjustment else []
    links = {(keys[i], keys[j]): x for (i, j), x in network.links.items() if placed[keys[i]]}
    of_frames = _followed(poses.taken(nearest), looks, placed, state)
    links |= {(x.keyframe, t): x.ties for t, x in enumerate(looks) if x.ties and placed[t]}
    misfit, noise, share, residual = _figures(of_frames, links, count)
    unexplained = np.sqrt((misfit**2 - noise**2).clip(0))
    loose = np.hypot(_looseness(poses, draws, links, held, recipe.shape)[nearest], noise / 4)

    matrices = of_frames.matrices.copy()
    guesses = network.by_stage(members, poses)[np.searchsorted(keys, keyframes)]
    guessed = ~placed & np.isfinite(guesses).all(axis=(1, 2))
    matrices[guessed] = guesses[guessed]
    matrices = models.conformed(
        matrices @ np.linalg.inv(matrices[reference]), recipe.settings.model
    )
    matrices[reference] = np.eye(3)
    uncertainty = np.hypot(loose, unexplained)
    uncertainty[reference] = 0
    torn = keys[sorted(network.ambiguous)]
    reasons = [status.AMBIGUOUS if t in torn else looks[t].defect for t in keyframes]
    motion = replace(
        state.motion,
        matrices=matrices,
        status=tuple(np.where(placed, status.OK, reasons)),
        reference=reference,
        uncertainty=np.where(placed, uncertainty, np.nan),
        inlier_share=share,
        residual=residual,
    )
    if isinstance(of_frames, Cameras):
        motion = replace(
            motion, **survey.survey_fields(of_frames, placed, reference, misfit, state)
        )
        remarks = survey.survey_remarks(of_frames, draws, state)
        return replace(state, motion=motion, remarks=(*state.remarks, *remarks))
    is_too_simple = placed.any() and np.median(unexplained[placed]) > _UNDERFIT
    return replace(state, motion=motion, advice=_advice(state) if is_too_simple else "")


def _followed(poses: Poses, looks: list[Look], placed: np.ndarray, state: State) -> Poses:
    """The poses, with each frame between the keyframes moved from its keyframe's to its own."""
    links = {(x.keyframe, t): x.ties for t, x in enumerate(looks) if x.ties and placed[t]}
    if not links:
        return poses
    adjustment = Adjustment(
        poses, links, free=np.isin(np.arange(len(looks)), [t for _, t in links])
    )
    return adjustment.solve(state.monitor.tick, reach=max(state.recipe.shape) / 4)


def _figures(poses: Poses, links: dict[Pair, Ties], count: int) -> np.ndarray:
    """(4, frames): the mean over each frame's links of their misfit, noise, share and residual."""
    sums, counts = np.zeros((count, 4)), np.zeros((count, 1))
    if links:
        adjustment = Adjustment(poses, links)
        shares, unlikeness = np.array([(x.share, x.unlikeness) for x in links.values()]).T
        residuals = np.sqrt(2 * unlikeness.clip(0))
        figures = np.column_stack([adjustment.misfits(), adjustment.noises(), shares, residuals])
        weights = np.array([[len(x.first)] for x in links.values()])
        for ends in np.array(list(links)).T:
            np.add.at(sums, ends, weights * figures)
            np.add.at(counts, ends, weights)
    return (sums / np.where(counts, counts, np.nan)).T


def _looseness(
    poses: Poses, draws: list[Poses], links: dict[Pair, Ties], held: np.ndarray, shape: maps.Shape
) -> np.ndarray:
    """How far the ties leave each keyframe free to move, in pixels.

    That is from the reference. A map has none, so there it is from the nearest linked keyframes.
    """
    if not draws:
        return np.zeros(len(held))
    own, others = np.arange(len(held)), np.zeros(0, int)
    if isinstance(poses, Cameras):
        pairs = np.searchsorted(held, [pair for pair in links if np.isin(pair, held).all()])
        own, others = np.vstack([pairs, pairs[:, ::-1]]).T

    def seen(poses: Poses) -> np.ndarray:
        matrices = poses.matrices
        return matrices[own] @ np.linalg.inv(matrices[others]) if len(others) else matrices

    back = np.linalg.inv(seen(poses))
    moves = [maps.distance(seen(draw) @ back, np.eye(3), shape) ** 2 for draw in draws]
    least = np.full(len(held), np.inf)
    np.minimum.at(least, own, np.sqrt(np.mean(moves, axis=0)))
    return least


def _advice(state: State) -> str:
    richer = "" if state.settings.model == "homography" else "a richer model, or "
    return (
        f"The {state.settings.model} model does not fit these overlaps. Try {richer}"
        'model="survey" for photographs of the ground.'
    )
