"""One piece of work on a thread of its own, which can be watched and cancelled."""

import logging
import sys
import threading
from collections.abc import Callable
from typing import Any

from napari_egomotion.plugin.head_start import wait_until_loaded

Progress = Callable[[int, int], None]
#: A batch words its remedies for the command.
_FLAGS = {
    "Pass --overwrite": "Tick Replace",
    "another --out": "another folder for the results",
    "--out ": "The place for the results ",
}


class Cancelled(Exception):
    """Raised inside the progress callback, to unwind the work."""


class Job(threading.Thread):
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
