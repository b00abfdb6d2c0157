"""The stage that finds a first place for every frame."""

from collections import Counter
from dataclasses import replace

from napari_egomotion.geometry.models import MODELS
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tracking.blocks import measure_blocks
from napari_egomotion.sequence.tracking.forest import Forest
from napari_egomotion.sequence.tracking.gaps import bridge_gaps
from napari_egomotion.sequence.tracking.loops import close_loops
from napari_egomotion.sequence.tracking.readings import Reading
from napari_egomotion.sequence.tracking.region import follow_region
from napari_egomotion.sequence.tracking.resolve import resolve
from napari_egomotion.sequence.tracking.restarts import restart_chains
from napari_egomotion.solver import underfit


def track(state: State) -> State:
    frames, recipe, monitor = state.frames, state.recipe, state.monitor
    if state.region is not None:
        forest = follow_region(frames, recipe, state.region, monitor)
        return replace(state, motion=replace(state.motion, **resolve(forest, recipe)))
    forest, chained = Forest(len(frames)), recipe.settings.against != "reference"
    blocks = measure_blocks(frames, recipe, monitor)
    for block in blocks:
        forest.add_block(block, recipe.shape, verify=chained)
    if chained:
        bridge_gaps(forest, frames, recipe, monitor)
    restarts = restart_chains(forest, recipe)
    if chained and recipe.settings.against != "previous":
        close_loops(forest, frames, recipe, monitor)
    return replace(
        state,
        motion=replace(state.motion, **resolve(forest, recipe)),
        restarts=tuple(restarts),
        advice=_model_advice(blocks, recipe.settings.model),
    )


def _model_advice(blocks: list[list[Reading]], model: str) -> str:
    votes = Counter(block[-1].better_model for block in blocks if block[-1].better_model)
    if 3 * votes.total() < len(blocks):
        return ""
    return underfit.advice(model, max(votes, key=MODELS.index))
