"""One Gauss-Newton step for all frames at once, and its uncertainty."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from napari_egomotion.geometry import maps, models
from napari_egomotion.sequence.film.bands.band import known
from napari_egomotion.sequence.film.bands.patches import TINY, over_patches, over_regions
from napari_egomotion.sequence.film.canvas import Aligned, mixed
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.solver.engines.engine import BLOCK
from napari_egomotion.solver.pictures.grid import motions_and_forms

#: A patch with this many times a good patch's variance has half the weight that this leaves it.
_OUTLIER = 4.0
#: Holds frames that match nothing, and the film as a whole, in place.
_DAMPING = 0.003
#: The view is cut into about this many cells along each side, for the jackknife.
_CELLS = 5


class Equations(NamedTuple):
    """One band's weighted least squares."""

    #: (2, frames, blocks), along x and y.
    pulls: np.ndarray
    #: (3, frames, blocks), for xx, xy and yy: from the template alone, and from it and the frame.
    curvatures: np.ndarray
    shared_curvatures: np.ndarray
    #: (blocks, 2), in the film's coordinates.
    centres: np.ndarray
    #: (frames, frames): how much of each frame's fit rests on each other frame.
    links: np.ndarray
    #: (frames,): the share of patches that are no outliers, and the residual over the contrast.
    inlier_share: np.ndarray
    residual: np.ndarray


