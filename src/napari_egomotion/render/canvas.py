"""The rectangle of the reference frame that an output shows, as an (origin, shape) pair.

Matrices map (x, y, 1) in the reference frame to each frame, with a positive depth in view.
`first` is the number that messages give the frame of the first matrix. `bent` gives the
outlines of frames that have a bend.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Bend, rim
from napari_egomotion.geometry.maps import Shape, project_ahead
from napari_egomotion.geometry.volume_models import centre, corners
from napari_egomotion.motion.wording import name_frames

Canvas = tuple[tuple[int, int], Shape]

#: In pixels: forgives the rounding of matrices, so that a whole-pixel shift loses no extra row.
_SLACK = 1e-6
#: An expanded frame is held in memory whole, so its size is limited, in pixels and in frames.
_MAX_PIXELS = 2**28
_MAX_GROWTH = 1000
_EXPAND_REMEDY = "Use border='keep', fewer frames, or a reference frame nearer to those."
#: In pixels: more than an outline bulges between two of the points that trace it.
_BULGE = 0.05
#: In pixels: forgives rounding.
_BENT_SLACK = 1e-6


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
        return np.asarray((np.abs(places - half) <= half + _BENT_SLACK).all(axis=-1))

    def fills(self, index: int, matrix: np.ndarray, start: ArrayLike, end: ArrayLike) -> bool:
        """Whether one of the frames fills the rectangle from the (row, column) `start` to `end`."""
        rows, columns = np.subtract(end, start) + 1
        edge = rim((rows, columns), count=max(rows, columns)) + np.flip(start)
        return bool(self.show(index, matrix, edge).all())


def shared_canvas(
    matrices: np.ndarray, shape: Shape, first: int = 0, bent: Outlines | None = None
) -> Canvas:
    """The largest rectangle of whole pixels that lies between the pixel centres of every frame."""
    if bent is None:
        best = _largest_between(*_shared_spans(matrices, shape))
    else:
        best = largest_rectangle(_shared_pixels(matrices, shape, bent))
        matrices = _onto_frame(bent.boxes[0], shape) @ matrices
    if best[1] == (0, 0):
        raise ValueError(
            "border='crop' leaves nothing: the frames have no pixel in common once frame "
            f"{first + _first_apart(matrices, shape)} is included. Use border='keep' or 'expand', "
            "or fewer frames."
        )
    return best


def _shared_pixels(matrices: np.ndarray, shape: Shape, bent: Outlines) -> np.ndarray:
    """Straight boxes within and around the outlines leave only a narrow band to be tried."""
    spans = (_shared_spans(_onto_frame(box, shape) @ matrices, shape) for box in bent.boxes)
    columns = np.arange(shape[1])
    shared, possible = ((a[:, None] <= columns) & (columns <= b[:, None]) for a, b in spans)
    band = np.argwhere(possible & ~shared)[:, ::-1]
    for k, matrix in enumerate(matrices):
        band = band[bent.show(k, matrix, band)]
    shared[band[:, 1], band[:, 0]] = True
    return np.asarray(shared)


def _largest_between(left: np.ndarray, right: np.ndarray) -> Canvas:
    best: Canvas = (0, 0), (0, 0)
    for top in np.flatnonzero(left <= right):
        # The shared region is convex, so a rectangle fits if its first and last rows do.
        starts = np.maximum(left[top:], left[top])
        widths = np.minimum(right[top:], right[top]) - starts + 1
        areas = widths * np.arange(1, len(widths) + 1)
        last = int(areas.argmax())
        if areas[last] > best[1][0] * best[1][1]:
            best = (int(top), int(starts[last])), (last + 1, int(widths[last]))
    return best


def _shared_spans(matrices: np.ndarray, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the first and the last column that all frames fill."""
    height, width = shape
    x, y, depth = np.moveaxis(matrices, 1, 0)
    # Each side of each frame asks for a·x + b·y + c ≥ 0.
    sides = np.concatenate([x, y, (width - 1) * depth - x, (height - 1) * depth - y])
    a, b, c = (sides + _SLACK * np.tile(depth, (4, 1))).T
    # Tilting level sides imperceptibly makes every side a bound on x.
    a = np.where(a == 0, 1e-18 * np.hypot(b, c) + 1e-200, a)
    slopes, offsets, rows = -b / np.abs(a), -c / np.abs(a), np.arange(height)
    left = _envelope(slopes[a > 0], offsets[a > 0], rows)
    right = -_envelope(slopes[a < 0], offsets[a < 0], rows)
    return np.ceil(left.clip(0, width)), np.floor(right.clip(-1, width - 1))


