"""The pictures of each kind of comparison. These functions are slow, and run on any thread."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Offsets
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.value import aspect_of, step_between
from napari_egomotion.plugin.background import Progress
from napari_egomotion.plugin.layers.subject import Film
from napari_egomotion.render.report.comparison import Comparison, compare, overlay
from napari_egomotion.render.report.planes import reduced, turned_onto
from napari_egomotion.render.resampling.resample import resample
from napari_egomotion.sequence.one_frame import anchors, measured_plane
from napari_egomotion.stacks.computing import thread_options
from napari_egomotion.stacks.grey import halved

#: Larger frames are reduced, to keep up with the slider.
_LONGEST_SIDE = 2048
_MEAN_SIDE = 1280


@dataclass(frozen=True)
class Pane:
    title: str
    #: (rows, columns, 3) uint8.
    rgb: np.ndarray
    #: A pixel's width over its height. None fills the pane.
    aspect: float | None
    #: How many pixels of the frame one of these is wide.
    step: int = 1


@dataclass(frozen=True)
class Channel:
    """A layer's film, the place of napari's sliders in it, and its look."""

    film: Film
    index: tuple[int | slice, ...]
    limits: tuple[float, float]
    gamma: float
    #: From shares of the contrast to RGBA. None for colour pictures.
    colours: Callable[[np.ndarray], np.ndarray] | None

    def shown(self, pixels: np.ndarray) -> np.ndarray:
        """(rows, columns, 3), from 0 to 1."""
        axes = [a for a, at in zip(self.film.stack.axes, self.index, strict=True) if at == _ALL]
        pixels = pixels.transpose([axes.index(axis) for axis in "YXS" if axis in axes])
        step = math.ceil(max(pixels.shape[:2]) / _LONGEST_SIDE)
        low, high = self.limits
        shares = (pixels[::step, ::step].astype(np.float32) - low) / (high - low)
        shares = np.nan_to_num(shares).clip(0, 1) ** self.gamma
        if self.colours is None:
            return np.asarray(shares[..., :3])
        table = self.colours(np.linspace(0, 1, 256))[:, :3].astype(np.float32)
        return np.asarray(table[np.rint(255 * shares).astype(np.uint8)])


_ALL = slice(None)


def side_by_side(channels: list[Channel], frame: int) -> list[Pane]:
    sums: list[Any] = [0, 0]
    for channel in channels:
        film, at = channel.film, channel.index
        # Together, so that the frame is read once.
        both = dask.compute(
            film.stack.data[at], film.after[at], scheduler="synchronous", **thread_options()
        )
        sums = [total + channel.shown(pixels) for total, pixels in zip(sums, both, strict=True)]
    aspect = aspect_of(channels[0].film.motion)
    return [
        Pane(f"{word}, frame {frame}", np.rint(255 * total.clip(0, 1)).astype(np.uint8), aspect)
        for word, total in zip(("Before", "After"), sums, strict=True)
    ]


def over_anchor(film: Film, frame: int) -> tuple[Pane, int]:
    """The frame as it lies on its anchor, and that anchor."""
    motion = film.motion
    anchor = anchors(motion, frame)[0]
    halvings = max(0, math.ceil(math.log2(max(motion.frame_shape) / _LONGEST_SIDE)))
    moving, fixed = (
        halved(measured_plane(film.stack, motion, t), halvings).astype(np.float32)
        for t in (frame, anchor)
    )
    down, matrix = (
        maps.to_level(halvings),
        maps.on_level(step_between(motion, anchor, frame), halvings),
    )
    bend = bend_of(motion)
    lying = _moved(moving, matrix, None if bend is None else bend.offsets(frame).reduced(down))
    if bend is not None:
        fixed = _moved(fixed, np.eye(3), bend.offsets(anchor).reduced(down))
    if motion.tilt and "Z" in film.stack.axes:
        lying, fixed = (
            reduced(turned_onto(film.stack, motion, t, anchor), 2**halvings)
            for t in (frame, anchor)
        )
    under = "the reference, frame" if anchor == motion.reference else "its neighbour, frame"
    title = f"Frame {frame} ({motion.status[frame]}) in magenta, over {under} {anchor}, in green"
    return Pane(title, overlay(lying, fixed), aspect_of(motion), 2**halvings), anchor


def _moved(plane: np.ndarray, matrix: np.ndarray, offsets: Offsets | None) -> np.ndarray:
    """NaN where the plane shows nothing."""
    shape = plane.shape[0], plane.shape[1]
    inside = resample(np.ones_like(plane), matrix, shape, offsets=offsets) > 0.999
    return np.where(inside, resample(plane, matrix, shape, offsets=offsets), np.nan)


def summarize(film: Film, progress: Progress) -> Comparison:
    return compare(
        film.stack,
        film.after,
        film.motion,
        applied=film.applied,
        smooth=film.geometry.get("smooth"),
        side=_MEAN_SIDE,
        progress=progress,
    )


def means(comparison: Comparison, aspect: float) -> list[Pane]:
    frames = _span(comparison.averaged)
    both = ("Before", comparison.before), ("After", comparison.after)
    panes = [
        Pane(f"{word}: mean of {frames}", comparison.display(views.mean), aspect)
        for word, views in both
    ]
    for k, (name, ratio) in enumerate(comparison.sides):
        panes += [
            Pane(f"{word}: {name}", comparison.display(views.sides[k]), ratio)
            for word, views in both
        ]
    return panes


def kymographs(comparison: Comparison) -> list[Pane]:
    row, column = comparison.crossing
    frames = _span(comparison.frames)
    before, after, display = comparison.before, comparison.after, comparison.display
    return [
        Pane(f"Before: row {row} in {frames}", display(before.along_x), None),
        Pane("After", display(after.along_x), None),
        Pane(f"Before: column {column}", display(before.along_y), None),
        Pane("After", display(after.along_y), None),
    ]


def _span(frames: np.ndarray) -> str:
    if len(frames) == 1:
        return f"frame {frames[0]} alone"
    whole = len(frames) == frames[-1] - frames[0] + 1
    return f"{'frames' if whole else f'{len(frames)} frames from'} {frames[0]} to {frames[-1]}"
