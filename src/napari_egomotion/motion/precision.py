"""Which frames were measured too vaguely to rely on."""

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.motion.value import MotionValue

#: An error shows from one pixel on or, in a large picture, from this share of its length.
_OF_THE_PICTURE = 1 / 1000
#: Errors add up along a journey. This share of the distance does not spoil a map.
_OF_THE_DISTANCE = 1 / 100


def distances(motion: MotionValue) -> np.ndarray:
    """(T,): how far the reference frame's centre went, in pixels. NaN beyond the horizon."""
    centre = maps.centre(motion.frame_shape)
    with np.errstate(all="ignore"):
        moved = np.hypot(*(maps.project(motion.matrices, centre[None])[:, 0] - centre).T)
    return np.where(np.isfinite(moved), moved, np.nan)


def vagueness(motion: MotionValue) -> np.ndarray:
    """(T,): each usable frame's uncertainty over what is tolerable, and 0 where it has none."""
    visible = max(1.0, _OF_THE_PICTURE * max(motion.frame_shape))
    ratio = motion.uncertainty / np.fmax(visible, _OF_THE_DISTANCE * distances(motion))
    return np.where(motion.usable & ~np.isnan(ratio), ratio, 0.0)


def vague_range(motion: MotionValue) -> tuple[int, str]:
    """How many usable frames are vague, and their uncertainty as text, such as "2.1 to 3 px"."""
    values = motion.uncertainty[vagueness(motion) > 1]
    if not len(values):
        return 0, ""
    ends = dict.fromkeys(figure(end) for end in (values.min(), values.max()))
    return len(values), " to ".join(ends) + " px"


def figure(value: float) -> str:
    """Two significant digits, or a whole number, and never an exponent."""
    if not np.isfinite(value):
        return "∞"
    if abs(value) >= 10:
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 4), 2, fractional=False, trim="-")
