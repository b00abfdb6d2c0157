"""A doubtful frame over one that it should match, before and after alignment."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.verdict_text import frames_by_doubt
from napari_egomotion.render.correction import correction, facing_forward
from napari_egomotion.render.report.comparison import overlay, spread
from napari_egomotion.render.report.planes import as_plane, reduced, turned_onto
from napari_egomotion.stacks.stack import Stack

_SIDE = 400


class CloseUp(NamedTuple):
    """Overlays in the view of `frame`, which is magenta. `partner` is green."""

    frame: int
    partner: int
    before: np.ndarray
    after: np.ndarray


def worst_frames(motion: Motion, most: int) -> list[int]:
    """Flagged frames, and then the least certain. They lie apart, since neighbours look alike."""
    chosen: list[int] = spread(np.flatnonzero(~motion.usable), most).tolist()
    order, gap = frames_by_doubt(motion), len(motion) // (3 * most)
    left = order[motion.usable[order] & (order != motion.reference)]
    while len(chosen) < most and len(left):
        chosen.append(int(left[0]))
        left = left[np.abs(left - left[0]) > gap]
    return chosen


def close_up(stack: Stack, motion: Motion, frame: int, near: np.ndarray) -> CloseUp:
    """The partner is the reference for the frames `near` it, and else a usable neighbour."""
    from scipy import ndimage

    partner = _partner(motion, frame, near)
    step = -(-max(stack.frame_shape) // _SIDE)
    own, other = (_read(stack, t, step) for t in (frame, partner))
    if motion.tilt and "Z" in stack.axes:
        turned = reduced(turned_onto(stack, motion, partner, frame), step)
        return CloseUp(frame, partner, overlay(own, other), overlay(own, turned))
    # Seen from the frame itself, since a long pan takes it behind the reference's horizon.
    pair = motion.matrices[[frame, partner]] @ np.linalg.inv(motion.matrices[frame])
    matrices = np.array(motion.matrices)
    matrices[[frame, partner]] = facing_forward(maps.normalized(pair), motion.frame_shape)
    applied, middle = replace(correction(motion), matrices=matrices), (step - 1) / 2
    points = np.moveaxis(np.indices(own.shape[:2]), 0, -1) * step + middle
    places = (applied.to_source(applied.to_stabilized(points, frame), partner) - middle) / step
    places = np.moveaxis(np.nan_to_num(places, nan=-1), -1, 0).round(6)
    moved = [
        ndimage.map_coordinates(other[..., k], places, order=1, cval=np.nan)
        for k in range(other.shape[-1])
    ]
    return CloseUp(frame, partner, overlay(own, other), overlay(own, np.dstack(moved)))


def _partner(motion: Motion, frame: int, near: np.ndarray) -> int:
    others = motion._neighbours(frame)
    if not len(others):
        return abs(frame - 1) % len(motion)
    neighbour = int(others[0])
    # A flagged frame is never among the near ones, but its neighbour tells where it lies.
    is_near = (frame if motion.usable[frame] else neighbour) in near
    return motion.reference if is_near and frame != motion.reference else neighbour


def _read(stack: Stack, frame: int, step: int) -> np.ndarray:
    return reduced(as_plane(stack._read(frame), stack.axes), step)
