"""When the planar camera model and its quadratic flow can be trusted.

The conditions are those of Jonchery, Dibos and Koepfler, "Camera motion estimation through planar
deformation determination". `check_planar` sums them up for a scene.

Lengths in the picture are in focal units: pixels over the focal length. A `size` is the picture's
(height, width) from `picture_size`, or one number, the paper's L, for a square. A `depth` is the
scene's (nearest, furthest) along the optical axis, and the furthest may be infinite.
"""

import math
from dataclasses import dataclass
from numbers import Real
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import CameraMotion, field_of_view, intrinsics, positive
from napari_egomotion.geometry.maps import Shape

__all__ = [
    "PARAMETER_RANGES",
    "PlanarCheck",
    "best_depth",
    "check_planar",
    "depth_error",
    "flow_bound",
    "hypothesis_1",
    "hypothesis_2",
    "out_of_range",
    "picture_size",
    "quadratic_flow",
    "reverse_depth_error",
]

_Size = float | tuple[float, float]
_Depth = tuple[float, float]

#: Table 1: the (lowest, highest) of each parameter between neighbouring frames of a video.
PARAMETER_RANGES = MappingProxyType(
    {
        "theta": (-math.pi, math.pi),
        "alpha": (0.0, 0.03),
        "beta": (-0.05, 0.05),
        "A": (-0.09, 0.09),
        "B": (-0.09, 0.09),
        "C": (-0.03, 0.03),
    }
)
_LARGEST_ERROR = 0.01
_LONGEST_SIDE = 8.0


@dataclass(frozen=True)
class PlanarCheck:
    """The answer of `check_planar`. It is true if the assumption holds, and prints as a sentence.

    Attributes
    ----------
    error, error_px
        Theorem 1's ε, in focal units and in pixels: the most that depth can move a point from
        where the plane puts it, along x or y.
    hypotheses_hold
        Whether both hypotheses hold. Without them, `error` is no bound.
    best_depth
        The depth of the plane that stands for the scene.
    longest_step
        The translation up to which the assumption holds in any direction, for a camera that does
        not turn, in the unit of the depths.
    """

    error: float
    error_px: float
    hypotheses_hold: bool
    best_depth: float
    longest_step: float

    @property
    def holds(self) -> bool:
        """Whether the hypotheses hold and ε is below 0.01."""
        return self.hypotheses_hold and self.error < _LARGEST_ERROR

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        reason = (
            f"ε = {self.error:.2g} ({self.error_px:.1f} px), and the limit is {_LARGEST_ERROR}"
            if self.hypotheses_hold
            else "the camera moves too much between the pictures"
        )
        return (
            f"The planar assumption {'holds' if self else 'does not hold'}: {reason}. "
            f"This scene allows steps up to {self.longest_step:.3g}."
        )


def check_planar(
    shape: Shape,
    *,
    depth: _Depth,
    step: float | CameraMotion,
    fov: float | None = None,
    focal_length: float | None = None,
) -> PlanarCheck:
    """Whether a scene with depth may be taken for a plane, from one picture to the next.

    Parameters
    ----------
    shape
        The picture's (rows, columns).
    depth
        The scene's (nearest, furthest), in any unit.
    step
        How far the camera moves, in that unit: the worst direction is assumed, and no rotation.
        Or a `CameraMotion`, whose translation then counts in units of `best_depth(depth)`.
    fov, focal_length
        One of the two: degrees across the full width, or pixels.
    """
    size = picture_size(shape, fov=fov, focal_length=focal_length)
    side, (near, far), plane = max(size), _depths(depth), best_depth(depth)
    # The longest translation that keeps each hypothesis in its worst direction.
    allowed = near * min(1 / 4, side / 2 / math.hypot(1, side))
    if isinstance(step, CameraMotion):
        relative = (near / plane, far / plane)
        sound = all(test(step, size, depth=relative) for test in (hypothesis_1, hypothesis_2))
        step = plane * math.hypot(step.A, step.B, step.C)
    else:
        sound = _length(step) <= allowed
    rate = depth_error(size, depth=depth, step=1.0)
    return PlanarCheck(
        error=rate * step,
        error_px=rate * step * shape[1] / size[1],
        hypotheses_hold=sound,
        best_depth=plane,
        longest_step=min(allowed, _LARGEST_ERROR / rate) if rate else allowed,
    )


def picture_size(
    shape: Shape, *, fov: float | None = None, focal_length: float | None = None
) -> tuple[float, float]:
    """The (height, width), in focal units, of (rows, columns) square pixels. L is the larger."""
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be one picture's (rows, columns), not {shape!r}.")
    rows, columns = (positive(side, "Each side of shape") for side in shape)
    focal = float(intrinsics(shape, field_of_view(shape, fov, focal_length))[0, 0])
    return rows / focal, columns / focal


def hypothesis_1(camera: CameraMotion, size: _Size, *, depth: _Depth = (1.0, 1.0)) -> bool:
    """Whether every point keeps at least 3/4 of its depth, so that none grows by more than 4/3.

    `depth` is in the unit of `camera.translation`. Any depth of it may lie at any pixel.
    """
    return bool(_seen_again(camera, size, depth)[1][..., 2].min() >= 3 / 4)


