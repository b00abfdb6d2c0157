"""One Gauss-Newton step for all frames at once, and its uncertainty."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from napari_egomotion.geometry import maps, models
from napari_egomotion.sequence.film.bands.band import known
from napari_egomotion.sequence.film.bands.block_maps import TINY
from napari_egomotion.sequence.film.templates import Aligned
from napari_egomotion.sequence.film.weighing import pulls_and_curvatures, weighed
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.solver.engines.engine import BLOCK
from napari_egomotion.solver.pictures.grid import motions_and_forms

#: Holds frames that match nothing, and the film as a whole, in place.
_DAMPING = 0.003
#: The view is cut into about this many cells along each side.
_CELLS = 5


class Equations(NamedTuple):
    """One band's weighted least squares."""

    #: (2, frames, blocks), along x and y.
    pulls: np.ndarray
    #: (3, frames, blocks), for xx, xy and yy: from the template alone, and from it and the frame.
    curvatures: np.ndarray
    shared_curvatures: np.ndarray
    #: (frames, blocks): how many pixels count.
    pixels: np.ndarray
    #: (blocks, 2), in the film's coordinates.
    centres: np.ndarray
    #: (frames, frames): how much of each frame's fit rests on each other frame.
    links: np.ndarray
    #: (frames,): the share of patches that are no outliers, and the residual over the contrast.
    inlier_share: np.ndarray
    residual: np.ndarray


def equations(aligned: Aligned, slack: float, trust: np.ndarray | None = None) -> Equations:
    """`slack` is for `weighed`, and `trust` is a further weight for the sensor's blocks."""
    sums, shares = aligned.sums(), aligned.shares
    weights, _, _, energy, left, inliers = weighing = weighed(sums, shares, slack)
    if trust is not None:
        weights *= aligned.from_sensor(trust)

    count, rows, _ = weights.shape
    frames = known(aligned.frames).reshape(count, rows, BLOCK, -1)
    weighted = frames * weights.repeat(BLOCK, axis=2)[:, :, None]
    products = weighted.reshape(count, -1) @ frames.reshape(count, -1).T
    # The gradients are in the band's pixels, and the equations in a frame's.
    scale = float(aligned.band.from_frame[0, 0])
    pulls, curvatures = pulls_and_curvatures(sums, weighing, scale)
    shared = np.array([sums.shared_xx, sums.shared_xy, sums.shared_yy])
    return Equations(
        pulls.reshape(2, count, -1),
        curvatures.reshape(3, count, -1),
        (shared * (weights * scale**2)).reshape(3, count, -1),
        sums.pixels.reshape(count, -1),
        aligned.centres,
        shares * products,
        inliers.sum(axis=(1, 2)) / (np.sum(sums.pixels > 0, axis=(1, 2)) + TINY),
        np.sqrt(
            np.sum(left * weights, axis=(1, 2)) / (np.sum(energy * weights, axis=(1, 2)) + TINY)
        ),
    )


