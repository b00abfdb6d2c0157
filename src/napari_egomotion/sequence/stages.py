"""The order in which a stack is gone through."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from napari_egomotion.geometry.models import MODELS, conformed
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import CAMERA_MODELS, Settings
from napari_egomotion.sequence.camera.trajectory import stack_fov, with_camera
from napari_egomotion.sequence.film.mean_template import refine_on_mean
from napari_egomotion.sequence.film.pattern import pattern_advice, separate_pattern
from napari_egomotion.sequence.frames import Frames, halvings_for
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.tasks.monitor import Monitor, Progress
from napari_egomotion.sequence.tracking.blocks import measure_blocks
from napari_egomotion.sequence.tracking.forest import Forest
from napari_egomotion.sequence.tracking.gaps import bridge_gaps
from napari_egomotion.sequence.tracking.loops import close_loops
from napari_egomotion.sequence.tracking.readings import Reading
from napari_egomotion.sequence.tracking.region import follow_region
from napari_egomotion.sequence.tracking.resolve import resolve
from napari_egomotion.sequence.tracking.restarts import restart_chains
from napari_egomotion.sequence.volumes.axial_drift import has_depth, measure_volumes
from napari_egomotion.solver import underfit
from napari_egomotion.solver.pair import checked_mask
from napari_egomotion.solver.pictures.picture import check_size, to_level
from napari_egomotion.stacks.grey import halved
from napari_egomotion.stacks.stack import Stack


def measure(
    stack: Stack, settings: Settings, mask: np.ndarray | None, progress: Progress | None
) -> tuple[Motion, str]:
    """The motion, and what the user should be warned of, which is usually an empty string."""
    if settings.axial and has_depth(stack):
        return measure_volumes(measure, stack, settings, mask, progress)
    if len(stack) < 2:
        raise ValueError(f"{stack._label} has one frame, and motion needs two. Check the axes.")
    if settings.reference is not None and not 0 <= settings.reference < len(stack):
        raise ValueError(
            f"reference={settings.reference} is not a frame of {stack._label}. "
            f"Pass 0 to {len(stack) - 1}."
        )
    check_size(stack.frame_shape, stack._label)
    height, width = stack.pixel_size or (1, 1)
    region = None if mask is None else checked_mask(mask, stack.frame_shape)
    area = math.prod(stack.frame_shape) if region is None else int(region.sum())
    frames = Frames(stack, settings.channel, halvings_for(stack, area))
    limit = settings.max_shift and settings.max_shift / 2**frames.halvings
    recipe = Recipe(replace(settings, max_shift=limit), frames.shape, width / height)
    fov = stack_fov(stack, settings, recipe.aspect)
    if region is not None and frames.halvings:
        region = halved(region, frames.halvings) > 0.99
    if settings.mask_follows == "sensor":
        recipe.sensor_mask, region = region, None
    monitor = Monitor(progress, len(stack) * (2 if settings.against == "template" else 1))
    monitor.total += len(stack) * (settings.model in CAMERA_MODELS)
    monitor.tick()

    if settings.fixed_pattern:
        separate_pattern(frames, recipe, monitor)
    if region is None:
        forest, advice, restarts = _whole_view(frames, recipe, monitor)
    else:
        forest, advice, restarts = follow_region(frames, recipe, region, monitor), "", []
    motion = Motion(
        frame_shape=frames.shape,
        settings=settings,
        times=stack.times,
        pixel_size=stack.pixel_size,
        unit=stack.unit,
        fov=fov,
        **resolve(forest, recipe),
    )
    if settings.against == "template":
        motion = refine_on_mean(motion, frames, recipe, monitor, region)
    if not settings.fixed_pattern:
        advice = pattern_advice(frames, recipe, motion, monitor) or advice
    if settings.model in CAMERA_MODELS:
        motion, remarks = with_camera(motion, frames, recipe, region, restarts, monitor)
        advice = f"{remarks} {advice}".strip()
    if frames.halvings:
        motion = _at_full_size(motion, frames)
    monitor.tick(monitor.total - monitor.done)
    flagged = not motion.usable.all() or motion.segments.any()
    return motion, " ".join(filter(None, [motion.summary() if flagged else "", advice]))


def _whole_view(frames: Frames, recipe: Recipe, monitor: Monitor) -> tuple[Forest, str, list[int]]:
    forest, chained = Forest(len(frames)), recipe.settings.against != "reference"
    blocks = measure_blocks(frames, recipe, monitor)
    for block in blocks:
        forest.add_block(block, recipe.shape, verify=chained)
    if chained:
        bridge_gaps(forest, frames, recipe, monitor)
    restarts = restart_chains(forest, recipe)
    if chained and recipe.settings.against != "previous":
        close_loops(forest, frames, recipe, monitor)
    return forest, _model_advice(blocks, recipe.settings.model), restarts


def _at_full_size(motion: Motion, frames: Frames) -> Motion:
    down, size, path = to_level(frames.halvings), 2**frames.halvings, motion.camera_path
    matrices = np.linalg.inv(down) @ motion.matrices @ down
    return replace(
        motion,
        matrices=conformed(matrices, motion.settings.matrix_model),
        frame_shape=frames.stack.frame_shape,
        uncertainty=motion.uncertainty * size,
        camera_path=path and replace(path, parallax=path.parallax * size),
    )


def _model_advice(blocks: list[list[Reading]], model: str) -> str:
    votes = Counter(block[-1].better_model for block in blocks if block[-1].better_model)
    if 3 * votes.total() < len(blocks):
        return ""
    return underfit.advice(model, max(votes, key=MODELS.index))
