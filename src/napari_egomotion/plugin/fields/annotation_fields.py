"""The part of the Stabilize widget that moves annotations."""

from magicgui.widgets import PushButton
from napari.components import ViewerModel
from napari.layers import Layer

from napari_egomotion.plugin.background import explain
from napari_egomotion.plugin.fields.form import combo_box, set_row_visible
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.layers.annotations import (
    ANNOTATIONS,
    show_annotations,
    stabilized_layer,
)
from napari_egomotion.plugin.layers.layers import is_made_from
from napari_egomotion.plugin.message import Message, tooltip


class AnnotationFields:
    """A `layer` and two buttons. They use the stabilized layer on show, so they always match it."""

    def __init__(self, viewer: ViewerModel, picker: StackPicker, message: Message) -> None:
        self._viewer, self._picker, self._message = viewer, picker, message
        self.layer = combo_box(
            label="Annotations",
            choices=self._choices,
            tooltip=tooltip("A Labels, Points, Shapes or Tracks layer."),
        )
        self.forward_button = PushButton(
            text="Move to stabilized",
            tooltip=tooltip("Copy what was drawn on the original onto the stabilized layer."),
        )
        self.back_button = PushButton(
            text="Move back to original",
            tooltip=tooltip("Copy what was drawn on the stabilized layer onto the original."),
        )
        self.fields = [self.layer, self.forward_button, self.back_button]
        self.forward_button.clicked.connect(lambda: self._move(back=False))
        self.back_button.clicked.connect(lambda: self._move(back=True))
        viewer.layers.selection.events.active.connect(self._follow_selection)
        self._follow_selection()

    def refresh(self) -> None:
        """Show the fields if there are annotations, once they are in their form."""
        for field in self.fields:
            set_row_visible(field, bool(self._choices()))

    def _choices(self, _: object = None) -> list[tuple[str, Layer]]:
        return [(x.name, x) for x in self._viewer.layers if isinstance(x, ANNOTATIONS)]

    def _follow_selection(self) -> None:
        if isinstance(layer := self._viewer.layers.selection.active, ANNOTATIONS):
            self.layer.reset_choices()
            self.layer.value = layer

    def _move(self, back: bool) -> None:
        layer, image = self.layer.value, self._picker.layer.value
        stabilized = image and stabilized_layer(
            self._viewer, lambda x: x is image or is_made_from(x, image)
        )
        try:
            if layer is None:
                raise ValueError("Add a Labels, Points, Shapes or Tracks layer first.")
            if stabilized is None:
                raise ValueError("Press Stabilize first: annotations move as that layer did.")
            result = show_annotations(self._viewer, layer, stabilized, back)
        except Exception as error:
            self._message.say(explain(error), alert=True)
        else:
            how = "undoing" if back else "to match"
            self._message.say(f"Added the layer {result.name}, {how} {stabilized.name}.")
