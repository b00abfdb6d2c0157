"""The lower part of every widget: its button, a progress bar, Cancel and the outcome."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from magicgui.widgets import Container, ProgressBar, PushButton, Widget
from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtWidgets import QWidget

from napari_egomotion.plugin.background import Background, Progress, explain
from napari_egomotion.plugin.fields.form import dock_of
from napari_egomotion.plugin.message import Message

#: Seconds between two showings of progress. Without a GPU, each draws the whole window again.
_SHOW_EVERY = 1.0
#: Stands out in the dark and the light theme.
_MAIN_BUTTON = (
    "QPushButton:enabled { background: #0a6ebd; color: white; font-weight: bold; }"
    "QPushButton:enabled:hover { background: #1682d8; }"
    "QPushButton { padding: 7px; }"
)


@dataclass(frozen=True)
class Task:
    """`work` runs in the background, and `finish` then gets its result on the main thread.

    The task is dropped if `layer` is deleted or gets other data meanwhile.
    """

    layer: Layer | None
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
        self._task: Task | None = None
        self._data: Any = None
        self._started = self._shown = 0.0
        #: The progress at which compiling was last seen.
        self._compiling_at: tuple[int, int, str] | None = None
        self._was_docked = False
        self.button = PushButton(text=text)
        self.button.native.setStyleSheet(_MAIN_BUTTON)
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
        self.work = Background(self.native)
        self.work.progressed.connect(self._show_progress)
        self.work.failed.connect(lambda reason: self._stop(reason, alert=True))
        self.button.clicked.connect(lambda: self.start(self._prepare))
        self.cancel_button.clicked.connect(self._cancel)

    @property
    def running(self) -> bool:
        return self._task is not None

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
        self._task, self._data = task, None if task.layer is None else task.layer.data
        self._was_docked = dock_of(self.native) is not None
        self._compiling_at, self._started = None, time.monotonic()
        self.message.say(task.doing())
        self._shown = self._started
        self.bar.native.setValue(0)
        self._set_busy(True)
        self.work.start(task.work, self._finish)

    def _objection(self) -> str:
        """Why the task must stop, or an empty string."""
        assert self._task is not None
        layer = self._task.layer
        if layer is not None and layer not in self._viewer.layers:
            return f"Stopped, because the layer {layer.name} was deleted."
        if layer is not None and layer.data is not self._data:
            return f"Stopped, because the data of the layer {layer.name} was replaced."
        # Closing a dock sends no close event: napari only takes the widget out of it.
        if self._was_docked and dock_of(self.native) is None:
            return "Stopped, because the widget was closed."
        return ""

    def _finish(self, result: Any) -> None:
        task, objection = self._task, self._objection()
        self._stop(objection)
        try:
            if task and not objection:
                task.finish(result)
        except Exception as error:
            self._stop(explain(error), alert=True)

    def _show_progress(self, done: int, total: int) -> None:
        if objection := self._objection():
            return self._stop(objection)
        doing = self._task.doing() if self._task else ""
        if self.work.is_compiling:
            self._compiling_at = done, total, doing
        if (now := time.monotonic()) < self._shown + _SHOW_EVERY:
            return None
        # The notice stays between two kernels, until the work moves on.
        if self._compiling_at == (done, total, doing):
            doing = "Compiling, first use only…"
        # The clock shows life while the bar stands still. A bar that sweeps would repaint always.
        self._shown = now
        self.bar.native.setRange(0, max(total, 1))
        self.bar.native.setValue(done)
        return self.message.say(f"{doing} {now - self._started:.0f} s")

    def _cancel(self) -> None:
        self._stop(f"Cancelled. {self._task.done() if self._task else ''}".strip())

    def _stop(self, text: str, *, alert: bool = False) -> None:
        # The thread may be compiling, which cannot be interrupted. Only the next task waits for it.
        self.work.cancel()
        self._task = self._data = None
        self._set_busy(False)
        self.message.say(text, alert=alert)
