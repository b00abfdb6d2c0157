"""What no matrix holds. The reference's point x lies at `bend(matrices[t] @ x)` in frame t.

The frame before its bend is called straight: for a lens, it is the pinhole camera's picture.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.geometry.lens import Lens
from napari_egomotion.geometry.maps import Shape

#: Cells along a frame's diagonal. A strong lens is then read to 1/200,000 of that length.
_LENS_CELLS = 192


class Offsets(NamedTuple):
    """A bend as a table, to be read bilinearly. Beyond the table, its edge is repeated."""

    #: (rows, columns, 2) float32, at least 2 × 2: the (x, y) to add to a straight point.
    grid: np.ndarray
    #: `grid[i, j]` is for the straight point (x, y) = `start` + (j, i) × `spacing`.
    start: tuple[float, float]
    spacing: tuple[float, float]


class Bend(Protocol):
    """Points are (..., 2) in (x, y) order. `frames` is one number, or one for each point."""

    def to_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        """From the straight frame to the frame's own pixels."""

    def from_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        """`to_frame` undone."""

    def offsets(self, frame: int) -> Offsets:
        """`to_frame` for compiled loops. It covers all that the frame shows."""


@dataclass(frozen=True)
class LensBend:
    """The same bend in every frame."""

    lens: Lens

    def to_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        return self.lens.distort(points)

    def from_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        return self.lens.undistort(points)

    def offsets(self, frame: int) -> Offsets:
        return self._offsets

    @cached_property
    def _offsets(self) -> Offsets:
        step = float(np.hypot(*self.lens.shape)) / _LENS_CELLS
        outline = self.lens.undistort(rim(self.lens.shape, 0.5).reshape(-1, 2))
        low, high = outline.min(axis=0) - step, outline.max(axis=0) + 2 * step
        nodes = np.dstack(np.meshgrid(*map(np.arange, low, high, (step, step))))
        grid = (self.lens.distort(nodes) - nodes).astype(np.float32)
        return Offsets(grid, (float(low[0]), float(low[1])), (step, step))

    def __reduce__(self) -> tuple[type, tuple[Lens]]:
        # The tables are quicker to make than to send with every task.
        return type(self), (Lens(self.lens.coefficients, self.lens.shape, self.lens.aspect),)


def rim(shape: Shape, margin: float = 0.0, count: int = 65) -> np.ndarray:
    """(4, `count`, 2): (x, y) along a frame's left, top, right and bottom sides.

    They lie `margin` pixels outside the centres of the outer pixels.
    """
    x, y = (np.linspace(-margin, size - 1 + margin, count) for size in shape[::-1])
    sides = ((x[0], y), (x, y[0]), (x[-1], y), (x, y[-1]))
    return np.array([np.column_stack(np.broadcast_arrays(*side)) for side in sides])
