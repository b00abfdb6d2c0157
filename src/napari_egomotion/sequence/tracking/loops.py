"""Closing loops: measuring keyframes that overlap though far apart in time."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps, models
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.tracking import pose_graph
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.sequence.tracking.readings import Link
from napari_egomotion.solver import status
from napari_egomotion.solver.search.search import Search

#: Each keyframe gets at most twice this many more links, so that their number grows linearly,
_LINKS = 2
#: to frames that share at least this much of their view with it.
_OVERLAP = 0.2
#: Keyframes are taken whenever the centre has moved by this share of the frame.
_SPACING = 0.12
#: A task holds about this many pixels.
_TASK_PIXELS = 2**25
#: A loop may miss by this many standard errors of the chain, which knows no lens distortion.
_PLAUSIBLE = 30.0

#: An earlier frame, a later one, and the map between them that the chain gives.
Candidate = tuple[int, int, np.ndarray]


def close_loops(graph: LinkGraph, frames: Frames, setup: Setup, monitor: Monitor) -> None:
    sound = [r.link for r in graph.readings if r.link and r.link.status == status.OK]
    candidates = []
    for tree in graph.trees().values():
        if len(tree) > 2:
            candidates += _candidates(graph, _spread(graph, tree, frames.shape), frames)
    if not candidates:
        return
    size = int(np.clip(_TASK_PIXELS // (2 * np.prod(frames.shape)), 2, 24))
    groups = [candidates[k : k + size] for k in range(0, len(candidates), size)]
    tasks = [
        delayed(_measure)(
            frames.reader({t for pair in group for t in pair[:2]}),
            delayed(group, traverse=False),
            setup,
            monitor,
        )
        for group in groups
    ]
    loops = _plausible([link for found in run(tasks, monitor) for link in found], graph, setup)
    if loops:
        nodes = {link.key for link in sound + loops} | {link.frame for link in loops}
        chain = [link for link in sound if link.frame in nodes]
        solved, graph.loops = pose_graph.solve(graph.matrices, chain, loops, setup)
        graph.graft(_bent(sound, chain, solved, setup))


def _away(matrices: np.ndarray, places: np.ndarray, shape: maps.Shape) -> np.ndarray:
    """How far from a frame's centre each homogeneous place lies, as a share of its sides."""
    x, y, depth = (matrices @ places[..., None])[..., 0].T
    middle = maps.centre(shape)
    off = np.maximum(abs(x - middle[0] * depth) / shape[1], abs(y - middle[1] * depth) / shape[0])
    return np.divide(off, depth, out=np.full_like(off, np.inf), where=depth > 0)


def _spread(graph: LinkGraph, tree: np.ndarray, shape: maps.Shape) -> list[int]:
    """Frames at even distances along the way; none if the camera never leaves the first view."""
    matrices, middle = graph.matrices[tree], np.append(maps.centre(shape), 1)
    if not (_away(matrices, np.linalg.solve(matrices[0], middle), shape) > 1).any():
        return []
    chosen, n = [0], 0
    while n < len(tree) - 1:
        place = np.linalg.solve(matrices[chosen[-1]], middle)
        far = _away(matrices[n + 1 : n + 65], place, shape) > _SPACING
        n += int(far.argmax()) + 1 if far.any() else len(far)
        if far.any() or n == len(tree) - 1:
            chosen.append(n)
    return tree[chosen].tolist()


def _candidates(graph: LinkGraph, nodes: list[int], frames: Frames) -> list[Candidate]:
    """Pair each of the frames with landmarks: the first of them to have seen each place."""
    shape, matrices = frames.shape, graph.matrices[nodes]
    backs = np.linalg.inv(matrices)
    places = backs @ np.append(maps.centre(shape), 1)
    landmarks, was_left = np.zeros(len(nodes), bool), np.zeros(len(nodes), bool)
    found: list[Candidate] = []
    for n, frame in enumerate(nodes):
        earlier = np.flatnonzero(landmarks)
        away = _away(matrices[n], places[earlier], shape)
        was_left[earlier[away > 1]] = True
        landmarks[n] = not (away < 0.9 * _SPACING).any()
        # Seeking in a video costs more than a link to a recent keyframe is worth.
        recent = frames.stack._entry_points is None and landmarks[n]
        near = earlier[(away < 1 - _OVERLAP) & (was_left[earlier] | recent)]
        link = graph.readings[frame].link
        near = near[[not link or nodes[k] != link.key for k in near]]
        if len(near):
            guesses = matrices[n] @ backs[near]
            shared = np.minimum(*maps.overlap(np.array([guesses, np.linalg.inv(guesses)]), shape))
            order = [k for k in np.argsort(-shared, kind="stable") if shared[k] > _OVERLAP]
            # Both the same pass and earlier ones get links, and every other spans more ground.
            for left in (True, False):
                best = [k for k in order if was_left[near[k]] == left][::2][:_LINKS]
                found += [(nodes[near[k]], frame, maps.normalized(guesses[k])) for k in best]
    return found


def _measure(
    read: Reader, group: Sequence[Candidate], setup: Setup, monitor: Monitor
) -> list[Link]:
    templates = {}
    for frame in sorted({t for pair in group for t in pair[:2]}):
        monitor.tick()
        templates[frame] = setup.template(setup.picture(read(frame)))
    links = []
    for key, frame, guess in group:
        monitor.tick()
        search = Search(templates[key], templates[frame].picture, guess, pause=monitor.tick)
        match = search.nearby(reach=16)
        if match.status != status.OK or match.fit.correlation < 0.5:
            match = search.at_a_glance()
        if match.status == status.OK:
            links.append(Link.of(key, frame, match))
    return links


def _plausible(loops: list[Link], graph: LinkGraph, setup: Setup) -> list[Link]:
    """The links that miss the chain by no more than it may have drifted, or than the others do."""
    if not loops:
        return []
    keys, frames = np.array([(link.key, link.frame) for link in loops]).T
    chained = graph.matrices[frames] @ np.linalg.inv(graph.matrices[keys])
    gaps = maps.distance(np.array([link.matrix for link in loops]), chained, setup.shape)
    own = np.array([link.uncertainty for link in loops])
    misses = gaps / np.sqrt(abs(graph.variance[frames] - graph.variance[keys]) + own**2 + 1e-6)
    limit = max(_PLAUSIBLE, 5 * float(np.median(misses)) if len(loops) > 2 else 0)
    return [link for link, miss in zip(loops, misses, strict=True) if miss < limit]


def _bent(links: list[Link], chain: list[Link], solved: np.ndarray, setup: Setup) -> list[Link]:
    """The links, changed to lead to the solved keyframes, evenly so that no step jumps."""
    unit, back, to_model = setup.unit, np.linalg.inv(setup.unit), np.linalg.pinv(setup.basis)
    by_frame, bent = {link.frame: link for link in links}, []
    for before, end in pairwise([0, *(link.frame for link in chain)]):
        last = by_frame[end]
        exact = solved[end] @ np.linalg.inv(solved[last.key])
        change = to_model @ models.small_part(unit @ np.linalg.solve(last.matrix, exact) @ back)
        start = max(before, last.key)
        for t in range(start + 1, end):
            if (link := by_frame.get(t)) and link.key == last.key:
                part = setup.motions(change * (t - start) / (end - start))
                bent.append(link._replace(matrix=link.matrix @ part))
        bent.append(last._replace(matrix=exact))
    return bent
