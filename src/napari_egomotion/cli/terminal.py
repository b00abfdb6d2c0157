"""What the command shows: progress bars, and errors in the words of its own options."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import fields
from pathlib import Path

from napari_egomotion.motion.settings import Settings
from napari_egomotion.sequence.tasks.monitor import Progress


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def explain(error: Exception | str, options: Namespace) -> str:
    """A message of the API, with its `max_crop=0.1` written as `--max-crop 0.1`."""
    text = str(error)
    if isinstance(error, MemoryError):
        text = f"There is not enough memory. {text}"
    elif isinstance(error, OSError):
        text = re.sub(r"^\[Errno \d+\] ", "", text)
    elif not isinstance(error, ValueError | str):
        text = f"{type(error).__name__}: {text}"

    def as_option(match: re.Match[str]) -> str:
        name, value = match.groups()
        if value in ("True", "False"):
            return flag(name if value == "True" else f"no_{name}")
        return f"{flag(name)} {value}".rstrip()

    names = "|".join([*vars(options), *(option.name for option in fields(Settings))])
    return re.sub(rf"(?<!\S)({names})=(['\"]?[\w-]*)", as_option, text)


def complain(text: str) -> None:
    print(f"napari-egomotion: {text}", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """A `progress` callback for the API. It shows nothing unless stderr is a terminal."""
    from tqdm import tqdm

    with tqdm(desc=label, disable=None, leave=False, unit="", dynamic_ncols=True) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


class Terminal:
    """The `Listener` of a batch that the command runs."""

    def __init__(self, options: Namespace) -> None:
        self._options = options

    @contextmanager
    def working_on(self, source: Path, number: int, count: int) -> Iterator[None]:
        """Show warnings as plain lines, and for every input, not only the first."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                yield
            finally:
                for text in dict.fromkeys(str(warning.message) for warning in caught):
                    self.warn(source, text)

    def step(self, label: str) -> AbstractContextManager[Progress]:
        return progress_bar(label)

    def say(self, text: str) -> None:
        print(text, flush=True)

    def warn(self, source: Path, text: str) -> None:
        complain(f"warning: {source}: {explain(text, self._options)}")

    def fail(self, source: Path, error: Exception) -> str:
        text = explain(error, self._options)
        complain(text if str(source) in text else f"{source}: {text}")
        return text
