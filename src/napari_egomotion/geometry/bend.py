"""What no matrix holds. The reference's point x lies at `bend(matrices[t] @ x)` in frame t.

The frame before its bend is called straight: for a lens, it is the pinhole camera's picture.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.lens import Lens
from napari_egomotion.geometry.maps import Shape, project_ahead

#: Cells along a frame's diagonal. A strong lens is then read to 1/200,000 of that length.
_LENS_CELLS = 192


class Offsets(NamedTuple):
    """A bend as a table, to be read bilinearly. Beyond the table, its edge is repeated."""

    #: (rows, columns, 2) float32, at least 2 × 2: the (x, y) to add to a straight point.
    grid: np.ndarray
    #: `grid[i, j]` is for the straight point (x, y) = `start` + (j, i) × `spacing`.
    start: tuple[float, float]
    spacing: tuple[float, float]
    #: How far the frame's odd rows lie to the right of its even ones. The table is between them.
    line_offset: float = 0.0

    def reduced(self, down: np.ndarray) -> "Offsets":
        """For a smaller picture of the frame, to which `down` scales and shifts its pixels."""
        scales = np.diag(down)[:2]
        (x, y), (wide, tall) = scales * self.start + down[:2, 2], scales * self.spacing
        grid = self.grid * scales.astype(np.float32)
        return Offsets(grid, (float(x), float(y)), (float(wide), float(tall)))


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


def to_frame(bend: Bend | None, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
    return points if bend is None else bend.to_frame(points, frames)


def from_frame(bend: Bend | None, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
    return points if bend is None else bend.from_frame(points, frames)


def offsets_of(bend: Bend | None, frame: int) -> Offsets | None:
    return None if bend is None else bend.offsets(frame)


def carried(
    bend: Bend | None, points: np.ndarray, start: int, step: np.ndarray, end: int
) -> np.ndarray:
    """From frame `start`'s own pixels to frame `end`'s. `step` joins the two straight frames."""
    return to_frame(bend, project_ahead(step, from_frame(bend, points, start)), end)


def rim(shape: Shape, margin: float = 0.0, count: int = 65) -> np.ndarray:
    """(4, `count`, 2): (x, y) along a frame's left, top, right and bottom sides.

    They lie `margin` pixels outside the centres of the outer pixels.
    """
    x, y = (np.linspace(-margin, size - 1 + margin, count) for size in shape[::-1])
    sides = ((x[0], y), (x, y[0]), (x[-1], y), (x, y[-1]))
    return np.array([np.column_stack(np.broadcast_arrays(*side)) for side in sides])


def pixel_centres(rows: range, columns: range) -> np.ndarray:
    """(rows, columns, 2): their (x, y)."""
    return np.dstack(np.meshgrid(columns, rows)).astype(np.float64)


def sampled(plane: np.ndarray, points: np.ndarray, outside: float = np.nan) -> np.ndarray:
    """A grey picture's bilinear float32 values at (..., 2) points."""
    from scipy import ndimage

    places = np.moveaxis(np.nan_to_num(points[..., ::-1], nan=-1), -1, 0)
    values = ndimage.map_coordinates(plane.astype(np.float32), places, order=1, mode="nearest")
    half = maps.centre((plane.shape[0], plane.shape[1]))
    values[~(np.abs(points - half) <= half + 0.5).all(axis=-1)] = outside
    return np.asarray(values)


def interleaved(picture: np.ndarray, line_offset: float) -> np.ndarray:
    """A (rows, columns, ...) picture with its odd and even rows moved halfway to each other."""
    if not line_offset:
        return picture
    result, columns = np.empty_like(picture), np.arange(picture.shape[1])
    for parity, shift in enumerate((-line_offset / 2, line_offset / 2)):
        whole, part = divmod(shift, 1)
        rows = picture[parity::2]
        left, right = (rows.take(columns + int(whole) + k, 1, mode="clip") for k in (0, 1))
        values = left * (1 - part) + right * part
        result[parity::2] = values if picture.dtype.kind == "f" else np.rint(values)
    return result


def straightened(
    plane: np.ndarray, bend: Bend | None, frame: int, down: np.ndarray | None = None
) -> np.ndarray:
    """A frame's grey picture without its bend, to be measured. What it does not show is NaN.

    `down` maps the frame's pixels to those of `plane`, if that is reduced.
    """
    if bend is None:
        return plane
    down = np.eye(3) if down is None else down
    points = project_ahead(np.linalg.inv(down), pixel_centres(*map(range, plane.shape)))
    return sampled(plane, project_ahead(down, bend.to_frame(points, frame)))
