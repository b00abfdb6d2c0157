"""The fields that ask for the field of view, where the model has a use for it."""

import re

from napari.layers import Image

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.files.pictures.exif import equivalent_fov
from napari_egomotion.motion.settings import ANY_ORDER
from napari_egomotion.plugin.fields.form import Fold, set_row_visible
from napari_egomotion.plugin.fields.options import SettingsFields
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.stacks.stack import Stack

LENS_OPTIONS = ("fov", "focal_length")


class LensFields:
    """What the user types belongs to one layer. Left empty, the files' own angle counts."""

    def __init__(self, settings: SettingsFields, picker: StackPicker) -> None:
        self.fields = [settings.fields[name] for name in LENS_OPTIONS]
        self._fov, focal_length = self.fields
        focal_length.label = "or focal length"
        focal_length.native.setPlaceholderText("pixels, or such as 28 mm")
        focal_length.tooltip = "In pixels, or the 35 mm equivalent, typed with mm."
        self._model, self._picker = settings.fields["model"], picker
        self._layer: Image | None = None

    def connect(self, more: Fold) -> None:
        """Follow the layer and the model, once the fields are in their form."""
        self._unfolded = more.toggle.isChecked
        more.toggle.toggled.connect(lambda: self._refresh())
        for field in (self._picker.layer, self._picker.axes, self._model):
            field.changed.connect(self._refresh)
        self._refresh()

    def convert(self, stack: Stack) -> None:
        """Turn a 35 mm equivalent into the angle, where the user can see it."""
        typed = re.fullmatch(r"\s*(\d+\.?\d*)\s*mm\s*", self.fields[1].value)
        if typed and float(typed[1]):
            self._fov.value = f"{equivalent_fov(float(typed[1]), stack.frame_shape):.2f}"
            self.fields[1].value = ""

    def _refresh(self) -> None:
        layer = self._picker.layer.value
        if layer != self._layer:
            self._layer = layer
            for field in self.fields:
                field.value = ""
        try:
            stated = self._picker.chosen()[1].fov
        except ValueError:
            stated = None
        self._fov.native.setPlaceholderText(
            f"{stated:.2f}° (from the files)" if stated else "degrees; empty for an estimate"
        )
        camera = self._model.value in (*CAMERA_MODELS, *ANY_ORDER)
        helps = self._model.value == "homography" and self._unfolded()
        # A value that counts is never hidden.
        typed = any(field.value.strip() for field in self.fields)
        for field in self.fields:
            set_row_visible(field, typed or camera or helps)