def _envelope(slopes: np.ndarray, offsets: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The highest of many lines at each of the rising positions `at`, by divide and conquer."""
    if len(slopes) <= 16 or len(at) <= 2:
        return (np.outer(at, slopes) + offsets).max(axis=1, initial=-np.inf)
    middle = len(at) // 2
    highest = (slopes * at[middle] + offsets).argmax()
    # Only a flatter line can be higher before the middle, and only a steeper one after it.
    before, after = slopes < slopes[highest], slopes > slopes[highest]
    before[highest] = after[highest] = True
    return np.concatenate(
        [
            _envelope(slopes[before], offsets[before], at[:middle]),
            _envelope(slopes[after], offsets[after], at[middle:]),
        ]
    )


def _first_apart(matrices: np.ndarray, shape: Shape) -> int:
    def apart(frame: int) -> bool:
        left, right = _shared_spans(matrices[: frame + 1], shape)
        return not (left <= right).any()

    return bisect_left(range(len(matrices)), True, key=apart)


def clearances(matrices: np.ndarray, shape: Shape, start: ArrayLike, end: ArrayLike) -> np.ndarray:
    """(T, 16), linear in the matrices: how far inside each side of a frame each corner lands.

    The corners are those of the rectangle from the (row, column) `start` to `end`.
    """
    rows, columns = np.column_stack([start, end])
    corners = np.transpose([(x, y, 1) for x in columns for y in rows])
    x, y, depth = np.moveaxis(matrices @ corners, 1, 0)
    return np.concatenate([x, y, (shape[1] - 1) * depth - x, (shape[0] - 1) * depth - y], axis=1)


def fills(
    matrices: np.ndarray, shape: Shape, start: ArrayLike, end: ArrayLike, bent: Outlines | None
) -> np.ndarray:
    """(T,): which frames fill the rectangle from the (row, column) `start` to `end`."""
    if bent is None:
        return np.asarray(clearances(matrices, shape, start, end).min(axis=1) >= -_SLACK)
    sure, possible = (
        fills(_onto_frame(box, shape) @ matrices, shape, start, end, None) for box in bent.boxes
    )
    for k in np.flatnonzero(possible & ~sure).tolist():
        sure[k] = bent.fills(k, matrices[k], start, end)
    return sure


def centred_margins(
    matrices: np.ndarray, shape: Shape, limit: float, bent: Outlines | None = None
) -> tuple[Shape, bool]:
    """The fewest (rows, columns) to cut from each side, in proportion, and whether they suffice.

    Both sides together lose no more than the share `limit`.
    """
    size = np.array(shape)
    most = np.floor(size * limit / 2 + _SLACK)

    def margins(step: int) -> np.ndarray:
        return np.minimum(np.ceil(size * step / size.max()), most).astype(int)

    def filled(step: int) -> bool:
        start = margins(step)
        return bool(fills(matrices, shape, start, size - 1 - start, bent).all())

    step = bisect_left(range(int(most.max()) + 1), True, key=filled)
    return tuple(margins(step).tolist()), filled(step)


def inner_frame(bent: Outlines, margins: Shape) -> np.ndarray:
    """The map that stretches a box which all frames show to their size. It holds the crop."""
    boxes, size = bent.boxes[0], np.array(bent.shape)
    box = np.append(boxes[:, :2].max(axis=0), boxes[:, 2:].min(axis=0))
    inner = _onto_frame(box, bent.shape)
    if (
        min(margins) < 1
        or clearances(inner[None], bent.shape, margins, size - 1 - margins).min() <= 0
    ):
        insets = np.maximum(box[1::-1], size - 1 - box[:1:-1]).clip(0)
        enough = math.ceil(2000 * ((np.floor(insets) + 1) / size).max()) / 1000
        raise ValueError(
            "max_crop leaves no room for the frames' bent edges. "
            f"Raise it to {enough:g} or more, or use border='keep'."
        )
    return inner


def whole_canvas(
    matrices: np.ndarray, shape: Shape, first: int = 0, bent: Outlines | None = None
) -> Canvas:
    """The smallest rectangle of whole pixels that holds every frame."""
    right, bottom = shape[1] - 0.5, shape[0] - 0.5
    corners = np.array([[-0.5, right, right, -0.5], [-0.5, -0.5, bottom, bottom], [1, 1, 1, 1]])
    backs = np.linalg.inv(matrices)
    outlines = backs @ corners if bent is None else bent.extremes(backs)
    beyond = np.flatnonzero((outlines[:, 2] <= 0).any(axis=1))
    if len(beyond):
        raise ValueError(
            "border='expand' would need an endless canvas: the horizon of the reference frame "
            f"is crossed by {name_frames(first + beyond)}. {_EXPAND_REMEDY}"
        )
    row_column = outlines[:, 1::-1] / outlines[:, 2:]
    starts = np.ceil(row_column.min(axis=2) - _SLACK)
    stops = np.ceil(row_column.max(axis=2) - _SLACK)
    start = starts.min(axis=0)
    size = np.maximum(stops.max(axis=0) - start, 1)
    area = shape[0] * shape[1]
    limit = max(min(_MAX_GROWTH * area, _MAX_PIXELS), 4 * area)
    if not size.prod() <= limit:
        alone = (np.maximum(stops, shape) - np.minimum(starts, 0)).prod(axis=1)
        at_fault = np.flatnonzero(alone > limit)
        if not len(at_fault):
            at_fault = np.union1d(starts.argmin(axis=0), stops.argmax(axis=0))
        raise ValueError(
            f"border='expand' would need a canvas of {size[1]:,.0f} × {size[0]:,.0f} pixels for "
            f"each frame, too large to be of use, to reach {name_frames(first + at_fault)}. "
            f"{_EXPAND_REMEDY}"
        )
    return (int(start[0]), int(start[1])), (int(size[0]), int(size[1]))


def slice_range(z_shifts: np.ndarray, *, shared: bool) -> tuple[int, int]:
    """The slices that all volumes fill, or else any: the first, and how many more than a volume's.

    A slice is half a step thick on each side. Volumes have few, so a tremor must not cost two.
    """
    steps = np.floor(z_shifts + 0.5).astype(int)
    low, high = int(steps.min()), int(steps.max())
    return (-low, low - high) if shared else (-high, high - low)


def volume_box(
    matrices: np.ndarray, shape: tuple[int, ...], *, shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The largest box that all volumes fill, or else the least that holds all.

    Its first voxel and its size are (x, y, z), and the matrices map into the volumes.
    """
    sides, back = np.array(shape[::-1]), np.linalg.inv(matrices)
    if not shared:
        places = corners(shape) @ back[:, :3, :3].mT + back[:, None, :3, 3]
        first, last = (np.floor(x(places, axis=(0, 1)) + 0.5).astype(int) for x in (np.min, np.max))
        if np.prod(last - first + 1.0) > _MAX_GROWTH * sides.prod():
            raise ValueError(
                f"border='expand' would need volumes too large to be of use. {_EXPAND_REMEDY}"
            )
        return first, last - first + 1
    from scipy import optimize

    # The box's corners stay inside under bounds that are linear in its middle and its half sides.
    linear, offsets = (
        matrices[:, :3, :3].reshape(-1, 3) * sides,
        (matrices[:, :3, 3] - centre(shape)).ravel(),
    )
    rows = np.block([[linear, abs(linear)], [-linear, abs(linear)]])
    room = np.tile(sides / 2 - 1e-6, 2 * len(matrices)) - np.append(offsets, -offsets)
    best = optimize.minimize(
        lambda x: (-np.log(x[3:]).sum(), np.append([0, 0, 0], -1 / x[3:])),
        [0.5] * 3 + [0.01] * 3,
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * 3 + [(1e-6, None)] * 3,
        constraints=optimize.LinearConstraint(rows / sides.max(), ub=room / sides.max()),
    ).x
    first, last = np.ceil((best[:3] - best[3:]) * sides), np.floor((best[:3] + best[3:]) * sides)
    if (rows @ best > room + 0.01).any() or (last < first).any():
        raise ValueError(
            "border='crop' leaves nothing: no part is in all volumes. Use border='keep' or "
            "'expand', or fewer frames."
        )
    return first.astype(int), (last - first + 1).astype(int)


def _onto_frame(boxes: np.ndarray, shape: Shape) -> np.ndarray:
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
