"""The stage that replaces doubtful tracks by the model of the whole film."""

from copy import copy
from dataclasses import replace

import numpy as np

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.sequence.film.judgement import Scene
from napari_egomotion.sequence.film.window import Modelled, Window
from napari_egomotion.sequence.refit.relink import relink
from napari_egomotion.sequence.refit.windows import (
    confirms,
    modelled,
    spans_of,
    window_of,
    with_overlap,
)
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tracking.doubts import Doubt
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.solver import status


def refit(state: State) -> State:
    settings, shape, doubted = state.settings, state.setup.shape, state.doubts > Doubt.NONE
    # Links that all lead to the reference are replaced together or not at all.
    is_star = settings.against == "reference" or state.region is not None
    doubted |= is_star and doubted.any()
    spans = list(spans_of(doubted, shape))
    windows = [window_of(state, with_overlap(span)) for span in spans]
    results = modelled(state, windows, [len(span) for span in spans])
    state.monitor.tick(int(np.sum(~doubted)))
    if settings.model in CAMERA_MODELS:
        # Near and far things move apart, and the camera's stage measures just that.
        results = [_uncontested(found) for found in results]
    else:
        scenes = [scene for found in results for scene in found.scenes]
        if settings.nonrigid:
            scenes = [scene._replace(deformation=0) for scene in scenes]
        state = state.remark(_remark(scenes, 2**state.frames.halvings))

    kept = [
        confirms(found, window, state.graph, shape)
        or (state.doubts[span].max() <= Doubt.SOME and _loses_frames(found, window))
        for span, window, found in zip(spans, windows, results, strict=True)
    ]
    if all(kept):
        return state
    graph = copy(state.graph)
    for span, window, found, is_kept in zip(spans, windows, results, kept, strict=True):
        if is_star or not is_kept:
            relink(graph, span, window, found, state.setup)
        graph.place(span.start, span.stop)
    graph.place(0)
    if is_star and not _holds_reference(graph, state.graph, settings.reference or 0):
        return state
    return replace(state, graph=graph)


def _uncontested(found: Modelled) -> Modelled:
    return found._replace(scenes=[scene._replace(is_contested=False) for scene in found.scenes])


def _loses_frames(found: Modelled, window: Window) -> bool:
    """Whether the model fails on frames that were tracked, and has no other motion to offer."""
    lost = set(window.tracked_frames.tolist())
    for scene in found.scenes:
        lost -= set(scene.frames[np.equal(scene.status, status.OK)].tolist())
    return bool(lost) and not any(scene.is_contested for scene in found.scenes)


def _holds_reference(graph: LinkGraph, before: LinkGraph, reference: int) -> bool:
    """Whether the frames still form one scene, with nearly all that were tied to the reference."""
    now, then = (len(x.trees().get(x.root[reference], ())) for x in (graph, before))
    scenes = sum(len(tree) > 1 for tree in graph.trees().values())
    return graph.is_sound(reference) and now >= 0.9 * then and scenes == 1


def _remark(scenes: list[Scene], pixel: int) -> str:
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
    if (most := max((scene.deformation for scene in scenes), default=0) * pixel) > 1:
        return (
            f"No one matrix fits: most of what can be followed still moves, by {most:.0f} px or "
            "more. The sample crawls, deforms or turns out of the plane, or the scene has depth. "
            "To hold its shape still, pass nonrigid=True."
        )
    return ""
