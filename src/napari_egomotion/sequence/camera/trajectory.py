"""From the camera's steps to its path."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.geometry import maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion, intrinsics
from napari_egomotion.motion.camera_path import CameraPath, path_over, runs_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.sequence.camera.camera_step import CameraStep, with_depths_carried
from napari_egomotion.sequence.camera.focal_check import fov_advice
from napari_egomotion.sequence.camera.links import relinked
from napari_egomotion.sequence.camera.steps import measure_camera_steps
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status, underfit
from napari_egomotion.solver.camera.depth_doubt import angle
from napari_egomotion.solver.camera.depth_step import MOST_DOUBT

#: Depths are kept within this factor of the reference's, so that poses stay finite.
_DEPTH_RANGE = 1e100
#: Noise alone leaves two measurements of a step within this many uncertainties of each other.
_CHANCE = 4.0
#: For so many frames a camera is taken to keep roughly its direction.
_GUIDE_FRAMES = 15
#: So small a share of the steps does not speak against a model.
_RARE = 0.05
#: Beyond this condition number a matrix has no inverse worth the name.
_SINGULAR = 1e14


def add_camera_path(state: State) -> State:
    """Complete a motion that was measured with homographies by the camera's own path."""
    if state.settings.model not in CAMERA_MODELS:
        return state
    assert state.motion.fov is not None
    lens = intrinsics(state.setup.shape, state.motion.fov, state.setup.aspect)
    state = relinked(state, state.camera_steps)
    scenes = _scenes(state)
    state = replace(
        state, camera_steps=tuple(x for x in state.camera_steps if scenes[x.start] == scenes[x.end])
    )
    camera_steps = measure_camera_steps(state, scenes, lens)
    state = relinked(state, camera_steps)
    motion, scenes, count = state.motion, _scenes(state), len(state.motion)
    camera_steps = sorted(
        [*state.camera_steps, *camera_steps], key=lambda camera_step: camera_step.start
    )
    camera_steps = [
        camera_step
        for camera_step in with_depths_carried(camera_steps)
        if scenes[camera_step.start] == scenes[camera_step.end]
    ]
    camera_steps = _without_alternatives(camera_steps, scenes)
    # Entry t is the step to frame t.
    steps, changes = [CameraMotion()] * count, np.ones(count)
    parallax, solutions = np.full(count, np.nan), [status.NO_SOLUTION] * count
    statuses, usable = list(motion.status), motion.usable
    for camera_step in camera_steps:
        span = slice(camera_step.start + 1, camera_step.end + 1)
        steps[span], changes[span] = _spread(camera_step)
        parallax[camera_step.end], solutions[camera_step.end] = (
            camera_step.parallax,
            camera_step.solution,
        )
        if usable[camera_step.end] and (
            usable[camera_step.start] or camera_step.status in status.USABLE
        ):
            statuses[camera_step.end] = camera_step.status

    poses, travel, depths = np.empty((count, 4, 4)), np.empty((count, 3)), np.empty(count)
    rivalled = {
        camera_step.end
        for camera_step in camera_steps
        if camera_step.alternative and statuses[camera_step.end] == status.OK
    }
    is_exact = motion.settings.model == "camera"
    for run, origin in runs_of(motion, scenes):
        flat = _one_plane(motion, run, origin - run[0], camera_steps, lens) if is_exact else None
        found = (
            flat[0] if flat else _chained([steps[t] for t in run], changes[run], origin - run[0])
        )
        if not (flat and flat[1]):
            for t in rivalled.intersection(run.tolist()):
                statuses[t] = status.UNKNOWN_DIRECTION
        poses[run], travel[run], depths[run] = found
    matrices = motion.matrices.copy()
    if not is_exact:
        for run, origin in runs_of(motion, motion.segments):
            matrices[run] = _chained_maps([steps[t] for t in run], origin - run[0], lens)
    path = CameraPath(poses, travel, scenes, depths, parallax, tuple(solutions))
    motion = replace(motion, matrices=matrices, status=tuple(statuses), camera_path=path)
    state = replace(state, motion=motion).remark(_advice(motion, camera_steps, state.restarts))
    return state.remark(fov_advice(motion, camera_steps, lens) if is_exact else "")


def _scenes(state: State) -> np.ndarray:
    cuts = np.diff(state.motion.segments, prepend=0)
    cuts[list(state.restarts)] = 0
    return cuts.cumsum()


def _advice(motion: Motion, camera_steps: list[CameraStep], restarts: tuple[int, ...]) -> str:
    """What the summary of flags and segments does not tell, or would let a user misread."""
    sentences = []
    if restarts:
        sentences.append(
            f"{len(restarts)} of the breaks between segments, the first at frame {restarts[0]}, "
            "came from long travel and not from a cut: the matrices start again, the poses go on."
        )
    if sum(camera_step.underfits for camera_step in camera_steps) > _RARE * len(camera_steps):
        sentences.append(underfit.advice(motion.settings.model, "camera"))
    return " ".join(sentences)


