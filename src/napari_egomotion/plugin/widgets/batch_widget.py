"""Layers > Register > Batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import FileEdit, PushButton
from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QUrl
from qtpy.QtGui import QDesktopServices

from napari_egomotion.choices import OFFERED_ENDINGS
from napari_egomotion.motion.wording import listed
from napari_egomotion.plugin.background import Progress, explain
from napari_egomotion.plugin.fields.form import Form, check_box, combo_box, number_in, text_field
from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.fields.settings_menu import SettingsMenu
from napari_egomotion.plugin.layers.layers import unproxied
from napari_egomotion.plugin.message import Message, tooltip
from napari_egomotion.runs.batch import Batch, Outcome
from napari_egomotion.runs.films_in_folder import films_in
from napari_egomotion.runs.operations import Request
from napari_egomotion.runs.python_lines import batch_lines
from napari_egomotion.runs.run_settings import RunSettings

_LOADED, _DEFAULTS = "the loaded file", "the defaults"
_RESULTS = "results"
_MOST_NAMES = 3
_COMMANDS = [("the pictures", ""), ("the motion tables", "estimate"), ("reports only", "report")]


class _BatchProgress:
    """The `Listener` of a widget's batch. It never touches Qt: the widget polls it."""

    def __init__(self) -> None:
        #: The job's callback, which raises once Cancel is pressed.
        self.progress: Progress = lambda done, total: None
        self.doing = "Starting…"
        self.films = (0, 0)

    @contextmanager
    def working_on(self, source: Path, number: int, count: int) -> Iterator[None]:
        self.progress(0, 0)
        self.films, self.doing = (number - 1, count), f"Opening {source.name}…"
        yield
        self.films = (number, count)

    @contextmanager
    def step(self, label: str) -> Iterator[Progress]:
        self.progress(0, 0)
        done, count = self.films
        self.doing = f"{label}…" if " of " in label else f"{label} ({done + 1} of {count})…"
        yield self.progress

    def say(self, text: str) -> None:
        """The index page tells how each film went."""

    def warn(self, source: Path, text: str) -> None:
        """The index page holds the warnings."""

    def fail(self, source: Path, error: Exception) -> str:
        # If the error is that of Cancel, this raises it again, and so ends the batch.
        self.progress(0, 0)
        return explain(error)


class _PresentSettings:
    """A list of the sources, and a `summary` of the chosen one. The newest is chosen by itself."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._loaded: RunSettings | None = None
        self._newest = ""
        self.field = combo_box(
            label="Settings of",
            choices=lambda _: list(self._sources()),
            tooltip=tooltip("Try one film first. The settings of its result then appear here."),
        )
        self.summary = Message()
        self.field.changed.connect(self._describe)
        self.refresh()

    def chosen(self) -> RunSettings:
        self.refresh()
        return self._sources()[self.field.value]()

    def put(self, run: RunSettings) -> None:
        self._loaded, self._newest = run, ""
        self.refresh()

    def refresh(self) -> None:
        self.field.reset_choices()
        if (newest := next(iter(self._sources()))) != self._newest:
            self._newest = self.field.value = newest
        self._describe()

    def _sources(self) -> dict[str, Callable[[], RunSettings]]:
        runs = {_LOADED: self._loaded} | {
            f"layer {layer.name}": layer.metadata.get("run")
            for layer in reversed(self._viewer.layers)
        }
        found = {name: _constant(x) for name, x in runs.items() if isinstance(x, RunSettings)}
        window: Any = getattr(self._viewer, "window", None)
        for name, widget in ({} if window is None else window.dock_widgets).items():
            for menu in getattr(widget, "native", widget).findChildren(SettingsMenu):
                if menu.get != self.chosen:
                    found[f"widget {name.partition(' (')[0]}"] = menu.get
        return found | {_DEFAULTS: _constant(RunSettings(render="stabilize"))}

    def _describe(self) -> None:
        try:
            self.summary.say(self._sources()[self.field.value]().describe())
        except (ValueError, OSError) as error:
            self.summary.say(explain(error), alert=True)
        except KeyError:  # The list is being rebuilt.
            self.summary.say("")


def _constant(run: RunSettings) -> Callable[[], RunSettings]:
    return lambda: run


class BatchWidget(Form):
    """Applies the present settings to each film of a folder, as the command does."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self.folder = _folder_field(
            "Films in",
            "a folder",
            "Each stack file, video and subfolder of frames in this folder is one film.",
        )
        self.found = Message()
        self.settings = _PresentSettings(unproxied(napari_viewer))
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
        (films, out), listener = self._places(), _BatchProgress()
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
        return batch_lines(request, Batch(request, films, _BatchProgress()).main_outputs)


def _folder_field(label: str, placeholder: str, hint: str) -> FileEdit:
    field = FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY, label=label, tooltip=tooltip(hint))
    field.line_edit.value = ""
    field.line_edit.native.setPlaceholderText(placeholder)
    field.choose_btn.text = "Choose…"
    return field
