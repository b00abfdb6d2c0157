"""What stays with the sensor: dust, vignetting and burnt-in text."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
from dask import delayed
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.sequence.film.pattern_layers import Separation
from napari_egomotion.sequence.film.pattern_signs import has_unfollowed_layer
from napari_egomotion.sequence.film.pattern_solve import typical
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks import running
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.solver.pictures.picture import MIN_SIDE

#: The pattern is found from this many couples of frames, each up to this many frames apart,
_COUPLES, _APART = 12, 3
#: binned to no more than about this many pixels.
_PIXELS = 100_000
#: Frames that are read at once.
_BATCH = 4
#: A pattern's specks are a few pixels wide, and can hold a result within about this many.
_PINNED = 8.0
#: Three of its frames are then looked at, binned to no more than about this many pixels.
_GLANCE_PIXELS = 30_000


class Flatten:
    """Divides the light above `black` by what the sensor lets through."""

    def __init__(self, pattern: np.ndarray, black: float) -> None:
        self.gain, self.black = np.exp(-pattern).astype(np.float32), black

    def __call__(self, plane: np.ndarray) -> np.ndarray:
        # A blank or saturated frame shows no pattern, and must not be given one.
        if _is_blank(plane):
            return plane
        wide = np.result_type(plane.dtype, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.subtract(plane, self.black, dtype=wide) * self.gain


def remove_pattern(state: State) -> State:
    if not state.settings.fixed_pattern:
        return state
    recipe = copy(state.recipe)
    separate_pattern(state.frames, recipe, state.monitor)
    return replace(state, recipe=recipe)


def advise_on_pattern(state: State) -> State:
    if state.settings.fixed_pattern:
        return state
    advice = pattern_advice(state.frames, state.recipe, state.motion, state.monitor)
    return replace(state, advice=advice or state.advice)


def separate_pattern(frames: Frames, recipe: Recipe, monitor: Monitor) -> None:
    """Set the recipe to take the pattern out of every frame, and to skip what is opaque."""
    factor = _binning(recipe.shape, _PIXELS)
    times = _sample_times(len(frames))
    planes = _read(frames, times, partial(_binned, factor=factor), monitor)
    sample = {t: plane for t, plane in zip(times, planes, strict=True) if not _is_blank(plane)}
    if len(sample) < 3:
        return
    black, floor = _black_level(list(sample.values()))
    logarithm = partial(_logarithm, black=black, floor=floor)
    logs = np.array([logarithm(plane) for plane in sample.values()])
    small = Recipe(recipe.settings, logs.shape[1:], recipe.aspect)
    if recipe.sensor_mask is not None:
        small.sensor_mask = _binned(recipe.sensor_mask, factor) > 0.5
    separation = Separation(logs, small, monitor.tick)
    if (layers := separation.layers()) is None:
        return

    pattern = layers.pattern
    if factor > 1:
        wholes = _read(frames, list(sample), logarithm, monitor)
        pattern = _enlarged(pattern, factor, recipe.shape) + _fine_pattern(wholes, factor)
    recipe.flatten = Flatten(pattern, black)
    if (covered := separation.covered(layers)).any():
        clear = _enlarged(covered.astype(np.float32), factor, recipe.shape) < 0.5
        clear &= True if recipe.sensor_mask is None else recipe.sensor_mask
        if clear.any():
            recipe.sensor_mask = clear


def pattern_advice(frames: Frames, recipe: Recipe, motion: Motion, monitor: Monitor) -> str:
    """A sentence if most of the picture moved further than was measured, and else nothing."""
    usable = np.flatnonzero(motion.usable)
    if len(usable) < 2:
        return ""
    usable = usable[motion.segments[usable] == np.bincount(motion.segments[usable]).argmax()]
    matrices = motion.matrices[usable]
    reach = maps.distance(matrices, matrices[0], recipe.shape).max()
    if len(usable) < 2 or reach > _PINNED:
        return ""
    factor = _binning(recipe.shape, _GLANCE_PIXELS)
    # A video is read where that takes no decoding of other frames, if it has such places.
    cheap = np.intersect1d(usable, [frames.entry_point(t) for t in usable[[len(usable) // 2, -1]]])
    later = cheap[cheap > usable[0]] if cheap.max(initial=0) > usable[0] else usable[-1:]
    times = np.unique([usable[0], *later]).tolist()
    first, *others = _read(frames, times, partial(_binned, factor=factor), monitor)
    if recipe.sensor_mask is not None:
        first[_binned(recipe.sensor_mask, factor) < 1] = np.nan
    to_frame = maps.shift(*[(factor - 1) / 2] * 2) @ np.diag([factor, factor, 1])
    steps = motion.matrices[times[1:]] @ np.linalg.inv(matrices[0])
    steps = np.linalg.inv(to_frame) @ steps @ to_frame
    if not any(map(partial(has_unfollowed_layer, first), others, steps)):
        return ""
    return (
        "The sample seems to move behind something that stays with the sensor, such as dust or "
        "text, which holds the result back: try fixed_pattern=True."
    )


def _sample_times(count: int) -> list[int]:
    if count <= 2 * _COUPLES:
        return list(range(count))
    apart = min(_APART, count // (2 * _COUPLES))
    starts = np.linspace(0, count - 1 - apart, _COUPLES).round().astype(int).tolist()
    return [t for start in starts for t in (start, start + apart)]


def _read(
    frames: Frames,
    times: Sequence[int],
    convert: Callable[[np.ndarray], np.ndarray],
    monitor: Monitor,
) -> Iterator[np.ndarray]:
    def converted(read: Reader, t: int) -> np.ndarray:
        monitor.tick()
        return convert(read(t))

    task = delayed(converted, pure=False)
    for start in range(0, len(times), _BATCH):
        batch = times[start : start + _BATCH]
        yield from running.run([task(frames.reader([t]), t) for t in batch], monitor)


def _binning(shape: maps.Shape, pixels: int) -> int:
    return max(min(math.ceil(math.sqrt(math.prod(shape) / pixels)), min(shape) // MIN_SIDE), 1)


def _binned(plane: np.ndarray, factor: int) -> np.ndarray:
    rows, columns = (side // factor for side in plane.shape)
    bands = plane[: rows * factor, : columns * factor].reshape(rows, factor, -1)
    with np.errstate(over="ignore", invalid="ignore"):
        total = bands.sum(axis=1, dtype=float)
        total = sum(total[:, k::factor] for k in range(factor)) / factor**2
    return np.where(np.isfinite(total), total, np.nan)


def _enlarged(plane: np.ndarray, factor: int, shape: maps.Shape) -> np.ndarray:
    # Binning and interpolating blur by a variance of a quarter bin, which this takes back.
    plane = plane - ndimage.laplace(plane) / 8 if factor > 1 else plane
    offset = (1 / factor - 1) / 2
    return ndimage.affine_transform(
        plane, np.eye(2) / factor, offset, shape, np.float32, order=1, mode="nearest"
    )


def _is_blank(plane: np.ndarray) -> bool:
    """Whether most of the plane is at its highest value, or unknown."""
    some = plane[::4, ::4]
    some = some[np.isfinite(some)]
    return not some.size or bool(np.mean(some == some.max()) > 0.9)


def _black_level(planes: list[np.ndarray]) -> tuple[float, float]:
    """The value of no light, and the least light above it that is believed.

    Zero is taken at its word unless the data comes near it, where a logarithm would blow up noise.
    """
    values = np.array([plane[::3, ::3] for plane in planes])
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.005, 0.995])
    spread = (high - low) or np.ptp(values) or 1.0
    black = float(np.clip(0, low - 10 * spread, low - spread / 4))
    return black, float(low - black) / 4


def _logarithm(plane: np.ndarray, black: float, floor: float) -> np.ndarray:
    """With the median at zero, which takes out flicker and bleaching."""
    light = np.subtract(plane, black, dtype=float)
    light[~np.isfinite(light)] = np.nan
    logs = np.log(np.maximum(light, floor, out=light), out=light)
    return (logs - typical(logs)).astype(np.float32)


def _fine_pattern(logs: Iterator[np.ndarray], factor: int) -> np.ndarray:
    """The detail that binning hid, where it is the same in all frames.

    Detail this fine is rarely in the same place twice if it moves, so no motion is needed.
    """
    total = squares = np.zeros((), np.float32)
    count = 0
    for plane in logs:
        detail = np.nan_to_num(plane - _enlarged(_binned(plane, factor), factor, plane.shape))
        total, squares, count = total + detail, squares + detail**2, count + 1
    mean = total / count
    staying, whole = (ndimage.uniform_filter(x, 2 * factor + 1) for x in (mean**2, squares / count))
    by_chance = 2 * np.maximum(whole - staying, 0) / (count - 1)
    return mean * np.clip(1 - by_chance / np.maximum(staying, 1e-20), 0, 1)
