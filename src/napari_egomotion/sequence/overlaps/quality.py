"""How well each frame was placed: the figures of its row in the table."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.overlaps.adjustment import Adjustment
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.poses import Poses, Rotations
from napari_egomotion.solver.ties import Ties


class Quality(NamedTuple):
    """For each frame, the mean over its links. NaN where it has none."""

    #: In pixels: how far the two sightings of a tie lie apart, and what noise alone would leave.
    misfit: np.ndarray
    noise: np.ndarray
    inlier_share: np.ndarray
    residual: np.ndarray

    @property
    def unexplained(self) -> np.ndarray:
        """What relief, or a model that is too simple, adds to the misfit."""
        return np.sqrt((self.misfit**2 - self.noise**2).clip(0))


def quality_of(poses: Poses, links: Mapping[Pair, Ties]) -> Quality:
    sums, counts = np.zeros((len(poses.matrices), 4)), np.zeros((len(poses.matrices), 1))
    if links:
        adjustment = Adjustment(poses, links)
        shares, dissimilarity = np.array([(x.share, x.dissimilarity) for x in links.values()]).T
        residuals = np.sqrt(2 * dissimilarity.clip(0))
        figures = np.column_stack([adjustment.misfits(), adjustment.noises(), shares, residuals])
        weights = np.array([[len(x.first)] for x in links.values()])
        for ends in np.array(list(links)).T:
            np.add.at(sums, ends, weights * figures)
            np.add.at(counts, ends, weights)
    return Quality(*(sums / np.where(counts, counts, np.nan)).T)


def looseness(poses: Poses, draws: list[Poses], links: list[Pair], shape: maps.Shape) -> np.ndarray:
    """How far each picture moves among the solutions that its ties allow, in pixels.

    That is against the reference. For a camera it is against the firmest neighbour.
    """
    if not draws:
        return np.zeros(len(poses.matrices))
    own, others = np.arange(len(poses.matrices)), None
    if isinstance(poses, Rotations):
        own, others = np.vstack([links, np.flip(links, axis=1)]).T

    def seen(poses: Poses) -> np.ndarray:
        matrices = poses.matrices
        return matrices if others is None else matrices[own] @ np.linalg.inv(matrices[others])

    back = np.linalg.inv(seen(poses))
    moves = [maps.distance(seen(draw) @ back, np.eye(3), shape) ** 2 for draw in draws]
    least = np.full(len(poses.matrices), np.inf)
    np.minimum.at(least, own, np.sqrt(np.mean(moves, axis=0)))
    return least
