"""The motion over time, with a cursor on the current frame."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseButton
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from napari.utils.theme import get_theme
from qtpy.QtCore import QLineF, QPointF, QSize, Signal
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPen

from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.plot import draw_motion, path_points
from napari_egomotion.plugin.panel.ground_map import MAP, draw_map


class MotionPlot(FigureCanvasQTAgg):
    """One of `views` at a time, since a low dock has no room for more. Click to choose a frame."""

    frame_chosen = Signal(int)

    def __init__(self, theme: str) -> None:
        super().__init__(Figure(layout="constrained"))
        self.frame: int | None = None
        self.views: list[str] = []
        self.view, self._last = "", -1
        self._theme = theme
        self._motion: Motion | None = None
        self._smoothed: np.ndarray | None = None
        self._axes: list[Axes] = []
        self._map: Axes | None = None
        # Any smaller, and the labels leave no room for the curves.
        self.setMinimumSize(360, 130)
        self.setToolTip("Click or drag to go to a frame.")
        self.mpl_connect("button_press_event", self._choose)
        self.mpl_connect("motion_notify_event", self._choose)

    def show_motion(self, motion: Motion, view: str, smoothed: np.ndarray | None = None) -> None:
        """Show `view` if this motion has it, and else its first."""
        if motion is self._motion and smoothed is self._smoothed and view == self.view:
            return
        self._motion, self._smoothed, self._last = motion, smoothed, len(motion) - 1
        drawn = draw_motion(self.figure, motion, smoothed=smoothed, uncertainty_panel=True)
        panels = {axes.get_ylabel().partition(" (")[0].capitalize(): axes for axes in drawn}
        self.views = [*panels, MAP]
        self.view = view if view in self.views else self.views[0]
        if self.view == MAP:
            self.figure.clear()
            self._axes, self._map = [], self.figure.add_subplot()
            self._places = draw_map(self._map, motion)
        else:
            self._map = next((axes for axes in self.figure.axes if axes not in drawn), None)
            self._keep(panels[self.view], drawn)
            if self._map is not None:
                self._places = path_points(motion)[0]
        self.set_theme(self._theme)

    def _keep(self, panel: Axes, drawn: list[Axes]) -> None:
        for other in drawn:
            if other is not panel:
                self.figure.delaxes(other)
        count = len(self.figure.axes)
        cells = self.figure.add_gridspec(1, count, width_ratios=[1.2, 1][:count])
        for column, axes in enumerate(self.figure.axes):
            axes.set_subplotspec(cells[column])
        # The panel's own label would stay in line with those that are gone.
        self.figure.supylabel(panel.get_ylabel())
        panel.set_ylabel("")
        panel.tick_params(labelbottom=True)
        panel.set_xlabel("frame", labelpad=0)
        if legend := panel.get_legend():
            # A long legend would narrow the curves. The blank title keeps its line free.
            legend.set_in_layout(False)
            panel.set_title(" ", pad=4)
        self._axes = [panel]

    def sizeHint(self) -> QSize:
        return QSize(400, 200)

    def set_theme(self, name: str) -> None:
        self._theme, theme = name, get_theme(name)
        paper, self._ink = theme.background.as_hex(), theme.text.as_hex()
        self.figure.set_facecolor(paper)
        for axes in self.figure.axes:
            axes.set_facecolor(paper)
            axes.tick_params(colors=self._ink, labelsize=8)
            axes.spines[:].set_color(theme.secondary.as_hex())
            if legend := axes.get_legend():
                legend.get_frame().set_facecolor(paper)
        for text in self.figure.findobj(Text):
            text.set(color=self._ink, fontsize=8)
        self.draw_idle()

    def show_frame(self, frame: int) -> None:
        self.frame = frame
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        if self.frame is None or self.frame > self._last:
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
        if self._map is not None and np.isfinite(self._places[self.frame]).all():
            x, y = self._map.transData.transform(self._places[self.frame])
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.drawEllipse(QPointF(x / ratio, (height - y) / ratio), 4, 4)
        painter.end()

    def _choose(self, event: Any) -> None:
        if event.button != MouseButton.LEFT or event.inaxes is None:
            return
        if event.inaxes is self._map:
            gaps = np.linalg.norm(self._places - (event.xdata, event.ydata), axis=1)
            self.frame_chosen.emit(int(np.nan_to_num(gaps, nan=np.inf).argmin()))
        else:
            self.frame_chosen.emit(min(max(round(event.xdata), 0), self._last))
