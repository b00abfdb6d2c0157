"""Progress, and a way to stop."""

import threading
from collections.abc import Callable
from typing import Any

Progress = Callable[[int, int], None]


class Monitor:
    """Counts finished frames for the caller. Once `progress` raises, every task stops with it.

    A copy that is sent to another process does nothing.
    """

    def __init__(self, progress: Progress | None = None, total: int = 0) -> None:
        self._progress, self.total, self.done = progress, total, 0
        self._lock = threading.Lock()
        self._error: BaseException | None = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Monitor, ()

    def tick(self, frames: int = 0) -> None:
        with self._lock:
            if self._error:
                raise self._error
            self.done += frames
            try:
                if self._progress:
                    self._progress(min(self.done, self.total), self.total)
            except BaseException as error:
                self._error = error
                raise

    def part(self, share: float, steps: int) -> "Monitor":
        """A monitor of so many steps, which together are this share of the whole."""
        goal, start = share * self.total, self.done
        return Monitor(
            lambda done, _: self.tick(max(start + int(goal * done / max(steps, 1)) - self.done, 0)),
            steps,
        )

    def stop(self, error: BaseException) -> None:
        self._error = self._error or error
