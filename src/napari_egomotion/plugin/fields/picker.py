"""The fields that choose a stack: a layer, and what its axes mean."""

import re
from collections.abc import Callable
from typing import TypeGuard

from magicgui.widgets import LineEdit
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_egomotion.files.opening import as_image, as_stack
from napari_egomotion.plugin.fields.form import Fold, combo_box, set_row_visible
from napari_egomotion.plugin.layers.layers import is_output, motion_of
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.stacks.stack import Stack

_WANTED = "QLineEdit { border: 1px solid #e69f00; }"
_WORDS = {
    "T": "time",
    "P": "position",
    "Z": "depth",
    "C": "channel",
    "Y": "y",
    "X": "x",
    "S": "colour",
}
_LETTERS = {word: letter for letter, word in _WORDS.items()} | {"color": "S"}


def _in_words(axes: str) -> str:
    return ", ".join(_WORDS.get(letter, letter) for letter in axes)


def _in_letters(text: str) -> str | None:
    """From words such as "time, channel, y, x", or from the letters themselves."""
    words = re.findall(r"[^\s,]+", text.lower())
    for word in words:
        if word not in _LETTERS and not set(word.upper()) <= set(_WORDS):
            raise ValueError(f"Axes takes the words {_in_words(''.join(_WORDS))}, not {word!r}.")
    return "".join(_LETTERS.get(word, word.upper()) for word in words) or None


def _is_sequence(layer: Layer | None) -> TypeGuard[Image]:
    """A single picture, such as a poster or a mosaic, is not."""
    return isinstance(layer, Image) and layer.ndim > 2


def _along_of(layer: Image) -> str:
    motion = motion_of(layer)
    return motion.settings.along if motion else "T"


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
                "What each axis of the layer is, in order: time, position, depth, channel, y, x "
                "or colour, or their letters T, P, Z, C, Y, X and S. Leave it empty if the grey "
                "words are right."
            ),
        )
        self.layer.native.setPlaceholderText("open a stack of frames")
        #: The axis that moves in a layer.
        self.along: Callable[[Image], str] = _along_of
        self._ambiguous = False
        self._more: Fold | None = None
        self.fields = [self.layer, self.axes]
        self.layer.changed.connect(self._describe_axes)
        self.axes.changed.connect(self._flag_axes)
        viewer.layers.selection.events.active.connect(self._follow_selection)
        if inputs := [layer for _, layer in self._images() if not is_output(layer)]:
            self.layer.value = inputs[-1]
        self._follow_selection()
        self._describe_axes()

    def connect(self, more: Fold) -> None:
        """Once the fields are in their form: show the axes only with `more`, or if they matter."""
        self._more = more
        more.toggle.toggled.connect(lambda: self._flag_axes())
        self._flag_axes()

    def chosen(self) -> tuple[Image, Stack]:
        layer = self.layer.value
        if layer is None:
            raise ValueError(
                "Open a stack of several frames first, or try File > Open Sample > Egomotion."
            )
        axes = _in_letters(self.axes.value)
        try:
            return layer, as_stack(layer, axes, along=self.along(layer))
        except ValueError as error:
            if axes or not self._ambiguous:
                raise
            example = _in_words("TZC"[: layer.ndim - 2] + "YX" + "S" * layer.rgb)
            raise ValueError(
                f"The axes of {layer.name} are ambiguous. Under Axes, say what they are, such as: "
                f"{example}."
            ) from error

    def may_have(self, letter: str) -> bool:
        try:
            return letter in self.chosen()[1].axes
        except ValueError:
            return True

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
                guess = as_image(layer).axes
            except ValueError:
                guess = " × ".join(map(str, layer.data.shape)) + "?"
                self._ambiguous = layer.ndim > 3
        self.axes.native.setPlaceholderText(guess if guess.endswith("?") else _in_words(guess))
        known = layer.metadata.get("axes") if layer is not None else None
        self.axes.value = _in_words(known) if isinstance(known, str) and known != guess else ""
        self._flag_axes()

    def _flag_axes(self) -> None:
        wanted = self._ambiguous and not self.axes.value.strip()
        self.axes.native.setStyleSheet(_WANTED if wanted else "")
        if self._more is not None:
            matters = self._ambiguous or self.axes.native.hasFocus() or bool(self.axes.value)
            set_row_visible(self.axes, matters or self._more.toggle.isChecked())
