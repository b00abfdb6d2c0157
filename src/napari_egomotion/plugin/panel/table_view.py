"""The motion table. Cells are formatted only when they are drawn, so its length does not matter."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt, Signal
from qtpy.QtGui import QColor, QKeyEvent, QPainter, QResizeEvent
from qtpy.QtWidgets import (
    QAbstractItemView,
    QHeaderView,
    QLineEdit,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QTableView,
)

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.message import ALERT_COLOUR
from napari_egomotion.solver.status import EXCLUDED, SET

_Role = Qt.ItemDataRole
_ROOT = QModelIndex()
# What must be in view without scrolling: the verdict, then the camera if that was asked for.
_FIRST = ("frame", "status")
_SURVEY = ("file", "easting_m", "northing_m", "height_m", "gps_residual_m")
_CAMERA = (
    "pan_deg", "tilt_deg", "roll_deg", "position_x", "position_y", "position_z",
    "solution", "parallax_px", "theta_deg", "alpha_deg", "beta_deg", "A", "B", "C",
)  # fmt: skip
_SET_COLOUR = QColor(61, 155, 224, 90)
_FIELD_COLOUR = QColor(61, 155, 224, 170)
_TYPE_HERE = "Double-click a cell to correct it."
_STEP = "In the step from the previous frame: "
_MEANINGS = {
    "easting_m": "Of the camera, in the map's coordinate system.",
    "gps_residual_m": "How far the camera lies from its GPS fix, seen from above.",
    "pan_deg": "How far the camera has turned right since the reference frame.",
    "tilt_deg": "How far the camera has turned up since the reference frame.",
    "roll_deg": "How far the camera has rolled clockwise since the reference frame.",
    "position_x": "Right of the reference camera, in units of the scene's depth there.",
    "position_y": "Below the reference camera, in units of the scene's depth there.",
    "position_z": "Ahead of the reference camera, in units of the scene's depth there.",
    "sample_motion_px": "How far the sample's own parts moved since the frame before.",
    "deformation_px": "How far the frame's field moves the typical point, beyond the matrix.",
    "solution": _STEP + "whether the scene was taken for a plane, or given depths.",
    "parallax_px": _STEP + "the motion that one plane leaves unexplained.",
    "theta_deg": _STEP + "which way the optical axis turned. 0 is up, 90 is right.",
    "alpha_deg": _STEP + "how far the optical axis turned.",
    "beta_deg": _STEP + "the roll, clockwise.",
    "A": _STEP + "the camera's travel to the left, in units of the depth.",
    "B": _STEP + "the camera's travel upwards, in units of the depth.",
    "C": _STEP + "the camera's travel backwards, in units of the depth.",
}


class MotionModel(QAbstractTableModel):
    """`motion.table()`, in any order of its rows."""

    #: A function from a motion to the edited one.
    edit_requested = Signal(object)
    refused = Signal(str)

    def __init__(self, motion: Motion) -> None:
        super().__init__()
        self._frames = self._rows = np.arange(len(motion))
        self._flag_colour = QColor(ALERT_COLOUR)
        self._flag_colour.setAlpha(90)
        self._read(motion)

    def replace_motion(self, motion: Motion) -> bool:
        """Show an edited motion with the rows where they are, unless its columns differ."""
        if set(motion.table()) != set(self._names):
            return False
        self._read(motion)
        # For a range of cells Qt repaints the view, and asks only for those in it.
        self.dataChanged.emit(self.index(0, 0), self.index(len(motion) - 1, len(self._names) - 1))
        return True

    def _read(self, motion: Motion) -> None:
        table = motion.table()
        first = _FIRST + _SURVEY + (_CAMERA if motion.settings.model in CAMERA_MODELS else ())
        self._names = [name for name in dict.fromkeys([*first, *table.columns]) if name in table]
        self._columns = [table[name].to_numpy() for name in self._names]
        self._usable, self._status = motion.usable, motion.status
        self._editable = _editable_columns(motion)

    def frame_at(self, row: int) -> int:
        return int(self._frames[row])

    def row_of(self, frame: int) -> int:
        return int(self._rows[frame])

    def rowCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self._frames)

    def columnCount(self, parent: QModelIndex = _ROOT) -> int:
        return 0 if parent.isValid() else len(self._names)

    def headerData(self, section: int, orientation: Any, role: int = _Role.DisplayRole) -> Any:
        if orientation != Qt.Orientation.Horizontal:
            return None
        name = self._names[section]
        if role == _Role.ToolTipRole:
            return _TYPE_HERE if name in self._editable else _MEANINGS.get(name)
        return name if role == _Role.DisplayRole else None

    def data(self, index: QModelIndex, role: int = _Role.DisplayRole) -> Any:
        frame = self._frames[index.row()]
        value = self._columns[index.column()][frame]
        if role in (_Role.DisplayRole, _Role.EditRole):
            return _cell_text(value)
        if role == _Role.ToolTipRole and self._names[index.column()] in self._editable:
            return _TYPE_HERE
        if role == _Role.BackgroundRole and not self._usable[frame]:
            return self._flag_colour
        if role == _Role.BackgroundRole and self._status[frame] == SET:
            return _SET_COLOUR
        if role == _Role.TextAlignmentRole:
            side = (
                Qt.AlignmentFlag.AlignLeft
                if isinstance(value, str)
                else Qt.AlignmentFlag.AlignRight
            )
            return side | Qt.AlignmentFlag.AlignVCenter
        return None

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        flags = super().flags(index)
        is_editable = index.isValid() and self._names[index.column()] in self._editable
        return flags | Qt.ItemFlag.ItemIsEditable if is_editable else flags

    def setData(self, index: QModelIndex, value: Any, role: int = _Role.EditRole) -> bool:
        name, text = self._names[index.column()], str(value).strip()
        # A cell that was only opened and closed must not turn a guess into a usable frame.
        if role != _Role.EditRole or name not in self._editable or text in ("", self.data(index)):
            return False
        try:
            number = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            self.refused.emit(f"{name} must be a number such as -1.5, not {text!r}.")
            return False
        option, step = self._editable[name]
        typed: dict[str, Any] = {"frame": self.frame_at(index.row()), option: number / step}
        self.edit_requested.emit(partial(Motion.corrected, **typed))
        return True

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        values = self._columns[column]
        if values.dtype == object:
            ranks = {word: rank for rank, word in enumerate(sorted(set(values)))}
            values = np.array([ranks[word] for word in values])
        # Negating keeps ties in time order, and empty cells last.
        keys = values.astype(float) * (1 if order == Qt.SortOrder.AscendingOrder else -1)
        self.layoutAboutToBeChanged.emit()
        held = self.persistentIndexList()
        frames = [self.frame_at(index.row()) for index in held]
        self._frames = np.argsort(keys, kind="stable")
        self._rows = np.argsort(self._frames)
        for index, frame in zip(held, frames, strict=True):
            self.changePersistentIndex(index, self.index(self.row_of(frame), index.column()))
        self.layoutChanged.emit()


def _editable_columns(motion: Motion) -> dict[str, tuple[str, float]]:
    """For each column, its option of `Motion.corrected` and how much one of that is here."""
    height, width = motion.pixel_size or (1.0, 1.0)
    steps = {"shift_x": width, "shift_y": height, "shift_z": motion.z_step or 1.0}
    columns = {f"{option}_{motion.unit}": (option, step) for option, step in steps.items()}
    columns |= {f"shift_{axis}_px": (f"shift_{axis}", 1.0) for axis in "xy"}
    columns["shift_z_slices"] = "shift_z", 1.0
    if motion.settings.model != "translation":
        columns["rotation_deg"] = "rotation", 1.0
    return columns


def _cell_text(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:.1e}" if 1e-12 < abs(float(value)) < 1e-4 else f"{value:z.4f}"


class _FieldDelegate(QStyledItemDelegate):
    """Draws the cells that take a value as entry fields."""

    def paint(
        self, painter: QPainter | None, option: QStyleOptionViewItem, index: QModelIndex
    ) -> None:
        super().paint(painter, option, index)
        if painter and index.flags() & Qt.ItemFlag.ItemIsEditable:
            painter.save()
            painter.setPen(_FIELD_COLOUR)
            painter.drawRoundedRect(option.rect.adjusted(1, 1, -2, -2), 2, 2)
            painter.restore()


class MotionTable(QTableView):
    """A sortable table with one current frame."""

    frame_chosen = Signal(int)
    exclusion_requested = Signal()

    def __init__(self, motion: Motion) -> None:
        super().__init__()
        self._model = MotionModel(motion)
        self.setModel(self._model)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setWordWrap(False)
        self.setItemDelegate(_FieldDelegate(self))
        self.edit_requested, self.refused = self._model.edit_requested, self._model.refused
        rows, columns = self.verticalHeader(), self.horizontalHeader()
        selection = self.selectionModel()
        assert rows is not None
        assert columns is not None
        assert selection is not None
        rows.hide()
        rows.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        rows.setDefaultSectionSize(self.fontMetrics().height() + 6)
        columns.setHighlightSections(False)
        columns.setResizeContentsPrecision(50)
        columns.setSortIndicator(0, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(True)
        self.resizeColumnsToContents()
        longest = max({*motion.status, EXCLUDED}, key=len)
        self.setColumnWidth(
            1, max(self.columnWidth(1), self.fontMetrics().horizontalAdvance(f"{longest}    "))
        )
        selection.currentRowChanged.connect(self._announce)

    @property
    def frame(self) -> int | None:
        index = self.currentIndex()
        return self._model.frame_at(index.row()) if index.isValid() else None

    def show_frame(self, frame: int) -> None:
        if frame != self.frame:
            column = max(self.currentIndex().column(), 0)
            self.setCurrentIndex(self._model.index(self._model.row_of(frame), column))

    def replace_motion(self, motion: Motion) -> bool:
        # An earlier edit can arrive while the next is being typed, and Qt would reset that cell.
        editor = self.indexWidget(self.currentIndex())
        typed = editor.text() if isinstance(editor, QLineEdit) and editor.isModified() else None
        replaced = self._model.replace_motion(motion)
        if isinstance(editor, QLineEdit) and typed is not None:
            editor.setText(typed)
            editor.setModified(True)
        return replaced

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        # napari would take these keys for "delete the selected layer".
        if event and event.key() in (Qt.Key.Key_Delete, Qt.Key.Key_Backspace):
            self.exclusion_requested.emit()
            event.accept()
        else:
            super().keyPressEvent(event)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        # A longer message takes a row away.
        self.scrollTo(self.currentIndex())

    def scrollTo(self, index: QModelIndex, hint: Any = QTableView.ScrollHint.EnsureVisible) -> None:
        """Bring the row into view, and leave the columns where the user has put them."""
        bar = self.horizontalScrollBar()
        assert bar is not None
        position = bar.value()
        super().scrollTo(index, hint)
        bar.setValue(position)

    def _announce(self) -> None:
        if self.frame is not None:
            self.frame_chosen.emit(self.frame)
