"""A small mosaic, for a view that travels too far for a mean."""

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.correction import facing_forward
from napari_egomotion.render.mosaic.mosaic import mosaic
from napari_egomotion.render.report.comparison import spread
from napari_egomotion.render.report.planes import Display, as_plane
from napari_egomotion.stacks.stack import Stack

#: Each frame of the mosaic is read again for every channel and slice, so they are few.
_MOST_FRAMES = 40


def frames_for_overview(motion: Motion, near: np.ndarray, budget: int) -> list[int]:
    """Frames along the way. None if the view stays in place, or so few would leave gaps."""
    shot = np.flatnonzero(motion.usable & (motion.segments == motion.segments[motion.reference]))
    if len(np.setdiff1d(shot, near)) <= len(shot) / 4:
        return []
    if not motion._in_order:
        # Few pictures of a flight or a scan can be spared.
        return shot.tolist() if len(shot) <= 2 * budget else []
    frames = spread(shot, min(budget, _MOST_FRAMES))
    steps = motion.matrices[frames[1:]] @ np.linalg.inv(motion.matrices[frames[:-1]])
    shared = maps.overlap(facing_forward(steps, motion.frame_shape), motion.frame_shape)
    return frames.tolist() if len(frames) == len(shot) or shared.all() else []


def overview(stack: Stack, motion: Motion, frames: list[int]) -> np.ndarray | None:
    """RGB bytes, or None where no mosaic can be drawn."""
    try:
        joined = mosaic(stack, motion, frames=frames, exposure=False)
    except ValueError:
        return None
    plane = as_plane(joined.levels[-1].compute(scheduler="synchronous"), stack.axes)
    covered = (plane != 0).any(axis=-1)
    return Display.of(stack, plane[covered])(plane.astype(np.float32))
