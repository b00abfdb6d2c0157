"""A user's changes to single frames. Each result is worked out afresh from the measured motion."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from napari_egomotion.choices import is_number
from napari_egomotion.geometry import maps, models, volume_models
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.geometry.volume_models import Tilt, lifted, nearest_flat
from napari_egomotion.motion.camera_path import CameraPath, runs_of
from napari_egomotion.motion.value import (
    M,
    MotionValue,
    aspect_of,
    is_in_order,
    path_of,
    volume_matrices,
    volume_model,
)
from napari_egomotion.solver.status import EDITED, EXCLUDED, NO_SOLUTION, SET, USABLE

#: In pixels, slices or degrees. More is a slip of the hand, and would cost the others' precision.
_LARGEST = 1e6


def correct(motion: M, frame: int, **typed: float | None) -> M:
    if np.ndim(frame):
        raise ValueError(f"frame must be one frame number, not {frame!r}.")
    (t,) = _checked_frames(motion, frame)
    given = {name: _checked_number(name, v) for name, v in typed.items() if v is not None}
    if given.get("rotation") and motion.settings.model == "translation":
        raise ValueError("A translation cannot turn. Estimate with the model 'rigid' first.")
    matrix, centre = motion.matrices[t], maps.centre(motion.frame_shape)
    x, y = maps.project(matrix, centre[None])[0] - centre
    turn = np.eye(3)
    if "rotation" in given:
        # The turn is that of the sample, also where pixels are not square.
        size = np.array([aspect_of(motion), 1.0])
        (a, b), (c, d) = maps.jacobian(matrix, centre) * size[:, None] / size
        angle = math.radians(given["rotation"]) - math.atan2(c - b, a + d)
        cos, sin = math.cos(angle), math.sin(angle)
        turn[:2, :2] = np.array([[cos, -sin], [sin, cos]]) * size / size[:, None]
    target = centre + np.array([given.get("shift_x", x), given.get("shift_y", y)])
    moved = maps.shift(*target) @ turn @ maps.shift(*-(centre + np.array([x, y]))) @ matrix
    return place(motion, t, moved, given.get("shift_z"))


def place(motion: M, frame: int, matrix: np.ndarray, z_shift: float | None = None) -> M:
    """The motion in which a user has given `frame` this matrix, which for a tilt may be 4 × 4."""
    matrices, z_shifts = (x.copy() for x in _places(motion))
    if matrix.shape != matrices.shape[1:]:
        # A volume keeps its tilt.
        change = matrix @ np.linalg.inv(motion.matrices[frame])
        if motion.settings.model == "rigid3d":
            change = models.nearest(change, "rigid", motion.frame_shape, aspect_of(motion))
        rise = 0.0 if z_shift is None else z_shift - motion.z_shifts[frame]
        matrix = lifted(change, rise) @ matrices[frame]
    elif z_shift is not None:
        z_shifts[frame] = z_shift
    matrices[frame] = matrix
    status = np.array(motion.status, dtype=object)
    status[frame] = SET
    return _settled(motion, status, matrices, z_shifts)


def exclude(motion: M, frames: Any) -> M:
    status = np.array(motion.status, dtype=object)
    status[_checked_frames(motion, frames)] = EXCLUDED
    return _settled(motion, status, *_places(motion))


def restore(motion: M, frames: Any) -> M:
    chosen = slice(None) if frames is None else _checked_frames(motion, frames)
    if motion.unedited is None:
        return motion
    status = np.array(motion.status, dtype=object)
    status[chosen] = np.array(motion.unedited.status, dtype=object)[chosen]
    return _settled(motion, status, *_places(motion))


def _places(motion: MotionValue) -> tuple[np.ndarray, np.ndarray]:
    """Matrices and shifts along Z. Those of volumes that tilt are all in 4 × 4 matrices."""
    if motion.tilt:
        return volume_matrices(motion), np.zeros(len(motion))
    return motion.matrices, motion.z_shifts


def _settled(motion: M, status: np.ndarray, typed: np.ndarray, typed_z: np.ndarray) -> M:
    """The motion with these statuses. Frames that a user set lie where `typed` has them."""
    measured = cast("M", motion.unedited or motion)
    edited, usable = np.isin(status, EDITED), np.isin(status, USABLE)
    if not edited.any():
        return measured
    untouched = measured.usable & ~np.isin(np.array(motion.status, dtype=object), EDITED)
    (first, first_z), (now, now_z) = _places(measured), _places(motion)
    matrices, z_shifts, identity = first.copy(), first_z.copy(), np.eye(first.shape[1])
    changes = np.tile(identity, (len(motion), 1, 1))
    reference, ground = measured.reference, measured.ground
    for run, origin in runs_of(measured, measured.segments):
        if not edited[run].any():
            continue
        if not len(known := run[usable[run]]):
            raise ValueError(
                f"No usable frame would be left from {run[0]} to {run[-1]} to interpolate from. "
                "Keep or correct one of them."
            )
        own = run[status[run] == SET]
        matrices[own], z_shifts[own] = typed[own], typed_z[own]
        # An edit of the reference has moved the coordinates, and an untouched frame tells how.
        for t in run[untouched[run]][:1]:
            if not np.array_equal(now[t], first[t]):
                matrices[own] @= np.linalg.solve(now[t], first[t])
            z_shifts[own] += first_z[t] - now_z[t]
        changes[own] = matrices[own] @ np.linalg.inv(first[own])
        # In any order, a picture's neighbours say nothing of its place.
        if is_in_order(measured):
            _interpolate(matrices, z_shifts, run, known, edited)
        # Imported matrices may refer to a mean picture, and then no frame has to stay in place.
        if edited[origin] and np.allclose(first[origin], identity, atol=1e-9):
            still = int(known[np.abs(known - origin).argmin()])
            if ground is not None and origin == reference:
                rebased = maps.normalized(matrices[still] @ ground.matrix)
                ground = replace(ground, matrix=rebased.tolist())
            matrices[run] = maps.normalized(matrices[run] @ np.linalg.inv(matrices[still]))
            matrices[still] = identity
            z_shifts[run] -= z_shifts[still]
            reference = still if origin == reference else reference
    figures: dict[str, Any] = {
        name: np.where(edited, np.nan, getattr(measured, name))
        for name in ("uncertainty", "z_uncertainty", "inlier_share", "residual", "sample_motion")
    }
    if measured.tilt:
        whole = matrices
        matrices, z_shifts = rest = nearest_flat(
            whole, volume_models.centre(volume_model(measured).shape)
        )
        figures["tilt"] = Tilt.beyond(whole, rest, measured.tilt.slices)
    result = replace(
        motion,
        matrices=matrices,
        z_shifts=z_shifts,
        status=tuple(status),
        reference=reference,
        ground=ground,
        unedited=measured,
        **figures,
    )
    if measured.camera_path is None or measured.fov is None:
        return replace(result, camera_path=None) if result.camera_path else result
    return replace(result, camera_path=_edited_path(measured, result, changes))


def _interpolate(
    matrices: np.ndarray, z: np.ndarray, run: np.ndarray, known: np.ndarray, edited: np.ndarray
) -> None:
    """Guess again, in place, each gap between known frames that holds or borders on an edit."""
    bounds = np.concatenate([[run[0] - 1], known, [run[-1] + 1]])
    for gap in np.flatnonzero(np.diff(bounds) > 1):
        before, after = bounds[gap : gap + 2]
        if not edited[max(before, run[0]) : min(after, run[-1]) + 1].any():
            continue
        inside = slice(before + 1, after)
        if before < run[0] or after > run[-1]:
            nearest = after if before < run[0] else before
            matrices[inside], z[inside] = matrices[nearest], z[nearest]
        else:
            shares = np.arange(1, after - before) / (after - before)
            between = models.between(matrices[before], matrices[after], shares)
            if between.shape[1] == 3 and not matrices[[before, after], 2, :2].any():
                between = models.conformed(between, "affine")
            matrices[inside], z[inside] = between, z[before] + shares * (z[after] - z[before])


def _checked_frames(motion: MotionValue, given: Any) -> np.ndarray:
    frames, count = np.ravel(given), len(motion)
    if frames.size and (
        frames.dtype.kind not in "iu" or frames.min() < -count or frames.max() >= count
    ):
        raise ValueError(f"{given!r} is not a frame. Pass whole numbers from 0 to {count - 1}.")
    return frames.astype(np.intp) % count


def _checked_number(name: str, value: float) -> float:
    if not is_number(value, -_LARGEST, _LARGEST):
        raise ValueError(f"{name} must be a number within ±{_LARGEST:,.0f}, not {value!r}.")
    return float(value)


def _edited_path(before: MotionValue, motion: MotionValue, changes: np.ndarray) -> CameraPath:
    """`changes[t]` maps frame t as measured to frame t as a user set it, in pixels.

    One picture cannot tell a small pan from travel, so a change is read as travel and roll.
    A survey knows its ground, and there the pose is the one that sees the ground as it was set.
    """
    from scipy.spatial.transform import Rotation, Slerp

    assert before.fov is not None
    measured, lens = path_of(before), intrinsics(before.frame_shape, before.fov, aspect_of(before))
    to_rays = np.linalg.inv(lens)
    status = np.array(motion.status, dtype=object)
    typed, excluded = status == SET, status == EXCLUDED
    edited, in_order = typed | excluded, is_in_order(motion)
    poses, travel, depths = measured.poses.copy(), measured.travel.copy(), measured.depths.copy()
    if typed.any() and before.ground is not None:
        # The ground's horizon is the line that its map puts at infinity.
        horizon = np.linalg.inv(to_rays @ before.ground.matrix)[2]
        views = to_rays @ changes[typed] @ before.matrices[typed] @ lens
        poses[typed] = planes.poses_over(horizon / horizon[2], views)
        depths[typed] = planes.depths_over(horizon / horizon[2], poses[typed])
    elif typed.any():
        steps = planes.poses_over(planes.FACING, to_rays @ changes[typed] @ lens)
        steps[:, :3, 3] *= depths[typed, None]
        poses[typed] = poses[typed] @ steps
    for run, origin in runs_of(motion, measured.scenes):
        if not edited[run].any():
            continue
        kept, gone = run[~excluded[run]], run[excluded[run] & in_order]
        if len(gone):
            depths[gone] = np.interp(gone, kept, depths[kept])
            poses[gone] = poses[kept[0]]
        if len(gone) and len(kept) > 1:
            turns = Slerp(kept, Rotation.from_matrix(poses[kept, :3, :3]))
            poses[gone, :3, :3] = turns(gone.clip(kept[0], kept[-1])).as_matrix()
            for axis in range(3):
                poses[gone, axis, 3] = np.interp(gone, kept, poses[kept, axis, 3])
        travel[run[1:]] += np.diff(poses[run, :3, 3] - measured.poses[run, :3, 3], axis=0)
        if not np.array_equal(poses[origin], np.eye(4)):
            world, unit = np.linalg.inv(poses[origin]), depths[origin]
            poses[run] = world @ poses[run]
            poses[run, :3, 3] /= unit
            poses[origin] = np.eye(4)
            travel[run] = travel[run] @ world[:3, :3].T / unit
            depths[run] /= unit
    # The steps into and out of an edited frame are no longer measurements.
    changed = edited | np.append(False, edited[:-1] & in_order)
    parallax, errors = np.where(changed, np.nan, [measured.parallax, measured.direction_error])
    solutions = tuple(np.where(changed, NO_SOLUTION, measured.solutions))
    return CameraPath(poses, travel, measured.scenes, depths, parallax, solutions, errors)
