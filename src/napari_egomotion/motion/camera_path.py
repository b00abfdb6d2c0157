"""Where the camera was at each frame, and the table's columns that tell it."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.solver.status import NO_SOLUTION, PLANAR, SOLUTIONS

if TYPE_CHECKING:
    from napari_egomotion.motion.motion import Motion


@dataclass(frozen=True, eq=False)
class CameraPath:
    #: (T, 4, 4): camera-to-world, in units of the scene's depth at each segment's reference.
    poses: np.ndarray
    #: (T,): the scene's depth at each frame, in the same unit.
    depths: np.ndarray
    #: (T,): in pixels, of the step to each frame. NaN where it was not measured.
    parallax: np.ndarray
    #: How the step to each frame was found.
    solutions: tuple[str, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "solutions", tuple(map(str, self.solutions)))
        for name, shape in (("poses", (4, 4)), ("depths", ()), ("parallax", ())):
            values = np.array(getattr(self, name), dtype=np.float64)
            if values.shape != (len(self.solutions), *shape):
                raise ValueError(f"The camera path's {name} do not have one entry a frame.")
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        turns, depths = self.poses[:, :3, :3], self.depths
        if not (np.isfinite(self.poses).all() and (np.isfinite(depths) & (depths > 0)).all()):
            raise ValueError("The camera path needs finite poses and positive depths.")
        if not np.allclose(turns @ turns.swapaxes(1, 2), np.eye(3), atol=1e-6):
            raise ValueError("The camera path's poses must be rotations and translations.")
        if not set(self.solutions) <= set(SOLUTIONS):
            raise ValueError(f"A step's solution must be one of {', '.join(SOLUTIONS)}.")

    def between(self, start: int, end: int) -> CameraMotion:
        a, b = self.poses[[start, end], :3]
        travel = (b[:, 3] - a[:, 3]) / self.depths[start]
        return CameraMotion.from_rotation(a[:, :3].T @ b[:, :3], a[:, :3].T @ travel)

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, option.name) for option in fields(self))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return CameraPath, self._values()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CameraPath):
            return NotImplemented
        arrays = zip(self._values()[:3], other._values()[:3], strict=True)
        same = all(np.array_equal(a, b, equal_nan=True) for a, b in arrays)
        return same and self.solutions == other.solutions


def segments_of(motion: "Motion") -> list[tuple[np.ndarray, int]]:
    """Each segment's frames, and the frame that its matrices start from."""
    usable = motion.usable
    runs = np.split(np.arange(len(motion)), np.flatnonzero(np.diff(motion.segments)) + 1)
    return [
        (run, motion.reference if motion.reference in run else int(run[usable[run].argmax()]))
        for run in runs
    ]


def over_flat_ground(motion: "Motion", lens: np.ndarray) -> CameraPath:
    """The path that the matrices give if each segment shows one plane."""
    poses, depths = np.empty((len(motion), 4, 4)), np.empty(len(motion))
    usable, views = motion.usable, np.linalg.inv(lens) @ motion.matrices @ lens
    solutions = np.where(usable, PLANAR, NO_SOLUTION)
    for run, origin in segments_of(motion):
        measured = run[usable[run]]
        # The simpler models cannot show a tilt.
        can_tilt = motion.settings.matrix_model == "homography" and len(measured)
        plane = planes.find_plane(views[measured]) if can_tilt else planes.FACING
        poses[run] = planes.poses_over(plane, views[run])
        if np.array_equal(motion.matrices[origin], np.eye(3)):
            poses[origin] = np.eye(4)
        depths[run] = planes.depths_over(plane, poses[run])
        solutions[run[0]] = NO_SOLUTION
    return CameraPath(poses, depths, np.full(len(motion), np.nan), tuple(solutions))


def camera_columns(motion: "Motion", path: CameraPath) -> dict[str, Any]:
    """The step from the previous frame, then the orientation and the position."""
    steps = np.zeros((len(motion), 6))
    for t in np.flatnonzero(np.diff(motion.segments) == 0) + 1:
        step = path.between(t - 1, t)
        steps[t] = *np.degrees([step.theta, step.alpha, step.beta]), step.A, step.B, step.C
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
