"""Panes that zoom and pan together, on a sheet that covers napari's canvas."""

import numpy as np
from qtpy.QtCore import QEvent, QObject, QPointF, QRectF, QSizeF, Qt, Signal
from qtpy.QtGui import QColor, QImage, QMouseEvent, QPainter, QPaintEvent, QWheelEvent
from qtpy.QtWidgets import QWidget

from napari_egomotion.plugin.compare.panes import Pane

_GAP = 4
_MOST_ZOOM = 64
#: A shorter drag, in pixels of the screen, is a click.
_SLIP = 3
_CENTRED = Qt.AlignmentFlag.AlignCenter
_WRAPPED = _CENTRED | Qt.TextFlag.TextWordWrap


def _image(rgb: np.ndarray) -> QImage:
    rows, columns, _ = rgb.shape
    return QImage(rgb.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888).copy()


class PaneView(QWidget):
    """While `movable`, dragging moves the magenta of the one pane over its green."""

    #: To the right and down, in the frame's pixels.
    dragged = Signal(float, float)

    def __init__(self) -> None:
        super().__init__()
        self.panes: list[Pane] = []
        self.hint = ""
        self.movable = False
        #: Where the magenta is drawn, in the frame's pixels, until a picture with it arrives.
        self.offset = QPointF()
        self._images: list[list[QImage]] = []
        self._zoom, self._centre = 1.0, QPointF(0.5, 0.5)
        self._pressed: QPointF | None = None
        self._last = self._drag = QPointF()
        self._is_moving = False
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.resize(800, 450)

    def cover(self, canvas: QWidget) -> None:
        if self.parent() is not canvas:
            self.setParent(canvas)
            canvas.installEventFilter(self)
        self.setGeometry(canvas.rect())

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event and event.type() == QEvent.Type.Resize and isinstance(watched, QWidget):
            self.setGeometry(watched.rect())
        return False

    def show_panes(self, panes: list[Pane], hint: str, *, movable: bool = False) -> None:
        self.panes, self.hint, self.movable, self.offset = panes, hint, movable, QPointF()
        parts = np.array([(0, 1, 0), (1, 0, 1)] if movable else [(1, 1, 1)], np.uint8)
        self._images = [[_image(pane.rgb * part) for part in parts] for pane in panes]
        self.setCursor(Qt.CursorShape.SizeAllCursor if movable else Qt.CursorShape.ArrowCursor)
        self.update()

    def fit(self) -> None:
        self._zoom, self._centre = 1.0, QPointF(0.5, 0.5)
        self.update()

    def place_of(self, number: int) -> QRectF:
        """Where the whole picture of a pane lies in the widget."""
        pane, cell = self.panes[number], self._cell(number)
        size = cell.size()
        if pane.aspect is not None:
            size = QSizeF(pane.rgb.shape[1] * pane.aspect, pane.rgb.shape[0])
            size = size.scaled(cell.size(), Qt.AspectRatioMode.KeepAspectRatio)
        size *= self._zoom
        inset = QPointF(size.width() * self._centre.x(), size.height() * self._centre.y())
        return QRectF(cell.center() - inset, size)

    def _hint_box(self) -> QRectF:
        height = self.fontMetrics().boundingRect(self.rect(), _WRAPPED, self.hint).height() + _GAP
        return QRectF(0, self.height() - height, self.width(), height)

    def _cell(self, number: int) -> QRectF:
        columns = min(len(self.panes), 2)
        width, height = self.width() / columns, self._hint_box().top() * columns / len(self.panes)
        row, column = divmod(number, columns)
        whole = QRectF(column * width, row * height, width, height)
        return whole.adjusted(_GAP, self.fontMetrics().height() + _GAP, -_GAP, 0)

    def _scale(self) -> tuple[float, float]:
        """The screen's pixels in one of the frame's, across and down."""
        place, pane = self.place_of(0), self.panes[0]
        rows, columns, _ = pane.rgb.shape
        return place.width() / (columns * pane.step), place.height() / (rows * pane.step)

    def paintEvent(self, event: QPaintEvent | None) -> None:
        painter = QPainter(self)
        painter.fillRect(self.rect(), QColor("black"))
        painter.setPen(QColor("white"))
        painter.drawText(
            self._hint_box() if self.panes else QRectF(self.rect()), _WRAPPED, self.hint
        )
        line = self.fontMetrics().height() + _GAP
        for number, (pane, images) in enumerate(zip(self.panes, self._images, strict=True)):
            cell, place = self._cell(number), self.place_of(number)
            top = max(cell.top(), place.top()) - line
            painter.drawText(QRectF(cell.left(), top, cell.width(), line), _CENTRED, pane.title)
            painter.save()
            painter.setClipRect(cell)
            shrinks = place.width() < images[0].width()
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, shrinks)
            painter.drawImage(place, images[0])
            if self.movable:
                (across, down), offset = self._scale(), self.offset + self._drag
                painter.setCompositionMode(QPainter.CompositionMode.CompositionMode_Plus)
                moved = place.translated(offset.x() * across, offset.y() * down)
                painter.drawImage(moved, images[1])
            painter.restore()
        painter.end()

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if event and self.panes:
            self._pressed = self._last = event.position()
            self._is_moving = self.movable and event.button() == Qt.MouseButton.LeftButton

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if not (event and self.panes and self._pressed is not None):
            return
        if self._is_moving:
            (across, down), way = self._scale(), event.position() - self._pressed
            self._drag = QPointF(way.x() / across, way.y() / down)
        else:
            self._pan(self._last - event.position())
        self._last = event.position()
        self.update()

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:
        self.mouseMoveEvent(event)
        pressed, drag = self._pressed, self._drag
        self._pressed, self._drag = None, QPointF()
        if pressed is not None and drag and (self._last - pressed).manhattanLength() >= _SLIP:
            self.dragged.emit(drag.x(), drag.y())
        self.update()

    def mouseDoubleClickEvent(self, event: QMouseEvent | None) -> None:
        self.fit()

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if not (event and self.panes):
            return
        cells = map(self._cell, range(len(self.panes)))
        ways = (event.position() - cell.center() for cell in cells)
        way, before = min(ways, key=QPointF.manhattanLength), self._zoom
        self._zoom = min(max(before * 1.25 ** (event.angleDelta().y() / 120), 1), _MOST_ZOOM)
        # What is under the pointer stays there.
        self._pan(way * (self._zoom / before - 1))
        self.update()

    def _pan(self, way: QPointF) -> None:
        place, reach = self.place_of(0), (1 - 1 / self._zoom) / 2
        centre = self._centre + QPointF(way.x() / place.width(), way.y() / place.height())
        self._centre = QPointF(*np.clip([centre.x(), centre.y()], 0.5 - reach, 0.5 + reach))
