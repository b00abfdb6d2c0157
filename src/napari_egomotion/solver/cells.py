"""What each cell of the template says about a fit."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.solver.engines import engine as e
from napari_egomotion.solver.pictures.template import Template

#: A misfit of less than this is not looked into.
_SLIGHT = 0.06
_TURNS = 6
_KEPT = 0.8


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

    def keeps(self, agreed: np.ndarray) -> bool:
        """Whether nearly all cells that `agreed` with a fit before still match and are trusted."""
        still = agreed & self.trust & (self.correlation > e.MATCHED)
        return count(still) > _KEPT * count(agreed & self.seen)


def majority(
    template: Template, cells: np.ndarray, votes: Votes, gain: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The small motion that most cells still ask for, and the cells to trust then; usually None.

    A sharp object that moved by under a pixel is no outlier anywhere, and holds the fit.
    """
    matched = np.flatnonzero(votes.correlation > e.MATCHED)
    size = template.basis.shape[1]
    if not gain > 0 or votes.misfit < _SLIGHT or len(matched) < 4 * size:
        return None
    # Each cell's sums are scaled to the same energy, so that area counts and not sharpness.
    sums = cells[matched] / (cells[matched, e.FXX] + cells[matched, e.FYY])[:, None]
    design = template.cell_motions[matched] @ template.basis
    wanted = sums[:, e.FXR : e.FYR + 1] / gain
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
