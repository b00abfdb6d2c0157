"""Comparing pictures by the orientation of their edges, which sensors and stains agree on.

A pixel's feature is the traceless part of its structure tensor over the trace, as one complex
number: twice the gradient's angle, so that a dark edge equals a bright one. Each cell of the view
gets the cross-correlation of these features for small displacements, as in block matching.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_egomotion.solver.dense.blocks import TINY, known

#: The side of a cell, and the furthest displacement that it is tried at, in pixels.
CELL, REACH = 16, 7
#: An edge counts in full beyond this share of the typical gradient's energy.
_FAINT = 0.1
#: The features lose their mean over so many pixels, so that a prevailing direction is no match.
_SURROUND = 25
#: Blobs are what is left of a picture without its mean over so many pixels, taken twice.
_BLOB = 19
#: In standard errors: the most that one cell adds to a score, and a score that is not chance.
_MOST_SAY, _SIGNIFICANT = 2.5, 5.0


def orientations(pictures: np.ndarray) -> np.ndarray:
    """The features of (..., rows, columns) pictures, and 0 where those are NaN."""
    slopes = np.zeros(pictures.shape, np.complex64)
    slopes.real[..., 1:-1] = pictures[..., 2:] - pictures[..., :-2]
    slopes.imag[..., 1:-1, :] = pictures[..., 2:, :] - pictures[..., :-2, :]
    is_known = np.isfinite(slopes)
    is_known[..., [0, -1], :] = is_known[..., [0, -1]] = False
    slopes[~is_known] = 0
    tensor, energy = _blurred(slopes**2), _blurred(slopes.real**2 + slopes.imag**2)
    some = energy[..., ::3, ::3][is_known[..., ::3, ::3]]
    floor = _FAINT * np.median(some) + 1e-4 * some.mean() if some.size else 0
    tensor *= is_known / (energy + np.float32(floor + 1e-30))
    parts = tensor.view(np.float32).reshape(*tensor.shape, 2)
    parts -= ndimage.uniform_filter(parts, _SURROUND, axes=(-3, -2))
    return np.asarray(tensor * is_known)


def blobs(picture: np.ndarray) -> np.ndarray:
    """Band-passed brightness at one local contrast.

    Where edges differ, as between neighbouring sections, the middles of things still agree.
    """
    is_known = picture == picture
    both = np.array([known(picture), is_known], np.float32)
    around = ndimage.uniform_filter(
        ndimage.uniform_filter(both, _BLOB, axes=(1, 2)), _BLOB, axes=(1, 2)
    )
    detail = _blurred((both[0] - around[0] / around[1].clip(1e-3)) * is_known)
    energy = ndimage.uniform_filter(detail**2, 2 * _BLOB + 1).clip(0)
    return np.asarray(
        detail * is_known / np.sqrt(energy + 0.3 * energy.mean() + 1e-30), np.complex64
    )


def _blurred(values: np.ndarray) -> np.ndarray:
    """By 1, 2, 1 along both axes, in place."""
    for axis in (-1, -2):
        along = np.moveaxis(values, axis, 0)
        pairs = along[1:] + along[:-1]
        np.add(pairs[1:], pairs[:-1], out=along[1:-1])
    return values


class Peaks(NamedTuple):
    """Each is for (rows, columns) of cells."""

    #: The (x, y) displacement, in pixels.
    moves: np.ndarray
    #: In standard errors.
    heights: np.ndarray
    #: 2 × 2: the peak's negated Hessian, which tells in which directions it is well placed.
    hessians: np.ndarray


class Surfaces:
    """For each cell, the correlation at each displacement, in standard errors of chance."""

    def __init__(self, fixed: np.ndarray, moving: np.ndarray) -> None:
        """The features lie on one canvas, of whole cells and half a cell more all around."""
        rim, side = CELL // 2, 2 * CELL
        windows = sliding_window_view(moving, (side, side))[::CELL, ::CELL]
        cells = sliding_window_view(fixed[rim:, rim:], (CELL, CELL))[::CELL, ::CELL]
        cells = cells[: windows.shape[0], : windows.shape[1]]
        inner = windows[..., rim:-rim, rim:-rim]
        #: Whether both pictures show most of the cell.
        self.seen = np.mean((cells != 0) & (inner != 0), axis=(2, 3)) > 0.7
        cells, windows = cells[self.seen], windows[self.seen]
        sums = fft.ifft2(fft.fft2(windows) * fft.fft2(cells, (side, side)).conj()).real
        lags = np.s_[rim - REACH : rim + REACH + 1]
        energies = [np.sum(x.real**2 + x.imag**2, axis=(1, 2)) for x in (cells, windows)]
        scales = np.sqrt(energies[0] * energies[1] / 4)
        self.values = np.zeros((*self.seen.shape, *sums[:, lags, lags].shape[1:]), np.float32)
        # Cells with no edges keep their small say.
        scales += 0.2 * np.median(scales) + TINY if len(scales) else 0
        self.values[self.seen] = sums[:, lags, lags] / scales[:, None, None]
        # The outermost displacements show what chance gives.
        outer = self.values[self.seen][:, :: 2 * REACH]
        self.values /= np.sqrt(np.sum(outer**2) / max(outer.size, 1)) + TINY
        #: (rows, columns, 2): each cell's centre on the canvas.
        self.centres = np.dstack([*np.indices(self.seen.shape)[::-1]]) * CELL + rim + (CELL - 1) / 2

    def pooled(self, sigma: float) -> np.ndarray:
        """Each cell's surface summed with those around it, over a Gaussian of `sigma` cells."""
        down, across = (
            np.exp(-0.5 * (np.subtract.outer(*[np.arange(n)] * 2) / sigma) ** 2).astype(np.float32)
            for n in self.seen.shape
        )
        flat = self.values.reshape(*self.seen.shape, -1)
        sums = across @ (down @ flat.reshape(len(flat), -1)).reshape(flat.shape)
        squares = down**2 @ self.seen @ across**2
        return (sums / np.sqrt(squares.clip(0.05))[..., None]).reshape(self.values.shape)

    def at(self, moves: np.ndarray) -> np.ndarray:
        """The seen cells' values at (..., cells, 2) displacements. 0 beyond their reach."""
        x, y = np.moveaxis(np.rint(known(moves)).clip(-REACH - 1, REACH + 1).astype(int), -1, 0)
        padded = np.pad(self.values[self.seen], [(0, 0), (1, 1), (1, 1)])
        return np.asarray(padded[np.arange(len(padded)), y + REACH + 1, x + REACH + 1])

    @property
    def score(self) -> float:
        """How clearly the cells match where they are, in standard errors. None counts by much."""
        values = self.values[self.seen][:, REACH, REACH]
        return float(values.clip(-_MOST_SAY, _MOST_SAY).sum() / np.sqrt(max(len(values), 1)))

    def add(self, other: "Surfaces") -> None:
        """As a matched filter: by what the other features show, which may be in negative."""
        own, theirs = max(self.score, 1), other.score
        if abs(theirs) > max(_SIGNIFICANT, own / 2):
            self.values = (own * self.values + theirs * other.values) / np.float32(
                np.hypot(own, theirs)
            )


