"""The fields that choose a stack: a layer, and what its axes mean."""

from typing import TypeGuard

from magicgui.widgets import LineEdit
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_egomotion.files.opening import as_stack
from napari_egomotion.plugin.fields.form import combo_box
from napari_egomotion.plugin.layers.layers import is_output
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.stacks.stack import Stack

_WANTED = "QLineEdit { border: 1px solid #e69f00; }"


def _is_sequence(layer: Layer | None) -> TypeGuard[Image]:
    """A single picture, such as a poster or a mosaic, is not."""
    return isinstance(layer, Image) and layer.ndim > 2


class StackPicker:
    """Two fields, `layer` and `axes`, that follow the viewer's selection."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self.layer = combo_box(
            label="Layer", choices=self._images, tooltip="A time-lapse, a video or a series."
        )
        self.axes = LineEdit(
            label="Axes",
            tooltip=tooltip(
                "One letter for each axis of the layer: T time, Z depth, C channel, Y row, "
                "X column, S colour. Leave it empty unless the grey letters are wrong or missing."
            ),
        )
        self._ambiguous = False
        self.layer.changed.connect(self._describe_axes)
        self.axes.changed.connect(self._flag_axes)
        viewer.layers.selection.events.active.connect(self._follow_selection)
        if inputs := [layer for _, layer in self._images() if not is_output(layer)]:
            self.layer.value = inputs[-1]
        self._follow_selection()
        self._describe_axes()

    def chosen(self) -> tuple[Image, Stack]:
        layer = self.layer.value
        if layer is None:
            raise ValueError(
                "Open a stack of several frames first, or try File > Open Sample > Egomotion."
            )
        return layer, as_stack(layer, self.axes.value.strip() or None)

    def _images(self, _: object = None) -> list[tuple[str, Image]]:
        return [(layer.name, layer) for layer in self._viewer.layers if _is_sequence(layer)]

    def _follow_selection(self) -> None:
        layer = self._viewer.layers.selection.active
        # napari selects each new output, but the next run is meant for the same input.
        if _is_sequence(layer) and not is_output(layer):
            self.layer.reset_choices()
            self.layer.value = layer

    def _describe_axes(self) -> None:
        layer, guess = self.layer.value, ""
        self._ambiguous = False
        if layer is not None:
            try:
                guess = as_stack(layer).axes
            except ValueError:
                guess = " × ".join(map(str, layer.data.shape)) + "?"
                self._ambiguous = layer.ndim > 3
        self.axes.native.setPlaceholderText(guess)
        known = layer.metadata.get("axes") if layer is not None else None
        self.axes.value = known if isinstance(known, str) and known != guess else ""
        self._flag_axes()

    def _flag_axes(self) -> None:
        wanted = self._ambiguous and not self.axes.value.strip()
        self.axes.native.setStyleSheet(_WANTED if wanted else "")
