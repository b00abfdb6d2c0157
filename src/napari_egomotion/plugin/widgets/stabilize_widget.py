"""Layers > Register > Stabilize."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.widgets import FileEdit, FloatSpinBox, PushButton
from napari.components import ViewerModel
from napari.layers import Image

from napari_egomotion.choices import BORDERS, METHODS
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.background import Progress
from napari_egomotion.plugin.fields.annotation_fields import AnnotationFields
from napari_egomotion.plugin.fields.form import combo_box, set_row_visible
from napari_egomotion.plugin.fields.motion_source import MotionSource
from napari_egomotion.plugin.fields.runner import Task
from napari_egomotion.plugin.layers.layers import add_output
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.presets import CORRECTION_OF_PRESET, guess_preset
from napari_egomotion.plugin.results.origin import with_origin
from napari_egomotion.plugin.results.outcome import Made
from napari_egomotion.plugin.show import Stabilized, prepare_stabilized, show_channels
from napari_egomotion.plugin.widgets.run_form import RunForm
from napari_egomotion.render.correction import correction
from napari_egomotion.render.project import project
from napari_egomotion.render.stabilize import first_pixel
from napari_egomotion.runs.run_settings import RunSettings

_BORDERS = {
    "keep": "keep, with empty edges",
    "crop": "crop empty edges",
    "expand": "expand to show all",
    "fill": "fill from other frames",
}


class StabilizeWidget(RunForm):
    """Applies a motion to any layer that fits."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer, "Stabilize")
        self.motions = MotionSource(self._viewer, self.picker, self.runner.message, stabilizes=True)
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
        self.smooth.native.setSpecialValueText("off: hold still")
        self.border = combo_box(
            label="Border",
            choices=[(_BORDERS.get(border, border), border) for border in BORDERS],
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
        )
        self.max_crop.native.setDecimals(3)
        self.interpolation = combo_box(
            label="Interpolation",
            choices=["nearest", "linear", "cubic"],
            value="cubic",
            tooltip=tooltip("nearest makes no new values, linear is smooth, cubic is sharpest."),
        )
        self.channels = FileEdit(
            label="Channels",
            filter="*.json",
            tooltip=tooltip(
                "A motion file that was estimated along the channels, such as of beads. It is "
                "applied together with the drift."
            ),
        )
        self.method = combo_box(
            label="Projection", choices=METHODS, tooltip="How the aligned frames are combined."
        )
        self.project = PushButton(
            text="Add projection",
            tooltip=tooltip(
                "One picture from all frames, held still and interpolated linearly, without empty "
                "edges and flagged frames."
            ),
        )
        self.project.clicked.connect(lambda: self.runner.start_if_idle(self._projecting))
        self.annotations = AnnotationFields(self._viewer, self.picker, self.runner.message)
        self.lay_out(
            [
                self.motions.choice,
                self.motions.track,
                self.smooth,
                self.border,
                self.max_crop,
                *self.annotations.fields,
            ],
            more=[
                self.interpolation,
                self.channels,
                self.method,
                self.project,
                self.motions.load_button,
            ],
        )
        self.border.changed.connect(self._refresh)
        self.picker.layer.changed.connect(self._preselect)
        self.motions.choice.changed.connect(self.motions.offer_track)
        self.motions.offer_track()
        self._preset: str | None = None
        self._preselect()

    def run_settings(self) -> RunSettings:
        limited = self.border.value == "crop" and self.max_crop.value < 1
        options = {
            "smooth": self.smooth.value or None,
            "border": self.border.value,
            "max_crop": self.max_crop.value if limited else None,
            "interpolation": self.interpolation.value,
        }
        if typed := self.channels.line_edit.value.strip():
            options["channels"] = Path(typed).expanduser().absolute()
        run = replace(self.motions.measuring(), render="stabilize", options=options)
        return with_origin(run, *self._chosen())

    def _put(self, run: RunSettings) -> None:
        self.motions.put(run)
        self._put_options(self._options_for("stabilize", run))

    def _put_options(self, options: Mapping[str, Any]) -> None:
        self.smooth.value = options.get("smooth") or 0.0
        self.border.value = options.get("border", "keep")
        self.max_crop.value = 1.0 if options.get("max_crop") is None else options["max_crop"]
        self.interpolation.value = options.get("interpolation", "cubic")
        self.channels.line_edit.value = str(options.get("channels") or "")

    def _refresh(self) -> None:
        set_row_visible(self.max_crop, self.border.value == "crop")
        self.annotations.refresh()

    def _preselect(self) -> None:
        layer = self.picker.layer.value
        # Another layer of the same kind, such as a second channel, keeps the user's options.
        if layer is not None and (preset := guess_preset(layer)) != self._preset:
            self._preset = preset
            self._put_options(CORRECTION_OF_PRESET[preset])

    def _task(self) -> Task:
        (layer, stacks), run = self._chosen(), self.run_settings()

        def work(motion: Motion, _: Progress) -> dict[Image, Stabilized]:
            return {x: prepare_stabilized(own, motion, **run.options) for x, own in stacks.items()}

        def finish(results: dict[Image, Stabilized], remarks: str) -> None:
            self.outcome.announce(Made(show_channels(self._viewer, results, run), stacks, remarks))

        return self.motions.task(layer, stacks, work, finish, "Stabilizing…")

    def _projecting(self) -> Task:
        (layer, stacks), method = self._chosen(), self.method.value
        given = self.run_settings().options
        # Other frames fill a projection's edges anyway.
        border, channels = given["border"].replace("fill", "keep"), given.get("channels")

        def work(motion: Motion, progress: Progress) -> list[tuple[Any, ...]]:
            applied = correction(motion, border=border, channels=channels)
            options = {"method": method, "border": border, "channels": channels}
            return [
                (
                    x,
                    project(own, motion, progress=progress, **options),
                    first_pixel(own, motion, applied),
                )
                for x, own in stacks.items()
            ]

        def finish(results: list[tuple[Any, ...]], remarks: str) -> None:
            for source, data, origin in results:
                names = stacks[source].axes
                axes = [k for k in range(source.ndim) if names[k] != "T"]
                name, held = f"{source.name} {method}", {"axes": names.replace("T", "")}
                added = add_output(
                    self._viewer, source, data, name=name, origin=origin, axes=axes, metadata=held
                )
                if method == "sum":
                    added.reset_contrast_limits_range()
                    added.reset_contrast_limits()
            said = f"Added the {method} of the frames, held still and interpolated linearly."
            self.runner.message.say(f"{said} {remarks}".strip(), alert=bool(remarks))

        return self.motions.task(layer, stacks, work, finish, "Projecting…")
