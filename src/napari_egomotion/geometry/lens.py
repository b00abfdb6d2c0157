"""A lens's radial distortion: between a frame's own pixels and those of a pinhole camera."""

from dataclasses import dataclass

import numpy as np

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import Shape


@dataclass(frozen=True)
class Lens:
    """A pixel at the radius r lies at r (1 + k₁ (r² - 1/2) + k₂ (r⁴ - 1/4)) in the pinhole camera.

    r is 1 at the frame's corners, and the factor stays as it is beyond them. The constants keep the
    picture's size, so that a matrix without the lens is still about the best single one.
    """

    coefficients: tuple[float, float]
    shape: Shape
    #: A pixel's width over its height.
    aspect: float = 1.0

    def undistort(self, points: np.ndarray) -> np.ndarray:
        """(..., 2) points in (x, y) order, from the frame to the pinhole camera."""
        offsets = points - maps.centre(self.shape)
        return points + offsets * (self._factor(self._radius(offsets)) - 1)[..., None]

    def distort(self, points: np.ndarray) -> np.ndarray:
        """`undistort` undone."""
        offsets = points - maps.centre(self.shape)
        factors = np.interp(self._radius(offsets), *self._table)
        return points + offsets * (1 / factors - 1)[..., None]

    @property
    def folds(self) -> bool:
        """Whether two radii of the frame are taken to one."""
        return not (np.diff(self._table[0]) > 0).all()

    def _radius(self, offsets: np.ndarray) -> np.ndarray:
        corner = np.hypot(self.shape[0], self.shape[1] * self.aspect) / 2
        return np.hypot(offsets[..., 0] * self.aspect, offsets[..., 1]) / corner

    def _factor(self, radius: np.ndarray) -> np.ndarray:
        square, (k1, k2) = np.minimum(radius, 1) ** 2, self.coefficients
        return 1 + k1 * (square - 1 / 2) + k2 * (square**2 - 1 / 4)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        radii = np.linspace(0, 1, 4097)
        return radii * self._factor(radii), self._factor(radii)
