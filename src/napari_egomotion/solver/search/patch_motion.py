"""How small patches moved beyond what a map says: the evidence of foreground and of parallax."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry.maps import on_level, to_level
from napari_egomotion.solver.pictures.picture import Picture


class Patches(NamedTuple):
    #: (N, 2): (x, y) in the first picture. The patch is found at the map of centre + shift.
    shifts: np.ndarray
    #: (N, 2, 2): the inverse covariance of each shift, per pixel squared.
    information: np.ndarray
    #: (N,): of the patch's values in both pictures; 0 where it is not in both.
    correlation: np.ndarray


def track(
    first: Picture,
    second: Picture,
    matrix: np.ndarray,
    centres: np.ndarray,
    levels: Iterable[int],
    starts: np.ndarray | None = None,
    effort: tuple[int, int] = (5, 6),
) -> Patches:
    """Follow a patch around each (x, y) centre through `levels`, from coarse to fine.

    `starts` are the shifts to begin with, where `matrix` alone would be too far off. `effort` is
    a patch's radius, and the most steps on a level.
    """
    shifts = np.zeros_like(centres) if starts is None else starts
    for level in levels:
        down, size = to_level(level), 2.0**level
        moved, information, correlation = first.engine.track_patches(
            first.levels[level],
            second.levels[level],
            on_level(matrix, level),
            centres / size + down[0, 2],
            shifts / size,
            *effort,
        )
        shifts = moved * size
    return Patches(shifts, information / size**2, correlation)
