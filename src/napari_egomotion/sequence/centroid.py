"""Following a cell that changes its shape, by mean shift in a picture or in a volume.

After Comaniciu and Meer (2002), with a flat kernel. A pixel weighs as much as it stands out from
its surroundings, brighter or darker. Places are in the order of the array's axes.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.frames import Frames
from napari_egomotion.sequence.region import planes_in_order
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.volumes import has_depth
from napari_egomotion.solver import status
from napari_egomotion.stacks.stack import stack_label

#: In radii of the kernel: how far the surroundings reach, and the cell may go in one step.
_AROUND, _STEP = 3.0, 2.0
#: A mask shows one object if its pixels weigh this many times as much as those around it.
_DISTINCT = 2.0
#: A cell is lost if its mass changes by more than this factor from that of the frames before.
_CHANGE = 2.5
#: Or if its look changes so many times as much as usual, as when something rigid vanishes.
_ABRUPT = 10.0
#: A cell that was lost is sought for so many frames. Later, what comes by may be another.
_PATIENCE = 5
#: The centroid is taken if matching loses more than this share of the frames that have one.
_LOST = 0.15
#: The error is how far a kernel of this many radii puts the centroid.
_OTHER = 1.3
#: The kernel is this much wider than the cell, which is no disc.
_LOOSE = 1.25


class _Surroundings:
    def __init__(self, image: np.ndarray, place: np.ndarray, radii: np.ndarray) -> None:
        self.radii, self.shape = radii, image.shape
        self.first = np.floor(place - _AROUND * radii).clip(0).astype(int)
        ends = np.ceil(place + _AROUND * radii).astype(int).clip(0) + 1
        part = np.array(image[tuple(map(slice, self.first, ends))], float)
        is_known = np.isfinite(part)
        part = np.where(is_known, part - np.median(part[is_known]) if is_known.any() else 0, 0)
        self._smooth = smooth = ndimage.gaussian_filter(part, 1, axes=(-2, -1))
        # The blur leaves about a third of what it removes of white noise.
        noise = 1.48 * np.median(np.abs(part - smooth)) / 3 if part.size else 0.0
        self.weights = (np.abs(smooth) - 2 * noise).clip(0)
        self.places = np.moveaxis(np.indices(part.shape), 0, -1) + self.first

    def kernel(self, place: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """An ellipsoid with an edge one pixel soft, so that steps need not be whole pixels."""
        distance = np.linalg.norm((self.places - place) / (scale * self.radii), axis=-1)
        return np.asarray(((1 - distance) * self.radii[-1] + 0.5).clip(0, 1))

    def mass(self, place: np.ndarray) -> float:
        return float(np.sum(self.weights * self.kernel(place)))

    def mode(self, place: np.ndarray, scale: float = 1.0) -> np.ndarray:
        for _ in range(50):
            weights = self.weights * self.kernel(place, scale)
            if not weights.any():
                break
            before, place = place, np.tensordot(weights, self.places, weights.ndim) / weights.sum()
            if np.abs(place - before).max() < 0.01:
                break
        return place

    def look(self, place: np.ndarray) -> np.ndarray:
        """A coarse picture of what lies around, as a unit vector: products are correlations."""
        steps = np.indices([9] * len(place)).reshape(len(place), -1).T / 4 - 1
        places = place + _OTHER * self.radii * steps - self.first
        values = ndimage.map_coordinates(self._smooth, places.T, order=1, mode="nearest")
        return np.asarray((values - values.mean()) / (values.std() * len(values) ** 0.5 + 1e-30))

    def radius(self, place: np.ndarray) -> float:
        """That of a disc with the cell's area, as seen along Z. A mask may be loose or tight."""
        weights = self.weights * self.kernel(place, 1.5)
        weights = weights.max(axis=0) if weights.ndim == 3 else weights
        # As a width at half maximum, with a maximum that no single pixel sets.
        level = np.quantile(weights, 0.75, weights=weights, method="inverted_cdf") / 2
        parts = ndimage.label(weights > level)[0].ravel()
        return float(np.sqrt(np.bincount(parts)[1:].max() / np.pi))

    def stands_out(self, place: np.ndarray) -> bool:
        inside = self.kernel(place)
        around = self.kernel(place, 2) - inside
        means = [np.sum(self.weights * x) / max(x.sum(), 1) for x in (inside, around)]
        return bool(means[0] > _DISTINCT * means[1])


class _Track(NamedTuple):
    places: np.ndarray
    errors: np.ndarray
    status: np.ndarray
    #: Whether the cell is where matching has put the region.
    is_matched: np.ndarray


