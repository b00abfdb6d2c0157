"""Matrices for the frames whose step the camera measured, although no one matrix fits them."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from napari_egomotion.sequence.camera.legs import Leg
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tracking.forest import Forest
from napari_egomotion.sequence.tracking.gaps import bridge_gaps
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
    forest = Forest(len(readings))
    forest.add_block(readings, state.recipe.shape, verify=False)
    bridge_gaps(forest, state.frames, state.recipe, state.monitor, ())
    return _resolved(state, forest)


def relinked(state: State, legs: Sequence[Leg]) -> State:
    """Where a leg with depth leads to a frame without a sound link, link it by the leg's plane."""
    links = []
    for leg in legs if may_chain(state) else ():
        reading = state.forest.readings[leg.end]
        verdict = reading.link.status if reading.link else reading.defect
        is_settled = verdict in (status.OK, status.TOO_FAR) or leg.end in state.restarts
        if leg.solution == status.DEPTH and not is_settled:
            links.append(link_of(leg.start, leg.end, leg.plane))
    if not links:
        return state
    forest = copy(state.forest)
    forest.graft(links)
    return _resolved(state, forest)


def _resolved(state: State, forest: Forest) -> State:
    restarts = tuple(sorted([*state.restarts, *restart_chains(forest, state.recipe)]))
    motion = replace(state.motion, **resolve(forest, state.recipe))
    return replace(state, forest=forest, motion=motion, restarts=restarts)
