"""The sensor's pattern that best explains pairs of frames whose motion is roughly known.

Frames are logarithms of brightness, so that a frame is the moved sample plus the pattern.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from napari_egomotion.compiling.jit import compiler
from napari_egomotion.geometry import maps

#: The pull of the pattern towards none, for each pair. It decides what motion leaves open.
_RIDGE = 0.0005
_ITERATIONS, _TOLERANCE = 15, 0.02
#: A difference of this many times the median one has half the weight.
_OUTLIER = 5.0
#: Detail of the pattern is kept where it has over this many times the energy of its noise.
_STANDS_OUT = 3.0


class Overlap(NamedTuple):
    """Two frames of the sample, and the map from the first to the second."""

    first: int
    second: int
    matrix: np.ndarray


def difference(first: np.ndarray, second: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """What is left of the aligned second frame, less the first. NaN outside their overlap."""
    from skimage.transform import warp

    left = warp(second, matrix, order=3, cval=np.nan, clip=False) - first
    return left - typical(left)


def typical(values: np.ndarray) -> float:
    """The median of what is known of a plane, or 0."""
    some = values[::3, ::3]
    some = some[np.isfinite(some)]
    return float(np.median(some)) if some.size else 0.0


def improved_pattern(
    frames: np.ndarray,
    pattern: np.ndarray,
    overlaps: Sequence[Overlap],
    moves: np.ndarray,
    pause: Callable[[], None],
) -> np.ndarray:
    """One Gauss-Newton step on the pattern. `moves` is (2, k, pixels): the model's x and y flows.

    Each pair's motion is left free. Held fixed, its error would pass into the pattern, which
    would then confirm it.
    """
    shape, ridge = pattern.shape, _RIDGE * len(overlaps)
    pull, terms, sizes = -ridge * pattern, [], []
    for first, second, matrix in overlaps:
        pause()
        flat = frames[first] - pattern
        left = difference(flat, frames[second] - pattern, matrix)
        sizes.append(typical(np.abs(left)))
        limit = _OUTLIER * max(sizes[-1], 1e-4)
        weights = np.nan_to_num((1 + (left / limit) ** 2) ** -0.5).ravel()
        left = np.nan_to_num(left).ravel()
        term = _Term(matrix, weights, _free_changes(flat + left.reshape(shape) / 2, moves, weights))
        term.spread(left, pull)
        terms.append(term)

    def curvature(step: np.ndarray) -> np.ndarray:
        pause()
        step = step.reshape(shape).astype(np.float32, copy=False)
        total = ridge * step
        for term in terms:
            term.spread(_compare(step, term.matrix), total)
        return total.ravel()

    seen = _response(overlaps, shape)
    response = ridge + seen.mean(axis=0)

    def guess(values: np.ndarray) -> np.ndarray:
        return fft.idctn(fft.dctn(values.reshape(shape)) / response).ravel()

    system, inverse = (
        LinearOperator((pattern.size,) * 2, step, dtype=np.float32) for step in (curvature, guess)
    )
    step, _ = cg(system, pull.ravel(), M=inverse, rtol=_TOLERANCE, maxiter=_ITERATIONS)
    noise = (1.48 * float(np.median(sizes))) ** 2 * np.mean(seen / (seen + ridge) ** 2, axis=0)
    return _denoised(pattern + step.reshape(shape), noise)


def _denoised(pattern: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Keep detail only where it stands out from `noise`, the variance of each of its cosines.

    Noise in the pattern is printed on every frame, and pins the motion as dust does.
    """
    down, across = (np.pi * np.arange(side) / side for side in pattern.shape)
    frequency = np.add.outer(down**2, across**2).astype(np.float32)
    cosines, kept, rest = fft.dctn(pattern), np.zeros_like(pattern), np.ones_like(pattern)
    for sigma in (1, 2, 4, 8):
        coarser = np.exp(-frequency * sigma**2 / 2)
        band, rest = rest - coarser, coarser
        detail = fft.idctn(cosines * band)
        energy = np.maximum(ndimage.uniform_filter(detail**2, 2 * sigma + 1), 1e-20)
        kept += detail * (1 - np.minimum(_STANDS_OUT * np.mean(noise * band**2) / energy, 1) ** 2)
    return kept + fft.idctn(cosines * rest)


