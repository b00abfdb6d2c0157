"""Following the surface under a poster, with the scene's motion where that cannot be seen.

The scene's motion says where to look in each frame, and undoes its turn and zoom. What is left is
measured against the drawn frame alone, so errors do not add up.
"""

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Offsets, offsets_of
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.wording import name_frames
from napari_egomotion.render.poster.placement import (
    SQUARE,
    corner_turns,
    from_frame,
    onto,
    share_in_view,
)
from napari_egomotion.render.poster.surroundings import Window
from napari_egomotion.sequence.frames import Frames
from napari_egomotion.sequence.one_frame import measured_channel
from napari_egomotion.sequence.region import RegionTemplate, matches_near, planes_in_order
from napari_egomotion.sequence.tasks.monitor import Monitor, Progress
from napari_egomotion.solver import status
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.stacks.stack import Stack, stack_label

#: The surface is taken to go on for this share of the poster's size, and to be so many pixels wide.
_MARGIN, _LEAST_SIDE = 0.05, 56
#: Trust fades as the poster leaves, and ends when this share of what was drawn is left in view.
_LEAST_VIEW = 0.5
#: The least correlation of a match where the surface was expected, and of one further away.
_ALIKE_NEAR, _ALIKE_FAR = 0.6, 0.85
#: In pixels: no measurement is surer, and no surface steadier against the scene.
_FINEST = 0.01
#: A slide shows from this share of the poster's size, while this share of the poster is in view.
_SLIDE, _MOSTLY = 0.02, 0.75
#: Over so many frames, the surface's steady move against the scene stands out of the noise.
_BASELINE = 10


def follow_plane(
    stack: Stack, motion: Motion, corners: np.ndarray, frame: int, progress: Progress | None
) -> tuple[np.ndarray, str]:
    """(T, 3, 3) placements of the poster with these (x, y) corners in the straight `frame`.

    With them comes a warning where the poster may slide, or else an empty string.
    """
    frames = Frames(stack, measured_channel(stack, motion))
    shape, scene = stack.frame_shape, from_frame(motion, frame)
    first, last = np.flatnonzero(motion.segments == motion.segments[frame])[[0, -1]]
    monitor = Monitor(progress, int(last - first))
    _, plane = next(planes_in_order(frames, range(frame, frame + 1), monitor))
    bend = bend_of(motion)
    surface = _Surface(plane, offsets_of(bend, frame), corners, motion.settings.engine)
    # Seen from the drawn frame, the corners move only by what the scene's motion misses.
    offsets, weights = np.zeros((len(stack), 4, 2)), np.zeros(len(stack))
    whole = max(share_in_view(onto(corners), shape), 1e-9)
    for order in (range(frame + 1, last + 1), range(frame - 1, first - 1, -1)):
        latest = onto(corners)
        for t, plane in planes_in_order(
            frames, order if surface.has_texture else range(0), monitor
        ):
            monitor.tick(1)
            shown = min(share_in_view(scene[t] @ latest, shape) / whole, 1)
            if shown <= _LEAST_VIEW:
                continue
            if not (found := surface.find(plane, offsets_of(bend, t), scene[t] @ latest)):
                continue
            moved = maps.project(latest @ found[0], SQUARE)
            if (corner_turns(moved) > 0).all():
                fade = (shown - _LEAST_VIEW) / (1 - _LEAST_VIEW)
                offsets[t], weights[t] = moved - corners, fade**4 / max(found[1], _FINEST) ** 2
                latest = onto(moved)
    if not weights.any():
        raise ValueError(
            f"The surface under the poster in frame {frame} of {stack_label(stack)} was found in "
            "no other frame. Put the corners around more texture, or follow the scene instead."
        )
    weights[frame] = _FINEST**-4
    offsets = _bridged(offsets, weights)
    placements = scene @ np.array([onto(corners + offset) for offset in offsets])
    errors = _expected_errors(offsets, weights)
    is_shown = (motion.segments == motion.segments[frame]) & motion.usable
    is_shown &= share_in_view(placements, shape) / whole > _MOSTLY
    limit = max(1.0, _SLIDE * float(np.ptp(corners, axis=0).max()))
    if not len(loose := np.flatnonzero(is_shown & (errors > limit))):
        return placements, ""
    return placements, (
        f"The poster may slide or shear in {name_frames(loose)}: its surface is hidden there, or "
        "is not one plane. Put the corners on a flat part that nothing stands before."
    )


