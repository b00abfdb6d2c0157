"""The motion over time, with a cursor on the current frame."""

from typing import Any

import numpy as np
from matplotlib.backend_bases import MouseButton
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from napari.utils.theme import get_theme
from qtpy.QtCore import QLineF, QPointF, QSize, Signal
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPen

from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.plot import draw_motion, path_points


class MotionPlot(FigureCanvasQTAgg):
    """Click or drag to choose a frame."""

    frame_chosen = Signal(int)

    def __init__(self, motion: Motion, theme: str) -> None:
        super().__init__(Figure(layout="constrained"))
        self.frame: int | None = None
        self._theme = theme
        self.replace_motion(motion)
        self.setToolTip("Click or drag to go to a frame.")
        self.mpl_connect("button_press_event", self._choose)
        self.mpl_connect("motion_notify_event", self._choose)

    def replace_motion(self, motion: Motion) -> None:
        self._last = len(motion) - 1
        self._axes = draw_motion(self.figure, motion)
        self._map = next((axes for axes in self.figure.axes if axes not in self._axes), None)
        self.has_path = self._map is not None
        self._places = path_points(motion)[0] if self.has_path else np.empty((0, 2))
        for axes in self._axes:
            # Upright labels are taller than the panels of a low dock.
            label = axes.get_ylabel().replace(" (", "\n(")
            axes.set_ylabel(label, rotation=0, ha="right", va="center")
        self.set_theme(self._theme)

    def sizeHint(self) -> QSize:
        return QSize(400, 200)

    def minimumSizeHint(self) -> QSize:
        # Any smaller, and the labels leave no room for the curves.
        return QSize(440 if self.has_path else 280, 170)

    def set_theme(self, name: str) -> None:
        self._theme, theme = name, get_theme(name)
        paper, self._ink = theme.background.as_hex(), theme.text.as_hex()
        self.figure.set_facecolor(paper)
        for axes in self.figure.axes:
            axes.set_facecolor(paper)
            axes.tick_params(colors=self._ink, labelsize=7)
            axes.spines[:].set_color(theme.secondary.as_hex())
            if legend := axes.get_legend():
                legend.get_frame().set_facecolor(paper)
        for text in self.figure.findobj(Text):
            text.set(color=self._ink, fontsize=7)
        self.draw_idle()

    def show_frame(self, frame: int) -> None:
        self.frame = frame
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        if self.frame is None:
            return
        # Qt paints the cursor over the finished figure, so playback never redraws the curves.
        painter = QPainter(self)
        painter.setPen(QPen(QColor(self._ink), 1))
        ratio, height = self.device_pixel_ratio, self.figure.bbox.height
        for axes in self._axes:
            (x, low), (_, high) = axes.get_xaxis_transform().transform(
                [(self.frame, 0), (self.frame, 1)]
            )
            painter.drawLine(
                QLineF(x / ratio, (height - low) / ratio, x / ratio, (height - high) / ratio)
            )
        if self._map is not None:
            x, y = self._map.transData.transform(self._places[self.frame])
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.drawEllipse(QPointF(x / ratio, (height - y) / ratio), 4, 4)
        painter.end()

    def _choose(self, event: Any) -> None:
        if event.button != MouseButton.LEFT or event.inaxes is None:
            return
        if event.inaxes is self._map:
            gaps = np.linalg.norm(self._places - (event.xdata, event.ydata), axis=1)
            self.frame_chosen.emit(int(gaps.argmin()))
        else:
            self.frame_chosen.emit(min(max(round(event.xdata), 0), self._last))
