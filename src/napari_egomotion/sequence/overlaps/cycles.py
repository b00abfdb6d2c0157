"""Keeping the links whose loops close, and a first place for each picture from a tree of them.

Every link outside the tree closes one loop, and votes for or against the tree's links on it.
Here a link is a similarity, z → turn · z + shift, between complex points.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.solver.ties import Ties

#: A link's vote is the share of its overlap that matched. So many times the other side's win.
_MAJORITY = 2


class Tree(NamedTuple):
    links: dict[Pair, Ties]
    #: For each picture: the number of its piece, and the similarity from that piece's plane to it.
    pieces: np.ndarray
    turns: np.ndarray
    shifts: np.ndarray


class _Similarity(NamedTuple):
    turn: complex
    shift: complex
    #: The middle of the ties in the first picture, and how far a picture's side may land off.
    middle: complex
    slack: float


def consistent(
    links: Mapping[Pair, Ties], count: int, side: float, *, upright: bool, is_flat: bool = True
) -> Tree:
    """The links that no loop contradicts. `side` is a picture's, in pixels.

    Loops on a sphere do not close on a plane, so there all links are kept.
    """
    links = dict(links)
    similarities = {pair: _similarity(ties, side, upright) for pair, ties in links.items()}
    while True:
        tree, parents, depths = _strongest_tree(links, similarities, count)
        if not is_flat:
            return tree
        supporters: dict[Pair, list[Pair]] = defaultdict(list)
        objectors: dict[Pair, list[Pair]] = defaultdict(list)
        for pair in links:
            path = _path(*pair, parents, depths)
            slack = sum(similarities[step].slack for step in (pair, *path))
            closes = _gap(tree, pair, similarities[pair], side) < 3 * slack * np.sqrt(len(path))
            for step in path:
                (supporters if closes else objectors)[step].append(pair)
        odds = {
            step: sum(links[p].share for p in against)
            / sum(links[p].share for p in supporters[step])
            for step, against in objectors.items()
        }
        worst = max(odds, key=odds.__getitem__, default=None)
        if worst is None or odds[worst] < 1 / _MAJORITY:
            false = {pair for against in objectors.values() for pair in against}
            return tree._replace(links={p: ties for p, ties in links.items() if p not in false})
        # Where neither side is clearly the stronger, neither is believed.
        for pair in supporters[worst] + (objectors[worst] if odds[worst] < _MAJORITY else []):
            del links[pair]


def _similarity(ties: Ties, side: float, upright: bool) -> _Similarity:
    p, q = ties.first @ [1, 1j], ties.second @ [1, 1j]
    here, there = p - p.mean(), q - q.mean()
    turn = 1 + 0j if upright else np.vdot(here, there) / np.vdot(here, here)
    misfit = np.std(there - turn * here) * (1 if upright else side / np.std(here))
    return _Similarity(turn, q.mean() - turn * p.mean(), p.mean(), float(misfit) + 0.5)


def _strongest_tree(
    links: dict[Pair, Ties], similarities: dict[Pair, _Similarity], count: int
) -> tuple[Tree, list[int], list[int]]:
    """The tree, and each picture's parent and depth in it."""
    ends = tuple(np.array(list(links), np.int32).reshape(-1, 2).T)
    costs = np.array([1 / (ties.share * len(ties.first)) for ties in links.values()])
    graph = csgraph.minimum_spanning_tree(sparse.csr_array((costs, ends), shape=(count, count)))
    _, pieces = csgraph.connected_components(graph, directed=False)
    turns, shifts = np.ones(count, complex), np.zeros(count, complex)
    parents, depths = list(range(count)), [0] * count
    for root in np.unique(pieces, return_index=True)[1]:
        order, before = csgraph.breadth_first_order(graph, root, directed=False)
        for child, parent in zip(order[1:].tolist(), before[order[1:]].tolist(), strict=True):
            turn, shift, *_ = similarities[min(parent, child), max(parent, child)]
            if child < parent:
                turn, shift = 1 / turn, -shift / turn
            turns[child], shifts[child] = turn * turns[parent], turn * shifts[parent] + shift
            parents[child], depths[child] = parent, depths[parent] + 1
    return Tree(links, pieces, turns, shifts), parents, depths


def _path(a: int, b: int, parents: list[int], depths: list[int]) -> list[Pair]:
    steps = []
    while a != b:
        if depths[a] < depths[b]:
            a, b = b, a
        steps.append((min(a, parents[a]), max(a, parents[a])))
        a = parents[a]
    return steps


def _gap(tree: Tree, pair: Pair, link: _Similarity, side: float) -> float:
    """How far a link and the tree disagree around the overlap, in pixels."""
    i, j = pair
    turn = tree.turns[j] / tree.turns[i]
    landed = turn * (link.middle - tree.shifts[i]) + tree.shifts[j]
    return float(abs(landed - link.turn * link.middle - link.shift) + abs(turn - link.turn) * side)
