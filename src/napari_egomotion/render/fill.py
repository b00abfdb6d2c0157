"""Filling a corrected frame's empty edges from the frames around it."""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import spatial

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import to_frame
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import is_in_order, neighbours_of, step_between
from napari_egomotion.render.correction import Correction
from napari_egomotion.render.resampling.resample import converted, resample
from napari_egomotion.stacks.source import FrameSource
from napari_egomotion.stacks.stack import Stack, axis_sizes, entry_points_of, read_frame

#: Nearer frames come first: their parallax and their lighting differ least.
_REACH = 15
_OFFSETS = [sign * distance for distance in range(1, _REACH + 1) for sign in (-1, 1)]
#: In pixels from its edge, over which one neighbour fades into the next.
_FEATHER = 8.0
_CACHE_BYTES = 2**30
#: Exposure is compared in this many cells a side, each sampled at this many points a side.
_CELLS, _CELL_POINTS = 8, 6


class FilledFrames(FrameSource):
    """The frames as `applied` moves them, with no empty pixel. Their own are not blended."""

    def __init__(
        self, stack: Stack, motion: Motion, applied: Correction, interpolation: str, locked: bool
    ) -> None:
        axes = stack.axes.replace("T", "")
        self.shape = (len(stack), *(axis_sizes(stack)[axis] for axis in axes))
        self.dtype = stack.data.dtype
        self._picture_axes = [axes.index(axis) for axis in "YX"]
        self._frames = _Window(stack)
        self._motion, self._usable, self._applied = motion, motion.usable, applied
        self._interpolation = interpolation
        # A locked view is that of the segment's reference frame, which so shows all of it.
        self._references: dict[int, int] = {}
        if locked:
            for t in np.flatnonzero(self._usable)[::-1].tolist():
                if np.allclose(maps.step(np.eye(3), applied.matrices[t]), np.eye(3)):
                    self._references[int(motion.segments[t])] = t

    @property
    def entry_points(self) -> list[int]:
        return [0]  # In order, each frame shares all but one of its neighbours with the last.

    def close(self) -> None:
        self._frames.clear()

    def read(self, t: int) -> np.ndarray:
        self._frames.move_to(t)
        shape, matrix = self._motion.frame_shape, self._applied.matrices[t]
        move = partial(resample, matrix=matrix, shape=shape, offsets=self._applied._offsets(t))
        own = np.moveaxis(self._frames.get(t), self._picture_axes, (0, 1))
        layers = own.reshape(*shape, -1)
        if layers.shape[2] in (1, 3):
            result = move(layers, interpolation=self._interpolation)
        else:  # The resampler is compiled for each number of samples.
            planes = np.moveaxis(layers, 2, 0)
            result = np.dstack([move(p, interpolation=self._interpolation) for p in planes])
        empty = move(np.ones(shape, np.uint8), interpolation="nearest") == 0
        if empty.any():
            self._borrow(t, result, empty)
        if empty.all():
            result[:] = layers
        elif empty.any():
            _extend(result, empty)
        result = result.astype(self.dtype, copy=False).reshape(own.shape)
        return np.moveaxis(result, (0, 1), self._picture_axes)

    def _neighbours(self, t: int) -> Iterator[tuple[int, np.ndarray]]:
        """The frames that may lend to frame `t`, each with the map to it from the output."""
        motion = self._motion
        lenders = [t + offset for offset in _OFFSETS if 0 <= t + offset < len(motion)]
        if not is_in_order(motion):
            lenders = neighbours_of(motion, t)[: len(_OFFSETS)].tolist()
        for n in (*lenders, self._references.get(int(motion.segments[t]), t)):
            if n != t and self._usable[n] and motion.segments[n] == motion.segments[t]:
                yield n, step_between(motion, t, n) @ self._applied.matrices[t]

    def _locate(self, n: int, matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where (2, N) points of the output, x first, lie in frame `n`."""
        return to_frame(self._applied._bend, project_ahead(matrix, points.T), n).T

    def _borrow(self, t: int, result: np.ndarray, empty: np.ndarray) -> None:
        """Fill what the neighbours show of the `empty` pixels, and clear those from it."""
        rows, columns = np.nonzero(empty)
        points = np.stack([columns, rows])
        half = maps.centre(empty.shape)[:, None]
        total = np.zeros((len(rows), result.shape[2]))
        weight, wanting = np.zeros(len(rows)), np.arange(len(rows))
        # A flagged frame may not lie where it is said to, and labels and masks have no exposure.
        matches = self._usable[t] and self._interpolation != "nearest" and self.dtype != bool
        meter = _ExposureMeter(result, empty) if matches else None
        for n, matrix in self._neighbours(t):
            locate = partial(self._locate, n, matrix)
            places = locate(points[:, wanting])
            inset = (half + 0.5 - np.abs(places - half)).min(axis=0)
            seen = inset > 0
            if not seen.any():
                continue
            picture = np.moveaxis(self._frames.get(n), self._picture_axes, (0, 1))
            places, found = places[:, seen].clip(0, 2 * half), wanting[seen]
            if self._interpolation == "nearest":
                x, y = np.rint(places).astype(np.intp)
                result[rows[found], columns[found]] = picture[y, x].reshape(len(found), -1)
                weight[found] = 1
            else:
                share = np.minimum(inset[seen] / _FEATHER, 1 - weight[found])
                gains = 1.0 if meter is None else meter.gains(picture, locate)
                total[found] += share[:, None] * gains * _sample(picture, places)
                weight[found] += share
            if not len(wanting := wanting[weight[wanting] < 1 - 1e-9]):
                break
        found = weight > 0
        if self._interpolation != "nearest":
            values = total[found] / weight[found, None]
            result[rows[found], columns[found]] = converted(values, result.dtype)
        empty[rows[found], columns[found]] = False


class _ExposureMeter:
    """Compares other frames with the pixels that a corrected frame has of its own."""

    def __init__(self, own: np.ndarray, empty: np.ndarray) -> None:
        count = _CELLS * _CELL_POINTS
        cell_row, cell_column, row, column = np.indices([_CELLS] * 2 + [_CELL_POINTS] * 2)
        y = ((cell_row * _CELL_POINTS + row + 0.5) * empty.shape[0] / count).astype(np.intp).ravel()
        x = (cell_column * _CELL_POINTS + column + 0.5) * empty.shape[1] / count
        x = x.astype(np.intp).ravel()
        self._points = np.stack([x, y])
        self._values, self._filled = own[y, x].astype(np.float64), ~empty[y, x]
        self._far = np.array(empty.shape[::-1])[:, None] - 1

    def gains(self, picture: np.ndarray, locate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """For each channel, the factor that makes `picture` as bright where both show the scene.

        Sums over cells average noise and parallax out. Their median ignores what moved or lit up.
        """
        places = locate(self._points)
        with np.errstate(all="ignore"):
            shared = self._filled & ((places >= 0) & (places <= self._far)).all(0)
            if not shared.any():
                return np.ones(self._values.shape[1])
            pair = np.zeros((2, *self._values.shape))
            pair[:, shared] = self._values[shared], _sample(picture, places[:, shared])
            pair = np.where(np.isfinite(pair).all(axis=0), pair, 0)
            cells = pair.reshape(2, _CELLS**2, _CELL_POINTS**2, -1)
            sums = cells.sum(axis=2)
            # Values that scatter about zero have no ratio.
            lit = (sums > 0.9 * np.abs(cells).sum(axis=2)).all(axis=0)
            ratios = np.where(lit, sums[0] / sums[1], 1)
            weights = np.where(lit, np.sqrt(np.sqrt(sums[0]) * np.sqrt(sums[1])), 0)
        weights[:, ~lit.any(axis=0)] = 1
        return np.quantile(ratios, 0.5, axis=0, weights=weights, method="inverted_cdf")


def _sample(picture: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(N, samples): a picture's bilinear values at (2, N) places, x first."""
    (left, top), (right, bottom) = np.floor(places).astype(np.intp), np.ceil(places).astype(np.intp)
    across, down = (places % 1)[..., None]
    corners = (picture[y, x].reshape(len(x), -1) for y in (top, bottom) for x in (left, right))
    a, b, c, d = corners
    with np.errstate(invalid="ignore"):
        return (a * (1 - across) + b * across) * (1 - down) + (c * (1 - across) + d * across) * down


def _extend(result: np.ndarray, empty: np.ndarray) -> None:
    """Give each empty pixel the value of the nearest filled one."""
    grown = np.pad(empty, 1)
    beside = grown[:-2, 1:-1] | grown[2:, 1:-1] | grown[1:-1, :-2] | grown[1:-1, 2:]
    # The holes are slivers, so a search among their rims beats a transform of the whole frame.
    rim, holes = np.argwhere(beside & ~empty), np.argwhere(empty)
    nearest = rim[spatial.KDTree(rim).query(holes)[1]]
    result[tuple(holes.T)] = result[tuple(nearest.T)]


class _Window:
    """The frames around one frame, kept so that going through a video decodes each once."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._room = max(3, _CACHE_BYTES * len(stack) // stack.data.nbytes)
        self._lock = threading.Lock()
        self._near: dict[int, np.ndarray] = {}
        self._far: dict[int, np.ndarray] = {}
        self._span = range(0)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self._stack,)

    def clear(self) -> None:
        with self._lock:
            self._near, self._far = {}, {}

    def move_to(self, t: int) -> None:
        with self._lock:
            span = self._span = range(max(t - _REACH, 0), min(t + _REACH + 1, len(self._stack)))
            self._near = {n: frame for n, frame in self._near.items() if n in span}
        # Going back in a video means decoding it again from a key frame.
        if entry_points_of(self._stack) is not None and len(span) <= self._room:
            for n in span:
                self.get(n)

    def get(self, t: int) -> np.ndarray:
        with self._lock:
            frame = self._near.get(t, self._far.get(t))
            if frame is None:
                frame = read_frame(self._stack, t)
                if t not in self._span:
                    self._far = {t: frame}
                elif len(self._near) < self._room:
                    self._near[t] = frame
            return frame
