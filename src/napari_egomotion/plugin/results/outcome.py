"""Keeping a widget's message true to what it made."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import QObject, QTimer, Signal

from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.verdict_text import headline, verdict
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.fields.runner import Runner
from napari_egomotion.plugin.layers.following import is_out_of_date
from napari_egomotion.stacks.stack import Stack

# An edit changes a layer's metadata, for which napari has no event.
_WATCH_MS = 150


@dataclass(frozen=True)
class Made:
    """`layers` holds one result for each channel, and `stacks` what they were made from."""

    layers: list[Image]
    stacks: dict[Image, Stack]
    #: The warnings of the run. They hold until the motion is edited.
    remarks: str = ""
    #: A sentence on a layer as it is now.
    describe: Callable[[Image], str] = lambda _: ""

    @property
    def motion(self) -> Motion:
        """That which the layers show."""
        metadata = self.layers[0].metadata
        motion: Motion = metadata.get("applied_motion", metadata["motion"])
        return motion

    @property
    def smooth(self) -> float | None:
        run = self.layers[0].metadata.get("run")
        return run.geometry().get("smooth") if run else None

    def message(self, *, edited: bool) -> tuple[str, bool]:
        """The text, and whether it is a warning."""
        layer, stack, motion = self.layers[0], next(iter(self.stacks.values())), self.motion
        kept = None
        if "applied_motion" in layer.metadata:
            rows, columns = (layer.data.shape[stack.axes.index(axis)] for axis in "YX")
            kept = rows, columns
        judged = verdict(motion, stack=stack, kept_shape=kept, smooth=self.smooth)
        # The verdict has taken the place of the summary.
        remarks = "" if edited else self.remarks.replace(motion.summary(), "").strip()
        channels = f"It is applied to {len(self.layers)} channels." * (len(self.layers) > 1)
        sentences = [judged.text, channels, self.describe(layer), remarks]
        return " ".join(filter(None, sentences)), judged.alert or bool(remarks)


class Outcome(QObject):
    """The last run of a widget, for as long as one of its layers is in the viewer."""

    changed = Signal()

    def __init__(self, viewer: ViewerModel, picker: StackPicker, runner: Runner) -> None:
        super().__init__(runner.native)
        self._viewer, self._picker, self._runner = viewer, picker, runner
        self._made: Made | None = None
        self._first: Motion | None = None
        self._said: object = None
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._watch)
        picker.layer.changed.connect(self._follow_picker)

    @property
    def made(self) -> Made | None:
        """The run's remaining layers, unless the widget has turned to another film."""
        if (made := self._made) is None:
            return None
        chosen = self._picker.layer.value
        layers = [layer for layer in made.layers if layer in self._viewer.layers]
        left = any(source in self._viewer.layers for source in made.stacks)
        elsewhere = left and chosen not in made.stacks and chosen not in layers
        return replace(made, layers=layers) if layers and not elsewhere else None

    @property
    def out_of_date(self) -> bool:
        return self.made is not None and any(map(is_out_of_date, self.made.layers))

    def announce(self, made: Made) -> None:
        self._made, self._first = made, made.motion
        self._say()
        self._timer.start(_WATCH_MS)

    def _state(self) -> object:
        made = self.made
        return made and (id(made.motion), len(made.layers), self.out_of_date)

    def _watch(self) -> None:
        if not self._runner.running and self._state() != self._said:
            self._say()
        if self._made and not any(layer in self._viewer.layers for layer in self._made.layers):
            self._made = self._first = None
            self._timer.stop()
            self.changed.emit()

    def _follow_picker(self) -> None:
        if not self._runner.running:
            self._say()

    def _say(self) -> None:
        self._said = self._state()
        line = None
        if (made := self.made) is None:
            text, alert = "", False
        elif self.out_of_date:
            text, alert = "The result is out of date, as the motion was edited.", True
        else:
            text, alert = made.message(edited=made.motion is not self._first)
            line = headline(made.motion, alert=alert, smooth=made.smooth)
        self._runner.message.say(text, alert=alert, headline=line)
        self.changed.emit()
