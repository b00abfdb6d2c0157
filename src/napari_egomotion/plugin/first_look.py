"""What an estimate ends on: the stabilized film or the map, and any overlay."""

from dataclasses import dataclass, field

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils import Colormap

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.background import Progress, explain
from napari_egomotion.plugin.layers.flow_layer import show_flow
from napari_egomotion.plugin.layers.layers import add_output, motion_of, show_only
from napari_egomotion.plugin.results.mosaic_layers import (
    Joined,
    describe_mosaic,
    prepare_mosaics,
    show_mosaics,
)
from napari_egomotion.plugin.results.outcome import Made
from napari_egomotion.plugin.show import Stabilized, prepare_or_lock, show_channels
from napari_egomotion.render.weights import weight_maps
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import Stack

# Magenta is rare in footage, and noise alone leaves weights above the last but one stop.
_TINT = Colormap(
    [(1, 0, 1, 1), (1, 0, 1, 0.9), (1, 0, 1, 0), (1, 0, 1, 0)],
    controls=[0, 0.4, 0.8, 1],
    name="moved on its own",
)


@dataclass
class FirstLook:
    stacks: dict[Image, Stack]
    motion: Motion
    run: RunSettings
    remarks: list[str]
    mosaics: dict[Image, Joined] = field(default_factory=dict)
    stabilized: dict[Image, Stabilized] = field(default_factory=dict)
    weights: da.Array | None = None


def prepare_first_look(
    stacks: dict[Image, Stack],
    motion: Motion,
    run: RunSettings,
    remarks: str,
    weighed: Image | None,
    progress: Progress,
) -> FirstLook:
    """The slow half, for any thread. A picture that cannot be had does not cost the estimate."""
    look = FirstLook(stacks, motion, run, [remarks])
    if run.render == "mosaic":
        try:
            look.mosaics = prepare_mosaics(stacks, run.options, motion, progress)
        except (ValueError, MemoryError) as refusal:
            look.remarks.append(f"There is no map, so the frames are shown. {explain(refusal)}")
    if not look.mosaics:
        options, remark = run.options if run.render == "stabilize" else {}, ""
        for layer, stack in stacks.items():
            look.stabilized[layer], remark = prepare_or_lock(stack, motion, options)
        look.remarks.append(remark)
    if weighed is not None:
        look.weights = _prepare_weights(stacks[weighed], motion, run.mask)
    return look


def show_first_look(viewer: ViewerModel, source: Image, look: FirstLook) -> Made:
    motion, notes = look.motion, []
    if look.mosaics:
        layers = show_mosaics(viewer, look.mosaics, look.run)
    else:
        layers = show_channels(viewer, look.stabilized, look.run)
    if motion.settings.mask_follows == "sample":
        notes.append(f"The mask follows the sample from frame {motion.reference}.")
    arrows = motion.settings.model in CAMERA_MODELS and not look.mosaics
    if look.weights is not None or arrows:
        # Weights and arrows lie over the original, in all its channels.
        for channel in look.stacks:
            show_only(viewer, channel, channel)
        if look.weights is not None:
            _show_weights(viewer, source, look.weights)
            held = {
                "motion": motion,
                "axes": look.stacks[source].axes.removesuffix("S" * source.rgb),
            }
            viewer.layers[-1].metadata.update(held)
            notes.append("Magenta moved on its own.")
        else:
            show_flow(viewer, source, motion)
            notes.append("Arrows show the flow.")
        notes.append(f"The {'mosaic' if look.mosaics else 'stabilized layer'} is hidden.")

    def describe(layer: Image) -> str:
        return " ".join([describe_mosaic(layer), *notes] if "mosaic" in layer.metadata else notes)

    return Made(layers, look.stacks, " ".join(filter(None, look.remarks)), describe)


def _prepare_weights(stack: Stack, motion: Motion, mask: np.ndarray | None) -> da.Array:
    """The weights with the stack's axes but colour, alike on all slices and channels."""
    weights = weight_maps(stack, motion, mask)
    # The first frame loads or compiles the kernels, which would otherwise freeze the viewer.
    computed(weights[motion.reference])
    axes = stack.axes.replace("S", "") if stack.axes.endswith("S") else stack.axes
    weights = weights.transpose(["TYX".index(axis) for axis in axes if axis in "TYX"])
    spread = tuple(slice(None) if axis in "TYX" else None for axis in axes)
    return da.broadcast_to(weights[spread], stack.data.shape[: len(axes)])


def _show_weights(viewer: ViewerModel, source: Image, weights: da.Array) -> None:
    """Add the weights over `source`, which they lie on, and bring that back into view."""
    if weights.ndim < source.ndim:  # Colours that napari shows on a slider.
        weights = da.broadcast_to(weights[..., None], (*weights.shape, source.data.shape[-1]))
    look = {"colormap": _TINT, "contrast_limits": (0, 1), "opacity": 0.7, "rgb": False}
    name, held = f"{source.name} weights", {"applied_motion": motion_of(source)}
    layer = add_output(viewer, source, weights, name=name, look=look, metadata=held)
    show_only(viewer, source, source, layer)
