"""Where a widget's motion comes from: a layer, a file, or an estimate that is made first."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from magicgui.widgets import PushButton, SpinBox
from napari.components import ViewerModel
from napari.layers import Image, Tracks
from qtpy.QtWidgets import QFileDialog

from napari_egomotion.choices import VOLUME_MODELS
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.models import MODELS
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import PANORAMA, SURVEY, Settings
from napari_egomotion.plugin.background import Progress, explain
from napari_egomotion.plugin.fields.channel_fields import joined
from napari_egomotion.plugin.fields.form import combo_box, set_row_visible
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.fields.runner import Task
from napari_egomotion.plugin.layers.layers import is_output, motion_of
from napari_egomotion.plugin.layers.overlay import overlay
from napari_egomotion.plugin.message import Message, tooltip
from napari_egomotion.plugin.presets import (
    MODEL_OF_PRESET,
    TILES,
    guess_preset,
    has_gps,
    settings_of,
)
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.sequence.stages import measure
from napari_egomotion.solver import status
from napari_egomotion.stacks.stack import Stack, axis_sizes

Result = TypeVar("Result")

_ESTIMATING = "Estimating the motion first…"
_FILES = (
    "Motions (*.json *.csv *.npy);;Table, napari-correct-drift or napari-fast4dreg (*.csv);;"
    "pystackreg (*.npy);;All files (*)"
)


class MotionSource:
    """A `choice` among the motions at hand and the models to estimate, and a `load_button`.

    The choice follows the picker's layer. With `any_order`, it offers a survey and a tile scan too.
    If it `stabilizes`, it offers the models of volumes, and each Tracks layer with a `track`.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        picker: StackPicker,
        message: Message,
        *,
        any_order: bool = False,
        stabilizes: bool = False,
    ) -> None:
        self._new = [
            *MODELS,
            *([SURVEY, PANORAMA, TILES] if any_order else []),
            *VOLUME_MODELS * stabilizes,
        ]
        self._stabilizes = stabilizes
        self._viewer, self._picker, self._message = viewer, picker, message
        self._loaded: dict[Path, Motion] = {}
        self._put: RunSettings | None = None
        self.choice = combo_box(
            label="Motion",
            choices=self._choices,
            tooltip=tooltip(
                "The motion of a layer or of a loaded file, or a model to estimate first. "
                "Estimate motion has more options."
            ),
        )
        self.track = SpinBox(
            label="Track",
            max=2**31 - 1,
            tooltip="The number of the track that stays in the middle.",
        )
        self.load_button = PushButton(text="Load motion…")
        self.load_button.clicked.connect(self._load)
        picker.layer.changed.connect(self._preselect)
        # Other widgets leave a motion on a layer just before they add their result.
        viewer.layers.events.inserted.connect(self._adopt)
        self._seen: Motion | None = None
        self._preselect()

    def chosen(self) -> Motion | None:
        """The chosen motion, or None if it has yet to be estimated."""
        source = self.choice.value
        if isinstance(source, str | RunSettings):
            return None
        if isinstance(source, Tracks):
            return _track_motion(source, self.track.value, *self._picker.chosen())
        return self._loaded[source] if isinstance(source, Path) else motion_of(source)

    def measuring(self) -> RunSettings:
        """How the chosen motion was measured, or will be."""
        source, motion = self.choice.value, self.chosen()
        if source == TILES:
            return RunSettings(estimate=settings_of(TILES))
        if motion is None:
            return (
                RunSettings(estimate=Settings(model=source)) if isinstance(source, str) else source
            )
        if isinstance(source, Tracks):
            return RunSettings(estimate=motion.settings, caveat="The track is not part of it.")
        if isinstance(source, Path):
            return RunSettings(estimate=motion.settings, motion_file=source)
        made = (x.metadata.get("run") for x in self._viewer.layers if motion_of(x) is motion)
        run = next((run for run in made if isinstance(run, RunSettings)), None)
        if run is None:
            run = RunSettings(estimate=motion.settings)
        edited = "The edits of the motion are not part of it." * (motion.unedited is not None)
        return RunSettings(
            estimate=run.estimate, mask=run.mask, motion_file=run.motion_file, caveat=edited
        )

    def put(self, run: RunSettings) -> None:
        """Choose a new estimate with these settings."""
        self._put = RunSettings(estimate=run.estimate, mask=run.mask)
        self.choice.reset_choices()
        self.choice.value = self._put

    def task(
        self,
        layer: Image,
        stacks: dict[Image, Stack],
        work: Callable[[Motion, Progress], Result],
        finish: Callable[[Result, str], None],
        doing: str,
        run: RunSettings | None = None,
    ) -> Task:
        """A task that gets the motion and runs `work`, while the widget says `doing`.

        `stacks` are the channels of `layer`. `finish` gets the result on the main thread, with the
        estimate's warnings. A new motion is measured as in `run`, and left on the layers.
        """
        given, run = self.chosen(), run or self.measuring()
        if given is not None and layer.metadata.get("applied_motion") is given:
            raise ValueError(
                f"This motion was already applied to {layer.name}. Choose the original layer."
            )
        stack = joined(stacks)
        step = _ESTIMATING if given is None else doing

        def both(progress: Progress) -> tuple[Motion, str, Result | ValueError]:
            nonlocal step
            if given is not None:
                return given, "", work(given, progress)
            motion, remarks = measure(stack, run.estimate, run.mask, progress)
            step = doing
            progress(0, 0)
            try:
                return motion, remarks, work(motion, progress)
            except ValueError as refusal:
                # A refused option must not cost the user the estimate.
                return motion, remarks, refusal

        def conclude(outcome: tuple[Motion, str, Result | ValueError]) -> None:
            motion, remarks, result = outcome
            if given is None:
                for channel, own in stacks.items():
                    channel.metadata.update(motion=motion, axes=own.axes)
                self._preselect()
            if isinstance(result, ValueError):
                self._message.say(f"{result} {remarks}".strip(), alert=True)
            else:
                finish(result, remarks)

        return Task(layer, both, conclude, lambda: step)

    def _model(self, layer: Image) -> str:
        preset = guess_preset(layer)
        if preset == TILES and TILES in self._new:
            return TILES
        # A sample knows the model that fits it.
        named = layer.metadata.get("model", MODEL_OF_PRESET[preset])
        # Photographs without GPS may as well be a panorama.
        is_unsure = named == SURVEY and not has_gps(layer)
        return named if named in self._new and not is_unsure else "homography"

    def offer_track(self) -> None:
        source = self.choice.value
        set_row_visible(self.track, isinstance(source, Tracks))
        if isinstance(source, Tracks) and self.track.value not in source.data[:, 0]:
            self.track.value = int(source.data[0, 0])

    def _adopt(self) -> None:
        if motion_of(self._picker.layer.value) is not self._seen:
            self._preselect()

    def _preselect(self) -> None:
        """The layer's own motion, else the chosen one if it fits, else a new estimate."""
        self.choice.reset_choices()
        if (layer := self._picker.layer.value) is None:
            return
        self._seen = motion_of(layer)
        if self._seen and layer in self.choice.choices:
            self.choice.value = layer
        elif not isinstance(self.choice.value, Tracks) and not self._fits(self.chosen()):
            self.choice.value = self._model(layer)

    def _fits(self, motion: Motion | None) -> bool:
        if motion is None:
            return False
        try:
            _, stack = self._picker.chosen()
        except ValueError:
            return True  # The axes are yet to be entered.
        return (len(motion), motion.frame_shape) == (len(stack), stack.frame_shape)

    def _choices(self, _: object = None) -> list[tuple[str, Any]]:
        holders = [layer for layer in self._viewer.layers if motion_of(layer)]
        originals = {id(motion_of(layer)) for layer in holders if not is_output(layer)}
        layers = [
            (f"of {layer.name}", layer)
            for layer in holders
            if not is_output(layer) or id(motion_of(layer)) not in originals
        ]
        files = [(f"{path.name} in {path.parent}", path) for path in self._loaded]
        put = [] if self._put is None else [("new: loaded settings", self._put)]
        tracks = [x for x in self._viewer.layers if isinstance(x, Tracks) and not is_output(x)]
        layers += [(f"a track of {x.name}", x) for x in tracks if self._stabilizes]
        return [*layers, *files, *put, *((f"new: {x.lower()}", x) for x in self._new)]

    def _load(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self.load_button.native, "Load a motion", "", _FILES)
        if not name:
            return
        try:
            # Other tools' files take the frames' size from the chosen layer.
            stack = None if Path(name).suffix.lower() == ".json" else self._picker.chosen()[1]
            motion = self._loaded[Path(name)] = Motion.load(name, stack=stack)
        except (OSError, ValueError) as error:
            self._message.say(explain(error), alert=True)
            return
        self.choice.reset_choices()
        self.choice.value = Path(name)
        self._message.say(motion.summary(), alert=not motion.usable.all())


