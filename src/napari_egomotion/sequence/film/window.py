"""From a window of consecutive frames to the scenes that it shows, aligned and judged."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.sequence.film.bands.band import SEARCHED_PIXELS, Band, level_of
from napari_egomotion.sequence.film.choice import Choice, choose
from napari_egomotion.sequence.film.cuts import cut_in
from napari_egomotion.sequence.film.judgement import Scene, judged, shown
from napari_egomotion.sequence.film.model import CLOSE, Film, Hypothesis
from napari_egomotion.sequence.film.shifts import WITHIN_REACH
from napari_egomotion.sequence.film.step import Step
from napari_egomotion.sequence.film.templates import travels
from napari_egomotion.sequence.frames import Reader
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.solver import status
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.pictures.picture import MIN_SIDE, Picture, defocused_among, level_count

#: The finest level has at most this many pixels, since a task holds all frames of its window.
FINEST_PIXELS = 640 * 512
#: Neighbouring windows share so many frames, which tie them together.
OVERLAP = 6
#: The fit ends once most frames move by less than this many of the finest level's pixels.
_SETTLED, _MOST_STEPS = 0.02, 6
#: With a standard error of under this many pixels, no finer band is added.
_ENOUGH = 0.02


class Window(NamedTuple):
    frames: range
    #: The keyframes' matrices for each frame; NaN for those that they did not tie together.
    tracked: np.ndarray
    #: From a frame's matrix to where to look in it, if a region is followed.
    region: Callable[[np.ndarray], np.ndarray] | None

    @property
    def tracked_frames(self) -> np.ndarray:
        return np.array(self.frames)[np.isfinite(self.tracked[:, 0, 0])]


class Modelled(NamedTuple):
    scenes: list[Scene]
    #: For each frame: the likeliest reason if it matches nothing, and its contrast.
    looks: list[tuple[str, float]]


def model_window(read: Reader, window: Window, setup: Setup, monitor: Monitor) -> Modelled:
    masks = _masks(window, setup)
    box = _box(masks, setup.shape)
    corner, inner = maps.shift(box[1].start, box[0].start), copy(setup)
    inner.shape = box[0].stop - box[0].start, box[1].stop - box[1].start
    engine, searched = get_engine(setup.settings.engine), level_of(inner.shape, SEARCHED_PIXELS)
    kept = range(level_of(inner.shape, FINEST_PIXELS), min(searched + 2, level_count(inner.shape)))

    looks, levels, sharpness = [], {}, []
    for frame, mask in zip(window.frames, masks, strict=True):
        monitor.tick()
        picture = Picture(read(frame)[box], engine, None if mask is None else mask[box])
        looks.append((picture.defect, picture.contrast))
        if not picture.is_flat:
            levels[frame] = {level: picture.levels[level] for level in kept}
            sharpness.append(picture.sharpness)
    # A blurred frame would blur its neighbours' templates.
    for frame in compress(list(levels), defocused_among(sharpness)):
        del levels[frame]
    if len(levels) < 2:
        return Modelled([], looks)

    bands = {
        level: Band.of([pyramid[level] for pyramid in levels.values()], level, engine)
        for level in kept[searched - kept.start :]
    }
    film = Film(bands, searched, np.array(list(levels)), inner, monitor.tick, levels)
    tracked = dict(zip(window.frames, np.linalg.inv(corner) @ window.tracked @ corner, strict=True))
    scenes, faint = [], status.BLANK_CONTRAST * np.median([contrast for _, contrast in looks])
    noisy = {
        t
        for t, (defect, contrast) in zip(window.frames, looks, strict=True)
        if defect != status.NO_MATCH or contrast < faint
    }
    for choice, ties in _scenes(film, tracked, noisy, follows=window.region is not None):
        scene = judged(*_polished(choice), ties)
        scenes.append(_in_frame(scene, corner, inner, setup, is_region=window.region is not None))
    return Modelled(scenes, looks)


def _scenes(
    film: Film, tracked: dict[int, np.ndarray], noisy: set[int], *, follows: bool
) -> list[tuple[Choice, np.ndarray]]:
    """Each scene's motion on the coarse bands, and which frames match as well somewhere else."""
    if len(film) < 2:
        return []

    def parts(*indices: np.ndarray) -> list[tuple[Choice, np.ndarray]]:
        films = map(film.taking, indices)
        return [x for part in films for x in _scenes(part, tracked, noisy, follows=follows)]

    every, shape = np.arange(len(film)), film.setup.shape
    given = _filled(np.array([tracked[t] for t in film.times]))
    # Only following a region tells it from its look-alikes, so it is not sought again.
    start = given if follows and given else film.by_correlation(film.at_rest())
    # Correlation does not see a zoom. But keyframes that go their own way have run astray.
    if given and travels(given.matrices, shape) and not _share_steps(given, start, film):
        given = None
    if travels(start.matrices, shape) or (given and travels(given.matrices, shape)):
        middle, shared = len(film) // 2, min(OVERLAP // 2, len(film) // 4)
        return parts(every[: middle + shared], every[middle - shared :]) if len(film) > 3 else []
    choice = Choice(film, film.refined(start, CLOSE)) if follows else choose(film, start, given)

    best, found = choice.film.located(choice.best, near=4, is_fitted=True)
    present = np.flatnonzero(shown(found, [t in noisy for t in film.times]))
    if len(present) < 2:
        return []
    choice = choice._replace(best=choice.best if follows else best).taking(present)
    ties = np.array([found[t].is_tied and not follows for t in present])
    return _cut(choice, ties)


