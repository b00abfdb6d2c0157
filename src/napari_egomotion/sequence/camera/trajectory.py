"""From the camera's steps to its path."""

from collections.abc import Sequence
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
from napari_egomotion.sequence.camera.focal_check import fov_advice, suited_focal
from napari_egomotion.sequence.camera.odometry import relinked
from napari_egomotion.sequence.camera.steps import measure_camera_steps
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status, underfit
from napari_egomotion.solver.camera.step import MOST_DIRECTION_ERROR, angle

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
    state = replace(state, camera_steps=tuple(_within(state.camera_steps, scenes)))
    steps = measure_camera_steps(state, scenes, lens)
    state = relinked(state, steps)
    motion, scenes, count = state.motion, _scenes(state), len(state.motion)
    steps = with_depths_carried(sorted([*state.camera_steps, *steps], key=lambda x: x.start))
    steps = _without_alternatives(_within(steps, scenes), scenes)
    # Entry t is the step to frame t.
    motions, changes = [CameraMotion()] * count, np.ones(count)
    (parallax, errors), solutions = np.full((2, count), np.nan), [status.NO_SOLUTION] * count
    statuses, usable = list(motion.status), motion.usable
    for step in steps:
        span = slice(step.start + 1, step.end + 1)
        motions[span], changes[span] = _spread(step)
        parallax[step.end], solutions[step.end] = step.parallax, step.solution
        errors[step.end] = step.direction_error
        if usable[step.end] and (usable[step.start] or step.status in status.USABLE):
            statuses[step.end] = step.status

    poses, travel, depths = np.empty((count, 4, 4)), np.empty((count, 3)), np.empty(count)
    two_ways = {step.end for step in steps if step.alternative and statuses[step.end] == status.OK}
    is_exact = motion.settings.model == "camera"
    for run, origin in runs_of(motion, scenes):
        start = origin - run[0]
        flat = _one_plane(motion, run, start, steps, lens) if is_exact else None
        found = flat[0] if flat else _chained([motions[t] for t in run], changes[run], start)
        if not (flat and flat[1]):
            for t in two_ways.intersection(run.tolist()):
                statuses[t] = status.UNKNOWN_DIRECTION
        poses[run], travel[run], depths[run] = found
    matrices = motion.matrices.copy()
    if not is_exact:
        for run, origin in runs_of(motion, motion.segments):
            matrices[run] = _chained_maps([motions[t] for t in run], origin - run[0], lens)
    path = CameraPath(poses, travel, scenes, depths, parallax, tuple(solutions), errors)
    motion = replace(motion, matrices=matrices, status=tuple(statuses), camera_path=path)
    state = replace(state, motion=motion).remark(_advice(motion, steps, state.restarts))
    if is_exact and (focal := suited_focal(motion, steps, lens)):
        state = replace(state, focal=focal).remark(fov_advice(motion, steps, focal))
    return state


def _scenes(state: State) -> np.ndarray:
    cuts = np.diff(state.motion.segments, prepend=0)
    cuts[state.restarts] = 0
    return cuts.cumsum()


def _within(steps: Sequence[CameraStep], scenes: np.ndarray) -> list[CameraStep]:
    return [step for step in steps if scenes[step.start] == scenes[step.end]]


def _advice(motion: Motion, steps: list[CameraStep], restarts: list[int]) -> str:
    """What the summary of flags and segments does not tell, or would let a user misread."""
    sentences = []
    if restarts:
        sentences.append(
            f"{len(restarts)} of the breaks between segments, the first at frame {restarts[0]}, "
            "came from long travel and not from a cut: the matrices start again, the poses go on."
        )
    if sum(step.underfits for step in steps) > _RARE * len(steps):
        sentences.append(underfit.advice(motion.settings.model, "camera"))
    return " ".join(sentences)


def _spread(step: CameraStep) -> tuple[list[CameraMotion], float]:
    """A step as even steps through the frames that it skips, and the depth's change at each."""
    count = step.end - step.start
    if count == 1:
        return [step.camera], step.depth_change
    turn = Rotation.from_matrix(step.camera.rotation) ** (1 / count)
    change, travel = step.depth_change ** (1 / count), step.camera.translation / count
    return [
        CameraMotion.from_rotation(turn.as_matrix(), (turn**-k).apply(travel) / change**k)
        for k in range(count)
    ], change


