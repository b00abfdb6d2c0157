"""What an estimate ends on: the stabilized film or the map, and any overlay."""

from dataclasses import dataclass, field

import dask.array as da
from napari.components import ViewerModel
from napari.layers import Image

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.job import Progress, explain
from napari_egomotion.plugin.layers.flow_layer import show_flow
from napari_egomotion.plugin.layers.layers import show_only
from napari_egomotion.plugin.layers.weights_layer import prepare_weights, show_weights
from napari_egomotion.plugin.results.made import Made
from napari_egomotion.plugin.results.mosaic_layers import (
    Joined,
    describe_mosaic,
    prepare_mosaics,
    show_mosaics,
)
from napari_egomotion.plugin.show import Stabilized, prepare_or_lock, show_channels
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.stacks.stack import Stack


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
        look.weights = prepare_weights(stacks[weighed], motion, run.mask)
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
            show_weights(viewer, source, look.weights)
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
