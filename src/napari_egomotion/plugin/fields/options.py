"""Form fields for the options of an estimate, built from `Settings`."""

from dataclasses import Field, fields
from typing import Any, get_args, get_type_hints

from magicgui.widgets import LineEdit, Widget

from napari_egomotion.choices import CAMERA_MODELS, VOLUME_MODELS
from napari_egomotion.motion.settings import ANY_ORDER, Settings
from napari_egomotion.plugin.fields.form import (
    as_text,
    check_box,
    combo_box,
    number_in,
    text_field,
)
from napari_egomotion.plugin.message import label_of, tooltip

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
