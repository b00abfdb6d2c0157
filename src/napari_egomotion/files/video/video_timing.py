"""When each frame of a written video is shown."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from napari_egomotion.stacks.stack import Stack

_DEFAULT_FPS = 25
#: In seconds. A stack that is no video plays in real time only if its frames are this far apart.
_WATCHABLE = (1 / 240, 1.0)
_TICKS_A_SECOND = 90_000


class Timing(NamedTuple):
    """`stamps` count `tick`s of a second and always rise. The last one ends the last frame."""

    stamps: np.ndarray
    tick: Fraction
    rate: Fraction


def frame_timing(like: Stack, source: Any, fps: float | None) -> Timing:
    """The timing of `like`, whose video stream is `source`, or None if it is no video."""
    count = len(like)
    if fps is not None or like.times is None or count < 2:
        return _steady(count, fps or _DEFAULT_FPS)
    times = np.asarray(like.times, dtype=np.float64)
    if times.shape != (count,) or not np.isfinite(times).all():
        raise ValueError(f"The times of {like._label} do not fit its {count} frames. Pass fps.")
    times = np.maximum.accumulate(times - times[0])
    interval = times[-1] / (count - 1)
    if not interval or (source is None and not _WATCHABLE[0] <= interval <= _WATCHABLE[1]):
        return _steady(count, _DEFAULT_FPS)
    if np.allclose(np.diff(times), interval, rtol=1e-6, atol=0):
        return _steady(count, 1 / interval)

    # Frames that share a time are spread out until the next one.
    distinct, firsts = np.unique(times, return_index=True)
    end = distinct[-1] + (count - firsts[-1]) * np.median(np.diff(distinct) / np.diff(firsts))
    order = np.arange(count + 1)
    times = np.interp(order, [*firsts, count], [*distinct, end])
    # A multiple of the source's clock holds its times exactly.
    clock = 1 if source is None else source.time_base.denominator
    ticks = clock * math.ceil(_TICKS_A_SECOND / clock) if clock <= 10**6 else _TICKS_A_SECOND
    stamps = np.maximum.accumulate(np.rint(times * ticks).astype(np.int64) - order) + order
    return Timing(stamps, Fraction(1, ticks), _rate(1 / interval))


def _steady(count: int, fps: float) -> Timing:
    return Timing(np.arange(count + 1), 1 / _rate(fps), _rate(fps))


def _rate(fps: float) -> Fraction:
    return Fraction(float(fps)).limit_denominator(1001 if fps >= 1 else 100_000)
