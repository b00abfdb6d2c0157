"""Before and after, in pictures that show whether a stack stands still.

The viewer and the report share these. Planes are (rows, columns, channels) float32, NaN where
nothing is known, with slices projected by their maximum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import dask
import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.volume_models import voxel_sides
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.correction import Correction, facing_forward
from napari_egomotion.render.report.planes import Display, as_plane, reduced, stretched
from napari_egomotion.stacks.computing import thread_options
from napari_egomotion.stacks.stack import Stack, axis_sizes

MOST_FRAMES = 100
#: Fewer frames are read where they hold more values than this together, but never under `_FEWEST`.
_MOST_VALUES, _FEWEST = 400e6, 6
#: A frame shows the same place as another if they share this much of the view.
SAME_PLACE = 0.5
#: A kymograph's line is this many pixels thick, against noise.
_THICKNESS = 3


class Views(NamedTuple):
    """The planes of one stack. In the kymographs time runs down, a row for each frame read."""

    #: Of the whole frame, reduced by the comparison's `step`.
    mean: np.ndarray
    #: The mean of the most detailed part, at full resolution. With a step of 1 it is all.
    detail: np.ndarray
    #: The kymographs of one row and of one column of that part.
    along_x: np.ndarray
    along_y: np.ndarray
    #: Of volumes: the means of their projections along Y and along X, with Z running down.
    sides: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True, eq=False)
class Comparison:
    """`display(plane)` gives any of its planes as RGB, with one contrast for before and after."""

    before: Views
    after: Views
    #: The frames that were read, and those of them that are in the means.
    frames: np.ndarray
    averaged: np.ndarray
    step: int
    #: The (row, column) of the source at which the kymographs' lines cross.
    crossing: tuple[int, int]
    display: Display
    #: For each side view, its name and its pixels' width over their height.
    sides: tuple[tuple[str, float], ...] = ()


def frame_budget(stack: Stack) -> int:
    """How many frames a comparison may read."""
    affordable = _MOST_VALUES * len(stack) // math.prod(stack.data.shape)
    return int(np.clip(affordable, _FEWEST, MOST_FRAMES))


def same_place(motion: Motion) -> np.ndarray:
    """The usable frames that show what the reference frame does: not past a cut, nor far away."""
    matrices = facing_forward(motion.matrices, motion.frame_shape)
    parts = np.array_split(matrices, len(motion) // 4096 + 1)
    shared = np.concatenate([maps.overlap(part, motion.frame_shape) for part in parts])
    joined = motion.segments == motion.segments[motion.reference]
    near = np.flatnonzero(joined & motion.usable & (shared >= SAME_PLACE))
    return np.union1d(near, [motion.reference])


def spread(frames: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the frames, evenly, with the first and the last."""
    return frames[np.linspace(0, len(frames) - 1, min(most, len(frames))).round().astype(int)]


