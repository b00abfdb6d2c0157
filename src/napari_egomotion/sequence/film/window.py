"""From some frames to the scenes that they show: the path that every frame of every film takes."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.sequence.film.aligned import views_covered
from napari_egomotion.sequence.film.film import Film, Hypothesis, Store
from napari_egomotion.sequence.film.hypotheses import choose
from napari_egomotion.sequence.film.pairs import by_pairs
from napari_egomotion.sequence.film.refinement import Step, converged
from napari_egomotion.sequence.film.validation import (
    Scene,
    first_cut,
    interruption,
    judged,
    present,
)
from napari_egomotion.sequence.frames import Reader
from napari_egomotion.sequence.region import Region
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.memory import reserved
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.solver import status
from napari_egomotion.solver.dense.bands import SEARCHED_PIXELS, level_of
from napari_egomotion.solver.pictures.picture import MIN_SIDE, Picture, defocused_among

#: The finest level has at most this many pixels, since a task holds all frames of its window.
FINEST_PIXELS = 2**20
#: A window has at most this many frames, and this many pixels on its finest level.
MOST_FRAMES, _MOST_PIXELS = 64, 2**24
#: What a window holds at its peak: for each pixel of its finest level, and of the searched one.
_BYTES, _SEARCHED_BYTES = 9, 100
#: The frames on one canvas cover at most so many views.
MOST_VIEWS = 2.0
#: A frame with little fine detail is defocused if it also matches less than this share as well.
_DEFOCUSED = 0.5


class Window(NamedTuple):
    frames: Sequence[int]
    #: (frames, 3, 3), if the motion is roughly known.
    start: np.ndarray | None = None
    #: What is followed. `start` then maps the frame that it was drawn on.
    region: Region | None = None
    #: The index of a frame that all others are compared with.
    anchor: int | None = None


class Look(NamedTuple):
    """What a frame tells by itself."""

    #: The likeliest reason, if it matches nothing.
    defect: str
    contrast: float


class Measured(NamedTuple):
    #: In order. Where the camera travels, each shares its last frame with the next.
    scenes: list[Scene]
    looks: dict[int, Look]


def window_length(shape: maps.Shape) -> int:
    pixels = shape[0] * shape[1] >> 2 * level_of(shape, FINEST_PIXELS)
    return min(MOST_FRAMES, _MOST_PIXELS // pixels)


def measure_window(
    read: Reader, window: Window, setup: Setup, monitor: Monitor, counted: int = 0
) -> Measured:
    """So many frames are `counted` in the progress: once when read, and once when done."""
    masks = _masks(window, setup)
    box = _box(masks, setup.shape)
    corner, inner = maps.shift(box[1].start, box[0].start), copy(setup)
    inner.shape = shape = box[0].stop - box[0].start, box[1].stop - box[1].start
    inner.anchor = None if window.anchor is None else window.frames[window.anchor]
    inner.model = MotionModel(setup.model.name, shape, setup.aspect)
    finest, searched = level_of(shape, FINEST_PIXELS), level_of(shape, SEARCHED_PIXELS)
    size = shape[0] * shape[1] * (_BYTES / 4**finest + _SEARCHED_BYTES / 4**searched)

    with reserved(int(len(masks) * size), monitor):
        looks, kept, sharpness, store = {}, [], [], Store(len(masks), finest, inner)
        for k, (frame, mask) in enumerate(zip(window.frames, masks, strict=True)):
            picture = Picture(read(frame)[box], setup.engine, None if mask is None else mask[box])
            looks[frame] = Look(picture.defect, picture.contrast)
            if not picture.is_flat:
                kept.append(k)
                store.add(picture)
                sharpness.append(picture.sharpness)
            monitor.tick(k < counted)
        times, scenes = np.array(window.frames)[kept], []
        blurred = set(compress(times.tolist(), defocused_among(sharpness)))
        if len(times) > 1 and window.anchor in (None, *kept):
            film, given = Film(store, times, inner, monitor.tick), window.start
            if given is None:
                start, scores = by_pairs(film)
            else:
                start = Hypothesis.of(np.linalg.inv(corner) @ given[kept] @ corner)
                scores = np.zeros(len(film))
            scenes = list(_scenes(film, start, scores, window, looks, blurred))
    monitor.tick(counted)
    looks |= {t: looks[t]._replace(defect=status.DEFOCUSED) for t in blurred}
    return Measured([_in_frame(scene, corner, inner.model, setup.model) for scene in scenes], looks)


def _scenes(
    film: Film,
    start: Hypothesis,
    scores: np.ndarray,
    window: Window,
    looks: dict[int, Look],
    blurred: set[int],
) -> Iterator[Scene]:
    faint = status.BLANK_CONTRAST * np.median([look.contrast for look in looks.values()])
    noisy = {t for t, x in looks.items() if x.defect != status.NO_MATCH or x.contrast < faint}
    every, follows = np.arange(len(film)), window.region is not None
    waiting = _canvases(start, every, film.model.shape) if window.anchor is None else [every]
    while waiting:
        part = waiting.pop(0)
        score, guess = float(np.median(scores[part])), start.taking(part).centred()
        choice = choose(film.taking(part), guess, score, rivals=window.start is None)
        # Only following a region tells it from its look-alikes, so that has the last word.
        shown = np.flatnonzero(present(choice.step, noisy) | follows)
        if len(shown) < 2:
            continue
        choice = choice.taking(shown)
        cut = None if follows else first_cut(choice)
        # Joining the two sides again would lead through their worst frames.
        while cut and len(between := interruption(choice.step, cut)):
            choice = choice.taking(kept := np.delete(np.arange(len(shown)), between))
            shown, cut = shown[kept], first_cut(choice)
        if cut:
            waiting[:0] = np.split(part[shown], [cut])
            continue
        step = converged(choice.step)
        if not (is_defocused := _defocused(step, blurred)).all():
            yield _without(judged(choice, step, may_tie=not follows), is_defocused)


def _canvases(start: Hypothesis, frames: np.ndarray, shape: maps.Shape) -> list[np.ndarray]:
    """Runs of frames that fit on one canvas."""
    if (
        len(frames) < 3
        or views_covered(start.taking(frames).centred().matrices, shape) < MOST_VIEWS
    ):
        return [frames]
    halves = frames[: len(frames) // 2 + 1], frames[len(frames) // 2 :]
    return [run for half in halves for run in _canvases(start, half, shape)]


def _defocused(step: Step, blurred: set[int]) -> np.ndarray:
    """Bright interference makes a sharp frame seem blurred too, but that frame still matches."""
    is_blurred = np.isin(step.film.times, list(blurred))
    if is_blurred.all() or not is_blurred.any():
        return is_blurred
    shares = step.aligned[step.levels[0]].explained
    return is_blurred & (shares < _DEFOCUSED * np.median(shares[~is_blurred]))


def _without(scene: Scene, dropped: np.ndarray) -> Scene:
    return scene._replace(
        frames=scene.frames[~dropped],
        matrices=scene.matrices[~dropped],
        status=list(compress(scene.status, ~dropped)),
        errors=scene.errors[~dropped],
        figures=scene.figures[~dropped],
    )


def _masks(window: Window, setup: Setup) -> Sequence[np.ndarray | None]:
    if window.region is None or window.start is None:
        return [setup.sensor_mask] * len(window.frames)
    masks = [window.region.mask(matrix) for matrix in window.start]
    return masks if setup.sensor_mask is None else [mask & setup.sensor_mask for mask in masks]


def _box(masks: Sequence[np.ndarray | None], shape: maps.Shape) -> tuple[slice, slice]:
    """Around all that the masks show, and large enough to be a picture."""
    given = [mask for mask in masks if mask is not None]
    if not given:
        return np.s_[0 : shape[0], 0 : shape[1]]
    seen = reduce(np.logical_or, given)
    lines = (np.flatnonzero(seen.any(axis=axis)) for axis in (1, 0))
    rows, columns = (
        slice(max(int(line[0]) - MIN_SIDE, 0), min(int(line[-1]) + 1 + MIN_SIDE, side))
        if len(line)
        else slice(0, side)
        for line, side in zip(lines, shape, strict=True)
    )
    return rows, columns


def _in_frame(scene: Scene, corner: np.ndarray, inner: MotionModel, model: MotionModel) -> Scene:
    """A scene of the box, restated for the whole frame."""
    if inner.shape == model.shape:
        return scene
    adjoint = models.adjoint((model.unit @ corner @ inner.from_unit)[None])[0]
    return scene._replace(
        matrices=corner @ scene.matrices @ np.linalg.inv(corner),
        errors=scene.errors @ (np.linalg.pinv(model.basis) @ adjoint @ model.basis).T,
    )
