"""Measuring across every break that is left, with the slowest and widest searches."""

from collections.abc import Container

import numpy as np
from dask import delayed

from napari_egomotion.sequence.film.audit import audit
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.sequence.tracking.readings import Link
from napari_egomotion.solver import status
from napari_egomotion.solver.pictures.picture import is_defocused
from napari_egomotion.solver.search.search import Search

#: So many frames that match only each other are an interruption. More are a scene of their own.
INTERRUPTION = 10
_MOST_TRIES = 3


def bridge_gaps(
    graph: LinkGraph, frames: Frames, setup: Setup, monitor: Monitor, restarts: Container[int]
) -> None:
    trees = graph.trees()
    showing = [
        tree
        for root, tree in trees.items()
        if len(tree) > 1 or graph.readings[root].defect in (status.NO_MATCH, status.TOO_FAR)
    ]
    if len(showing) < 2:
        return
    shown = np.sort(np.concatenate(showing))
    tasks = []
    for tree in showing[1:]:
        root = int(tree[0])
        if root not in restarts:
            keys = _candidates(graph, shown[: np.searchsorted(shown, root)], root)
            tasks.append(delayed(_bridge)(frames.reader([*keys, root]), keys, root, setup, monitor))
    graph.graft([link for link in run(tasks, monitor) if link])


def _candidates(graph: LinkGraph, earlier: np.ndarray, root: int) -> list[int]:
    """The last frames of the trees just before `root`: nearest first, but blurred ones last."""
    reading = graph.readings[root]
    last: dict[int, int] = {}
    for frame in earlier[::-1][: INTERRUPTION + 1].tolist():
        last.setdefault(graph.root[frame], frame)
    keys = list(last.values())
    keys.sort(key=lambda frame: is_defocused(graph.readings[frame].sharpness, reading.sharpness))
    # Among many lone frames, the one that ends a scene is the one worth trying.
    keys = [k for n, k in enumerate(keys) if n == 0 or graph.readings[k].link]
    return keys[:_MOST_TRIES]


def _bridge(
    read: Reader, keys: list[int], root: int, setup: Setup, monitor: Monitor
) -> Link | None:
    picture = setup.picture(read(root))
    for key in keys:
        monitor.tick()
        template = setup.template(setup.picture(read(key)))
        allows = setup.allows(np.eye(3), root - key)
        match = Search(template, picture, np.eye(3), allows, monitor.tick).anywhere()
        if (
            match.status == status.OK
            and audit(template.picture, picture, match.fit.matrix, setup).matches
        ):
            return Link.of(key, root, match)
    return None
