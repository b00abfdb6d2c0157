"""How messages speak of frames."""

from collections.abc import Sequence

import numpy as np

from napari_egomotion.motion.value import MotionValue
from napari_egomotion.stacks.stack import Stack

_MOST_RUNS = 5


def name_frames(frames: np.ndarray) -> str:
    """Rising frame numbers as text, such as "frames 3, 10 to 14"."""
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    names = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:_MOST_RUNS]]
    rest = sum(map(len, runs[_MOST_RUNS:]))
    noun = "frames" if len(frames) > 1 else "frame"
    return f"{noun} {', '.join(names)}" + (f" and {rest} more" if rest else "")


def listed(names: Sequence[object], most: int) -> str:
    """Such as "a.jpg, b.jpg and 2 more"."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + rest


def name_files(names: Sequence[str], frames: np.ndarray, most: int) -> str:
    return listed([names[frame] for frame in frames], most)


def name_size(of: Stack | MotionValue) -> str:
    return f"{len(of)} frames of {of.frame_shape[1]} × {of.frame_shape[0]} px"
