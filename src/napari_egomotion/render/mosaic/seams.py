"""Seams that go around what the frames disagree on, such as cars, tree tops and roofs.

They are found once, on a coarse canvas. Each frame in turn takes the cells that a minimum cut gives
it (Kwatra et al. 2003, Graphcut textures), so time grows with the number of frames.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from napari_egomotion.geometry.maps import Shape
from napari_egomotion.render.mosaic.layout import Layout

#: Cells along a frame's diagonal, and the most on a whole canvas.
_CELLS, _MAX_CELLS = 192, 2**22
#: Costs are in units of the typical disagreement. This is that of a seam's length alone,
_LENGTH = 0.3
#: this the most that a cell can add to it,
_WORST = 30
#: and this what a cell costs for each unit of score that it gives up.
_OFF_CENTRE = 0.5
#: A cell is not contested if one side's score is ahead by this much.
_DECIDED = 0.5
#: A disagreement below this share of the brightness is never typical: it would be rounding.
_FAINT = 0.01
#: The flow is found in whole numbers, of which this many make a unit of cost.
_STEPS = 64
#: Each cell with the one below it, and with the one to its right.
_PAIRS = ((np.s_[:-1, :], np.s_[1:, :]), (np.s_[:, :-1], np.s_[:, 1:]))


class View(NamedTuple):
    """A frame on its `box` of the coarse canvas. `scores` are 0 where it shows nothing."""

    frame: int
    box: tuple[slice, slice]
    colours: np.ndarray
    scores: np.ndarray


def coarse_shape(layout: Layout) -> Shape:
    rows, columns = layout.shape
    cell = max(np.hypot(*layout.frame_shape) / _CELLS, np.sqrt(rows * columns / _MAX_CELLS), 1)
    return int(np.ceil(rows / cell)), int(np.ceil(columns / cell))


def cut_seams(views: Iterable[View], shape: Shape, samples: int, blur: float) -> np.ndarray:
    """The frame that draws each cell, or -1. The seams will be blurred by `blur` cells."""
    owners, scores = np.full(shape, -1, np.int32), np.zeros(shape, np.float32)
    colours, seams = np.zeros((*shape, samples), np.float32), np.zeros((2, *shape), np.float32)
    for view in views:
        box, before = view.box, scores[view.box]
        both, lead = (before > 0) & (view.scores > 0), view.scores - before
        taken = lead > 0
        if both.any():
            costs = _disagreement(view.colours, colours[box], both, blur)
            shown = (before > 0) | (view.scores > 0)
            new = [(costs[p] + costs[q]) * (shown[p] & shown[q]) for p, q in _PAIRS]
            old = [seam[box][p] for seam, (p, _) in zip(seams, _PAIRS, strict=True)]
            taken = _expand(lead, both & (np.abs(lead) < _DECIDED), old, new)
            for (p, q), kept, cost in zip(_PAIRS, old, new, strict=True):
                np.copyto(kept, cost * (taken[p] != taken[q]), where=taken[p] | taken[q])
        owners[box][taken], before[taken] = view.frame, view.scores[taken]
        colours[box][taken] = view.colours[taken]
    return owners


def share_of(
    owners: np.ndarray, frame: int, x: np.ndarray, y: np.ndarray, blur: float
) -> np.ndarray:
    """(len(y), len(x)): how much a frame owns of these rising, fractional columns and rows."""
    reach = int(3 * blur) + 2
    top, left = max(int(y[0]) - reach, 0), max(int(x[0]) - reach, 0)
    own = owners[top : int(y[-1]) + reach + 1, left : int(x[-1]) + reach + 1] == frame
    if not own.any():
        return np.zeros((1, 1), np.float32)
    share = ndimage.gaussian_filter(own.astype(np.float32), blur, mode="nearest", radius=reach - 2)
    for places in (x - left, y - top):
        share = share.T
        places = places.clip(0, len(share) - 1)
        first, past = places.astype(int), (places % 1).astype(np.float32)[:, None]
        steps = np.diff(share, axis=0, append=share[-1:])
        share = share[first] + steps[first] * past
    return share


def _disagreement(new: np.ndarray, old: np.ndarray, both: np.ndarray, blur: float) -> np.ndarray:
    """What it costs a seam to pass each cell. It keeps as far away as its blur reaches."""
    gaps = new - old
    # A step in brightness is the same wherever the seam goes.
    gaps = np.abs(gaps - np.median(gaps[both], axis=0)).mean(axis=-1) * both
    typical = np.median(gaps[both]) + _FAINT * np.abs(new[both]).mean() + 1e-30
    costs = np.minimum(gaps, _WORST * typical) / typical
    return _LENGTH + ndimage.maximum_filter(costs, 2 * round(2 * blur) + 1)


def _expand(
    lead: np.ndarray, contested: np.ndarray, old: list[np.ndarray], new: list[np.ndarray]
) -> np.ndarray:
    """The cells that a frame takes. Those that are not contested go by the `lead` of its score.

    Between two cells, `old` is paid if neither is taken, and `new` if only one is.
    """
    taken, count = lead > 0, np.count_nonzero(contested)
    nodes = np.cumsum(contested).reshape(lead.shape) - 1
    gain, side = _OFF_CENTRE * lead, np.where(taken, 1, -1) * ~contested
    edges = []
    for (p, q), seam, cost in zip(_PAIRS, old, new, strict=True):
        half = np.minimum(seam / 2, cost)
        bond, free = cost - half, contested[p] & contested[q]
        for here, there in ((p, q), (q, p)):
            gain[here] += half + bond * side[there]
            edges.append((nodes[here][free], nodes[there][free], bond[free]))
    source, sink, gain, every = count, count + 1, gain[contested], np.arange(count)
    edges.append((np.where(gain > 0, source, every), np.where(gain > 0, every, sink), np.abs(gain)))
    starts, ends, costs = map(np.concatenate, zip(*edges, strict=True))
    entries = np.round(_STEPS * costs).astype(np.int32), (starts.astype("i4"), ends.astype("i4"))
    graph = sparse.csr_array(entries, shape=(count + 2, count + 2))
    spare = (graph - csgraph.maximum_flow(graph, source, sink).flow) > 0
    reached = csgraph.breadth_first_order(spare, source, return_predecessors=False)
    taken[contested] = np.isin(every, reached)
    return taken
