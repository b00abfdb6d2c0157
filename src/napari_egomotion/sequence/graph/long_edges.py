"""Edges beyond the blocks: across gaps, between keyframes, around loops, and to the reference."""

from collections.abc import Sequence
from itertools import compress, pairwise

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.sequence.film.aligned import views_covered
from napari_egomotion.sequence.film.validation import Scene
from napari_egomotion.sequence.film.window import (
    MOST_VIEWS,
    Window,
    measure_window,
    window_length,
)
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.graph.blocks import blocks_of, edges_of, measure_windows
from napari_egomotion.sequence.graph.pose_graph import Edge, PoseGraph
from napari_egomotion.sequence.region import Region
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status
from napari_egomotion.solver.refine import Fit
from napari_egomotion.solver.search.search import Search
from napari_egomotion.stacks.stack import entry_points_of

#: So many frames that match only each other are an interruption. More are a scene of their own.
INTERRUPTION = 10
#: A gap is tried from so many earlier trees, with up to so many frames on each side.
_MOST_TRIES, _BANK = 3, 6
#: Each keyframe gets at most twice this many loops, so that their number grows linearly,
_LINKS = 2
#: to frames that share at least this much of their view with it.
_OVERLAP = 0.2
#: Keyframes are taken whenever the centre has moved by this share of the frame.
_SPACING = 0.08
#: A task holds about this many pixels.
_TASK_PIXELS = 2**25
#: A loop may miss by this many standard errors of the chain, which knows no lens distortion.
_PLAUSIBLE = 30.0
#: However unsure a chain is, it has not drifted by more than this share of its way.
_MOST_DRIFT = 0.1

#: An earlier frame, a later one, and the map between them that the chain gives.
Candidate = tuple[int, int, np.ndarray]


def edge_of(key: int, frame: int, fit: Fit, model: MotionModel) -> Edge:
    """From a fit of the frame against a template of the frame `key`."""
    covariance = model.covariance_after(fit.matrix, fit.covariance, fit.template.to_unit)
    return Edge.drawn(key, frame, fit.matrix, covariance)


def bridged(graph: PoseGraph, frames: Frames, setup: Setup, monitor: Monitor) -> PoseGraph:
    """The graph, with its trees and lone frames measured against those just before them."""
    lone = [t for t, node in enumerate(graph.nodes) if node.status == status.NO_MATCH]
    trees = sorted([*graph.trees(), *np.reshape(lone, (-1, 1))], key=lambda tree: tree[0])
    tasks = []
    for k, tree in enumerate(trees[1:], 1):
        if (root := int(tree[0])) in graph.restarts:
            continue
        banks: list[np.ndarray] = []
        skipped = 0
        for other in trees[k - 1 : None if k <= INTERRUPTION else k - INTERRUPTION - 2 : -1]:
            # Among many lone frames, the one that ends a scene is the one worth trying.
            if skipped <= INTERRUPTION and (not banks or len(other) > 1):
                banks.append(other[other < root][-_BANK:])
            skipped += len(other)
        sides = [(x.tolist(), graph.matrices[x]) for x in (tree[:_BANK], *banks[:_MOST_TRIES])]
        read = frames.reader([t for numbers, _ in sides for t in numbers])
        tasks.append(delayed(_bridge)(read, delayed(sides, traverse=False), setup, monitor))
    return graph.grafted([edge for edge in run(tasks, monitor) if edge])


def _bridge(
    read: Reader, sides: list[tuple[list[int], np.ndarray]], setup: Setup, monitor: Monitor
) -> Edge | None:
    """From one of the other sides to the first. A wide search proposes, and a window verifies."""
    (later, after), *banks = sides
    planes = {t: read(t) for t in sorted(t for numbers, _ in sides for t in numbers)}
    root, picture = later[0], setup.picture(planes[later[0]])
    for earlier, before in banks:
        monitor.tick()
        key = earlier[-1]
        template = setup.template(setup.picture(planes[key]))
        allows = setup.allows(np.eye(3), root - key)
        match = Search(template, picture, np.eye(3), allows, monitor.tick).anywhere()
        step = match.fit.matrix if match.status in (status.OK, status.TOO_FAR) else np.eye(3)
        start = [before @ np.linalg.inv(before[-1]), after @ np.linalg.inv(after[0]) @ step]
        window = Window([*earlier, *later], np.concatenate(start))
        for scene in measure_window(planes.__getitem__, window, setup, monitor).scenes:
            if edges := _between(scene, [(key, root)], setup.model):
                return edges[0]
    return None


