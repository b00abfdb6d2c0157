"""Form fields for the options of an estimate, built from `Settings`."""

import re
from dataclasses import Field, fields
from typing import Any, get_args, get_type_hints

from magicgui.widgets import LineEdit, Widget
from napari.layers import Image

from napari_egomotion.choices import CAMERA_MODELS, VOLUME_MODELS
from napari_egomotion.files.pictures.exif import equivalent_fov
from napari_egomotion.motion.settings import ANY_ORDER, Settings
from napari_egomotion.plugin.fields.form import (
    Fold,
    as_text,
    check_box,
    combo_box,
    number_in,
    set_row_visible,
    text_field,
)
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.message import label_of, tooltip
from napari_egomotion.stacks.stack import Stack

_CHOICES = {
    "previous": "the previous frame",
    "reference": "the reference frame",
    "template": "the mean of all frames",
    "all": "all, in any order",
    "T": "time",
    "Z": "sections",
    "C": "channels",
    "P": "tiles",
    "sensor": "in place",
    "sample": "on the sample",
    "numba": "fast (compiled)",
    "skimage": "plain (slow)",
}
_NEED_ORDER = ("max_shift", "mask_follows", "fixed_pattern", "nonrigid")
_WHEN_EMPTY = {"max_shift": "any, or in pixels", "reference": "first usable frame"}
LENS_OPTIONS = ("fov", "focal_length")


class SettingsFields:
    """One field for each option. Those that depend on the layer are left to others."""

    def __init__(self) -> None:
        self._kinds = {
            name: get_args(hint) or (hint,) for name, hint in get_type_hints(Settings).items()
        }
        self.fields: dict[str, Any] = {
            option.name: self._field(option)
            for option in fields(Settings)
            if option.name not in ("channel", "layout", "control_points")
        }
        self._before_survey: str | None = None
        self.fields["model"].changed.connect(self._follow_model)
        self.fields["against"].changed.connect(self._grey_out)

    def put(self, options: dict[str, Any]) -> None:
        """Fill the fields. An option that is not given gets its default."""
        defaults = Settings()
        for name, field in self.fields.items():
            value = options.get(name, getattr(defaults, name))
            field.value = as_text(value) if isinstance(field, LineEdit) else value

    def values(self) -> dict[str, Any]:
        """Keyword arguments for `Settings`. An empty or greyed field is left out."""
        return {
            field.name: self._parse(field) if isinstance(field, LineEdit) else field.value
            for field in self.fields.values()
            if str(field.value).strip() and field.name not in self._unused()
        }

    def _unused(self) -> tuple[str, ...]:
        if self.fields["model"].value in ANY_ORDER:
            return ("against", *_NEED_ORDER)
        if self.fields["against"].value == "all":
            return _NEED_ORDER
        return (
            ("nonrigid",) if self.fields["model"].value in (*CAMERA_MODELS, *VOLUME_MODELS) else ()
        )

    def _follow_model(self) -> None:
        against = self.fields["against"]
        if self.fields["model"].value in ANY_ORDER:
            self._before_survey, against.value = self._before_survey or against.value, "all"
        elif self._before_survey:
            against.value, self._before_survey = self._before_survey, None
        self._grey_out()

    def _grey_out(self) -> None:
        for name in ("against", *_NEED_ORDER):
            self.fields[name].enabled = name not in self._unused()

    def _field(self, option: Field) -> Widget:
        common: dict[str, Any] = {
            "name": option.name,
            "label": label_of(option.name),
            "tooltip": tooltip(option.metadata["help"]),
        }
        if choices := option.metadata["choices"]:
            worded = [(_CHOICES.get(choice, choice), choice) for choice in choices]
            return combo_box(choices=worded, value=option.default, **common)
        if bool in self._kinds[option.name]:
            return check_box(value=bool(option.default), **common)
        empty = _WHEN_EMPTY.get(option.name, "default")
        return text_field(empty if option.default is None else f"{option.default}", **common)

    def _parse(self, field: LineEdit) -> Any:
        return number_in(field, float if float in self._kinds[field.name] else int)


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
