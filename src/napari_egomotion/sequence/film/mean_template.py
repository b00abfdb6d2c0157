"""Measuring every frame again, against the mean of the aligned frames around it.

The stack is cut into windows, each with a mean of its own, so that the sample may change or leave
the view. The means, which have little noise, are then measured against each other.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.sequence.film.window import Aligned, Window, align
from napari_egomotion.sequence.frames import Frames
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.tracking.forest import Forest
from napari_egomotion.sequence.tracking.readings import Link, Reading
from napari_egomotion.sequence.tracking.region_template import Region
from napari_egomotion.sequence.tracking.resolve import resolve
from napari_egomotion.solver import status
from napari_egomotion.solver.search.search import Search

#: A task holds a window's frames: at most so many, and so many pixels unless that is too few.
_MOST_FRAMES, _MOST_PIXELS, _FEWEST_FRAMES = 128, 2**25, 8
#: A window ends where less than this share of its first frame is in view.
_OVERLAP = 0.6
#: A segment with so many measured frames is a scene, and never shares a mean with another.
_SCENE = 10
#: The first pass is kept for a frame that the mean leaves so many times as uncertain.
_WORSE = 2.0
_DOUBTFUL = (status.NOISE, status.NO_MATCH, status.UNDERDETERMINED)


class _Tied(NamedTuple):
    """A window's frames against its mean, and its mean against those of earlier windows."""

    frames: dict[int, Link]
    means: list[Link]


def measure_against_mean(state: State) -> State:
    if state.settings.against != "template":
        return state
    motion = refine_on_mean(state.motion, state.frames, state.recipe, state.monitor, state.region)
    return replace(state, motion=motion)


def refine_on_mean(
    motion: Motion,
    frames: Frames,
    recipe: Recipe,
    monitor: Monitor,
    region: np.ndarray | None = None,
) -> Motion:
    """`motion` measured again. `region` is a mask on the reference that moves with the sample."""
    spans, place = _spans(motion), None if region is None else Region(region)
    pivots = [_pivot(motion, span) for span in spans]
    windows = [_window(motion, *pair, place) for pair in zip(spans, pivots, strict=True)]
    shared = [delayed(window, traverse=False) for window in windows]
    aligned = [
        delayed(align)(frames.reader(window.frames), given, recipe, monitor)
        for window, given in zip(windows, shared, strict=True)
    ]
    tasks = []
    for k, pivot in enumerate(pivots):
        earlier = {
            j: (aligned[j], shared[j], _between(motion, pivots[j], pivot))
            for j in sorted({0, k - 2, k - 1} & set(range(k)))
        }
        tasks.append(delayed(_tie)(k, aligned[k], earlier, recipe, monitor))
    results = run(tasks, monitor, map(len, spans))
    return _assembled(motion, results, recipe) if any(r.frames for r in results) else motion


