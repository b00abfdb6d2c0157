"""The stage for pictures in any order: from looks to links to poses, and so to a `Motion`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.motion.formats.control_points import Control
from napari_egomotion.sequence.overlaps import survey
from napari_egomotion.sequence.overlaps.adjustment import Adjustment
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.looks import Look, look_at
from napari_egomotion.sequence.overlaps.mapping import (
    Mapped,
    control_of,
    mapped,
    with_control_system,
)
from napari_egomotion.sequence.overlaps.network import Network, Piece
from napari_egomotion.sequence.overlaps.panorama import panorama_fields
from napari_egomotion.sequence.overlaps.poses import Cameras, Poses, Rotations
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status
from napari_egomotion.solver.ties import Ties
from napari_egomotion.stacks.stack import whereabouts

#: The shares of the time that go to looking, to linking by look, and to linking by prediction.
_LOOKING, _LINKING, _PREDICTING = 0.2, 0.4, 0.15
#: A model is too simple if it leaves this many pixels that noise does not explain.
_UNDERFIT = 1.0
#: Ground is flat if one plane leaves fewer pixels than this that noise does not explain.
_FLAT = 0.2
#: The ties of one link leave a frame this many times less noisy than one of them is.
_AVERAGED = 4


class _Quality(NamedTuple):
    """For each frame, the mean over its links. NaN where it has none."""

    #: In pixels: how far the two sightings of a tie lie apart, and what noise alone would leave.
    misfit: np.ndarray
    noise: np.ndarray
    inlier_share: np.ndarray
    residual: np.ndarray

    @property
    def unexplained(self) -> np.ndarray:
        """What relief, or a model that is too simple, adds to the misfit."""
        return np.sqrt((self.misfit**2 - self.noise**2).clip(0))


def place_all(state: State) -> State:
    control = control_of(state)
    state = with_control_system(state, control)
    looks = look_at(state.frames, state.setup, state.monitor.part(_LOOKING, len(state.frames)))
    network = Network(state, looks)
    network.link_by_look(_LINKING)
    return _with_motion(state, network, network.adjusted(_PREDICTING), control)


def _with_motion(state: State, network: Network, piece: Piece, control: Control | None) -> State:
    looks, held = network.looks, network.keys[piece.members]
    keyframes = np.array([look.keyframe for look in looks])
    placed = np.isin(keyframes, held)
    placed &= placed.sum() > 1
    # Every frame starts from its keyframe's pose, or from that of the nearest one that was placed.
    nearest = _nearest(keyframes, held)
    followers = {(x.keyframe, t): x.ties for t, x in enumerate(looks) if x.ties and placed[t]}
    poses = piece.poses.taken(nearest)
    if isinstance(poses, Cameras):
        # A follower has no fix of its keyframe's.
        poses = replace(
            poses, fixes=np.where(np.isin(range(len(looks)), held)[:, None], poses.fixes, np.nan)
        )
    if followers:
        adjustment = Adjustment(poses, followers, free=placed & (keyframes != range(len(looks))))
        poses = adjustment.solve(state.monitor.tick, reach=max(state.setup.shape) / 4)

    reference = state.settings.reference
    reference = int(placed.argmax()) if reference is None else reference
    draws = Adjustment(piece.poses, piece.links).draws(nearest[reference]) if piece.links else []
    links = {(held[i], held[j]): ties for (i, j), ties in piece.links.items()}
    quality = _quality_of(poses, links | followers)
    loose = looseness(piece.poses, draws, list(piece.links), state.setup.shape)[nearest]
    uncertainty = np.sqrt(loose**2 + (quality.noise / _AVERAGED) ** 2 + quality.unexplained**2)
    found = None
    if isinstance(poses, Cameras):
        frames = np.flatnonzero(placed)
        found = _mapped(state, poses, frames, links | followers, control, quality)
        poses = found.cameras
        uncertainty = np.hypot(loose, quality.noise / _AVERAGED) if found.terrain else uncertainty
    uncertainty[reference] = 0
    motion = replace(
        state.motion,
        matrices=_matrices(poses, reference, state.setup.settings.model),
        status=_statuses(looks, placed, network.keys[sorted(network.ambiguous)]),
        reference=reference,
        uncertainty=np.where(placed, uncertainty, np.nan),
        inlier_share=quality.inlier_share,
        residual=quality.residual,
    )
    if found:
        epsg = control.epsg if control else whereabouts(state.frames.stack).epsg
        fields = survey.survey_fields(
            found.cameras, placed, reference, quality.misfit, state, epsg, found.terrain
        )
        fields["ground"] = replace(fields["ground"], control=found.control)
        remarks = *survey.survey_remarks(found.cameras, draws, state), *found.remarks
        return replace(state, motion=replace(motion, **fields), remarks=(*state.remarks, *remarks))
    if isinstance(poses, Rotations):
        motion = replace(motion, **panorama_fields(poses, placed, reference, quality.misfit))
        return replace(state, motion=motion)
    is_too_simple = placed.any() and np.median(quality.unexplained[placed]) > _UNDERFIT
    return replace(state, motion=motion, advice=_advice(state) if is_too_simple else "")


def _mapped(
    state: State,
    cameras: Cameras,
    frames: np.ndarray,
    links: dict[Pair, Ties],
    control: Control | None,
    quality: _Quality,
) -> Mapped:
    """With a camera for every frame. Those that were not placed get the nearest that was."""
    if len(frames) < 2:
        return Mapped(cameras)
    altitudes = whereabouts(state.frames.stack).altitudes
    if altitudes is not None and len(frames) > len(altitudes) / 2:
        is_placed = np.isin(range(len(altitudes)), frames)
        cameras = survey.with_altitudes(cameras, np.where(is_placed, altitudes, np.nan))
    number = dict(zip(frames.tolist(), range(len(frames)), strict=True))
    own = {(number[i], number[j]): ties for (i, j), ties in links.items()}
    is_flat = bool(np.quantile(quality.unexplained[frames], 0.75) < _FLAT)
    found = mapped(state, cameras.taken(frames), frames, own, control, is_flat=is_flat)
    nearest = _nearest(np.arange(len(cameras.centres)), frames)
    return found._replace(cameras=found.cameras.taken(nearest))


def _nearest(frames: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each frame, the index of the nearest one `among` these, which are in order."""
    return np.rint(np.interp(frames, among, np.arange(len(among)))).astype(int)


