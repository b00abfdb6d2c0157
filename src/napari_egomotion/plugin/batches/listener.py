"""How a batch that runs on a thread tells its widget where it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_egomotion.plugin.job import Progress, explain


class BatchProgress:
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
