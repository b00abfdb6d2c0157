"""`estimate`: the motion of a whole stack."""

import warnings
from collections import Counter
from typing import Any

from napari_egomotion.geometry.models import MODELS
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.sequence.blocks import measure_blocks
from napari_egomotion.sequence.forest import Forest
from napari_egomotion.sequence.frames import Frames
from napari_egomotion.sequence.gaps import bridge_gaps
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.resolve import resolve
from napari_egomotion.sequence.tasks import Monitor, Progress
from napari_egomotion.solver.picture import check_size
from napari_egomotion.stacks.opening import as_stack
from napari_egomotion.stacks.stack import Stack


class MotionWarning(UserWarning):
    """An estimate finished, but some frames were flagged or a setting looks wrong."""


def estimate(
    stack: Any,
    *,
    model: str = "rigid",
    against: str = "keyframes",
    reference: int | None = None,
    channel: int | str | None = None,
    max_shift: float | None = None,
    engine: str = "numba",
    axes: str | None = None,
    progress: Progress | None = None,
) -> Motion:
    """Measure how each frame of a stack moved, on the active dask scheduler.

    Parameters
    ----------
    stack : Stack, path, array or napari Image layer
    model : {"translation", "rigid", "similarity", "affine", "homography"}
    against : {"keyframes", "previous", "reference"}
        What each frame is compared with.
    reference : int, optional
        The frame whose matrix is the identity. By default, the first usable one.
    channel : int or str, optional
        The channel to measure. By default, their sum.
    max_shift : float, optional
        The furthest that the picture's centre can move from one frame to the next, in pixels.
    engine : {"numba", "skimage"}
    axes : str, optional
        One of the letters T, Z, C, Y, X and S (colour) for each axis, where the stack has none.
    progress : callable, optional
        Called as `progress(done, total)`, from any thread. If it raises, the work stops.

    Warns
    -----
    MotionWarning
        Once, if frames were flagged or a richer model fits clearly better.
    """
    stack = as_stack(stack, axes)
    settings = Settings(
        model=model,
        against=against,
        reference=_frame_number(reference, stack),
        channel=channel,
        max_shift=max_shift,
        engine=engine,
    )
    if len(stack) < 2:
        raise ValueError(f"{stack._label} has one frame, and motion needs two. Check the axes.")
    check_size(stack.frame_shape, stack._label)
    height, width = stack.pixel_size or (1, 1)
    frames, recipe = (
        Frames(stack, settings.channel),
        Recipe(settings, stack.frame_shape, width / height),
    )
    monitor = Monitor(progress, len(stack))
    monitor.tick()

    forest = Forest(len(stack))
    blocks = measure_blocks(frames, recipe, monitor)
    for block in blocks:
        forest.add_block(block, recipe.shape, verify=against != "reference")
    if against != "reference":
        bridge_gaps(forest, frames, recipe, monitor)
    motion = Motion(
        frame_shape=stack.frame_shape,
        settings=settings,
        times=stack.times,
        pixel_size=stack.pixel_size,
        unit=stack.unit,
        **resolve(forest, recipe),
    )
    monitor.tick(monitor.total - monitor.done)

    remarks = [] if motion.usable.all() and not motion.segments.any() else [motion.summary()]
    votes = Counter(block[-1].better_model for block in blocks if block[-1].better_model)
    if 3 * votes.total() >= len(blocks):
        remarks.append(
            f"The {model} model does not describe this motion: "
            f'model="{max(votes, key=MODELS.index)}" fits clearly better.'
        )
    if remarks:
        warnings.warn(" ".join(remarks), MotionWarning, stacklevel=2)
    return motion


def _frame_number(reference: Any, stack: Stack) -> int | None:
    number = Settings(reference=reference).reference
    if number is not None and not -len(stack) <= number < len(stack):
        raise ValueError(
            f"reference={number} is not a frame of {stack._label}. Pass 0 to {len(stack) - 1}."
        )
    return None if number is None else number % len(stack)
