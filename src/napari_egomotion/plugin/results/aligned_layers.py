"""The layers that show an alignment: moved copies, and a checkerboard."""

from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_egomotion.alignment.alignment import Alignment
from napari_egomotion.files.opening import as_labelled_image, as_volume
from napari_egomotion.plugin.layers.layers import add_output, made_from, placement

#: A checkerboard has so many squares along the longer side.
_SQUARES = 8


def picture_axes(layer: Layer, count: int) -> list[int]:
    """The numbers of the rows and the columns among the layer's axes, after the slices for 3."""
    if not isinstance(layer, Image):
        return list(range(layer.ndim - count, layer.ndim))
    axes = (as_volume if count == 3 else as_labelled_image)(layer).axes
    if "Z" not in axes and count == 3:
        raise ValueError(f"{layer.name} has no slices. Take a model of pictures such as affine.")
    return [axes.index(a) for a in "ZYX"[-count:]]


def _placed(layer: Layer, fixed: Image, count: int) -> dict[str, Any]:
    """As the fixed layer along the axes that were aligned, and as itself along the others."""
    own, axes = placement(layer, axes=list(range(layer.ndim))), picture_axes(layer, count)
    theirs = placement(fixed, axes=picture_axes(fixed, count))
    for key in ("scale", "translate", "units"):
        for axis, value in zip(axes, theirs[key], strict=True):
            own[key][axis] = value
    for key, places in (("rotate", axes), ("shear", axes), ("affine", [*axes, layer.ndim])):
        own[key][np.ix_(places, places)] = theirs[key]
    return own


def add_aligned(
    viewer: ViewerModel, layer: Layer, fixed: Image, alignment: Alignment, data: Any
) -> Layer:
    """`data` is what `alignment.apply` made of the layer."""
    name, placed = f"{layer.name} aligned", _placed(layer, fixed, len(alignment.fixed_shape))
    for old in [x for x in viewer.layers if x.name == name and "alignment" in x.metadata]:
        viewer.layers.remove(old)
    held = {"alignment": alignment} | {k: v for k, v in layer.metadata.items() if k == "axes"}
    if isinstance(layer, Image):
        return add_output(viewer, layer, data, name=name, metadata=held, placed=placed)
    _, state, kind = layer.as_layer_data_tuple()
    state |= placed | {"name": name, "visible": True, "metadata": made_from(layer) | held}
    if isinstance(layer, Labels):
        state["multiscale"] = False
    elif "shape_type" in state:
        # A turned rectangle or ellipse is still given by its four corners.
        state["shape_type"] = ["polygon" if x == "rectangle" else x for x in state["shape_type"]]
    return viewer.add_layer(Layer.create(data, state, kind))


def in_pixels_of(layer: Layer, image: Image, count: int) -> Layer:
    """A copy of a Points, Shapes or Tracks layer in the pixels of the image under it."""
    if isinstance(layer, Image | Labels):
        return layer
    data, state, kind = layer.as_layer_data_tuple()
    moved = (
        [on_image(x, layer, image, count) for x in data]
        if isinstance(data, list)
        else on_image(data, layer, image, count)
    )
    return Layer.create(moved, state, kind)


def on_image(points: np.ndarray, layer: Layer, image: Image, count: int) -> np.ndarray:
    """The layer's points, with their last `count` coordinates in the image's pixels."""
    points, axes = np.array(points, float), picture_axes(image, count)
    if layer.ndim < count:
        raise ValueError(f"{layer.name} has no Z, which the volumes' alignment needs.")
    for point in points:
        world = np.zeros(image.ndim)
        world[axes] = layer.data_to_world(point[-layer.ndim :])[-count:]
        point[-count:] = np.asarray(image.world_to_data(world))[axes]
    return points


def checkered(data: da.Array, layer: Image, low: float, high: float) -> da.Array:
    """(..., rows, columns, 4) bytes: the layer's data, clear in every other square."""
    shares = ((data.astype(np.float32) - low) / (high - low)).clip(0, 1)
    colours = shares[..., :3] if layer.rgb else da.stack([shares] * 3, axis=-1)
    rows, columns = colours.shape[-3:-1]
    side = max(rows, columns) // _SQUARES + 1
    is_shown = (da.arange(rows)[:, None] // side + da.arange(columns) // side) % 2 == 1
    alpha = da.broadcast_to(is_shown[..., None], (*colours.shape[:-1], 1))
    return (255 * da.concatenate([colours, alpha], axis=-1)).astype(np.uint8)