def equations(aligned: Aligned, slack: float, trust: np.ndarray | None = None) -> Equations:
    """Weigh each patch by how well its place keeps still in the other frames, and by its residual.

    `slack` is the share of a region's energy that counts as noise, however well it matches: the
    more, the more evenly the regions vote. `trust` is a further weight for the sensor's blocks.
    """
    sums, shares = aligned.sums(), aligned.shares
    pixels, ff, tt, ft = own = [over_patches(x) for x in sums[:4]]
    usual_pixels, usual_ff, usual_tt, usual_ft = (mixed(shares, x) for x in own)
    gain, usual_gain = ft.clip(0) / (tt + TINY), (usual_ft / (usual_tt + TINY)).clip(0, 1.5)
    likeness = usual_ft.clip(0) ** 2 / (usual_ff * usual_tt + TINY)

    left, seen = (ff - gain * ft).clip(0), sums.pixels > 0
    variance = (left / (pixels + TINY) + mixed(shares, left) / (usual_pixels + TINY)) / 2
    variance += slack * over_regions(sums.ff) / (over_regions(sums.pixels) + TINY) + 1e-4
    some = np.sort(variance[seen][::7])
    excess = variance / (_OUTLIER * some[len(some) // 4] if some.size else 1)
    weights = usual_gain * (likeness + 0.3) / (variance * (1 + excess**2))
    if trust is not None:
        weights *= aligned.from_sensor(trust)

    count, rows, _ = weights.shape
    frames = known(aligned.frames).reshape(count, rows, BLOCK, -1)
    weighted = frames * weights.repeat(BLOCK, axis=2)[:, :, None]
    products = weighted.reshape(count, -1) @ frames.reshape(count, -1).T
    # The gradients are in the band's pixels, and the equations in a frame's.
    scale = float(aligned.band.from_frame[0, 0])
    pulls = np.array([sums.xf - gain * sums.xt, sums.yf - gain * sums.yt]) * (weights * scale)
    curvatures = np.array([sums.xx, sums.xy, sums.yy]) * np.maximum(gain, usual_gain)
    shared = np.array([sums.shared_xx, sums.shared_xy, sums.shared_yy])
    return Equations(
        pulls.reshape(2, count, -1),
        (curvatures * (weights * scale**2)).reshape(3, count, -1),
        (shared * (weights * scale**2)).reshape(3, count, -1),
        aligned.centres,
        shares * products,
        np.sum(seen & (excess < 1), axis=(1, 2)) / (seen.sum(axis=(1, 2)) + TINY),
        np.sqrt(np.sum(left * weights, axis=(1, 2)) / (np.sum(ff * weights, axis=(1, 2)) + TINY)),
    )


class Step:
    """The small motions that bring all frames to their templates, though those move too."""

    def __init__(self, bands: Sequence[Equations], recipe: Recipe) -> None:
        self.bands, self._recipe, model = bands, recipe, recipe.settings.model
        self._basis, self._unit = (
            models.BASES[model],
            models.unit_coordinates(recipe.shape, recipe.aspect),
        )
        self._metric = (
            self._basis.T @ models.pixel_metric(recipe.shape, recipe.aspect) @ self._basis
        )
        self._pulls, self._own, self._shared = (
            np.concatenate([band[field] for band in bands], axis=2) for field in range(3)
        )
        self._centres = np.concatenate([band.centres for band in bands])
        motions, forms = motions_and_forms(maps.project(self._unit, self._centres), model)
        x, y = 1 / np.diag(self._unit)[:2]
        motions = motions @ self._basis * [[x], [y]]
        forms = forms.reshape(len(forms), 3, -1) * [[x * x], [x * y], [y * y]]
        self._motions, self._forms = (a.swapaxes(0, 1).astype(np.float32) for a in (motions, forms))

        # A frame is off from its template by its own error, less the mean of the others' errors.
        links = np.sum([band.links for band in bands], axis=0).clip(0)
        links /= links.sum(axis=1, keepdims=True) + TINY
        self._spread = np.linalg.inv((1 + _DAMPING) * np.eye(len(links)) - links)
        moves = self._spread @ self._solved(self._steady_curvature(), self._pull(slice(None)))
        self._moves = moves - np.median(moves, axis=0)
        #: How far each frame moves, in pixels.
        self.lengths = np.sqrt(np.einsum("ti,ij,tj->t", self._moves, self._metric, self._moves))

    def share_of(self, before: "Step") -> float:
        """How much of an earlier step this one repeats."""
        weighted = before._moves @ self._metric
        return float(np.vdot(weighted, self._moves) / (np.vdot(weighted, before._moves) + 1e-30))

    def applied(self, matrices: np.ndarray, times: float = 1.0) -> np.ndarray:
        # Beyond this the gradients say nothing.
        most = 0.05 * max(self._recipe.shape)
        moves = self._moves * (times * most / np.maximum(times * self.lengths, most))[:, None]
        change = np.linalg.inv(self._unit) @ models.exponential(-moves @ self._basis.T) @ self._unit
        return models.conformed(matrices @ change, self._recipe.settings.model)

    def jackknife(self) -> np.ndarray:
        """(cells, frames, 8): how each frame would move if one cell of the view were left out."""
        side = np.sqrt(np.prod(self._recipe.shape)) / _CELLS
        cells = np.unique((self._centres // side) @ [1, 1e4], return_inverse=True)[1]
        members = [np.flatnonzero(cells == cell) for cell in range(cells.max() + 1)]
        pulls = np.array([self._pull(blocks) for blocks in members])
        shared = np.array([self._curvature(self._shared, blocks) for blocks in members])
        whole = shared.sum(axis=0)
        pulls -= (shared @ self._solved(whole, pulls.sum(axis=0))[..., None])[..., 0]
        # An object that is alone in the view is still taken to fix something.
        return self._spread @ self._solved(whole - 0.8 * shared, pulls) @ self._basis.T

    def weakest_direction(self) -> float:
        """The share of its displacement that the gradients see, for the motion they see least."""
        shared = self._shared.sum(axis=1, keepdims=True)
        energy = np.abs(shared[0] + shared[2]) * np.array([1, 0, 1])[:, None, None]
        seen, reach = (self._curvature(x, slice(None))[0] for x in (shared, energy))
        ridge = (1e-6 * reach.trace() / self._metric.trace() + 1e-30) * self._metric
        return float(linalg.eigvalsh(seen, reach + ridge)[0])

    def _steady_curvature(self) -> np.ndarray:
        """A template's noise passes for texture and shortens the steps. What a frame shares with
        it has no such bias, but is steady only as a mean over the frames."""
        own, shared = (self._curvature(x, slice(None)) for x in (self._own, self._shared))
        sizes = np.einsum("tij,ij->t", own, np.linalg.inv(self._metric))
        values, axes = np.linalg.eigh(shared.sum(axis=0) / (sizes.sum() + 1e-30))
        share = 0.3
        return share * own + (1 - share) * sizes[:, None, None] * (axes * values.clip(0) @ axes.T)

    def _pull(self, blocks: slice | np.ndarray) -> np.ndarray:
        return (self._pulls[:, :, blocks] @ self._motions[:, blocks]).sum(axis=0, dtype=float)

    def _curvature(self, sums: np.ndarray, blocks: slice | np.ndarray) -> np.ndarray:
        total = (sums[:, :, blocks] @ self._forms[:, blocks]).sum(axis=0, dtype=float)
        return total.reshape(-1, *self._metric.shape)

    def _solved(self, curvatures: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """Directions that the picture does not fix stay where they are."""
        size = np.abs(np.trace(curvatures, axis1=-2, axis2=-1)) / self._metric.trace()
        ridge = (1e-4 * size + 1e-20)[..., None, None] * self._metric
        return np.linalg.solve(curvatures + ridge, pulls[..., None])[..., 0]
