"""The sentence by which a widget reports to the user."""

from html import escape

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QSizePolicy

#: A red that can be read in the dark and the light theme.
ALERT_COLOUR = "#e8564d"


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
        self.setText(text)
        # A long path has no space to wrap at, so the whole text is kept within reach.
        self.setToolTip(tooltip(text) if alert else "")
        self.setStyleSheet(f"QLabel {{ color: {ALERT_COLOUR}; }}" if alert else "")
