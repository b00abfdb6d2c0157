"""The stages that place frames by pairs: a quick first pass, and the joining of what is left."""

from collections import Counter
from dataclasses import replace

import numpy as np

from napari_egomotion.geometry.models import MODELS
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tracking.blocks import Block, is_brief, measure_blocks
from napari_egomotion.sequence.tracking.doubts import Doubt, doubts_of
from napari_egomotion.sequence.tracking.gaps import bridge_gaps
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.sequence.tracking.loops import close_loops
from napari_egomotion.sequence.tracking.region import follow_region
from napari_egomotion.sequence.tracking.resolve import resolve
from napari_egomotion.sequence.tracking.restarts import restart_chains
from napari_egomotion.solver import underfit


def track(state: State) -> State:
    frames, setup, monitor = state.frames, state.setup, state.monitor
    if state.region is not None:
        doubts = np.full(len(frames), Doubt(is_brief(len(frames), int(state.region.sum()))))
        return replace(
            state, graph=follow_region(frames, setup, state.region, monitor), doubts=doubts
        )
    graph, blocks = LinkGraph(len(frames)), measure_blocks(frames, setup, monitor)
    for block in blocks:
        graph.add_block(block.readings, setup.shape, verify=setup.settings.against != "reference")
    return replace(
        state,
        graph=graph,
        doubts=doubts_of(blocks, graph, setup.shape),
        restarts=tuple(restart_chains(graph, setup)),
        advice=_model_advice(blocks, setup.settings.model),
    )


def join(state: State) -> State:
    graph, frames, setup, monitor = state.graph, state.frames, state.setup, state.monitor
    restarts = [t for t in state.restarts if not graph.readings[t].link]
    if state.region is None and setup.settings.against != "reference":
        bridge_gaps(graph, frames, setup, monitor, restarts)
        restarts += restart_chains(graph, setup)
        if setup.settings.against != "previous":
            close_loops(graph, frames, setup, monitor)
    motion = replace(state.motion, **resolve(graph, setup))
    return replace(state, motion=motion, restarts=tuple(sorted(restarts)))


def _model_advice(blocks: list[Block], model: str) -> str:
    # A richer model can also fit a trouble better, and then it makes the result worse.
    sound = (block for block in blocks if all(audit.likeness > 0.8 for audit in block.audits))
    votes = Counter(block.better_model for block in sound if block.better_model)
    if 3 * votes.total() < len(blocks):
        return ""
    return underfit.advice(model, max(votes, key=MODELS.index))
