"""The frame of every widget: magicgui fields that scroll, above a button that stays in view."""

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit, PushButton, Widget
from qtpy.QtCore import QEvent, QSize, Qt, QTimer
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import (
    QComboBox,
    QDockWidget,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QMainWindow,
    QScrollArea,
    QScrollBar,
    QSizePolicy,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

_NAME_LETTERS = 18


def combo_box(**options: Any) -> ComboBox:
    """A drop-down list. Fixed choices are never cut, and long names do not widen the dock."""
    box, policies = ComboBox(**options), QComboBox.SizeAdjustPolicy
    if callable(options["choices"]):
        box.native.setSizeAdjustPolicy(policies.AdjustToMinimumContentsLengthWithIcon)
        box.native.setMinimumContentsLength(_NAME_LETTERS)
    else:
        box.native.setSizeAdjustPolicy(policies.AdjustToContents)
    return box


def check_box(**options: Any) -> CheckBox:
    """A box without a text of its own, as its row has the label."""
    box = CheckBox(**options)
    box.native.setText("")
    return box


def text_field(placeholder: str, **options: Any) -> LineEdit:
    """A line whose grey `placeholder` says what leaving it empty means."""
    field = LineEdit(**options)
    field.native.setPlaceholderText(placeholder)
    return field


def as_text(value: object) -> str:
    """What a `text_field` shows for a value that may be None."""
    return "" if value is None else str(value)


def number_in(field: LineEdit, kind: type[int] | type[float]) -> Any:
    """The number that was typed, or None if the field is empty."""
    text = field.value.strip()
    try:
        return kind(text) if text else None
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise ValueError(f"{field.label} must be {wanted} or empty, not {text!r}.") from None


def rows(fields: Sequence[Widget | QWidget]) -> QWidget:
    """Fields with their labels. Buttons and plain Qt widgets take a whole row."""
    box = QWidget()
    layout = QFormLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for field in fields:
        if isinstance(field, QWidget):
            layout.addRow(field)
        elif isinstance(field, PushButton):
            layout.addRow(field.native)
        else:
            label = QLabel(field.label)
            label.setToolTip(field.tooltip or "")
            layout.addRow(label, field.native)
    return box


def set_row_visible(field: Widget, visible: bool) -> None:
    """Show or hide a field of `rows`, with its label."""
    layout = field.native.parentWidget().layout()
    if hasattr(layout, "setRowVisible"):
        layout.setRowVisible(field.native, visible)
        return
    # Qt 5 keeps the row's spacing.
    for part in filter(None, (field.native, layout.labelForField(field.native))):
        part.setVisible(visible)


class Fold(QWidget):
    """Fields that few runs need, folded away under a `toggle`."""

    def __init__(self, fields: Sequence[Widget | QWidget]) -> None:
        super().__init__()
        self.fields, self._box = fields, rows(fields)
        self.toggle = QToolButton()
        self.toggle.setCheckable(True)
        self.toggle.toggled.connect(self._unfold)
        self._head = QHBoxLayout()
        self._head.addWidget(self.toggle)
        self._head.addStretch()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addLayout(self._head)
        layout.addWidget(self._box)
        self._unfold(False)

    def add_beside_toggle(self, control: QWidget) -> None:
        self._head.addWidget(control)

    def _unfold(self, unfolded: bool) -> None:
        self._box.setVisible(unfolded)
        self.toggle.setText("▾ Fewer options" if unfolded else "▸ More options")


def dock_of(widget: QWidget | None) -> QDockWidget | None:
    while widget is not None and not isinstance(widget, QDockWidget):
        widget = widget.parentWidget()
    return widget


class Form(QWidget):
    """Several of these open as tabs of one dock area, so the window still fits a low screen."""

    def __init__(self, fields: Sequence[Widget | QWidget], footer: Widget) -> None:
        super().__init__()
        self._area = _SnugScrollArea()
        self.set_fields(fields)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addWidget(self._area)
        layout.addWidget(footer.native)
        layout.addStretch()
        self._is_placed = False
        self._placing = QTimer(self)
        self._placing.setSingleShot(True)
        self._placing.timeout.connect(self._join_tabs)

    def set_fields(self, fields: Sequence[Widget | QWidget]) -> None:
        folded = [inner for field in fields if isinstance(field, Fold) for inner in field.fields]
        self._lists = [field for field in (*fields, *folded) if isinstance(field, ComboBox)]
        self._area.set_content(rows(fields))

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        # Only once, as the user may drag it elsewhere. napari has yet to finish docking it.
        if not self._is_placed:
            self._is_placed = True
            self._placing.start(0)

    def _join_tabs(self) -> None:
        dock = dock_of(self)
        if dock is None or dock.isFloating() or not isinstance(main := dock.parent(), QMainWindow):
            return
        for other in map(dock_of, main.findChildren(Form)):
            if other is None or other is dock or other.isFloating() or not other.isVisible():
                continue
            if main.dockWidgetArea(other) == main.dockWidgetArea(dock):
                main.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
                return

    def reset_choices(self, *_: object) -> None:
        """napari calls this when its layers change."""
        for field in self._lists:
            field.reset_choices()


class _SnugScrollArea(QScrollArea):
    """As tall as its content, where there is room."""

    def __init__(self) -> None:
        super().__init__()
        self._content = QWidget()
        self._bar = QScrollBar()
        self.setVerticalScrollBar(self._bar)
        self.setFrameShape(QScrollArea.Shape.NoFrame)
        self.setWidgetResizable(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)

    def set_content(self, content: QWidget) -> None:
        self._content = content
        self.setWidget(content)

    def sizeHint(self) -> QSize:
        return self._content.sizeHint().grownBy(self.contentsMargins())

    def minimumSizeHint(self) -> QSize:
        width = self._content.minimumSizeHint().width() + self._bar.sizeHint().width()
        return QSize(width, super().minimumSizeHint().height())

    def viewportEvent(self, event: QEvent | None) -> bool:
        if event and event.type() == QEvent.Type.LayoutRequest:
            self.updateGeometry()
        return super().viewportEvent(event)
