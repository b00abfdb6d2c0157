"""The stage that registers volumes as volumes: pairs in blocks, long edges, and one graph.

With a model of pictures, the projections have been measured before. They give each pair its start,
and place the frames in which nothing can be followed along Z.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask import delayed

from napari_egomotion.choices import VOLUME_MODELS
from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.volume_models import (
    Tilt,
    VolumeModel,
    centre,
    flat,
    lifted,
    nearest_flat,
    shift,
    voxel_sides,
)
from napari_egomotion.motion.camera_path import runs_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.motion.value import step_between
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.graph.pose_graph import FINEST, SAMPLES, Edge, Node, PoseGraph
from napari_egomotion.sequence.graph.resolve import resolve
from napari_egomotion.sequence.region import Region
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.memory import reserved
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.tasks.shared import Shared
from napari_egomotion.solver import status
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.volumes.register import (
    Advice,
    Registration,
    better_model,
    confirm,
    register,
)
from napari_egomotion.solver.volumes.volume import MIN_SLICES, Volume, bytes_held
from napari_egomotion.stacks.stack import Stack, axis_sizes, stack_label

#: The most steps in a block. Its first frame is a keyframe.
_BLOCK = 8
#: So many frames after a gap are compared with the last one before it.
_BANK = 3
#: In slices: a drift that leaves the projection as it is.
_STILL = 0.2
#: Two measurements agree within this many standard errors.
_AGREE = 3.0


def has_depth(stack: Stack, settings: Settings) -> bool:
    """Whether Z is to be measured."""
    slices = axis_sizes(stack).get("Z", 1)
    if settings.model in VOLUME_MODELS and slices < MIN_SLICES:
        raise ValueError(
            f"model={settings.model!r} needs volumes of {MIN_SLICES} slices or more over time, "
            f"and {stack_label(stack)} has the axes {stack.axes} and the shape "
            f"{stack.data.shape}. Pass axes with T and Z, or a model of pictures such as 'rigid'."
        )
    return slices > 1 and settings.axial and settings.against != "all"


class _Pairs(NamedTuple):
    """What a task found."""

    nodes: dict[int, Node]
    #: The edges that frames hang from, and further ones.
    chain: list[Edge]
    loops: list[Edge]
    advice: list[Advice]


class _Job(Shared):
    """How every task makes and compares volumes."""

    def __init__(self, state: State) -> None:
        stack, self.settings, self.planes = state.frames.stack, state.settings, state.motion
        shape = axis_sizes(stack)["Z"], *stack.frame_shape
        self.model = VolumeModel(
            self.settings.model
            if self.settings.model in VOLUME_MODELS
            else self.settings.matrix_model,
            shape,
            voxel_sides(stack.pixel_size, stack.z_step),
        )
        self.mask, self.has_pattern = state.mask, state.has_pattern or self.settings.fixed_pattern
        self.region = None if state.region is None or state.mask is None else Region(state.mask)
        held = _BLOCK + 1 if self.settings.against == "template" else 4
        self.bytes = 2 * int(stack.data.nbytes) // len(stack) + (held + 4) * bytes_held(shape)

    def volume(self, read: Reader, t: int) -> Volume:
        mask = self.region.mask(self.planes.matrices[t]) if self.region else self.mask
        engine = get_engine(self.settings.engine)
        return Volume(read(t), self.model.spacing, engine, mask, has_pattern=self.has_pattern)

    def planar_step(self, key: int, t: int) -> np.ndarray | None:
        planes = self.planes
        if not planes.usable[[key, t]].all() or planes.segments[key] != planes.segments[t]:
            return None
        return lifted(models.nearest(step_between(planes, key, t), "affine", planes.frame_shape), 0)

    def search(
        self, key: int, fixed: Volume, t: int, moving: Volume, monitor: Monitor
    ) -> Registration:
        middle, limit = centre(self.model.shape), (self.settings.max_shift or np.inf) * abs(t - key)

        def allows(matrix: np.ndarray) -> bool:
            return bool(
                self.region or np.hypot(*(project_ahead(matrix, middle) - middle)[:2]) <= limit
            )

        start = self.planar_step(key, t)
        reach = 1 + (start is None or self.model.name in VOLUME_MODELS)
        start = np.eye(4) if start is None else start
        return register(fixed, moving, self.model, start, reach, allows=allows, pause=monitor.tick)

    def edge(self, key: int, t: int, found: Registration) -> Edge:
        errors = np.zeros((SAMPLES, self.model.size))
        errors[:-1] = found.fit.errors @ self.model.adjoint(found.fit.matrix[None])[0].T
        errors[-1] = self.model.log(
            shift(found.fit.grain * np.random.default_rng([key, t]).normal(size=3))
        )
        return Edge(key, t, found.fit.matrix, errors)


def add_volumes(state: State) -> State:
    """`state` has the motion of the projections, in which no frame is usable if none was tried."""
    stack, settings, planes = state.frames.stack, state.settings, state.motion
    if not has_depth(stack, settings) or not np.isnan(planes.z_uncertainty).all():
        return state
    planes = replace(planes, z_uncertainty=np.full(len(stack), np.inf), z_step=stack.z_step)
    if axis_sizes(stack)["Z"] < MIN_SLICES:
        return replace(state, motion=planes).remark(f"Measuring Z takes {MIN_SLICES} slices.")
    job = _Job(state)
    graph, loops, advice = _measured(
        Frames(stack, settings.channel, has_slices=True), job, state.monitor
    )
    trees = graph.trees()
    if settings.model not in VOLUME_MODELS:
        graph = graph.joined(_planar_edges(graph, job))
    graph.solve(loops)
    motion, text = _as_motion(graph, trees, planes), ""
    if advice:
        worst = max(advice, key=lambda x: x.gap)
        is_moved = np.arange(len(motion)) != motion.reference
        lateral, axial = (
            np.hypot(x, worst.gap / 2**0.5 * is_moved)
            for x in (motion.uncertainty, motion.z_uncertainty)
        )
        motion = replace(motion, uncertainty=lateral, z_uncertainty=axial)
        text = worst.sentence(settings.model, knows_spacing=bool(stack.z_step))
    if not np.array_equal(motion.matrices, planes.matrices):
        state = replace(state, remarks=(), advice="")
    return replace(state, motion=motion, advice=text or state.advice)


def _measured(
    frames: Frames, job: _Job, monitor: Monitor
) -> tuple[PoseGraph, list[Edge], list[Advice]]:
    steps = len(frames) - 1
    # An even number keeps two cores busy.
    ends = (
        np.unique(np.linspace(0, steps, 2 * -(-steps // (2 * _BLOCK)) + 1).round())
        .astype(int)
        .tolist()
    )
    blocks = [range(start, stop + 1) for start, stop in pairwise(ends)]
    work = partial(delayed(_measure_blocks), job, monitor)
    found = [x for group in frames.run_spans(work, blocks, monitor, passes=2) for x in group]
    nodes = {t: node for block in reversed(found) for t, node in block.nodes.items()}
    graph = PoseGraph([nodes[t] for t in range(len(frames))], job.model)
    graph = graph.grafted([edge for block in found for edge in block.chain])

    def across(
        pairs: Sequence[tuple[int, int]], starts: Sequence[np.ndarray | None]
    ) -> list[_Pairs]:
        jobs = zip(pairs, starts, strict=True)
        return run(
            [
                delayed(_measure_pair)(job, monitor, frames.reader(x), *x, start)
                for x, start in jobs
            ],
            monitor,
        )

    gaps = _gaps(graph, ends)
    graph = graph.joined([edge for x in across(gaps, [None] * len(gaps)) for edge in x.chain])
    if far := _long_edges(graph, ends, job.settings):
        found += across(far, list(graph.between(*np.transpose(far))[0]))
    return graph, [edge for x in found for edge in x.loops], [y for x in found for y in x.advice]


def _measure_blocks(
    job: _Job, monitor: Monitor, read: Reader, blocks: Sequence[range]
) -> list[_Pairs]:
    with reserved(job.bytes, monitor):
        return [_measure_block(job, monitor, read, block) for block in blocks]


def _measure_block(job: _Job, monitor: Monitor, read: Reader, block: range) -> _Pairs:
    """Each frame hangs from the last one that was placed, and is compared with its tree's root."""
    found, against = _Pairs({}, [], [], []), job.settings.against
    volumes: dict[int, Volume] = {}
    #: For each frame, the root of its tree and the map from there.
    places: dict[int, tuple[int, np.ndarray]] = {}
    widest = None
    for t in block:
        volume = job.volume(read, t)
        word, figures = status.NO_MATCH, Node(status.OK).figures
        placed = [edge.frame for edge in found.chain[-1:]] or list(volumes)[:1]
        places[t] = t, np.eye(4)
        for key in dict.fromkeys([*placed, *list(volumes)[-1:]]):
            result = job.search(key, volumes[key], t, volume, monitor)
            if (word := result.status) == status.OK:
                found.chain.append(job.edge(key, t, result))
                root, fit = places[key][0], result.fit
                places[t] = root, fit.matrix @ places[key][1]
                figures = fit.inlier_share, np.sqrt(max(1 - fit.ncc**2, 0)), fit.scatter
                widest = widest or (volumes[key], volume, fit)
                others = {"keyframes": [root], "template": list(volumes)}.get(against, [])
                for other in others:
                    if other != key and other in volumes and places[other][0] == root:
                        start = places[t][1] @ np.linalg.inv(places[other][1])
                        far = confirm(volumes[other], volume, job.model, start, fit.level)
                        if far.status == status.OK:
                            found.loops.append(job.edge(other, t, far))
                            widest = volumes[other], volume, far.fit
                break
        if word in (status.NO_MATCH, status.BLANK):
            plane = volume.levels[0].values.mean(axis=0)
            word = status.BLANK if volume.is_flat else Picture(plane, volume.engine).defect
        found.nodes[t] = Node(word, None, figures, word if word != status.OK else status.NO_MATCH)
        if not volume.is_flat:
            kept = {*placed, *(places[x][0] for x in (*placed, t))}
            volumes = {k: x for k, x in volumes.items() if k in kept or against == "template"} | {
                t: volume
            }
        monitor.tick(2 * (t != block.start))
    if widest:
        found.advice.extend(better_model(*widest, job.model))
    return found


