"""An image of any size, read at the resolution and the place that a step asks for."""

import math
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.solver.engines.selection import Engine
from napari_egomotion.solver.pictures.picture import MIN_SIDE, Picture
from napari_egomotion.stacks.computing import computed

#: So many pixels are held in memory as a pyramid. Finer detail is read in parts.
_OVERVIEW_PIXELS = 2**22
#: A level whose chunks have more pixels than this is not read in parts.
_LARGEST_CHUNK = 2**25
#: What lies within padding fills this share of its convex hull.
_CONVEX = 0.97
#: A part is read with so many pixels around it, for the blur and the spline.
_RIM = 12


class Image:
    def __init__(self, levels: Sequence[Any], spacing: np.ndarray, engine: Engine) -> None:
        """`levels` are grey arrays, finest first. `spacing` is a pixel's width and height."""
        self.shape: maps.Shape = levels[0].shape
        self.spacing, self.engine = spacing, engine
        #: From its pixels to physical units.
        self.to_physical = np.diag([*spacing, 1.0])
        # Each level has the map from the finest one's pixels to its own.
        sources = [(level, _resizing(self.shape, level.shape)) for level in levels]
        source, to_source = next((x for x in sources if x[0].size <= _OVERVIEW_PIXELS), sources[-1])
        plane, factor = _binned(source)
        self.overview = Picture(_without_padding(plane), engine)
        self._to_overview = maps.shrinking(factor, factor) @ to_source
        self._finer = [
            (level, to_level)
            for level, to_level in sources
            if to_level[0, 0] > self._to_overview[0, 0]
            and math.prod(getattr(level, "chunksize", ())) <= _LARGEST_CHUNK
        ]

    @property
    def size(self) -> np.ndarray:
        """Its width and height, in physical units."""
        return np.asarray(self.spacing * self.shape[::-1])

    @property
    def finest(self) -> float:
        """The side of the smallest pixels that can be read, in its own."""
        return float(1 / (self._finer[0][1] if self._finer else self._to_overview)[0, 0])

    def view(self, points: np.ndarray, step: float) -> np.ndarray:
        """The values at (..., 2) points that lie `step` pixels apart. NaN where it has none."""
        picture, to_picture = self.overview, self._to_overview
        if self._finer and step * to_picture[0, 0] < 0.8:
            coarse_enough = [x for x in self._finer if step * x[1][0, 0] >= 0.8]
            source, to_source = (coarse_enough or self._finer[:1])[-1]
            places = project_ahead(to_source, points).reshape(-1, 2)
            rim, last = _RIM * max(step * to_source[0, 0], 1), source.shape[::-1]
            low, high = (
                np.nan_to_num(bound.reduce(places) + side * rim).clip(0, last).astype(int)
                for bound, side in ((np.fmin, -1), (np.fmax, 1))
            )
            if (high - low).min() < MIN_SIDE:
                return np.full(points.shape[:-1], np.nan, np.float32)
            plane, factor = _binned(source[low[1] : high[1], low[0] : high[0]])
            picture = Picture(plane, self.engine)
            to_picture = maps.shrinking(factor, factor) @ maps.shift(*-low) @ to_source
        wanted = math.floor(math.log2(step * to_picture[0, 0]) + 0.4)
        level = min(max(wanted, 0), len(picture.levels) - 1)
        x, y = np.ascontiguousarray(points.reshape(-1, 2).T, np.float32)
        values = self.engine.sample(picture.levels[level], maps.to_level(level) @ to_picture, x, y)
        return np.asarray(values, np.float32).reshape(points.shape[:-1])


def _without_padding(plane: np.ndarray) -> np.ndarray:
    """NaN for one value all around a convex picture, whose outline says nothing of its content."""
    from scipy import ndimage, spatial

    corners = plane[[0, 0, -1, -1], [0, -1, 0, -1]]
    is_fill = plane == corners[(corners == corners[:, None]).sum(axis=1).argmax()]
    inside = ndimage.binary_fill_holes(~is_fill) if is_fill.mean() > 1 - _CONVEX else None
    if inside is None or not inside.any():
        return plane
    rows = np.flatnonzero(inside.any(axis=1))
    ends = inside[rows].argmax(axis=1), inside.shape[1] - inside[rows, ::-1].argmax(axis=1)
    outline = np.vstack([np.column_stack([x, rows + dy]) for x in ends for dy in (0, 1)])
    if inside.sum() < _CONVEX * spatial.ConvexHull(outline).volume:
        return plane
    # The outline may be blurred. Around a plain shape, it is all that there is to match.
    inside = ndimage.minimum_filter(inside, 5)
    is_plain = inside.sum() < MIN_SIDE**2 or not np.ptp(plane[inside])
    return plane if is_plain else np.where(inside, plane, np.float32("nan"))


def _resizing(fine: maps.Shape, coarse: maps.Shape) -> np.ndarray:
    """A pyramid shrinks by whole factors, and rounds its sizes."""
    ratios = np.divide(fine, coarse)[::-1]
    is_whole = np.abs(np.divide(fine[::-1], ratios.round()) - coarse[::-1]) <= 1
    return maps.shrinking(*np.where(is_whole, ratios.round(), ratios))


def _binned(source: Any) -> tuple[np.ndarray, int]:
    """An array's pixels, as the means of squares if there are too many, and the squares' side."""
    factor = math.ceil(math.sqrt(source.size / _OVERVIEW_PIXELS))
    if (factor := min(factor, min(source.shape) // MIN_SIDE)) <= 1:
        return np.asarray(source), 1

    def mean(squares: np.ndarray, axis: tuple[int, ...] | None = None) -> np.ndarray:
        return np.asarray(squares.mean(axis=axis, dtype=np.float32))

    if not isinstance(source, da.Array):
        return da.chunk.coarsen(mean, source, {0: factor, 1: factor}, trim_excess=True), factor
    return computed(da.coarsen(mean, source, {0: factor, 1: factor}, trim_excess=True)), factor
