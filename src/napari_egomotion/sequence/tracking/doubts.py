"""Which blocks the first pass may have got wrong, from their audits."""

from enum import IntEnum

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.audit import Audit
from napari_egomotion.sequence.tracking.blocks import Block, is_brief
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.solver import status

#: The likeness of a pair with nothing but a little noise,
_CLEAN = 0.95
#: and in a film of a scene with depth, that of its typical pair and of its worst.
_TYPICAL, _WORST = 0.9, 0.6
#: Neighbours that share less than this of their view are photographs, and have no common template.
_FILM_OVERLAP = 0.8
_EMPTY = (status.BLANK, status.SATURATED)


class Doubt(IntEnum):
    NONE = 0
    #: The film's model may do better.
    SOME = 1
    #: The pictures differ so much that the links stand only if that model confirms them.
    UNLIKE = 2
    #: Frames were lost, or an audit found fault with a link.
    GRAVE = 3


def doubts_of(blocks: list[Block], graph: LinkGraph, shape: maps.Shape) -> np.ndarray:
    """Each frame's `Doubt`."""
    doubts = np.full(len(graph.readings), Doubt.NONE)
    audits = [audit for block in blocks for audit in block.audits]
    if audits and all(audit.matches for audit in audits) and _are_photographs(graph, shape):
        return doubts
    # A long film is spared the model if its only trouble is depth, which no matrix follows.
    is_strict = is_brief(len(doubts), shape[0] * shape[1])
    is_strict |= not audits or np.median([audit.likeness for audit in audits]) < _TYPICAL
    latest: list[Audit] = []
    for block in blocks:
        latest = block.audits or latest
        span = doubts[block.readings[0].frame : block.readings[-1].frame + 1]
        np.maximum(span, _doubt(block, latest, is_strict), out=span)
    # A trouble that shows in many blocks is in the others too.
    return np.maximum(doubts, Doubt.SOME) if np.mean(doubts > 0) > 1 / 3 else doubts


def _doubt(block: Block, audits: list[Audit], is_strict: bool) -> Doubt:
    shown = [r for r in block.readings[1:] if r.defect not in _EMPTY]
    lost = sum(not r.link or r.link.status != status.OK for r in shown)
    if block.is_hasty or 10 * lost > len(shown) or not all(x.is_unbiased for x in audits):
        return Doubt.GRAVE
    if any(x.likeness < _WORST for x in audits):
        return Doubt.UNLIKE
    is_clean = not lost and all(x.likeness > _CLEAN and x.is_exact for x in audits)
    return Doubt.SOME if is_strict and not is_clean else Doubt.NONE


def _are_photographs(graph: LinkGraph, shape: maps.Shape) -> bool:
    links = [r.link for r in graph.readings if r.link and r.link.key == r.frame - 1]
    if 2 * len(links) <= len(graph.readings):
        return False
    steps = np.array([link.matrix for link in links])
    shared = maps.overlap(np.array([steps, np.linalg.inv(steps)]), shape).min(axis=0)
    return bool(2 * np.sum(shared < _FILM_OVERLAP) > len(graph.readings))
