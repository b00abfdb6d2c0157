"""The first pass of the `camera` model: tracks, and the bundle adjustment of each window of them.

The windows depend only on the stack's shape, so that no chunking or scheduler changes a result.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from dask import delayed

from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.sequence.camera.camera_step import CameraStep
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.graph.long_edges import bridged
from napari_egomotion.sequence.graph.pose_graph import Edge, Node, PoseGraph
from napari_egomotion.sequence.graph.resolve import resolve
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.solver import status
from napari_egomotion.solver.camera.reconstruction import reconstruct
from napari_egomotion.solver.camera.tracks import Plane, Tracks
from napari_egomotion.solver.pictures.picture import Picture

#: A window has at most this many steps, and this many pixels, since lazy frames are read at once.
_WINDOW_STEPS, _WINDOW_PIXELS = 32, 2**26
#: No matrix holds a step with more pixels of parallax than this.
_STRONG = 1.0
#: Tracks place the frames by themselves if they link this share of them.
_LINKED = 0.9


def adjust_windows(state: State) -> State:
    """Add the steps of the windows that show depth. If that is strong, place the frames too."""
    settings, frames, setup, monitor = state.settings, state.frames, state.setup, state.monitor
    if settings.model != "camera":
        return state
    # Patches would stick to a fixed pattern, and a moving mask has no place before the matrices.
    if settings.fixed_pattern or state.region is not None:
        monitor.tick(len(frames))
        return state
    assert state.motion.fov is not None
    lens = intrinsics(setup.shape, state.motion.fov, setup.aspect)
    work = partial(delayed(_measure_windows), setup, lens, monitor)
    results = frames.run_spans(work, _windows(frames), monitor)
    nodes = [node for found, _ in results for node in found]
    state = replace(state, camera_steps=tuple(step for _, steps in results for step in steps))
    count, edges = len(frames) - 1, sum(node.edge is not None for node in nodes)
    strong = sum(step.parallax > _STRONG for step in state.camera_steps)
    if _may_chain(state) and 2 * strong > count and edges >= _LINKED * count:
        monitor.tick(2 * len(frames))
        return chained(state, nodes)
    return state


def _windows(frames: Frames) -> list[range]:
    steps = len(frames) - 1
    length = min(_WINDOW_STEPS, max(8, _WINDOW_PIXELS // math.prod(frames.shape)))
    edges = np.linspace(0, steps, -(-steps // length) + 1).round().astype(int).tolist()
    return [range(start, last + 1) for start, last in pairwise(edges)]


def _measure_windows(
    setup: Setup, lens: np.ndarray, monitor: Monitor, read: Reader, windows: list[range]
) -> tuple[list[Node], list[CameraStep]]:
    nodes: dict[int, Node] = {}
    steps: list[CameraStep] = []
    picture = setup.picture(read(windows[0].start))
    if windows[0].start == 0:
        nodes[0] = _unlinked(picture)
    for window in windows:
        # Tracks start again wherever they are lost.
        runs = {window.start: (tracks := Tracks(picture))}
        for t in window[1:]:
            picture = setup.picture(read(t))
            nodes[t] = _unlinked(picture)
            if not tracks.follow(picture):
                runs = {start: kept for start, kept in runs.items() if kept.planes}
                runs[t] = tracks = Tracks(picture)
            monitor.tick(1)
        for start, tracks in runs.items():
            found = _camera_steps(start, tracks, lens)
            for t, plane in enumerate(tracks.planes, start + 1):
                # Patches can seem to be found across a cut, but then follow no camera or plane.
                if found or plane.inlier_share > 0.5:
                    nodes[t] = linked(nodes[t], t - 1, t, plane, setup.model)
            steps += found
            monitor.tick()
    return list(nodes.values()), steps


def _unlinked(picture: Picture) -> Node:
    return Node(picture.defect, defect=picture.defect, contrast=picture.contrast)


def _camera_steps(start: int, tracks: Tracks, lens: np.ndarray) -> list[CameraStep]:
    """Empty without depth, and for one step, which its two pictures measure better directly."""
    found = reconstruct(tracks, lens) if len(tracks.planes) > 1 else None
    if found is None:
        return []
    parts = zip(found.steps, found.depth_changes.tolist(), tracks.planes, strict=True)
    steps = [CameraStep.of(t, t + 1, *part) for t, part in enumerate(parts, start)]
    steps[0] = steps[0]._replace(head=found.steps[0], focal=found.focal)
    steps[-1] = steps[-1]._replace(tail=found.steps[-1])
    return steps


def _may_chain(state: State) -> bool:
    """Whether the settings let a frame be placed from the one before."""
    return state.settings.against in ("keyframes", "previous") and state.region is None


def linked(node: Node, start: int, end: int, plane: Plane, model: MotionModel) -> Node:
    """The node of the frame `end`. A plane states only the size of its error, taken for a shift."""
    shift = model.log(np.eye(3) + plane.uncertainty * np.eye(9)[[2, 5]].reshape(2, 3, 3))
    edge = Edge.drawn(start, end, plane.matrix, shift.T @ shift / 2)
    return node._replace(status=status.OK, edge=edge, figures=(*plane[2:], np.nan))


def chained(state: State, nodes: list[Node]) -> State:
    """Place all frames by their tracks' edges, and by a search where tracks were lost."""
    graph = PoseGraph(nodes, state.setup.model).grafted([x.edge for x in nodes if x.edge])
    return _resolved(state, bridged(graph, state.frames, state.setup, state.monitor))


def relinked(state: State, steps: Sequence[CameraStep]) -> State:
    """A frame without a sound edge is linked by the plane of a step with depth that leads to it."""
    assert state.graph
    nodes, model, edges = state.graph.nodes.copy(), state.setup.model, []
    for step in steps if _may_chain(state) else ():
        node = nodes[step.end]
        if step.solution == status.DEPTH and not (node.status == status.OK and node.edge):
            nodes[step.end] = linked(node, step.start, step.end, step.plane, model)
            edges.append(nodes[step.end].edge)
    if not edges:
        return state
    return _resolved(state, PoseGraph(nodes, model).grafted([x for x in edges if x]))


def _resolved(state: State, graph: PoseGraph) -> State:
    return replace(
        state, graph=graph, motion=replace(state.motion, **resolve(graph, state.setup.settings))
    )
