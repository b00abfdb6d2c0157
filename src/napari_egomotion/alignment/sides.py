"""What is measured of each of the two images, and where it lies now."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from napari_egomotion.files.opening import as_labelled_image, as_stored
from napari_egomotion.geometry import maps
from napari_egomotion.sequence.frames import channel_index
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.matching.image import Image
from napari_egomotion.solver.pictures.picture import MIN_SIDE
from napari_egomotion.stacks.arrays import is_layer
from napari_egomotion.stacks.axes import AmbiguousAxesError
from napari_egomotion.stacks.grey import grey_plane
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.units import metres_per

#: In bytes. A larger array is made grey piece by piece.
_AT_ONCE = 2**26


@dataclass(frozen=True)
class Side:
    stack: Stack
    #: Grey and lazy, finest first.
    levels: list[Any]
    #: From its (x, y) to the viewer's or the stage's, in metres if it has a unit.
    to_world: np.ndarray
    is_layer: bool

    @classmethod
    def of(cls, source: Any, channel: int | str | None, role: str) -> "Side":
        """Of a film, the first time point counts. Slices are summed, and by default channels."""
        try:
            stack = as_stored(as_labelled_image(source))
        except AmbiguousAxesError as error:
            raise ValueError(
                f"Open the {role} image with open_stack and its axes. {error}"
            ) from None
        if min(stack.frame_shape) < MIN_SIDE:
            raise ValueError(
                f"The {role} image, {stack._label}, has only {stack.frame_shape} pixels. Each side "
                f"needs {MIN_SIDE}: check its axes."
            )
        levels = [stack.data if stack._array is None else stack._array, *stack._levels]
        if is_layer(source) and source.multiscale:
            levels = [x if isinstance(x, np.ndarray) else da.asarray(x) for x in source.data]
        axes = stack.axes
        # A lone axis that nobody named, of which a channel is asked for.
        if channel is not None and axes.strip("YX") == "T" and stack.times is None:
            axes = axes.replace("T", "C")
        index = channel_index(stack._with_channels(stack.data, axes), channel)
        greys = [_grey(level, axes, index) for level in levels]
        return cls(stack, greys, _to_world(source, stack), is_layer(source))

    def spacing(self, other: "Side") -> np.ndarray:
        """A pixel's width and height: physical if both sides state it, else only their ratio."""
        sides = np.array(self.stack.pixel_size or (1.0, 1.0))[::-1]
        if self.is_comparable(other):
            own, others = (metres_per(x.stack.unit) or 1 for x in (self, other))
            return np.asarray(sides * own / min(own, others))
        return np.asarray(sides / np.sqrt(sides.prod()))

    def is_comparable(self, other: "Side") -> bool:
        stated = (x.is_layer or x.stack.pixel_size for x in (self, other))
        return all(stated) and bool(self.stack.unit) == bool(other.stack.unit)

    def image(self, other: "Side") -> Image:
        return Image(self.levels, self.spacing(other), get_engine("numba"))


def _grey(level: Any, axes: str, channel: int | None) -> Any:
    picked = {"T": 0} | ({"C": channel} if "C" in axes and channel is not None else {})
    level = level[tuple(picked.get(axis, slice(None)) for axis in axes)]
    axes = "".join(axis for axis in axes if axis not in picked)
    reduce = partial(grey_plane, axes=axes, channel=None if "C" in picked else channel)
    if axes == "YX":
        return level
    if isinstance(level, np.ndarray):
        if level.nbytes < _AT_ONCE:
            return reduce(level)
        level = da.from_array(level, [2048 if a in "YX" else -1 for a in axes], name=False)
    order = sorted(range(len(axes)), key=lambda k: "YXZCS".index(axes[k]))
    level = level.transpose(order).rechunk(dict.fromkeys(range(2, len(axes)), -1))
    reduce = partial(reduce, axes="".join(axes[k] for k in order))
    return level.map_blocks(
        partial(_as_floats, reduce), drop_axis=range(2, len(axes)), meta=np.empty((0, 0), "f4")
    )


def _as_floats(reduce: Any, block: np.ndarray) -> np.ndarray:
    return np.asarray(reduce(block), np.float32)


def _to_world(source: Any, stack: Stack) -> np.ndarray:
    if is_layer(source):
        shown = [stack.axes.replace("S", "").index(axis) for axis in "XY"]
        corners = np.zeros((3, len(source.scale)))
        corners[[0, 1], shown] = 1
        x, y, origin = np.array([source.data_to_world(corner) for corner in corners])[:, shown]
        matrix = np.vstack([np.column_stack([x - origin, y - origin, origin]), [0, 0, 1]])
        unit = str(source.units[shown[0]])
    else:
        steps = (stack.pixel_size or (1.0, 1.0))[::-1]
        matrix = maps.shift(*(stack._origin or (0, 0))[::-1]) @ np.diag([*steps, 1])
        unit = stack.unit or ""
    return np.asarray(np.diag([*[metres_per(unit) or 1] * 2, 1]) @ matrix)