def peaks(surfaces: np.ndarray, expected: np.ndarray | None = None, spread: float = 4.0) -> Peaks:
    """The likeliest top of each surface, under a heavy-tailed prior around an `expected` one."""
    lags = np.arange(1 - REACH, REACH, dtype=np.float32)
    x, y = (0, 0) if expected is None else np.moveaxis(expected, -1, 0)[..., None, None]
    squares = (lags - x) ** 2 + (lags[:, None] - y) ** 2
    inner = surfaces[..., 1:-1, 1:-1]
    scores = inner.clip(0) ** 2 / 2 - 2 * np.log1p(squares / spread**2)
    row, column = np.divmod(scores.reshape(*inner.shape[:-2], -1).argmax(axis=-1), len(lags))
    around = sliding_window_view(surfaces, (3, 3), axis=(-2, -1))
    top = around[*np.indices(row.shape), row, column]
    slope = np.stack([top[..., 1, 2] - top[..., 1, 0], top[..., 2, 1] - top[..., 0, 1]], -1) / 2
    xx, yy = (2 * top[..., 1, 1] - x[..., 0] - x[..., 2] for x in (top[..., 1, :], top[..., 1]))
    xx, yy = xx.clip(0), yy.clip(0)
    xy = (top[..., 0, 2] + top[..., 2, 0] - top[..., 0, 0] - top[..., 2, 2]) / 4
    xy = xy.clip(-np.sqrt(xx * yy), np.sqrt(xx * yy))
    hessians = np.stack([xx, xy, xy, yy], -1).reshape(*xx.shape, 2, 2).astype(float)
    ridge = (0.02 * (xx + yy) + 1e-6)[..., None, None] * np.eye(2)
    vertex = np.linalg.solve(hessians + ridge, slope[..., None])[..., 0].clip(-1, 1)
    return Peaks(np.stack([lags[column], lags[row]], -1) + vertex, top[..., 1, 1], hessians)