def _track_motion(tracks: Tracks, number: int, image: Image, stack: Stack) -> Motion:
    """Frames without a point are excluded, and lie between their neighbours."""
    points = tracks.data[tracks.data[:, 0] == number, 1:]
    if not len(points):
        low, high = tracks.data[:, 0].min(), tracks.data[:, 0].max()
        raise ValueError(
            f"{tracks.name} has no track {number}. Its numbers run from {low:g} to {high:g}."
        )
    lying = overlay(tracks, image, stack.axes, {})
    pixels = dict(zip(lying.axes, lying.to_pixels[:-1] @ maps.rays(points).T, strict=True))
    frames, first = np.unique(lying.frames(pixels["T"], len(stack)), return_index=True)
    every = np.arange(len(stack))
    x, y, z = (
        np.interp(every, frames, pixels[axis][first]) - (axis_sizes(stack)[axis] - 1) / 2
        if axis in pixels
        else 0.0 * every
        for axis in "XYZ"
    )
    return Motion(
        np.array([*map(maps.shift, x, y)]),
        stack.frame_shape,
        status=tuple(np.where(np.isin(every, frames), status.OK, status.EXCLUDED)),
        z_shifts=z,
        reference=int(frames[0]),
        settings=Settings(model="translation"),
        times=stack.times,
        pixel_size=stack.pixel_size,
        z_step=stack.z_step,
        unit=stack.unit,
    )
