"""The parts of a report, each as a list of elements."""

import io
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.plot import draw_motion
from napari_egomotion.motion.precision import figure
from napari_egomotion.motion.table import shows_camera
from napari_egomotion.motion.value import aspect_of, is_in_order, neighbours_of
from napari_egomotion.motion.verdict_text import file_name, frames_by_doubt
from napari_egomotion.motion.wording import name_frames
from napari_egomotion.render.correction import correction, facing_forward
from napari_egomotion.render.mosaic.mosaic import mosaic
from napari_egomotion.render.report.comparison import Comparison, frame_budget, overlay, spread
from napari_egomotion.render.report.page import KYMOGRAPH, Markup, data_address, picture, tag
from napari_egomotion.render.report.planes import Display, as_plane, reduced, turned_onto
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import Stack, read_frame

_SIDE = 400
#: Each frame of the mosaic is read again for every channel and slice, so they are few.
_MOST_FRAMES = 40
#: Legible on the light page and on the dark one.
_INK = "#767f8b"
#: The plot's widths in inches, for a desk and for a phone.
_WIDE, _NARROW = 8.0, 4.0
#: Where the view leaves a place within fewer frames, a kymograph has no stripes to follow.
_FEWEST_LINES = 10


class _CloseUp(NamedTuple):
    """Overlays in the view of `frame`, which is magenta. `partner` is green."""

    frame: int
    partner: int
    before: np.ndarray
    after: np.ndarray


def worst_frames(motion: Motion, most: int) -> list[int]:
    """Flagged frames, and then the least certain. They lie apart, since neighbours look alike."""
    chosen: list[int] = spread(np.flatnonzero(~motion.usable), most).tolist()
    order, gap = frames_by_doubt(motion), len(motion) // (3 * most)
    left = order[motion.usable[order] & (order != motion.reference)]
    while len(chosen) < most and len(left):
        chosen.append(int(left[0]))
        left = left[np.abs(left - left[0]) > gap]
    return chosen


