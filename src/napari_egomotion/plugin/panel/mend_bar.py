"""The buttons that find the doubtful frames, and mend the one on show."""

from collections.abc import Callable
from functools import partial

import numpy as np
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QHBoxLayout, QPushButton, QWidget

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.verdict_text import frames_by_doubt
from napari_egomotion.plugin.layers.subject import Subject
from napari_egomotion.plugin.panel.editor import Describe, Edit, Editor
from napari_egomotion.plugin.panel.export_buttons import Say
from napari_egomotion.sequence.one_frame import refined

_GAP = 10


class MendBar(QWidget):
    frame_chosen = Signal(int)

    def __init__(self, editor: Editor, say: Say) -> None:
        super().__init__()
        self._editor, self._say = editor, say
        self._subject: Subject | None = None
        self.frame: int | None = None
        #: The order of doubt is kept through edits, so that mending a frame skips no other.
        self._order: np.ndarray | None = None
        self._rank = -1
        self._row = QHBoxLayout(self)
        self._row.setContentsMargins(0, 0, 0, 0)
        self._row.setSpacing(3)
        order = "Flagged frames come first, and then the least certain."
        self.previous_button = self._button("Previous", order, partial(self._step, -1))
        self.next_button = self._button("Next doubtful frame", order, partial(self._step, 1))
        self._row.addSpacing(_GAP)
        self.refine_button = self._button(
            "Refine", "Let the solver fit this frame from where it lies now.", self._refine
        )
        self.exclude_button = self._button(
            "Exclude",
            "Flag this frame, and in a film place it between its neighbours.",
            self.exclude,
        )
        self.restore_button = self._button(
            "Restore", "Put this frame back as it was measured.", self._restore
        )
        self._row.addSpacing(_GAP)
        self.undo_button = self._button("Undo", "Take back the last edit (Ctrl+Z).", self._undo)
        self.redo_button = self._button("Redo", "Make it again (Ctrl+Shift+Z).", self._redo)
        self._undo_key, self._redo_key = QShortcut(self), QShortcut(self)
        self._undo_key.setKey(QKeySequence("Ctrl+Z"))
        self._redo_key.setKeys([QKeySequence("Ctrl+Shift+Z"), QKeySequence("Ctrl+Y")])
        self._undo_key.activated.connect(self._undo)
        self._redo_key.activated.connect(self._redo)

    def show_subject(self, subject: Subject | None, *, is_edit: bool = False) -> None:
        if not (is_edit or (subject and self._subject and subject.motion is self._subject.motion)):
            self._order, self._rank = None, -1
        self._subject = subject
        self.setEnabled(subject is not None)
        if subject is not None:
            self.refine_button.setEnabled(subject.film is not None)
            self.undo_button.setEnabled(self._editor.can_undo(subject.motion))
            self.redo_button.setEnabled(self._editor.can_redo(subject.motion))

    def take_keys(self, taken: bool) -> None:
        for key in (self._undo_key, self._redo_key):
            key.setEnabled(taken)

    def submit(self, edit: Edit, describe: Describe | None = None) -> None:
        if self._subject is not None:
            self._editor.submit(self._subject.motion, edit, describe)

    def exclude(self) -> None:
        if self.frame is not None:
            self.submit(partial(Motion.excluded, frames=self.frame))

    def _button(self, text: str, tip: str, action: Callable[[], None]) -> QPushButton:
        button = QPushButton(text)
        button.setToolTip(tip)
        # The keys stay with the overlay or the table.
        button.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        button.clicked.connect(lambda: action())
        self._row.addWidget(button)
        return button

    def _step(self, way: int) -> None:
        if self._subject is None:
            return
        motion = self._subject.motion
        if self._order is None:
            self._order = frames_by_doubt(motion)
        self._rank = min(max(self._rank + way, 0), len(motion) - 1)
        frame = int(self._order[self._rank])
        self.frame_chosen.emit(frame)
        uncertainty = motion.uncertainty[frame]
        why = (
            f"uncertain by {uncertainty:.2g} px"
            if np.isfinite(uncertainty)
            else motion.status[frame]
        )
        why = why if motion.usable[frame] else f"flagged as {motion.status[frame]}"
        self._say(f"Frame {frame} is {why} (number {self._rank + 1} in order of doubt).", False)

    def _refine(self) -> None:
        if not (self._subject and self._subject.film) or (frame := self.frame) is None:
            return

        def describe(old: Motion, new: Motion) -> str:
            # Refining the reference moves its neighbours.
            near = range(max(frame - 1, 0), min(frame + 2, len(old)))
            # In each frame's own pixels: a far one sees the reference near its horizon.
            changes = new.matrices[near] @ np.linalg.inv(old.matrices[near])
            way = maps.distance(changes, np.eye(3), old.frame_shape).max()
            return f"Refined frame {frame}: it moved by {way:.2f} px."

        self._say(f"Refining frame {frame}…", False)
        self.submit(partial(refined, stack=self._subject.film.stack, frame=frame), describe)

    def _restore(self) -> None:
        if self.frame is not None:
            self.submit(partial(Motion.restored, frames=self.frame))

    def _undo(self) -> None:
        if self._subject is not None:
            self._editor.undo(self._subject.motion)

    def _redo(self) -> None:
        if self._subject is not None:
            self._editor.redo(self._subject.motion)
