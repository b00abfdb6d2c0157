"""Matrices for the frames whose step the camera measured, although no one matrix fits them."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from napari_egomotion.sequence.camera.camera_step import CameraStep
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tracking.gaps import bridge_gaps
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.sequence.tracking.readings import Link, Reading
from napari_egomotion.sequence.tracking.resolve import resolve
from napari_egomotion.sequence.tracking.restarts import restart_chains
from napari_egomotion.solver import status
from napari_egomotion.solver.camera.tracks import Plane


def may_chain(state: State) -> bool:
    """Whether the settings let a frame be placed from the one before."""
    return state.settings.against in ("keyframes", "previous") and state.region is None


def link_of(start: int, end: int, plane: Plane) -> Link:
    """It has no covariance, since no loop is closed through it."""
    figures = plane.uncertainty, plane.inlier_share, plane.residual
    return Link(start, end, plane.matrix, status.OK, *figures, np.zeros((8, 8)))


def chained(state: State, readings: list[Reading]) -> State:
    """Place all frames by their tracks' links, and by a search where tracks were lost."""
    graph = LinkGraph(len(readings))
    graph.add_block(readings, state.setup.shape, verify=False)
    bridge_gaps(graph, state.frames, state.setup, state.monitor, ())
    return _resolved(state, graph)


def relinked(state: State, steps: Sequence[CameraStep]) -> State:
    """A frame without a sound link is linked by the plane of a step with depth that leads to it."""
    links = []
    for step in steps if may_chain(state) else ():
        reading = state.graph.readings[step.end]
        verdict = reading.link.status if reading.link else reading.defect
        is_settled = verdict in (status.OK, status.TOO_FAR) or step.end in state.restarts
        if step.solution == status.DEPTH and not is_settled:
            links.append(link_of(step.start, step.end, step.plane))
    if not links:
        return state
    graph = copy(state.graph)
    graph.graft(links)
    return _resolved(state, graph)


def _resolved(state: State, graph: LinkGraph) -> State:
    restarts = tuple(sorted([*state.restarts, *restart_chains(graph, state.setup)]))
    motion = replace(state.motion, **resolve(graph, state.setup))
    return replace(state, graph=graph, motion=motion, restarts=restarts)
