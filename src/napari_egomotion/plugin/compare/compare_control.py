"""The Compare control. It adds no layer and changes none, so Off leaves the viewer as it was."""

from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import QPointF, Qt, Signal
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QComboBox, QMainWindow, QOpenGLWidget, QWidget

from napari_egomotion.motion.value import aspect_of
from napari_egomotion.plugin.background import Background
from napari_egomotion.plugin.compare import panes
from napari_egomotion.plugin.compare.pane_view import PaneView
from napari_egomotion.plugin.layers.following import FOLLOWERS
from napari_egomotion.plugin.layers.subject import Film, Subject, film_of
from napari_egomotion.render.report.comparison import Comparison
from napari_egomotion.sequence.one_frame import nudged

OFF, SIDE_BY_SIDE, OVERLAY = "Off", "Side by side", "Overlay"
MEANS, KYMOGRAPHS = "Means", "Kymographs"
_HINTS = {
    SIDE_BY_SIDE: "Play or move the time slider. Scroll to zoom, and drag to pan.",
    OVERLAY: "Grey where they agree. Drag the frame, or nudge it: Shift+arrows by 1 px, with Ctrl "
    "by 0.1 px; < and > turn. Then press Refine. Scroll to zoom, and right-drag to pan.",
    MEANS: "What stands still is sharp in the mean. Scroll to zoom, and drag to pan.",
    KYMOGRAPHS: "Time runs down. Drift shows as slanted lines, and shake as ragged ones.",
}
_ARROWS = {"Left": (-1, 0), "Right": (1, 0), "Up": (0, -1), "Down": (0, 1)}
#: Right, down and clockwise. The plain arrows stay with napari's slider.
_NUDGES = {
    f"{held}+{arrow}": (x * step, y * step, 0.0)
    for held, step in (("Shift", 1.0), ("Ctrl+Shift", 0.1))
    for arrow, (x, y) in _ARROWS.items()
} | {"<": (0.0, 0.0, -0.1), ">": (0.0, 0.0, 0.1)}
_LOOKS = ("contrast_limits", "gamma", "colormap", "visible")