def hypothesis_2(camera: CameraMotion, size: _Size, *, depth: _Depth = (1.0, 1.0)) -> bool:
    """Whether no point moves by more than L/2 along x or y. `depth` is as in `hypothesis_1`."""
    points, seen = _seen_again(camera, size, depth)
    if seen[..., 2].min() <= 0:
        return False
    return bool(np.abs(seen[..., :2] / seen[..., 2:] - points).max() <= max(_sides(size)) / 2)


def best_depth(depth: _Depth) -> float:
    """Z₀, the one depth that stands best for a range: the harmonic mean of its ends."""
    near, far = _depths(depth)
    return 2 / (1 / near + 1 / far)


def depth_error(size: _Size, *, depth: _Depth, step: float) -> float:
    """Theorem 1's ε: how far ψ at the best depth can be wrong along x or y, in focal units.

    `step` is the translation's length, in the unit of `depth`. Both hypotheses must hold.
    """
    near, far = _depths(depth)
    return (1 / near - 1 / far) * _length(step) * 2 * (max(_sides(size)) + 1) / 3


def reverse_depth_error(size: _Size, *, depth: _Depth, step: float) -> float:
    """The paper's ε′: what φ can be wrong by on top of `depth_error`, in focal units.

    The hypotheses alone do not make it a bound: it fails for a long step backwards.
    """
    return 4 * _length(step) * (max(_sides(size)) + 1) / (9 * _depths(depth)[0])


def quadratic_flow(camera: CameraMotion, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Theorem 2's approximation of ψ(x, y) - (x, y): the flow along x, then along y.

    All is in focal units, and the result has the shape (2, *shape of x and y).
    """
    x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    across, down = -camera.alpha * math.sin(camera.theta), camera.alpha * math.cos(camera.theta)
    stretch = across * x + down * y - camera.C
    return np.array(
        [
            camera.A + across + camera.beta * y + stretch * x,
            camera.B + down - camera.beta * x + stretch * y,
        ]
    )


def flow_bound(camera: CameraMotion, size: _Size) -> tuple[float, float]:
    """Theorem 2's T: how far `quadratic_flow` can be wrong along x and y, in focal units."""
    L, alpha, beta, C = max(_sides(size)), abs(camera.alpha), abs(camera.beta), abs(camera.C)
    if max(alpha, beta) >= 1 or not hypothesis_1(camera, size):
        raise ValueError(
            "The bound needs hypothesis 1, and alpha and beta below 1 radian. This motion is too "
            "large for the quadratic flow: use its exact psi."
        )
    shared = (
        L**3 * 2 * alpha**2 / 3
        + L**2 * (4 * C * alpha / 3 + 2 * beta * alpha / 3 + 4 * alpha**3 / 9)
        + L * alpha**2 * (2 + beta + abs(camera.C - 1) / 3)
        + L * (2 * beta * C / 3 + beta**2 / 3 + 2 * C**2 / 3 + beta**3 / 9)
        + alpha * (2 * beta**2 / 3 + 4 * beta / 3 + 4 * C / 3 + 8 * alpha**2 / 9)
    )
    per_shift = 4 * L * alpha / 3 + 2 * alpha**2 / 3 + 4 * C / 3
    return shared + per_shift * abs(camera.A), shared + per_shift * abs(camera.B)


def out_of_range(camera: CameraMotion) -> tuple[str, ...]:
    """The names of the parameters that lie outside `PARAMETER_RANGES`."""
    return tuple(
        name
        for name, (low, high) in PARAMETER_RANGES.items()
        if not low <= getattr(camera, name) <= high
    )


def _seen_again(camera: CameraMotion, size: _Size, depth: _Depth) -> tuple[np.ndarray, np.ndarray]:
    """Points of the first picture, and their rays in the second camera at both extreme depths."""
    height, width = _sides(size)
    # The largest flow lies on the outline, but not always in a corner.
    along, ends = np.linspace(-0.5, 0.5, 257).repeat(2), np.tile([-0.5, 0.5], 257)
    points = np.column_stack([np.r_[along, ends] * width, np.r_[ends, along] * height])
    turned = maps.rays(points) @ camera.rotation
    shift = np.array([camera.A, camera.B, camera.C])
    return points, np.array([turned + shift / z for z in _depths(depth)])


def _sides(size: _Size) -> tuple[float, float]:
    if np.shape(size) not in ((), (2,)):
        raise ValueError(f"size must be one number or (height, width), not {size!r}.")
    height, width = (positive(side, "size") for side in np.broadcast_to(size, 2).tolist())
    if max(height, width) > _LONGEST_SIDE:
        raise ValueError(
            f"size is in focal units and at most {_LONGEST_SIDE:.0f}, a view of about 150°, not "
            f"{size!r}. picture_size converts pixels."
        )
    return height, width


def _depths(depth: _Depth) -> _Depth:
    is_pair = np.shape(depth) == (2,) and all(isinstance(z, Real) for z in depth)
    if not (is_pair and 0 < depth[0] <= depth[1] and depth[0] < math.inf):
        raise ValueError(f"depth must be (nearest, furthest), both above 0, not {depth!r}.")
    return float(depth[0]), float(depth[1])


def _length(step: float) -> float:
    if not isinstance(step, Real) or not 0 <= step < math.inf:
        raise ValueError(f"step must be a distance of 0 or more, not {step!r}.")
    return float(step)
