"""Form fields for the options of an estimate, built from `Settings`."""

from dataclasses import Field, fields
from typing import Any, get_args, get_type_hints

from magicgui.widgets import LineEdit, Widget

from napari_egomotion.motion.settings import Settings
from napari_egomotion.plugin.fields.form import (
    as_text,
    check_box,
    combo_box,
    number_in,
    text_field,
)
from napari_egomotion.plugin.message import tooltip

# A user's words, where an option's own name does not explain itself.
_LABELS = {
    "against": "Compare with",
    "axial": "Drift along Z",
    "engine": "Solver",
    "fixed_pattern": "Ignore dust",
    "mask_follows": "Mask stays",
    "max_shift": "Largest step",
    "reference": "Reference",
}
_CHOICES = {
    "previous": "the previous frame",
    "reference": "the reference frame",
    "template": "the mean of all frames",
    "sensor": "in place",
    "sample": "on the sample",
    "numba": "fast (compiled)",
    "skimage": "plain (slow)",
}
_WHEN_EMPTY = {"max_shift": "any, or in pixels", "reference": "first usable frame"}


class SettingsFields:
    """One field for each option. The channel has none, as its choices depend on the layer."""

    def __init__(self) -> None:
        self._kinds = {
            name: get_args(hint) or (hint,) for name, hint in get_type_hints(Settings).items()
        }
        self.fields: dict[str, Any] = {
            option.name: self._field(option)
            for option in fields(Settings)
            if option.name != "channel"
        }

    def put(self, options: dict[str, Any]) -> None:
        """Fill the fields. An option that is not given gets its default."""
        defaults = Settings()
        for name, field in self.fields.items():
            value = options.get(name, getattr(defaults, name))
            field.value = as_text(value) if isinstance(field, LineEdit) else value

    def values(self) -> dict[str, Any]:
        """Keyword arguments for `Settings`. An empty field is left out."""
        return {
            field.name: self._parse(field) if isinstance(field, LineEdit) else field.value
            for field in self.fields.values()
            if str(field.value).strip()
        }

    def _field(self, option: Field) -> Widget:
        common: dict[str, Any] = {
            "name": option.name,
            "label": _LABELS.get(option.name, option.name.replace("_", " ").capitalize()),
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
