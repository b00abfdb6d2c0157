"""The Save… button, with the boxes that put the motion and the report beside the result."""

import os
from pathlib import Path

from napari.components import ViewerModel
from qtpy.QtCore import QSettings
from qtpy.QtWidgets import QCheckBox, QFileDialog, QHBoxLayout, QMessageBox, QPushButton, QWidget

from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.results.outcome import Outcome
from napari_egomotion.plugin.saving.destination import (
    MOTION_ENDING,
    REPORT_ENDING,
    beside,
    completed,
)
from napari_egomotion.plugin.saving.result_files import ResultFiles, Target


def _remembered_box(name: str, tip: str) -> QCheckBox:
    def store() -> QSettings:
        return QSettings(
            QSettings.Format.IniFormat, QSettings.Scope.UserScope, "napari-egomotion", "saving"
        )

    box = QCheckBox(f"+ {name}")
    box.setToolTip(tooltip(tip))
    box.setChecked(store().value(name, False, bool))
    box.toggled.connect(lambda checked: store().setValue(name, checked))
    return box


class SaveRow(QWidget):
    """Saves what the widget made last, as it is now, with the runner's progress bar and Cancel."""

    def __init__(self, viewer: ViewerModel, outcome: Outcome, runner: Runner) -> None:
        super().__init__()
        self._viewer, self._outcome, self._runner = viewer, outcome, runner
        self.button = QPushButton("Save…")
        self.button.setToolTip(tooltip("Write the result, with all its channels and its scale."))
        self.with_motion = _remembered_box(
            "motion", "Also write the motion, which Load motion and Motion.load can read."
        )
        self.with_report = _remembered_box(
            "report", "Also write a web page that shows how well it worked."
        )
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.button, stretch=1)
        layout.addWidget(self.with_motion)
        layout.addWidget(self.with_report)
        self.button.clicked.connect(lambda: runner.start(self._task))
        outcome.changed.connect(self._enable)
        self._enable()

    def _enable(self) -> None:
        self.button.setEnabled(self._outcome.made is not None and not self._outcome.out_of_date)

    def _task(self) -> Task | None:
        if (made := self._outcome.made) is None:
            return None
        if (target := self._ask(ResultFiles(self._viewer, made))) is None:
            return None
        # Taken anew, as an edit may have come through while the dialog was open.
        files = ResultFiles(self._viewer, made)

        def finish(said: tuple[str, bool]) -> None:
            self._runner.message.say(said[0], alert=said[1])

        return Task(
            made.layers[0],
            lambda progress: files.write(target, progress),
            finish,
            lambda: files.doing,
            lambda: files.done,
        )

    def _ask(self, files: ResultFiles) -> Target | None:
        types = {each.filter: each for each in files.types}
        name, chosen = QFileDialog.getSaveFileName(
            self, "Save the result", str(files.proposed), ";;".join(types)
        )
        if not name:
            return None
        kind = types.get(chosen, files.types[0])
        path = completed(Path(name), kind, files.proposed)
        boxes = {MOTION_ENDING: self.with_motion, REPORT_ENDING: self.with_report}
        extras = [ending for ending, box in boxes.items() if box.isChecked()]
        replaced = list(filter(os.path.lexists, [path, *(beside(path, x) for x in extras)]))
        # The dialog has asked about the name that it gave, and no other.
        if unasked := [each.name for each in replaced if each != Path(name)]:
            buttons = QMessageBox.StandardButton
            question = f"Replace {' and '.join(unasked)}?"
            choices = buttons.Yes | buttons.No
            if QMessageBox.question(self, "Save", question, choices, buttons.No) != buttons.Yes:
                return None
        return Target(path, kind, extras, replaced)
