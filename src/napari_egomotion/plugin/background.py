"""Work off the main thread, of which only the latest request counts."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_egomotion.plugin.job import Job, Progress, explain

_POLL_MS = 20
_Request = tuple[Callable[[Progress], Any], Callable[[Any], None]]


class Background(QObject):
    """Runs one piece of work at a time, so that quick requests never pile up threads."""

    progressed = Signal(int, int)
    failed = Signal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)  # type: ignore[arg-type]
        self._job: Job | None = None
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
        self._job, self._finish = Job(work), finish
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
