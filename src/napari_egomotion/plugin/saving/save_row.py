"""The Save… button, with the boxes that put the motion and the report beside the result."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from qtpy.QtCore import QSettings
from qtpy.QtWidgets import QCheckBox, QFileDialog, QHBoxLayout, QMessageBox, QPushButton, QWidget

from napari_egomotion.files.saving import check_destination
from napari_egomotion.plugin.background import Cancelled, Progress, explain
from napari_egomotion.plugin.fields.channel_fields import joined
from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.io.as_shown import layer_from, shown_stack
from napari_egomotion.plugin.io.writer import write_as_shown
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.results.mosaic_layers import metres_of
from napari_egomotion.plugin.results.outcome import Made, Outcome
from napari_egomotion.plugin.saving.destination import (
    MOTION_ENDING,
    REPORT_ENDING,
    FileType,
    beside,
    completed,
    file_types,
    proposed_path,
)
from napari_egomotion.render.report.report import report


@dataclass(frozen=True)
class _Target:
    """`replaced` are the files that the user has agreed to lose."""

    path: Path
    type: FileType
    extras: list[str]
    replaced: list[Path]


class _ResultFiles:
    """The layers as they are now. It is made on the main thread, and writes on any."""

    def __init__(self, viewer: ViewerModel, made: Made) -> None:
        states = (layer.as_layer_data_tuple() for layer in made.layers)
        self._layers = [layer_from(data, meta, viewer) for data, meta, _ in states]
        self._source, self._motion = joined(made.stacks), made.motion
        self._geometry = made.layers[0].metadata["run"].geometry()
        mosaic, shown = made.layers[0].metadata.get("mosaic"), shown_stack(self._layers[0])
        is_map = mosaic is not None and metres_of(mosaic) is not None
        self.types: list[FileType] = file_types(shown, len(self._layers), is_map=is_map)
        source = next(iter(made.stacks))
        opened = source.metadata.get("stack")
        path = self._source.path or getattr(opened, "path", None) or source.source.path
        name = _shared_name([layer.name for layer in made.layers])
        self.proposed = proposed_path(path and Path(path), name, self.types[0].ending)
        self.doing, self.done = "Saving…", ""

    def write(self, target: _Target, progress: Progress) -> tuple[str, bool]:
        """What to tell the user, and whether it is a warning."""
        path = target.path
        extras = {ending: beside(path, ending) for ending in target.extras}
        for each in (path, *extras.values()):
            check_destination(
                each,
                (self._source, [x.data for x in self._layers]),
                overwrite=each in target.replaced,
            )
        self.doing = f"Writing {path.name}…"
        replace = path in target.replaced
        options = {name: getattr(target.type, name) for name in ("quality", "ome_version")}
        write_as_shown(path, self._layers, progress, overwrite=replace, **options)

        def write_report(page: Path) -> None:
            options = self._geometry | {"overwrite": page in target.replaced}
            report(page, self._source, self._motion, progress=progress, **options)

        writers: dict[str, Any] = {MOTION_ENDING: self._motion.save, REPORT_ENDING: write_report}
        said = self.done = f"Wrote {path.name} in {path.parent}."
        for ending, extra in extras.items():
            self.doing = f"{said} Writing {extra.name}…"
            try:
                progress(0, 0)
                writers[ending](extra)
            except Cancelled:
                raise
            except Exception as error:
                return f"{said} {extra.name} was not written. {explain(error)}", True
        names = " and ".join(extra.name for extra in extras.values())
        return f"{said} Beside it: {names}." if extras else said, False


def _shared_name(names: list[str]) -> str:
    """The words that all names have: "cells stabilized", of "cells GFP stabilized" and others."""
    first, *others = (name.split() for name in names)
    words = [word for word in first if all(word in other for other in others)]
    if others and "channel" in words:
        words.remove("channel")
    return " ".join(words) or names[0]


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
        if (target := self._ask(_ResultFiles(self._viewer, made))) is None:
            return None
        # Taken anew, as an edit may have come through while the dialog was open.
        files = _ResultFiles(self._viewer, made)

        def finish(said: tuple[str, bool]) -> None:
            self._runner.message.say(said[0], alert=said[1])

        return Task(
            made.layers[0],
            lambda progress: files.write(target, progress),
            finish,
            lambda: files.doing,
            lambda: files.done,
        )

    def _ask(self, files: _ResultFiles) -> _Target | None:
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
        return _Target(path, kind, extras, replaced)
