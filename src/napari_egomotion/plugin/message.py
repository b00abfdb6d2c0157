"""The sentence by which a widget reports to the user."""

import re
from html import escape

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSizePolicy

#: A red that can be read in the dark and the light theme.
ALERT_COLOUR = "#e8564d"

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
    """Wrapped plain text, which never widens its dock."""

    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = self.sizePolicy()
        policy.setHorizontalPolicy(QSizePolicy.Policy.Ignored)
        self.setSizePolicy(policy)

    def say(self, text: str, *, alert: bool = False) -> None:
        text = _in_form_words(text) if alert else text
        self.setText(text)
        # A long path has no space to wrap at, so the whole text is kept within reach.
        self.setToolTip(tooltip(text) if alert else "")
        self.setStyleSheet(f"QLabel {{ color: {ALERT_COLOUR}; }}" if alert else "")
