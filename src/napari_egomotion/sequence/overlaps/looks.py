"""The first pass: keypoints of each picture that shows a new view.

A video's frames mostly show the view of the one before. Such a frame is only tied to its keyframe.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.search.keypoints import Keypoints
from napari_egomotion.solver.ties import Ties, tie_points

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


def pair_model(recipe: Recipe) -> str:
    """Pairs are free to tilt, so that a model that is too simple shows in the residuals."""
    return "translation" if recipe.settings.model == "translation" else "homography"


def look_at(frames: Frames, recipe: Recipe, monitor: Monitor) -> list[Look]:
    starts = sorted({frames.entry_point(t) for t in range(0, len(frames), _BLOCK_FRAMES)} | {0})
    blocks = [range(*ends) for ends in pairwise([*starts, len(frames)])]
    tasks = [delayed(_look)(frames.reader(block), block, recipe, monitor) for block in blocks]
    return [look for looks in run(tasks, monitor, map(len, blocks)) for look in looks]


def _look(read: Reader, block: range, recipe: Recipe, monitor: Monitor) -> list[Look]:
    model, reach = pair_model(recipe), _JERK * max(recipe.shape)
    looks: list[Look] = []
    key: tuple[int, Picture, Keypoints] | None = None
    matrix = step = np.eye(3)
    for frame in block:
        picture = recipe.picture(read(frame))
        ties = key and tie_points(key[1], picture, key[2], step @ matrix, model, reach)
        if key and ties and not is_one_view(ties, key[1], picture):
            ties = None
        step = ties.matrix @ np.linalg.inv(matrix) if ties else np.eye(3)
        moved = maps.distance(ties.matrix, np.eye(3), recipe.shape) if ties else np.inf
        if key and ties and moved < _NEW_VIEW * min(recipe.shape):
            looks.append(Look(key[0], ties=ties))
            matrix = ties.matrix
        else:
            key = frame, picture, Keypoints(picture, upright=model == "translation")
            looks.append(Look(frame, key[2], defect=picture.defect))
            matrix = np.eye(3)
        monitor.tick(1)
    return looks


def is_one_view(ties: Ties, first: Picture, second: Picture) -> bool:
    # A blank tile has nothing but dust, all of which a tile with a sample shows as well.
    return ties.share >= _SAME_VIEW and first.contrast / 2 < second.contrast < 2 * first.contrast
