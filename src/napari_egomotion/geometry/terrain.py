"""The ground's heights under a survey, and the bend that they give each photograph.

All lengths are in the map's pixels. Heights count upwards from the plane that the matrices map.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.geometry.bend import Offsets, rim
from napari_egomotion.geometry.lens import Lens
from napari_egomotion.geometry.maps import project_ahead

#: A ray is tried at so many heights, and its first crossing then halved so often.
_MARCH, _HALVINGS = 16, 12
#: Cells of a table along a frame's diagonal.
_CELLS = 192


@dataclass(frozen=True, eq=False)
class Terrain:
    #: (rows, columns) float32 at nodes from the (x, y) `start` on, linear between them.
    heights: np.ndarray
    #: Where a height was measured. The others only carry the picture.
    known: np.ndarray
    start: tuple[float, float]
    spacing: float
    #: (T, 3): each camera's x, y and height.
    cameras: np.ndarray

    def __post_init__(self) -> None:
        parts = (
            np.array(self.heights, np.float32),
            np.array(self.known, bool),
            np.array(self.cameras, float),
        )
        for name, values in zip(("heights", "known", "cameras"), parts, strict=True):
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        object.__setattr__(self, "start", (float(self.start[0]), float(self.start[1])))
        is_whole = (
            self.heights.ndim == 2
            and self.known.shape == self.heights.shape
            and self.cameras.shape[1:] == (3,)
        )
        if not (
            is_whole
            and self.spacing > 0
            and all(np.isfinite(x).all() for x in (*parts, self.start, self.spacing))
        ):
            raise ValueError(
                "a terrain needs finite heights on a grid, and a place for each camera."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Terrain) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )

    def at(self, points: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The heights, or other `values` on their grid, at (..., 2) points. The edge repeats."""
        from scipy import ndimage

        values = self.heights if values is None else values
        places = np.nan_to_num((points - self.start) / self.spacing).clip(
            0, np.subtract(values.shape[::-1], 1)
        )
        found = ndimage.map_coordinates(
            values, places.reshape(-1, 2).T[::-1], float, 1, mode="nearest"
        )
        return np.asarray(found).reshape(points.shape[:-1])

    def measured(self, points: np.ndarray) -> np.ndarray:
        """The heights, and NaN where none was measured."""
        return np.where(self.at(points, self.known.view(np.uint8)) > 0.5, self.at(points), np.nan)

    def shadows(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        """Where the rays from the cameras through the ground at these points meet the plane."""
        cameras = self.cameras[np.asarray(frames)]
        share = (1 - self.at(points) / cameras[..., 2]).clip(0.05)
        return np.asarray(cameras[..., :2] + (points - cameras[..., :2]) / share[..., None])

    def struck(self, shadows: np.ndarray, frames: ArrayLike) -> np.ndarray:
        """`shadows` undone: the first ground that each ray meets."""
        cameras = self.cameras[np.asarray(frames)]

        def along(height: np.ndarray) -> np.ndarray:
            return np.asarray(
                shadows + (cameras[..., :2] - shadows) * (height / cameras[..., 2])[..., None]
            )

        top = np.minimum(self.heights.max(), 0.95 * cameras[..., 2]) + np.zeros(shadows.shape[:-1])
        step, is_above = (top - self.heights.min()) / _MARCH, np.ones(top.shape, bool)
        for _ in range(_MARCH - 1):
            is_above &= self.at(along(top - step)) < top - step
            top = top - step * is_above
        for _ in range(_HALVINGS):
            step = step / 2
            top = top - step * (self.at(along(top - step)) < top - step)
        return along(top - step / 2)


@dataclass(frozen=True, eq=False)
class TerrainBend:
    """A straight frame shows the map as if it were flat. This adds the relief, then the lens."""

    terrain: Terrain
    #: (T, 3, 3): from the map to the straight frames.
    matrices: np.ndarray
    lens: Lens

    def to_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        return self.lens.distort(self._through(self.terrain.shadows, points, frames))

    def from_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        return self._through(self.terrain.struck, self.lens.undistort(points), frames)

    def offsets(self, frame: int) -> Offsets:
        return _offsets(self, int(frame))

    def _through(
        self, move: Callable[..., np.ndarray], points: np.ndarray, frames: ArrayLike
    ) -> np.ndarray:
        """What lies beyond the horizon has no relief."""
        matrices = self.matrices[np.asarray(frames)]
        moved = project_ahead(
            matrices, move(project_ahead(np.linalg.inv(matrices), points), frames)
        )
        return np.where(np.isnan(moved), points, moved)


@lru_cache(maxsize=256)
def _offsets(bend: TerrainBend, frame: int) -> Offsets:
    """Every tile of a mosaic asks for those of its frames."""
    shape = bend.lens.shape
    outline = bend.from_frame(rim(shape, 0.5, 17).reshape(-1, 2), frame)
    low, high = outline.min(axis=0), outline.max(axis=0)
    step = float(np.hypot(*(high - low))) / _CELLS
    nodes = np.dstack(np.meshgrid(*map(np.arange, low - 4 * step, high + 5 * step, (step, step))))
    grid = (bend.to_frame(nodes, frame) - nodes).astype(np.float32)
    return Offsets(grid, (float(nodes[0, 0, 0]), float(nodes[0, 0, 1])), (step, step))
