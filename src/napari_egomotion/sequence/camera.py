"""From the camera's steps to its path."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry import maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion, field_of_view, intrinsics
from napari_egomotion.motion.camera_path import CameraPath, over_flat_ground, segments_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import CAMERA_MODELS, Settings
from napari_egomotion.sequence.frames import Frames
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.steps import Leg, measure_legs
from napari_egomotion.sequence.tasks import Monitor
from napari_egomotion.solver import status
from napari_egomotion.stacks.stack import Stack

#: Depths are kept within this factor of the reference's, so that poses stay finite.
_DEPTH_RANGE = 1e100
#: Noise alone leaves two measurements of a step within this many uncertainties of each other.
_CHANCE = 4.0


def stack_fov(stack: Stack, settings: Settings, aspect: float) -> float | None:
    """The checked field of view. A missing or useless one is an error only if it was asked for."""
    try:
        return field_of_view(
            stack.frame_shape, settings.fov, settings.focal_length, stack.fov, aspect
        )
    except ValueError as error:
        if settings.model in CAMERA_MODELS or settings.fov or settings.focal_length:
            raise ValueError(f"Cannot measure {stack._label}. {error}") from None
        return None


def with_camera(
    motion: Motion, frames: Frames, recipe: Recipe, region: np.ndarray | None, monitor: Monitor
) -> Motion:
    """A motion that was measured with homographies, completed by the camera's path."""
    assert motion.fov is not None
    lens, count = intrinsics(recipe.shape, motion.fov, recipe.aspect), len(motion)
    legs = measure_legs(motion, frames, recipe, region, lens, monitor)
    # Entry t is the step to frame t.
    steps, changes = [CameraMotion()] * count, np.ones(count)
    parallax, solutions = np.full(count, np.nan), [status.NO_SOLUTION] * count
    statuses, usable = list(motion.status), motion.usable
    for leg in legs:
        span = slice(leg.start + 1, leg.end + 1)
        steps[span], changes[span] = _spread(leg)
        parallax[leg.end], solutions[leg.end] = leg.parallax, leg.solution
        if usable[leg.end] and (usable[leg.start] or leg.status in status.USABLE):
            statuses[leg.end] = leg.status

    poses, depths = np.empty((count, 4, 4)), np.empty(count)
    matrices = motion.matrices.copy()
    for run, origin in segments_of(motion):
        poses[run], depths[run] = _chained([steps[t] for t in run], changes[run], origin - run[0])
        if motion.settings.model == "quadratic":
            matrices[run] = _chained_maps([steps[t] for t in run], origin - run[0], lens)
    if motion.settings.model == "camera":
        _prefer_one_plane(motion, legs, lens, poses, depths)
    path = CameraPath(poses, depths, parallax, tuple(solutions))
    return replace(motion, matrices=matrices, status=tuple(statuses), camera_path=path)


def _spread(leg: Leg) -> tuple[list[CameraMotion], float]:
    """A leg as even steps through the frames that it skips, and the depth's change at each."""
    count = leg.end - leg.start
    if count == 1:
        return [leg.camera], leg.depth_change
    turn = Rotation.from_matrix(leg.camera.rotation) ** (1 / count)
    change, travel = leg.depth_change ** (1 / count), leg.camera.translation / count
    return [
        CameraMotion.from_rotation(turn.as_matrix(), (turn**-k).apply(travel) / change**k)
        for k in range(count)
    ], change


def _chained(
    steps: list[CameraMotion], changes: np.ndarray, origin: int
) -> tuple[np.ndarray, np.ndarray]:
    """Poses and depths, outwards from `origin`."""
    logs, limit = np.log(changes).cumsum(), np.log(_DEPTH_RANGE)
    depths = np.exp((logs - logs[origin]).clip(-limit, limit))
    moves = np.tile(np.eye(4), (len(steps), 1, 1))
    poses = moves.copy()
    for t, step in enumerate(steps[1:], 1):
        moves[t, :3, :3], moves[t, :3, 3] = step.rotation, step.translation * depths[t - 1]
    for t in range(origin + 1, len(steps)):
        poses[t] = poses[t - 1] @ moves[t]
    for t in range(origin, 0, -1):
        back = moves[t, :3, :3].T
        poses[t - 1, :3, :3] = poses[t, :3, :3] @ back
        poses[t - 1, :3, 3] = poses[t, :3, 3] - poses[t - 1, :3, :3] @ moves[t, :3, 3]
    return poses, depths


def _chained_maps(steps: list[CameraMotion], origin: int, lens: np.ndarray) -> np.ndarray:
    """The steps' ψ, in pixels, chained outwards from `origin`."""
    moves = lens @ np.array([step.psi for step in steps]) @ np.linalg.inv(lens)
    matrices = np.tile(np.eye(3), (len(steps), 1, 1))
    for t in range(origin + 1, len(steps)):
        matrices[t] = maps.normalized(moves[t] @ matrices[t - 1])
    for t in range(origin, 0, -1):
        matrices[t - 1] = maps.normalized(np.linalg.solve(moves[t], matrices[t]))
    return matrices


def _prefer_one_plane(
    motion: Motion, legs: list[Leg], lens: np.ndarray, poses: np.ndarray, depths: np.ndarray
) -> None:
    """Where one plane explains a whole segment, take its poses from the matrices.

    Those do not add up error, they see travel too slow for any one step, and many views settle
    which of a homography's two planes is the real one.
    """
    ground = None
    for run, _ in segments_of(motion):
        own = [leg for leg in legs if run[0] <= leg.start <= run[-1] and leg.uncertainty < np.inf]
        if len(own) < 2 or any(leg.solution == status.DEPTH for leg in own):
            continue
        ground = ground or over_flat_ground(motion, lens)
        rays = np.linalg.solve(lens, motion.matrices[run] @ lens)
        plane = planes.find_plane(rays[motion.usable[run]] if motion.usable[run].any() else rays)
        views = lens @ planes.homographies_of(plane, ground.poses[run]) @ np.linalg.inv(lens)
        starts, ends = np.array([leg[:2] for leg in own]).T - run[0]
        steps = views[ends] @ np.linalg.pinv(views[starts], rcond=0)
        with np.errstate(all="ignore"):
            gaps = maps.distance(steps, np.array([leg.matrix for leg in own]), motion.frame_shape)
            fits = np.mean(gaps < [_CHANCE * leg.uncertainty for leg in own]) > 0.9
        if fits:
            poses[run], depths[run] = ground.poses[run], ground.depths[run]
