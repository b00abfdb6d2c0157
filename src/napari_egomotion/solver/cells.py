"""What each cell of the template says about a fit."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.solver import engine as e
from napari_egomotion.solver.template import Template

#: A cell whose gradients correlate this well shows the same thing in both pictures.
_MATCHED = 0.5
#: A cell with this many times the expected residual variance holds something else.
_FOREIGN = 4.0
#: A cell follows the fit if it would move less than this, in pixels of the level.
_NEAR = 0.5
#: A misfit of less than this is not looked into.
_SLIGHT = 0.06
_TURNS = 6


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


def vote(cells: np.ndarray, sizes: np.ndarray, gain: float, pixel: float, floor: float) -> Votes:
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
    noise = max(_quantile(variance[seen], 0.25), floor * gain**2)
    # One vote a cell, so that the largest area sets the standard, not the sharpest edges.
    slack = max(_quantile(((variance - noise) / steepness)[matched], 0.5), 0.02**2)
    trust = ~seen | (variance <= _FOREIGN * (noise + slack * steepness))

    shift = np.hypot(sums[e.FXR], sums[e.FYR]) / (energy * max(gain, 1e-30) * pixel) * 2
    agrees = matched & trust & (shift < _NEAR)
    return Votes(seen, correlation, trust, agrees, _quantile(shift[matched], 0.5))


def majority(
    template: Template, cells: np.ndarray, votes: Votes, gain: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The small motion that most cells still ask for, and the cells to trust then; usually None.

    A sharp object that moved by under a pixel is no outlier anywhere, and holds the fit.
    """
    matched = np.flatnonzero(votes.correlation > _MATCHED)
    size = template.basis.shape[1]
    if not gain > 0 or votes.misfit < _SLIGHT or len(matched) < 4 * size:
        return None
    # Each cell's sums are scaled to the same energy, so that area counts and not sharpness.
    sums = cells[matched] / (cells[matched, e.FXX] + cells[matched, e.FYY])[:, None]
    design, wanted = (
        template.cell_motions[matched] @ template.basis,
        sums[:, e.FXR : e.FYR + 1] / gain,
    )
    felt = sums[:, [e.FXX, e.FXY, e.FXY, e.FYY]].reshape(-1, 2, 2) @ design
    design, felt, wanted = design.reshape(-1, size), felt.reshape(-1, size), wanted.ravel()
    left = np.hypot(wanted[::2], wanted[1::2])
    weights, before = np.ones(len(matched)), _quantile(left.copy(), 0.5)
    for turn in range(_TURNS):
        weighted = design.T * np.repeat(weights, 2)
        step = np.linalg.solve(weighted @ felt + 1e-6 * np.eye(size), weighted @ wanted)
        moves = felt @ step
        if turn == 0 and moves @ moves < len(matched) * (0.3 * before) ** 2:
            return None
        left = np.hypot(*(wanted - moves).reshape(-1, 2).T)
        typical = _quantile(left.copy(), 0.5) + 1e-12
        weights = 1 / (1 + (left / typical) ** 2) ** 2
    if typical > 0.7 * before:
        return None
    trust = ~votes.seen
    trust[matched] = left < 3 * typical
    return template.basis @ step, trust


def count(cells: np.ndarray) -> int:
    return int(np.count_nonzero(cells))


def _quantile(values: np.ndarray, share: float) -> float:
    values.sort()
    return float(values[int(share * len(values))])
