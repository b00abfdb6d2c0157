"""The robust Gauss-Newton equations of frames against their templates, for each cell of the view.

The residual of a patch is frame − gain × template, with a gain of its own. Iteratively reweighted
least squares weighs it by the inverse of its variance and by a Cauchy weight. The sums are kept
apart for 5 × 5 cells, whose scatter later gives the uncertainty.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import models
from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.solver.dense.blocks import TINY, mixed, over_patches, over_regions
from napari_egomotion.solver.engines.engine import Moments

_SIDE = 5
CELLS = _SIDE**2


class Weights(NamedTuple):
    """Each is (frames, rows, columns) of blocks."""

    weights: np.ndarray
    #: The patch's multiple of its template, in this frame and in the others.
    gain: np.ndarray
    usual_gain: np.ndarray
    #: The patch's energy, and what its template leaves of it.
    energy: np.ndarray
    left: np.ndarray
    inliers: np.ndarray


class Equations(NamedTuple):
    """For each cell and frame, in the parameters of a model."""

    #: (cells, frames, k): JᵀWr.
    gradient: np.ndarray
    #: (cells, frames, k, k): JᵀWJ with the template's Jacobian twice, and with the template's and
    #: the frame's. Noise cancels out of the second, so it is the true slope of the gradient.
    hessian: np.ndarray
    shared_hessian: np.ndarray
    #: (k, k): the sum of the shared Hessians, if every image gradient saw motion in all directions.
    isotropic: np.ndarray
    #: (cells, frames): how many pixels count.
    pixels: np.ndarray

    def plus(self, other: "Equations") -> "Equations":
        return Equations(*(a + b for a, b in zip(self, other, strict=True)))


def weighed(sums: Moments, shares: np.ndarray | None, slack: float, outlier: float = 1) -> Weights:
    """Weigh each patch by its residual, and by how well its place keeps still in other frames.

    Row t of `shares` mixes those frames. `slack` is the share of a region's energy that counts as
    noise, however well it matches: the more, the more evenly the regions vote. Cauchy's weight
    halves at `outlier` times a good patch's variance.
    """

    def usual(values: np.ndarray) -> np.ndarray:
        return values if shares is None else mixed(shares, values)

    pixels, ff, tt, ft = over_patches(np.array(sums[:4]))
    usual_pixels, usual_tt, usual_ft = map(usual, (pixels, tt, ft))
    gain, usual_gain = np.maximum(ft, 0) / (tt + TINY), (usual_ft / (usual_tt + TINY)).clip(0, 1.5)

    left, seen = np.maximum(ff - gain * ft, 0), sums.pixels > 0
    variance = (left / (pixels + TINY) + usual(left) / (usual_pixels + TINY)) / 2
    around = over_regions(np.array(sums[:2]))
    variance += slack * around[1] / (around[0] + TINY) + 1e-4
    some = np.sort(variance.ravel()[::7][seen.ravel()[::7]])
    excess = variance / (outlier * some[len(some) // 4] if some.size else 1)
    # At the edge a few pixels can match by chance.
    weights = usual_gain * sums.pixels / (variance * (1 + excess**2) * (sums.pixels.max() + TINY))
    return Weights(weights, gain, usual_gain, ff, left, seen & (excess < 1))


def block_equations(sums: Moments, weighing: Weights) -> np.ndarray:
    """(8, frames, rows, columns), for a shift in the band's pixels.

    They are the gradient's x and y, then the xx, xy and yy of the Hessian and of the shared one.
    """
    weights, gain, usual_gain, *_ = weighing
    found = np.array([sums.xf - gain * sums.xt, sums.yf - gain * sums.yt, *sums[-6:]])
    found *= weights
    found[2:5] *= np.maximum(gain, usual_gain)
    # A template's noise passes for texture, and would shorten the steps.
    signal, total = found[5].sum() + found[7].sum(), found[2].sum() + found[4].sum()
    share = min(max(signal / (total + TINY), 0), 1) * 0.7 + 0.3
    # Central differences fall short of the true slope, by more at higher frequencies.
    frequency = signal / (np.vdot(weights, sums.ft) + TINY)
    found[2:5] *= share * (1 + min(max(frequency, 0), 1) / 4)
    return found


def by_cell(
    blocks: np.ndarray,
    pixels: np.ndarray,
    to_frame: np.ndarray,
    block: int,
    model: MotionModel,
    side: int = _SIDE,
) -> Equations:
    """Sum `block_equations` over each of `side` × `side` cells.

    `to_frame` scales and shifts the band's pixels into a frame's. Each entry of a Jacobian is a
    polynomial in x and y, so separable moments give all the sums.
    """
    (width, _, left), (_, height, top), _ = (model.unit @ to_frame).tolist()
    gradients, hessians, powers = _polynomials(model.name, width, height)
    count, size, (rows, columns) = blocks.shape[1], model.size, blocks.shape[2:]
    down = _cell_powers(rows, block, height, top, -model.unit[1, 2], side, powers)
    across = _cell_powers(columns, block, width, left, -model.unit[0, 2], side, powers)
    sums = (down @ blocks).reshape(-1, columns) @ across.T
    sums = sums.reshape(8, count, side, powers, side, powers).transpose(2, 4, 1, 0, 3, 5)
    sums = sums.reshape(side**2 * count, 8, -1)
    hessian, shared = (sums[:, k : k + 3].reshape(len(sums), -1) @ hessians for k in (2, 5))
    xx, _, yy = (np.ones(len(sums), np.float32) @ sums[:, 5:].reshape(len(sums), -1)).reshape(3, -1)
    energy, ratio = xx / width**2 + yy / height**2, (width**2, 0, height**2)
    return Equations(
        (sums[:, :2].reshape(len(sums), -1) @ gradients).reshape(-1, count, size),
        hessian.reshape(-1, count, size, size),
        shared.reshape(-1, count, size, size),
        (np.outer(ratio, energy).ravel() @ hessians).reshape(size, size),
        (down[::powers] @ pixels @ across[::powers].T).reshape(count, -1).T,
    )


def ridged(hessians: np.ndarray, model: MotionModel, share: float = 1e-4) -> np.ndarray:
    """Levenberg's damping, so that directions which the picture does not fix stay as they are."""
    size = np.abs(np.trace(hessians, axis1=-2, axis2=-1)) / model.metric.trace()
    return hessians + (share * size + 1e-20)[..., None, None] * model.metric


