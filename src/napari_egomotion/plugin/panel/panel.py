"""The dock with the table and the plot, tied to the time slider."""

from collections.abc import Callable
from functools import partial

from napari.components import ViewerModel
from napari.layers import Image, Layer
from qtpy.QtCore import QEvent
from qtpy.QtGui import QAction
from qtpy.QtWidgets import (
    QHBoxLayout,
    QMenu,
    QPushButton,
    QSizePolicy,
    QSplitter,
    QVBoxLayout,
    QWidget,
)

from napari_egomotion.files.opening import as_stack
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.job import explain
from napari_egomotion.plugin.layers.clock import Clock
from napari_egomotion.plugin.layers.flow_layer import show_flow
from napari_egomotion.plugin.layers.following import Handover
from napari_egomotion.plugin.layers.layers import is_output, motion_of, source_name, source_of
from napari_egomotion.plugin.message import Message
from napari_egomotion.plugin.panel.editor import Edit, Editor
from napari_egomotion.plugin.panel.export_buttons import ExportButtons
from napari_egomotion.plugin.panel.plot_view import MotionPlot
from napari_egomotion.plugin.panel.table_view import MotionTable
from napari_egomotion.render.flow_arrows import PARTS, WHOLE

DOCK_NAME = "Motion"


def _button(text: str, tip: str, action: Callable[[], None]) -> QPushButton:
    button = QPushButton(text)
    button.setToolTip(tip)
    button.clicked.connect(action)
    return button


