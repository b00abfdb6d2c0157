"""Cutting frames into windows, modelling them, and holding the result against the tracks."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.bands.band import level_of
from napari_egomotion.sequence.film.window import (
    FINEST_PIXELS,
    OVERLAP,
    Modelled,
    Window,
    model_window,
)
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.sequence.tracking.region_template import Region
from napari_egomotion.solver import status

#: A window has about this many pixels on its finest level, but from 24 to 128 frames.
_WINDOW_PIXELS, _WINDOW_FRAMES = 2**22, (24, 128)
#: Tracks are worth keeping if their uncertainty is under this share of the model's.
_FINER = 0.4


def spans_of(chosen: np.ndarray, shape: maps.Shape) -> Iterator[range]:
    """Runs of the chosen frames, each short enough for one window."""
    pixels = np.prod(shape) / 4 ** level_of(shape, FINEST_PIXELS)
    usual = np.clip(_WINDOW_PIXELS / pixels, *_WINDOW_FRAMES)
    for start, stop in np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2):
        edges = np.linspace(start, stop, max(round((stop - start) / usual + 0.2), 1) + 1)
        yield from (range(a, b) for a, b in pairwise(edges.round().astype(int).tolist()))


def window_of(state: State, frames: range) -> Window:
    graph = state.graph
    sound, roots = np.array([graph.is_sound(t) for t in frames]), graph.root[frames]
    if sound.any():
        sound &= roots == np.bincount(roots[sound]).argmax()
    region = None if state.region is None else Region(state.region).mask
    return Window(frames, np.where(sound[:, None, None], graph.matrices[frames], np.nan), region)


def with_overlap(span: range) -> range:
    return range(max(span.start - OVERLAP, 0), span.stop)


def modelled(state: State, windows: Sequence[Window], sizes: Sequence[int] = ()) -> list[Modelled]:
    """`sizes` tells for how many frames each window counts in the progress."""
    if not windows:
        return []
    task, frames = delayed(model_window), state.frames
    tasks = [
        task(frames.reader(x.frames), delayed(x, traverse=False), state.setup, state.monitor)
        for x in windows
    ]
    return run(tasks, state.monitor, sizes)


def confirms(found: Modelled, window: Window, graph: LinkGraph, shape: maps.Shape) -> bool:
    """Whether the tracks lie within the model's error, and are clearly more precise."""
    if len(found.scenes) != 1 or (scene := found.scenes[0]).is_contested or scene.deformation > 1:
        return False
    if not np.array_equal(window.tracked_frames, scene.frames):
        return False
    tracked = graph.matrices[scene.frames]
    ours, theirs = (x @ np.linalg.inv(x[0]) for x in (scene.matrices, tracked))
    gaps = maps.distance(ours, theirs, shape) / scene.precision
    links = (graph.readings[t].link for t in scene.frames)
    tracks = np.median([link.uncertainty for link in links if link])
    is_finer = tracks < _FINER * np.median(scene.precision) and set(scene.status) == {status.OK}
    return bool(is_finer and gaps.mean() < 1 and gaps.max() < 3)