def _measure_pair(
    job: _Job, monitor: Monitor, read: Reader, key: int, t: int, start: np.ndarray | None
) -> _Pairs:
    """By a search, or near a `start`."""
    with reserved(job.bytes, monitor):
        fixed, moving = job.volume(read, key), job.volume(read, t)
        if start is None:
            found = job.search(key, fixed, t, moving, monitor)
        else:
            found = confirm(fixed, moving, job.model, start, len(fixed.levels) - 1)
        if found.status != status.OK:
            return _Pairs({}, [], [], [])
        edges = [job.edge(key, t, found)]
        if start is None:
            return _Pairs({}, edges, [], [])
        return _Pairs({}, [], edges, better_model(fixed, moving, found.fit, job.model))


def _gaps(graph: PoseGraph, ends: list[int]) -> list[tuple[int, int]]:
    """From the end of each tree to the first frames of what follows, unless a block tried that."""
    lone = [t for t, x in enumerate(graph.nodes) if x.status not in (status.OK, status.BLANK)]
    pairs, last = [], None
    for tree in sorted([*graph.trees(), *np.reshape(lone, (-1, 1))], key=lambda tree: tree[0]):
        if last is not None and (earlier := last[last < tree[0]]).size:
            key = int(earlier[-1])
            is_tried = bisect_right(ends, key) == bisect_left(ends, tree[0])
            pairs += [(key, int(t)) for t in tree[is_tried:_BANK]]
        last = tree if last is None or len(tree) > 1 else last
    return pairs