class _Term(NamedTuple):
    matrix: np.ndarray
    #: (pixels,): square roots of the weights.
    weights: np.ndarray
    #: (k, pixels), orthonormal: the differences that motion or light could explain as well.
    free: np.ndarray

    def spread(self, left: np.ndarray, total: np.ndarray) -> None:
        """Add to `total` how a pair's differences pull on the pattern."""
        left = left * self.weights
        left -= np.einsum("k,kn->n", np.einsum("kn,n->k", self.free, left), self.free)
        _spread(left * self.weights, self.matrix, total)


def _free_changes(sample: np.ndarray, moves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    smooth = ndimage.gaussian_filter(sample, 1, radius=2)
    down, across = (np.nan_to_num(slope).ravel() for slope in np.gradient(smooth))
    changes = np.vstack([moves[0] * across + moves[1] * down, np.ones_like(down)]) * weights
    changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-20
    energies, axes = np.linalg.eigh(changes @ changes.T)
    kept = energies > 1e-4
    return (axes[:, kept] / np.sqrt(energies[kept])).T @ changes


def _response(overlaps: Sequence[Overlap], shape: maps.Shape) -> np.ndarray:
    """(2, *shape): how strongly the pairs show each wave of the pattern, along either diagonal.

    Each pair counts as the shifts that it makes at a few places.
    """
    places = maps.grid(shape, 4)[[5, 6, 9, 10]]
    shifts = np.vstack([maps.project(pair.matrix, places) - places for pair in overlaps])
    across, down = (
        np.outer(shift, np.pi * np.arange(side) / side)
        for shift, side in zip(shifts.T, shape[::-1], strict=True)
    )
    even, odd = len(shifts) - np.cos(down).T @ np.cos(across), np.sin(down).T @ np.sin(across)
    return np.maximum(np.array([even + odd, even - odd], np.float32), 0) * 2 / len(places)


@compiler(inline="always")
def _place(matrix: np.ndarray, row: int, column: int) -> tuple[float, float]:
    scale = 1 / (matrix[2, 0] * column + matrix[2, 1] * row + matrix[2, 2])
    x = (matrix[0, 0] * column + matrix[0, 1] * row + matrix[0, 2]) * scale
    y = (matrix[1, 0] * column + matrix[1, 1] * row + matrix[1, 2]) * scale
    return x, y


@compiler()
def _compare(plane: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The bilinearly moved plane less the plane itself, flattened."""
    rows, columns = plane.shape
    left = np.zeros(plane.size, np.float32)
    for row in range(rows):
        for column in range(columns):
            x, y = _place(matrix, row, column)
            if 0 <= x < columns - 1 and 0 <= y < rows - 1:
                i, j = int(y), int(x)
                upper = plane[i, j] + (x - j) * (plane[i, j + 1] - plane[i, j])
                lower = plane[i + 1, j] + (x - j) * (plane[i + 1, j + 1] - plane[i + 1, j])
                moved = upper + (y - i) * (lower - upper)
                left[row * columns + column] = moved - plane[row, column]
    return left


@compiler()
def _spread(left: np.ndarray, matrix: np.ndarray, total: np.ndarray) -> None:
    """Add the transpose of `_compare` to `total`. No library's warp has one."""
    rows, columns = total.shape
    for row in range(rows):
        for column in range(columns):
            x, y = _place(matrix, row, column)
            if 0 <= x < columns - 1 and 0 <= y < rows - 1:
                i, j, value = int(y), int(x), left[row * columns + column]
                upper, lower = value * (1 - y + i), value * (y - i)
                total[i, j] += upper * (1 - x + j)
                total[i, j + 1] += upper * (x - j)
                total[i + 1, j] += lower * (1 - x + j)
                total[i + 1, j + 1] += lower * (x - j)
                total[row, column] -= value
