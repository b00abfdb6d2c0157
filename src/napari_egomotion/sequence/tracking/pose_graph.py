"""Solving keyframes together, so that they agree with all links as well as they can."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from napari_egomotion.geometry import models
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tracking.readings import Link

_ROUNDS = 8
#: A loop's link that stays this many times further off than the typical one is false.
_FALSE = 8.0
#: No link is taken as more exact than this, in pixels.
_FINEST = 1e-3


def solve(
    matrices: np.ndarray, chain: Sequence[Link], loops: Sequence[Link], setup: Setup
) -> tuple[np.ndarray, list[Link]]:
    """The matrices with those of the linked frames corrected, and the loops that held.

    The links of `chain` form trees, whose roots stay in place. They are never doubted.
    """
    links, basis, unit = [*chain, *loops], setup.basis, setup.unit
    nodes, ends = np.unique([(link.key, link.frame) for link in links], return_inverse=True)
    keys, frames = ends.reshape(-1, 2).T
    placed = unit @ matrices[nodes]
    backs = unit @ np.linalg.inv([link.matrix for link in links]) @ np.linalg.inv(unit)

    project, size = np.linalg.pinv(basis), basis.shape[1]
    whiten = _whitening(links, setup)
    blocks = np.stack([-whiten, whiten @ project @ models.carried(backs) @ basis], axis=1)
    order = np.argsort(ends.reshape(-1, 2), axis=1)
    blocks = np.take_along_axis(blocks, order[..., None, None], axis=1).reshape(-1, size, size)
    columns = np.sort(ends.reshape(-1, 2), axis=1).ravel()
    design = sparse.bsr_array((blocks, columns, 2 * np.arange(len(links) + 1))).tocsc()
    free = np.isin(np.arange(len(nodes)), frames[: len(chain)])
    design = design[:, np.repeat(free, size)]

    weights = np.ones(len(links))
    for turn in range(_ROUNDS):
        gaps = models.small_part(backs @ placed[frames] @ np.linalg.inv(placed[keys]))
        residuals = (whiten @ project @ gaps[..., None])[..., 0]
        if turn:
            weights[len(chain) :] = _trust(residuals[len(chain) :], final=turn >= _ROUNDS - 2)
        weighted = design.T * np.repeat(weights, size)
        steps = spsolve((weighted @ design).tocsc(), -(weighted @ residuals.ravel()))
        placed[free] = models.exponential(steps.reshape(-1, size) @ basis.T) @ placed[free]

    solved = matrices.copy()
    solved[nodes] = np.linalg.inv(unit) @ placed
    return solved, [link for link, w in zip(loops, weights[len(chain) :], strict=True) if w > 0]


def _whitening(links: Sequence[Link], setup: Setup) -> np.ndarray:
    """For each link, the matrix that turns a model's small motion into standard errors."""
    basis, project = setup.basis, np.linalg.pinv(setup.basis)
    per_pixel = np.linalg.inv(basis.T @ setup.metric @ basis)
    covariances = project @ np.array([link.covariance for link in links]) @ project.T
    variances, directions = np.linalg.eigh(covariances + _FINEST**2 * per_pixel / len(per_pixel))
    variances = np.maximum(variances, 1e-9 * variances[:, -1:])
    return (directions / np.sqrt(variances)[:, None]).swapaxes(1, 2)


def _trust(residuals: np.ndarray, *, final: bool) -> np.ndarray:
    """Cauchy's weights. The scale comes from the links, since real ground is never quite flat."""
    lengths = np.sqrt((residuals**2).mean(axis=1))
    lengths /= max(float(np.median(lengths)), 1.0)
    return (not final or lengths < _FALSE) / (1 + (lengths / 2.5) ** 2)
