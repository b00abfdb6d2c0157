"""Registering many pairs at once: robust Gauss-Newton steps through a pyramid of bands."""

from collections.abc import Sequence

import numpy as np

from napari_egomotion.geometry import models
from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.solver.dense.bands import Band
from napari_egomotion.solver.dense.blocks import TINY, cornerness, explained, over_patches
from napari_egomotion.solver.dense.normal_equations import block_equations, by_cell, ridged, weighed
from napari_egomotion.solver.engines.engine import Moments

#: A level ends after so many steps, or with one of under this many of its pixels.
_MOST_STEPS, _SETTLED = 5, 0.15
#: A step gains if it leaves less than this share of the residual.
_GAINS = 0.99
#: The gradients say nothing about a step of more of the level's pixels than this.
_LONGEST = 2.0
#: For `weighed`, before the last level and on it. Far from the answer, all regions vote evenly.
_SLACKS = 0.05, 0.002


def evidence(band: Band, fixed: int, moving: int, matrix: np.ndarray) -> float:
    """`register`'s score, discounted for stripes and for a small overlap, which match by chance."""
    to_band = band.from_frame @ matrix @ band.to_frame
    frames = band.warp(band.values[[moving, fixed]], np.array([to_band, np.eye(3)]), band.shape)
    s = Moments(*over_patches(np.array(band.moments(frames[:1], frames[1:]))))
    shares = explained(s.ff, s.tt, s.ft) * cornerness(s.xx, s.xy, s.yy)
    area = s.pixels.sum() * np.count_nonzero(frames[1] == frames[1])
    return float(np.vdot(shares, s.pixels) / (np.sqrt(area) + TINY))


def register(
    bands: Sequence[Band],
    fixed: np.ndarray,
    moving: np.ndarray,
    initial: np.ndarray,
    model: MotionModel,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Improve the `initial` maps from the frames numbered `fixed` to those numbered `moving`.

    The bands go from coarse to fine. Also gives the mean share of a patch that the fixed frame
    explains on the finest, at first and at the end.
    """
    matrices, scores = initial.copy(), np.zeros((2, len(initial)))
    for band in bands:
        is_last = band is bands[-1]
        # A coarse level cannot tell an object from the scene, and a rich model would bend to both.
        space = (
            model
            if is_last or model.size <= 4
            else MotionModel("similarity", model.shape, model.aspect)
        )
        templates, images = band.blur(band.values[fixed]), band.values[moving]
        to_frame, active = band.to_frame, np.arange(len(initial))
        for turn in range(_MOST_STEPS):
            to_band = band.from_frame @ matrices[active] @ to_frame
            sums = band.moments(band.warp(images, to_band, band.shape), templates)
            weighing = weighed(sums, None, _SLACKS[is_last])
            shares = (1 - (weighing.left + TINY) / (weighing.energy + TINY)) * sums.pixels
            before = scores[1, active]
            scores[min(turn, 1) :, active] = shares.sum((1, 2)) / (sums.pixels.sum((1, 2)) + TINY)
            cells = by_cell(
                block_equations(sums, weighing), sums.pixels, to_frame, band.block, space, 1
            )
            hessian = ridged(cells.hessian[0], space, 1e-2)
            moves = np.linalg.solve(hessian, cells.gradient[0, ..., None])[..., 0]
            lengths = np.sqrt(space.squares(moves)) / band.pixel
            moves *= (_LONGEST / np.maximum(lengths, _LONGEST))[:, None]
            matrices[active] = matrices[active] @ space.exp(-moves)
            # Short steps that explain no more only follow the noise.
            is_gaining = (1 - scores[1, active] < _GAINS * (1 - before)) | (turn == 0)
            if not (is_moving := lengths > np.where(is_gaining, _SETTLED, 4 * _SETTLED)).any():
                break
            if not is_moving.all():
                active, images, templates = (x[is_moving] for x in (active, images, templates))
    return models.conformed(matrices, model.name), scores[0], scores[1]
