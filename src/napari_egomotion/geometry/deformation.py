"""A smooth field for each frame: the bend of a sample that deforms, or of a sensor that scans.

A field is a cubic B-spline. Its controls are evenly spread from the frame's first pixel to its
last, and beyond these the field keeps its value. Arrays of controls are (frames, 2, rows, columns),
and hold x before y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry.bend import Offsets
from napari_egomotion.geometry.maps import Shape

#: In pixels: the step in which controls are kept, unless they are too large for it.
_UNIT = 1 / 256
#: The table that pixels and points both follow has up to so many entries between two controls.
_ENTRIES = 8
#: In pixels: the inverse is found to within this.
_EXACT = 1e-5
_MOST_ITERATIONS = 200
#: So many frames, and so many values, are turned into floats at once.
BATCH, _BATCH_VALUES = 256, 2**20
#: No field is steeper than this, so none comes near to folding.
STEEPEST = 0.8
#: A trend is drawn through up to so many frames for each standard deviation of its weights.
_TREND_SAMPLES = 64


@lru_cache(maxsize=64)
def spline_weights(count: int, samples: int) -> np.ndarray:
    """(`samples`, `count`): from controls to evenly spread values. Straight lines stay straight."""
    gaps = np.abs(np.linspace(0, count - 1, samples)[:, None] - np.arange(-1, count + 1))
    weights = ((2 - gaps).clip(0) ** 3 - 4 * (1 - gaps).clip(0) ** 3) / 6
    ends = np.pad(np.eye(count), [(1, 1), (0, 0)], "reflect", reflect_type="odd")
    return (weights @ ends).astype(np.float32)


def separable(down: np.ndarray, fields: np.ndarray, across: np.ndarray) -> np.ndarray:
    """`down @ fields @ across.T`, over the last two axes."""
    rows = fields.reshape(-1, fields.shape[-1]) @ across.T
    return down @ rows.reshape(*fields.shape[:-1], -1)


def regridded(controls: np.ndarray, grid: Shape) -> np.ndarray:
    """The nearest fields with so many rows and columns of controls."""
    if controls.shape[-2:] == grid:
        return controls
    down, across = map(_regridding, controls.shape[-2:], grid)
    return separable(down, controls, across)


@lru_cache(maxsize=128)
def _regridding(old: int, new: int) -> np.ndarray:
    wanted, given = (spline_weights(count, 2 * max(old, new)) for count in (new, old))
    return np.linalg.solve(wanted.T @ wanted, wanted.T @ given)


def sizes(controls: np.ndarray) -> np.ndarray:
    """(frames,): the root mean square of each field over its frame."""
    down, across = (spline_weights(n, 2 * max(n, 8) + 1)[1::2] for n in controls.shape[-2:])
    return np.sqrt(2 * np.mean(separable(down, controls, across) ** 2, axis=(1, 2, 3)))


def steepness(controls: np.ndarray, shape: Shape) -> np.ndarray:
    """(frames,): a bound on each field's gradient. Under 1, the field cannot fold."""
    total = np.zeros(len(controls))
    for axis, side in zip((2, 3), shape, strict=True):
        slopes = np.diff(controls, axis=axis) * ((controls.shape[axis] - 1) / max(side - 1, 1))
        total += np.sum(slopes**2, axis=1).max(axis=(1, 2))
    return np.sqrt(total)


def trend(gaps: np.ndarray, reach: float) -> np.ndarray:
    """Along the last axis: weights that give the value at 0 of a line through values at `gaps`."""
    weights = np.exp(-0.5 * (gaps / reach) ** 2)
    first, second = (np.sum(weights * gaps**k, axis=-1, keepdims=True) for k in (1, 2))
    weights *= second - gaps * first + 1e-9
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True), np.float32)


class Deformation:
    """A film's fields. The controls are whole numbers of `unit` pixels.

    Odd rows lie `line_offset` pixels to the right of even ones, and the field is between the two.
    """

    def __init__(self, controls: np.ndarray, unit: float, line_offset: float) -> None:
        if controls.dtype != np.int16 or controls.shape[1:2] != (2,) or controls.ndim != 4:
            raise ValueError("A deformation's controls must be (frames, 2, rows, columns) int16.")
        if min(controls.shape[2:]) < 2:
            raise ValueError("A deformation needs two controls along each side.")
        numbers = all(isinstance(x, Real) and np.isfinite(float(x)) for x in (unit, line_offset))
        if not (numbers and unit > 0):
            raise ValueError("A deformation needs a positive unit and a finite line offset.")
        controls.flags.writeable = False
        self.controls, self.unit, self.line_offset = controls, float(unit), float(line_offset)

    @classmethod
    def of(cls, controls: np.ndarray, line_offset: float = 0.0) -> "Deformation":
        """From controls in pixels."""
        unit = max(_UNIT, float(max(controls.max(), -controls.min())) / 32_000)
        counts = np.empty(controls.shape, np.int16)
        for start in range(0, len(counts), BATCH):
            counts[start : start + BATCH] = np.rint(controls[start : start + BATCH] / unit)
        return cls(counts, unit, line_offset)

    @cached_property
    def sizes(self) -> np.ndarray:
        """(frames,), in pixels."""
        return self._each(sizes)

    def fits(self, count: int, shape: Shape) -> bool:
        """Whether this is for so many frames, and folds none of that shape."""
        if len(self.controls) != count or abs(self.line_offset) > shape[1]:
            return False
        return bool(self._each(lambda controls: steepness(controls, shape)).max() < 1)

    def _each(self, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        step = min(BATCH, _BATCH_VALUES // self.controls[0].size + 1)
        batches = np.split(self.controls, range(step, len(self.controls), step))
        return np.concatenate([measure(batch * np.float32(self.unit)) for batch in batches])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Deformation)
            and (self.unit, self.line_offset) == (other.unit, other.line_offset)
            and np.array_equal(self.controls, other.controls)
        )

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, float, float]]:
        return type(self), (self.controls, self.unit, self.line_offset)


