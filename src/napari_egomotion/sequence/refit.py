"""The stage that replaces doubtful tracks by the model of the whole film."""

from collections.abc import Iterator
from contextlib import nullcontext
from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps, models
from napari_egomotion.motion.settings import CAMERA_MODELS
from napari_egomotion.sequence.film.bands import level_of
from napari_egomotion.sequence.film.judgement import Scene
from napari_egomotion.sequence.film.window import (
    FINEST_PIXELS,
    OVERLAP,
    Modelled,
    Window,
    model_window,
)
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.running import one_blas_thread, run
from napari_egomotion.sequence.tracking.doubts import Doubt
from napari_egomotion.sequence.tracking.forest import Forest
from napari_egomotion.sequence.tracking.readings import Link, Reading
from napari_egomotion.sequence.tracking.region_template import Region
from napari_egomotion.solver import status

#: A window has about this many pixels on its finest level, but from 24 to 128 frames.
_WINDOW_PIXELS, _WINDOW_FRAMES = 2**22, (24, 128)
_CONTESTED = (
    "Two parts of the view move differently, and neither has the larger area. "
    "Choose one with a mask."
)


def refit(state: State) -> State:
    settings, recipe, doubted = state.settings, state.recipe, state.doubts > Doubt.NONE
    # Such links all lead to one frame, and are replaced all together or not at all.
    is_star = settings.against == "reference" or state.region is not None
    if settings.fixed_pattern or settings.against == "template" or (is_star and doubted.any()):
        doubted = np.ones_like(doubted)
    spans = list(_spans(doubted, recipe.shape))
    windows, results = _modelled(state, spans)
    state.monitor.tick(int(np.sum(~doubted)))
    contests = settings.model not in CAMERA_MODELS
    kept = [
        _confirms(found, window, state.forest, recipe)
        or (state.doubts[span].max() < Doubt.GRAVE and _loses_frames(found, window, contests))
        for span, window, found in zip(spans, windows, results, strict=True)
    ]
    if all(kept):
        return state

    forest = copy(state.forest)
    for span, window, found, is_kept in zip(spans, windows, results, kept, strict=True):
        if is_star or not is_kept:
            scenes = [_undecided(x) if contests and x.is_contested else x for x in found.scenes]
            _rewrite(forest, span, window, found._replace(scenes=scenes), recipe)
    forest.place(0)
    if is_star and not _holds_reference(forest, state.forest, settings.reference or 0):
        return state
    state = replace(state, forest=forest)
    if contests and any(scene.is_contested for found in results for scene in found.scenes):
        return state.remark(_CONTESTED)
    return state


def _modelled(state: State, spans: list[range]) -> tuple[list[Window], list[Modelled]]:
    region = None if state.region is None else Region(state.region).mask
    extended = (range(max(span.start - OVERLAP, 0), span.stop) for span in spans)
    windows = [Window(frames, _tracked(state.forest, frames), region) for frames in extended]
    tasks = [
        delayed(model_window)(
            state.frames.reader(window.frames),
            delayed(window, traverse=False),
            state.recipe,
            state.monitor,
        )
        for window in windows
    ]
    with one_blas_thread() if tasks else nullcontext():
        return windows, run(tasks, state.monitor, map(len, spans))


def _undecided(scene: Scene) -> Scene:
    return scene._replace(status=[status.AMBIGUOUS] * len(scene.status))


def _loses_frames(found: Modelled, window: Window, contests: bool) -> bool:
    """Whether the model fails on frames that were tracked, and has no other motion to offer."""
    tracked = set(np.array(window.frames)[np.isfinite(window.tracked[:, 0, 0])].tolist())
    for scene in found.scenes:
        if contests and scene.is_contested:
            return False
        tracked -= set(scene.frames[np.equal(scene.status, status.OK)].tolist())
    return bool(tracked)


def _spans(doubted: np.ndarray, shape: maps.Shape) -> Iterator[range]:
    pixels = np.prod(shape) / 4 ** level_of(shape, FINEST_PIXELS)
    longest = np.clip(_WINDOW_PIXELS / pixels, *_WINDOW_FRAMES)
    for start, stop in np.flatnonzero(np.diff(doubted, prepend=False, append=False)).reshape(-1, 2):
        edges = np.linspace(start, stop, max(round((stop - start) / longest + 0.2), 1) + 1)
        yield from (range(a, b) for a, b in pairwise(edges.round().astype(int).tolist()))


