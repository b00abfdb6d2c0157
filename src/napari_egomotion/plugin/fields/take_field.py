"""The button that makes a layer of some of the frames."""

from collections.abc import Callable

from magicgui.widgets import PushButton
from napari.components import ViewerModel
from qtpy.QtWidgets import QInputDialog

from napari_egomotion.choices import parse_take
from napari_egomotion.files.opening import unmoved
from napari_egomotion.plugin.fields.channel_fields import channel_stacks
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.layers.layers import LOOK, placement
from napari_egomotion.stacks.taking import taken


class TakeField:
    """A layer of its own serves every widget, and its slider counts as the table does."""

    def __init__(self, viewer: ViewerModel, picker: StackPicker, say: Callable[..., None]) -> None:
        self._viewer, self._picker, self._say = viewer, picker, say
        self.button = PushButton(
            text="Take some frames…", tooltip="Add a layer with a range of frames, or every nth."
        )
        self.button.clicked.connect(self._press)

    def _press(self) -> None:
        try:
            self._take()
        except ValueError as error:
            self._say(str(error), alert=True)

    def _take(self) -> None:
        layer, stack = self._picker.chosen()
        text, accepted = QInputDialog.getText(
            self.button.native, "Frames", "start:stop:step", text=f"0:{len(unmoved(stack))}:1"
        )
        if not accepted:
            return
        for source, whole in channel_stacks(self._viewer, layer, stack).items():
            part = taken(unmoved(whole), parse_take(text))
            self._viewer.add_image(
                part.data,
                name=f"{source.name} frames {text.strip().replace(':', '-')}",
                metadata={"stack": part},
                **placement(source),
                **{key: getattr(source, key) for key in LOOK},
            )
            source.visible = False
