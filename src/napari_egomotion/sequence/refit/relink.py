"""Putting a window's scenes into the graph, in place of the first pass's links."""

from collections.abc import Iterator

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.sequence.film.judgement import Scene
from napari_egomotion.sequence.film.window import Modelled, Window
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.sequence.tracking.readings import Link
from napari_egomotion.solver import status


def relink(graph: LinkGraph, span: range, window: Window, found: Modelled, setup: Setup) -> None:
    """The window's frames before the span keep their links, and tie the rest to the film."""
    placed = {t for scene in found.scenes for t in scene.frames.tolist()}
    for t in span:
        reading, (defect, contrast) = graph.readings[t], found.looks[t - window.frames.start]
        if not reading.defect:
            reading = reading._replace(defect=defect, contrast=contrast)
        # A vague link still says why the frame could not be placed.
        if t in placed or not reading.link or reading.link.status == status.OK:
            graph.readings[t] = reading._replace(link=None)
    start = span.start
    for scene in found.scenes:
        graph.place(window.frames.start, span.stop)
        for link in _links(scene, start, graph, setup):
            graph.readings[link.frame] = graph.readings[link.frame]._replace(link=link)
        start = max(start, int(scene.frames[-1]) + 1)


def _links(scene: Scene, start: int, graph: LinkGraph, setup: Setup) -> Iterator[Link]:
    """Links for the scene's frames from `start` on, all from one earlier frame or the first."""
    frames = scene.frames.tolist()
    own = [k for k, t in enumerate(frames) if t >= start]
    if not own:
        return
    shared = [k for k in range(own[0]) if scene.status[k] == status.OK]
    shared = [k for k in shared if graph.is_sound(frames[k])]
    shared = [k for k in shared if graph.root[frames[k]] == graph.root[frames[shared[-1]]]]
    key, back = frames[own[0]], np.linalg.inv(scene.matrices[own[0]])
    if shared:
        # Each shared frame's own noise is in both of its matrices, and cancels.
        key = frames[shared[0]]
        known = graph.matrices[scene.frames[shared]] @ np.linalg.inv(graph.matrices[key])
        back = maps.normalized(np.linalg.inv(scene.matrices[shared]) @ known).mean(axis=0)
        back = models.nearest(back, setup.settings.model, setup.shape, setup.aspect)
    for k in own:
        if frames[k] != key:
            yield Link(
                key,
                frames[k],
                scene.matrices[k] @ back,
                status.AMBIGUOUS if scene.is_contested else scene.status[k],
                float(scene.uncertainty[k]),
                float(scene.inlier_share[k]),
                float(scene.residual[k]),
                scene.covariance[k],
            )
