"""What an adjustment solves for: matrices, a camera that only turns, or one over the ground.

Each gives `matrices` from the plane to each picture's pixels, before the lens. Each picture has
parameters of its own, and a camera has some that all share. A prior is a residual in its standard
deviations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.lens import Lens
from napari_egomotion.geometry.maps import Shape

#: In radians. It decides only what the pictures leave open, as in a hover.
_TILT = 1.0
#: In metres: consumer GPS, and the way flown while the shutter lags.
GPS_ERROR = 5.0
#: A barometer steadies the altitude from one photograph to the next.
_ALTITUDE_ERROR = 2.0
#: Of the lens's coefficients. Only a fish-eye needs more.
_DISTORTION = 0.1
#: The relative error of a stated focal length, and of an assumed one.
STATED, ASSUMED = 0.03, 0.5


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
class Rotations:
    """A camera that only turns. Its plane is that of the directions."""

    #: Camera-to-world, (N, 3, 3).
    rotations: np.ndarray
    #: In pixel widths: the present one, and the one expected with its relative error.
    focal: float
    expected: tuple[float, float]
    lens: Lens
    own: ClassVar[int] = 3
    shared: ClassVar[int] = 3

    @property
    def intrinsics(self) -> np.ndarray:
        scale = np.diag([self.focal, self.focal * self.lens.aspect, 1])
        return np.asarray(maps.shift(*maps.centre(self.lens.shape)) @ scale)

    @property
    def fov(self) -> float:
        return float(np.degrees(2 * np.arctan(self.lens.shape[1] / 2 / self.focal)))

    @cached_property
    def matrices(self) -> np.ndarray:
        return np.asarray(self.intrinsics @ self.rotations.mT)

    def moved(self, own: np.ndarray, shared: np.ndarray) -> Self:
        zoom, k1, k2 = shared
        coefficients = self.lens.coefficients[0] + k1, self.lens.coefficients[1] + k2
        return replace(
            self,
            rotations=Rotation.from_rotvec(own[:, :3]).as_matrix() @ self.rotations,
            focal=self.focal * np.exp(zoom),
            lens=replace(self.lens, coefficients=coefficients),
        )

    def taken(self, pictures: np.ndarray) -> Self:
        return replace(self, rotations=self.rotations[pictures])

    def own_priors(self) -> np.ndarray:
        return np.zeros((len(self.rotations), 0))

    def shared_priors(self) -> np.ndarray:
        focal, error = self.expected
        return np.r_[
            np.log(self.focal / focal) / error, np.divide(self.lens.coefficients, _DISTORTION)
        ]


@dataclass(frozen=True)
class Cameras(Rotations):
    """The ground is z = 0, with x to the east or right, y to the south or down, and z downwards."""

    #: (N, 3)
    centres: np.ndarray
    #: (N, 3) where GPS puts the cameras, once the ground is in metres. NaN where it does not.
    fixes: np.ndarray
    #: The easting, northing and height of the ground's point (0, 0, 0), as far as they are known.
    zero: np.ndarray
    own: ClassVar[int] = 6

    @classmethod
    def looking_down(
        cls, turns: np.ndarray, shifts: np.ndarray, expected: tuple[float, float], lens: Lens
    ) -> Self:
        """From the similarities that take the ground to the pictures."""
        below = (complex(*maps.centre(lens.shape)) - shifts) / turns
        centres = np.column_stack([below.real, below.imag, -expected[0] / np.abs(turns)])
        rotations = Rotation.from_rotvec(np.outer(-np.angle(turns), [0, 0, 1])).as_matrix()
        return cls(
            rotations,
            expected[0],
            expected,
            lens,
            centres,
            np.full((len(turns), 3), np.nan),
            np.full(3, np.nan),
        )

    @cached_property
    def matrices(self) -> np.ndarray:
        planes = np.tile(np.eye(3), (len(self.centres), 1, 1))
        planes[:, :, 2] = -self.centres
        views = self.rotations.swapaxes(1, 2) @ planes / -self.centres[:, 2, None, None]
        return np.asarray(self.intrinsics @ views)

    def moved(self, own: np.ndarray, shared: np.ndarray) -> Self:
        """A longer lens also lifts the cameras, so that a view from straight above stays."""
        heights = -self.centres[:, 2:]
        centres = [
            self.centres[:, :2] + heights * own[:, 3:5],
            -heights * np.exp(own[:, 5:] + shared[0]),
        ]
        return replace(super().moved(own, shared), centres=np.hstack(centres))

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
        off = np.nan_to_num(self.centres - self.fixes) / (GPS_ERROR, GPS_ERROR, _ALTITUDE_ERROR)
        # A wrong fix has no more influence than one that is off by a few times the usual.
        off /= np.sqrt(1 + (off**2).sum(axis=1, keepdims=True) / 9)
        return np.hstack([self.rotations[:, :2, 2] / _TILT, off])


Poses = Matrices | Rotations
