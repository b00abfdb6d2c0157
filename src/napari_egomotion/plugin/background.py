"""Work on a thread of its own, which can be watched and cancelled."""

import logging
import sys
import threading
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_egomotion.plugin.head_start import wait_until_loaded

Progress = Callable[[int, int], None]
#: A batch words its remedies for the command.
_FLAGS = {
    "Pass --overwrite": "Tick Replace",
    "another --out": "another folder for the results",
    "--out ": "The place for the results ",
}
_POLL_MS = 20
_Request = tuple[Callable[[Progress], Any], Callable[[Any], None]]


class Cancelled(Exception):
    """Raised inside the progress callback, to unwind the work."""


class _Job(threading.Thread):
    """Runs `work(progress)`. It never touches Qt, so it may outlive the widget that started it."""

    def __init__(self, work: Callable[[Progress], Any]) -> None:
        super().__init__(name="napari-egomotion")
        self._work = work
        self._cancelled = False
        self.progress = (0, 0)
        self.result: Any = None
        self.error: Exception | None = None

    @property
    def is_compiling(self) -> bool:
        # Nothing compiles before that module is loaded, and loading it here would block the window.
        jit = sys.modules.get("napari_egomotion.compiling.jit")
        return hasattr(jit, "compilations") and bool(jit and jit.compilations.running)

    def cancel(self) -> None:
        self._cancelled = True

    def run(self) -> None:
        wait_until_loaded()
        try:
            self.result = self._work(self._report)
        except Exception as error:
            self.error = error

    def _report(self, done: int, total: int) -> None:
        if self._cancelled or not threading.main_thread().is_alive():
            raise Cancelled
        self.progress = (done, total)


def explain(error: Exception) -> str:
    """An error as a sentence for the user. The traceback of an unforeseen one goes to the log."""
    if isinstance(error, MemoryError):
        return "There is not enough memory. Close other layers, or crop the stack."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    if isinstance(error, ValueError | OSError):
        text = str(error)
        for flag, words in _FLAGS.items():
            text = text.replace(flag, words)
        return text
    logging.getLogger("napari_egomotion").error("Unexpected error", exc_info=error)
    return f"Unexpected {type(error).__name__}: {error}. Help > Show logs has the details."


class Background(QObject):
    """Runs one piece of work at a time, so that quick requests never pile up threads."""

    progressed = Signal(int, int)
    failed = Signal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._job: _Job | None = None
        self._finish: Callable[[Any], None] | None = None
        self._next: _Request | None = None
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        return self._job is not None

    @property
    def is_compiling(self) -> bool:
        return self._job is not None and self._job.is_compiling

    def start(self, work: Callable[[Progress], Any], finish: Callable[[Any], None]) -> None:
        """Run `work` after that under way, in place of any that waits. `finish` gets its result."""
        if self.busy:
            self._next = work, finish
            return
        self._job, self._finish = _Job(work), finish
        self.destroyed.connect(self._job.cancel)
        self._job.start()
        self._timer.start(_POLL_MS)

    def cancel(self) -> None:
        """Nothing more is heard of the work that was asked for so far."""
        self._finish = self._next = None
        if self._job is not None:
            self._job.cancel()

    def _poll(self) -> None:
        if (job := self._job) is None:
            return
        if job.is_alive():
            if self._finish or self._next:
                self.progressed.emit(*(job.progress if self._finish else (0, 0)))
            return
        self._timer.stop()
        self.destroyed.disconnect(job.cancel)
        finish, waiting = self._finish, self._next
        self._job = self._finish = self._next = None
        if waiting:
            self.start(*waiting)
        if finish and job.error:
            self.failed.emit(explain(job.error))
        elif finish:
            finish(job.result)
