"""Volumes moved lazily. A chunk of the result is a few slices, and reads only those that it needs.

A map that keeps slices flat is separable: slices are mixed, and then resampled as pictures.
"""

import uuid
from collections.abc import Callable, Sequence
from itertools import pairwise, product

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from napari_egomotion.geometry.bend import Offsets
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.geometry.volume_models import corners, flat, lifted, shift
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.resampling.resample import converted, resample
from napari_egomotion.stacks.source import slices_in_chunk
from napari_egomotion.stacks.stack import Stack, axis_sizes

#: Cubic interpolation reaches so many slices.
_REACH = 2


def slices_per_step(stack: Stack, motion: Motion) -> float:
    """How many of this stack's slices make one of the stack that was measured."""
    if stack.z_step and motion.z_step and stack.unit == motion.unit:
        return motion.z_step / stack.z_step
    return 1.0


def has_slices(stack: Stack) -> bool:
    return axis_sizes(stack).get("Z", 1) > 1


def moved_volumes(
    stack: Stack,
    transforms: Sequence[Transform],
    shape: tuple[int, ...],
    interpolation: str,
    *,
    offsets: Callable[[int], Offsets | None] | None = None,
    fills: bool = False,
) -> da.Array:
    """Each transform maps a volume of `shape` into one time point, or into all if there is one.

    `offsets` bend a time point's flat slices. Those from outside the volume are 0, or the nearest
    one if it `fills`.
    """
    axes, depth = stack.axes, axis_sizes(stack)["Z"]
    z, size = (
        axes.index("Z"),
        slices_in_chunk(axis_sizes(stack) | dict(zip("ZYX", shape, strict=True))),
    )
    groups = list(pairwise([*range(0, shape[0], size), shape[0]]))
    reads = np.array([_needed(x, groups, shape, depth) for x in transforms])
    # Joining most of a volume for every chunk would cost more than reading it whole.
    is_thin = np.ptp(reads, axis=-1).max() <= max(depth // 4, size + 2 * _REACH + 1)
    whole = "YXS" if is_thin else "ZYXS"
    source = stack.data.rechunk(
        {k: 1 if a == "T" else -1 for k, a in enumerate(axes) if a in "T" + whole}
    )
    starts, name = np.cumsum((0, *source.chunks[z])), f"moved-{uuid.uuid4().hex}"
    job = DataNode(
        f"job-{name}", _Job(axes, transforms, shape, depth, interpolation, offsets, fills)
    )
    tasks: dict = {job.key: job}
    for index in product(*(range(n) if k != z else [0] for k, n in enumerate(source.numblocks))):
        t = index[axes.index("T")] if len(transforms) > 1 else 0
        for number, (low, high) in enumerate(starts.searchsorted(reads[t], "right") - 1):
            key = (name, *index[:z], number, *index[z + 1 :])
            parts = (
                TaskRef((source.name, *index[:z], k, *index[z + 1 :])) for k in range(low, high + 1)
            )
            tasks[key] = Task(
                key, _Job.run, job.ref(), t, range(*groups[number]), int(starts[low]), *parts
            )
    sizes = {"Z": tuple(stop - start for start, stop in groups), "Y": shape[1:2], "X": shape[2:]}
    chunks = tuple(sizes.get(a, own) for a, own in zip(axes, source.chunks, strict=True))
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[source])
    return da.Array(graph, name, chunks, meta=np.empty((0,) * source.ndim, source.dtype))


def _needed(
    transform: Transform, groups: list[tuple[int, int]], shape: tuple[int, ...], depth: int
) -> np.ndarray:
    """(groups, 2): the first and the last slice of the source that each group of slices reads."""
    row = transform.matrix[2]
    across = corners((1, *shape[1:])) @ row[:3] + row[3]
    along = np.sort(np.subtract(groups, (0, 1)) * row[2], axis=1)
    rim = _REACH + (
        np.abs(np.tensordot(row[:3], transform.field.moves, 1)).max() if transform.field else 0
    )
    ends = along + np.array([across.min() - rim + 1, across.max() + rim])
    return np.asarray(np.floor(ends).clip(0, depth - 1), int)