@dataclass(frozen=True)
class FieldBend:
    """A deformation as a `Bend`. With `smooth`, only what changes within about so many frames."""

    deformation: Deformation
    shape: Shape
    smooth: float | None = None
    #: For each frame, its segment's number, or -1 if it was not measured.
    shots: np.ndarray | None = None

    def to_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        moved = self._by_frame(lambda table, places: places + _read(table, places), points, frames)
        moved[..., 0] += self._zigzag(moved[..., 1])
        return moved

    def from_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        points = np.array(points, dtype=np.float64)
        points[..., 0] -= self._zigzag(points[..., 1])
        return self._by_frame(_undone, points, frames)

    def offsets(self, frame: int) -> Offsets:
        controls = self._controls(frame)
        down, across = (
            spline_weights(count, max(min(_ENTRIES * (count - 1), side // 2) + 1, count))
            for count, side in zip(controls.shape[1:], self.shape, strict=True)
        )
        grid = np.dstack(tuple(separable(down, controls, across)))
        tall, wide = np.maximum(np.subtract(self.shape, 1), 1) / np.subtract(grid.shape[:2], 1)
        return Offsets(grid, (0.0, 0.0), (float(wide), float(tall)), self.deformation.line_offset)

    def _controls(self, frame: int) -> np.ndarray:
        counts, unit = self.deformation.controls, np.float32(self.deformation.unit)
        if self.smooth is None or self.shots is None or self.shots[frame] < 0:
            return np.asarray(counts[frame] * unit)
        # Parallax grows steadily, and taking it out would bend straight lines.
        reach, stride = int(3 * self.smooth) + 1, int(self.smooth) // _TREND_SAMPLES + 1
        near = np.arange(max(frame - reach, 0), min(frame + reach + 1, len(counts)))
        near = near[(self.shots[near] == self.shots[frame]) & ((near - frame) % stride == 0)]
        quick = counts[frame] - np.tensordot(trend(near - frame, self.smooth), counts[near], 1)
        excess = float(steepness(quick[None] * unit, self.shape)[0]) / STEEPEST
        return np.asarray(quick * (unit / max(excess, 1)))

    def _zigzag(self, rows: np.ndarray) -> np.ndarray:
        return self.deformation.line_offset * (0.5 - np.abs(rows % 2 - 1))

    def _by_frame(
        self,
        move: Callable[[Offsets, np.ndarray], np.ndarray],
        points: np.ndarray,
        frames: ArrayLike,
    ) -> np.ndarray:
        flat, numbers = np.array(points, dtype=np.float64).reshape(-1, 2), np.asarray(frames)
        if not numbers.ndim:
            return move(self.offsets(int(numbers)), flat).reshape(points.shape)
        numbers = np.broadcast_to(numbers, points.shape[:-1]).ravel()
        order = np.argsort(numbers, kind="stable")
        present, starts = np.unique(numbers[order], return_index=True)
        for frame, own in zip(present, np.split(order, starts[1:]), strict=False):
            flat[own] = move(self.offsets(int(frame)), flat[own])
        return flat.reshape(points.shape)


def _read(table: Offsets, points: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    places = np.nan_to_num(points / table.spacing).clip(0, np.array(table.grid.shape[1::-1]) - 1)
    parts = np.moveaxis(table.grid, -1, 0)
    return np.column_stack(
        [ndimage.map_coordinates(x, places.T[::-1], float, 1, mode="nearest") for x in parts]
    )


def _undone(table: Offsets, points: np.ndarray) -> np.ndarray:
    """By fixed-point steps, which settle since no field is as steep as 1."""
    moves, unsettled = np.zeros_like(points), np.arange(len(points))
    for _ in range(_MOST_ITERATIONS):
        before = moves[unsettled]
        moves[unsettled] = after = _read(table, points[unsettled] - before)
        if not len(unsettled := unsettled[np.abs(after - before).sum(axis=1) > _EXACT]):
            break
    return points - moves
