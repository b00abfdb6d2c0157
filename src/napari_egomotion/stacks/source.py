"""The frames of a file, read one at a time."""

import math
import textwrap
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import numpy as np

from napari_egomotion.stacks.frame_graph import frame_array

MAX_FRAME_PIXELS = 2**30
MAX_FRAMES = 5_000_000
_READING = "read-frame-"
#: A chunk of slices has at least so many pixels, and a stack about so many chunks at most.
_FEWEST_PIXELS, _MOST_CHUNKS = 2**18, 2**14


class FrameSource(ABC):
    """A small, picklable, thread-safe reader. `shape` has time first."""

    shape: tuple[int, ...]
    dtype: np.dtype
    #: Whether a few slices of a time point cost less than all.
    reads_slices = False

    @abstractmethod
    def read(self, t: int) -> np.ndarray:
        """Return time point `t`, with the stack's axes except T."""

    def read_slices(self, t: int, axis: int, part: slice) -> np.ndarray:
        """Return a part of time point `t`, along that one of its axes."""
        return self.read(t)[(slice(None),) * axis + (part,)]

    def read_grey(self, t: int) -> np.ndarray | None:
        """Return the luminance of frame `t` where the format has a cheap one, else None."""
        return None

    def unpadded(self, t: int) -> tuple[int, int] | None:
        """The rows and columns that frame `t` really has, if it is padded."""
        return None

    @property
    def entry_points(self) -> Sequence[int] | None:
        """The sorted frames at which reading can begin cheaply; None when any frame is cheap."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release open files. A later read opens them again."""

    def to_dask(self, time_axis: int = 0) -> da.Array:
        """Return all frames as a lazy array, one frame a chunk, with time at `time_axis`."""
        check_frame_count(self.shape[0], "The file")
        return frame_array(self, reading_name(), time_axis)


def slices_in_chunk(sizes: dict[str, int]) -> int:
    """For a stack with these lengths of its axes. Each chunk costs a task."""
    planes = math.prod(sizes.get(axis, 1) for axis in "TZC")
    return max(_FEWEST_PIXELS // (sizes["Y"] * sizes["X"]), math.ceil(planes / _MOST_CHUNKS))


def reading_name() -> str:
    """For a lazy array that reads one of our files."""
    return f"{_READING}{uuid.uuid4().hex}"


def reads_our_file(array: da.Array) -> bool:
    return any(str(name).startswith(_READING) for name in getattr(array.dask, "layers", ()))


def is_too_large(rows: int, columns: int) -> bool:
    """To be read whole."""
    return rows * columns > MAX_FRAME_PIXELS


def check_frame_size(rows: int, columns: int, label: str) -> None:
    """Refuse a frame that a damaged header makes absurdly large, before allocating it."""
    if is_too_large(rows, columns):
        raise ValueError(
            f"The frames of {label} are {columns} × {rows} pixels, past the limit of "
            f"{MAX_FRAME_PIXELS:,} pixels a frame. Crop or bin them first."
        )


class UnreadableError(OSError):
    """A file is refused for what it is. Unlike after a ValueError, no other reader should try."""


def check_frame_count(
    count: int, label: str, what: str = "frames", limit: int = MAX_FRAMES
) -> None:
    """Refuse a count that a header declares, before anything is made for each."""
    if count > limit:
        raise UnreadableError(
            f"{label} declares {count:,} {what}, past the limit of {limit:,}. If it is not "
            "damaged, export it in shorter parts."
        )


class SeveralPositionsError(ValueError):
    """A file holds `count` stacks, and none of them was chosen."""

    count = 0


def choose_position(path: Path, count: int, position: int | None, detail: str = "") -> int:
    if position is None and count > 1:
        error = SeveralPositionsError(
            f"{path} holds {count} positions or series{detail}. "
            f'Choose one with position=0 to position={count - 1}, or pass position="all".'
        )
        error.count = count
        raise error
    if position is not None and (isinstance(position, bool) or position not in range(count)):
        error = SeveralPositionsError(
            f"{path} has no position {position!r}. Choose from 0 to {count - 1}."
        )
        error.count = count
        raise error
    return int(position or 0)


def unknown_version(path: Path, format: str, version: object, known: str) -> UnreadableError:
    return UnreadableError(
        f"{path} has {format} version {version}, and this release reads {known}. Upgrade "
        "napari-egomotion, or export the data in an earlier version."
    )


def gone(path: object) -> FileNotFoundError:
    return FileNotFoundError(f"{path} was moved or deleted since it was opened. Open it again.")


def damaged(path: Path, cause: str) -> OSError:
    return OSError(f"{path} is damaged or cut short: {cause}. Copy or export it again.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the many exceptions that a damaged file draws from a library into one."""
    try:
        yield
    except FileNotFoundError as error:
        if error.filename is None:
            raise
        raise gone(error.filename) from None
    except (MemoryError, PermissionError, UnreadableError):
        raise
    except Exception as error:
        cause = textwrap.shorten(str(error).rstrip("."), 120, placeholder="")
        raise damaged(path, cause or type(error).__name__) from error
