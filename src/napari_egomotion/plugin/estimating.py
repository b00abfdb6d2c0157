"""Estimating for a widget, which shows a warning as a sentence of its own."""

import warnings
from typing import Any

import napari_egomotion as ego
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.job import Progress
from napari_egomotion.stacks.stack import Stack

STARTING = "Starting. The first run after installing takes longer, while the solver compiles."


def estimate_with_warning(
    stack: Stack, progress: Progress, options: dict[str, Any]
) -> tuple[Motion, str]:
    """The motion, and the text of its MotionWarning, which is empty if there was none."""
    texts: list[str] = []
    show_other = warnings.showwarning

    def collect(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, ego.MotionWarning):
            texts.append(str(message))
        else:
            show_other(message, category, *where, **more)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ego.MotionWarning)
        warnings.showwarning = collect
        motion = ego.estimate(stack, progress=progress, **options)
    return motion, " ".join(texts)
