"""Applies a user's edits of a motion in the background, one after the other."""

from collections import deque
from collections.abc import Callable

from napari.components import ViewerModel
from qtpy.QtCore import QObject, QTimer, Signal

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.job import Job, Progress, explain
from napari_egomotion.plugin.layers.following import Handover
from napari_egomotion.solver.status import SET

Edit = Callable[[Motion], Motion]

_POLL_MS = 15


class Editor(QObject):
    """An edit that a stabilized layer cannot follow is refused, and then changes nothing."""

    #: The motion before and after, and a remark on what else the edit did or left.
    edited = Signal(object, object, str)
    refused = Signal(str)

    def __init__(self, viewer: ViewerModel, parent: QObject) -> None:
        super().__init__(parent)  # type: ignore[arg-type]
        self._viewer = viewer
        self._waiting: deque[tuple[Motion, Edit]] = deque()
        self._job: Job | None = None
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        return self._job is not None

    def submit(self, motion: Motion, edit: Edit) -> None:
        self._waiting.append((motion, edit))
        if not self.busy:
            self._start()

    def _start(self) -> None:
        old, edit = self._waiting.popleft()
        handover = Handover.of(self._viewer, old)

        def work(_: Progress) -> tuple[Handover, Motion, Callable[[], list[str]]]:
            new = edit(old)
            new.table()  # It is kept, for the table and the plot.
            return handover, new, handover.prepare(new)

        self._job = Job(work)
        self._job.start()
        self._timer.start(_POLL_MS)

    def _poll(self) -> None:
        if (job := self._job) is None or job.is_alive():
            return
        self._timer.stop()
        if job.error:
            self.refused.emit(f"Nothing was changed. {explain(job.error)}")
        else:
            self._finish(*job.result)
        self._job = None
        if self._waiting:
            self._start()

    def _finish(self, handover: Handover, new: Motion, finish: Callable[[], list[str]]) -> None:
        old, remarks = handover.old, finish()
        self._waiting = deque((new if m is old else m, edit) for m, edit in self._waiting)
        if new.reference != old.reference:
            remarks.append(f"Frame {new.reference} is now the reference.")
        elif new.status[new.reference] == SET != old.status[new.reference]:
            remarks.append("The reference stays in place, so the other frames moved instead.")
        self.edited.emit(old, new, " ".join(remarks))
