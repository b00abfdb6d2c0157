"""What is known of a layer that is being saved: its axes, its calibration and its look."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import dask.array as da
import napari
import numpy as np
from napari.components import ViewerModel
from napari.utils import Colormap

from napari_egomotion.files.opening import as_image, as_named
from napari_egomotion.plugin.layers.layers import image_options, source_of
from napari_egomotion.stacks.arrays import calibrated_as_shown
from napari_egomotion.stacks.axes import UNKNOWN, letters_from_labels
from napari_egomotion.stacks.look import PER_CHANNEL, colour_of, display_range
from napari_egomotion.stacks.stack import Stack, axis_sizes, look_of


def layer_from(data: Any, meta: dict[str, Any], viewer: ViewerModel | None = None) -> Any:
    """What napari gives a writer, with the attributes of a layer. It can go to any thread."""
    layer: Any = SimpleNamespace(**{"rgb": False, **meta, "data": data})
    viewer = viewer or napari.current_viewer()
    source = None if viewer is None else source_of(viewer, layer)
    layer.source_metadata = {} if source is None else dict(source.metadata)
    _restore_split(layer)
    return layer


def shown_stack(layer: Any) -> Stack:
    """The layer's axes and calibration. A picture, a volume or a mosaic has no T."""
    labels = letters_from_labels(layer.axis_labels)
    picture = "YX" if len(labels) == 2 and UNKNOWN in labels else labels
    named = layer.metadata.get("axes")
    if not named and UNKNOWN not in picture and "T" not in picture:
        stack = Stack(lazy(_finest(layer)), picture + "S" * layer.rgb)
        stack = calibrated_as_shown(stack, layer)
    else:
        stack = as_named(as_image(layer, named), named)
    place = dict(zip(stack.axes, map(float, layer.translate), strict=False))
    stack = replace(stack, _origin=(place["Y"], place["X"]) if place["Y"] or place["X"] else None)
    # What a layer cannot show comes from the file behind it: times, names and sound.
    opened = _opened(layer)
    if opened is None:
        return stack
    if "T" in stack.axes and axis_sizes(opened).get("T") == axis_sizes(stack).get("T"):
        times = opened.times if stack.times is None else stack.times
        stack = replace(stack, times=times, path=opened.path)
    stack = replace(stack, _inverted=look_of(opened).inverted, _mode=look_of(opened).mode)
    if axis_sizes(opened).get("C") != axis_sizes(stack).get("C"):
        return stack
    looks = {key: getattr(opened, key) for key in PER_CHANNEL}
    if "C" in stack.axes:
        return replace(stack, channel_names=opened.channel_names, **looks)
    return with_looks(stack, [layer]) if any(looks.values()) else stack


def with_looks(stack: Stack, layers: list[Any]) -> Stack:
    """The stack with the colormaps and contrast limits of these layers, one a channel."""
    if any(layer.rgb or not hasattr(layer, "contrast_limits") for layer in layers):
        return replace(stack, _colours=None, _ranges=None, _tables=None)
    stack = replace(stack, _ranges=tuple(display_range(*x.contrast_limits) for x in layers))
    if look_of(stack).inverted:  # The file says so already, and a table would turn it back.
        return replace(stack, _colours=None, _tables=None)
    tables = tuple(_table(layer.colormap) for layer in layers)
    return replace(stack, _colours=tuple(map(colour_of, tables)), _tables=tables)


def _table(colormap: dict[str, Any]) -> np.ndarray:
    colours = Colormap(**colormap).map(np.linspace(0, 1, 256))
    return np.rint(255 * colours[:, :3].T).astype(np.uint8)


def channel_names(layers: list[Any]) -> tuple[str, ...] | None:
    """The layers' names. One that the reader named gives the name that its channel had."""
    names = []
    for layer in layers:
        given, own = _inherited(layer, "channel") or (None, None)
        names.append(own if given and layer.name.startswith(given) else layer.name)
    if not any(names):
        return None
    return tuple(name or layer.name for name, layer in zip(names, layers, strict=True))


def lazy(array: Any) -> da.Array:
    return array if isinstance(array, da.Array) else da.from_array(array, name=False)


def _finest(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def _inherited(layer: Any, key: str) -> Any:
    """An entry of the layer's metadata, or else of that of the layer that it was made from."""
    return layer.metadata.get(key, layer.source_metadata.get(key))


def _opened(layer: Any) -> Stack | None:
    found = (_inherited(layer, key) for key in ("picture", "stack"))
    return next((stack for stack in found if isinstance(stack, Stack)), None)


def _restore_split(layer: Any) -> None:
    """Give back the axis labels and units that napari's Split Stack drops. It keeps the scale."""
    opened, shape = _opened(layer), _finest(layer).shape
    if opened is None or set(letters_from_labels(layer.axis_labels)) != {UNKNOWN}:
        return
    axes = layer.metadata.get("axes") or opened.axes
    split = next((letter for letter in "CS" if letter in axes), None)
    if split is None or len(axes) != len(shape) + 1:
        return
    axes = axes.replace(split, "")
    # A stabilized layer may be cropped, so only the other axes must agree.
    if any(
        axis_sizes(opened).get(a) != n for a, n in zip(axes, shape, strict=True) if a not in "YX"
    ):
        return
    options = image_options(replace(opened, data=lazy(_finest(layer)), axes=axes))
    layer.axis_labels = options["axis_labels"]
    layer.metadata = {key: value for key, value in layer.metadata.items() if key != "axes"}
    if {str(unit) for unit in layer.units} == {"pixel"} and np.allclose(
        layer.scale, options["scale"], atol=0
    ):
        layer.units = options["units"]
