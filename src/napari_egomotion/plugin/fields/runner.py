"""The lower part of every widget: its button, a progress bar, Cancel and the outcome."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from magicgui.widgets import Container, ProgressBar, PushButton, Widget
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from napari_egomotion.plugin.fields.form import dock_of
from napari_egomotion.plugin.job import Job, Progress, explain
from napari_egomotion.plugin.message import Message

_POLL_MS = 50
#: Seconds between two showings of progress. Without a GPU, each draws the whole window again.
_SHOW_EVERY = 1.0
#: Stands out in the dark and the light theme.
MAIN_BUTTON = (
    "QPushButton:enabled { background: #0a6ebd; color: white; font-weight: bold; }"
    "QPushButton:enabled:hover { background: #1682d8; }"
    "QPushButton { padding: 7px; }"
)


@dataclass(frozen=True)
class Task:
    """`work` runs in the background, and `finish` then gets its result on the main thread.

    The task is dropped if `layer` is deleted or gets other data meanwhile.
    """

    layer: Layer
    work: Callable[[Progress], Any]
    finish: Callable[[Any], None]
    #: What to say about the step that is under way.
    doing: Callable[[], str] = lambda: "Working…"
    #: What to say of the steps that a cancellation does not take back.
    done: Callable[[], str] = lambda: ""


class Runner(Container):
    """Runs the `Task` that `prepare` returns each time the button is pressed."""

    def __init__(self, viewer: ViewerModel, text: str, prepare: Callable[[], Task]) -> None:
        self._viewer, self._prepare = viewer, prepare
        self._job: Job | None = None
        self._task: Task | None = None
        self._data: Any = None
        self._started = self._shown = 0.0
        #: The progress at which compiling was last seen.
        self._compiling_at: tuple[int, int, str] | None = None
        self._was_docked = False
        self.button = PushButton(text=text)
        self.button.native.setStyleSheet(MAIN_BUTTON)
        self._idle: list[QWidget] = [self.button.native]
        self.bar = ProgressBar()
        self.cancel_button = PushButton(text="Cancel")
        self._busy_row: Container[Widget] = Container(
            widgets=[self.bar, self.cancel_button], layout="horizontal", labels=False
        )
        super().__init__(widgets=[self.button, self._busy_row], labels=False)
        self.margins = self._busy_row.margins = (0, 0, 0, 0)
        self._busy_row.hide()
        self.message = Message()
        self.native.layout().addWidget(self.message)
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._poll)
        self.button.clicked.connect(lambda: self.start(self._prepare))
        self.cancel_button.clicked.connect(self._cancel)

    @property
    def running(self) -> bool:
        return self._job is not None

    def add_row(self, row: QWidget) -> None:
        """Add controls under the main button. They too are disabled during a run."""
        self.native.layout().insertWidget(len(self._idle), row)
        self._idle.append(row)

    def forget_outcome(self) -> None:
        """For when another layer is chosen, of which the last message would seem to speak."""
        if not self.running:
            self.message.say("")

    def _set_busy(self, busy: bool) -> None:
        self._busy_row.visible = busy
        for control in self._idle:
            control.setEnabled(not busy)

    def start_if_idle(self, prepare: Callable[[], Task | None]) -> None:
        if not self.running:
            self.start(prepare)

    def start(self, prepare: Callable[[], Task | None]) -> None:
        """Run the task that `prepare` returns, if it returns one."""
        try:
            if (task := prepare()) is None:
                return
        except Exception as error:
            self.message.say(explain(error), alert=True)
            return
        self._task, self._data = task, task.layer.data
        self._was_docked = dock_of(self.native) is not None
        self._job, self._compiling_at, self._started = Job(task.work), None, time.monotonic()
        self.native.destroyed.connect(self._job.cancel)
        self.message.say(self._task.doing())
        self._shown = self._started
        self.bar.native.setValue(0)
        self._set_busy(True)
        self._job.start()
        self._timer.start(_POLL_MS)

    def _poll(self) -> None:
        job, task = self._job, self._task
        if job is None or task is None:
            return
        if task.layer not in self._viewer.layers:
            self._stop(f"Stopped, because the layer {task.layer.name} was deleted.")
        elif task.layer.data is not self._data:
            self._stop(f"Stopped, because the data of the layer {task.layer.name} was replaced.")
        # Closing a dock sends no close event: napari only takes the widget out of it.
        elif self._was_docked and dock_of(self.native) is None:
            self._stop("Stopped, because the widget was closed.")
        elif job.is_alive():
            self._show_progress(job, task.doing())
        else:
            self._stop("")
            try:
                if job.error:
                    raise job.error
                task.finish(job.result)
            except Exception as error:
                self.message.say(explain(error), alert=True)

    def _show_progress(self, job: Job, doing: str) -> None:
        done, total = job.progress
        if job.is_compiling:
            self._compiling_at = done, total, doing
        if (now := time.monotonic()) < self._shown + _SHOW_EVERY:
            return
        # The notice stays between two kernels, until the work moves on.
        if self._compiling_at == (done, total, doing):
            doing = "Compiling, first use only…"
        # The clock shows life while the bar stands still. A bar that sweeps would repaint always.
        self._shown = now
        self.bar.native.setRange(0, max(total, 1))
        self.bar.native.setValue(done)
        self.message.say(f"{doing} {now - self._started:.0f} s")

    def _cancel(self) -> None:
        self._stop(f"Cancelled. {self._task.done() if self._task else ''}".strip())

    def _stop(self, text: str) -> None:
        # The thread is not waited for: it may be compiling, which cannot be interrupted.
        if self._job is not None:
            self._job.cancel()
            self.native.destroyed.disconnect(self._job.cancel)
        self._job = self._task = self._data = None
        self._timer.stop()
        self._set_busy(False)
        self.message.say(text)