def _between(scene: Scene, pairs: Sequence[tuple[int, int]], model: MotionModel) -> list[Edge]:
    """The edges between those pairs of frames that are both reliable in the scene."""
    numbers = scene.frames.tolist()
    places = {t: k for k, t in enumerate(numbers) if scene.status[k] == status.OK}
    ends = np.array([(places[a], places[b]) for a, b in pairs if a in places and b in places])
    return edges_of(scene, ends[:, 0], ends[:, 1], model) if len(ends) else []


def between_keyframes(
    graph: PoseGraph, frames: Frames, setup: Setup, monitor: Monitor, region: Region | None
) -> list[Edge]:
    """One frame of each block, measured as a film of their own, so that errors do not add up."""
    starts, length, windows = [x.start for x in blocks_of(frames)], window_length(setup.shape), []
    back = np.linalg.inv(graph.matrices[setup.settings.reference or 0]) if region else np.eye(3)
    for tree in graph.trees():
        keyframes = tree[np.unique(tree.searchsorted(starts).clip(max=len(tree) - 1))]
        # Those of a very long film are tied together in the same way.
        while len(keyframes) > 2:
            parts = [keyframes[k : k + length] for k in range(0, len(keyframes) - 1, length - 1)]
            windows += [
                Window(part.tolist(), graph.matrices[part] @ back, region)
                for part in parts
                if _share_a_view(graph.matrices[part], setup.shape)
            ]
            keyframes = keyframes[:: length - 1]
    found = measure_windows(windows, frames, setup, monitor)
    scenes = [scene for window in found for scene in window.scenes]
    edges = [e for x in scenes for e in _between(x, list(pairwise(x.frames.tolist())), setup.model)]
    # A few frames can be held by dust that their blocks saw through.
    return list(compress(edges, _misses(edges, graph) < _PLAUSIBLE))