def _spans(motion: Motion) -> list[range]:
    usable, segments = motion.usable, motion.segments
    sizes = np.bincount(segments, usable)
    edges, first = [0], None
    for t in np.flatnonzero(usable & (sizes[segments] >= _SCENE)).tolist():
        first = t if first is None else first
        step = _between(motion, first, t)
        if step is None or maps.overlap(step, motion.frame_shape) < _OVERLAP:
            edges.append(first := t)
    longest = np.clip(_MOST_PIXELS // np.prod(motion.frame_shape), _FEWEST_FRAMES, _MOST_FRAMES)
    spans = []
    for start, stop in pairwise([*edges, len(motion)]):
        cuts = np.linspace(start, stop, int(np.ceil((stop - start) / longest)) + 1).round()
        spans += [range(a, b) for a, b in pairwise(cuts.astype(int).tolist())]
    return spans


def _between(motion: Motion, a: int, b: int) -> np.ndarray | None:
    """The first pass's map from one frame to another, if it has one."""
    if motion.segments[a] != motion.segments[b]:
        return None
    return motion.matrices[b] @ np.linalg.inv(motion.matrices[a])


def _pivot(motion: Motion, span: range) -> int:
    """The frame that gives a window its coordinates: the middle of its largest segment."""
    measured = np.array(span)[motion.usable[span]]
    if not len(measured):
        return span[len(span) // 2]
    segments = motion.segments[measured]
    measured = measured[segments == np.bincount(segments).argmax()]
    return int(measured[len(measured) // 2])


def _window(motion: Motion, span: range, pivot: int, region: Region | None) -> Window:
    # A lost region is not sought again: only following it tells it from its look-alikes.
    wanted = (status.OK,) if region else (status.OK, *_DOUBTFUL)
    frames = [t for t in span if motion.status[t] in wanted]
    steps = [_between(motion, pivot, t) for t in frames]
    tied = [
        t
        for t, step in zip(frames, steps, strict=True)
        if step is not None and motion.status[t] == status.OK
    ]
    matrices = np.array([np.eye(3) if step is None else step for step in steps])
    return Window(frames, matrices, tied, region.mask(motion.matrices[pivot]) if region else None)


def _tie(
    index: int,
    aligned: Aligned,
    earlier: dict[int, tuple[Aligned, Window, np.ndarray | None]],
    recipe: Recipe,
    monitor: Monitor,
) -> _Tied:
    links: list[Link] = []
    if aligned.mean is None:
        return _Tied({}, links)
    picture, first = aligned.mean.picture(recipe), min(aligned.links)
    for key, (other, window, guess) in reversed(earlier.items()):
        apart = guess is not None and maps.overlap(guess, recipe.shape) < _OVERLAP / 2
        if other.mean is None or apart or (links and key):
            continue
        template = other.mean.template(recipe, window.region)
        search = Search(
            template, picture, np.eye(3) if guess is None else guess, pause=monitor.tick
        )
        if guess is None or window.region is None:
            match = search.anywhere(features=False)
        else:
            match = search.nearby(reach=2)
        last = max(other.links)
        allows = recipe.allows(other.links[last].matrix, first - last)
        possible = window.region is not None or allows(
            aligned.links[first].matrix @ match.fit.matrix
        )
        if match.status == status.OK and possible:
            links.append(Link.of(key, index, match))
    return _Tied(aligned.links, links)


def _assembled(motion: Motion, results: list[_Tied], recipe: Recipe) -> Motion:
    """Each window hangs from its first frame, and that from an earlier window's."""
    links: dict[int, Link | None] = {}
    heads: dict[int, Link] = {}
    variance: dict[int, float] = {}
    overruled = set()
    for index, (found, means) in enumerate(results):
        if len(better := _better(found, motion)) < 2:
            continue
        # Among frames that match the mean, one that does not matched its keyframe by chance.
        overruled |= set(range(min(found), max(found))) - found.keys()
        found = better
        head = heads[index] = found[min(found)]
        back = np.linalg.inv(head.matrix)
        for t, link in found.items():
            links[t] = link._replace(key=head.frame, matrix=link.matrix @ back)
        means = [link for link in means if link.key in heads]
        links[head.frame], variance[index] = None, 0.0
        if means:
            tie = min(means, key=lambda link: variance[link.key] + link.uncertainty**2)
            variance[index], key = variance[tie.key] + tie.uncertainty**2, heads[tie.key]
            matrix = head.matrix @ tie.matrix @ np.linalg.inv(key.matrix)
            links[head.frame] = head._replace(
                key=key.frame, matrix=matrix, uncertainty=tie.uncertainty
            )
    if not heads:
        return motion

    forest = Forest(len(motion))
    forest.add_block(_readings(motion, links, overruled), recipe.shape, verify=False)
    fields = resolve(forest, recipe)
    # A head's own error cancels between the other frames of its window, so no link carries it.
    for head in heads.values():
        t, segment = head.frame, fields["segments"] == fields["segments"][head.frame]
        is_origin = fields["uncertainty"][t] == 0
        affected = segment & (np.arange(len(motion)) != t) if is_origin else t
        fields["uncertainty"][affected] = np.hypot(
            fields["uncertainty"][affected], head.uncertainty
        )
        fields["inlier_share"][t], fields["residual"][t] = head.inlier_share, head.residual
    return replace(motion, **fields)


def _better(found: dict[int, Link], motion: Motion) -> dict[int, Link]:
    """A window's links, but for those that are less certain than the first pass."""
    ratios = {
        t: link.uncertainty / motion.uncertainty[t]
        if motion.status[t] == status.OK and motion.uncertainty[t] > 0
        else 0.0
        for t, link in found.items()
    }
    if len(found) < 2 or np.median(list(ratios.values())) > 1:
        return {}
    return {t: link for t, link in found.items() if ratios[t] < _WORSE}


def _readings(motion: Motion, links: dict[int, Link | None], overruled: set[int]) -> list[Reading]:
    """The means' links, and those of the first pass wherever the means gave none."""
    readings = []
    latest: dict[int, int] = {}
    for t, found in enumerate(motion.status):
        link, segment = links.get(t), motion.segments[t]
        if t in links:
            found = status.OK
        elif found == status.OK and t in overruled:
            found = status.NO_MATCH
        placed = (status.OK, status.AMBIGUOUS, status.UNDERDETERMINED)
        if link is None and segment in latest and motion.status[t] in placed and found in placed:
            key = latest[segment]
            link = Link(
                key,
                t,
                motion.matrices[t] @ np.linalg.inv(motion.matrices[key]),
                found,
                float(np.sqrt(abs(np.subtract(*motion.uncertainty[[t, key]] ** 2)))),
                motion.inlier_share[t],
                motion.residual[t],
                np.zeros((8, 8)),
            )
        if found == motion.status[t] == status.OK:
            latest[segment] = t
        defect = status.NO_MATCH if found == status.OK else found
        readings.append(Reading(t, link, (0.0, np.inf), "" if link else defect))
    return readings
