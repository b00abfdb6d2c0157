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
    QLabel,
    QMainWindow,
    QScrollArea,
    QScrollBar,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)


def combo_box(**options: Any) -> ComboBox:
    """A drop-down list whose long entries do not widen the dock."""
    box = ComboBox(**options)
    box.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.native.setMinimumContentsLength(12)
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
    field.native.setVisible(visible)
    field.native.parentWidget().layout().labelForField(field.native).setVisible(visible)


def dock_of(widget: QWidget | None) -> QDockWidget | None:
    while widget is not None and not isinstance(widget, QDockWidget):
        widget = widget.parentWidget()
    return widget


class Form(QWidget):
    """Several of these open as tabs of one dock area, so the window still fits a low screen."""

    def __init__(self, fields: Sequence[Widget | QWidget], footer: Widget) -> None:
        super().__init__()
        self._lists = [field for field in fields if isinstance(field, ComboBox)]
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addWidget(_SnugScrollArea(rows(fields)))
        layout.addWidget(footer.native)
        layout.addStretch()
        self._is_placed = False
        self._placing = QTimer(self)
        self._placing.setSingleShot(True)
        self._placing.timeout.connect(self._join_tabs)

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

    def __init__(self, content: QWidget) -> None:
        super().__init__()
        self._content = content
        self._bar = QScrollBar()
        self.setVerticalScrollBar(self._bar)
        self.setFrameShape(QScrollArea.Shape.NoFrame)
        self.setWidgetResizable(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)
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