def _spread(camera_step: CameraStep) -> tuple[list[CameraMotion], float]:
    """A step as even steps through the frames that it skips, and the depth's change at each."""
    count = camera_step.end - camera_step.start
    if count == 1:
        return [camera_step.camera], camera_step.depth_change
    turn = Rotation.from_matrix(camera_step.camera.rotation) ** (1 / count)
    change, travel = camera_step.depth_change ** (1 / count), camera_step.camera.translation / count
    return [
        CameraMotion.from_rotation(turn.as_matrix(), (turn**-k).apply(travel) / change**k)
        for k in range(count)
    ], change


def _chained(steps: list[CameraMotion], changes: np.ndarray, origin: int) -> tuple[np.ndarray, ...]:
    """Poses, travel and depths, outwards from `origin`."""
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
    travel = np.zeros((len(steps), 3))
    travel[1:] = np.einsum("tij,tj->ti", poses[:-1, :3, :3], moves[1:, :3, 3])
    return poses, travel, depths


def _chained_maps(steps: list[CameraMotion], origin: int, lens: np.ndarray) -> np.ndarray:
    """The steps' ψ, in pixels, chained outwards from `origin`."""
    moves = np.array([step.psi for step in steps])
    matrices = np.tile(np.eye(3), (len(steps), 1, 1))
    for t in range(origin + 1, len(steps)):
        matrices[t] = maps.normalized(moves[t] @ matrices[t - 1])
    for t in range(origin, 0, -1):
        matrices[t - 1] = maps.normalized(np.linalg.solve(moves[t], matrices[t]))
    left, sizes, right = np.linalg.svd(matrices)
    least = sizes[:, :1] / _SINGULAR
    lost = sizes[:, 2] < least[:, 0]
    matrices[lost] = (left * np.maximum(sizes, least)[:, None] @ right)[lost]
    matrices = maps.normalized(lens @ matrices @ np.linalg.inv(lens))
    matrices[origin] = np.eye(3)
    return matrices


def _without_alternatives(camera_steps: list[CameraStep], scenes: np.ndarray) -> list[CameraStep]:
    """Of a tilted plane's two motions, take that which travels as the nearest step with depth."""
    deep = [camera_step for camera_step in camera_steps if camera_step.solution == status.DEPTH]
    ends = np.array([camera_step.end for camera_step in deep])
    settled = []
    for camera_step in camera_steps:
        if camera_step.alternative and deep:
            guide = deep[np.abs(ends - camera_step.end).argmin()]
            if (
                abs(guide.end - camera_step.end) <= _GUIDE_FRAMES
                and scenes[guide.end] == scenes[camera_step.end]
            ):
                ways = np.array(
                    [camera_step.camera.translation, camera_step.alternative.translation]
                )
                own, alternative = ways @ guide.camera.translation / np.linalg.norm(ways, axis=1)
                camera_step = camera_step._replace(
                    camera=camera_step.alternative if alternative > own else camera_step.camera,
                    alternative=None,
                )
        settled.append(camera_step)
    return settled


def _one_plane(
    motion: Motion, run: np.ndarray, origin: int, camera_steps: list[CameraStep], lens: np.ndarray
) -> tuple[tuple[np.ndarray, ...], bool] | None:
    """A scene's path from its matrices, if one plane explains all its steps; whether only one does.

    The matrices do not add up error, they see travel too slow for any one step, and many views
    settle which of a homography's two planes is the real one.
    """
    own = [
        camera_step
        for camera_step in camera_steps
        if run[0] <= camera_step.start <= run[-1] and camera_step.plane.uncertainty < np.inf
    ]
    usable, whole = motion.usable[run], motion.segments[run[0]] == motion.segments[run[-1]]
    if len(own) < 2 or not (whole and usable.any()):
        return None
    if any(camera_step.solution == status.DEPTH for camera_step in own):
        return None
    views = np.linalg.solve(lens, motion.matrices[run] @ lens)
    plane, *others = planes.likely_planes(views[usable])
    alone = all(angle(plane, other) < MOST_DOUBT for other in others)
    path = path_over(plane, views, origin)
    matrices = lens @ planes.homographies_of(plane, path[0]) @ np.linalg.inv(lens)
    starts, ends = (
        np.array([(camera_step.start, camera_step.end) for camera_step in own]).T - run[0]
    )
    with np.errstate(all="ignore"):
        steps = matrices[ends] @ np.linalg.pinv(matrices[starts], rcond=0)
        gaps = maps.distance(
            steps, np.array([camera_step.plane.matrix for camera_step in own]), motion.frame_shape
        )
    explained = (
        np.mean(gaps < [_CHANCE * camera_step.plane.uncertainty for camera_step in own]) > 0.9
    )
    return (path, alone) if explained else None
