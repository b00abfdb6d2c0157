"""The order in which a stack is gone through."""

from collections import Counter

import numpy as np

from napari_egomotion.geometry.models import MODELS
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.sequence.blocks import measure_blocks
from napari_egomotion.sequence.forest import Forest
from napari_egomotion.sequence.frames import Frames
from napari_egomotion.sequence.gaps import bridge_gaps
from napari_egomotion.sequence.readings import Reading
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.resolve import resolve
from napari_egomotion.sequence.tasks import Monitor, Progress
from napari_egomotion.solver.pair import checked_mask
from napari_egomotion.solver.picture import check_size
from napari_egomotion.stacks.stack import Stack


def measure(
    stack: Stack, settings: Settings, mask: np.ndarray | None, progress: Progress | None
) -> tuple[Motion, str]:
    """The motion, and what the user should be warned of, which is usually an empty string."""
    if len(stack) < 2:
        raise ValueError(f"{stack._label} has one frame, and motion needs two. Check the axes.")
    if settings.reference is not None and not 0 <= settings.reference < len(stack):
        raise ValueError(
            f"reference={settings.reference} is not a frame of {stack._label}. "
            f"Pass 0 to {len(stack) - 1}."
        )
    check_size(stack.frame_shape, stack._label)
    height, width = stack.pixel_size or (1, 1)
    frames = Frames(stack, settings.channel)
    recipe = Recipe(settings, stack.frame_shape, width / height)
    if mask is not None:
        recipe.sensor_mask = checked_mask(mask, stack.frame_shape)
    monitor = Monitor(progress, len(stack))
    monitor.tick()

    forest = Forest(len(stack))
    blocks = measure_blocks(frames, recipe, monitor)
    for block in blocks:
        forest.add_block(block, recipe.shape, verify=settings.against != "reference")
    if settings.against != "reference":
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
    flagged = not motion.usable.all() or motion.segments.any()
    remarks = [motion.summary() if flagged else "", _model_advice(blocks, settings.model)]
    return motion, " ".join(filter(None, remarks))


def _model_advice(blocks: list[list[Reading]], model: str) -> str:
    votes = Counter(block[-1].better_model for block in blocks if block[-1].better_model)
    if 3 * votes.total() < len(blocks):
        return ""
    better = max(votes, key=MODELS.index)
    return f'The {model} model does not describe this motion: model="{better}" fits clearly better.'
