"""The motion of the largest area, where a sharp foreground would outvote it pixel by pixel."""

from functools import lru_cache

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search import patch_motion

_TRIALS = 96
_TRACKED = 0.7
#: A patch agrees with a motion if it lies this near it, in pixels of the finest level tracked.
_NEAR = 0.5


def largest_area(
    template: Template, picture: Picture, matrix: np.ndarray, level: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The map near `matrix` that most cells follow, and those cells. Each cell has one vote."""
    coarsest = min(len(template.picture.levels), len(picture.levels)) - 1
    # A patch should fill a good part of its cell.
    cell = template.columns[1] - template.columns[0]
    finest = min(max(level, int(np.log2(max(cell / 16, 1)))), coarsest)
    levels = range(min(finest + 3, coarsest), finest - 1, -1)
    found = patch_motion.track(template.picture, picture, matrix, template.centres, levels)
    cells = np.flatnonzero(found.correlation > _TRACKED)
    # A turn is linear only together with a zoom.
    basis = models.BASES["similarity" if template.model == "rigid" else template.model]
    size = basis.shape[1]
    if len(cells) < size + 2:
        return None

    before = maps.project(template.to_unit, template.centres[cells])
    moves = found.shifts[cells] * np.diag(template.to_unit)[:2]
    design = template.cell_motions[cells].copy()
    design[:, :, 6:] -= moves[:, :, None] * before[:, None, :]  # Exact for a homography.
    design = design @ basis
    # A patch on a straight edge votes only across it.
    strength = np.trace(found.information[cells], axis1=1, axis2=2)
    shape = 2 * found.information[cells] / strength[:, None, None]
    weighted = design.swapaxes(1, 2) @ shape
    normals, gradients = weighted @ design, (weighted @ moves[:, :, None])[..., 0]
    ridge = 1e-6 * np.eye(size)
    limit = (_NEAR * 2**finest / template.radius) ** 2

    def solved(weights: np.ndarray) -> np.ndarray:
        normal = (weights @ normals.reshape(len(cells), -1)).reshape(-1, size, size) + ridge
        return np.linalg.solve(normal, (weights @ gradients)[..., None])[..., 0]

    def closeness(trials: np.ndarray) -> np.ndarray:
        x, y = trials @ design[:, 0].T - moves[:, 0], trials @ design[:, 1].T - moves[:, 1]
        squares = shape[:, 0, 0] * x * x + 2 * shape[:, 0, 1] * x * y + shape[:, 1, 1] * y * y
        return np.maximum(1 - squares / (4 * limit), 0) ** 2

    # Trials draw corners rather than edges, which fix too little.
    keys = _draws(template.cell_count)[:, cells] / (np.linalg.det(shape) + 0.05)
    drawn = keys <= np.partition(keys, size // 2, axis=1)[:, [(size - 1) // 2]]
    votes = closeness(solved(drawn.astype(float)))
    votes = votes[np.argsort(-votes.sum(axis=1), kind="stable")[:12]]
    for _ in range(4):
        trials = solved(votes)
        votes = closeness(trials)
    best = votes.sum(axis=1).argmax()
    members = np.zeros(template.cell_count, bool)
    members[cells] = votes[best] > 0.5
    small = np.eye(3) + np.append(basis @ trials[best], 0).reshape(3, 3)
    winner = matrix @ template.from_unit @ small @ template.to_unit
    if members.sum() < size + 2 or not template.is_plausible(winner):
        return None
    return template.conform(winner), members


@lru_cache(maxsize=8)
def _draws(count: int) -> np.ndarray:
    return np.random.default_rng(0).exponential(size=(_TRIALS, count))