def _long_edges(graph: PoseGraph, ends: list[int], settings: Settings) -> list[tuple[int, int]]:
    pairs = []
    for tree in graph.trees() if settings.against != "previous" else ():
        if settings.against == "reference":
            key = settings.reference if settings.reference in tree else tree[0]
            pairs += [(int(key or 0), int(t)) for t in tree if abs(t - key) > 1]
        else:
            keys = np.unique(tree[tree.searchsorted(ends).clip(max=len(tree) - 1)]).tolist()
            # Clearing the lowest bit leads to the first frame in a logarithmic number of steps.
            pairs += [(keys[k & (k - 1)], keys[k]) for k in range(2, len(keys), 2)]
    return pairs


def _planar_edges(graph: PoseGraph, job: _Job) -> list[Edge]:
    """From the projections, between frames that nothing else ties. They leave Z as it is."""
    edges, planes, model = [], job.planes, job.model
    for key, t in pairwise(np.flatnonzero(planes.usable).tolist()):
        if graph.root[t] != graph.root[key] and (step := job.planar_step(key, t)) is not None:
            variance = np.nan_to_num(np.ptp(planes.uncertainty[[key, t]] ** 2)) + FINEST**2
            covariance = np.linalg.pinv(model.axial_metrics[:2].sum(axis=0)) * variance / model.size
            edges.append(Edge.drawn(key, t, step, covariance))
    return edges