class MotionPanel(QWidget):
    """Shows the motion of the layer with one that was selected last."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self._viewer = viewer
        self._layer: Layer | None = None
        self.motion: Motion | None = None
        self.message = Message()
        self.exports = ExportButtons(lambda: (self.motion, self._name), self.message)
        self.exclude_button = _button(
            "Exclude frame", "Place this frame between its neighbours (Delete).", self._exclude
        )
        self.restore_button = _button(
            "Restore frame", "Take back what was typed or excluded in this frame.", self._restore
        )
        self.editor = Editor(viewer, self)
        self.editor.edited.connect(self._show_edited)
        self.editor.refused.connect(self._refuse)
        self.flow_button = QPushButton("Show flow")
        self.flow_button.setToolTip("Draw arrows of the step from the previous frame.")
        menu = QMenu(self)
        self.flow_actions = {name: QAction(name.capitalize(), menu) for name in (WHOLE, *PARTS)}
        for name, action in self.flow_actions.items():
            action.setData(name)
            menu.addAction(action)
        menu.triggered.connect(self._show_flow)
        self.flow_button.setMenu(menu)
        self._splitter = QSplitter()
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

        self._buttons = [self.flow_button, *self.exports.buttons]
        column = QVBoxLayout()
        for button in self._buttons:
            column.addWidget(button)
        column.addStretch()
        left = QWidget()
        self._left = QVBoxLayout(left)
        self._left.setContentsMargins(0, 0, 0, 0)
        self._left.setSpacing(2)
        top = QHBoxLayout()
        top.addWidget(self.message, stretch=1)
        for button in (self.exclude_button, self.restore_button):
            top.addWidget(button)
            self._buttons.append(button)
        self._left.addLayout(top)
        self._splitter.addWidget(left)
        layout = QHBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 0)
        layout.addWidget(self._splitter, stretch=1)
        layout.addLayout(column)

        self._connections = [
            (viewer.dims.events.point, self._follow_slider),
            (viewer.events.theme, self._follow_theme),
            (viewer.layers.selection.events.active, self._follow_selection),
            (viewer.layers.events.removed, self._follow_removal),
        ]
        for emitter, callback in self._connections:
            emitter.connect(callback)

    def show_layer(self, layer: Layer) -> None:
        """Show the motion that `layer` holds."""
        time_axis = as_stack(layer, layer.metadata.get("axes")).axes.index("T")
        self._layer, self._clock = layer, Clock(self._viewer, layer, time_axis)
        motion = layer.metadata["motion"]
        if motion is not self.motion:
            sizes = self._splitter.sizes() if self.motion is not None else None
            self._clear()
            self.table, self.plot = MotionTable(motion), MotionPlot(motion, self._viewer.theme)
            for view in (self.table, self.plot):
                view.frame_chosen.connect(self._go_to)
            self.table.edit_requested.connect(self._edit)
            self.table.exclusion_requested.connect(self._exclude)
            self.table.refused.connect(self._refuse)
            self._left.addWidget(self.table, stretch=1)
            self._splitter.addWidget(self.plot)
            self._splitter.setSizes(sizes or ([500, 500] if self.plot.has_path else [600, 400]))
            self.exports.offer_poses(self.plot.has_path)
            for name in PARTS:
                self.flow_actions[name].setEnabled(self.plot.has_path)
            self.motion = motion
        self._enable_buttons(True)
        self.message.say(
            f"{self._name}, {motion.settings.model}. {motion.summary()}",
            alert=not motion.usable.all(),
        )
        self._follow_slider()

    def event(self, event: QEvent | None) -> bool:
        # This is all that the widget learns when its dock is closed.
        if event and event.type() == QEvent.Type.ParentChange and self.parent() is None:
            for emitter, callback in self._connections:
                emitter.disconnect(callback)
        return super().event(event)

    @property
    def _name(self) -> str:
        return "" if self._layer is None else source_name(self._viewer, self._layer)

    def _clear(self) -> None:
        if self.motion is not None:
            views: list[QWidget] = [self.table, self.plot]
            for view in views:
                view.blockSignals(True)
                view.setParent(None)  # type: ignore[call-overload]
                view.deleteLater()
        self.motion = None
        self._enable_buttons(False)

    def _enable_buttons(self, enabled: bool) -> None:
        for button in self._buttons:
            button.setEnabled(enabled)

    def _show_flow(self, action: QAction) -> None:
        if self.motion is None or self._layer is None:
            return
        # On a stabilized layer, the arrows would lie beside what moved.
        holders = [x for x in self._viewer.layers if motion_of(x) is self.motion]
        own = source_of(self._viewer, self._layer) if is_output(self._layer) else self._layer
        sources = [x for x in (own, *holders) if isinstance(x, Image)]
        sources = [x for x in sources if x is own or not is_output(x)]
        if not sources:
            self.message.say(f"The flow is drawn on {self._name}, which was deleted.", alert=True)
            return
        try:
            show_flow(self._viewer, sources[0], self.motion, action.data())
        except ValueError as error:
            self.message.say(explain(error), alert=True)

    def _edit(self, edit: Edit) -> None:
        if self.motion is None or self._layer is None:
            return
        # A mosaic will keep the motion that it was made with, so the panel moves to its source.
        holders = Handover.of(self._viewer, self.motion).holders
        if self._layer not in holders:
            if not (images := [layer for layer in holders if motion_of(layer)]):
                self._refuse(f"{self._layer.name} cannot follow an edit. Select {self._name}.")
                return
            self.show_layer(images[0])
        self.editor.submit(self.motion, edit)

    def _exclude(self) -> None:
        if (frame := self.table.frame) is not None:
            self._edit(partial(Motion.excluded, frames=frame))

    def _restore(self) -> None:
        if (frame := self.table.frame) is not None:
            self._edit(partial(Motion.restored, frames=frame))

    def _refuse(self, reason: str) -> None:
        self.message.say(reason, alert=True)

    def _show_edited(self, old: Motion, new: Motion, remark: str) -> None:
        if self.motion is not old or self._layer is None or motion_of(self._layer) is not new:
            return
        # The table keeps its order and its place, so the user can go on to the next frame.
        if self.table.replace_motion(new):
            self.plot.replace_motion(new)
            self.motion = new
        self.show_layer(self._layer)
        if remark:
            self.message.say(f"{self.message.text()} {remark}", alert=True)

    def _go_to(self, frame: int) -> None:
        self._clock.go_to(frame)

    def _follow_slider(self) -> None:
        if self.motion is None or self._layer not in self._viewer.layers:
            return
        if (frame := self._clock.frame) in range(len(self.motion)):
            self.table.show_frame(frame)
            self.plot.show_frame(frame)

    def _follow_theme(self) -> None:
        if self.motion is not None:
            self.plot.set_theme(self._viewer.theme)

    def _follow_selection(self) -> None:
        layer = self._viewer.layers.selection.active
        if layer is not self._layer and motion_of(layer):
            self._try_layer(layer)

    def _follow_removal(self) -> None:
        if self._layer in self._viewer.layers:
            return
        if others := [layer for layer in self._viewer.layers if motion_of(layer)]:
            self._try_layer(others[-1])
        else:
            self._forget("No layer holds a motion. Layers > Register > Estimate motion makes one.")

    def _try_layer(self, layer: Layer) -> None:
        try:
            self.show_layer(layer)
        except ValueError as error:
            self._forget(explain(error))

    def _forget(self, reason: str) -> None:
        self._layer = None
        self._clear()
        self.message.say(reason)
