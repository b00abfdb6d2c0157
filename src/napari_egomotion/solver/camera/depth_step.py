"""A camera's step with the depths that it saw, and how those carry over to the next step."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.solver import status
from napari_egomotion.solver.camera.depth_doubt import angle

#: A direction of travel that is less sure than this counts as unknown.
MOST_DOUBT = np.radians(10)
_SAME_WAY = np.radians(5)


class Step(NamedTuple):
    #: Its translation counts in the scene's depth at the first picture: along the optical axis if
    #: the solution is planar, else the cells' median.
    camera: CameraMotion
    #: In pixels, as a root mean square over the cells that follow the camera. NaN without any.
    parallax: float
    solution: str
    #: False if the camera travelled too little to tell which way. Its translation is then 0.
    has_direction: bool
    #: (N, 2) in focal units, and (N,): points of the first picture, and their inverse depths.
    points: np.ndarray
    nearness: np.ndarray
    #: A tilted plane can allow a clearly different motion, which two pictures cannot rule out.
    alternative: CameraMotion | None = None
    #: In radians: how far off the direction of travel may be, apart from the alternative.
    doubt: float = 0.0

    @property
    def status(self) -> str:
        known = self.has_direction and self.doubt < MOST_DOUBT and self.alternative is None
        return status.OK if known else status.UNKNOWN_DIRECTION

    def agrees_with(self, other: CameraMotion) -> bool:
        """Whether another motion travels the same way."""
        return angle(self.camera.translation, other.translation) < _SAME_WAY


def depth_change(step: Step, following: Step | None) -> float:
    """The unit of length of the `following` step, in that of `step`, from the depths they share."""
    if not step.has_direction:
        return 1.0
    rays = maps.rays(step.points)
    seen = (rays - step.nearness[:, None] * step.camera.translation) @ step.camera.rotation
    ahead = seen[:, 2] > 1e-3
    if not ahead.any():
        return 1.0
    points, nearness = seen[ahead, :2] / seen[ahead, 2:], step.nearness[ahead] / seen[ahead, 2]
    if step.solution == status.PLANAR and (not following or following.solution == status.PLANAR):
        on_axis = np.linalg.lstsq(maps.rays(points), nearness)[0][2]
        return float(1 / max(on_axis, nearness.min() / 2))
    if following is None or not following.has_direction:
        return float(1 / np.median(nearness))
    gaps, nearest = spatial.KDTree(following.points).query(points)
    close = gaps <= np.median(gaps)
    return float(np.median(following.nearness[nearest[close]] / nearness[close]))
