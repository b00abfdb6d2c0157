"""The canvases of frames whose outlines are bent. Matrices map to the straight frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Bend, project_ahead, rim
from napari_egomotion.geometry.maps import Shape

#: In pixels: more than an outline bulges between two of the points that trace it.
_BULGE = 0.05
#: In pixels: forgives rounding.
_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Outlines:
    """Of these `frames`, one for each matrix that the methods are given."""

    bend: Bend
    shape: Shape
    frames: np.ndarray

    def traced(self, margin: float = 0.0) -> Iterator[np.ndarray]:
        """(4, N, 2) for each: `rim` in the straight frame. Every row may have its own bend."""
        sides = rim(self.shape, margin, max(self.shape) + round(2 * margin))
        return (self.bend.from_frame(sides, t) for t in self.frames)

    @cached_property
    def boxes(self) -> np.ndarray:
        """(2, T, 4): the left, top, right and bottom of a box within each, and of one around it."""
        boxes = np.empty((2, len(self.frames), 4))
        for k, sides in enumerate(self.traced()):
            x, y = sides[..., 0], sides[..., 1]
            boxes[0, k] = x[0].max(), y[1].max(), x[2].min(), y[3].min()
            boxes[1, k] = x.min(), y.min(), x.max(), y.max()
        return boxes + _BULGE * np.array([[[1, 1, -1, -1]], [[-1, -1, 1, 1]]])

    def extremes(self, backs: np.ndarray) -> np.ndarray:
        """(T, 3, 5), homogeneous: of each outline as `backs` maps it, the outermost points.

        The last is that of least depth, which tells whether the horizon is crossed.
        """
        found = []
        for back, sides in zip(backs, self.traced(0.5), strict=True):
            mapped = back[:, :2] @ sides.reshape(-1, 2).T + back[:, 2:]
            places = mapped[:2] / np.maximum(mapped[2], 1e-100)
            found.append(mapped[:, [*places.argmin(1), *places.argmax(1), mapped[2].argmin()]])
        return np.array(found)

    def show(self, index: int, matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Which (x, y) points lie between the pixel centres of one of the frames."""
        places = self.bend.to_frame(project_ahead(matrix, points), self.frames[index])
        half = maps.centre(self.shape)
        return np.asarray((np.abs(places - half) <= half + _SLACK).all(axis=-1))

    def fills(self, index: int, matrix: np.ndarray, start: ArrayLike, end: ArrayLike) -> bool:
        """Whether one of the frames fills the rectangle from the (row, column) `start` to `end`."""
        rows, columns = np.subtract(end, start) + 1
        edge = rim((rows, columns), count=max(rows, columns)) + np.flip(start)
        return bool(self.show(index, matrix, edge).all())


def onto_frame(boxes: np.ndarray, shape: Shape) -> np.ndarray:
    """The maps that stretch (..., 4) boxes to the outer pixel centres of a frame."""
    scales = 2 * maps.centre(shape) / (boxes[..., 2:] - boxes[..., :2])
    matrices = np.tile(np.eye(3), (*boxes.shape[:-1], 1, 1))
    matrices[..., [0, 1], [0, 1]], matrices[..., :2, 2] = scales, -scales * boxes[..., :2]
    return matrices


def largest_rectangle(mask: np.ndarray) -> tuple[tuple[int, int], Shape]:
    """The origin and the shape of the largest rectangle in which `mask` is true."""
    width = mask.shape[1]
    columns, best = np.arange(width), ((0, 0), (0, 0))
    # For each column: the run of true pixels that ends in this row, and how far it can widen.
    heights, starts, stops = np.zeros(width, int), np.zeros(width, int), np.full(width, width)
    for row, line in enumerate(mask):
        before = np.maximum.accumulate(np.where(line, 0, columns + 1))
        after = np.minimum.accumulate(np.where(line, width, columns)[::-1])[::-1]
        heights = (heights + 1) * line
        starts = np.maximum(starts, before) * line
        stops = np.where(line, np.minimum(stops, after), width)
        k = (heights * (stops - starts)).argmax()
        size = int(heights[k]), int(stops[k] - starts[k])
        if size[0] * size[1] > best[1][0] * best[1][1]:
            best = (row + 1 - size[0], int(starts[k])), size
    return best