def follow_centroid(state: State) -> State:
    """In place of the matches of a region, if that is one object and they lose it."""
    motion, stack, settings = state.motion, state.frames.stack, state.settings
    if state.mask is None or settings.mask_follows != "sample":
        return state
    frames = Frames(stack, settings.channel, has_slices=has_depth(stack, settings))
    track = _track(state, frames, state.mask)
    is_found = np.zeros(len(motion), bool) if track is None else track.status == status.OK
    if track is None or is_found.sum() < 2 or np.mean(~track.is_matched[is_found]) <= _LOST:
        if motion.usable.sum() > 1:
            return state
        raise ValueError(
            f"What the mask shows in frame {motion.reference} of {stack_label(stack)} could not be "
            "followed into any other frame. Draw it around one whole cell, or around more texture "
            "that keeps its shape."
        )
    known, reference = np.flatnonzero(is_found), settings.reference or 0
    moves = np.array(
        [
            np.interp(range(len(motion)), known, x[known])
            for x in (track.places - track.places[reference]).T
        ]
    )
    # Single frames give a rough figure, which those around steady.
    errors = np.sqrt(
        ndimage.uniform_filter1d(track.errors[known] ** 2, 7, axis=0).clip(0) + 0.05**2
    )
    uncertainty, z_uncertainty = np.full(len(motion), np.nan), np.full(len(motion), np.inf)
    uncertainty[known], z_uncertainty[known] = np.hypot(*errors.T[-2:]), errors[:, 0]
    uncertainty[reference] = z_uncertainty[reference] = 0
    unknown: dict[str, Any] = dict.fromkeys(
        ("segments", "inlier_share", "residual", "sample_motion"), np.empty(0)
    )
    motion = replace(
        motion,
        matrices=np.array([*map(maps.shift, moves[-1], moves[-2])]),
        status=tuple(track.status),
        uncertainty=uncertainty,
        reference=reference,
        camera_path=None,
        **unknown,
    )
    if len(moves) == 3:
        motion = replace(
            motion, z_shifts=moves[0], z_uncertainty=z_uncertainty, z_step=stack.z_step
        )
    state = replace(state, motion=motion, advice="", remarks=())
    if settings.model == "translation":
        return state
    return state.remark(
        "The cell changes its shape, so only the shift of its centroid was measured."
    )


def _track(state: State, frames: Frames, mask: np.ndarray) -> _Track | None:
    """None unless the mask shows one object."""
    motion, count, reference = state.motion, len(frames), state.settings.reference or 0
    _, image = next(planes_in_order(frames, range(reference, reference + 1), state.monitor))
    drawn = np.argwhere(mask)
    # Those of the ellipse with the same spread.
    start, radii = drawn.mean(axis=0), np.maximum(2 * drawn.std(axis=0), 2)
    if (radii > np.divide(mask.shape, _AROUND)).all():
        return None
    if image.ndim == 3:
        start, radii = _with_depth(image, mask, start, radii)
    around = _Surroundings(image, start, radii)
    if not around.mass(start):
        return None
    # A kernel larger than the cell would follow a brighter one that passes.
    radii = np.r_[radii[:-2], [max(_LOOSE * around.radius(start), 2)] * 2]
    around = _Surroundings(image, first := around.mode(start), radii)
    if not around.stands_out(first := around.mode(first)):
        return None
    track = _Track(
        np.tile(first, (count, 1)),
        np.zeros((count, len(first))),
        np.full(count, status.NO_MATCH, object),
        motion.usable.copy(),
    )
    matched = maps.project(motion.matrices, first[None, :-3:-1])[:, 0, ::-1]
    track.status[reference], mass, first_look = status.OK, around.mass(first), around.look(first)
    for order in (range(reference + 1, count), range(reference - 1, -1, -1)):
        last, usual, look, pace = reference, mass, first_look, np.inf
        for t, image in planes_in_order(frames, order, state.monitor):
            if (gap := abs(t - last)) > _PATIENCE:
                break
            around = _Surroundings(image, before := track.places[last], radii)
            place = around.mode(before)
            if around.mass(place) < usual / _CHANGE:
                # A wider kernel reaches a cell that has left this one.
                place = around.mode(around.mode(before, _STEP))
            own, step = around.mass(place), place - before
            change = 1 - around.look(place) @ look
            is_near = np.linalg.norm(step / radii) < _STEP and change < _ABRUPT * (pace + 0.02)
            if not around.weights.any() and not np.ptp(image):
                track.status[t] = status.BLANK
            elif np.hypot(*step[-2:]) > (state.settings.max_shift or np.inf) * gap:
                track.status[t] = status.TOO_FAR
            elif is_near and usual / _CHANGE < own < usual * _CHANGE:
                track.places[t], track.errors[t] = place, around.mode(place, _OTHER) - place
                track.status[t], last, usual = status.OK, t, 0.8 * usual + 0.2 * own
                look, pace = around.look(place), change if pace > 2 else 0.8 * pace + 0.2 * change
                there = _Surroundings(image, spot := np.r_[place[:-2], matched[t]], radii)
                track.is_matched[t] &= there.mass(spot) > usual / _CHANGE
    return track


def _with_depth(
    volume: np.ndarray, mask: np.ndarray, start: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A mask has no slices. The cell's are those around the one that stands out most."""
    values = np.nan_to_num(volume[:, mask].astype(float))
    profile = np.abs(values - np.median(values)).mean(axis=1)
    runs = ndimage.label(profile >= (profile.max() + profile.min()) / 2)[0]
    slices = np.flatnonzero(runs == runs[profile.argmax()])
    return np.r_[slices.mean(), start], np.r_[max(len(slices), 2), radii]
