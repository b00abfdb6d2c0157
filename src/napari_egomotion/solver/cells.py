"""What each cell of the template says about a fit."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.solver import engine as e

#: A cell whose gradients correlate this well shows the same thing in both pictures.
_MATCHED = 0.5
#: A cell with this many times the expected residual variance holds something else.
_FOREIGN = 4.0
#: A cell follows the fit if it would move less than this, in pixels of the level.
_NEAR = 0.5


class Votes(NamedTuple):
    #: (cells,) bool: mostly inside the other picture.
    seen: np.ndarray
    #: (cells,): of the two pictures' gradients; 0 where unseen.
    correlation: np.ndarray
    #: (cells,) bool: nothing speaks against using the cell.
    trust: np.ndarray
    #: (cells,) bool: the cell shows texture that moved as the fit says.
    agrees: np.ndarray
    #: How far the typical matched cell would still move, in pixels of the level.
    misfit: float


def vote(cells: np.ndarray, sizes: np.ndarray, gain: float, pixel: float) -> Votes:
    """Judge each cell from its sums. `pixel` is the level's pixel, in unit coordinates."""
    sums = cells.T
    count = np.maximum(sums[e.COUNT], 1)
    seen = (2 * sums[e.COUNT] > sizes) & (count > 3)
    energy = sums[e.FXX] + sums[e.FYY] + 1e-30
    correlation = seen * (sums[e.FGXX] + sums[e.FGYY]) / np.sqrt(energy * sums[e.GG] + 1e-30)
    matched = correlation > _MATCHED
    if not matched.any():
        return Votes(seen, correlation, np.ones_like(seen), matched, np.inf)

    # A change of light across a cell is no reason to distrust it.
    variance = np.maximum(sums[e.RR] / count - (sums[e.R] / count) ** 2, 0)
    steepness = energy / count * (gain * pixel) ** 2 + 1e-30
    noise = _quantile(variance[seen], 0.25)
    # One vote a cell, so that the largest area sets the standard, not the sharpest edges.
    slack = max(_quantile(((variance - noise) / steepness)[matched], 0.5), 0.02**2)
    trust = ~seen | (variance <= _FOREIGN * (noise + slack * steepness))

    shift = np.hypot(sums[e.FXR], sums[e.FYR]) / (energy * max(gain, 1e-30) * pixel) * 2
    agrees = matched & trust & (shift < _NEAR)
    return Votes(seen, correlation, trust, agrees, _quantile(shift[matched], 0.5))


def _quantile(values: np.ndarray, share: float) -> float:
    values.sort()
    return float(values[int(share * len(values))])
