"""The last pass of the camera models: the camera's step between each two measured frames."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask import delayed
from skimage.transform import warp

from napari_egomotion.geometry import maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.motion.motion import Motion
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status
from napari_egomotion.solver.camera.camera_pair import solve_camera
from napari_egomotion.solver.camera.depth_step import Step, depth_change
from napari_egomotion.solver.search.ranking import Match
from napari_egomotion.solver.search.search import Search

#: A task takes at most this many frames, and this many pixels, since lazy ones are read at once.
_TASK_FRAMES, _TASK_PIXELS = 16, 2**26
#: How many pixels the step that the matrices give may be off.
_REACH = 4


class Leg(NamedTuple):
    """A step between two frames, without its cells."""

    start: int
    end: int
    camera: CameraMotion
    parallax: float
    solution: str
    status: str
    #: The scene's depth at `end` over that at `start`.
    depth_change: float
    #: The homography that was measured, and its uncertainty in pixels.
    matrix: np.ndarray
    uncertainty: float
    #: The other motion that a tilted plane allows. `status` is that of a step without it.
    rival: CameraMotion | None = None
    #: Whether `quadratic` met a step that `camera` would measure clearly better.
    underfits: bool = False


def measure_legs(
    motion: Motion,
    frames: Frames,
    recipe: Recipe,
    region: np.ndarray | None,
    scenes: np.ndarray,
    lens: np.ndarray,
    monitor: Monitor,
    stride: int = 1,
) -> list[Leg]:
    """The legs between the measured frames of each scene, or between every `stride`-th of them."""
    # Strong parallax leaves a homography vague, and the camera's motion all the clearer.
    shown = np.flatnonzero(motion.usable | np.equal(motion.status, status.UNDERDETERMINED)).tolist()
    pairs = [(a, b) for a, b in pairwise(shown[::stride]) if scenes[a] == scenes[b]]
    if stride > 1:
        monitor.total += len(pairs)
    length = min(_TASK_FRAMES, max(4, _TASK_PIXELS // (frames.shape[0] * frames.shape[1])))
    groups: dict[int, list[tuple[int, int]]] = {}
    for first in range(0, len(pairs), length):
        entry = frames.entry_point(pairs[first][0])
        groups.setdefault(entry, []).extend(pairs[first : first + length])
    tasks, shared = [], delayed(region, traverse=False)
    for group in groups.values():
        needed = sorted({t for pair in group for t in pair})
        matrices = {t: motion.matrices[t] for t in needed}
        restarts = {b for a, b in group if motion.segments[a] != motion.segments[b]}
        stepper = delayed(_Stepper)(recipe, motion.settings.model, lens, shared, matrices, restarts)
        tasks.append(delayed(_measure_group)(frames.reader(needed), group, stepper, monitor))
    legs: list[Leg] = []
    last = None
    for found, head, tail in run(tasks, monitor, map(len, groups.values())):
        _extend(legs, last, found, head)
        last = tail
    return legs


def _extend(legs: list[Leg], last: Step | None, more: Sequence[Leg], head: Step | None) -> None:
    """Add legs, and carry the depth from the `last` step so far to the `head` of the new ones."""
    if last and head and legs[-1].end == more[0].start:
        legs[-1] = legs[-1]._replace(depth_change=depth_change(last, head))
    legs.extend(more)


def _measure_group(
    read: Reader, pairs: Sequence[tuple[int, int]], stepper: "_Stepper", monitor: Monitor
) -> tuple[list[Leg], Step | None, Step | None]:
    """The legs, and the first and the last step with their cells."""
    legs: list[Leg] = []
    head = last = picture = None
    for start, end in pairs:
        if picture is None or legs[-1].end != start:
            picture = stepper.recipe.picture(read(start))
        template = stepper.recipe.template(picture, stepper.region_in(start))
        picture = stepper.recipe.picture(read(end))
        guess = stepper.guess(start, end)
        start_from = guess if template.is_plausible(guess) else np.eye(3)
        leg, step = stepper.measure(
            Search(template, picture, start_from, pause=monitor.tick), start, end
        )
        head = head if legs else step
        _extend(legs, last, [leg], step)
        last = step
        monitor.tick(1)
    return legs, head, last


class _Stepper:
    def __init__(
        self,
        recipe: Recipe,
        model: str,
        lens: np.ndarray,
        region: np.ndarray | None,
        matrices: dict[int, np.ndarray],
        restarts: set[int],
    ) -> None:
        self.recipe, self._model, self._lens = recipe, model, lens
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

    def measure(self, search: Search, start: int, end: int) -> tuple[Leg, Step | None]:
        """The leg, and its step if the two pictures themselves gave one."""
        found, underfits = status.BLANK, False
        if not (search.template.picture.is_flat or search.picture.is_flat):
            found, fit = self._match(search)
        if found in (status.OK, status.UNDERDETERMINED):
            step, _, _, underfits = solve_camera(
                self._model, found, fit, search.picture, self._lens
            )
            if step.solution != status.NO_SOLUTION:
                told = step.camera, step.parallax, step.solution, step._replace(rival=None).status
                measured = depth_change(step, None), fit.matrix, fit.uncertainty
                return Leg(start, end, *told, *measured, step.rival, underfits), step
        view = np.linalg.solve(self._lens, search.guess @ self._lens)
        poses = planes.poses_over(planes.FACING, view[None])
        camera = CameraMotion.from_rotation(poses[0, :3, :3], poses[0, :3, 3])
        change = float(planes.depths_over(planes.FACING, poses)[0])
        guessed = camera, np.nan, status.NO_SOLUTION, found
        return Leg(start, end, *guessed, change, search.guess, np.inf, None, underfits), None

    @staticmethod
    def _match(search: Search) -> Match:
        if np.array_equal(search.guess, np.eye(3)):
            return search.anywhere()
        match = search.nearby(reach=_REACH)
        match = search.by_area(match, search.guess)
        return search.anywhere() if match.status == status.NO_MATCH else match