class Step:
    """The small motions that bring all frames to their templates, though those move too."""

    def __init__(self, bands: Sequence[Equations], setup: Setup) -> None:
        self.bands, self._setup, self._basis = bands, setup, setup.basis
        self._metric = setup.basis.T @ setup.metric @ setup.basis
        self._cells = cells = _by_cell(bands, setup)

        # In each cell a frame is off from its template by its own error, less the mean error of
        # the frames that show that cell.
        links = np.sum([band.links for band in bands], axis=0).clip(0) * cells.pixels[:, None]
        links /= links.sum(axis=2, keepdims=True) + 1e-30
        whole = cells.curvatures.sum(axis=0)
        count, size = whole.shape[:2]
        says = np.linalg.solve(self._ridged(whole), cells.curvatures).reshape(-1, count, size**2)
        coupling = (links.transpose(1, 2, 0) @ says.swapaxes(0, 1)).reshape(
            count, count, size, size
        )
        coupling = coupling.swapaxes(1, 2).reshape(count * size, -1)
        self._system = linalg.lu_factor((1 + _DAMPING) * np.eye(len(coupling)) - coupling)
        moves = self._solved(whole[None], cells.pulls.sum(axis=0)[None])[0]
        self._moves = moves - np.median(moves, axis=0)
        #: How far each frame moves, in pixels.
        self.lengths = np.sqrt(np.sum(self._moves @ self._metric * self._moves, axis=1))

    def applied(self, matrices: np.ndarray) -> np.ndarray:
        # Beyond this the gradients say nothing.
        most = 0.05 * max(self._setup.shape)
        moves = self._moves * (most / np.maximum(self.lengths, most))[:, None]
        change = self._setup.motions(-moves)
        return models.conformed(matrices @ change, self._setup.settings.model)

    @cached_property
    def jackknife(self) -> np.ndarray:
        """(cells, frames, 8): how each frame would move if one cell of the view were left out."""
        pulls, shared = self._cells.pulls[..., None], self._cells.shared_curvatures
        whole = shared.sum(axis=0)
        pulls = pulls - shared @ np.linalg.solve(self._ridged(whole), pulls.sum(axis=0))
        # An object that is alone in the view is still taken to fix something.
        return self._solved(whole - 0.8 * shared, pulls[..., 0]) @ self._basis.T

    def weakest_direction(self) -> float:
        """The share of its displacement that the gradients see, for the motion they see least."""
        seen, reach = self._cells.shared_curvatures.sum(axis=(0, 1)), self._cells.reach
        return float(linalg.eigvalsh(seen, self._ridged(reach, 1e-6))[0])

    def _solved(self, curvatures: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """For each set of (frames, parameters) pulls, the motions of all frames together."""
        offsets = np.linalg.solve(self._ridged(curvatures), pulls[..., None])
        moves = linalg.lu_solve(self._system, offsets.reshape(len(pulls), -1).T)
        return moves.T.reshape(pulls.shape)

    def _ridged(self, curvatures: np.ndarray, share: float = 1e-4) -> np.ndarray:
        """Directions that the picture does not fix stay where they are."""
        size = np.abs(np.trace(curvatures, axis1=-2, axis2=-1)) / self._metric.trace()
        return curvatures + (share * size + 1e-20)[..., None, None] * self._metric


class _Cells(NamedTuple):
    """The fields of `Equations` for each cell and frame, in the parameters of the model."""

    pulls: np.ndarray
    curvatures: np.ndarray
    shared_curvatures: np.ndarray
    pixels: np.ndarray
    #: The whole film's curvature if all its gradients saw motion in every direction.
    reach: np.ndarray


def _by_cell(bands: Sequence[Equations], setup: Setup) -> _Cells:
    centres = np.concatenate([band.centres for band in bands])
    cells = centres // (np.sqrt(np.prod(setup.shape)) / _CELLS) @ [1, 1e4]
    order = np.argsort(cells, kind="stable")
    edges = [*np.unique(cells[order], return_index=True)[1], len(order)]
    pulls, own, shared, pixels = (
        np.concatenate([band[field] for band in bands], axis=-1).take(order, axis=-1)
        for field in range(4)
    )
    unit, model = setup.unit, setup.settings.model
    motions, forms = motions_and_forms(maps.project(unit, centres[order]), model)
    x, y = 1 / np.diag(unit)[:2]
    motions = motions @ setup.basis * [[x], [y]]
    forms = forms * np.reshape([x * x, x * y, y * y], (3, 1, 1))

    def summed(sums: np.ndarray, terms: np.ndarray) -> np.ndarray:
        flat = terms.reshape(*terms.shape[:2], -1).swapaxes(0, 1).astype(np.float32, order="C")
        parts = [(sums[..., a:b] @ flat[:, a:b]).sum(axis=0) for a, b in pairwise(edges)]
        return np.array(parts, float).reshape(len(parts), -1, *terms.shape[2:])

    energy = np.abs(shared[0].sum(axis=0) + shared[2].sum(axis=0))
    return _Cells(
        summed(pulls, motions),
        summed(own, forms),
        summed(shared, forms),
        np.add.reduceat(pixels, edges[:-1], axis=1).T.astype(float),
        np.tensordot(energy, forms[:, 0] + forms[:, 2], 1),
    )
