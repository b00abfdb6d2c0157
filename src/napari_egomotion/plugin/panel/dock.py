"""Opening the Motion dock, and giving it room."""

from typing import Any

from napari.layers import Layer
from qtpy.QtCore import Qt, QTimer

from napari_egomotion.plugin.panel.panel import DOCK_NAME, MotionPanel

_DOCK_HEIGHT = 240
_LAYOUT_MS = 200


def open_panel(viewer: Any, layer: Layer) -> None:
    """Show the motion that `layer` holds or was made with. A viewer without a window has none."""
    if not hasattr(viewer, "window"):
        return
    panel = viewer.window.dock_widgets.get(DOCK_NAME)
    if not isinstance(panel, MotionPanel):
        panel = MotionPanel(viewer)
        dock = viewer.window.add_dock_widget(panel, name=DOCK_NAME, area="bottom")
        window = dock.parent()
        # Under napari's layer list too, the dock would push the window off a laptop's screen.
        window.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
        height = min(_DOCK_HEIGHT, window.height() // 4)
        window.resizeDocks([dock], [height], Qt.Orientation.Vertical)
        # The dock takes room from the canvas, once Qt has laid the window out again.
        refit = QTimer(panel)
        refit.setSingleShot(True)
        refit.timeout.connect(lambda: viewer.fit_to_view())
        refit.start(_LAYOUT_MS)
    if "motion" in layer.metadata:
        panel.show_layer(layer)
    panel.parent().show()
