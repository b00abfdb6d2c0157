"""Matrices for the frames whose step the camera measured, although no one matrix fits them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.sequence.camera.camera_step import CameraStep
from napari_egomotion.sequence.graph.long_edges import bridged
from napari_egomotion.sequence.graph.pose_graph import Edge, Node, PoseGraph
from napari_egomotion.sequence.graph.resolve import resolve
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status
from napari_egomotion.solver.camera.tracks import Plane


def may_chain(state: State) -> bool:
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
    for step in steps if may_chain(state) else ():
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
