"""The Report… button, which gives way to a progress bar and Cancel while it works."""

from collections.abc import Callable

from qtpy.QtWidgets import QProgressBar, QPushButton, QVBoxLayout, QWidget

from napari_egomotion.plugin.background import Background, Progress
from napari_egomotion.plugin.layers.subject import Subject
from napari_egomotion.plugin.panel.export_buttons import Say, ask_target
from napari_egomotion.render.report.report import report


class ReportButton(QWidget):
    def __init__(self, current: Callable[[], Subject | None], say: Say) -> None:
        super().__init__()
        self._current, self._say = current, say
        self.button, self.cancel_button = QPushButton("Report…"), QPushButton("Cancel report")
        self.button.setToolTip("Write one HTML file with the verdict, plots and pictures.")
        self.bar = QProgressBar()
        self.bar.setMaximumWidth(self.cancel_button.sizeHint().width())
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        for widget in (self.button, self.cancel_button, self.bar):
            layout.addWidget(widget)
        self.work = Background(self)
        self.work.progressed.connect(self._show_progress)
        self.work.failed.connect(lambda reason: self._end(reason, alert=True))
        self.button.clicked.connect(self._start)
        self.cancel_button.clicked.connect(self.cancel)
        self._set_busy(False)

    def cancel(self) -> None:
        self.work.cancel()
        self._end("The report was cancelled.")

    def _start(self) -> None:
        if (subject := self._current()) is None:
            return
        try:
            if (film := subject.film) is None:
                raise ValueError(f"A report needs the frames of {subject.name}, which was deleted.")
            path, _ = ask_target(self, "Report", subject, ".report.html", ["Web page (*.html)"])
        except ValueError as error:
            self._say(str(error), True)
            return
        if path is None:
            return

        def work(progress: Progress) -> None:
            # The dialog has asked before replacing a file.
            report(
                path, film.stack, film.motion, overwrite=True, progress=progress, **film.geometry
            )

        self._set_busy(True)
        self.work.start(work, lambda _: self._end(f"Wrote the report to {path}."))

    def _show_progress(self, done: int, total: int) -> None:
        self.bar.setRange(0, total if 0 < done < total else 0)
        self.bar.setValue(done)

    def _end(self, text: str, *, alert: bool = False) -> None:
        self._set_busy(False)
        self._say(text, alert)

    def _set_busy(self, busy: bool) -> None:
        self.button.setHidden(busy)
        self.cancel_button.setHidden(not busy)
        self.bar.setHidden(not busy)
