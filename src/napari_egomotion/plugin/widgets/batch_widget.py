"""Layers > Register > Batch."""

from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit, PushButton
from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QUrl
from qtpy.QtGui import QDesktopServices

from napari_egomotion.choices import OFFERED_ENDINGS
from napari_egomotion.motion.wording import listed
from napari_egomotion.plugin.batches.listener import BatchProgress
from napari_egomotion.plugin.batches.present_settings import PresentSettings
from napari_egomotion.plugin.batches.settings_menu import SettingsMenu
from napari_egomotion.plugin.fields.form import Form, check_box, combo_box, number_in, text_field
from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.job import Progress, explain
from napari_egomotion.plugin.layers.layers import unproxied
from napari_egomotion.plugin.message import Message, tooltip
from napari_egomotion.runs.batch import Batch, Outcome
from napari_egomotion.runs.films_in_folder import films_in
from napari_egomotion.runs.operations import Request
from napari_egomotion.runs.python_lines import batch_lines
from napari_egomotion.runs.run_settings import RunSettings

_RESULTS = "results"
_MOST_NAMES = 3
_COMMANDS = [("the pictures", ""), ("the motion tables", "estimate"), ("reports only", "report")]


class BatchWidget(Form):
    """Applies the present settings to each film of a folder, as the command does."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self.folder = _folder_field(
            "Films in",
            "a folder",
            "Each stack file, video and subfolder of frames in this folder is one film.",
        )
        self.found = Message()
        self.settings = PresentSettings(unproxied(napari_viewer))
        self.make = combo_box(
            label="Write",
            choices=_COMMANDS,
            tooltip=tooltip(
                "The pictures are what the settings make: stabilized films, mosaics or films with "
                "a poster. Each film also gets a report, and an index page ranks them."
            ),
        )
        self.format = combo_box(
            label="Format",
            choices=[
                ("automatic", ""),
                *((x, x[1:]) for x in OFFERED_ENDINGS),
                (".zarr, version 0.5", "zarr 0.5"),
            ],
            tooltip=tooltip("automatic writes a video as MP4, and all else as OME-TIFF."),
        )
        self.position = text_field(
            "all",
            label="Position",
            tooltip=tooltip(
                "Of files with several: a number from 0. By default each is done, with a row of "
                "its own in the index, or for a tile scan all are joined."
            ),
        )
        self.out = _folder_field("Into", f"subfolder {_RESULTS}", "The folder for the results.")
        self.replace = check_box(
            label="Replace",
            tooltip=tooltip("Replace earlier results. Otherwise only films without any are done."),
        )
        self.runner = Runner(unproxied(napari_viewer), "Run on all films", self._task)
        self.index_button = PushButton(text="Open the index page", visible=False)
        self.index_button.clicked.connect(self._open_index)
        self.runner.add_row(self.index_button.native)
        self._index: Path | None = None
        self.menu = SettingsMenu(
            self.settings.chosen, self.settings.put, self.runner.message.say, lines=self._lines
        )
        inputs: list[Any] = [
            self.folder,
            self.found,
            self.position,
            self.settings.field,
            self.settings.summary,
        ]
        outputs: list[Any] = [self.make, self.format, self.out, self.replace]
        super().__init__([*inputs, *outputs, self.menu], self.runner)
        self.folder.changed.connect(self._list_films)
        self.make.changed.connect(self._enable_format)

    def reset_choices(self, *_: object) -> None:
        self.settings.refresh()

    def event(self, event: QEvent | None) -> bool:
        # Another widget's form changes without a signal, but not while the user is in this one.
        if event is not None and event.type() in (QEvent.Type.Show, QEvent.Type.Enter):
            self.settings.refresh()
        return super().event(event)

    def _enable_format(self) -> None:
        self.format.enabled = not self.make.value

    def _places(self) -> tuple[list[Path], Path]:
        """The films, and the folder for their results."""
        if not (typed := self.folder.line_edit.value.strip()):
            raise ValueError("Choose the folder that holds the films.")
        folder = Path(typed).expanduser().absolute()
        out = folder / Path(self.out.line_edit.value.strip() or _RESULTS).expanduser()
        if not (films := films_in(folder)):
            raise ValueError(
                f"{folder.name} holds no stack file, video or subfolder of frames. If it is itself "
                "one film, choose the folder above it."
            )
        return films, out

    def _list_films(self) -> None:
        try:
            names = [film.name for film in self._places()[0]]
        except (ValueError, OSError) as error:
            self.found.say(explain(error), alert=True)
            return
        self.found.say(f"{len(names)} film{'s' * (len(names) > 1)}: {listed(names, _MOST_NAMES)}")

    def _request(self, run: RunSettings, out: Path) -> Request:
        command = self.make.value or run.render or "estimate"
        format, _, version = self.format.value.partition(" ") if command == run.render else [""] * 3
        return Request(
            command=command,
            run=run,
            out=out,
            overwrite=self.replace.value,
            position="all"
            if self.position.value.strip() in ("", "all")
            else number_in(self.position, int),
            format=format or None,
            ome_version=version or None,
            report=True,
        )

    def _task(self) -> Task:
        (films, out), listener = self._places(), BatchProgress()
        batch = Batch(self._request(self.settings.chosen(), out), films, listener)

        def work(progress: Progress) -> Outcome:
            listener.progress = progress
            return batch.run(always_index=True)

        def done() -> str:
            return "The results of {} of {} films are kept.".format(*listener.films)

        return Task(None, work, self._finish, lambda: listener.doing, done)

    def _finish(self, outcome: Outcome) -> None:
        self._index, self.index_button.visible = outcome.index, outcome.index is not None
        entries, before = outcome.entries, len(outcome.done_before)
        failed = [entry for entry in outcome.failed if entry.name not in outcome.done_before]
        doubtful = [entry for entry in entries if entry.verdict and entry.verdict.alert]
        sentences = [f"{len(entries) - len(failed)} of {len(entries)} films are done."]
        if before:
            sentences.append(f"{before} had results already. Tick Replace to make those again.")
        for label, group in (("To check", doubtful), ("Failed", failed)):
            if names := [Path(entry.name).name for entry in group]:
                sentences.append(f"{label}: {listed(names, _MOST_NAMES)}.")
        sentences += list(dict.fromkeys(str(entry.error) for entry in failed))[:_MOST_NAMES]
        self.runner.message.say(" ".join(sentences), alert=bool(doubtful or failed))

    def _open_index(self) -> None:
        if not QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._index))):
            self.runner.message.say(f"No browser could be started. Open {self._index}.", alert=True)

    def _lines(self, run: RunSettings) -> str:
        films, out = self._places()
        request = self._request(run, out)
        return batch_lines(request, Batch(request, films, BatchProgress()).main_outputs)


def _folder_field(label: str, placeholder: str, hint: str) -> FileEdit:
    field = FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY, label=label, tooltip=tooltip(hint))
    field.line_edit.value = ""
    field.line_edit.native.setPlaceholderText(placeholder)
    field.choose_btn.text = "Choose…"
    return field