class CompareControl(QComboBox):
    #: A function from a motion to the edited one.
    edit_requested = Signal(object)

    def __init__(self, viewer: ViewerModel, parent: QWidget) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self._subject: Subject | None = None
        self._summary: tuple[Film, Comparison] | None = None
        #: The frame in the overlay, and its anchor.
        self._pair: tuple[int, int] | None = None
        self._watched: list[Image] = []
        #: While edits are under way, a picture would show the motion before them.
        self._awaits_edit = False
        self.addItems([OFF, *_HINTS])
        self.setToolTip("Show before and after in place of the layers, which stay as they are.")
        self.sheet = PaneView()
        self.sheet.dragged.connect(self.nudge)
        self.destroyed.connect(self.sheet.deleteLater)
        self.work = Background(self)
        self.work.failed.connect(self._say)
        self.work.progressed.connect(self._show_progress)
        self._keys = [QShortcut(QKeySequence(key), self) for key in _NUDGES]
        for key, way in zip(self._keys, _NUDGES.values(), strict=True):
            key.setEnabled(False)
            key.activated.connect(partial(self.nudge, *way))
        self.currentTextChanged.connect(self._switch)

    def show_subject(self, subject: Subject | None, *, awaits_edit: bool = False) -> None:
        self._subject, self._awaits_edit = subject, awaits_edit
        self.setEnabled(subject is not None and subject.film is not None)
        if not self.isEnabled():
            self._summary = None
            self.turn_off()
        self._start()

    def turn_off(self) -> None:
        self.setCurrentText(OFF)

    def follow_sliders(self, *_: Any) -> None:
        if self.currentText() in (SIDE_BY_SIDE, OVERLAY):
            self._request()

    def nudge(self, right: float, down: float, turn: float = 0.0) -> None:
        if self._pair is None:
            return
        frame, anchor = self._pair
        self.work.cancel()
        self._awaits_edit = True
        self.sheet.offset += QPointF(right, down)
        self.sheet.update()
        self.edit_requested.emit(lambda motion: nudged(motion, frame, anchor, right, down, turn))

    def _switch(self, mode: str) -> None:
        for key in self._keys:
            key.setEnabled(mode == OVERLAY)
        self._say("Reading…")
        self.sheet.fit()
        if mode != OFF and (canvas := self._canvas()):
            self.sheet.cover(canvas)
        self.sheet.setVisible(mode != OFF)
        if mode != OFF:
            # Else the arrow keys would leaf through this list, and not through the frames.
            self.sheet.setFocus(Qt.FocusReason.OtherFocusReason)
        self._start()

    def _canvas(self) -> QWidget | None:
        window = self.parent()
        while window is not None and not isinstance(window, QMainWindow):
            window = window.parent()
        middle = None if window is None else window.centralWidget()
        return None if middle is None else middle.findChild(QOpenGLWidget)

    def _start(self) -> None:
        self.work.cancel()
        self._watch(self._channel_layers() if self.currentText() == SIDE_BY_SIDE else [])
        self._request()

    def _watch(self, layers: list[Image]) -> None:
        for look in _LOOKS:
            for layer in self._watched:
                getattr(layer.events, look).disconnect(self.follow_sliders)
            for layer in layers:
                getattr(layer.events, look).connect(self.follow_sliders)
        self._watched = layers

    def _request(self) -> None:
        mode, subject = self.currentText(), self._subject
        if mode == OFF or self._awaits_edit or not (subject and subject.film and subject.clock):
            return
        film, frame = subject.film, subject.clock.frame
        if mode in (MEANS, KYMOGRAPHS):
            if self._summary and _alike(self._summary[0], film):
                self._show_summary(*self._summary)
            else:
                self._say("Reading…")
                self.work.start(partial(panes.summarize, film), partial(self._show_summary, film))
        elif frame not in range(len(film.motion)):
            self.work.cancel()
            self._say(f"{subject.name} has no frame at this time.")
        elif mode == OVERLAY:
            self.work.start(lambda _: panes.over_anchor(film, frame), partial(self._overlay, frame))
        else:
            own = subject.image
            channels = [
                self._channel(layer, film if layer is own else film_of(layer))
                for layer in [x for x in self._watched if x.visible] or [own]
            ]
            show = partial(self.sheet.show_panes, hint=_HINTS[mode])
            self.work.start(lambda _: panes.side_by_side(channels, frame), show)

    def _channel_layers(self) -> list[Image]:
        """The layer, and those of its other channels, which were stabilized in the same way."""
        own, film = (self._subject.image, self._subject.film) if self._subject else (None, None)
        if own is None or film is None:
            return []
        return [
            layer
            for layer in self._viewer.layers
            if layer is own
            or (
                getattr(FOLLOWERS.get(layer), "geometry", None) == film.geometry
                and layer.metadata["applied_motion"] is film.motion
                and "additive" in (layer.blending, own.blending)
            )
        ]

    def _channel(self, layer: Image, film: Film) -> panes.Channel:
        point = np.round(layer.world_to_data(self._viewer.dims.point)).astype(int)
        index = tuple(
            slice(None)
            if letter in "YX" or axis >= layer.ndim
            else int(point[axis].clip(0, film.stack.data.shape[axis] - 1))
            for axis, letter in enumerate(film.stack.axes)
        )
        low, high = layer.contrast_limits
        colours = None if layer.rgb else layer.colormap.map
        return panes.Channel(film, index, (low, high), layer.gamma, colours)

    def _overlay(self, frame: int, made: tuple[panes.Pane, int]) -> None:
        self.sheet.show_panes([made[0]], _HINTS[OVERLAY], movable=True)
        self._pair = frame, made[1]

    def _show_summary(self, film: Film, comparison: Comparison) -> None:
        self._summary, mode = (film, comparison), self.currentText()
        if mode == MEANS:
            self.sheet.show_panes(panes.means(comparison, aspect_of(film.motion)), _HINTS[mode])
        else:
            self.sheet.show_panes(panes.kymographs(comparison), _HINTS[mode])

    def _show_progress(self, done: int, total: int) -> None:
        if self.work.is_compiling and not self.sheet.panes:
            self._say("Compiling, first use only…")
        elif total:
            self._say(f"Reading frame {done} of {total}…")

    def _say(self, text: str) -> None:
        self._pair = None
        self.sheet.show_panes([], text)


def _alike(one: Film, other: Film) -> bool:
    same_frames = one.stack.data.name == other.stack.data.name
    return same_frames and one.motion is other.motion and one.geometry == other.geometry