def _cut(choice: Choice, ties: np.ndarray) -> list[tuple[Choice, np.ndarray]]:
    if (cut := cut_in(choice.film, choice.best)) is None:
        return [(choice, ties)]
    parts = np.split(np.arange(len(ties)), [cut])
    return [x for part in parts for x in _cut(choice.taking(part), ties[part])]


def _share_steps(a: Hypothesis, b: Hypothesis, film: Film) -> bool:
    """Whether two motions move the view's centre alike in nearly every step."""
    centre = maps.centre(film.setup.shape)[None]
    first, second = (maps.project(x[1:] @ np.linalg.inv(x[:-1]), centre) for x, *_ in (a, b))
    gaps = np.linalg.norm(first - second, axis=-1) / 2**film.searched
    return bool(np.quantile(gaps, 0.9) < 2 * WITHIN_REACH)


def _filled(matrices: np.ndarray) -> Hypothesis | None:
    """A start from matrices of which most are known, in the coordinates of the middle one."""
    known = np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))
    if 2 * len(known) <= len(matrices):
        return None
    before = known[(known.searchsorted(np.arange(len(matrices)), "right") - 1).clip(0)]
    return Hypothesis(matrices[before] @ np.linalg.inv(matrices[known[len(known) // 2]]))


def _polished(choice: Choice) -> tuple[Choice, Step]:
    """The fit, with each finer band added in turn."""
    film, guess = choice.film.finer() or choice.film, choice.best
    settings = film.fine_round(guess)
    while True:
        for turn in range(_MOST_STEPS):
            guess, step = film.step(guess, settings, learn=turn == 0)
            length = max(np.quantile(step.lengths, 0.85), step.lengths.max() / 4)
            if length < _SETTLED * 2 ** min(film.bands):
                break
        moves = step.jackknife
        error = np.median(np.sqrt(np.sum(moves @ film.setup.metric * moves, axis=(0, 2))))
        if error < _ENOUGH or not (finer := film.finer()):
            return choice._replace(film=film, best=guess), step
        film = finer


def _masks(window: Window, setup: Setup) -> Sequence[np.ndarray | None]:
    if window.region is None:
        return [setup.sensor_mask] * len(window.frames)
    nothing = np.zeros(setup.shape, bool)
    masks = [window.region(m) if np.isfinite(m).all() else nothing for m in window.tracked]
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


def _in_frame(
    scene: Scene, corner: np.ndarray, inner: Setup, setup: Setup, *, is_region: bool
) -> Scene:
    """A scene of the box, restated for the whole frame. A region's uncertainty is its own."""
    if inner.shape == setup.shape:
        return scene
    carry = models.carried((setup.unit @ corner @ np.linalg.inv(inner.unit))[None])[0]
    covariance = carry @ scene.covariance @ carry.T
    over_frame = np.sqrt(np.sum(covariance * setup.metric, axis=(1, 2)))
    return scene._replace(
        matrices=corner @ scene.matrices @ np.linalg.inv(corner),
        covariance=covariance,
        uncertainty=scene.uncertainty if is_region else np.maximum(over_frame, scene.uncertainty),
    )
