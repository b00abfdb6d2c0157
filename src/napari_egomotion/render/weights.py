"""What moved on its own, frame by frame, computed as it is read."""

import copy
import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task
from scipy import ndimage

from napari_egomotion.geometry.bend import carried, pixel_centres, sampled
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import (
    aspect_of,
    is_in_order,
    neighbours_of,
    overlap_between,
    step_between,
)
from napari_egomotion.render.resampling.resample import resample
from napari_egomotion.sequence.frames import Frames
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.refine import refine
from napari_egomotion.solver.weight_map import weight_map
from napari_egomotion.stacks.computing import thread_options
from napari_egomotion.stacks.stack import Stack

#: Frames are compared this far apart, so that slow things have moved,
_GAP = 2
#: unless less than this share of the view is then common to both.
_OVERLAP = 0.8
#: Pictures in any order have neighbours on more sides than two.
_MOST = 4
#: Weights are averaged over this share of the frame's size: one pixel's is mostly chance.
_BLUR = 1 / 150


def weight_maps(stack: Stack, motion: Motion, mask: np.ndarray | None = None) -> da.Array:
    """(T, rows, columns) float32, in each frame's own pixels, one frame a chunk.

    1 follows the motion and 0 moved on its own. NaN is not known: a flagged frame, or a part that
    no frame nearby shows. `mask` is the one that `motion` was estimated with. It steers the fit
    as it did then, but the map covers the whole frame.
    """
    name = f"weights-{uuid.uuid4().hex}"
    weigher = DataNode(f"weigher-{name}", _Weigher(stack, motion, mask))
    graph: dict[Any, Any] = {weigher.key: weigher}
    for t in range(len(motion)):
        graph[name, t, 0, 0] = Task((name, t, 0, 0), _Weigher.chunk, weigher.ref(), t)
    chunks = ((1,) * len(motion), *((length,) for length in motion.frame_shape))
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), np.float32))


class _Weigher:
    def __init__(self, stack: Stack, motion: Motion, mask: np.ndarray | None) -> None:
        self._frames = Frames(stack, motion.settings.channel)
        self._motion, self._usable, self._mask = motion, motion.usable, mask
        self._bend = bend_of(motion)

    def chunk(self, t: int) -> np.ndarray:
        weights = np.full(self._motion.frame_shape, np.nan, np.float32)
        if self._usable[t] and (others := self._neighbours(t)):
            # What a passer-by hides in one neighbour, the other still shows.
            weights = _blurred(np.fmax.reduce(self._against(t, others)))
        return weights[None]

    def _neighbours(self, t: int) -> list[int]:
        """A usable frame of the same segment on each side, or in any order, the nearest."""
        motion = self._motion
        if not is_in_order(motion):
            return [
                k
                for k in neighbours_of(motion, t)[:_MOST].tolist()
                if overlap_between(motion, t, k)
            ]
        peers = np.flatnonzero(self._usable & (motion.segments == motion.segments[t]))
        chosen: list[int] = []
        for side in (peers[peers < t][::-1], peers[peers > t]):
            near = side[:_GAP].tolist()
            wide = [k for k in near if overlap_between(motion, t, k) > _OVERLAP]
            chosen += wide[-1:] or near[:1]
        return chosen

    def _places(self, t: int, other: int) -> np.ndarray:
        """(rows, columns, 2): the (x, y) in frame `other` of each pixel of frame `t`."""
        pixels = pixel_centres(*map(range, self._motion.frame_shape))
        return carried(self._bend, pixels, t, step_between(self._motion, t, other), other)

    def _against(self, t: int, others: list[int]) -> list[np.ndarray]:
        motion, needed = self._motion, sorted([t, *others])
        engine = get_engine(motion.settings.engine)
        (read,) = dask.compute(
            self._frames.reader(needed), scheduler="synchronous", **thread_options()
        )
        planes, steps = (
            {k: read(k) for k in needed},
            {k: step_between(motion, t, k) for k in others},
        )
        if self._bend is not None:
            # No matrix joins two bent frames, so the others are brought onto this one's pixels.
            for k in others:
                planes[k], steps[k] = sampled(planes[k], self._places(t, k)), np.eye(3)
        pictures = {k: Picture(plane, engine) for k, plane in planes.items()}
        mask = self._mask_on(t)
        seen = pictures[t] if mask is None else Picture(pictures[t].plane, engine, mask)
        template = Template(seen, motion.settings.matrix_model, aspect_of(motion))
        found = []
        for k in others:
            fit = refine(template, pictures[k], steps[k], reach=1)
            # The fit keeps the masked template's scale of values, and judges every pixel by it.
            fit.template = copy.copy(template)
            fit.template.picture = pictures[t]
            found.append(weight_map(fit, pictures[k]))
        return found

    def _mask_on(self, t: int) -> np.ndarray | None:
        motion, mask = self._motion, self._mask
        if mask is None or motion.settings.mask_follows == "sensor":
            return mask
        if motion.segments[t] != motion.segments[motion.reference]:
            return None
        # Empty pixels are 0, so this moves the part that does not reach beyond the reference.
        ignores = 2 * np.count_nonzero(mask) > mask.size
        marked, back = (mask != ignores).astype(np.uint8), np.linalg.inv(motion.matrices[t])
        if self._bend is None:
            marked = resample(marked, back, mask.shape, "nearest")
        else:
            marked = sampled(marked, self._places(t, motion.reference), outside=0) > 0.5
        return moved if (moved := marked != ignores).any() else None


def _blurred(weights: np.ndarray) -> np.ndarray:
    known = np.isfinite(weights)
    side = 2 * max(1, round(1.5 * _BLUR * np.sqrt(weights.size))) + 1
    total, share = np.where(known, weights, 0), known.astype(np.float32)
    for _ in range(2):
        total, share = ndimage.uniform_filter(total, side), ndimage.uniform_filter(share, side)
    return (total / np.where(known, share, np.float32(np.nan))).clip(0, 1)
