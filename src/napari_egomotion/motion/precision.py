"""Which frames were measured too vaguely to rely on."""

from dataclasses import replace

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.motion.camera_path import runs_of
from napari_egomotion.motion.value import M, MotionValue
from napari_egomotion.solver.status import BY_STAGE, DEPTH

#: An error shows from one pixel on or, in a large picture, from this share of its length.
_OF_THE_PICTURE = 1 / 1000
#: Errors add up along a journey. This share of the path's span spoils neither a map nor a video,
_OF_THE_SPAN = 1 / 100
#: unless it is more than this share of the picture.
_NEVER_TOLERABLE = 1 / 20
#: Nor does an error show until it is so many times what the sample itself moves in a frame.
_OF_THE_SAMPLE = 2.0


def centre_shifts(motion: MotionValue) -> np.ndarray:
    """(T, 2): where the reference frame's centre went, in pixels. NaN where that is not known."""
    centre = maps.centre(motion.frame_shape)
    with np.errstate(all="ignore"):
        shifts = maps.project(motion.matrices, centre[None])[:, 0] - centre
    return np.where(np.isfinite(shifts) & motion.usable[:, None], shifts, np.nan)


def vagueness(motion: MotionValue) -> np.ndarray:
    """(T,): each usable frame's uncertainty over what is tolerable, and 0 where it has none."""
    shifts, side = centre_shifts(motion), max(motion.frame_shape)
    starts = np.flatnonzero(np.diff(motion.segments, prepend=-1))
    spans = np.hypot(*(np.fmax.reduceat(shifts, starts) - np.fmin.reduceat(shifts, starts)).T)
    on_the_way = np.minimum(_OF_THE_SPAN * spans[motion.segments], _NEVER_TOLERABLE * side)
    own = _OF_THE_SAMPLE * float(np.median(np.nan_to_num(motion.sample_motion)))
    ratio = motion.uncertainty / np.fmax(max(1.0, _OF_THE_PICTURE * side, own), on_the_way)
    # A tile that the stage placed has nothing in its overlaps by which an error could show.
    counts = motion.usable & ~np.isnan(ratio) & np.not_equal(motion.status, BY_STAGE)
    return np.where(counts & ~is_judged_by_path(motion), ratio, 0.0)


def over_span(motion: M, smooth: float | None) -> M:
    """With the uncertainty that matters after smoothing, which keeps the slow part of any error.

    That is what adds up within `smooth` frames: beside the segment's reference, or else by how much
    a frame's uncertainty differs from that so many frames away.
    """
    if not smooth:
        return motion
    errors, span = motion.uncertainty.copy(), max(round(smooth), 1)
    for run, origin in runs_of(motion, motion.segments):
        run = run[np.isfinite(errors[run]) & motion.usable[run]]
        if len(near := errors[run[(np.abs(run - origin) <= span) & (run != origin)]]):
            own, around = errors[run], np.pad(errors[run], span, "edge")
            change = np.minimum(np.abs(own - around[: -2 * span]), np.abs(own - around[2 * span :]))
            errors[run] = np.minimum(own, np.maximum(near.max(), change))
    return replace(motion, uncertainty=errors)


def is_judged_by_path(motion: MotionValue) -> np.ndarray:
    """(T,): True in the scenes of `camera` with depth, which only the path can fit."""
    path = motion.camera_path
    if path is None or motion.settings.model != "camera":
        return np.zeros(len(motion), bool)
    return np.isin(path.scenes, path.scenes[np.equal(path.solutions, DEPTH)])


def vague_range(motion: MotionValue) -> tuple[int, str]:
    """How many usable frames are vague, and their uncertainty as text, such as "2.1 to 3 px"."""
    values = motion.uncertainty[vagueness(motion) > 1]
    if not len(values):
        return 0, ""
    ends = dict.fromkeys(figure(end) for end in (values.min(), values.max()))
    return len(values), " to ".join(ends) + " px"


def placement_of(motion: MotionValue) -> list[str]:
    """Clauses on how well a survey's map is placed."""
    if (ground := motion.ground) is None:
        return []
    if ground.epsg is None:
        return ["the map has no coordinate system, for want of GPS or control points"]
    if ground.control:
        each = (
            f"{name} {figure(off)} m{'' if is_used else ' (left out)'}"
            for name, off, is_used in ground.control
        )
        return [f"the control points are off by: {', '.join(each)}"]
    off = [row[3] for row in ground.cameras if row[3] is not None]
    return (
        [f"the cameras lie a median of {figure(float(np.median(off)))} m from their GPS fixes"]
        if off
        else []
    )


def figure(value: float) -> str:
    """Two significant digits, or a whole number, and never an exponent."""
    if not np.isfinite(value):
        return "∞"
    if abs(value) >= 10:
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 4), 2, fractional=False, trim="-")
