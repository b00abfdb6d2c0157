"""The lower part of the Batch widget: its button, two progress bars, Cancel and the outcome."""

from collections.abc import Callable
from pathlib import Path

from magicgui.widgets import Container, ProgressBar, PushButton, Widget
from qtpy.QtCore import QTimer, QUrl
from qtpy.QtGui import QDesktopServices

from napari_egomotion.motion.wording import listed
from napari_egomotion.plugin.batches.batch_progress import BatchProgress, without_flags
from napari_egomotion.plugin.fields.form import dock_of
from napari_egomotion.plugin.fields.runner import MAIN_BUTTON
from napari_egomotion.plugin.job import Job, Progress
from napari_egomotion.plugin.message import Message
from napari_egomotion.runs.batch import Batch, Outcome

#: Without a GPU, each change of a bar draws the whole window again.
_POLL_MS = 500
_MOST_NAMES = 3


class BatchRunner(Container):
    """Unlike the other widgets' work, a batch belongs to no layer, and leaves files behind."""

    def __init__(self, prepare: Callable[[BatchProgress], Batch]) -> None:
        self._prepare = prepare
        self._job: Job | None = None
        self._listener = BatchProgress()
        self._index: Path | None = None
        self._was_docked = False
        self.button = PushButton(text="Run on all films")
        self.button.native.setStyleSheet(MAIN_BUTTON)
        self.films_bar, self.bar = ProgressBar(), ProgressBar()
        self.films_bar.native.setFormat("%v of %m films")
        self.cancel_button = PushButton(text="Cancel")
        self.index_button = PushButton(text="Open the index page")
        self._busy: Container[Widget] = Container(
            widgets=[self.films_bar, self.bar, self.cancel_button], labels=False
        )
        super().__init__(widgets=[self.button, self._busy, self.index_button], labels=False)
        self.margins = self._busy.margins = (0, 0, 0, 0)
        self._busy.hide()
        self.index_button.hide()
        self.message = Message()
        self.native.layout().addWidget(self.message)
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._poll)
        self.button.clicked.connect(self._start)
        self.cancel_button.clicked.connect(self._cancel)
        self.index_button.clicked.connect(self._open_index)

    @property
    def running(self) -> bool:
        return self._job is not None

    def _start(self) -> None:
        listener = self._listener = BatchProgress()
        try:
            batch = self._prepare(listener)
        except Exception as error:
            self.message.say(without_flags(error), alert=True)
            return

        def work(progress: Progress) -> Outcome:
            listener.progress = progress
            return batch.run(always_index=True)

        self._job, self._was_docked = Job(work), dock_of(self.native) is not None
        self.native.destroyed.connect(self._job.cancel)
        self.button.enabled, self.cancel_button.enabled = False, True
        self._busy.show()
        self.index_button.hide()
        self._job.start()
        self._timer.start(_POLL_MS)

    def _cancel(self) -> None:
        # The button stays off until the thread has ended, or two batches could write one file.
        if self._job is not None:
            self._job.cancel()
            self.cancel_button.enabled = False

    def _poll(self) -> None:
        if (job := self._job) is None:
            return
        # Closing a dock sends no close event: napari only takes the widget out of it.
        if self._was_docked and dock_of(self.native) is None:
            self._cancel()
        if not job.is_alive():
            self._finish(job)
            return
        for bar, (done, total) in (
            (self.films_bar, self._listener.films),
            (self.bar, job.progress),
        ):
            bar.native.setRange(0, max(total, 1))
            bar.native.setValue(done)
        doing = "Compiling, first use only…" if job.is_compiling else self._listener.doing
        self.message.say(doing if self.cancel_button.enabled else "Stopping…")

    def _finish(self, job: Job) -> None:
        self._job = None
        self._timer.stop()
        self.native.destroyed.disconnect(job.cancel)
        self.button.enabled = True
        self._busy.hide()
        if job.error is None:
            self._index = job.result.index
            self.index_button.visible = self._index is not None
            text, alert = _summary(job.result)
            self.message.say(text, alert=alert)
        elif self.cancel_button.enabled:
            self.message.say(without_flags(job.error), alert=True)
        else:
            done, total = self._listener.films
            self.message.say(f"Cancelled after {done} of {total} films. Their results are kept.")

    def _open_index(self) -> None:
        if not QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._index))):
            self.message.say(f"No browser could be started. Open {self._index}.", alert=True)


def _summary(outcome: Outcome) -> tuple[str, bool]:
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
    return " ".join(sentences), bool(doubtful or failed)
