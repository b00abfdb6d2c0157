"""From the graph to one matrix, status and segment for every frame."""

from itertools import groupby, pairwise
from typing import Any

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps, models
from napari_egomotion.motion.settings import Settings
from napari_egomotion.sequence.graph.long_edges import INTERRUPTION
from napari_egomotion.sequence.graph.pose_graph import FINEST, PoseGraph
from napari_egomotion.sequence.region import Region
from napari_egomotion.solver import status
from napari_egomotion.solver.pair import within


def resolve(graph: PoseGraph, settings: Settings, region: Region | None = None) -> dict[str, Any]:
    """The fields of a `Motion` that the measurements decide.

    The uncertainty is that over the whole frame, or over a followed `region`.
    """
    count, identity = len(graph.nodes), np.eye(len(graph.model.unit))
    statuses = _statuses(graph)
    scenes = _scenes(graph, statuses)
    matrices = np.tile(identity, (count, 1, 1))
    segments, uncertainty = np.zeros(count, int), np.full(count, np.nan)
    reference = settings.reference
    if reference is None:
        reference = int(scenes[0][0]) if scenes else 0

    # A frame between two scenes belongs to the earlier.
    edges = [0, *(int(scene[0]) for scene in scenes[1:]), count]
    for segment, (start, stop) in enumerate(pairwise(edges)):
        measured = scenes[segment] if scenes else np.array([0])
        origin = reference if start <= reference < stop else int(measured[0])
        # On stripes or a lattice a fit is partly right. A lone vague one is worth less than its
        # neighbours.
        guessed = [
            t
            for t in range(start, stop)
            if statuses[t] in (status.AMBIGUOUS, status.UNDERDETERMINED)
            and graph.root[t] == graph.root[measured[0]]
            and status.OK not in statuses[max(t - 1, 0) : t + 2]
        ]
        known = np.union1d(measured, guessed).astype(int)
        filled = _interpolated(graph.matrices[start:stop], known - start)
        matrices[start:stop] = filled @ np.linalg.inv(filled[origin - start])
        matrices[origin], segments[start:stop] = identity, segment
        nearest = measured[np.abs(measured - origin).argmin()]
        uncertainty[measured] = _uncertainty(graph, nearest, measured, region)

    if isinstance(model := graph.model, models.MotionModel):
        matrices = models.conformed(matrices, model.name)
        if settings.max_shift and settings.mask_follows == "sensor":
            _flag(
                statuses,
                _too_far(matrices, statuses, segments, model.shape, settings.max_shift),
                status.TOO_FAR,
            )
    uncertainty[np.not_equal(statuses, status.OK)] = np.nan
    figures = np.array([node.figures for node in graph.nodes], float)
    return {
        "matrices": matrices,
        "status": tuple(statuses),
        "segments": segments,
        "reference": reference,
        "uncertainty": uncertainty,
        "inlier_share": figures[:, 0],
        "residual": figures[:, 1],
        "sample_motion": figures[:, 2],
    }


def _uncertainty(
    graph: PoseGraph, origin: int, frames: np.ndarray, region: Region | None
) -> np.ndarray:
    """The root mean square error, in each frame's pixels, of the map to it from the origin."""
    model = graph.model
    steps, errors = graph.between(np.full_like(frames, origin), frames)
    if region is None or region.is_open:
        squares = model.squares(errors).sum(axis=1)
    else:
        points = maps.project(model.unit @ steps, region.points[::16]).reshape(-1, 2)
        moves = models.small_motions(points) @ model.basis / np.diag(model.unit)[:2, None]
        moves = moves.reshape(len(frames), -1, model.size)
        squares = np.sum((moves @ errors.mT) ** 2, axis=(1, 2)) / (moves.shape[1] / 2)
    # A few cells give a rough figure, which the frames around steady.
    squares = np.maximum(squares, ndimage.median_filter(squares, 7, mode="mirror"))
    return np.sqrt(squares + FINEST**2) * (frames != origin)


def _statuses(graph: PoseGraph) -> list[str]:
    """Each frame's own verdict, before scenes are told from interruptions."""
    nodes = graph.nodes
    statuses = [node.status for node in nodes]
    if status.OK not in statuses and statuses.count(status.NO_MATCH) == 1:
        # One picture with nothing to compare it with is still where it is.
        statuses[statuses.index(status.NO_MATCH)] = status.OK
    contrast = max((nodes[tree[0]].contrast for tree in graph.trees()), default=0.0)
    for t, found in enumerate(statuses):
        if found == status.NOISE and nodes[t].contrast < status.BLANK_CONTRAST * contrast:
            statuses[t] = status.BLANK
    return statuses


def _scenes(graph: PoseGraph, statuses: list[str]) -> list[np.ndarray]:
    """The measured frames of each scene. Short interruptions of a scene are flagged instead."""
    measured = [t for t, found in enumerate(statuses) if found == status.OK]
    runs = [list(frames) for _, frames in groupby(measured, graph.root.__getitem__)]
    longest = max(map(len, runs), default=0)
    scenes: list[list[int]] = []
    for frames in runs:
        defect = graph.nodes[graph.root[frames[0]]].defect
        # Dark frames can match each other by their sensor's pattern.
        is_dark = defect in (status.NOISE, status.SATURATED)
        if is_dark and len(frames) < min(INTERRUPTION, longest / 2):
            _flag(statuses, frames, defect)
            continue
        skipped = 0
        for back in range(len(scenes) - 1, -1, -1):
            if graph.root[scenes[back][0]] == graph.root[frames[0]]:
                for interruption in scenes[back + 1 :]:
                    defect = graph.nodes[graph.root[interruption[0]]].defect
                    _flag(statuses, interruption, defect)
                del scenes[back + 1 :]
                scenes[back] += frames
                break
            skipped += len(scenes[back])
            if skipped > INTERRUPTION:
                scenes.append(frames)
                break
        else:
            scenes.append(frames)
    return [np.array(scene) for scene in scenes]


def _too_far(
    matrices: np.ndarray, statuses: list[str], segments: np.ndarray, shape: maps.Shape, limit: float
) -> list[int]:
    """The frames beyond `max_shift` from the last usable one, whichever links placed them."""
    measured, found = [t for t, word in enumerate(statuses) if word == status.OK], []
    last = measured[0] if measured else 0
    for t in measured[1:]:
        step = matrices[t] @ np.linalg.inv(matrices[last])
        is_near = within(step, start=np.eye(3), point=maps.centre(shape), limit=limit * (t - last))
        if segments[t] != segments[last] or is_near:
            last = t
        else:
            found.append(t)
    return found


def _flag(statuses: list[str], frames: list[int], reason: str) -> None:
    for t in frames:
        statuses[t] = reason


def _interpolated(matrices: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The matrices, with all but the known ones filled in from their neighbours."""
    filled = matrices[
        known[np.searchsorted(known, np.arange(len(matrices))).clip(max=len(known) - 1)]
    ]
    for gap in np.flatnonzero(np.diff(known) > 1):
        a, b = known[gap], known[gap + 1]
        filled[a + 1 : b] = models.between(matrices[a], matrices[b], np.arange(1, b - a) / (b - a))
    return filled
