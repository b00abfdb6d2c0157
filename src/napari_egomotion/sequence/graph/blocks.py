"""The stack in blocks of consecutive frames, each measured by one task, and joined into a graph.

The blocks depend only on the stack's shape and a video's entry points, so that neither the
chunking nor the scheduler can change a result.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.sequence.film.validation import Scene
from napari_egomotion.sequence.film.window import Measured, Window, measure_window, window_length
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.graph.pose_graph import Edge, Node, PoseGraph
from napari_egomotion.sequence.region import Region, follow_region
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status
from napari_egomotion.stacks.stack import entry_point_of

#: Neighbouring blocks share so many frames, so that no single one decides how they are tied.
OVERLAP = 3
#: Lazy frames are read at once, so a block has at most this many pixels.
_READ_PIXELS = 2**26
#: Two blocks disagree about their shared frames beyond this many pixels, and standard errors.
_APART, _SIGNIFICANT = 1.0, 4.0


def blocks_of(frames: Frames) -> list[range]:
    count, pixels = len(frames), frames.shape[0] * frames.shape[1]
    length = min(window_length(frames.shape), max(12, _READ_PIXELS // pixels))
    # An even number keeps two cores busy.
    number = 1 if count <= length else 2 * int(np.ceil(count / length / 2))
    edges = np.linspace(0, count, number + 1).round().astype(int).tolist()
    # A block that starts at an entry point decodes no frame in vain.
    reach = count // number // 4
    for k, edge in enumerate(edges[1:-1], 1):
        entries = entry_point_of(frames.stack, edge), entry_point_of(frames.stack, edge + reach)
        entry = min(entries, key=lambda entry: abs(entry - edge))
        edges[k] = entry if abs(entry - edge) <= reach else edge
    return [range(start, min(stop + OVERLAP, count)) for start, stop in pairwise(edges)]


def measure_blocks(frames: Frames, setup: Setup, monitor: Monitor) -> list[Measured]:
    work = partial(delayed(_measure_group), setup, monitor, len(frames))
    groups = frames.run_spans(work, blocks_of(frames), monitor, overlap=OVERLAP, passes=2)
    return [block for group in groups for block in group]


def _measure_group(
    setup: Setup, monitor: Monitor, count: int, read: Reader, blocks: Sequence[range]
) -> list[Measured]:
    # A video decodes only forwards.
    shared: dict[int, np.ndarray] = {}

    def read_once(frame: int) -> np.ndarray:
        plane = shared.pop(frame) if frame in shared else read(frame)
        if frame >= block.stop - OVERLAP:
            shared[frame] = plane
        return plane

    found = []
    for block in blocks:
        counted = len(block) - OVERLAP * (block.stop < count)
        found.append(measure_window(read_once, Window(block), setup, monitor, counted))
    return found


def measure_region(
    region: Region, frames: Frames, setup: Setup, monitor: Monitor
) -> tuple[list[Measured], list[str]]:
    """Blocks of the frames in which a region is found, and why it is not in the others."""
    matrices, statuses = follow_region(frames, setup, region, monitor)
    found, length = np.flatnonzero(np.equal(statuses, status.OK)), window_length(frames.shape)
    if len(found) < 2:
        return [], [status.NO_MATCH if x == status.OK else x for x in statuses]
    parts = [
        found[k : k + length + OVERLAP] for k in range(0, max(len(found) - OVERLAP, 1), length)
    ]
    windows = [Window(part.tolist(), matrices[part], region) for part in parts]
    return measure_windows(windows, frames, setup, monitor), statuses


def measure_windows(
    windows: Sequence[Window], frames: Frames, setup: Setup, monitor: Monitor
) -> list[Measured]:
    task = delayed(measure_window)
    return run(
        [
            task(frames.reader(x.frames), delayed(x, traverse=False), setup, monitor)
            for x in windows
        ],
        monitor,
    )


def edges_of(scene: Scene, keys: np.ndarray, members: np.ndarray, model: MotionModel) -> list[Edge]:
    """Between a scene's frames, which are given by their places in it."""
    steps = maps.normalized(scene.matrices[members] @ np.linalg.inv(scene.matrices[keys]))
    errors = scene.errors[members] - scene.errors[keys] @ model.adjoint(steps).mT
    # Errors that the edges share add up along a chain. A frame's own noise would cancel, but not
    # across the seams between scenes, so no edge is taken as better than an independent one.
    whole = maps.step(scene.matrices[:1], scene.matrices[-1:])
    ends = scene.errors[-1] - scene.errors[0] @ model.adjoint(whole)[0].T
    ratio = model.squares(ends).sum() / (model.squares(errors).sum() + 1e-30)
    lasting = float(np.clip(ratio, 1, len(keys)))
    rows = zip(scene.frames[keys], scene.frames[members], steps, errors, strict=True)
    return [Edge(int(key), int(frame), step, error, lasting) for key, frame, step, error in rows]


def graph_of(blocks: Iterable[Measured], statuses: list[str], model: MotionModel) -> PoseGraph:
    """`statuses` are for the frames that no block holds."""
    nodes, before = [Node(word, defect=word) for word in statuses], None
    for block in blocks:
        for t, (defect, contrast) in block.looks.items():
            if np.isnan(nodes[t].contrast):
                nodes[t] = Node(defect, defect=defect, contrast=contrast)
        for scene in block.scenes:
            tie = _tie(before, scene, model) if before else None
            _hang(nodes, scene, tie, model)
            before = scene
    return PoseGraph(nodes, model)


def _tie(before: Scene, scene: Scene, model: MotionModel) -> int | None:
    """The place in `scene` of the shared frame that ties it to the one before, if any does."""
    _, old, new = np.intersect1d(before.frames, scene.frames, return_indices=True)
    sound = [
        before.status[a] == scene.status[b] == status.OK or status.OK not in scene.status
        for a, b in zip(old, new, strict=True)
    ]
    old, new = old[sound], new[sound]
    if len(new) < 2:
        return int(new[0]) if len(new) else None
    # Each shared frame's own noise is in both of its matrices, and cancels.
    ties = np.linalg.solve(scene.matrices[new], before.matrices[old])
    gaps = np.sort(maps.distance(ties[:, None], ties, model.shape), axis=1)
    best = int(gaps.sum(axis=1).argmin())
    error = np.sqrt(model.squares(scene.errors[new[-1]] - scene.errors[new[0]]).sum())
    return int(new[best]) if gaps[best, 1] < max(_APART, _SIGNIFICANT * error) else None


def _hang(nodes: list[Node], scene: Scene, tie: int | None, model: MotionModel) -> None:
    """Each frame after the tie hangs from the last reliable one before it."""
    frames, is_sound = scene.frames.tolist(), np.equal(scene.status, status.OK)
    # Frames that are all unreliable are still placed as well as they can be.
    keys = np.flatnonzero(is_sound | ~is_sound.any())
    first = int(keys[0]) if tie is None else tie
    members = np.arange(first + 1, len(frames))
    edges = edges_of(scene, keys[keys.searchsorted(members) - 1], members, model)
    if tie is None:
        for k in range(first + 1):
            nodes[frames[k]] = nodes[frames[k]]._replace(status=scene.status[k], edge=None)
        nodes[frames[first]] = nodes[frames[first]]._replace(figures=scene.figures[first])
    for k, edge in zip(members.tolist(), edges, strict=True):
        nodes[edge.frame] = Node(scene.status[k], edge, scene.figures[k], *nodes[edge.frame][3:])
