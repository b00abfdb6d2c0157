"""Where the camera was at each frame, and the table's columns that tell it."""

from dataclasses import dataclass, field, fields
from typing import Any, Protocol

import numpy as np

from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.solver.status import SOLUTIONS

#: As a share of the depth at the reference.
_NEAR = 0.02


@dataclass(frozen=True, eq=False)
class CameraPath:
    #: (T, 4, 4): camera-to-world, in units of the scene's depth at each scene's reference.
    poses: np.ndarray
    #: (T, 3): the change of position at each frame. It stays exact where the depth has shrunk.
    travel: np.ndarray
    #: (T,): 0 until a cut. A scene has several segments if its matrices had to start again.
    scenes: np.ndarray
    #: (T,): the scene's depth at each frame, in the same unit.
    depths: np.ndarray
    #: (T,): in pixels, of the step to each frame. NaN where it was not measured.
    parallax: np.ndarray
    #: How the step to each frame was found.
    solutions: tuple[str, ...]
    #: (T,): in radians, the standard error of each step's direction. NaN where it is not known.
    direction_error: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        object.__setattr__(self, "solutions", tuple(map(str, self.solutions)))
        shapes = {"poses": (4, 4), "travel": (3,), "scenes": (), "depths": (), "parallax": ()}
        if not np.size(self.direction_error):
            object.__setattr__(self, "direction_error", np.full(len(self.solutions), np.nan))
        for name, shape in (shapes | {"direction_error": ()}).items():
            values = np.array(getattr(self, name), dtype=np.float64)
            if values.shape != (len(self.solutions), *shape):
                raise ValueError(f"The camera path's {name} do not have one entry a frame.")
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        turns, depths = self.poses[:, :3, :3], self.depths
        finite = all(np.isfinite(x).all() for x in (self.poses, self.travel, self.scenes, depths))
        if not (finite and (depths > 0).all()):
            raise ValueError("The camera path needs finite poses and positive depths.")
        if not np.allclose(turns @ turns.swapaxes(1, 2), np.eye(3), atol=1e-6):
            raise ValueError("The camera path's poses must be rotations and translations.")
        if not set(self.solutions) <= set(SOLUTIONS):
            raise ValueError(f"A step's solution must be one of {', '.join(SOLUTIONS)}.")

    def between(self, start: int, end: int) -> CameraMotion:
        if self.scenes[start] != self.scenes[end]:
            raise ValueError(
                f"A cut lies between frames {start} and {end}, so the motion between them is not "
                "known. Choose two frames of one segment."
            )
        a, b = self.poses[[start, end], :3, :3]
        passed = self.travel[min(start, end) + 1 : max(start, end) + 1]
        travel = np.sign(end - start) * passed.sum(axis=0) / self.depths[start]
        return CameraMotion.from_rotation(a.T @ b, a.T @ travel)

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, option.name) for option in fields(self))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return CameraPath, self._values()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CameraPath):
            return NotImplemented
        return all(
            a == b if isinstance(a, tuple) else np.array_equal(a, b, equal_nan=True)
            for a, b in zip(self._values(), other._values(), strict=True)
        )


class _Frames(Protocol):
    """What `runs_of` needs of a motion."""

    @property
    def usable(self) -> np.ndarray: ...

    @property
    def reference(self) -> int: ...


def runs_of(motion: _Frames, labels: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """The frames of each segment or scene, and the frame that it starts from."""
    usable = motion.usable
    runs = np.split(np.arange(len(usable)), np.flatnonzero(np.diff(labels)) + 1)
    return [
        (run, motion.reference if motion.reference in run else int(run[usable[run].argmax()]))
        for run in runs
    ]


def path_over(plane: np.ndarray, views: np.ndarray, origin: int) -> tuple[np.ndarray, ...]:
    """The poses, travel and depths that a plane's homographies give, in focal units."""
    poses = planes.poses_over(plane, views)
    if np.allclose(poses[origin], np.eye(4), rtol=0, atol=1e-12):
        poses[origin] = np.eye(4)
    travel = np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3])
    depths = planes.depths_over(plane, poses)
    # Very near the plane, a position's error outgrows a step, which is then taken by itself.
    near = np.minimum.accumulate(depths[origin:]) < _NEAR
    for t in np.flatnonzero(near[1:]) + origin + 1:
        turn = poses[t - 1, :3, :3]
        seen = turn.T @ plane
        if seen[2] > 0.1 * np.linalg.norm(seen):
            step = planes.poses_over(seen / seen[2], views[[t]] @ np.linalg.pinv(views[t - 1], 0))
            travel[t] = turn @ step[0, :3, 3] * depths[t - 1]
            depths[t] = max(depths[t - 1] * planes.depths_over(seen / seen[2], step)[0], 1e-100)
    return poses, travel, depths


def camera_columns(path: CameraPath) -> dict[str, Any]:
    """The step from the previous frame, then the orientation and the position."""
    steps = _steps(path)
    turns = path.poses[:, :3, :3]
    # A pan about y, then a tilt about the new x, then a roll about the optical axis.
    pan = np.arctan2(turns[:, 0, 2], turns[:, 2, 2])
    tilt = np.arcsin(-turns[:, 1, 2].clip(-1, 1))
    roll = np.arctan2(turns[:, 1, 0], turns[:, 1, 1])
    return {
        **dict(zip(("theta_deg", "alpha_deg", "beta_deg", "A", "B", "C"), steps.T, strict=True)),
        "pan_deg": np.degrees(pan),
        "tilt_deg": np.degrees(tilt) + 0.0,
        "roll_deg": np.degrees(roll),
        **{f"position_{axis}": path.poses[:, k, 3] for k, axis in enumerate("xyz")},
        "parallax_px": path.parallax,
        "solution": list(path.solutions),
    }


def _steps(path: CameraPath) -> np.ndarray:
    """(T, 6): θ, α and β in degrees, and A, B and C, of `path.between(t - 1, t)` for all t at once.

    The first frame of a scene has zeros.
    """
    from scipy.spatial.transform import Rotation

    steps, ends = np.zeros((len(path.poses), 6)), np.flatnonzero(np.diff(path.scenes) == 0) + 1
    if not len(ends):
        return steps
    before, after = path.poses[ends - 1, :3, :3], path.poses[ends, :3, :3]
    turns = before.swapaxes(1, 2) @ after
    x, y, z = turns[:, :, 2].T
    theta = np.where((x != 0) | (y != 0), np.arctan2(x, -y), 0)
    alpha = np.arctan2(np.hypot(x, y), z)
    swings = alpha[:, None] * np.column_stack([np.cos(theta), np.sin(theta), np.zeros(len(ends))])
    rolls = Rotation.from_rotvec(-swings).as_matrix() @ turns
    angles = np.column_stack([theta, alpha, np.arctan2(rolls[:, 1, 0], rolls[:, 0, 0])])
    steps[ends, :3] = np.degrees(np.where(angles == -np.pi, np.pi, angles))
    steps[ends, 3:] = -(path.travel[ends, None] @ after)[:, 0] / path.depths[ends - 1, None]
    return steps + 0.0  # No negative zeros.
