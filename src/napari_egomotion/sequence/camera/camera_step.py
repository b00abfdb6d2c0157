"""The camera's step between two frames, as tasks send it back."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.solver.camera.reconstruction import Focal
from napari_egomotion.solver.camera.step import Step, depth_change
from napari_egomotion.solver.camera.tracks import Plane


class CameraStep(NamedTuple):
    start: int
    end: int
    camera: CameraMotion
    parallax: float
    solution: str
    status: str
    #: The scene's depth at `end` over that at `start`.
    depth_change: float
    #: The homography that was measured.
    plane: Plane
    #: The other motion that a tilted plane allows. `status` is that of a step without it.
    alternative: CameraMotion | None = None
    #: Whether `quadratic` met a step that `camera` would measure clearly better.
    underfits: bool = False
    #: The step with its depths, until they are tied to the step before, and to the one after.
    head: Step | None = None
    tail: Step | None = None
    #: In the first step of a window: what the window says of the focal length.
    focal: Focal | None = None
    direction_error: float = math.nan

    @classmethod
    def of(cls, start: int, end: int, step: Step, change: float, plane: Plane) -> "CameraStep":
        told = step.camera, step.parallax, step.solution, step._replace(alternative=None).status
        error = step.direction_error if step.has_direction else math.nan
        return cls(start, end, *told, change, plane, step.alternative, direction_error=error)


def with_depths_carried(steps: Sequence[CameraStep]) -> list[CameraStep]:
    """Wherever one step's tail meets the next one's head, tie their units and let go of both."""
    tied = list(steps)
    for k in range(1, len(tied)):
        before, after = tied[k - 1 : k + 1]
        if before.tail and after.head and before.end == after.start:
            change = depth_change(before.tail, after.head)
            tied[k - 1] = before._replace(depth_change=change, tail=None)
            tied[k] = after._replace(head=None)
    return tied
