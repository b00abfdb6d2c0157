"""An image sequence with its axes and calibration."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from napari_egomotion.stacks.axes import AXES_OF_FIELD, fields_that_hold, lead_axis
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.source import FrameSource, reading_name, slices_in_chunk


@dataclass(frozen=True, eq=False, repr=False)
class Stack:
    """A lazy image sequence, as `open_stack` returns it. What is not known is None.

    Attributes
    ----------
    data
        The pixels, as a dask array.
    axes
        One letter for each axis of `data`: T time, P position, Z depth, C channel, Y row, X column,
        S colour. A picture has no T, and nor has a volume with channels.
    pixel_size
        (height, width) of a pixel, in `unit`. Without a unit, only their ratio has a meaning.
    z_step
        The distance between slices, in `unit`.
    unit
        "nm", "um", "mm" or "m".
    times
        (T,) seconds since the first frame.
    channel_names
        One name for each position along C.
    fov
        The angle of view in degrees, across the full width of the upright picture.
    path
        The file or folder that the stack is read from.
    """

    data: da.Array
    axes: str
    _: KW_ONLY
    pixel_size: tuple[float, float] | None = None
    z_step: float | None = None
    unit: str | None = None
    times: np.ndarray | None = None
    channel_names: tuple[str, ...] | None = None
    fov: float | None = None
    path: Path | None = None
    # How the channels are shown: an entry for each position along C, or one entry without a C axis.
    # A colour is the (red, green, blue), each from 0 to 1, that the channel rises to from black.
    _colours: tuple[tuple[float, float, float] | None, ...] | None = None
    # The pixel values shown as (black, full colour).
    _ranges: tuple[tuple[float, float] | None, ...] | None = None
    # ImageJ's exact (3, 256) look-up tables, and its mode: "composite", "color" or "grayscale".
    _tables: tuple[np.ndarray | None, ...] | None = None
    _mode: str | None = None
    # Whether the lowest value is shown as white, as in a MinIsWhite TIFF.
    _inverted: bool = False
    # (y, x) of pixel (0, 0), on the stage or in a mosaic. In the unit of `pixel_size`, or in pixels
    # if that is unknown: what napari calls `translate`.
    _origin: tuple[float, float] | None = None
    # (T or P, 2): where each picture was taken, and NaN where its file does not say. With `_epsg`,
    # the easting and northing in that system. Without, the stage's two axes in any one unit.
    _places: np.ndarray | None = None
    _epsg: int | None = None
    # (T,): with `_epsg`, in metres, and NaN where the file does not say.
    _altitudes: np.ndarray | None = None
    # What the file calls the axis that was taken for time, and the fields that then hold too.
    _stored: tuple[str, dict[str, Any]] | None = None
    # Whether it has no time, although it has a lone axis beside the picture.
    _is_picture: bool = False
    # The axis that was renamed T, since its entries move. Time then has that axis's letter.
    _along: str = "T"
    _unmoved: "Stack | None" = None
    # Whether the values name objects.
    _is_labels: bool = False
    # The smaller levels of a picture's pyramid.
    _levels: tuple[da.Array, ...] = ()
    _name: str | None = None
    _array: np.ndarray | None = None
    _source: FrameSource | None = None
    _data_name: str | None = None

    def __post_init__(self) -> None:
        # `dataclasses.replace(stack, data=...)` must not keep the shortcuts to the old pixels,
        # nor the places of frames that may now be in another order.
        if self._data_name not in (None, self.data.name):
            for name in ("_array", "_source", "_places", "_epsg", "_altitudes"):
                object.__setattr__(self, name, None)
            object.__setattr__(self, "_levels", ())
        object.__setattr__(self, "_data_name", self.data.name)

    def __len__(self) -> int:
        return self._sizes.get("T", 1)

    @property
    def frame_shape(self) -> tuple[int, int]:
        """(rows, columns) of a frame."""
        return self._sizes["Y"], self._sizes["X"]

    @cached_property
    def _sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, map(int, self.data.shape), strict=True))

    @cached_property
    def _entry_points(self) -> Sequence[int] | None:
        return self._source.entry_points if self._source else None

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if self._array is not None:
            return np.array(self._array, dtype=dtype, copy=copy)
        return np.asarray(self.data.compute(), dtype=dtype)

    def __repr__(self) -> str:
        sizes = " ".join(f"{a}={n}" for a, n in self._sizes.items())
        parts = [sizes, self.data.dtype.name]
        if self.pixel_size:
            height, width = self.pixel_size
            parts.append(f"pixels {height:.4g} × {width:.4g} {self.unit or ''}".rstrip())
        if self.times is not None:
            parts.append(f"{self.times[-1]:.4g} s")
        if self.channel_names:
            parts.append("channels " + "/".join(self.channel_names))
        if self.fov:
            parts.append(f"fov {self.fov:.1f}°")
        return f"<Stack{f' {self.path.name}' if self.path else ''}: {', '.join(parts)}>"


# What the rest of the package reads of a stack. As attributes, these would be public.


class Look(NamedTuple):
    """How the values are shown. The fields of `Stack` with these names say more."""

    colours: tuple[tuple[float, float, float] | None, ...] | None
    ranges: tuple[tuple[float, float] | None, ...] | None
    tables: tuple[np.ndarray | None, ...] | None
    mode: str | None
    inverted: bool
    is_labels: bool


class Whereabouts(NamedTuple):
    """Where the pictures were taken. The fields of `Stack` with these names say more."""

    origin: tuple[float, float] | None
    places: np.ndarray | None
    epsg: int | None
    altitudes: np.ndarray | None


def look_of(stack: Stack) -> Look:
    return Look(*(getattr(stack, f"_{name}") for name in Look._fields))


def whereabouts(stack: Stack) -> Whereabouts:
    return Whereabouts(stack._origin, stack._places, stack._epsg, stack._altitudes)


def stack_label(stack: Stack, otherwise: str = "the stack") -> str:
    """What messages call it."""
    return stack._name or (str(stack.path) if stack.path else otherwise)


def axis_sizes(stack: Stack) -> dict[str, int]:
    return stack._sizes


def moving_axis(stack: Stack) -> str:
    """The letter of the axis that the stack's own T stands for."""
    return stack._along