def _tracked(forest: Forest, frames: range) -> np.ndarray:
    """The matrices of the frames of the largest tree, and NaN for the others."""
    sound = np.array([forest.is_sound(t) for t in frames])
    roots = forest.root[frames]
    if sound.any():
        sound &= roots == np.bincount(roots[sound]).argmax()
    return np.where(sound[:, None, None], forest.matrices[frames], np.nan)


def _confirms(found: Modelled, window: Window, forest: Forest, recipe: Recipe) -> bool:
    """Whether the tracks agree with the film's model, and are clearly more precise."""
    if len(found.scenes) != 1:
        return False
    scene, known = found.scenes[0], np.isfinite(window.tracked[:, 0, 0])
    if set(scene.status) != {status.OK} or not np.array_equal(
        np.array(window.frames)[known], scene.frames
    ):
        return False
    ours, theirs = (x @ np.linalg.inv(x[0]) for x in (scene.matrices, window.tracked[known]))
    gaps = maps.distance(ours, theirs, recipe.shape)
    links = (forest.readings[t].link for t in scene.frames)
    tracks = np.median([link.uncertainty for link in links if link])
    precise = tracks < 0.4 * np.median(scene.uncertainty)
    return bool(
        precise and np.mean(gaps / scene.uncertainty) < 0.7 and (gaps < 3 * scene.uncertainty).all()
    )


def _holds_reference(forest: Forest, before: Forest, reference: int) -> bool:
    """Whether nearly all frames that were tied to the reference still are."""
    now, then = (len(x.trees().get(x.root[reference], ())) for x in (forest, before))
    return (
        forest.is_sound(reference)
        and now >= 0.9 * then
        and sum(len(t) > 1 for t in forest.trees().values()) == 1
    )


def _rewrite(forest: Forest, span: range, window: Window, found: Modelled, recipe: Recipe) -> None:
    """Give the span's frames the model's links. The frames before it tie these to the rest."""
    placed = {t for scene in found.scenes for t in scene.frames.tolist()}
    for t in span:
        reading, (defect, contrast) = forest.readings[t], found.looks[t - window.frames.start]
        # A vague link still says why the frame could not be placed.
        if t in placed or not reading.link or reading.link.status == status.OK:
            forest.readings[t] = (
                reading if reading.defect else Reading(t, None, reading.sharpness, defect, contrast)
            )
            forest.readings[t] = forest.readings[t]._replace(link=None)
    start = span.start
    for scene in found.scenes:
        forest.place(window.frames.start, span.stop)
        for link in _links(scene, start, forest, recipe):
            forest.readings[link.frame] = forest.readings[link.frame]._replace(link=link)
        start = max(start, int(scene.frames[-1]) + 1)
    forest.place(window.frames.start, span.stop)


def _links(scene: Scene, start: int, forest: Forest, recipe: Recipe) -> Iterator[Link]:
    """Links for the scene's frames from `start` on, all from one earlier or first frame."""
    frames = scene.frames.tolist()
    shared = [
        k
        for k, t in enumerate(frames)
        if t < start and scene.status[k] == status.OK and forest.is_sound(t)
    ]
    shared = [k for k in shared if forest.root[frames[k]] == forest.root[frames[shared[-1]]]]
    own = [k for k, t in enumerate(frames) if t >= start]
    if not own:
        return
    if shared:
        key = frames[shared[0]]
        # Each shared frame's own noise is in both of its matrices, and cancels.
        backs = np.linalg.inv(scene.matrices[shared]) @ forest.matrices[scene.frames[shared]]
        backs = maps.normalized(backs @ np.linalg.inv(forest.matrices[key]))
        back = models.nearest(
            backs.mean(axis=0), recipe.settings.model, recipe.shape, recipe.aspect
        )
    else:
        key, back = frames[own[0]], np.linalg.inv(scene.matrices[own[0]])
    for k in own:
        if frames[k] != key:
            figures = scene.uncertainty[k], scene.inlier_share[k], scene.residual[k]
            yield Link(
                key,
                frames[k],
                scene.matrices[k] @ back,
                scene.status[k],
                *map(float, figures),
                scene.covariance[k],
            )
