"""Layers > Register > Estimate motion."""

from napari.components import ViewerModel

from napari_egomotion.plugin.estimating import STARTING, estimate_with_warning
from napari_egomotion.plugin.form import Form, combo_box, tooltip
from napari_egomotion.plugin.job import Progress
from napari_egomotion.plugin.layers import unproxied
from napari_egomotion.plugin.options import SettingsFields
from napari_egomotion.plugin.picker import StackPicker
from napari_egomotion.plugin.presets import MODEL_OF_PRESET, guess_preset
from napari_egomotion.plugin.runner import Runner, Task
from napari_egomotion.plugin.show import Stabilized, prepare_stabilized, show_stabilized


class EstimateWidget(Form):
    """Measures the motion of a layer, and shows the result."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._viewer = unproxied(napari_viewer)
        self.picker = StackPicker(self._viewer)
        models = ", ".join(f"{name.lower()} {model}" for name, model in MODEL_OF_PRESET.items())
        self.preset = combo_box(
            label="Preset",
            choices=list(MODEL_OF_PRESET),
            tooltip=tooltip(f"The kind of footage. It sets the model: {models}."),
        )
        self.settings = SettingsFields()
        self.runner = Runner(self._viewer, "Estimate motion", self._task)
        fields = [self.picker.layer, self.picker.axes, self.preset]
        super().__init__([*fields, self.settings.toggle, self.settings.box], self.runner)
        self.picker.layer.changed.connect(self._preselect)
        self.preset.changed.connect(self._set_model)
        self._preselect()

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

    def _task(self) -> Task:
        layer, stack = self.picker.chosen()
        options = self.settings.values()

        def work(progress: Progress) -> tuple[Stabilized, str]:
            motion, warning = estimate_with_warning(stack, progress, options)
            return prepare_stabilized(stack, motion), warning

        def finish(outcome: tuple[Stabilized, str]) -> None:
            result, warning = outcome
            show_stabilized(self._viewer, layer, result)
            self.runner.message.say(warning or result.motion.summary(), alert=bool(warning))

        return Task(layer, work, finish, STARTING)
