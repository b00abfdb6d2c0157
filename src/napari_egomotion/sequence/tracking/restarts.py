"""Starting a new segment before chained matrices lose their inverse.

In forward travel each step magnifies the view, so the map from the reference grows without bound.
"""

import numpy as np

from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.solver import status

#: Up to this condition number, two matrices still give their step to a thousandth of a pixel.
_WORST_CONDITION = 1e10
#: So many frames are placed and tested at a time, since a cut moves all that follow it.
_WINDOW = 256


def restart_chains(graph: LinkGraph, setup: Setup) -> list[int]:
    """Cut the graph where its matrices degenerate, and return the frames that became roots."""
    links = [reading.link for reading in graph.readings]
    keys = np.array([link.key if link else len(links) for link in links])
    # A frame can be a root if later frames hang from it, and none from an earlier one.
    earliest = np.minimum.accumulate(keys[::-1])[::-1][1:]
    possible = [
        t
        for t in np.flatnonzero(earliest == np.arange(len(earliest))).tolist()
        if all(link and link.status == status.OK for link in links[t : t + 2])
    ]
    roots, start, placed, unit = [], 0, len(links), setup.unit
    while window := possible[start : start + _WINDOW]:
        graph.place(placed, window[-1] + 1)
        placed = max(placed, window[-1] + 1)
        matrices = graph.matrices[window]
        finite = np.isfinite(matrices).all(axis=(1, 2))
        sizes = np.linalg.svd(unit @ matrices[finite] @ np.linalg.inv(unit), compute_uv=False)
        sound = np.zeros(len(window), bool)
        sound[finite] = sizes[:, 0] / _WORST_CONDITION < sizes[:, 2]
        if sound.all():
            start += len(window)
            continue
        start += int(sound.argmin()) + 1
        placed = root = possible[start - 1]
        graph.readings[root] = graph.readings[root]._replace(link=None)
        roots.append(root)
    graph.place(placed)
    return roots
