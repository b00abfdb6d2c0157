"""Channels, whether they lie along an axis of one layer or were split into several."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_egomotion.files.opening import as_stack, unmoved
from napari_egomotion.motion.settings import Settings
from napari_egomotion.plugin.fields.form import combo_box, set_row_visible
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.layers.layers import is_output
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.stacks.look import PER_CHANNEL
from napari_egomotion.stacks.stack import Stack, axis_sizes, moving_axis, with_channels

_SUM, _ALONE = "sum of all", "this layer alone"


def channel_layers(viewer: ViewerModel, layer: Image) -> list[Image]:
    """The layers that were split from one picture, `layer` among them.

    napari keeps no record of a split. It leaves a run of like layers, of which all after the first
    blend additively.
    """
    runs: list[list[Image]] = []
    for other in viewer.layers:
        if other is layer or _alike(layer, other):
            if not runs or other.blending not in ("additive", "minimum"):
                runs.append([])
            runs[-1].append(other)
    return next((run for run in runs if layer in run), [layer])


def _alike(layer: Image, other: Layer) -> bool:
    return (
        isinstance(other, Image)
        and not (is_output(layer) or is_output(other))
        and (other.data.shape, other.rgb) == (layer.data.shape, layer.rgb)
        and other.source.path == layer.source.path
        and np.array_equal(other.scale, layer.scale)
        and np.array_equal(other.translate, layer.translate)
    )


def channel_stacks(viewer: ViewerModel, layer: Image, stack: Stack) -> dict[Image, Stack]:
    """The stack of each of the `channel_layers`, read with the axes of `layer`'s own."""
    if "C" in stack.axes:
        return {layer: stack}
    return {
        other: stack
        if other is layer
        else as_stack(other, unmoved(stack).axes, along=moving_axis(stack))
        for other in channel_layers(viewer, layer)
    }


def joined(stacks: dict[Image, Stack]) -> Stack:
    """What `channel_stacks` gives, as one stack."""
    first, *others = stacks.values()
    if not others:
        return first
    together = da.stack([each.data for each in stacks.values()])
    no_looks: dict[str, Any] = dict.fromkeys(PER_CHANNEL)
    return with_channels(
        first,
        together,
        "C" + first.axes,
        channel_names=tuple(layer.name for layer in stacks),
        **no_looks,
    )


class ChannelPicker:
    """A `field` that lists the channels of the picker's layer by name. It hides if there is one."""

    def __init__(self, viewer: ViewerModel, picker: StackPicker) -> None:
        self._viewer, self._picker = viewer, picker
        self.field = combo_box(
            name="channel",
            label="Channel",
            choices=self._choices,
            tooltip=tooltip("The channel to measure. The motion is then applied to all of them."),
        )

    def connect(self) -> None:
        """Follow the layer and its axes, once the field is in its form."""
        self._picker.layer.changed.connect(self.refresh)
        self._picker.axes.changed.connect(self.refresh)
        self.refresh()

    def refresh(self) -> None:
        self.field.reset_choices()
        set_row_visible(self.field, len(self.field.choices) > 1)

    def chosen(
        self, layer: Image, stack: Stack, settings: Settings
    ) -> tuple[Stack, Settings, dict[Image, Stack]]:
        """The stack to measure and how, and the layers to apply the motion to."""
        self.refresh()
        choice = self.field.value
        stacks = {layer: stack} if choice == _ALONE else channel_stacks(self._viewer, layer, stack)
        if isinstance(choice, Image):
            return stacks[choice], settings, stacks
        if len(stacks) > 1:
            return joined(stacks), settings, stacks
        return stack, replace(settings, channel=choice if isinstance(choice, int) else None), stacks

    def put(self, channel: int | str | None) -> None:
        """Choose the channel with this number or name, or their sum."""
        self.refresh()
        own = [x for x in self.field.choices if not isinstance(x, str)]
        if isinstance(channel, str):
            names = list(self._picker.chosen()[1].channel_names or ()) or [
                x.metadata.get("channel", (None, None))[1] for x in own if isinstance(x, Image)
            ]
            number = names.index(channel) if channel in names else len(own)
        else:
            number = channel or 0
        if channel is not None and number >= max(len(own), 1):
            raise ValueError(f"This layer has no channel {channel!r}. Choose one under Channel.")
        self.field.value = own[number] if own and channel is not None else _SUM

    def _choices(self, _: object = None) -> list[tuple[str, Any]]:
        choices: list[tuple[str, Any]] = [(_SUM, _SUM)]
        try:
            layer, stack = self._picker.chosen()
        except ValueError:
            return choices
        if "C" not in stack.axes and len(split := channel_layers(self._viewer, layer)) > 1:
            return [*choices, *((other.name, other) for other in split), (_ALONE, _ALONE)]
        lengths = axis_sizes(stack)
        if lengths.get("C", 1) > 1:
            names = stack.channel_names or ("",) * lengths["C"]
            # The number keeps apart channels that have one name.
            choices += [(f"{k}: {name}" if name else f"{k}", k) for k, name in enumerate(names)]
        elif "C" not in lengths and lengths.get("S", 1) >= 3:
            choices += [(name, k) for k, name in enumerate(("red", "green", "blue"))]
        return choices
