"""The last pass of the camera models: the steps that no window gave, each from its two frames."""

from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.motion.value import step_between
from napari_egomotion.sequence.camera.camera_step import CameraStep, with_depths_carried
from napari_egomotion.sequence.frames import Reader
from napari_egomotion.sequence.region import Region
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status
from napari_egomotion.solver.camera.camera_pair import solve_camera
from napari_egomotion.solver.camera.step import depth_change
from napari_egomotion.solver.camera.tracks import Plane
from napari_egomotion.solver.search.ranking import Match
from napari_egomotion.solver.search.search import Search
from napari_egomotion.stacks.stack import entry_point_of

#: A task takes at most this many frames, and this many pixels, since lazy ones are read at once.
_TASK_FRAMES, _TASK_PIXELS = 16, 2**26
#: How many pixels the step that the matrices give may be off.
_REACH = 4


def measure_camera_steps(state: State, scenes: np.ndarray, lens: np.ndarray) -> list[CameraStep]:
    """The steps between the measured frames of each scene, but for those that `state` has."""
    motion, frames, setup, monitor = state.motion, state.frames, state.setup, state.monitor
    known, segments = {(step.start, step.end) for step in state.camera_steps}, motion.segments
    # Strong parallax leaves a homography vague, and the camera's motion all the clearer.
    shown = np.flatnonzero(motion.usable | np.equal(motion.status, status.UNDERDETERMINED)).tolist()
    pairs = [
        (a, b)
        for a, b in pairwise(sorted(set(shown).union(*known)))
        if scenes[a] == scenes[b] and (a, b) not in known
    ]
    monitor.tick(len(known))
    length = min(_TASK_FRAMES, max(4, _TASK_PIXELS // (frames.shape[0] * frames.shape[1])))
    groups: dict[int, list[tuple[int, int]]] = {}
    for first in range(0, len(pairs), length):
        entry = entry_point_of(frames.stack, pairs[first][0])
        groups.setdefault(entry, []).extend(pairs[first : first + length])
    tasks, region = [], delayed(state.region, traverse=False)
    work = partial(delayed(_measure_group), setup, motion.settings.model, lens, region, monitor)
    for group in groups.values():
        needed = sorted({t for pair in group for t in pair})
        guesses = {
            (a, b): maps.normalized(step_between(motion, a, b))
            if segments[a] == segments[b]
            else np.eye(3)
            for a, b in group
        }
        job = delayed((guesses, {t: motion.matrices[t] for t in needed}), traverse=False)
        tasks.append(work(frames.reader(needed), job))
    return [step for steps in run(tasks, monitor, map(len, groups.values())) for step in steps]


def _measure_group(
    setup: Setup,
    model: str,
    lens: np.ndarray,
    region: np.ndarray | None,
    monitor: Monitor,
    read: Reader,
    job: tuple[dict[tuple[int, int], np.ndarray], dict[int, np.ndarray]],
) -> list[CameraStep]:
    """`job` has a guess for each pair, and each frame's matrix, which places the `region`."""
    (guesses, matrices), steps = job, []
    followed = None if region is None else Region(region)
    picture = lru_cache(1)(lambda t: setup.picture(read(t)))
    for (start, end), guess in guesses.items():
        mask = None if followed is None else followed.mask(matrices[start])
        template = setup.template(picture(start), mask)
        guess = guess if template.is_plausible(guess) else np.eye(3)
        search = Search(template, picture(end), guess, pause=monitor.tick)
        steps.append(_measured(search, model, lens, start, end))
        monitor.tick(1)
    return with_depths_carried(steps)


def _measured(search: Search, model: str, lens: np.ndarray, start: int, end: int) -> CameraStep:
    found, underfits = status.BLANK, False
    if not (search.template.picture.is_flat or search.picture.is_flat):
        found, fit = _match(search)
    if found in (status.OK, status.UNDERDETERMINED):
        step, _, _, underfits = solve_camera(model, found, fit, search.picture, lens)
        if step.solution != status.NO_SOLUTION:
            plane = Plane(fit.matrix, fit.uncertainty, fit.inlier_share, fit.residual)
            solved = CameraStep.of(start, end, step, depth_change(step, None), plane)
            return solved._replace(underfits=underfits, head=step, tail=step)
    poses = planes.poses_over(planes.FACING, np.linalg.solve(lens, search.guess @ lens)[None])
    camera = CameraMotion.from_rotation(poses[0, :3, :3], poses[0, :3, 3])
    change = float(planes.depths_over(planes.FACING, poses)[0])
    guessed = np.nan, status.NO_SOLUTION, found, change, Plane(search.guess, np.inf, 0, np.nan)
    return CameraStep(start, end, camera, *guessed, underfits=underfits)


def _match(search: Search) -> Match:
    if np.array_equal(search.guess, np.eye(3)):
        return search.anywhere()
    match = search.by_area(search.nearby(reach=_REACH), search.guess)
    return search.anywhere() if match.status == status.NO_MATCH else match
