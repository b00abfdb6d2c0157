"""The dock with the verdict, Compare, the table and the plot, tied to the time slider."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels, Layer
from qtpy.QtCore import QEvent
from qtpy.QtGui import QAction
from qtpy.QtWidgets import (
    QComboBox,
    QDockWidget,
    QHBoxLayout,
    QLabel,
    QMenu,
    QPushButton,
    QSizePolicy,
    QSplitter,
    QVBoxLayout,
    QWidget,
)

from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.table import shows_camera
from napari_egomotion.motion.verdict_text import Headline, Verdict, headline, verdict
from napari_egomotion.plugin.background import Background, explain
from napari_egomotion.plugin.compare.compare_control import CompareControl
from napari_egomotion.plugin.head_start import wait_until_loaded
from napari_egomotion.plugin.layers.flow_layer import show_flow
from napari_egomotion.plugin.layers.following import present_motion
from napari_egomotion.plugin.layers.subject import Subject, subject_of
from napari_egomotion.plugin.message import Message
from napari_egomotion.plugin.panel.editor import Editor
from napari_egomotion.plugin.panel.export_buttons import ExportButton
from napari_egomotion.plugin.panel.ground_map import MAP
from napari_egomotion.plugin.panel.mend_bar import MendBar
from napari_egomotion.plugin.panel.path_button import PathButton
from napari_egomotion.plugin.panel.report_button import ReportButton
from napari_egomotion.plugin.panel.table_view import MotionTable
from napari_egomotion.render.flow_arrows import COMPONENTS, DEFORMATION, PARTS
from napari_egomotion.render.report.comparison import smoothed_path

DOCK_NAME = "Motion"
_NO_MOTION = "No layer holds a motion. Layers > Register > Estimate motion makes one."


class MotionPanel(QWidget):
    """Shows the motion of the layer with one that was selected last."""

    def __init__(self, viewer: ViewerModel) -> None:
        wait_until_loaded()
        # matplotlib takes half a second, which `head_start` spends on another thread.
        from napari_egomotion.plugin.panel.plot_view import MotionPlot

        super().__init__()
        self._viewer = viewer
        self._subject: Subject | None = None
        self._verdict = Verdict("", False, 0)
        self._smooth: float | None = None
        self._smoothed: np.ndarray | None = None
        self.motion: Motion | None = None
        self.message = Message()
        self.editor = Editor(viewer, self)
        self.editor.edited.connect(self._show_edited)
        self.editor.refused.connect(lambda reason: self._show_edited(reason, alert=True))
        self.mend = MendBar(self.editor, self._say)
        self.mend.frame_chosen.connect(self._go_to)
        self.compare = CompareControl(viewer, self)
        self.compare.edit_requested.connect(self.mend.submit)
        self.plot, self.plot_choice = MotionPlot(viewer.theme), QComboBox()
        self.plot.frame_chosen.connect(self._go_to)
        self.plot_choice.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.plot_choice.textActivated.connect(self._draw)
        self.smoothing = Background(self)
        self.report = ReportButton(lambda: self._subject, self._say)
        self.exports = ExportButton(viewer, lambda: self._subject, self._say)
        self.flow_button = QPushButton("Show flow")
        self.flow_button.setToolTip(
            "Draw arrows of the step from the previous frame, or of the deformation."
        )
        menu = QMenu(self)
        self.flow_actions = {name: QAction(name.capitalize(), menu) for name in COMPONENTS}
        for name, action in self.flow_actions.items():
            action.setData(name)
            menu.addAction(action)
        menu.triggered.connect(self._show_flow)
        self.flow_button.setMenu(menu)
        self.path_button = PathButton(viewer)
        self._lay_out()
        self._forget(_NO_MOTION)
        self._connections = [
            (viewer.dims.events.point, self._follow_slider),
            (viewer.dims.events.ndisplay, self.path_button.follow_display),
            (viewer.events.theme, self._follow_theme),
            (viewer.layers.selection.events.active, self._follow_selection),
            (viewer.layers.events.inserted, self.compare.turn_off),
            (viewer.layers.events.removed, self._follow_removal),
        ]
        for emitter, callback in self._connections:
            emitter.connect(callback)

    def _lay_out(self) -> None:
        top = QHBoxLayout()
        for widget in (QLabel("Compare"), self.compare, self.mend):
            top.addWidget(widget)
        top.addStretch()
        top.addWidget(QLabel("Plot"))
        top.addWidget(self.plot_choice)
        self._splitter = QSplitter()
        self._splitter.setChildrenCollapsible(False)
        self._splitter.addWidget(self.plot)
        column = QVBoxLayout()
        for button in (self.report, self.exports, self.flow_button, self.path_button):
            column.addWidget(button)
        column.addStretch()
        bottom = QHBoxLayout()
        bottom.addWidget(self._splitter, stretch=1)
        bottom.addLayout(column)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 0, 4, 0)
        layout.setSpacing(3)
        layout.addLayout(top)
        layout.addWidget(self.message)
        layout.addLayout(bottom, stretch=1)
        # On its way to its place, the dock's width must not push the window off the screen.
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)

    def show_layer(self, layer: Layer, *, is_edit: bool = False) -> None:
        """Show the motion that `layer` holds, or was made with."""
        try:
            subject = subject_of(self._viewer, layer)
        except ValueError as error:
            return self._forget(explain(error))
        if subject is None:
            return self._forget(_NO_MOTION)
        motion, film = subject.motion, subject.film
        view = MAP if subject.is_survey else ""
        if is_edit or motion is self.motion:
            view = self.plot.view
        # After an edit the table keeps its order and its place, for going on to the next frame.
        if motion is not self.motion and not (is_edit and self.table.replace_motion(motion)):
            self._make_table(motion)
        self._set_subject(subject, is_edit)
        has_camera = shows_camera(motion)
        self.exports.offer(poses=has_camera, features=motion.crs is not None)
        for name in PARTS:
            self.flow_actions[name].setEnabled(has_camera)
        self.flow_actions[DEFORMATION].setEnabled(motion.deformation is not None)
        self._draw(view)
        self._smooth = film.geometry.get("smooth") if film and film.stabilized is not None else None
        if film and self._smooth:
            self.smoothing.start(lambda _: smoothed_path(motion, film.applied), self._add_smoothed)
        stack, kept_shape = (film.stack, film.kept_shape) if film else (None, None)
        found = verdict(motion, stack=stack, kept_shape=kept_shape, smooth=self._smooth)
        self._verdict = found._replace(
            text=f"{subject.name}, {motion.settings.model}. {found.text}"
        )
        self._say("", False)
        return self._show_frame()

    def show_any(self) -> None:
        """Show the selected layer's motion, or else that of the topmost layer with one."""
        layers = [self._viewer.layers.selection.active, *reversed(self._viewer.layers)]
        if found := [layer for layer in layers if present_motion(self._viewer, layer)]:
            self.show_layer(found[0])
        else:
            self._forget(_NO_MOTION)

    def event(self, event: QEvent | None) -> bool:
        # This is all that the widget learns when its dock is closed.
        if event and event.type() == QEvent.Type.ParentChange and self.parent() is None:
            for emitter, callback in self._connections:
                emitter.disconnect(callback)
            self.compare.turn_off()
            self.path_button.turn_off()
            self.report.work.cancel()
        # Without its control in view, nobody could get the canvas back.
        elif event and event.type() == QEvent.Type.Hide and not event.spontaneous():
            self.compare.turn_off()
        return super().event(event)

    def _set_subject(self, subject: Subject | None, is_edit: bool = False) -> None:
        self._subject, self.motion = subject, subject.motion if subject else None
        self.smoothing.cancel()
        self._smoothed = None
        self.path_button.show_subject(subject)
        self.mend.show_subject(subject, is_edit=is_edit)
        self.compare.show_subject(subject, awaits_edit=self.editor.busy)
        for widget in (self.plot_choice, self.report.button, self.exports, self.flow_button):
            widget.setEnabled(subject is not None)
        self._splitter.setVisible(subject is not None)

    def _make_table(self, motion: Motion) -> None:
        sizes = [560, 440]
        if self._splitter.count() > 1:
            sizes = self._splitter.sizes()
            self.table.blockSignals(True)
            self.table.setParent(None)
            self.table.deleteLater()
        self.table: MotionTable = MotionTable(motion)
        self.table.frame_chosen.connect(self._go_to)
        self.table.edit_requested.connect(self.mend.submit)
        self.table.exclusion_requested.connect(self.mend.exclude)
        self.table.refused.connect(lambda reason: self._say(reason, True))
        self._splitter.insertWidget(0, self.table)
        self._splitter.setSizes(sizes)

    def _draw(self, view: str) -> None:
        if self.motion is not None:
            self.plot.show_motion(self.motion, view, self._smoothed)
            self.plot_choice.clear()
            self.plot_choice.addItems(self.plot.views)
            self.plot_choice.setCurrentText(self.plot.view)

    def _add_smoothed(self, path: np.ndarray) -> None:
        self._smoothed = path
        self._draw(self.plot.view)

    def _say(self, remark: str, alert: bool) -> None:
        """The verdict stays in view, after any remark."""
        text = f"{remark}\n{self._verdict.text}".strip()
        line = None
        if self._subject and not alert:
            line = headline(self._subject.motion, alert=self._verdict.alert, smooth=self._smooth)
            line = line._replace(text=f"{remark} {self._subject.name}. {line.text}".strip())
        elif alert:
            line = Headline(remark, False)
        self.message.say(text, alert=alert or self._verdict.alert, headline=line)

    def _show_flow(self, action: QAction) -> None:
        if (subject := self._subject) is None:
            return
        try:
            # On a stabilized layer, the arrows would lie beside what moved.
            if subject.source is None:
                raise ValueError(f"The flow is drawn on {subject.name}, which was deleted.")
            self.path_button.turn_off()
            show_flow(self._viewer, subject.source, subject.motion, action.data())
        except ValueError as error:
            self._say(explain(error), True)

    def _show_edited(self, remark: str, *, alert: bool = False) -> None:
        if self._subject is not None:
            self.show_layer(self._subject.layer, is_edit=True)
            self._say(remark, alert)

    def _go_to(self, frame: int) -> None:
        if self._subject and self._subject.clock:
            self._subject.clock.go_to(frame)
        self._show_frame(frame)

    def _show_frame(self, frame: int | None = None) -> None:
        if (subject := self._subject) is None:
            return
        if frame is None and subject.clock and subject.image in self._viewer.layers:
            frame = subject.clock.frame
        if frame is not None and frame in range(len(subject.motion)):
            self.mend.frame = frame
            self.table.show_frame(frame)
            self.plot.show_frame(frame)
            self.path_button.show_frame(frame)

    def _follow_slider(self) -> None:
        if self._subject and self._subject.image in self._viewer.layers:
            self._show_frame()
            self.compare.follow_sliders()

    def _follow_theme(self) -> None:
        self.plot.set_theme(self._viewer.theme)

    def _follow_selection(self) -> None:
        layer = self._viewer.layers.selection.active
        # Painting has an undo of its own.
        self.mend.take_keys(not isinstance(layer, Labels))
        if present_motion(self._viewer, layer):
            self.show_layer(layer)
        elif layer is not None:
            self.compare.turn_off()

    def _follow_removal(self) -> None:
        if self._subject and self._subject.layer in self._viewer.layers:
            self.show_layer(self._subject.layer)
        else:
            self.show_any()
        # An empty dock only takes room. The next result shows it again.
        if self._subject is None and isinstance(dock := self.parent(), QDockWidget):
            dock.hide()

    def _forget(self, reason: str) -> None:
        self._set_subject(None)
        self._verdict = Verdict(reason, False, 0)
        self._say("", False)
