"""Layers > Register > Stabilize."""

from pathlib import Path
from typing import Any

from magicgui.widgets import FloatSpinBox, PushButton
from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtWidgets import QFileDialog

from napari_egomotion.files.formats import VIDEO
from napari_egomotion.files.saving import save
from napari_egomotion.files.video.video_writer import QUALITIES
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.fields.annotation_fields import AnnotationFields
from napari_egomotion.plugin.fields.channel_fields import channel_stacks
from napari_egomotion.plugin.fields.form import Form, combo_box
from napari_egomotion.plugin.fields.motion_source import MotionSource
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.job import Progress
from napari_egomotion.plugin.layers.layers import unproxied
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.presets import CORRECTION_OF_PRESET, guess_preset
from napari_egomotion.plugin.show import HOW_TO_SAVE, Stabilized, prepare_stabilized, show_channels
from napari_egomotion.render.correction import BORDERS
from napari_egomotion.render.stabilize import stabilize
from napari_egomotion.stacks.stack import Stack


class StabilizeWidget(Form):
    """Applies a motion to any layer that fits, and shows the result or saves it as a video."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._viewer = unproxied(napari_viewer)
        self._destination: Path | None = None
        self.picker = StackPicker(self._viewer)
        self.runner = Runner(self._viewer, "Stabilize", self._task)
        self.picker.layer.changed.connect(self.runner.forget_outcome)
        self.motions = MotionSource(self._viewer, self.picker, self.runner.message)
        self.smooth = FloatSpinBox(
            label="Smooth",
            tooltip=tooltip(
                "The time scale in frames: quicker motion is removed, and slower motion is kept. "
                "0 locks every frame to the reference."
            ),
            min=0.0,
            max=2000.0,
            step=1.0,
        )
        self.smooth.native.setDecimals(1)
        self.smooth.native.setSuffix(" frames")
        self.smooth.native.setSpecialValueText("off: lock to the reference")
        self.border = combo_box(
            label="Border",
            choices=BORDERS,
            tooltip=tooltip(
                "keep leaves the frame's size, with empty edges. crop cuts to what every frame "
                "shows. expand makes room for all that any frame shows. fill takes the empty "
                "edges from neighbouring frames."
            ),
        )
        self.max_crop = FloatSpinBox(
            label="Max crop",
            tooltip=tooltip(
                "The share of the width and of the height that crop may remove. Smoothing eases "
                "off to stay within it. 1 sets no limit."
            ),
            value=1.0,
            min=0.0,
            max=1.0,
            step=0.01,
            enabled=False,
        )
        self.max_crop.native.setDecimals(3)
        self.interpolation = combo_box(
            label="Interpolation",
            choices=["nearest", "linear", "cubic"],
            value="cubic",
            tooltip=tooltip("nearest makes no new values, linear is smooth, cubic is sharpest."),
        )
        self.quality = combo_box(
            label="MP4 quality",
            choices=list(QUALITIES),
            value="high",
            tooltip=tooltip("Each step up makes the file about twice as large."),
        )
        self.save_button = PushButton(
            text="Save as MP4…",
            tooltip=tooltip("Stabilize with these options into a video, with the source's sound."),
        )
        self.runner.add_button(self.save_button)
        inputs = [self.picker.layer, self.picker.axes, *self.motions.fields]
        options = [self.smooth, self.border, self.max_crop, self.interpolation, self.quality]
        self.annotations = AnnotationFields(self._viewer, self.picker, self.runner.message)
        super().__init__([*inputs, *options, *self.annotations.fields], self.runner)
        self.border.changed.connect(self._enable_max_crop)
        self.save_button.clicked.connect(self._save)
        self.picker.layer.changed.connect(self._preselect)
        self._preset: str | None = None
        self._preselect()

    def _preselect(self) -> None:
        layer = self.picker.layer.value
        # Another layer of the same kind, such as a second channel, keeps the user's options.
        if layer is not None and (preset := guess_preset(layer)) != self._preset:
            self._preset, options = preset, CORRECTION_OF_PRESET[preset]
            self.smooth.value = options.get("smooth", 0.0)
            self.border.value = options.get("border", "keep")
            self.max_crop.value = options.get("max_crop", 1.0)

    def _enable_max_crop(self) -> None:
        self.max_crop.enabled = self.border.value == "crop"

    def _options(self) -> dict[str, Any]:
        return {
            "smooth": self.smooth.value or None,
            "border": self.border.value,
            "max_crop": self.max_crop.value if self.border.value == "crop" else None,
            "interpolation": self.interpolation.value,
        }

    def _save(self) -> None:
        if (layer := self.picker.layer.value) is not None:
            name, _ = QFileDialog.getSaveFileName(
                self, "Save as MP4", f"{layer.name} stabilized.mp4", "Video (*.mp4)"
            )
            if not name:
                return
            self._destination = Path(name)
            if self._destination.suffix.lower() not in VIDEO.written_endings:
                self._destination = Path(f"{name}.mp4")
                # The dialog asked about replacing another name.
                if self._destination.exists():
                    self._destination = None
                    self.runner.message.say(
                        f"{name}.mp4 exists. Choose it to replace it.", alert=True
                    )
                    return
        self.runner.button.native.click()

    def _task(self) -> Task:
        destination, self._destination = self._destination, None
        layer, stack = self.picker.chosen()
        if destination is not None:
            return self._saving(layer, stack, destination)
        options, stacks = self._options(), channel_stacks(self._viewer, layer, stack)

        def work(motion: Motion, _: Progress) -> dict[Image, Stabilized]:
            return {x: prepare_stabilized(own, motion, **options) for x, own in stacks.items()}

        def finish(results: dict[Image, Stabilized]) -> str:
            names = [shown.name for shown in show_channels(self._viewer, results)]
            added = f"Added the layer{'s' * (len(names) > 1)} {', '.join(names)}."
            return added if layer.rgb else f"{added} {HOW_TO_SAVE}"

        return self.motions.task(layer, stack, work, finish, "Stabilizing…")

    def _saving(self, layer: Image, stack: Stack, path: Path) -> Task:
        options, quality = self._options(), self.quality.value
        black, white = layer.contrast_limits
        limits = None if layer.rgb else (black, white)

        def work(motion: Motion, progress: Progress) -> None:
            steady = stabilize(stack, motion, **options)
            save(
                path,
                steady,
                like=stack,
                overwrite=True,
                quality=quality,
                limits=limits,
                progress=progress,
            )

        return self.motions.task(
            layer, stack, work, lambda _: f"Wrote {path}.", "Writing the video…"
        )
