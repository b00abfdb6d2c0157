"""Putting a motion on show: the stabilized layer, the table and the plot."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_egomotion.files.opening import as_stack, unmoved
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.background import explain
from napari_egomotion.plugin.fields.channel_fields import channel_stacks
from napari_egomotion.plugin.layers.annotations import (
    ANNOTATIONS,
    show_annotations,
    stabilized_layer,
)
from napari_egomotion.plugin.layers.following import FOLLOWERS, Restabilizer
from napari_egomotion.plugin.layers.layers import add_output, fit_view, show_only, unproxied
from napari_egomotion.plugin.panel.dock import open_panel
from napari_egomotion.plugin.presets import CORRECTION_OF_PRESET, PRESET_OF_AXIS, guess_preset
from napari_egomotion.plugin.results.run_names import run_name
from napari_egomotion.render.correction import correction
from napari_egomotion.render.stabilize import first_pixel, stabilize
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import Stack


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
    stack = as_stack(layer, axes, along=motion.settings.along)
    stacks, preset = channel_stacks(viewer, layer, stack), guess_preset(layer)
    options = CORRECTION_OF_PRESET[PRESET_OF_AXIS.get(motion.settings.along, preset)]
    results = {each: prepare_or_lock(stack, motion, options)[0] for each, stack in stacks.items()}
    shown = {each: show_stabilized(viewer, each, result) for each, result in results.items()}
    return shown[layer]


@dataclass(frozen=True)
class Stabilized:
    """A stabilized stack. `origin` is where its first pixel lies in the source, by axis number."""

    data: da.Array
    axes: str
    origin: dict[int, float]
    motion: Motion
    #: Makes it again when the motion is edited.
    follower: Restabilizer
    #: Those of `stabilize`.
    options: dict[str, Any]


def prepare_stabilized(
    stack: Stack, motion: Motion, *, interpolation: str = "cubic", **geometry: Any
) -> Stabilized:
    """The slow half of showing, for any thread. `geometry` is the options of `correction`."""
    stack = as_stack(stack, along=motion.settings.along)
    data = stabilize(stack, motion, interpolation=interpolation, **geometry)
    # The first frame loads or compiles the resampler, which would otherwise freeze the viewer.
    computed(data.blocks[(0,) * data.ndim])
    # So would the first table, which imports pandas.
    motion.table()
    applied, options = correction(motion, **geometry), {"interpolation": interpolation, **geometry}
    origin = first_pixel(stack, motion, applied)
    follower = Restabilizer(stack, options, origin)
    return Stabilized(data, unmoved(stack).axes, origin, motion, follower, options)


def prepare_or_lock(
    stack: Stack, motion: Motion, options: Mapping[str, Any]
) -> tuple[Stabilized, str]:
    """The stack with these options, or else locked to the reference, with a remark on that."""
    try:
        return prepare_stabilized(stack, motion, **options), ""
    except (ValueError, MemoryError) as refusal:
        # A canvas that is too large must not cost the user the estimate.
        remark = f"The layer keeps the reference's view. {explain(refusal)}"
        return prepare_stabilized(stack, motion), remark


def show_stabilized(
    viewer: ViewerModel, source: Image, result: Stabilized, run: RunSettings | None = None
) -> Image:
    """`run` says how the motion was measured, where its own settings do not tell all."""
    run = run or RunSettings(estimate=result.motion.settings)
    run = replace(run, render="stabilize", options=result.options)
    held = {"motion": result.motion, "axes": result.axes}
    # Set first: widgets look for motions when the new layer arrives.
    source.metadata.update(held)
    layer = add_output(
        viewer,
        source,
        result.data,
        name=run_name(viewer, source, "stabilized", run),
        origin=result.origin,
        metadata={**held, "applied_motion": result.motion, "run": run},
    )
    FOLLOWERS[layer] = result.follower
    had_mosaic = any(x.visible and "mosaic" in x.metadata for x in viewer.layers)
    # The source and its earlier results would show through, or around a cropped picture.
    show_only(viewer, source, layer)
    # An expanded canvas reaches out of the view, and a mosaic left it too wide.
    if had_mosaic or np.greater(layer.data.shape, source.data.shape).any():
        fit_view(viewer)
    open_panel(viewer, layer)
    return layer


def show_channels(
    viewer: ViewerModel, results: dict[Image, Stabilized], run: RunSettings
) -> list[Image]:
    """Show the result of each layer that was not deleted while they were made."""
    return [
        show_stabilized(viewer, source, result, run)
        for source, result in results.items()
        if source in viewer.layers
    ]
