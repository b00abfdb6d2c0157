"""How small patches moved beyond what a map says: the evidence of foreground and of parallax."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.solver.pictures.picture import Picture, to_level

_RADIUS = 5
_ITERATIONS = 6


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
    levels: range,
    starts: np.ndarray | None = None,
) -> Patches:
    """Follow a patch around each (x, y) centre through `levels`, from coarse to fine.

    `starts` are the shifts to begin with, where `matrix` alone would be too far off.
    """
    shifts = np.zeros_like(centres) if starts is None else starts
    for level in levels:
        down, size = to_level(level), 2.0**level
        moved, information, correlation = first.engine.track_patches(
            first.levels[level],
            second.levels[level],
            down @ matrix @ np.linalg.inv(down),
            centres / size + down[0, 2],
            shifts / size,
            _RADIUS,
            _ITERATIONS,
        )
        shifts = moved * size
    return Patches(shifts, information / size**2, correlation)
