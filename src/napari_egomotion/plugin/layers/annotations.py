"""Labels, Points, Shapes and Tracks, carried to a stabilized layer and back."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Points, Shapes, Tracks

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.layers.following import FOLLOWERS, Restabilizer, Update
from napari_egomotion.plugin.layers.layers import made_from, source_of
from napari_egomotion.plugin.layers.moving_labels import MovingLabels
from napari_egomotion.plugin.layers.outlines import moved_outlines
from napari_egomotion.plugin.layers.overlay import Overlay, overlay
from napari_egomotion.render.correction import Correction, correction
from napari_egomotion.render.resampling.volumes import slices_per_step
from napari_egomotion.render.stabilize import first_pixel

ANNOTATIONS = (Labels, Points, Shapes, Tracks)
#: How many a layer without a time axis may grow to. napari builds a mesh for each shape.
_MOST_COPIES = {"points": 10_000_000, "shapes": 50_000}
_PER_ITEM = (
    "size", "symbol", "shown", "border_width", "border_color", "face_color", "edge_color",
    "edge_width", "z_index",
)  # fmt: skip


def stabilized_layer(viewer: ViewerModel, wanted: Callable[[Layer], bool]) -> Image | None:
    """The topmost of the wanted stabilized layers, and a visible one if there is any."""
    found = [x for x in viewer.layers if isinstance(FOLLOWERS.get(x), Restabilizer)]
    return max(filter(wanted, reversed(found)), key=lambda layer: layer.visible, default=None)


def show_annotations(viewer: ViewerModel, layer: Layer, stabilized: Image, back: bool) -> Layer:
    """Add a copy of `layer` that lies on `stabilized` or, going `back`, on its original."""
    maker = FOLLOWERS[stabilized]
    assert isinstance(maker, Restabilizer)
    motion, options, stack = stabilized.metadata["applied_motion"], maker.geometry, maker.stack
    if layer.metadata.get("view") == (view := "original" if back else "stabilized"):
        raise ValueError(f"{layer.name} already lies on the {view} stack. Choose another layer.")
    applied = correction(motion, **options)
    lying = overlay(layer, stabilized, stack.axes, first_pixel(stack, motion, applied))
    if "Z" in lying.axes:
        # As in `stabilize`, the shifts count the slices of the stack that was measured.
        lying.to_pixels[lying.axes.index("Z")] /= slices_per_step(stack, motion)
    _, state, kind = layer.as_layer_data_tuple()
    for key in ("rotate", "shear", "properties", "property_choices", "multiscale"):
        state.pop(key, None)
    state |= lying.placement()
    state |= {"name": f"{layer.name} {view}", "visible": True}
    state["metadata"] = made_from(layer) | {"applied_motion": motion, "view": view}
    if "features" in state:
        state["features"] = state["features"].copy()

    follower: Callable[[Motion], Update]
    if isinstance(layer, Labels):
        moving = MovingLabels(layer, lying, stack, options, back)
        data, placement = moving.under(motion, applied)
        result = Layer.create(data, state | placement | {"cache": False}, kind)
        follower = moving.follow
    else:
        _repeat_looks(state, kind, len(layer.data), lying)
        data = _moved_data(layer, state, lying, applied, back)
        result = Layer.create(data, state, kind)
        follower = _MovingVertices(lying, options, applied, back).follow
    # What was traced on a frame and taken back lies on the original's pixels, whatever the motion.
    if lying.gained or not back:
        FOLLOWERS[result] = follower
    viewer.add_layer(result)
    layer.visible = False
    _switch_view(viewer, motion, options, back)
    return result


def _switch_view(viewer: ViewerModel, motion: Motion, options: dict[str, Any], back: bool) -> None:
    """Show each channel in the view that the annotations have moved to."""
    channels = {
        source_of(viewer, layer): layer
        for layer in viewer.layers
        if getattr(FOLLOWERS.get(layer), "geometry", None) == options
        and layer.metadata["applied_motion"] is motion
    }
    for source, stabilized in channels.items():
        if source is not None and (stabilized.visible or source.visible):
            source.visible, stabilized.visible = back, not back


def _repeat_looks(state: dict[str, Any], kind: str, count: int, lying: Overlay) -> None:
    """Give each copy the look and the features of its original."""
    if "ndim" in state:
        state["ndim"] = len(lying.axes)
    if not count:
        for key in (*_PER_ITEM, "shape_type"):
            state.pop(key, None)
    if not (lying.gained and count):
        return
    copies = math.prod(lying.gained)
    if copies * count > _MOST_COPIES[kind]:
        raise ValueError(
            f"{lying.name} has no time axis, and a copy on each picture would make "
            f"{copies * count:,} {kind}, more than {_MOST_COPIES[kind]:,}. Use Labels instead."
        )
    items = np.tile(np.arange(count), copies)
    state["features"] = state["features"].iloc[items].reset_index(drop=True)
    for key in state.keys() & _PER_ITEM:
        values = np.asarray(state[key])[items]
        state[key] = values.tolist() if isinstance(state[key], list) else values
    text = state["text"]
    if text["string"].get("encoding_type") == "ManualStringEncoding":
        text["string"]["array"] = np.asarray(text["string"]["array"])[items]
    if np.ndim(text["translation"]) and np.size(text["translation"]) > 1:
        text["translation"] = np.append(np.zeros(len(lying.gained)), text["translation"])


def _moved_data(
    layer: Layer, state: dict[str, Any], lying: Overlay, applied: Correction, back: bool
) -> Any:
    move = partial(lying.moved, applied=applied, back=back)
    if isinstance(layer, Tracks):
        return np.column_stack([layer.data[:, 0], move(layer.data[:, 1:])])
    if isinstance(layer, Shapes):
        state.pop("shape_type", None)
        copies = zip(*map(lying.repeated, layer.data), strict=True)
        outlines = [pair for copy in copies for pair in zip(copy, layer.shape_type, strict=True)]
        return moved_outlines(outlines, move, lying.bending(applied))
    return move(lying.repeated(layer.data).reshape(-1, len(lying.axes)))


class _MovingVertices:
    """Moves what the layer holds now, so whatever a user has added or dragged since is kept."""

    def __init__(
        self, lying: Overlay, options: dict[str, Any], applied: Correction, back: bool
    ) -> None:
        self._lying, self._options, self._applied, self._back = lying, options, applied, back

    def follow(self, motion: Motion) -> Update:
        return partial(self._update, correction(motion, **self._options))

    def _update(self, applied: Correction, layer: Layer) -> None:
        def move(coordinates: np.ndarray) -> np.ndarray:
            undone = self._lying.moved(coordinates, self._applied, not self._back)
            return self._lying.moved(undone, applied, self._back)

        if isinstance(layer, Tracks):
            # New data wipes these.
            kept = {key: getattr(layer, key) for key in ("features", "graph", "color_by")}
            data = np.column_stack([layer.data[:, 0], move(layer.data[:, 1:])])
            layer.color_by, layer.data = "track_id", data
            for key, value in kept.items():
                setattr(layer, key, value)
        elif isinstance(layer, Shapes):
            outlines = list(zip(layer.data, layer.shape_type, strict=True))
            layer.data = moved_outlines(outlines, move, self._lying.bending(applied))
        else:
            layer.data = move(layer.data)
        self._applied = applied