def frame_source(stack: Stack) -> FrameSource | None:
    """The file's reader, if frames can be had from it without dask."""
    return stack._source


def loaded_array(stack: Stack) -> np.ndarray | None:
    """The pixels, if they are in memory already."""
    return stack._array


def smaller_levels(stack: Stack) -> tuple[da.Array, ...]:
    return stack._levels


def entry_points_of(stack: Stack) -> Sequence[int] | None:
    """The frames from which the file can be decoded. None if any frame is cheap to reach."""
    return stack._entry_points


def entry_point_of(stack: Stack, frame: int) -> int:
    """The frame from which the file must be decoded to reach this one."""
    entries = stack._entry_points
    return frame if entries is None else entries[max(bisect_right(entries, frame) - 1, 0)]


def read_frame(stack: Stack, frame: int) -> np.ndarray:
    """One time point, with the axes but T, on this thread. It must not be changed."""
    if stack._source is not None:
        return stack._source.read(frame)
    index = (slice(None),) * stack.axes.index("T") + (frame,)
    if stack._array is not None:
        return np.asarray(stack._array[index])
    return computed(stack.data[index], scheduler="synchronous")


def with_channels(stack: Stack, data: da.Array, axes: str, **fields: Any) -> Stack:
    """The same frames in the same order, with other channels."""
    fields |= dict.fromkeys(("_array", "_source", "_data_name"))
    return replace(stack, data=data, axes=axes, _levels=(), **fields)


def as_stored(stack: Stack) -> Stack:
    """With the file's own name for a lone axis that was taken for time."""
    if stack._stored is None or "T" not in stack.axes or stack._stored[0] in stack.axes:
        return stack
    return renamed(stack, stack.axes.replace("T", stack._stored[0]))


def renamed(stack: Stack, new: str) -> Stack:
    """Give a stack other axis letters, and forget what was known of the axes that changed."""
    old = stack.axes
    if new == old:
        return stack
    known = {name: getattr(stack, name) for name in AXES_OF_FIELD}
    fields: dict[str, Any] = dict.fromkeys((*known, "_stored"))
    fields |= fields_that_hold(known, old, new, stack.data.shape)
    if stack._stored and new == old.replace("T", stack._stored[0]):
        fields |= stack._stored[1]
    reads_alike = all(old.find(letter) == new.find(letter) for letter in "TYXS")
    if {old, new} == {old.replace("P", "T"), old.replace("T", "P")}:
        # Tiles are read as frames are.
        reads_alike, fields["_places"] = True, stack._places
    source = stack._source if reads_alike else None
    return replace(stack, axes=new, _source=source, _is_picture=False, **fields)


def stack_of(source: FrameSource, axes: str, **fields: Any) -> Stack:
    """Of a source that is read along the lead axis, or that holds one picture if there is none."""
    lead = lead_axis(axes)
    data = source.to_dask(axes.index(lead)) if lead else source.to_dask()[0]
    if lead == "T" and "Z" in axes and source.reads_slices:
        data = _by_slices(data, source, axes)
    return Stack(data, axes, _source=source if lead == "T" else None, **fields)


def _by_slices(data: da.Array, source: FrameSource, axes: str) -> da.Array:
    """So that showing one slice of a large volume does not read the others."""
    sizes = dict(zip(axes, data.shape, strict=True))
    if (count := slices_in_chunk(sizes)) >= sizes["Z"]:
        return data
    lengths = [{"T": 1, "Z": count}.get(axis, n) for axis, n in sizes.items()]
    chunks = [
        (n,) * (whole // n) + (whole % n,) * (whole % n > 0)
        for whole, n in zip(data.shape, lengths, strict=True)
    ]
    read, meta = partial(_read_slices, source, axes, count), np.empty((0,) * data.ndim, data.dtype)
    return da.map_blocks(read, name=reading_name(), chunks=tuple(chunks), meta=meta)


def _read_slices(
    source: FrameSource, axes: str, count: int, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    t, first = block_id[axes.index("T")], count * block_id[axes.index("Z")]
    part = source.read_slices(t, axes.replace("T", "").index("Z"), slice(first, first + count))
    return np.expand_dims(part, axes.index("T"))
