"""A smooth field between two volumes, after a matrix: Lucas-Kanade on blocks, coarse to fine.

Each block's normal equations are pooled with its neighbours' under a Gaussian. Its width is the one
that best predicts each block's displacement from the others alone.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.transform import Field
from napari_egomotion.solver.volumes.fit import Evidence
from napari_egomotion.solver.volumes.volume import Volume

#: No level with more voxels is used: all its blocks are held at once.
_MOST_VOXELS = 2**22
#: In blocks: the Gaussians that are tried.
_WIDTHS = (0.5, 0.7, 1.0, 1.5, 2.2, 3.3, 5.0)
#: One four times as wide has this weight, and fills what shows nothing.
_FILL = 0.02
_STEPS = 4


def fit_field(
    fixed: Volume, moving: Volume, matrix: np.ndarray, pause: Callable[[], None]
) -> Field | None:
    """The fixed volume's point p then lies at `matrix @ (p + field(p))`."""
    field = None
    for level in reversed(fixed.levels):
        if level.values.size > _MOST_VOXELS:
            break
        grid, blocks = level.energies.shape, level.blocks(np.arange(level.energies.size))
        centres = project_ahead(level.to_voxels, blocks.corners + level.half)
        moves = np.zeros_like(centres) if field is None else field.at(centres) / level.steps
        for step in range(_STEPS):
            pause()
            found = Evidence.of(level, moving.like(level), blocks, matrix, moves)
            shared, own = (np.einsum("n,nii", found.weights, x) for x in (found.hessian, found.own))
            if not shared > own / 10:
                return field and field.unfolded()
            # The shared Hessian is too noisy in one block, so it only gives the scale.
            hessians = found.own * (found.weights * shared / own)[:, None, None]
            targets = (hessians @ moves[..., None])[..., 0] + found.gradient * found.weights[
                :, None
            ]
            rows = np.dstack([hessians, targets]).reshape(*grid, 3, 4)
            if step < 2:
                width = min(_WIDTHS, key=lambda x, rows=rows: _held_out_error(rows, x))  # type: ignore[misc]
            moves = _pooled(rows, width).reshape(-1, 3)
        in_voxels = np.moveaxis((moves * level.steps).reshape(*grid, 3), -1, 0)
        field = Field(in_voxels, centres[0], level.steps * level.size[::-1])
    return field and field.unfolded()


def _pooled(rows: np.ndarray, width: float, *, leaves_out: bool = False) -> np.ndarray:
    """The displacements, from each block's (3, 4) Hessian and right-hand side."""
    total = np.zeros_like(rows)
    for sigma, share in ((width, 1.0), (4 * width, _FILL)):
        total += share * ndimage.gaussian_filter(
            rows, sigma, mode="constant", truncate=3, axes=(0, 1, 2)
        )
        if leaves_out:
            total -= (
                share
                * rows
                * ndimage.gaussian_filter1d([1.0], sigma, mode="constant", truncate=3) ** 3
            )
    ridge = 1e-4 * np.mean(np.einsum("...ii", rows[..., :3])) * np.eye(3)
    return np.asarray(np.linalg.solve(total[..., :3] + ridge, total[..., 3:])[..., 0])


def _held_out_error(rows: np.ndarray, width: float) -> float:
    """The sum of the blocks' quadratic costs, up to a constant."""
    moves = _pooled(rows, width, leaves_out=True)
    return float(np.sum(moves * ((rows[..., :3] @ moves[..., None])[..., 0] - 2 * rows[..., 3])))