class _Job:
    """What all chunks share. It is a plain class, since dask takes dataclasses apart."""

    def __init__(
        self,
        axes: str,
        transforms: Sequence[Transform],
        shape: tuple[int, ...],
        depth: int,
        interpolation: str,
        offsets: Callable[[int], Offsets | None] | None,
        fills: bool,
    ) -> None:
        self.axes, self.transforms, self.shape, self.depth = axes, transforms, shape, depth
        self.interpolation, self.offsets, self.fills = interpolation, offsets, fills

    def run(self, t: int, slices: range, first: int, *parts: np.ndarray) -> np.ndarray:
        """These `slices` of the result, from the source's that begin with the `first`."""
        block = parts[0] if len(parts) == 1 else np.concatenate(parts, self.axes.index("Z"))
        own = [self.axes.index(axis) for axis in "ZYXS" if axis in self.axes]
        last = range(-len(own), 0)
        volumes = np.moveaxis(np.asarray(block), own, last)
        leading, samples = volumes.shape[: last[0]], volumes.shape[last[0] :][3:]
        result = np.zeros((*leading, len(slices), *self.shape[1:], *samples), block.dtype)
        transform = self.transforms[t]
        is_flat = not transform.field and np.array_equal(
            lifted(*flat(transform.matrix)), transform.matrix
        )
        for index in np.ndindex(leading):
            (self._separably if is_flat else self._obliquely)(
                t, volumes[index], first, slices, result[index]
            )
        return np.moveaxis(result, last, own)

    def _separably(
        self, t: int, volume: np.ndarray, first: int, slices: range, result: np.ndarray
    ) -> None:
        matrix, z_shift = flat(self.transforms[t].matrix)
        offsets, shape = self.offsets and self.offsets(t), (self.shape[1], self.shape[2])
        for k, place in enumerate(slices + z_shift):
            # As in Y and X, a volume reaches half a step past its outer centres.
            if self.fills or -0.5 <= place < self.depth - 0.5:
                picture = _slice_at(
                    volume, min(max(place, 0), self.depth - 1) - first, self.interpolation
                )
                result[k] = resample(picture, matrix, shape, self.interpolation, offsets)

    def _obliquely(
        self, t: int, volume: np.ndarray, first: int, slices: range, result: np.ndarray
    ) -> None:
        from napari_egomotion.render.resampling import volume_kernels  # Loads numba.

        matrix, field = shift([0, 0, -first]) @ self.transforms[t].matrix, self.transforms[t].field
        if volume.ndim == 3:
            volume, result = volume[..., None], result[..., None]
        if is_copy := self.interpolation == "nearest":
            # Copying bits is exact for every type.
            volume, result = (x.view(f"u{x.itemsize}") for x in (volume, result))
        elif volume.dtype.char in "?e" or not volume.dtype.isnative:
            volume = volume.astype(np.result_type(volume.dtype, np.float32).newbyteorder("="))
        volume = volume.view()
        volume.flags.writeable = False
        points = np.indices((1, *self.shape[1:]), float)[::-1].reshape(3, -1)
        for k, z in enumerate(slices):
            points[2] = z
            moved = points + field.on_slice(z, self.shape[1:]).reshape(3, -1) if field else points
            places = matrix[:3, :3] @ moved + matrix[:3, 3:]
            for sample in range(volume.shape[3]):
                if is_copy:
                    values = volume_kernels.nearest(volume[..., sample], places)
                else:
                    values = volume_kernels.interpolate(
                        volume[..., sample], places, self.interpolation == "cubic"
                    )
                result[k, ..., sample] = converted(values, result.dtype).reshape(self.shape[1:])


def _slice_at(slices: np.ndarray, place: float, interpolation: str) -> np.ndarray:
    below, f = int(place), place % 1
    if interpolation == "nearest" or f == 0:
        return slices[int(place + 0.5)]
    kind = np.result_type(slices.dtype, np.float32)
    reach = 1 if interpolation == "linear" else 2
    near = slices.take(range(below + 1 - reach, below + 1 + reach), axis=0, mode="clip")
    near, nearest = near.astype(kind), slices[int(place + 0.5)]
    floats = slices.dtype.kind == "f"
    if floats:
        # Only a missing value in the nearest slice makes the result missing.
        np.copyto(near, nearest, where=~np.isfinite(near))
    with np.errstate(invalid="ignore", over="ignore"):
        if interpolation == "linear":
            values = near[0] * (1 - f) + near[1] * f
        else:
            a, b, c, d = near
            bend = 2 * a - 5 * b + 4 * c - d + f * (3 * (b - c) + d - a)
            values = b + f / 2 * (c - a + f * bend)
            values = values.clip(near.min(axis=0), near.max(axis=0))
    if floats:
        values = np.where(np.isfinite(nearest), values, nearest)
    return converted(values, slices.dtype)
