"""The motion of a pinhole camera in six parameters, and the maps that it causes in the picture.

Camera axes are x right, y down and z forward. Focal units are picture coordinates with the origin
on the optical axis and a focal length of 1.
"""

import math
from dataclasses import dataclass, fields
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.choices import is_positive
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import Shape

#: The widest view, in degrees, that the pinhole model is trusted with.
WIDEST_VIEW = 150.0
# Loose enough for a rotation that was stored in single precision.
_ROTATION_TOLERANCE = 1e-5


@dataclass(frozen=True)
class CameraMotion:
    """How a camera moved from one picture to another, in front of a plane that faces it.

    `CameraMotion()` is no motion. Angles are in radians.

    Attributes
    ----------
    theta
        The direction, in the picture's plane, of the axis about which the optical axis turned:
        0 is x (the camera looks up), π/2 is y (it looks right). It means nothing if `alpha` is 0.
    alpha
        The angle between the old optical axis and the new one.
    beta
        The roll about the optical axis, positive if the camera turned clockwise seen from behind.
    A, B, C
        Minus the translation, along the new x, y and z axes, in units of the scene's depth.
        So the picture moves right with `A`, moves down with `B`, and shrinks with `C`.
    """

    theta: float = 0.0
    alpha: float = 0.0
    beta: float = 0.0
    A: float = 0.0
    B: float = 0.0
    C: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ValueError(f"{field.name} must be a finite number, not {value!r}.")
            object.__setattr__(self, field.name, float(value) + 0.0)

    @classmethod
    def from_rotation(cls, R: ArrayLike, t: ArrayLike = (0.0, 0.0, 0.0)) -> "CameraMotion":
        """The motion with the given `rotation` and `translation`.

        `theta` and `beta` come out in ]-π, π], and `alpha` in [0, π].
        """
        rotation = _finite(R, (3, 3), "R")
        skew = np.abs(rotation.T @ rotation - np.eye(3)).max()
        if skew > _ROTATION_TOLERANCE or np.linalg.det(rotation) < 0:
            raise ValueError("R must be a rotation matrix: orthonormal, with determinant 1.")
        x, y, z = rotation[:, 2]
        theta = _angle(x, -y) if x or y else 0.0
        alpha = math.atan2(math.hypot(x, y), z)
        roll = _swing(theta, alpha).T @ rotation
        A, B, C = -rotation.T @ _finite(t, (3,), "t")
        return cls(theta, alpha, _angle(roll[1, 0], roll[0, 0]), A, B, C)

    @classmethod
    def from_rotation_vector(cls, rotation_vector: ArrayLike, abc: ArrayLike) -> "CameraMotion":
        """The motion with a `rotation` given as axis times angle (radians), and with (A, B, C)."""
        rotation = _rotation(_finite(rotation_vector, (3,), "rotation_vector"))
        return cls.from_rotation(rotation, -rotation @ _finite(abc, (3,), "abc"))

    @property
    def rotation(self) -> np.ndarray:
        """R, 3 × 3: its columns are the new camera's axes, seen from the old camera."""
        return _swing(self.theta, self.alpha) @ _rotation((0.0, 0.0, self.beta))

    @property
    def translation(self) -> np.ndarray:
        """t: the new camera's (x, y, z), seen from the old camera, in units of the depth."""
        return -self.rotation @ (self.A, self.B, self.C)

    @property
    def psi(self) -> np.ndarray:
        """ψ, 3 × 3: maps (x, y, 1) in the first picture to the second, in focal units."""
        matrix = self.rotation.T.copy()
        matrix[:, 2] += self.A, self.B, self.C
        return matrix

    @property
    def phi(self) -> np.ndarray:
        """φ, 3 × 3: maps (x, y, 1) in the second picture to the first, in focal units.

        It is the ψ of `inverse()`, so its plane faces the second camera. Unless the translation
        is zero, it is only close to the inverse matrix of `psi`.
        """
        matrix = self.rotation
        matrix[:, 2] += self.translation
        return matrix

    def split(self) -> tuple["CameraMotion", "CameraMotion"]:
        """The purely projective part (θ, α) and the similarity (β, A, B, C), in that order.

        `projective.then(similarity)` is this motion, and `projective.phi @ similarity.phi` its φ.
        """
        return (
            CameraMotion(self.theta, self.alpha),
            CameraMotion(0.0, 0.0, self.beta, self.A, self.B, self.C),
        )

    def then(self, other: "CameraMotion") -> "CameraMotion":
        """This motion followed by `other`, in the registration group.

        Both translations count in the same unit, so the depth is taken not to change.
        """
        rotation = self.rotation
        return self.from_rotation(
            rotation @ other.rotation, self.translation + rotation @ other.translation
        )

    def inverse(self) -> "CameraMotion":
        """The motion that brings the camera back, in the registration group."""
        return self.from_rotation(self.rotation.T, (self.A, self.B, self.C))


def intrinsics(shape: Shape, fov: float, aspect: float = 1.0) -> np.ndarray:
    """K, 3 × 3: the map from focal units to pixels, with the optical axis through the middle.

    `fov` is in degrees across the full width. `aspect` is a pixel's width over its height.
    """
    focal = shape[1] / 2 / math.tan(math.radians(fov) / 2)
    return maps.shift(*maps.centre(shape)) @ np.diag([focal, focal * aspect, 1.0])


def field_of_view(
    shape: Shape,
    fov: float | None = None,
    focal_length: float | None = None,
    fallback: float | None = None,
    aspect: float = 1.0,
) -> float:
    """The checked angle of view, in degrees across the full width.

    It comes from `fov` or from `focal_length` (in pixel widths), else from `fallback`, the angle
    that the file states.
    """
    if fov is not None and focal_length is not None:
        raise ValueError("Pass fov or focal_length, not both: each fixes the other.")
    if focal_length is not None:
        fov = math.degrees(2 * math.atan(shape[1] / 2 / positive(focal_length, "focal_length")))
    elif fov is None:
        fov = fallback
    if fov is None:
        raise ValueError(
            "Camera motion needs the field of view, and the pictures do not state it. Pass fov "
            "(degrees across the full width) or focal_length (pixels)."
        )
    widest = fov = positive(fov, "fov")
    tallness = shape[0] / (shape[1] * aspect)
    if tallness > 1 and fov < 180:
        widest = math.degrees(2 * math.atan(math.tan(math.radians(fov) / 2) * tallness))
    if widest > WIDEST_VIEW + 1e-9:
        remedy = "fov is in degrees" if focal_length is None else "focal_length is in pixels"
        raise ValueError(
            f"The field of view is {widest:.1f}° along the picture's longer side, and the pinhole "
            f"model holds up to {WIDEST_VIEW:.0f}°. Check the value ({remedy}), or undistort and "
            "crop the pictures."
        )
    return fov


def positive(value: float, name: str) -> float:
    """`value`, if it is a finite number above zero."""
    if not is_positive(value):
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def _finite(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} must be {' × '.join(map(str, shape))} finite numbers.")
    return array


def _angle(sine: float, cosine: float) -> float:
    angle = math.atan2(sine, cosine)
    return math.pi if angle == -math.pi else angle


def _rotation(vector: ArrayLike) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(np.array(vector)).as_matrix()


def _swing(theta: float, alpha: float) -> np.ndarray:
    """The rotation by `alpha` about the axis at `theta` in the picture's plane."""
    return _rotation((alpha * math.cos(theta), alpha * math.sin(theta), 0.0))