def close_up(stack: Stack, motion: Motion, frame: int, near: np.ndarray) -> _CloseUp:
    """The partner is the reference for the frames `near` it, and else a usable neighbour."""
    from scipy import ndimage

    partner = _partner(motion, frame, near)
    step = -(-max(stack.frame_shape) // _SIDE)
    own, other = (_read(stack, t, step) for t in (frame, partner))
    if motion.tilt and "Z" in stack.axes:
        turned = reduced(turned_onto(stack, motion, partner, frame), step)
        return _CloseUp(frame, partner, overlay(own, other), overlay(own, turned))
    # Seen from the frame itself, since a long pan takes it behind the reference's horizon.
    pair = motion.matrices[[frame, partner]] @ np.linalg.inv(motion.matrices[frame])
    matrices = np.array(motion.matrices)
    matrices[[frame, partner]] = facing_forward(maps.normalized(pair), motion.frame_shape)
    applied, middle = replace(correction(motion), matrices=matrices), (step - 1) / 2
    points = np.moveaxis(np.indices(own.shape[:2]), 0, -1) * step + middle
    places = (applied.to_source(applied.to_stabilized(points, frame), partner) - middle) / step
    places = np.moveaxis(np.nan_to_num(places, nan=-1), -1, 0).round(6)
    moved = [
        ndimage.map_coordinates(other[..., k], places, order=1, cval=np.nan)
        for k in range(other.shape[-1])
    ]
    return _CloseUp(frame, partner, overlay(own, other), overlay(own, np.dstack(moved)))


def _partner(motion: Motion, frame: int, near: np.ndarray) -> int:
    others = neighbours_of(motion, frame)
    if not len(others):
        return abs(frame - 1) % len(motion)
    neighbour = int(others[0])
    # A flagged frame is never among the near ones, but its neighbour tells where it lies.
    is_near = (frame if motion.usable[frame] else neighbour) in near
    return motion.reference if is_near and frame != motion.reference else neighbour


def _read(stack: Stack, frame: int, step: int) -> np.ndarray:
    return reduced(as_plane(read_frame(stack, frame), stack.axes), step)


def frames_for_overview(motion: Motion, near: np.ndarray, budget: int) -> list[int]:
    """Frames along the way. None if the view stays in place, or so few would leave gaps."""
    shot = np.flatnonzero(motion.usable & (motion.segments == motion.segments[motion.reference]))
    if len(np.setdiff1d(shot, near)) <= len(shot) / 4:
        return []
    if not is_in_order(motion):
        # Few pictures of a flight or a scan can be spared.
        return shot.tolist() if len(shot) <= 2 * budget else []
    frames = spread(shot, min(budget, _MOST_FRAMES))
    steps = motion.matrices[frames[1:]] @ np.linalg.inv(motion.matrices[frames[:-1]])
    shared = maps.overlap(facing_forward(steps, motion.frame_shape), motion.frame_shape)
    return frames.tolist() if len(frames) == len(shot) or shared.all() else []


def overview(stack: Stack, motion: Motion, frames: list[int]) -> np.ndarray | None:
    """RGB bytes, or None where no mosaic can be drawn."""
    try:
        joined = mosaic(stack, motion, frames=frames, exposure=False)
    except ValueError:
        return None
    plane = as_plane(computed(joined.levels[-1], scheduler="synchronous"), stack.axes)
    covered = (plane != 0).any(axis=-1)
    return Display.of(stack, plane[covered])(plane.astype(np.float32))


def plot_section(motion: Motion, smoothed: np.ndarray | None) -> list[Markup]:
    has_shifts = smoothed is not None or not shows_camera(motion)
    remarks = {
        "Thin lines are the measured path, and bold ones the smoothed path.": smoothed is not None,
        "The bands span the uncertainty to either side.": (motion.uncertainty > 0).any()
        and has_shifts,
        "Lengths are in units of the distance to the scene.": not has_shifts,
        "Red marks the frames that are not usable.": not motion.usable.all(),
    }
    text = " ".join(remark for remark, holds in remarks.items() if holds)
    wide, narrow = (_plot(motion, smoothed, width) for width in (_WIDE, _NARROW))
    sources = tag(
        "picture",
        tag("source", media="(max-width: 600px)", srcset=narrow),
        tag("img", src=wide, alt="The motion, frame by frame"),
    )
    caption = tag("figcaption", text)
    return [tag("h2", "Motion over time"), tag("figure", sources, caption, class_="plot")]


def mean_section(found: Comparison, motion: Motion, smoothing: bool) -> list[Markup]:
    text = f"What stands still is sharp. The mean is over {_which(found.averaged, len(motion))}"
    if smoothing:
        text += ": smoothing keeps slow motion, so only a short mean can be sharp"
    elif len(found.averaged) < len(motion):
        text += ", taken from the usable ones that show the reference frame's place"
    parts = [tag("h2", "Mean over time"), tag("p", f"{text}.", class_="soft")]
    parts.append(_sides(found, "mean", "", aspect_of(motion)))
    if found.step > 1:
        parts.append(_sides(found, "detail", ", a detail at full resolution", aspect_of(motion)))
    for k, (name, aspect) in enumerate(found.sides):
        views = {
            x: getattr(found, x)._replace(mean=getattr(found, x).sides[k])
            for x in ("before", "after")
        }
        parts.append(_sides(replace(found, **views), "mean", f", {name}", aspect))
    return parts


def kymograph_section(found: Comparison, stack: Stack) -> list[Markup]:
    if len(found.frames) < min(_FEWEST_LINES, len(stack) / 2, frame_budget(stack)):
        return []
    text = (
        f"One line of pixels, with time running down over {_which(found.frames, len(stack))}. "
        "Drift slants the stripes, and shake makes them ragged."
    )
    # Single frames are brighter and noisier than their mean, so they need their own contrast.
    lines = np.hstack([found.before.along_x, found.before.along_y])
    found, (row, column) = replace(found, display=Display.of(stack, lines)), found.crossing
    return [
        tag("h2", "Kymographs"),
        tag("p", text, class_="soft"),
        _sides(found, "along_x", f", along row {row}", kind=KYMOGRAPH),
        _sides(found, "along_y", f", along column {column}", kind=KYMOGRAPH),
    ]


def map_section(pixels: np.ndarray, frames: int, aspect: float) -> list[Markup]:
    text = (
        "The view travels, so a mean shows only one place. Here errors show as doubled or broken "
        "edges."
    )
    shown = picture(pixels, f"A mosaic of {frames} frames, reduced", aspect=aspect, kind="map")
    return [tag("h2", "The whole way"), tag("p", text, class_="soft"), shown]


def worst_section(close_ups: list[_CloseUp], stack: Stack, motion: Motion) -> list[Markup]:
    def name(frame: int) -> str:
        file = file_name(stack, frame)
        return f"{frame} ({file})" if file else str(frame)

    def card(each: _CloseUp) -> Markup:
        uncertainty = motion.uncertainty[each.frame]
        state = motion.status[each.frame]
        if motion.usable[each.frame] and not np.isnan(uncertainty):
            state = f"± {figure(uncertainty)} px"
        title = tag("p", tag("strong", f"Frame {name(each.frame)}"), f" · {state}")
        before = picture(
            each.before, f"Before, over frame {each.partner}", aspect=aspect_of(motion)
        )
        after = picture(each.after, "Aligned", aspect=aspect_of(motion))
        return tag("div", title, tag("div", before, after, class_="pair"))

    text = (
        "Flagged frames come first, then the least certain. Each is magenta, over a frame in green "
        "that it should match. Grey means that they agree."
    )
    cards = tag("div", *map(card, close_ups), class_="grid frames")
    return [tag("h2", "Worst frames"), tag("p", text, class_="soft"), cards]


def facts_section(groups: Mapping[str, Mapping[str, str]]) -> list[Markup]:
    def group(title: str) -> Markup:
        pairs = ((tag("dt", name), tag("dd", text)) for name, text in groups[title].items())
        return tag("div", tag("h3", title), tag("dl", *(part for pair in pairs for part in pair)))

    return [tag("h2", "Settings and versions"), tag("div", *map(group, groups), class_="grid")]


def _which(frames: np.ndarray, count: int) -> str:
    if len(frames) == count:
        return f"all {count} frames"
    if frames[-1] - frames[0] == len(frames) - 1:
        return name_frames(frames)
    return f"{len(frames)} frames between {frames[0]} and {frames[-1]}"


def _sides(found: Comparison, view: str, remark: str, aspect: float = 1, kind: str = "") -> Markup:
    figures = (
        picture(found.display(getattr(views, view)), name + remark, aspect=aspect, kind=kind)
        for name, views in (("Before", found.before), ("After", found.after))
    )
    return tag("div", *figures, class_="grid")


def _plot(motion: Motion, smoothed: np.ndarray | None, width: float) -> str:
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    drawing = Figure(dpi=200)
    panels = draw_motion(drawing, motion, smoothed=smoothed, uncertainty_panel=True)
    drawing.set_size_inches(width, 1 + 1.05 * len(panels))
    for axes in drawing.axes:
        axes.tick_params(colors=_INK)
        axes.spines[:].set_color(_INK)
    for text in drawing.findobj(Text):
        text.set_color(_INK)
    file = io.BytesIO()
    drawing.savefig(file, format="png", dpi="figure", transparent=True)
    return data_address(file.getvalue(), "png")
