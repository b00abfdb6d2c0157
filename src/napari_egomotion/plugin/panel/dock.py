"""Opening the Motion dock, and giving it room."""

from typing import Any

from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow, QSizePolicy

from napari_egomotion.plugin.layers.layers import fit_view, unproxied
from napari_egomotion.plugin.panel.panel import DOCK_NAME, MotionPanel

_DOCK_HEIGHT = 250
_LAYOUT_MS = 200
_BOTTOM = Qt.DockWidgetArea.BottomDockWidgetArea


def open_panel(viewer: Any, layer: Layer) -> None:
    """Show the motion that `layer` holds or was made with. A viewer without a window has none."""
    if not hasattr(viewer, "window"):
        return
    if panels := _panels(viewer):
        panel = panels[0]
    else:
        panel = MotionPanel(viewer)
        viewer.window.add_dock_widget(panel, name=DOCK_NAME, area="bottom")
        _settle(viewer, panel)
    panel.show_layer(layer)
    dock: Any = panel.parent()
    dock.show()
    dock.raise_()


class TableWidget(MotionPanel):
    """The dock as the menu opens it. It takes the place of one that is open."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(unproxied(napari_viewer))
        self.show_any()
        # napari puts a plugin's widget at the side, once it has made it.
        self._arrival = QTimer(self)
        self._arrival.setSingleShot(True)
        self._arrival.timeout.connect(self._move_down)

    def event(self, event: QEvent | None) -> bool:
        if event and event.type() == QEvent.Type.ParentChange and self.parent() is not None:
            self._arrival.start(0)
        return super().event(event)

    def _move_down(self) -> None:
        viewer: Any = self._viewer
        if hasattr(viewer, "window") and self in (panels := _panels(viewer)):
            for other in panels:
                if other is not self:
                    viewer.window.remove_dock_widget(other)
            _settle(viewer, self)


def _panels(viewer: Any) -> list[MotionPanel]:
    return [x for x in viewer.window.dock_widgets.values() if isinstance(x, MotionPanel)]


def _settle(viewer: ViewerModel, panel: MotionPanel) -> None:
    dock: Any = panel.parent()
    window: QMainWindow = dock.parent()
    window.addDockWidget(_BOTTOM, dock)
    # Under napari's layer list too, the dock would push the window off a laptop's screen.
    window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
    # Such a screen has no room for both, so the console gets a tab.
    console = window.findChild(QDockWidget, "console")
    if console is not None and window.dockWidgetArea(console) == _BOTTOM:
        window.tabifyDockWidget(console, dock)
        dock.raise_()
    panel.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
    window.resizeDocks([dock], [min(_DOCK_HEIGHT, window.height() // 3)], Qt.Orientation.Vertical)
    # The dock takes room from the canvas, once Qt has laid the window out again.
    refit = QTimer(panel)
    refit.setSingleShot(True)
    refit.timeout.connect(lambda: fit_view(viewer))
    refit.start(_LAYOUT_MS)