def _matrices(poses: Poses, reference: int, model: str) -> np.ndarray:
    matrices = models.conformed(poses.matrices @ np.linalg.inv(poses.matrices[reference]), model)
    matrices[reference] = np.eye(3)
    return matrices


def _statuses(looks: list[Look], placed: np.ndarray, ambiguous: np.ndarray) -> tuple[str, ...]:
    reasons = [
        status.AMBIGUOUS if look.keyframe in ambiguous else looks[look.keyframe].defect
        for look in looks
    ]
    return tuple(np.where(placed, status.OK, reasons))


def _advice(state: State) -> str:
    richer = "" if state.settings.model == "homography" else "a richer model, or "
    return (
        f"The {state.settings.model} model does not fit these overlaps. Try {richer}"
        'model="survey" for photographs of the ground, or "panorama" if the camera only turned.'
    )


def _quality_of(poses: Poses, links: Mapping[Pair, Ties]) -> _Quality:
    sums, counts = np.zeros((len(poses.matrices), 4)), np.zeros((len(poses.matrices), 1))
    if links:
        adjustment = Adjustment(poses, links)
        shares, dissimilarity = np.array([(x.share, x.dissimilarity) for x in links.values()]).T
        residuals = np.sqrt(2 * dissimilarity.clip(0))
        figures = np.column_stack([adjustment.misfits(), adjustment.noises(), shares, residuals])
        weights = np.array([[len(x.first)] for x in links.values()])
        for ends in np.array(list(links)).T:
            np.add.at(sums, ends, weights * figures)
            np.add.at(counts, ends, weights)
    return _Quality(*(sums / np.where(counts, counts, np.nan)).T)


def looseness(poses: Poses, draws: list[Poses], links: list[Pair], shape: maps.Shape) -> np.ndarray:
    """How far each picture moves among the solutions that its ties allow, in pixels.

    That is against the reference. For a camera it is against the firmest neighbour.
    """
    if not draws:
        return np.zeros(len(poses.matrices))
    own, others = np.arange(len(poses.matrices)), None
    if isinstance(poses, Rotations):
        own, others = np.vstack([links, np.flip(links, axis=1)]).T

    def seen(poses: Poses) -> np.ndarray:
        matrices = poses.matrices
        return matrices if others is None else matrices[own] @ np.linalg.inv(matrices[others])

    back = np.linalg.inv(seen(poses))
    moves = [maps.distance(seen(draw) @ back, np.eye(3), shape) ** 2 for draw in draws]
    least = np.full(len(poses.matrices), np.inf)
    np.minimum.at(least, own, np.sqrt(np.mean(moves, axis=0)))
    return least
