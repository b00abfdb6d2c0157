"""The first pass: keypoints of each picture that shows a new view.

A video's frames mostly show the view of the one before. Such a frame is only tied to its keyframe.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.search.keypoints import Keypoints
from napari_egomotion.solver.ties import Ties, is_unique, tie_points
from napari_egomotion.stacks.stack import entry_point_of

_BLOCK_FRAMES = 24
#: A view is new when it has moved by this share of its shorter side.
_NEW_VIEW = 0.2
#: A frame's step may differ from the last one by this share of its longer side.
_JERK = 0.04
#: Dust and text match too, so one view needs this share of the patches.
_SAME_VIEW = 0.7


class Look(NamedTuple):
    """A keyframe has `keypoints`, and any other frame has `ties` from its `keyframe`."""

    keyframe: int
    keypoints: Keypoints | None = None
    ties: Ties | None = None
    #: The likeliest reason, should it match nothing.
    defect: str = ""


def pair_model(setup: Setup) -> str:
    """Pairs are free to tilt, so that a model that is too simple shows in the residuals."""
    return "translation" if setup.settings.model == "translation" else "homography"


def look_at(frames: Frames, setup: Setup, monitor: Monitor) -> list[Look]:
    starts = sorted(
        {entry_point_of(frames.stack, t) for t in range(0, len(frames), _BLOCK_FRAMES)} | {0}
    )
    blocks = [range(*ends) for ends in pairwise([*starts, len(frames)])]
    tasks = [delayed(_look)(frames.reader(block), block, setup, monitor) for block in blocks]
    return [look for looks in run(tasks, monitor, map(len, blocks)) for look in looks]


def _look(read: Reader, block: range, setup: Setup, monitor: Monitor) -> list[Look]:
    looks: list[Look] = []
    key: _Keyframe | None = None
    for frame in block:
        picture = setup.picture(read(frame))
        if key and (ties := key.follow(picture)):
            looks.append(Look(key.frame, ties=ties))
        else:
            key = _Keyframe(frame, picture, pair_model(setup))
            looks.append(Look(frame, key.keypoints, defect=picture.defect))
        monitor.tick(1)
    return looks


class _Keyframe:
    def __init__(self, frame: int, picture: Picture, model: str) -> None:
        self.frame, self.keypoints = frame, Keypoints(picture, upright=model == "translation")
        self._picture, self._model = picture, model
        self._latest = self._step = np.eye(3)

    def follow(self, picture: Picture) -> Ties | None:
        """The ties to the next frame, if that still shows this view."""
        both, shape = (self._picture, picture, self.keypoints), picture.shape
        ties = tie_points(*both, self._step @ self._latest, self._model, _JERK * max(shape))
        if not ties or maps.distance(ties.matrix, np.eye(3), shape) > _NEW_VIEW * min(shape):
            return None
        self._latest, self._step = ties.matrix, ties.matrix @ np.linalg.inv(self._latest)
        is_sound = is_one_view(ties, self._picture, picture) and is_unique(ties, *both, self._model)
        return ties if is_sound else None


def is_one_view(ties: Ties, first: Picture, second: Picture) -> bool:
    # A blank tile has nothing but dust, all of which a tile with a sample shows as well.
    return ties.share >= _SAME_VIEW and first.contrast / 2 < second.contrast < 2 * first.contrast
