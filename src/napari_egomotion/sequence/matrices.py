"""The stage that gives each frame its matrix: blocks, long edges, and one graph."""

from collections import Counter
from dataclasses import replace

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.models import MODELS
from napari_egomotion.sequence.film.validation import Scene
from napari_egomotion.sequence.graph import long_edges
from napari_egomotion.sequence.graph.blocks import graph_of, measure_blocks, measure_region
from napari_egomotion.sequence.graph.pose_graph import PoseGraph
from napari_egomotion.sequence.graph.resolve import resolve
from napari_egomotion.sequence.region import Region
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status, underfit
from napari_egomotion.stacks.stack import stack_label

#: In pixels: a film that moves less stands still.
_STILL = 0.5


def fit_matrices(state: State) -> State:
    """Unless the camera's tracks have placed the frames, where no matrix would hold."""
    if state.graph:
        return state
    settings, job = state.settings, (state.frames, state.setup, state.monitor)
    if region := None if state.region is None else Region(state.region):
        blocks, statuses = measure_region(region, *job)
    else:
        blocks, statuses = measure_blocks(*job), [status.NO_MATCH] * len(state.frames)
    graph = graph_of(blocks, statuses, state.setup.model)
    graph = graph if region else long_edges.bridged(graph, *job)
    scenes = [scene for block in blocks for scene in block.scenes]
    if settings.against == "reference":
        graph = long_edges.to_reference(graph, _reference(state, graph), *job, region)
    elif settings.against != "previous":
        loops = [] if region else long_edges.around_loops(graph, *job)
        if _most([x.has_layer or x.is_notched for x in scenes]):
            loops = long_edges.calibrated(loops, graph)
        lasts = _most([scene.lasts for scene in scenes])
        graph.solve((long_edges.between_keyframes(graph, *job, region) if lasts else []) + loops)
    motion = replace(state.motion, **resolve(graph, state.setup.settings, region))
    state = replace(state, graph=graph, motion=motion, advice=_model_advice(scenes, settings.model))
    flow_share = max((scene.flow_share for scene in scenes), default=0.0)
    state = replace(state, has_pattern=_most([x.has_layer for x in scenes]), flow_share=flow_share)
    return state.remark(_rivals(scenes)).remark(_nothing_behind(state))


def _most(votes: list[bool]) -> bool:
    return 2 * sum(votes) > len(votes)


def _nothing_behind(state: State) -> str:
    """With `fixed_pattern`, a standstill cannot be told from a fit that the pattern holds."""
    motion = state.motion
    if not (state.settings.fixed_pattern and motion.usable.sum() > 1):
        return ""
    if maps.distance(motion.matrices[motion.usable], np.eye(3), motion.frame_shape).max() > _STILL:
        return ""
    return (
        "Nothing was found that moves behind the fixed pattern. If the sample drifts, it is too "
        "faint beside the pattern: draw a mask around it, or divide the frames by a flat field."
    )


def _reference(state: State, graph: PoseGraph) -> int:
    given, trees = state.settings.reference, graph.trees()
    if given is None:
        return int(trees[0][0]) if trees else 0
    if graph.nodes[given].status == status.BLANK:
        raise ValueError(
            f"The reference frame {given} of {stack_label(state.frames.stack)} is blank. Choose "
            "another."
        )
    return given


def _model_advice(scenes: list[Scene], model: str) -> str:
    votes = Counter(scene.better_model for scene in scenes if scene.better_model)
    if not votes or 3 * votes.total() < len(scenes):
        return ""
    return underfit.advice(model, max(votes, key=MODELS.index))


def _rivals(scenes: list[Scene]) -> str:
    if any(scene.is_contested and scene.may_be_dust for scene in scenes):
        return (
            "Something moves behind a pattern that stands still. If the pattern is dust or text, "
            "pass fixed_pattern=True. If it is the dish, draw a mask around it."
        )
    if any(scene.is_contested for scene in scenes):
        return (
            "Two parts of the view move differently, and neither has the larger area. "
            "Choose one with a mask."
        )
    return ""