def _as_motion(graph: PoseGraph, trees: list[np.ndarray], planes: Motion) -> Motion:
    """`trees` are the frames that are tied together along Z too."""
    settings, model, fields = planes.settings, graph.model, resolve(graph, planes.settings)
    assert isinstance(model, VolumeModel)
    whole, errors = fields["matrices"], np.full(len(planes), np.inf)
    matrices, shifts = flat(whole)
    if settings.model in VOLUME_MODELS:
        matrices, shifts = rest = nearest_flat(whole, centre(model.shape))
        fields["tilt"] = Tilt.beyond(whole, rest, model.shape[0])
    fields["matrices"] = models.conformed(matrices, settings.matrix_model)
    for frames, origin in runs_of(motion := replace(planes, **fields), motion.segments):
        tree = max((np.intersect1d(x, frames) for x in trees), key=len, default=frames[:0])
        if len(tree) > 1:
            nearest = tree[np.abs(tree - origin).argmin()]
            samples = graph.between(np.full_like(tree, nearest), tree)[1]
            errors[tree] = np.sqrt(np.sum(samples @ model.axial_metrics[2] * samples, axis=(1, 2)))
    lateral = np.sqrt((motion.uncertainty**2 - np.nan_to_num(errors, posinf=0) ** 2).clip(0))
    motion = replace(motion, z_shifts=shifts, z_uncertainty=errors, uncertainty=lateral)
    if not _projections_hold(planes, motion):
        return motion
    for frames, origin in runs_of(planes, planes.segments):
        is_tied = motion.segments[frames] == motion.segments[origin]
        shifts[frames] = (motion.z_shifts[frames] - motion.z_shifts[origin]) * is_tied
        errors[frames] = np.where(is_tied, motion.z_uncertainty[frames], np.inf)
    return replace(planes, z_shifts=shifts, z_uncertainty=errors)


def _projections_hold(planes: Motion, volumes: Motion) -> bool:
    """They are refined on all frames at once, but what enters or leaves them passes for motion."""
    settings, both = planes.settings, planes.usable & volumes.usable
    if settings.model in VOLUME_MODELS:
        return False
    if settings.matrix_model == "homography" or settings.mask_follows == "sample":
        return True
    if (volumes.usable & ~planes.usable).any() or planes.segments[-1] > volumes.segments[-1]:
        return False
    if np.ptp(volumes.z_shifts) < _STILL or not both.any():
        return True
    gap = maps.distance(planes.matrices[both], volumes.matrices[both], planes.frame_shape).mean()
    own, other = (np.mean(x.uncertainty[both]) for x in (planes, volumes))
    return bool(own < other and gap < _AGREE * other)
