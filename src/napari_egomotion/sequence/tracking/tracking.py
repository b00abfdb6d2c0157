"""The stages that place frames by pairs: a quick first pass, and the joining of what is left."""

from collections import Counter
from dataclasses import replace

import numpy as np

from napari_egomotion.geometry.models import MODELS
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tracking.blocks import Block, is_brief, measure_blocks
from napari_egomotion.sequence.tracking.doubts import Doubt, doubts_of
from napari_egomotion.sequence.tracking.forest import Forest
from napari_egomotion.sequence.tracking.gaps import bridge_gaps
from napari_egomotion.sequence.tracking.loops import close_loops
from napari_egomotion.sequence.tracking.region import follow_region
from napari_egomotion.sequence.tracking.resolve import resolve
from napari_egomotion.sequence.tracking.restarts import restart_chains
from napari_egomotion.solver import underfit


def track(state: State) -> State:
    frames, recipe, monitor = state.frames, state.recipe, state.monitor
    if state.region is not None:
        doubts = np.full(len(frames), Doubt(is_brief(len(frames), int(state.region.sum()))))
        return replace(
            state, forest=follow_region(frames, recipe, state.region, monitor), doubts=doubts
        )
    forest, blocks = Forest(len(frames)), measure_blocks(frames, recipe, monitor)
    for block in blocks:
        forest.add_block(
            block.readings, recipe.shape, verify=recipe.settings.against != "reference"
        )
    return replace(
        state,
        forest=forest,
        doubts=doubts_of(blocks, forest, recipe.shape),
        restarts=tuple(restart_chains(forest, recipe)),
        advice=_model_advice(blocks, recipe.settings.model),
    )


def join(state: State) -> State:
    forest, frames, recipe, monitor = state.forest, state.frames, state.recipe, state.monitor
    restarts = [t for t in state.restarts if not forest.readings[t].link]
    if state.region is None and recipe.settings.against != "reference":
        bridge_gaps(forest, frames, recipe, monitor, restarts)
        restarts += restart_chains(forest, recipe)
        if recipe.settings.against != "previous":
            close_loops(forest, frames, recipe, monitor)
    motion = replace(state.motion, **resolve(forest, recipe))
    return replace(state, motion=motion, restarts=tuple(sorted(restarts)))


def _model_advice(blocks: list[Block], model: str) -> str:
    # A richer model can also fit a trouble better, and then it makes the result worse.
    sound = (block for block in blocks if all(audit.likeness > 0.8 for audit in block.audits))
    votes = Counter(block.better_model for block in sound if block.better_model)
    if 3 * votes.total() < len(blocks):
        return ""
    return underfit.advice(model, max(votes, key=MODELS.index))
