"""One step of all fields of a window, as smooth as the film shows them to be.

A field is a sum of modes: a wave across the rows, times one along them, times a temporal
principal component. Each group of like modes keeps as much as it stands above the noise. So
scanning comes out as waves across the rows, breathing as a few components, and a rigid film as
nothing.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry.deformation import separable, spline_weights

#: Quicker waves along the rows are left to measure the noise.
_USED = 0.7
#: Neighbours share some noise, so smooth modes have this many times that of a chequered pattern.
_SHARED = 2.0
#: Each group of modes reaches this many times as far as the one before.
_GROWTH = 1.45
_ITERATIONS = 8
_TINY = np.float32(1e-20)


class Solution(NamedTuple):
    controls: np.ndarray
    #: (frames,): the standard error of each field, in pixels.
    errors: np.ndarray
    #: The size of the quickest waves, in pixels: large if more controls are needed.
    finest: float


def smoothest_step(controls: np.ndarray, gradients: np.ndarray, hessians: np.ndarray) -> Solution:
    """`gradients` is (frames, 2, rows, columns) at the controls. `hessians` has xx, xy and yy."""
    count, _, rows, columns = controls.shape
    used = max(int(_USED * columns), 3)
    (row_modes, down), (column_modes, across) = _modes(rows, rows), _modes(columns, used)
    typical = hessians[:, ::2].mean(axis=(0, 2, 3))[:, None, None] + _TINY

    present = separable(row_modes.T, controls, column_modes.T)
    # A chequered sign cancels any smooth field, and leaves noise as it is.
    signs = 1 - 2 * (np.add.outer(np.arange(rows) // 4, np.arange(columns)) % 2).astype(np.float32)
    chequered = separable(down.T, gradients * signs, across.T) / typical
    noise = _SHARED * np.mean(chequered**2, axis=(0, 3))[..., None] + _TINY
    measured = present + separable(down.T, gradients, across.T) / typical
    components, kept = _components(measured / np.sqrt(noise))
    if not kept.any():
        return Solution(np.zeros_like(controls), np.zeros(count), 0.0)
    spreads = np.sum(kept[:, None] * noise, axis=(1, 2, 3)) / (rows * columns)

    box = tuple(slice(int(k.max()) + 1) for k in np.nonzero(kept))
    errors, kept = np.sqrt(components**2 @ spreads), kept[box][:, None]
    basis = _Basis(components[:, box[0]], down[:, box[1]], across[:, box[2]])
    target = basis.gathered(gradients + _times(hessians, separable(down, present, across)))
    start = np.tensordot(basis.components.T, present[..., box[1], box[2]], 1) * (kept > 0)
    found = _solved(basis, hessians, target, start, kept / typical, typical)
    controls = _Basis(basis.components, row_modes[:, box[1]], column_modes[:, box[2]]).spread(found)
    powers = np.sum(found**2, axis=(0, 1)) * np.outer(*(np.sum(x**2, 0) for x in basis[1:]))
    finest = powers.sum() - powers[: 3 * rows // 4, : used - 1].sum()
    return Solution(controls, errors, float(np.sqrt(abs(finest) / (count * rows * columns))))


class _Basis(NamedTuple):
    components: np.ndarray
    down: np.ndarray
    across: np.ndarray

    def spread(self, amounts: np.ndarray) -> np.ndarray:
        return separable(self.down, np.tensordot(self.components, amounts, 1), self.across)

    def gathered(self, fields: np.ndarray) -> np.ndarray:
        return np.tensordot(self.components.T, separable(self.down.T, fields, self.across.T), 1)


@lru_cache(maxsize=32)
def _modes(count: int, used: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal controls, those that bend least first; and their fields' values there."""
    bends, slopes = (np.diff(np.eye(count), order, axis=0) for order in (2, 1))
    # The slopes only put the constant before the ramp.
    modes = np.linalg.eigh(bends.T @ bends + 1e-6 * slopes.T @ slopes)[1][:, :used]
    return modes.astype(np.float32), (spline_weights(count, count) @ modes).astype(np.float32)


def _components(measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Temporal principal components, and the (components, rows, columns) share that modes keep.

    `measured` is in standard errors. Courses that are found in half of the modes are credited with
    what they predict in the other half, since any few modes share a component by chance.
    """
    count, _, rows, columns = measured.shape
    in_space = _shares(np.mean(measured**2, axis=(0, 1))[None], 2 * count)[0]
    flat, weights = measured.reshape(count, 2, -1), in_space.ravel()
    halves = np.add.outer(np.arange(rows), np.arange(columns)).ravel() % 2
    products = []
    for half in (0, 1):
        chosen = (halves == half) & (weights > 0)
        signal = (flat[..., chosen] * weights[chosen]).reshape(count, -1)
        products.append(signal @ signal.T)
    powers = np.empty((count, rows * columns), np.float32)
    for half, other in ((0, 1), (1, 0)):
        predicted = np.tensordot(_leading(products[other]).T, flat[..., halves == half], 1)
        powers[:, halves == half] = np.mean(predicted**2, axis=1)
    return _leading(products[0] + products[1]), _shares(powers.reshape(count, rows, columns), 2)


def _leading(products: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.linalg.eigh(products)[1][:, ::-1])


def _shares(powers: np.ndarray, samples: int) -> np.ndarray:
    """Wiener's gain for each group of modes whose power, over that of noise, is beyond chance."""
    groups = [_groups(side) for side in powers.shape]
    totals = separable(groups[1], np.tensordot(groups[0], powers, 1), groups[2])
    sizes = np.einsum("ia,jb,kc->ijk", *groups, optimize=True)
    excess, count = totals / sizes - 1, sizes * samples
    excess *= excess > 2.5 * np.sqrt(2 / count) + 5 / count
    shares = np.tensordot(groups[0].T, excess / (1 + excess), 1)
    return separable(groups[1].T, shares, groups[2].T)


@lru_cache(maxsize=32)
def _groups(count: int) -> np.ndarray:
    """(groups, `count`): 1 where a mode belongs."""
    labels = (np.log(np.arange(count) + 1.0) / np.log(_GROWTH)).astype(int)
    return np.equal.outer(np.unique(labels), labels).astype(np.float32)


def _times(hessians: np.ndarray, fields: np.ndarray) -> np.ndarray:
    return hessians[:, :2] * fields[:, :1] + hessians[:, 1:] * fields[:, 1:]


def _solved(
    basis: _Basis,
    hessians: np.ndarray,
    target: np.ndarray,
    amounts: np.ndarray,
    preconditioner: np.ndarray,
    typical: np.ndarray,
) -> np.ndarray:
    """Conjugate gradients. The diagonal preconditioner is exact for even texture."""
    stiffness = np.where(preconditioner > 0, 1 / np.maximum(preconditioner, _TINY) - typical, 0)

    def applied(x: np.ndarray) -> np.ndarray:
        return basis.gathered(_times(hessians, basis.spread(x))) + stiffness * x

    residual = target - applied(amounts)
    direction, before = np.zeros_like(amounts), np.inf
    for _ in range(_ITERATIONS):
        size = float(np.vdot(residual, scaled := preconditioner * residual))
        direction, before = scaled + size / before * direction, size
        if not (pAp := float(np.vdot(direction, change := applied(direction)))) > 0:
            break
        amounts, residual = amounts + size / pAp * direction, residual - size / pAp * change
    return amounts
