"""Layers > Register > Estimate motion."""

from functools import partial
from typing import NamedTuple

import dask.array as da
from napari.components import ViewerModel
from napari.layers import Image

from napari_egomotion.motion.settings import CAMERA_MODELS, Settings
from napari_egomotion.plugin.fields.channel_fields import ChannelPicker
from napari_egomotion.plugin.fields.form import Form, check_box, combo_box
from napari_egomotion.plugin.fields.lens_fields import LENS_OPTIONS, LensFields
from napari_egomotion.plugin.fields.mask_picker import MaskPicker
from napari_egomotion.plugin.fields.options import SettingsFields
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.job import Progress
from napari_egomotion.plugin.layers.flow_layer import show_flow
from napari_egomotion.plugin.layers.layers import show_only, unproxied
from napari_egomotion.plugin.layers.weights_layer import prepare_weights, show_weights
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.presets import MODEL_OF_PRESET, guess_preset
from napari_egomotion.plugin.show import HOW_TO_SAVE, Stabilized, prepare_for_preset, show_channels
from napari_egomotion.sequence.stages import measure


class _Outcome(NamedTuple):
    stabilized: dict[Image, Stabilized]
    weights: da.Array | None
    remarks: str


class EstimateWidget(Form):
    """Measures the motion of a layer, and shows the result."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._viewer = unproxied(napari_viewer)
        self.picker = StackPicker(self._viewer)
        self.channel = ChannelPicker(self._viewer, self.picker)
        models = ", ".join(f"{name.lower()} {model}" for name, model in MODEL_OF_PRESET.items())
        self.preset = combo_box(
            label="Preset",
            choices=list(MODEL_OF_PRESET),
            tooltip=tooltip(
                f"The kind of footage. It sets the model: {models}. "
                "Hand-held video is smoothed and cropped. "
                "A drone survey is shown on a canvas that holds all its frames."
            ),
        )
        self.settings = SettingsFields(apart=["mask_follows", *LENS_OPTIONS])
        self.lens = LensFields(self.settings, self.picker)
        self.masks = MaskPicker(self._viewer, self.settings.fields["mask_follows"])
        self.weights = check_box(
            label="Weight map",
            tooltip=tooltip("Add a layer that tints what moved on its own, over the original."),
        )
        self.runner = Runner(self._viewer, "Estimate motion", self._task)
        self.picker.layer.changed.connect(self.runner.forget_outcome)
        fields = [self.picker.layer, self.picker.axes, self.channel.field, self.preset]
        fields += self.lens.fields
        fields += [self.masks.layer, self.masks.marks, self.masks.follows, self.weights]
        super().__init__([*fields, self.settings.toggle, self.settings.box], self.runner)
        self.picker.layer.changed.connect(self._preselect)
        self.preset.changed.connect(self._set_model)
        self.masks.layer.changed.connect(self._show_under_mask)
        self._preselect()
        self.lens.connect()
        self.channel.connect()

    def reset_choices(self, *_: object) -> None:
        super().reset_choices()
        # A list whose choice was deleted falls back to none without a signal.
        self.masks.enable_details()
        self.channel.refresh()

    def _preselect(self) -> None:
        layer, model = self.picker.layer.value, self.settings.fields["model"]
        if layer is not None:
            self.preset.value = guess_preset(layer)
            self._set_model()
            # A sample knows the model that fits it.
            if layer.metadata.get("model") in model.choices:
                model.value = layer.metadata["model"]

    def _set_model(self) -> None:
        self.settings.fields["model"].value = MODEL_OF_PRESET[self.preset.value]

    def _show_under_mask(self) -> None:
        # Over a stabilized layer, the mask would seem to lie where it does not.
        if self.masks.layer.value is not None and (layer := self.picker.layer.value) is not None:
            show_only(self._viewer, layer, layer)

    def _task(self) -> Task:
        layer, stack = self.picker.chosen()
        drawn, options = self.masks.chosen(layer, stack), self.settings.values()
        if drawn is None:
            del options["mask_follows"]
        measured, chosen, stacks = self.channel.chosen(layer, stack, Settings(**options))
        preset = self.preset.value
        self.lens.require(chosen, stack)
        with_weights = self.weights.value

        def work(progress: Progress) -> _Outcome:
            mask, settings = drawn.resolve(chosen, progress) if drawn else (None, chosen)
            motion, remarks = measure(measured, settings, mask, progress)
            stabilized = {}
            for channel, own in stacks.items():
                stabilized[channel], fallback = prepare_for_preset(own, motion, preset)
            weights = prepare_weights(stack, motion, mask) if with_weights else None
            return _Outcome(stabilized, weights, f"{remarks} {fallback}".strip())

        return Task(layer, work, partial(self._finish, layer), lambda: "Estimating the motion…")

    def _finish(self, source: Image, outcome: _Outcome) -> None:
        shown = show_channels(self._viewer, outcome.stabilized)
        motion = outcome.stabilized[source].motion
        # The remarks hold the summary only if it is bad news.
        sentences = [motion.summary(), outcome.remarks.replace(motion.summary(), "").strip()]
        if len(shown) > 1:
            sentences.append(f"{len(shown)} channels were stabilized.")
        if outcome.weights is not None or motion.settings.model in CAMERA_MODELS:
            # Weights and arrows lie over the original, in all its channels.
            for channel in outcome.stabilized:
                show_only(self._viewer, channel, channel)
        if motion.settings.mask_follows == "sample":
            sentences.append(f"The mask follows the sample from frame {motion.reference}.")
        if outcome.weights is not None:
            show_weights(self._viewer, source, outcome.weights)
            sentences.append("Magenta moved on its own. The stabilized layer is hidden.")
        elif motion.settings.model in CAMERA_MODELS:
            show_flow(self._viewer, source, motion)
            sentences.append("Arrows show the flow. The stabilized layer is hidden.")
        elif not (source.rgb or outcome.remarks):
            sentences.append(HOW_TO_SAVE)
        self.runner.message.say(" ".join(filter(None, sentences)), alert=bool(outcome.remarks))
