"""What an adjustment solves for: a matrix for each picture, or one camera over flat ground.

Either gives `matrices` from the plane to each picture's pixels, before the lens. Each picture has
parameters of its own, and a camera has some that all share. A prior is a residual in its standard
deviations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.lens import Lens
from napari_egomotion.geometry.maps import Shape

#: In radians. It decides only what the pictures leave open, as in a hover.
_TILT = 1.0
#: In metres: consumer GPS, and the way flown while the shutter lags.
GPS_ERROR = 5.0
#: Of the lens's coefficients. Only a fish-eye needs more.
_DISTORTION = 0.1


@dataclass(frozen=True)
class Matrices:
    matrices: np.ndarray
    model: str
    shape: Shape
    aspect: float
    lens = None
    shared = 0

    @property
    def own(self) -> int:
        return int(models.BASES[self.model].shape[1])

    def moved(self, own: np.ndarray, shared: np.ndarray) -> Self:
        steps = models.in_pixels(own, self.model, self.shape, self.aspect)
        return replace(self, matrices=steps @ self.matrices)

    def taken(self, pictures: np.ndarray) -> Self:
        return replace(self, matrices=self.matrices[pictures])

    def own_priors(self) -> np.ndarray:
        return np.zeros((len(self.matrices), 0))

    def shared_priors(self) -> np.ndarray:
        return np.zeros(0)


@dataclass(frozen=True)
class Cameras:
    """The ground is z = 0, with x to the east or right, y to the south or down, and z downwards."""

    #: Camera-to-ground, (N, 3, 3) and (N, 3).
    rotations: np.ndarray
    centres: np.ndarray
    #: In pixel widths: the present one, and the one expected with its relative error.
    focal: float
    expected: tuple[float, float]
    lens: Lens
    #: (N, 2) where GPS puts the cameras, once the ground is in metres. NaN where it does not.
    fixes: np.ndarray
    own = 6
    shared = 3

    @classmethod
    def looking_down(
        cls, turns: np.ndarray, shifts: np.ndarray, expected: tuple[float, float], lens: Lens
    ) -> Self:
        """From the similarities that take the ground to the pictures."""
        below = (complex(*maps.centre(lens.shape)) - shifts) / turns
        centres = np.column_stack([below.real, below.imag, -expected[0] / np.abs(turns)])
        rotations = Rotation.from_rotvec(np.outer(-np.angle(turns), [0, 0, 1])).as_matrix()
        return cls(
            rotations, centres, expected[0], expected, lens, np.full((len(turns), 2), np.nan)
        )

    @cached_property
    def matrices(self) -> np.ndarray:
        lens = np.diag([self.focal, self.focal * self.lens.aspect, 1])
        planes = np.tile(np.eye(3), (len(self.centres), 1, 1))
        planes[:, :, 2] = -self.centres
        views = self.rotations.swapaxes(1, 2) @ planes / -self.centres[:, 2, None, None]
        return maps.shift(*maps.centre(self.lens.shape)) @ lens @ views

    def moved(self, own: np.ndarray, shared: np.ndarray) -> Self:
        """A longer lens also lifts the cameras, so that a view from straight above stays."""
        heights, (zoom, k1, k2) = -self.centres[:, 2:], shared
        coefficients = self.lens.coefficients[0] + k1, self.lens.coefficients[1] + k2
        return replace(
            self,
            rotations=Rotation.from_rotvec(own[:, :3]).as_matrix() @ self.rotations,
            centres=np.hstack(
                [self.centres[:, :2] + heights * own[:, 3:5], -heights * np.exp(own[:, 5:] + zoom)]
            ),
            focal=self.focal * np.exp(zoom),
            lens=replace(self.lens, coefficients=coefficients),
        )

    def on_map(self, turn: complex, shift: complex) -> Self:
        """The same cameras, with the ground's points z renamed turn · z + shift."""
        below = turn * (self.centres[:, :2] @ [1, 1j]) + shift
        return replace(
            self,
            rotations=Rotation.from_rotvec([0, 0, np.angle(turn)]).as_matrix() @ self.rotations,
            centres=np.column_stack([below.real, below.imag, self.centres[:, 2] * abs(turn)]),
        )

    def taken(self, pictures: np.ndarray) -> Self:
        rotations, centres = self.rotations[pictures], self.centres[pictures]
        return replace(self, rotations=rotations, centres=centres, fixes=self.fixes[pictures])

    def own_priors(self) -> np.ndarray:
        off = np.nan_to_num(self.centres[:, :2] - self.fixes) / GPS_ERROR
        # A wrong fix pulls no harder than one that is off by a few times the usual.
        off /= np.sqrt(1 + (off**2).sum(axis=1, keepdims=True) / 9)
        return np.hstack([self.rotations[:, :2, 2] / _TILT, off])

    def shared_priors(self) -> np.ndarray:
        focal, error = self.expected
        return np.r_[
            np.log(self.focal / focal) / error, np.divide(self.lens.coefficients, _DISTORTION)
        ]


Poses = Matrices | Cameras