def _chained(
    motions: list[CameraMotion], changes: np.ndarray, origin: int
) -> tuple[np.ndarray, ...]:
    """Poses, travel and depths, outwards from `origin`."""
    logs, limit = np.log(changes).cumsum(), np.log(_DEPTH_RANGE)
    depths = np.exp((logs - logs[origin]).clip(-limit, limit))
    moves = np.tile(np.eye(4), (len(motions), 1, 1))
    poses = moves.copy()
    for t, step in enumerate(motions[1:], 1):
        moves[t, :3, :3], moves[t, :3, 3] = step.rotation, step.translation * depths[t - 1]
    for t in range(origin + 1, len(motions)):
        poses[t] = poses[t - 1] @ moves[t]
    for t in range(origin, 0, -1):
        back = moves[t, :3, :3].T
        poses[t - 1, :3, :3] = poses[t, :3, :3] @ back
        poses[t - 1, :3, 3] = poses[t, :3, 3] - poses[t - 1, :3, :3] @ moves[t, :3, 3]
    travel = np.zeros((len(motions), 3))
    travel[1:] = np.einsum("tij,tj->ti", poses[:-1, :3, :3], moves[1:, :3, 3])
    return poses, travel, depths


def _chained_maps(motions: list[CameraMotion], origin: int, lens: np.ndarray) -> np.ndarray:
    """The steps' ψ, in pixels, chained outwards from `origin`."""
    moves = np.array([step.psi for step in motions])
    matrices = np.tile(np.eye(3), (len(motions), 1, 1))
    for t in range(origin + 1, len(motions)):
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


def _without_alternatives(steps: list[CameraStep], scenes: np.ndarray) -> list[CameraStep]:
    """Of a tilted plane's two motions, take that which travels as the nearest step with depth."""
    deep = [step for step in steps if step.solution == status.DEPTH]
    ends = np.array([step.end for step in deep])
    settled = []
    for step in steps:
        if step.alternative and deep:
            guide = deep[np.abs(ends - step.end).argmin()]
            if abs(guide.end - step.end) <= _GUIDE_FRAMES and scenes[guide.end] == scenes[step.end]:
                both = step.camera, step.alternative
                ways = np.array([camera.translation for camera in both])
                along = ways @ guide.camera.translation / np.linalg.norm(ways, axis=1)
                step = step._replace(camera=both[along.argmax()], alternative=None)
        settled.append(step)
    return settled


def _one_plane(
    motion: Motion, run: np.ndarray, origin: int, steps: list[CameraStep], lens: np.ndarray
) -> tuple[tuple[np.ndarray, ...], bool] | None:
    """A scene's path from its matrices, if one plane explains all its steps; whether only one does.

    The matrices do not add up error, they see travel too slow for any one step, and many views
    settle which of a homography's two planes is the real one.
    """
    own = [
        step
        for step in steps
        if run[0] <= step.start <= run[-1] and step.plane.uncertainty < np.inf
    ]
    usable, whole = motion.usable[run], motion.segments[run[0]] == motion.segments[run[-1]]
    if len(own) < 2 or not (whole and usable.any()):
        return None
    if any(step.solution == status.DEPTH for step in own):
        return None
    views = np.linalg.solve(lens, motion.matrices[run] @ lens)
    plane, *others = planes.likely_planes(views[usable])
    alone = all(angle(plane, other) < MOST_DIRECTION_ERROR for other in others)
    path = path_over(plane, views, origin)
    matrices = lens @ planes.homographies_of(plane, path[0]) @ np.linalg.inv(lens)
    starts, ends = np.array([(step.start, step.end) for step in own]).T - run[0]
    with np.errstate(all="ignore"):
        fitted = matrices[ends] @ np.linalg.pinv(matrices[starts], rcond=0)
        gaps = maps.distance(
            fitted, np.array([step.plane.matrix for step in own]), motion.frame_shape
        )
    explained = np.mean(gaps < [_CHANCE * step.plane.uncertainty for step in own]) > 0.9
    return (path, alone) if explained else None
