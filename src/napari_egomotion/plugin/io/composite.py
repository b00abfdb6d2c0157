"""Channels as layers of their own, in the colours and ranges that their file records."""

import inspect
import zlib
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.utils import Colormap

from napari_egomotion.plugin.layers.layers import image_options
from napari_egomotion.stacks.look import PER_CHANNEL, Colour, colour_as_hex
from napari_egomotion.stacks.stack import Stack, axis_sizes, look_of, with_channels

#: More channels than this are a spectrum, which is easier to step through than to overlay.
MAX_COMPOSITE = 8
#: So many slices give a volume's contrast limits, unless their side is longer than this.
_SAMPLED, _LARGEST_SAMPLED = 7, 2560
_WHITE = (1.0, 1.0, 1.0)
_NAMED = {
    _WHITE: "gray", (1, 0, 0): "red", (0, 1, 0): "green", (0, 0, 1): "blue",
    (0, 1, 1): "cyan", (1, 0, 1): "magenta", (1, 1, 0): "yellow",
}  # fmt: skip


def image_layers(stack: Stack, levels: list[da.Array], name: str) -> list[tuple]:
    """The layers that show a stack. `levels` is its data and any smaller copies."""
    axis = _requested_channel_axis()
    if axis is not None and -stack.data.ndim <= axis < stack.data.ndim:
        return [_for_splitting(stack, levels, name, axis % stack.data.ndim)]
    if not _is_composite(stack):
        return [_layer(stack, levels, {**_options(stack), "name": name})]
    axis, layers = stack.axes.index("C"), []
    for c in range(stack.data.shape[axis]):
        channel, options = _channel(stack, axis, c, name)
        smaller = [_take(level, axis, c) for level in levels[1:]]
        options["blending"] = "additive" if c else "translucent_no_depth"
        layers.append(_layer(channel, [channel.data, *smaller], options))
    return layers


def labels_layer(stack: Stack, levels: list[da.Array], name: str) -> tuple:
    options = image_options(stack) | {"name": name, "metadata": {"picture": stack}}
    del options["rgb"]
    return (*_layer(stack, levels, options)[:2], "labels")


def _layer(stack: Stack, levels: list[da.Array], options: dict[str, Any]) -> tuple:
    if len(levels) > 1:
        return levels, {**options, "multiscale": True}, "image"
    return stack.data, options, "image"


def _is_composite(stack: Stack) -> bool:
    if "C" not in stack.axes or "S" in stack.axes or look_of(stack).mode == "grayscale":
        return False
    coloured = any(colour and tuple(colour) != _WHITE for colour in look_of(stack).colours or ())
    return coloured and axis_sizes(stack)["C"] <= MAX_COMPOSITE


def _requested_channel_axis() -> int | None:
    """The `channel_axis` of the `viewer.open` that is running.

    napari does not pass it to a reader, yet gives each split layer the reader's whole scale.
    """
    frame = inspect.currentframe()
    opening = inspect.unwrap(ViewerModel.open).__code__
    while frame is not None and frame.f_code is not opening:
        frame = frame.f_back
    return frame.f_locals.get("kwargs", {}).get("channel_axis") if frame else None


def _for_splitting(stack: Stack, levels: list[da.Array], name: str, axis: int) -> tuple:
    """One array that napari splits, with a list of each option's values for the parts."""
    parts = [_channel(stack, axis, c, name)[1] for c in range(stack.data.shape[axis])]
    shared = [key for key in parts[0] if all(key in part for part in parts)]
    options = {key: [part[key] for part in parts] for key in shared}
    if not _is_composite(stack):
        options.pop("colormap", None)
    return _layer(stack, levels, options)


def _take(array: da.Array, axis: int, index: int) -> da.Array:
    return array[(slice(None),) * axis + (index,)]


def _channel(stack: Stack, axis: int, c: int, name: str) -> tuple[Stack, dict[str, Any]]:
    """One position along `axis`, and the options of its layer."""
    letter = stack.axes[axis]
    part = with_channels(stack, _take(stack.data, axis, c), stack.axes.replace(letter, ""))
    own = None
    if letter == "C":
        own = stack.channel_names[c] if stack.channel_names else None
        looks = {key: known[c : c + 1] for key in PER_CHANNEL if (known := getattr(stack, key))}
        part = replace(part, channel_names=None, **looks)
    elif letter == "T":
        part = replace(part, times=None, _places=None, _epsg=None)
    options = _options(part)
    options["name"] = f"{name} {own or f'channel {c}'}"
    options["metadata"]["channel"] = (options["name"], own)
    return part, options


def _options(stack: Stack) -> dict[str, Any]:
    options = image_options(stack)
    if not set("TP") & set(stack.axes):
        # "stack" promises a sequence to the rest of the package.
        options["metadata"] = {"picture": stack}
    if "C" in stack.axes or "S" in stack.axes:
        limits = None if "S" in stack.axes else _volume_range(stack)
        return options | ({"contrast_limits": list(limits)} if limits else {})
    look = look_of(stack)
    if look.inverted:
        options["colormap"] = "gray_r"
    elif look.colours and look.colours[0]:
        options["colormap"] = _colormap(look.colours[0])
    elif look.tables and (table := look.tables[0]) is not None:
        # napari keeps one colormap for each name.
        name = f"LUT {zlib.crc32(table.tobytes()):08x}"
        options["colormap"] = Colormap(table.T / 255, name=name)
    if limits := (look.ranges and look.ranges[0]) or _volume_range(stack):
        options["contrast_limits"] = list(limits)
    return options


def _volume_range(stack: Stack) -> tuple[float, float] | None:
    """Of a few slices through the first volume. napari looks at one, which may be empty."""
    if "Z" not in stack.axes or stack.data.dtype.itemsize == 1 or look_of(stack).is_labels:
        return None
    if max(stack.frame_shape) > _LARGEST_SAMPLED:
        return None
    slices = np.unique(np.linspace(0, axis_sizes(stack)["Z"] - 1, _SAMPLED).round().astype(int))
    index = {"Z": slices, "Y": slice(None), "X": slice(None)}
    values = np.asarray(stack.data[tuple(index.get(axis, 0) for axis in stack.axes)])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size and np.ptp(values) else None


def _colormap(colour: Colour) -> str | Colormap:
    name = f"#{colour_as_hex(colour).lower()}"
    return _NAMED.get(colour) or Colormap([(0, 0, 0, 1), (*colour, 1)], name=name)