@lru_cache(maxsize=256)
def _cell_powers(
    count: int, block: int, scale: float, offset: float, half: float, side: int, powers: int
) -> np.ndarray:
    """(cells × powers, blocks) along one axis. The outer cells take what lies beyond the view."""
    places = (np.arange(count) * block + (block - 1) / 2) * scale + offset
    cells = ((places / half + 1) * side / 2).clip(0, side - 1).astype(int)
    table = (cells == np.arange(side)[:, None, None]) * places ** np.arange(powers)[:, None]
    return table.reshape(-1, count).astype(np.float32)


@lru_cache
def _polynomials(name: str, width: float, height: float) -> tuple[np.ndarray, np.ndarray, int]:
    """The coefficients of each yʲxⁱ in a model's gradient and Hessian, and the number of powers.

    A band's pixel has this `width` and `height` in unit coordinates.
    """
    powers = {"translation": 1, "homography": 5}.get(name, 3)
    # A polynomial is fixed by as many values as it has coefficients.
    nodes = np.linspace(-1, 1, powers)
    points = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    solver = np.linalg.inv(np.kron(*[np.vander(nodes, increasing=True)] * 2))
    x, y = (models.small_motions(points) @ models.BASES[name]).swapaxes(0, 1)
    x, y = x / width, y / height
    xx, xy, yy = (a[:, :, None] * b[:, None] for a, b in ((x, x), (x, y), (y, y)))
    forms = [form.reshape(len(points), -1) for form in (xx, xy + xy.swapaxes(1, 2), yy)]
    gradients, hessians = (
        np.vstack(solver @ np.array(x), dtype=np.float32) for x in ([x, y], forms)
    )
    return gradients, hessians, powers
