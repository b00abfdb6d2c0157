"""The fields that choose a motion: one that a layer holds, or one from a file."""

from pathlib import Path
from typing import Any

from magicgui.widgets import PushButton
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtWidgets import QFileDialog

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.form import combo_box
from napari_egomotion.plugin.job import explain
from napari_egomotion.plugin.layers import is_output, motion_of
from napari_egomotion.plugin.message import Message


class MotionPicker:
    """A `choice` among the motions at hand, and a `load_button` that adds one."""

    def __init__(self, viewer: ViewerModel, message: Message) -> None:
        self._viewer, self._message = viewer, message
        self._loaded: dict[Path, Motion] = {}
        self.choice = combo_box(
            label="Motion",
            choices=self._choices,
            tooltip="The motion of a layer, or of a file that was loaded.",
        )
        self.load_button = PushButton(text="Load motion…")
        self.load_button.clicked.connect(self._load)

    def chosen(self) -> Motion:
        source = self.choice.value
        motion = self._loaded[source] if isinstance(source, Path) else motion_of(source)
        if motion is None:
            raise ValueError("There is no motion yet. Run Estimate motion, or load a motion file.")
        return motion

    def prefer(self, layer: Layer | None) -> None:
        """Choose the layer's own motion, if it has one."""
        self.choice.reset_choices()
        if motion_of(layer) and layer in self.choice.choices:
            self.choice.value = layer

    def _choices(self, _: object = None) -> list[tuple[str, Any]]:
        holders = [layer for layer in self._viewer.layers if motion_of(layer)]
        originals = {id(motion_of(layer)) for layer in holders if not is_output(layer)}
        layers = [
            (f"of {layer.name}", layer)
            for layer in holders
            if not is_output(layer) or id(motion_of(layer)) not in originals
        ]
        return [*layers, *((f"{path.name} in {path.parent}", path) for path in self._loaded)]

    def _load(self) -> None:
        name, _ = QFileDialog.getOpenFileName(
            self.load_button.native, "Load a motion", "", "Motion (*.json);;All files (*)"
        )
        if not name:
            return
        try:
            motion = self._loaded[Path(name)] = Motion.load(name)
        except (OSError, ValueError) as error:
            self._message.say(explain(error), alert=True)
            return
        self.choice.reset_choices()
        self.choice.value = Path(name)
        self._message.say(motion.summary(), alert=not motion.usable.all())
