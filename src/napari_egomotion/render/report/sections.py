"""The parts of a report, each as a list of elements."""

import io
from collections.abc import Mapping

import numpy as np

from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.plot import draw_motion
from napari_egomotion.motion.precision import figure
from napari_egomotion.motion.verdict_text import file_name
from napari_egomotion.motion.wording import name_frames
from napari_egomotion.render.report.close_ups import CloseUp
from napari_egomotion.render.report.comparison import Comparison
from napari_egomotion.render.report.page import Markup, data_address, picture, tag
from napari_egomotion.stacks.stack import Stack

#: Legible on the light page and on the dark one.
_INK = "#767f8b"
#: The plot's widths in inches, for a desk and for a phone.
_WIDE, _NARROW = 8.0, 4.0
#: A kymograph of fewer frames has no lines to follow.
_FEWEST_LINES = 3


def plot_section(motion: Motion, smoothed: np.ndarray | None) -> list[Markup]:
    text = "Any band spans the uncertainty to either side. Red marks flagged frames."
    if smoothed is not None:
        text = f"Thin lines are the measured path, and bold ones the smoothed path. {text}"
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
    parts.append(_sides(found, "mean", "", motion._aspect))
    if found.step > 1:
        parts.append(_sides(found, "detail", ", a detail at full resolution", motion._aspect))
    return parts


def kymograph_section(found: Comparison, count: int) -> list[Markup]:
    if len(found.frames) < _FEWEST_LINES:
        return []
    text = (
        f"One line of the picture, with time running down over {_which(found.frames, count)}. "
        "Drift slants the stripes, and shake makes them ragged."
    )
    row, column = found.crossing
    return [
        tag("h2", "Kymographs"),
        tag("p", text, class_="soft"),
        _sides(found, "along_x", f", along row {row}", kind="kymograph"),
        _sides(found, "along_y", f", along column {column}", kind="kymograph"),
    ]


def map_section(pixels: np.ndarray, frames: int, aspect: float) -> list[Markup]:
    text = (
        "The view travels, so a mean shows only its start. Here errors show as doubled or broken "
        "edges."
    )
    shown = picture(pixels, f"A mosaic of {frames} frames, reduced", aspect=aspect)
    return [tag("h2", "The whole way"), tag("p", text, class_="soft"), shown]


def worst_section(close_ups: list[CloseUp], stack: Stack, motion: Motion) -> list[Markup]:
    def name(frame: int) -> str:
        file = file_name(stack, frame)
        return f"{frame} ({file})" if file else str(frame)

    def card(each: CloseUp) -> Markup:
        doubt = motion.uncertainty[each.frame]
        state = motion.status[each.frame]
        if motion.usable[each.frame] and not np.isnan(doubt):
            state = f"± {figure(doubt)} px"
        title = tag("p", tag("strong", f"Frame {name(each.frame)}"), f" · {state}")
        before = picture(each.before, f"Before, over frame {each.partner}", aspect=motion._aspect)
        after = picture(each.after, "Aligned", aspect=motion._aspect)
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