def _share_a_view(matrices: np.ndarray, shape: maps.Shape) -> bool:
    return views_covered(matrices @ np.linalg.inv(matrices[len(matrices) // 2]), shape) < MOST_VIEWS


def to_reference(
    graph: PoseGraph,
    reference: int,
    frames: Frames,
    setup: Setup,
    monitor: Monitor,
    region: Region | None,
) -> PoseGraph:
    """A graph in which each frame hangs from the reference, or is flagged."""
    starts = graph.matrices @ np.linalg.inv(graph.matrices[reference])
    is_shown = maps.overlap(starts, setup.shape) > _OVERLAP / 2
    if region:
        is_shown &= [node.status == status.OK for node in graph.nodes]
    windows = []
    for block in blocks_of(frames):
        numbers = sorted({reference, *(t for t in block if is_shown[t])})
        windows.append(Window(numbers, starts[numbers], region, numbers.index(reference)))
    found = measure_windows(windows, frames, setup, monitor)
    nodes = [node._replace(status=node.defect, edge=None) for node in graph.nodes]
    for scene in (x for window in found for x in window.scenes if reference in x.frames):
        members = np.arange(len(scene.frames))
        keys = np.full_like(members, scene.frames.searchsorted(reference))
        for k, edge in enumerate(edges_of(scene, keys, members, setup.model)):
            nodes[edge.frame] = nodes[edge.frame]._replace(
                status=scene.status[k],
                edge=None if k == keys[0] else edge,
                figures=scene.figures[k],
            )
    return PoseGraph(nodes, setup.model)


def around_loops(graph: PoseGraph, frames: Frames, setup: Setup, monitor: Monitor) -> list[Edge]:
    """Between frames that overlap though far apart in time, where the camera travels."""
    candidates = []
    for tree in graph.trees():
        if len(tree) > 2:
            candidates += _candidates(graph, _spread(graph, tree, frames.shape), frames)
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
    return _plausible([edge for found in run(tasks, monitor) for edge in found], graph)


def _away(matrices: np.ndarray, places: np.ndarray, shape: maps.Shape) -> np.ndarray:
    """How far from a frame's centre each homogeneous place lies, as a share of its sides."""
    x, y, depth = (matrices @ places[..., None])[..., 0].T
    middle = maps.centre(shape)
    off = np.maximum(abs(x - middle[0] * depth) / shape[1], abs(y - middle[1] * depth) / shape[0])
    return np.divide(off, depth, out=np.full_like(off, np.inf), where=depth > 0)


def _spread(graph: PoseGraph, tree: np.ndarray, shape: maps.Shape) -> list[int]:
    """Frames at even distances along the way; none if the keyframes' window holds them all."""
    matrices, middle = graph.matrices[tree], np.append(maps.centre(shape), 1)
    if _share_a_view(matrices, shape):
        return []
    chosen, n = [0], 0
    while n < len(tree) - 1:
        place = np.linalg.solve(matrices[chosen[-1]], middle)
        far = _away(matrices[n + 1 : n + 65], place, shape) > _SPACING
        n += int(far.argmax()) + 1 if far.any() else len(far)
        if far.any() or n == len(tree) - 1:
            chosen.append(n)
    return tree[chosen].tolist()


def _candidates(graph: PoseGraph, nodes: list[int], frames: Frames) -> list[Candidate]:
    """Pair each of the frames with landmarks: the first of them to have seen each place."""
    shape, matrices = frames.shape, graph.matrices[nodes]
    backs = np.linalg.inv(matrices)
    places = backs @ np.append(maps.centre(shape), 1)
    landmarks, was_left = np.zeros(len(nodes), bool), np.zeros(len(nodes), bool)
    found: list[Candidate] = []
    for n, frame in enumerate(nodes):
        earlier = np.flatnonzero(landmarks)
        away = _away(matrices[n], places[earlier], shape)
        was_left[earlier[away > 0.5]] = True
        landmarks[n] = not (away < 0.9 * _SPACING).any()
        # Seeking in a video costs more than a link to a recent keyframe is worth.
        recent = entry_points_of(frames.stack) is None and landmarks[n]
        near = earlier[(away < 1 - _OVERLAP) & (was_left[earlier] | recent)]
        edge = graph.nodes[frame].edge
        near = near[[not edge or nodes[k] != edge.key for k in near]]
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
) -> list[Edge]:
    templates = {}
    for frame in sorted({t for pair in group for t in pair[:2]}):
        monitor.tick()
        templates[frame] = setup.template(setup.picture(read(frame)))
    edges = []
    for key, frame, guess in group:
        monitor.tick()
        search = Search(templates[key], templates[frame].picture, guess, pause=monitor.tick)
        match = search.nearby(reach=16)
        if match.status != status.OK or match.fit.correlation < 0.5:
            match = search.at_a_glance()
        if match.status == status.OK:
            edges.append(edge_of(key, frame, match.fit, setup.model))
    return edges


def _plausible(loops: list[Edge], graph: PoseGraph) -> list[Edge]:
    """The edges that miss the chain by no more than it may have drifted, or than the others do.

    Pairs choose their own motion, and may all have followed an object that the chain did not.
    """
    if not loops:
        return []
    shape, (keys, frames) = graph.model.shape, np.array([edge[:2] for edge in loops]).T
    steps = maps.distance(maps.step(graph.matrices[:-1], graph.matrices[1:]), np.eye(3), shape)
    way = np.append(0, np.cumsum(np.fmin(steps, max(shape))))
    gaps = maps.distance(np.array([x.matrix for x in loops]), graph.between(keys, frames)[0], shape)
    is_near, misses = gaps < _MOST_DRIFT * (way[frames] - way[keys]), _misses(loops, graph)
    usual = float(np.median(misses[is_near])) if 2 * is_near.sum() > max(len(loops), 4) else 0
    return list(compress(loops, (misses < _PLAUSIBLE) | (is_near & (misses < 5 * usual))))


def calibrated(loops: list[Edge], graph: PoseGraph) -> list[Edge]:
    """With errors as large as the typical miss shows them to be.

    For a film whose blocks took out interference or a sensor layer, which pairs do not.
    """
    scale = max(float(np.median(_misses(loops, graph))), 1.0) if loops else 1.0
    return [edge._replace(errors=scale * edge.errors) for edge in loops]


def _misses(edges: list[Edge], graph: PoseGraph) -> np.ndarray:
    """How far each edge is from the chain, in standard errors."""
    if not edges:
        return np.zeros(0)
    chained, errors = graph.between(*np.array([edge[:2] for edge in edges]).T)
    gaps = maps.distance(np.array([edge.matrix for edge in edges]), chained, graph.model.shape)
    errors = np.hstack([errors, [edge.errors for edge in edges]])
    return np.asarray(gaps / np.sqrt(graph.model.squares(errors).sum(axis=1) + 1e-6))