def _expected_errors(offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(T,), in pixels. Parallax adds up steadily, so across a gap it grows at its usual pace."""
    times, seen = np.arange(len(weights)), np.flatnonzero(weights)
    later = seen[np.searchsorted(seen, seen + _BASELINE).clip(max=len(seen) - 1)]
    moves = np.linalg.norm(offsets[later] - offsets[seen], axis=2).max(axis=1)
    pace = moves.sum() / (later - seen).sum()
    after = np.searchsorted(seen, times)
    nearest = seen[np.clip([after - 1, after], 0, len(seen) - 1)]
    return np.asarray(pace * np.abs(nearest - times).min(axis=0))


class _Surface:
    """What the drawn frame shows under the poster."""

    def __init__(
        self, plane: np.ndarray, offsets: Offsets | None, corners: np.ndarray, engine: str
    ) -> None:
        drawn, self._engine = onto(corners), get_engine(engine)
        self._window = window = Window(drawn)
        mask = _mask(maps.project(np.linalg.inv(window.to_poster), SQUARE), window.shape)
        picture = Picture(window.view(plane, drawn, offsets)[..., 0], self._engine, mask)
        self.has_texture = not picture.is_flat and bool(np.isfinite(picture.levels[0]).any())
        if self.has_texture:
            self._template = RegionTemplate(picture, "homography")

    def find(
        self, plane: np.ndarray, offsets: Offsets | None, expected: np.ndarray
    ) -> tuple[np.ndarray, float] | None:
        """The map of the unit square that corrects a placement, and its uncertainty in pixels."""
        window, template = self._window, self._template
        picture = Picture(window.view(plane, expected, offsets)[..., 0], self._engine)
        if picture.is_flat:
            return None
        # `places` is a generator: the wider search costs nothing until it is needed.
        near, far = [np.eye(3)], template.places(picture, np.eye(3))
        for starts, least in ((near, _ALIKE_NEAR), (far, _ALIKE_FAR)):
            for match in matches_near(template, picture, list(starts)):
                if match.status == status.OK and match.fit.correlation > least:
                    correction = (
                        window.to_poster @ match.fit.matrix @ np.linalg.inv(window.to_poster)
                    )
                    return correction, match.fit.uncertainty * window.step
        return None


def _mask(corners: np.ndarray, shape: Shape) -> np.ndarray:
    """True under the poster and a little around it."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    sides = np.roll(corners, -1, axis=0) - corners
    lengths = np.hypot(*sides.T)
    inside = np.ones(shape, bool)
    for (x0, y0), (dx, dy), depth in zip(
        corners, sides / lengths[:, None], np.roll(lengths, 1), strict=True
    ):
        inside &= dx * (y - y0) - dy * (x - x0) > -max(_MARGIN * depth, (_LEAST_SIDE - depth) / 2)
    return inside


def _bridged(offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The likeliest random walk, given (T, 4, 2) offsets and the inverses of their variances.

    It keeps to sure offsets, smooths doubtful ones, crosses gaps in a line and rests at the ends.
    """
    from scipy.linalg import solveh_banded

    values = offsets.reshape(len(offsets), -1)
    steps = np.diff(values, axis=0)[(weights[1:] > 0) & (weights[:-1] > 0)]
    variance = float(np.mean(steps**2)) if len(steps) else 0.0
    stiffness = 1 / max(variance, _FINEST**2)
    bands = np.array([np.full(len(weights), -stiffness), weights + 2 * stiffness])
    bands[1, [0, -1]] -= stiffness
    return np.reshape(solveh_banded(bands, weights[:, None] * values), offsets.shape)
