"""Putting a motion on show: the stabilized layer, the table and the plot."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from qtpy.QtCore import Qt, QTimer

from napari_egomotion.files.opening import as_stack
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.fields.channel_fields import channel_stacks
from napari_egomotion.plugin.layers.annotations import (
    ANNOTATIONS,
    show_annotations,
    stabilized_layer,
)
from napari_egomotion.plugin.layers.following import FOLLOWERS, Restabilizer
from napari_egomotion.plugin.layers.layers import add_output, show_only, unproxied
from napari_egomotion.plugin.panel.panel import DOCK_NAME, MotionPanel
from napari_egomotion.plugin.presets import CORRECTION_OF_PRESET, guess_preset
from napari_egomotion.render.correction import correction
from napari_egomotion.render.stabilize import stabilize
from napari_egomotion.stacks.stack import Stack

#: The dialog's first file type is napari's own, which drops both.
HOW_TO_SAVE = (
    "To save the result with its axes and scale, pick an Egomotion file type in "
    "File > Save Selected Layers."
)
_DOCK_HEIGHT = 240
_LAYOUT_MS = 200


def show(
    viewer: ViewerModel,
    layer: Layer,
    motion: Motion,
    *,
    axes: str | None = None,
    back: bool = False,
) -> Layer:
    """Show a motion as the Estimate motion widget does, and return the stabilized layer.

    The table and the plot open in a dock. `layer` is hidden, and both layers hold the motion in
    `metadata["motion"]`. Hand-held video is smoothed and cropped, and other stacks are locked to
    the reference frame. Channels that were split from the same picture are stabilized with it.

    A Labels, Points, Shapes or Tracks layer gets a copy that matches the motion's stabilized layer
    on show, whatever its border and smoothing. So show the image first.

    Parameters
    ----------
    viewer
        The napari viewer. One without a window gets the layer alone.
    layer
        An Image layer with the motion's number of frames and frame size, or annotations of it.
    motion
        From `estimate` or `Motion.load`.
    axes
        One letter for each axis of the layer, such as "TCYX", where its shape is ambiguous.
    back
        For annotations: move them from the stabilized view to the original.
    """
    viewer, layer, motion = unproxied(viewer), unproxied(layer), unproxied(motion)
    if not isinstance(layer, (Image, *ANNOTATIONS)):
        raise ValueError(
            "layer must be an Image layer, such as viewer.layers[0], or Labels, Points, Shapes or "
            f"Tracks, not a {type(layer).__name__}."
        )
    if not isinstance(motion, Motion):
        raise ValueError(
            f"motion must come from estimate or Motion.load, not be a {type(motion).__name__}."
        )
    if not isinstance(layer, Image):
        if axes is not None:
            raise ValueError("axes is for an Image layer. Give annotations axis_labels instead.")
        target = stabilized_layer(viewer, lambda x: x.metadata["applied_motion"] == motion)
        if target is None:
            raise ValueError(
                "No layer is stabilized with this motion. Call show(viewer, image, motion) first. "
                'After an edit in the table, the motion is in image.metadata["motion"].'
            )
        return show_annotations(viewer, layer, target, back)
    if back:
        raise ValueError("back is for annotations. The original of an image is its source layer.")
    stacks, preset = channel_stacks(viewer, layer, as_stack(layer, axes)), guess_preset(layer)
    results = {each: prepare_for_preset(stack, motion, preset)[0] for each, stack in stacks.items()}
    shown = {each: show_stabilized(viewer, each, result) for each, result in results.items()}
    return shown[layer]


@dataclass(frozen=True)
class Stabilized:
    """A stabilized stack. `origin` is the (row, column) of its first pixel in the source."""

    data: da.Array
    axes: str
    origin: tuple[int, int]
    motion: Motion
    #: Makes it again when the motion is edited.
    follower: Restabilizer


def prepare_stabilized(
    stack: Stack, motion: Motion, *, interpolation: str = "cubic", **geometry: Any
) -> Stabilized:
    """The slow half of showing, for any thread. `geometry` is the options of `correction`."""
    data = stabilize(stack, motion, interpolation=interpolation, **geometry)
    # The first frame loads or compiles the resampler, which would otherwise freeze the viewer.
    data.blocks[(0,) * data.ndim].compute()
    # So would the first table, which imports pandas.
    motion.table()
    origin = correction(motion, **geometry).origin
    follower = Restabilizer(stack, {"interpolation": interpolation, **geometry}, origin)
    return Stabilized(data, stack.axes, origin, motion, follower)


def prepare_for_preset(stack: Stack, motion: Motion, preset: str) -> tuple[Stabilized, str]:
    """The stack as that kind of footage is shown, and a remark if its border could not be had."""
    try:
        return prepare_stabilized(stack, motion, **CORRECTION_OF_PRESET[preset]), ""
    except (ValueError, MemoryError):
        # A canvas that is too large must not cost the user the estimate.
        remark = "The frames spread too far to show them all: the layer keeps the reference's view."
        return prepare_stabilized(stack, motion), remark


def show_stabilized(viewer: ViewerModel, source: Image, result: Stabilized) -> Image:
    held = {"motion": result.motion, "axes": result.axes}
    # Set first: widgets look for motions when the new layer arrives.
    source.metadata.update(held)
    layer = add_output(
        viewer,
        source,
        result.data,
        name=f"{source.name} stabilized",
        origin=dict(zip(map(result.axes.index, "YX"), result.origin, strict=True)),
        metadata={**held, "applied_motion": result.motion},
    )
    FOLLOWERS[layer] = result.follower
    # The source and its earlier results would show through, or around a cropped picture.
    show_only(viewer, source, layer)
    # An expanded canvas reaches out of the view.
    if np.greater(layer.data.shape, source.data.shape).any():
        viewer.fit_to_view()
    if hasattr(viewer, "window"):
        _open_panel(viewer, layer)
    return layer


def show_channels(viewer: ViewerModel, results: dict[Image, Stabilized]) -> list[Image]:
    """Show the result of each layer that was not deleted while they were made."""
    return [
        show_stabilized(viewer, source, result)
        for source, result in results.items()
        if source in viewer.layers
    ]


def _open_panel(viewer: Any, layer: Image) -> None:
    panel = viewer.window.dock_widgets.get(DOCK_NAME)
    if not isinstance(panel, MotionPanel):
        panel = MotionPanel(viewer)
        dock = viewer.window.add_dock_widget(panel, name=DOCK_NAME, area="bottom")
        window = dock.parent()
        # Under napari's layer list too, the dock would push the window off a laptop's screen.
        window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
        height = min(_DOCK_HEIGHT, window.height() // 4)
        window.resizeDocks([dock], [height], Qt.Orientation.Vertical)
        # The dock takes room from the canvas, once Qt has laid the window out again.
        refit = QTimer(panel)
        refit.setSingleShot(True)
        refit.timeout.connect(lambda: viewer.fit_to_view())
        refit.start(_LAYOUT_MS)
    panel.show_layer(layer)
    panel.parent().show()
