"""The sentence by which a widget reports to the user."""

import re
from collections.abc import Container
from html import escape
from typing import TYPE_CHECKING

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QLabel, QSizePolicy

if TYPE_CHECKING:
    from napari_egomotion.motion.verdict_text import Headline

#: A red, an amber and a blue that can be read in the dark and the light theme.
ALERT_COLOUR, CHECK_COLOUR, _LINK_COLOUR = "#e8564d", "#c98a12", "#3d96e0"

# A user's words, where an option's own name does not explain itself.
_LABELS = {
    "against": "Compare with",
    "axial": "Drift along Z",
    "engine": "Solver",
    "fixed_pattern": "Ignore dust",
    "fov": "Field of view",
    "mask_follows": "Mask stays",
    "max_shift": "Largest step",
    "nonrigid": "Non-rigid",
}
_OPTIONS = "|".join([*_LABELS, "border", "max_crop", "model", "projection", "viewpoint"])
_KEYWORD = re.compile(rf"(?<!\S)([Pp]ass )?({_OPTIONS})=['\"]?([\w-]+(?:\.\d+)?)['\"]?")


def label_of(option: str) -> str:
    return _LABELS.get(option, option.replace("_", " ").capitalize())


def _in_form_words(text: str) -> str:
    """Remedies are worded for Python: "pass nonrigid=True" is "tick Non-rigid"."""

    def worded(found: re.Match[str]) -> str:
        verb, label, value = found[1], label_of(found[2]), found[3]
        if not verb:
            return label if value == "True" else f"{label} {value}"
        action = f"tick {label}" if value == "True" else f"set {label} to {value}"
        return action[0].upper() + action[1:] if verb[0] == "P" else action

    return _KEYWORD.sub(worded, text)


def tooltip(text: str) -> str:
    """Text that Qt wraps, as it does only with rich text, and in which a name is never markup."""
    return f"<p>{escape(text)}</p>"


class Message(QLabel):
    """Wrapped plain text, which never widens its dock. A verdict folds to its headline."""

    #: An option and its value, as a remedy words them.
    remedy_chosen = Signal(str, str)

    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.PlainText)
        flags = Qt.TextInteractionFlag
        self.setTextInteractionFlags(flags.TextSelectableByMouse | flags.LinksAccessibleByMouse)
        self.linkActivated.connect(self._follow)
        #: The options that a remedy may set.
        self.remedies: Container[str] = ()
        self._said: tuple[str, bool, Headline | None] = "", False, None
        self._is_unfolded = False
        policy = self.sizePolicy()
        policy.setHorizontalPolicy(QSizePolicy.Policy.Ignored)
        self.setSizePolicy(policy)

    def say(self, text: str, *, alert: bool = False, headline: "Headline | None" = None) -> None:
        # With software OpenGL, any repaint draws the whole window again.
        if (text, alert, headline) != self._said:
            self._said = text, alert, headline
            self._show()

    def text(self) -> str:
        """All of it, folded or not."""
        text, alert, _ = self._said
        return _in_form_words(text) if alert else text

    def _show(self) -> None:
        (text, alert, headline), whole = self._said, self.text()
        # A long path has no space to wrap at, so the whole text is kept within reach.
        self.setToolTip(tooltip(whole) if alert or headline else "")
        style = f"QLabel {{ color: {ALERT_COLOUR}; }}" if alert and not headline else ""
        if style != self.styleSheet():
            self.setStyleSheet(style)
        links = [
            _link(f"{option}={value}", _in_form_words(f"Pass {option}={value} and run again"))
            for verb, option, value in dict.fromkeys(_KEYWORD.findall(text))
            if verb and option in self.remedies
        ]
        is_rich = bool(headline or links)
        self.setTextFormat(Qt.TextFormat.RichText if is_rich else Qt.TextFormat.PlainText)
        lines = [escape(whole)] * (self._is_unfolded or not headline)
        if headline:
            line = escape(headline.text)
            if alert:
                colour = CHECK_COLOUR if headline.is_usable else ALERT_COLOUR
                line = f'<span style="color: {colour}">{line}</span>'
            lines.insert(0, f"{line} {_link('', 'Less' if self._is_unfolded else 'Details')}")
        self.setText("<br>".join(lines + links) if is_rich else whole)

    def _follow(self, target: str) -> None:
        option, _, value = target[1:].partition("=")
        if option:
            self.remedy_chosen.emit(option, value)
        else:
            self._is_unfolded = not self._is_unfolded
            self._show()


def _link(target: str, text: str) -> str:
    return f'<a href="#{target}" style="color: {_LINK_COLOUR}">{escape(text)}</a>'
