"""The frames of a file, read one at a time."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

import dask.array as da
import numpy as np

from napari_egomotion.stacks.frame_graph import frame_array

MAX_FRAME_PIXELS = 2**30


class FrameSource(ABC):
    """A small, picklable, thread-safe reader. `shape` has time first."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @abstractmethod
    def read(self, t: int) -> np.ndarray:
        """Return time point `t`, with the stack's axes except T."""

    def read_grey(self, t: int) -> np.ndarray | None:
        """Return the luminance of frame `t` where the format has a cheap one, else None."""
        return None

    @property
    def entry_points(self) -> Sequence[int] | None:
        """The sorted frames at which reading can begin cheaply; None when any frame is cheap."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release open files. A later read opens them again."""

    def to_dask(self, time_axis: int = 0) -> da.Array:
        """Return all frames as a lazy array, one frame a chunk, with time at `time_axis`."""
        return frame_array(self, f"read-frame-{uuid.uuid4().hex}", time_axis)


def check_frame_size(rows: int, columns: int, label: str) -> None:
    """Refuse a frame that a damaged header makes absurdly large, before allocating it."""
    if rows * columns > MAX_FRAME_PIXELS:
        raise ValueError(
            f"The frames of {label} are {columns} × {rows} pixels, past the limit of "
            f"{MAX_FRAME_PIXELS:,} pixels a frame. Crop or bin them first."
        )


class SeveralPositionsError(ValueError):
    """A file holds `count` stacks, and none was chosen."""

    count = 0


def choose_position(path: Path, count: int, position: int | None, detail: str = "") -> int:
    if position is None and count > 1:
        error = SeveralPositionsError(
            f"{path} holds {count} positions or series{detail}. "
            f"Choose one with position=0 to position={count - 1}."
        )
        error.count = count
        raise error
    if position is not None and (isinstance(position, bool) or position not in range(count)):
        raise ValueError(f"{path} has no position {position!r}. Choose from 0 to {count - 1}.")
    return int(position or 0)


def damaged(path: Path, cause: str) -> OSError:
    return OSError(f"{path} is damaged or cut short: {cause}. Copy or export it again.")
