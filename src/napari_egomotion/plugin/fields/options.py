"""Form fields for the options of an estimate, built from `Settings`."""

from collections.abc import Collection
from dataclasses import Field, fields
from typing import Any, get_args, get_type_hints

from magicgui.widgets import LineEdit, PushButton, Widget

from napari_egomotion.motion.settings import Settings
from napari_egomotion.plugin.fields.form import (
    check_box,
    combo_box,
    number_in,
    rows,
    text_field,
)
from napari_egomotion.plugin.message import tooltip


class SettingsFields:
    """One field for each option, in a `box` that the button `toggle` folds away.

    The fields named in `apart` are left out of the box, for the owner to place. The channel has
    no field here, as its choices depend on the layer.
    """

    def __init__(self, apart: Collection[str] = ()) -> None:
        self._kinds = {
            name: get_args(hint) or (hint,) for name, hint in get_type_hints(Settings).items()
        }
        self.fields: dict[str, Any] = {
            option.name: self._field(option)
            for option in fields(Settings)
            if option.name != "channel"
        }
        self.box = rows([field for name, field in self.fields.items() if name not in apart])
        self.box.hide()
        self.toggle = PushButton(text="Show options")
        self.toggle.native.setCheckable(True)
        self.toggle.native.toggled.connect(self._unfold)

    def values(self) -> dict[str, Any]:
        """Keyword arguments for `Settings`. An empty field is left out."""
        return {
            field.name: self._parse(field) if isinstance(field, LineEdit) else field.value
            for field in self.fields.values()
            if str(field.value).strip()
        }

    def _unfold(self, unfolded: bool) -> None:
        self.box.setVisible(unfolded)
        self.toggle.text = "Hide options" if unfolded else "Show options"

    def _field(self, option: Field) -> Widget:
        common: dict[str, Any] = {
            "name": option.name,
            "label": option.name.replace("_", " ").capitalize(),
            "tooltip": tooltip(option.metadata["help"]),
        }
        if choices := option.metadata["choices"]:
            return combo_box(choices=choices, value=option.default, **common)
        if bool in self._kinds[option.name]:
            return check_box(value=bool(option.default), **common)
        return text_field("default" if option.default is None else f"{option.default}", **common)

    def _parse(self, field: LineEdit) -> Any:
        return number_in(field, float if float in self._kinds[field.name] else int)
