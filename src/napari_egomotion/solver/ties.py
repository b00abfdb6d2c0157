"""Tie points: places that the direct solver finds again in a second picture, patch by patch."""

from typing import NamedTuple

import numpy as np
from scipy import special

from napari_egomotion.geometry import maps, models
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.search.keypoints import Keypoints
from napari_egomotion.solver.search.patch_motion import track

MOST_TIES = 80
_RADIUS, _ITERATIONS = 7, 8
#: A patch shows the same thing if it correlates this well.
_ALIKE = 0.6
#: The slopes of white noise pass for this much information in a patch, give or take a quarter.
_OF_NOISE = 7.0
#: At most this share of unrelated patches do so, and land where a map says.
_CHANCE = 0.1
#: The probability at which so many matches are no accident.
_SIGNIFICANT = 1e-5
#: A match beats another that leaves this many times as much unexplained.
_CLEARLY = 2.0


class Ties(NamedTuple):
    #: (N, 2) each, as (x, y).
    first: np.ndarray
    second: np.ndarray
    #: (N, 2, 2), in the first picture's pixels.
    covariances: np.ndarray
    #: The one map from the first picture to the second that fits them best.
    matrix: np.ndarray
    #: The share of the patches that were found, and one less their typical correlation.
    share: float
    dissimilarity: float

    def gap(self, matrix: np.ndarray) -> float:
        """How far another map puts the typical tie from where it was found, in pixels."""
        return float(np.median(np.hypot(*(maps.project(matrix, self.first) - self.second).T)))

    def beats(self, other: "Ties") -> bool:
        return _CLEARLY * self.dissimilarity / self.share < other.dissimilarity / other.share


def tie_points(
    first: Picture,
    second: Picture,
    keypoints: Keypoints,
    start: np.ndarray,
    model: str,
    reach: float,
) -> Ties | None:
    """The ties near a map that may be off by `reach` pixels, or None if chance could give them."""
    centres = _spread(keypoints, start, second.shape)
    if not _is_significant(np.ones(len(centres), bool)):
        return None
    # Lenses and relief bend a picture by a few hundredths of its size.
    tolerance = max(first.shape) / (200 if model == "translation" else 80) + 1
    coarsest = min(int(np.log2(max(reach / 3, 1))), len(first.levels) - 1, len(second.levels) - 1)
    matrix, shifts, best = start, np.zeros_like(centres), None
    for level in range(max(coarsest, keypoints.level), -1, -1):
        patches = track(first, second, matrix, centres, [level], shifts, (_RADIUS, _ITERATIONS))
        moved, information, correlation = patches
        seen, noise = maps.project(matrix, centres + moved), _OF_NOISE / 4**level
        # A patch on a straight edge matches anywhere along it.
        information = information - noise * np.eye(2)
        found = (correlation > _ALIKE) & (np.linalg.eigvalsh(information)[:, 0] > noise / 2)
        if found.sum() > 2:
            matrix = models.fitted(
                matrix, centres[found], seen[found], model, first.shape, tolerance
            )
        shifts = maps.project(np.linalg.inv(matrix), seen) - centres
        found &= np.hypot(*shifts.T) < tolerance
        shifts[~found] = 0
        # Where noise or blur hides the finer levels, a coarser one holds the better ties.
        if best and 2 * found.sum() < len(best.first):
            break
        if _is_significant(found):
            covariances = np.linalg.inv(information[found])
            dissimilarity = 1 - float(np.median(correlation[found]))
            best = Ties(
                centres[found], seen[found], covariances, matrix, found.mean(), dissimilarity
            )
    return best


def is_unique(
    ties: Ties, first: Picture, second: Picture, keypoints: Keypoints, model: str
) -> bool:
    """Whether the pictures match clearly worse one period of their texture away."""
    for period in (sign * period for period in keypoints.periods for sign in (1, -1)):
        other = tie_points(first, second, keypoints, ties.matrix @ maps.shift(*period), model, 3)
        if other and other.gap(ties.matrix) > np.hypot(*period) / 2 and not ties.beats(other):
            return False
    return True


def _spread(keypoints: Keypoints, matrix: np.ndarray, other: maps.Shape) -> np.ndarray:
    """Keypoints from all over the overlap, the one with the most contrast first."""
    points = keypoints.xy[np.argsort(-keypoints.contrasts, kind="stable")]
    x, y, depth = matrix[:, :2] @ points.T + matrix[:, 2:]
    inside = (np.minimum(x, y) > _RADIUS * depth) & (depth > 0)
    inside &= (x < (other[1] - _RADIUS) * depth) & (y < (other[0] - _RADIUS) * depth)
    points, area = points[inside], np.prod(keypoints.shape) * inside.sum() / max(len(inside), 1)
    # Patches that share pixels would be one piece of evidence, counted twice.
    cells = (points // max(np.sqrt(area / MOST_TIES), 2 * _RADIUS)) @ [1, 1j]
    return np.rint(points[np.sort(np.unique(cells, return_index=True)[1])][:MOST_TIES])


def _is_significant(found: np.ndarray) -> bool:
    """Among the patches with the most contrast, however few of them a sparse sample has."""
    tried = np.arange(1, len(found) + 1)
    return bool((special.bdtrc(found.cumsum() - 1, tried, _CHANCE) < _SIGNIFICANT).any())
