"""Layers > Register > Stabilize."""

from magicgui.widgets import FloatSpinBox
from napari.components import ViewerModel

from napari_egomotion.plugin.form import Form, combo_box, tooltip
from napari_egomotion.plugin.job import Progress
from napari_egomotion.plugin.layers import unproxied
from napari_egomotion.plugin.motion_picker import MotionPicker
from napari_egomotion.plugin.picker import StackPicker
from napari_egomotion.plugin.runner import Runner, Task
from napari_egomotion.plugin.show import Stabilized, prepare_stabilized, show_stabilized
from napari_egomotion.render.correction import BORDERS


class StabilizeWidget(Form):
    """Applies a motion, estimated or loaded, to any layer that fits."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._viewer = unproxied(napari_viewer)
        self.picker = StackPicker(self._viewer)
        self.runner = Runner(self._viewer, "Stabilize", self._task)
        self.motions = MotionPicker(self._viewer, self.runner.message)
        self.border = combo_box(
            label="Border",
            choices=BORDERS,
            tooltip=tooltip(
                "keep leaves the frame's size, with empty edges. crop cuts to what every frame "
                "shows. expand makes room for all that any frame shows."
            ),
        )
        self.max_crop = FloatSpinBox(
            label="Max crop",
            tooltip=tooltip(
                "The share of the width and of the height that crop may remove. 1 sets no limit."
            ),
            value=1.0,
            min=0.0,
            max=1.0,
            step=0.01,
            enabled=False,
        )
        self.max_crop.native.setDecimals(3)
        self.border.changed.connect(self._enable_max_crop)
        self.interpolation = combo_box(
            label="Interpolation",
            choices=["nearest", "linear", "cubic"],
            value="linear",
            tooltip=tooltip("nearest makes no new values, linear is smooth, cubic is sharpest."),
        )
        inputs = [
            self.picker.layer,
            self.picker.axes,
            self.motions.choice,
            self.motions.load_button,
        ]
        super().__init__([*inputs, self.border, self.max_crop, self.interpolation], self.runner)
        self.picker.layer.changed.connect(self.motions.prefer)
        self.motions.prefer(self.picker.layer.value)

    def _enable_max_crop(self) -> None:
        self.max_crop.enabled = self.border.value == "crop"

    def _task(self) -> Task:
        layer, stack = self.picker.chosen()
        motion = self.motions.chosen()
        if layer.metadata.get("applied_motion") is motion:
            raise ValueError(
                f"This motion was already applied to {layer.name}. Choose the original layer."
            )
        border, interpolation = self.border.value, self.interpolation.value
        max_crop = self.max_crop.value if border == "crop" else None

        def work(_: Progress) -> Stabilized:
            return prepare_stabilized(
                stack, motion, border=border, max_crop=max_crop, interpolation=interpolation
            )

        def finish(result: Stabilized) -> None:
            added = show_stabilized(self._viewer, layer, result)
            self.runner.message.say(f"Added the layer {added.name}.")

        return Task(layer, work, finish)
