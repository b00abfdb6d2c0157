"""Fitting a matrix to matched points, each of which may be known better in one direction."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.solver.matching.image import Image

#: Cauchy's weight halves at this many times the typical residual.
_CAUCHY = 2.5
_ROUNDS = 8
#: The standard error comes from so many regions along each side.
_REGIONS = 5


class Matches(NamedTuple):
    #: (N, 2): the same places in the two images.
    fixed: np.ndarray
    moving: np.ndarray
    #: (N, 2, 2): the inverse covariances in the fixed image, up to a common factor.
    information: np.ndarray

    @classmethod
    def even(cls, fixed: np.ndarray, moving: np.ndarray) -> "Matches":
        return cls(fixed, moving, np.tile(np.eye(fixed.shape[1]), (len(fixed), 1, 1)))


class Fitted(NamedTuple):
    matrix: np.ndarray
    #: In the fixed image's pixels: the typical match's residual, and the matrix's standard error.
    residual: float
    uncertainty: float


def fitted(start: np.ndarray, matches: Matches, model: str, aspect: float, least: float) -> Fitted:
    """Iteratively reweighted least squares. No residual under `least` pixels is an outlier's."""
    p, q, information = matches
    middle, radius = p.mean(axis=0), max(float(np.ptp(p, axis=0).max()) / 2, 1)
    unit = np.diag([aspect / radius, 1 / radius, 1]) @ maps.shift(*-middle)
    basis, matrix = models.BASES[model], start
    jacobian = models.small_motions(project_ahead(unit, p)) @ basis / np.diag(unit)[:2, None]
    says = np.trace(information, axis1=1, axis2=2) + 1e-30
    for _ in range(_ROUNDS):
        gaps = np.nan_to_num(project_ahead(np.linalg.inv(matrix), q) - p)
        lengths = np.sqrt(np.einsum("ni,nij,nj->n", gaps, information, gaps).clip(0) * 2 / says)
        typical = float(np.quantile(lengths, 0.5, weights=says, method="inverted_cdf"))
        weights = 1 / (1 + (lengths / max(_CAUCHY * typical, least)) ** 2) ** 2
        weighted = (information * weights[:, None, None]) @ jacobian
        hessian = np.einsum("nik,nil->kl", weighted, jacobian)
        inverse = np.linalg.inv(hessian + (1e-9 * hessian.trace() + 1e-20) * np.eye(len(hessian)))
        gradients = np.einsum("nik,ni->nk", weighted, gaps)
        step = basis @ inverse @ gradients.sum(axis=0)
        step /= max(2 * float(np.abs(step).max() - abs(step[[2, 5]]).max()), 1)
        matrix = matrix @ np.linalg.inv(unit) @ models.exponential(step) @ unit
    # Neighbouring matches share their errors, so regions are what varies independently.
    column, row = (((p - p.min(axis=0)) / (np.ptp(p, axis=0) + 1e-6)) * _REGIONS).astype(int).T
    sums = np.zeros((_REGIONS**2, len(hessian)))
    np.add.at(sums, row * _REGIONS + column, gradients)
    count = len(np.unique(row * _REGIONS + column))
    squares = np.sum((jacobian @ inverse @ sums.T) ** 2) / len(p)
    squares *= count / max(count - len(hessian) / 2, 1)
    return Fitted(maps.normalized(matrix), typical, float(np.sqrt(squares)))


def conformed(
    matrix: np.ndarray, model: str, fixed: Image, moving: Image, point: np.ndarray
) -> np.ndarray:
    """The model's map, in physical units, that does what `matrix` does at a fixed point."""
    to_point = fixed.to_physical @ maps.shift(*-point)
    physical = moving.to_physical @ matrix @ np.linalg.inv(to_point)
    # A mirror comes on top of any model that may turn.
    is_mirrored = np.linalg.det(physical) < 0 and model != "translation"
    mirror = np.diag([-1.0 if is_mirrored else 1.0, 1, 1])
    nearest = models.nearest(physical @ mirror, model, (1, 1)) @ mirror
    return np.asarray(np.linalg.inv(moving.to_physical) @ nearest @ to_point)
