"""What is measured of each of the two images, and where it lies now."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from napari_egomotion.choices import VOLUME_MODELS
from napari_egomotion.files.opening import as_labelled_image, as_volume
from napari_egomotion.geometry.volume_models import voxel_sides
from napari_egomotion.sequence.frames import channel_index
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.matching.image import Image
from napari_egomotion.solver.pictures.picture import MIN_SIDE
from napari_egomotion.solver.volumes.volume import MIN_SLICES
from napari_egomotion.stacks.arrays import is_layer
from napari_egomotion.stacks.axes import AmbiguousAxesError
from napari_egomotion.stacks.grey import grey_plane
from napari_egomotion.stacks.stack import (
    Stack,
    as_stored,
    axis_sizes,
    loaded_array,
    smaller_levels,
    stack_label,
    whereabouts,
    with_channels,
)
from napari_egomotion.stacks.units import metres_per

#: In bytes. A larger array is made grey piece by piece.
_AT_ONCE = 2**26


@dataclass(frozen=True)
class Side:
    stack: Stack
    #: Grey and lazy, finest first.
    levels: list[Any]
    #: From its (x, y) and any z to the viewer's or the stage's, in metres if it has a unit.
    to_world: np.ndarray
    is_layer: bool

    @classmethod
    def of(cls, source: Any, channel: int | str | None, role: str, model: str = "") -> "Side":
        """Of a film, the first time point counts. By default channels are summed.

        So are slices, unless the `model` is one of volumes.
        """
        space = "ZYX" if model in VOLUME_MODELS else "YX"
        try:
            stack = as_volume(source) if len(space) == 3 else as_stored(as_labelled_image(source))
        except AmbiguousAxesError as error:
            raise ValueError(
                f"Open the {role} image with open_stack and its axes. {error}"
            ) from None
        if min(stack.frame_shape) < MIN_SIDE:
            raise ValueError(
                f"The {role} image, {stack_label(stack)}, has only {stack.frame_shape} pixels. "
                f"Each side needs {MIN_SIDE}: check its axes."
            )
        if len(space) == 3 and axis_sizes(stack).get("Z", 1) < MIN_SLICES:
            raise ValueError(
                f"model={model!r} needs volumes of {MIN_SLICES} slices or more, and the {role} "
                f"image, {stack_label(stack)}, has the axes {stack.axes} and the shape "
                f"{stack.data.shape}. Take a model of pictures such as 'affine'."
            )
        levels = [
            stack.data if loaded_array(stack) is None else loaded_array(stack),
            *smaller_levels(stack),
        ]
        if is_layer(source) and source.multiscale:
            levels = [x if isinstance(x, np.ndarray) else da.asarray(x) for x in source.data]
        axes = stack.axes
        # A lone axis that nobody named, of which a channel is asked for.
        if channel is not None and axes.strip("YX") == "T" and stack.times is None:
            axes = axes.replace("T", "C")
        index = channel_index(with_channels(stack, stack.data, axes), channel)
        greys = [_grey(level, axes, index, space) for level in levels]
        return cls(stack, greys, _to_world(source, stack, space), is_layer(source))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.levels[0].shape)

    def spacing(self, other: "Side") -> np.ndarray:
        """A pixel's sides along x, y and any z: physical if both images state them, else ratios."""
        sides = voxel_sides(self.stack.pixel_size, self.stack.z_step)[: len(self.shape)]
        if self.is_comparable(other):
            own, others = (metres_per(x.stack.unit) or 1 for x in (self, other))
            return np.asarray(sides * own / min(own, others))
        return np.asarray(sides / np.sqrt(sides[:2].prod()))

    def is_comparable(self, other: "Side") -> bool:
        stated = (x.is_layer or x.stack.pixel_size for x in (self, other))
        return all(stated) and bool(self.stack.unit) == bool(other.stack.unit)

    def image(self, other: "Side") -> Image:
        return Image(self.levels, self.spacing(other), get_engine("numba"))


def _grey(level: Any, axes: str, channel: int | None, space: str) -> Any:
    picked = {"T": 0} | ({"C": channel} if "C" in axes and channel is not None else {})
    level = level[tuple(picked.get(axis, slice(None)) for axis in axes)]
    axes = "".join(axis for axis in axes if axis not in picked)
    if axes == space:
        return level
    # `grey_plane` keeps T, so the slices stand in for it.
    axes = axes.replace("Z", "T") if len(space) == 3 else axes
    reduce = partial(grey_plane, axes=axes, channel=None if "C" in picked else channel)
    if isinstance(level, np.ndarray):
        if level.nbytes < _AT_ONCE:
            return reduce(level)
        level = da.from_array(
            level, [{"Y": 2048, "X": 2048, "T": 1}.get(a, -1) for a in axes], name=False
        )
    order = sorted(range(len(axes)), key=lambda k: "TYXZCS".index(axes[k]))
    summed = range(len(space), len(axes))
    level = level.transpose(order).rechunk(dict.fromkeys(summed, -1))
    reduce = partial(reduce, axes="".join(axes[k] for k in order))
    return level.map_blocks(
        partial(_as_floats, reduce), drop_axis=summed, meta=np.empty((0,) * len(space), "f4")
    )


def _as_floats(reduce: Any, block: np.ndarray) -> np.ndarray:
    return np.asarray(reduce(block), np.float32)


def _to_world(source: Any, stack: Stack, space: str) -> np.ndarray:
    count, matrix = len(space), np.eye(len(space) + 1)
    if is_layer(source):
        shown = [stack.axes.replace("S", "").index(axis) for axis in space[::-1]]
        corners = np.zeros((count + 1, len(source.scale)))
        corners[range(count), shown] = 1
        *ends, origin = np.array([source.data_to_world(corner) for corner in corners])[:, shown]
        matrix[:count] = np.column_stack([*(ends - origin), origin])
        if count == 3 and source.scale[shown[2]] == 1:
            matrix[:, 2] *= voxel_sides(stack.pixel_size, stack.z_step)[2]
        unit = str(source.units[shown[0]])
    else:
        matrix[:count, :count] = np.diag(voxel_sides(stack.pixel_size, stack.z_step)[:count])
        matrix[:2, -1], unit = (whereabouts(stack).origin or (0, 0))[::-1], stack.unit or ""
    matrix[:count] *= metres_per(unit) or 1
    return matrix
