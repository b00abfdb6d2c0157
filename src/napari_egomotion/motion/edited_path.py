"""The camera's path after a user's edits. Frames that were not edited keep their measured poses."""

import numpy as np

from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.motion.camera_path import CameraPath, runs_of
from napari_egomotion.motion.value import MotionValue
from napari_egomotion.solver.status import EXCLUDED, NO_SOLUTION, SET


def edited_path(before: MotionValue, motion: MotionValue, changes: np.ndarray) -> CameraPath:
    """`changes[t]` maps frame t as measured to frame t as a user set it, in pixels.

    One picture cannot tell a small pan from travel, so a change is read as travel and roll.
    A survey knows its ground, and there the pose is the one that sees the ground as it was set.
    """
    from scipy.spatial.transform import Rotation, Slerp

    assert before.fov is not None
    measured, lens = before._path, intrinsics(before.frame_shape, before.fov, before._aspect)
    to_rays = np.linalg.inv(lens)
    status = np.array(motion.status, dtype=object)
    typed, excluded = status == SET, status == EXCLUDED
    edited, in_order = typed | excluded, motion._in_order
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