def compare(
    stack: Stack,
    stabilized: Any,
    motion: Motion,
    *,
    applied: Correction | None = None,
    smooth: float | None = None,
    side: int = 640,
    progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """Means and kymographs of `stack` and of `stabilized`, an array with the same axes.

    At most `frame_budget` frames are read. They are spread over those that show the reference
    frame's place or, given the `smooth` of the result, are a run of consecutive ones. `applied` is
    the result's correction, which keeps empty borders out of its mean. No plane of the source is
    longer than `side`. `progress(done, total)` stops the work by raising.
    """
    frames, averaged = choose_frames(motion, frame_budget(stack), smooth)
    step = -(-max(stack.frame_shape) // side)
    anchor = int(averaged[np.abs(averaged - motion.reference).argmin()])
    sums: list[_Sums] = []
    sides = {"XZ": "Y", "YZ": "X"} if axis_sizes(stack).get("Z", 1) > 1 else {}
    totals: list[Any] = [0.0] * 2 * len(sides)
    if progress:
        progress(0, len(frames))
    for done, frame in enumerate([anchor, *frames[frames != anchor].tolist()], 1):
        at = (slice(None),) * stack.axes.index("T") + (frame,)
        # Together, so that the frame is read once.
        both = dask.compute(
            stack.data[at], stabilized[at], scheduler="synchronous", **thread_options()
        )
        before, after = (as_plane(pixels, stack.axes) for pixels in both)
        if not sums:
            crossing = _most_detailed(reduced(before, step), step)
            there = crossing + np.subtract(after.shape[:2], before.shape[:2]) / 2
            if applied is not None:
                there = np.nan_to_num(applied.to_stabilized(crossing, frame))
            # An expanded canvas can be many frames wide.
            coarser = max(step, -(-max(after.shape[:2]) // (2 * side)))
            window = side if step > 1 else 2 * side
            sums = [_Sums(before, crossing, side, step), _Sums(after, there, window, coarser)]
        sums[0].add(before, frame, frame in averaged)
        sums[1].add(after, frame, frame in averaged, applied, stack.frame_shape)
        for k, (pixels, along) in (
            enumerate(product(both, sides.values())) if frame in averaged else ()
        ):
            totals[k] += np.nan_to_num(
                as_plane(pixels, stack.axes, along).astype(np.float32)
            ) / len(averaged)
        if progress:
            progress(done, len(frames))
    first, second = (
        x.views()._replace(sides=tuple(totals[2 * k : 2 * k + 2])) for k, x in enumerate(sums)
    )
    width, height, depth = voxel_sides(stack.pixel_size, stack.z_step).tolist()
    named = tuple(
        (f"{name}, from the side", x / depth)
        for name, x in zip(sides, (width, height), strict=False)
    )
    row, column = crossing.tolist()
    display = Display.of(stack, second.mean if applied is not None else first.mean)
    return Comparison(first, second, frames, averaged, step, (row, column), display, named)


def overlay(frame: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(rows, columns, 3) uint8: the frame in magenta and the reference in green.

    Both are (rows, columns), or planes, of one size. Each gets its own contrast, so what agrees is
    grey even after bleaching. Where one is NaN, the other is a dim grey.
    """
    greys = [_grey(np.asarray(each, np.float32)) for each in (frame, reference)]
    alone = np.isnan(greys[0]) | np.isnan(greys[1])
    magenta, green = (stretched(grey, grey if alone.all() else grey[~alone]) for grey in greys)
    dim = np.nan_to_num(np.fmax(magenta, green)) / 3
    colours = np.where(alone[..., None], dim[..., None], np.dstack([magenta, green, magenta]))
    return np.rint(255 * colours).astype(np.uint8)


def smoothed_path(motion: Motion, applied: Correction) -> np.ndarray:
    """(T, 3, 3), like `motion.matrices`: the motion that a smoothing correction leaves."""
    uncropped = maps.shift(*applied.origin[::-1]) @ np.linalg.inv(applied.matrices)
    return uncropped @ motion.matrices


def choose_frames(motion: Motion, most: int, smooth: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The frames for the kymographs, and those of them for the means."""
    if smooth is None:
        frames = spread(same_place(motion), most)
        return frames, frames
    # Smoothing keeps slow motion, so only a short mean can be sharp.
    usable = np.flatnonzero(motion.usable) if motion.usable.any() else np.arange(len(motion))
    shot = usable[motion.segments[usable] == np.bincount(motion.segments[usable]).argmax()]
    frames = shot[max(0, (len(shot) - most) // 2) :][:most]
    middle, reach = len(frames) // 2, max(1, round(smooth / 2))
    return frames, frames[max(0, middle - reach) : middle + reach + 1]


class _Sums:
    """The views of one stack, gathered frame by frame."""

    def __init__(self, plane: np.ndarray, crossing: np.ndarray, side: int, step: int) -> None:
        size = np.array(plane.shape[:2])
        crossing = crossing.round().clip(0, size - 1).astype(int)
        self._corner = (crossing - side // 2).clip(0, np.maximum(size - side, 0))
        self._window = tuple(slice(start, start + side) for start in self._corner)
        starts = np.maximum(crossing - self._corner - _THICKNESS // 2, 0)
        self._row, self._column = (slice(start, start + _THICKNESS) for start in starts)
        self._step = step
        self._totals: list[Any] = [0.0, 0.0]
        self._counts: list[Any] = [0, 0]
        self._lines: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def add(
        self,
        plane: np.ndarray,
        frame: int,
        averaged: bool,
        applied: Correction | None = None,
        source_shape: maps.Shape = (0, 0),
    ) -> None:
        def shown(part: np.ndarray, corner: np.ndarray, step: int) -> np.ndarray:
            small = reduced(part, step)
            if applied is not None:
                # Empty pixels are 0, so the geometry need only be asked where there are zeros.
                tall, wide = small.shape[0] * step, small.shape[1] * step
                for dy, dx in {(0, 0), (0, step - 1), (step - 1, 0), (step - 1, step - 1)}:
                    cells = np.argwhere(part[dy:tall:step, dx:wide:step, 0] == 0)
                    places = applied.to_source(corner + cells * step + (dy, dx), frame) + 0.5
                    outside = ~((places >= 0) & (places <= source_shape)).all(axis=1)
                    small[tuple(cells[outside].T)] = np.nan
            return small

        detail = shown(plane[self._window], self._corner, 1)
        self._lines[frame] = detail[self._row].mean(axis=0), detail[:, self._column].mean(axis=1)
        if averaged:
            whole = detail if self._step == 1 else shown(plane, np.zeros(2), self._step)
            for k, part in enumerate((whole, detail)):
                known = np.isfinite(part)
                self._totals[k] += np.where(known, part, 0).astype(float)
                self._counts[k] += known

    def views(self) -> Views:
        with np.errstate(invalid="ignore"):
            mean, detail = (
                (total / count).astype(np.float32)
                for total, count in zip(self._totals, self._counts, strict=True)
            )
        rows, columns = zip(*(self._lines[frame] for frame in sorted(self._lines)), strict=True)
        return Views(mean, detail, np.array(rows), np.array(columns))


def _grey(plane: np.ndarray) -> np.ndarray:
    """Each channel has the same say, however bright it is."""
    plane = np.where(np.isfinite(plane), plane, np.nan)
    if plane.ndim == 2:
        return plane
    channels = np.array([stretched(channel, channel) for channel in np.moveaxis(plane, -1, 0)])
    with np.errstate(invalid="ignore"):
        return np.nansum(channels, axis=0) / np.isfinite(channels).sum(axis=0, dtype=np.float32)


def _most_detailed(small: np.ndarray, step: int) -> np.ndarray:
    """The row and the column that cross the most edges, in the middle half, which stays in view."""
    from scipy import ndimage

    grey = ndimage.gaussian_filter(np.nan_to_num(_grey(small)), 1.5)
    place = []
    for lines in (grey, grey.T):
        edges, margin = (np.diff(lines, axis=1) ** 2).sum(axis=1), len(lines) // 4
        place.append(margin + edges[margin : len(lines) - margin].argmax())
    return np.array(place) * step + step // 2
