"""The last pass of the camera models: the steps that no window gave, each from its two frames."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from dask import delayed
from skimage.transform import warp

from napari_egomotion.geometry import maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.sequence.camera.camera_step import CameraStep, with_depths_carried
from napari_egomotion.sequence.frames import Reader
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status
from napari_egomotion.solver.camera.camera_pair import solve_camera
from napari_egomotion.solver.camera.depth_step import depth_change
from napari_egomotion.solver.camera.tracks import Plane
from napari_egomotion.solver.search.ranking import Match
from napari_egomotion.solver.search.search import Search

#: A task takes at most this many frames, and this many pixels, since lazy ones are read at once.
_TASK_FRAMES, _TASK_PIXELS = 16, 2**26
#: How many pixels the step that the matrices give may be off.
_REACH = 4


def measure_camera_steps(state: State, scenes: np.ndarray, lens: np.ndarray) -> list[CameraStep]:
    """The steps between the measured frames of each scene, but for those that `state` has."""
    motion, frames, setup, monitor = state.motion, state.frames, state.setup, state.monitor
    known = {(camera_step.start, camera_step.end) for camera_step in state.camera_steps}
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
        entry = frames.entry_point(pairs[first][0])
        groups.setdefault(entry, []).extend(pairs[first : first + length])
    tasks, shared = [], delayed(state.region, traverse=False)
    for group in groups.values():
        needed = sorted({t for pair in group for t in pair})
        matrices = {t: motion.matrices[t] for t in needed}
        restarts = {b for a, b in group if motion.segments[a] != motion.segments[b]}
        stepper = delayed(_Stepper)(setup, motion.settings.model, lens, shared, matrices, restarts)
        tasks.append(delayed(_measure_group)(frames.reader(needed), group, stepper, monitor))
    return [
        camera_step
        for camera_steps in run(tasks, monitor, map(len, groups.values()))
        for camera_step in camera_steps
    ]


def _measure_group(
    read: Reader, pairs: Sequence[tuple[int, int]], stepper: "_Stepper", monitor: Monitor
) -> list[CameraStep]:
    camera_steps: list[CameraStep] = []
    picture = None
    for start, end in pairs:
        if picture is None or camera_steps[-1].end != start:
            picture = stepper.setup.picture(read(start))
        template = stepper.setup.template(picture, stepper.region_in(start))
        picture = stepper.setup.picture(read(end))
        guess = stepper.guess(start, end)
        start_from = guess if template.is_plausible(guess) else np.eye(3)
        search = Search(template, picture, start_from, pause=monitor.tick)
        camera_steps.append(stepper.measure(search, start, end))
        monitor.tick(1)
    return with_depths_carried(camera_steps)


class _Stepper:
    def __init__(
        self,
        setup: Setup,
        model: str,
        lens: np.ndarray,
        region: np.ndarray | None,
        matrices: dict[int, np.ndarray],
        restarts: set[int],
    ) -> None:
        self.setup, self._model, self._lens = setup, model, lens
        self._region, self._matrices, self._restarts = region, matrices, restarts

    def guess(self, start: int, end: int) -> np.ndarray:
        if end in self._restarts:
            return np.eye(3)
        return maps.normalized(self._matrices[end] @ np.linalg.inv(self._matrices[start]))

    def region_in(self, frame: int) -> np.ndarray | None:
        """Where a mask that follows the sample lies in a frame."""
        if self._region is None:
            return None
        return warp(self._region.astype(float), np.linalg.inv(self._matrices[frame]), order=0) > 0

    def measure(self, search: Search, start: int, end: int) -> CameraStep:
        found, underfits = status.BLANK, False
        if not (search.template.picture.is_flat or search.picture.is_flat):
            found, fit = self._match(search)
        if found in (status.OK, status.UNDERDETERMINED):
            step, _, _, underfits = solve_camera(
                self._model, found, fit, search.picture, self._lens
            )
            if step.solution != status.NO_SOLUTION:
                figures = fit.uncertainty, fit.inlier_share, fit.residual
                camera_step = CameraStep.of(
                    start, end, step, depth_change(step, None), Plane(fit.matrix, *figures)
                )
                return camera_step._replace(underfits=underfits, head=step, tail=step)
        view = np.linalg.solve(self._lens, search.guess @ self._lens)
        poses = planes.poses_over(planes.FACING, view[None])
        camera = CameraMotion.from_rotation(poses[0, :3, :3], poses[0, :3, 3])
        change = float(planes.depths_over(planes.FACING, poses)[0])
        guessed = camera, np.nan, status.NO_SOLUTION, found
        return CameraStep(
            start, end, *guessed, change, Plane(search.guess, np.inf, 0, np.nan), None, underfits
        )

    @staticmethod
    def _match(search: Search) -> Match:
        if np.array_equal(search.guess, np.eye(3)):
            return search.anywhere()
        match = search.nearby(reach=_REACH)
        match = search.by_area(match, search.guess)
        return search.anywhere() if match.status == status.NO_MATCH else match
