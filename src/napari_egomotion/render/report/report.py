"""`report`: one HTML file that shows whether the motion was measured well."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari_egomotion.files.saving import check_destination
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import aspect_of
from napari_egomotion.motion.verdict_text import verdict
from napari_egomotion.render.argument_checks import fitting_stack
from napari_egomotion.render.correction import correction
from napari_egomotion.render.report import comparison, methods, sections
from napari_egomotion.render.report.page import tag, verdict_box, write_page
from napari_egomotion.render.report.sections import (
    close_up,
    frames_for_overview,
    overview,
    worst_frames,
)
from napari_egomotion.render.stabilize import stabilize
from napari_egomotion.stacks.stack import Stack, stack_label

_ENDINGS = (".html", ".htm")
_WORST_FRAMES = 6


def report(
    target: str | os.PathLike[str],
    stack: Any,
    motion: Motion,
    *,
    smooth: float | None = None,
    border: str = "keep",
    max_crop: float | None = None,
    axes: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> None:
    """Write one HTML file, with no outside resources. A failure leaves `target` as it was.

    It holds the verdict, the plots, means and kymographs before and after, the worst frames, the
    settings and versions, and a paragraph for a methods section. However long the stack is, at
    most about 300 frames are read, and fewer of large ones.

    Parameters
    ----------
    target
        A name that ends in .html.
    stack : Stack, path, array or napari Image layer
        The stack as it was recorded, and not the stabilized one.
    motion : Motion
    smooth, border, max_crop
        As in `stabilize`: the result that the report shows and describes.
    axes : str, optional
        The stack's axes, in the letters T, Z, C, Y, X, and S for colour.
    overwrite : bool
        Whether to replace an existing file. One that is being read is never replaced.
    progress : callable, optional
        Gets (done, total). If it raises, the work stops.

    Raises
    ------
    ValueError
        If the motion does not fit the stack, or the stack is read from `target`.
    OSError
        If the file exists (FileExistsError), or cannot be written.
    """
    target = Path(target).expanduser()
    applied = correction(motion, smooth=smooth, border=border, max_crop=max_crop)
    stack = fitting_stack(stack, axes, motion)
    _check_target(target, stack, overwrite)
    # Filling reads many neighbours of each frame, and its pixels are no evidence of alignment.
    shown_border = "keep" if border == "fill" else border
    stabilized = stabilize(
        stack, motion, smooth=smooth, border=shown_border, max_crop=max_crop, interpolation="linear"
    )

    budget, near = comparison.frame_budget(stack), comparison.same_place(motion)
    compared = len(comparison.choose_frames(motion, budget, smooth)[0])
    worst = worst_frames(motion, min(_WORST_FRAMES, budget // 2))
    mapped = frames_for_overview(motion, near, budget) if smooth is None else []
    total = compared + len(worst) + len(mapped) + 1

    def advance(done: int, _: int = 0) -> None:
        if progress:
            progress(done, total)

    found = comparison.compare(
        stack, stabilized, motion, applied=applied, smooth=smooth, progress=advance
    )
    close_ups = []
    for frame in worst:
        # Smoothing rests on the steps between neighbours alone.
        close_ups.append(close_up(stack, motion, frame, near if smooth is None else near[:0]))
        advance(compared + len(close_ups))
    whole_way = overview(stack, motion, mapped) if len(mapped) else None
    advance(total - 1)

    title = stack.path.name if stack.path else Path(stack_label(stack, "An image stack")).name
    smoothed = None if smooth is None else comparison.smoothed_path(motion, applied)
    options = {"smooth": smooth, "border": border, "max_crop": max_crop}
    facts = {"Estimate": methods.settings_of(motion)} if methods.was_estimated(motion) else {}
    facts["Stabilize"] = {name: "none" if v is None else str(v) for name, v in options.items()}
    facts["Versions"] = methods.versions()
    body = [
        tag("div", "Motion report", class_="soft"),
        tag("h1", title),
        tag("p", methods.describe(stack), class_="soft"),
        verdict_box(verdict(motion, stack=stack, kept_shape=applied.shape, smooth=smooth)),
        *sections.plot_section(motion, smoothed),
        *(
            []
            if whole_way is None
            else sections.map_section(whole_way, len(mapped), aspect_of(motion))
        ),
        *sections.mean_section(found, motion, smooth is not None),
        *sections.kymograph_section(found, stack),
        *(sections.worst_section(close_ups, stack, motion) if close_ups else []),
        *sections.facts_section(facts),
        tag("h2", "For a methods section"),
        tag("blockquote", methods.methods_paragraph(motion, smooth, border, applied.shape)),
    ]
    advance(total)
    write_page(target, f"Motion report: {title}", *body)


def _check_target(target: Path, stack: Stack, overwrite: bool) -> None:
    check_destination(target, stack, overwrite=overwrite)
    if target.suffix.lower() not in _ENDINGS:
        raise ValueError(f"Cannot write {target}: a report's name must end in .html.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: create the folder {target.parent} first.")
