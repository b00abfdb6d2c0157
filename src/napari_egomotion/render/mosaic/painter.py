"""Draws any tile of a mosaic, at any level, from the frames that touch it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.render.mosaic import tile_kernels
from napari_egomotion.render.mosaic.exposure import even_gains
from napari_egomotion.render.mosaic.layout import Layout
from napari_egomotion.render.mosaic.spans import claim, mark, outline_spans, rectangle_spans
from napari_egomotion.render.mosaic.store import FrameStore, halving
from napari_egomotion.render.mosaic.thinning import choose_blended, filling_order
from napari_egomotion.render.resampling.resample import converted
from napari_egomotion.stacks.stack import Stack

#: A narrow feather is about this share of a frame's diagonal wide, and at least this many pixels.
_SEAM, _SEAM_PIXELS = 0.02, 12
#: Steps in brightness that were not evened out get this many times the width to fade in.
_UNEVEN = 4
#: A median holds this much at a time, in bytes.
_MEDIAN_BUDGET = 192 * 2**20


class Tile(NamedTuple):
    """Rows and columns of the level whose whole shape is `within`."""

    within: Shape
    rows: range
    columns: range


class _Footprint(NamedTuple):
    """The part of a tile around one frame: its place, its rays, and the frame's spans in it."""

    frame: int
    box: tuple[slice, slice]
    rays: tuple[np.ndarray, np.ndarray, np.ndarray]
    spans: np.ndarray


class Painter:
    def __init__(
        self, stack: Stack, layout: Layout, blend: str, exposure: bool, aspect: float
    ) -> None:
        self._layout, self._blend, self._exposure = layout, blend, exposure
        self._axes, self._dtype = stack.axes.replace("T", ""), stack.data.dtype
        self._blended = choose_blended(layout, sparse=blend == "median")
        self._store = FrameStore(stack, layout, self._blended)
        self._gains: dict[tuple[int, ...], list[np.ndarray]] = {}
        height, width = layout.frame_shape
        to_unit = np.diag([2 / width, 2 / height, 1]) @ maps.shift(*-maps.centre((height, width)))
        self._to_unit = to_unit
        self._across = (width * aspect) ** 2 / ((width * aspect) ** 2 + height**2)
        self._radius = np.hypot(height, width) / 2
        self._seam = 2 * max(_SEAM, _SEAM_PIXELS / self._radius) * (1 if exposure else _UNEVEN)

    def gains(self, plane: tuple[int, ...]) -> list[np.ndarray] | None:
        if self._exposure and plane not in self._gains:
            self._gains[plane] = even_gains(self._store, self._layout, self._blended, plane)
        return self._gains.get(plane)

    def coverage(self, tile: Tile) -> np.ndarray:
        steps = np.zeros((len(tile.rows) + 1, len(tile.columns)), np.int32)
        for part in self._footprints(tile, self._touching(tile)):
            mark(part.spans, steps[part.box[0].start :, part.box[1]])
        return steps[:-1].cumsum(axis=0, dtype=np.int32)

    def image(
        self, tile: Tile, plane: tuple[int, ...], gains: list[np.ndarray] | None
    ) -> np.ndarray:
        """One chunk of a level, with the mosaic's axes."""
        store, shape = self._store, (len(tile.rows), len(tile.columns))
        touching = self._touching(tile)
        parts = list(self._footprints(tile, touching[self._blended[touching]]))
        frames = np.array([part.frame for part in parts], int)
        best, leaders = np.zeros(shape, np.float32), np.full(shape, -1, np.int32)
        for number, part in enumerate(parts):
            tile_kernels.lead(self._scores(part), best[part.box], leaders[part.box], number)
        covered = best > 0
        fillers, owners = self._fillers(tile, touching[~self._blended[touching]], covered)
        sums = np.zeros((*shape, store.samples + 1), "f4" if store.dtype == np.uint8 else "f8")
        if self._blend == "median":
            self._median(tile, frames, plane, gains, sums)
            parts = []
        # In the order of time, as a video is decoded.
        for part in sorted(parts + fillers, key=lambda part: part.frame):
            if not self._blended[part.frame]:
                weights = (owners[part.box] == part.frame).astype(np.float32)
            elif self._blend == "nearest":
                number = int(np.searchsorted(frames, part.frame))
                weights = (leaders[part.box] == number).astype(np.float32)
            else:
                weights = self._feather(part, frames, best, leaders)
            if weights.max() > 0:
                self._add(tile, part, plane, gains, weights, sums)
        result = np.zeros((*shape, store.samples), store.dtype)
        if self._dtype.kind == "f":
            result[covered | (owners >= 0)] = np.nan  # It stays where no frame has a number.
        whole = store.dtype.kind == "u"
        tile_kernels.divide(
            sums, result, whole / 2, float(np.iinfo(store.dtype).max if whole else np.inf)
        )
        result = converted(result, self._dtype)
        order = "YXS" if "S" in self._axes else "YX"
        result = result.reshape(result.shape[: len(order)])
        result = result.transpose([order.index(axis) for axis in self._axes if axis in order])
        return np.expand_dims(result, [k for k, axis in enumerate(self._axes) if axis not in order])

    def _grid(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """The (x, y) of the level's first pixel, and the step to the next."""
        step = np.divide(self._layout.shape, tile.within)[::-1]
        return np.array(self._layout.origin[::-1]) + (step - 1) / 2, step

    def _reach(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """(N, 2) each: the first (column, row) of every frame in the tile, and the one past it."""
        start, step = self._grid(tile)
        boxes = (self._layout.boxes - start) / step - (tile.columns.start, tile.rows.start)
        size = len(tile.columns), len(tile.rows)
        first, stop = np.ceil(boxes[:, 0] - 1e-3), np.floor(boxes[:, 1] + 1e-3) + 1
        return first.clip(0, size).astype(int), stop.clip(0, size).astype(int)

    def _touching(self, tile: Tile) -> np.ndarray:
        first, stop = self._reach(tile)
        return np.flatnonzero((first < stop).all(axis=1))

    def _footprints(self, tile: Tile, frames: np.ndarray) -> Iterator[_Footprint]:
        layout, (start, step), (first, stop) = self._layout, self._grid(tile), self._reach(tile)
        a, c, b_start, b_step = layout.rays(start[0] + step[0] * np.array(tile.columns))
        b_start, b_step = b_start + b_step * start[1], b_step * step[1]
        b = b_start + b_step * np.array(tile.rows)
        for k in frames:
            columns, rows = map(slice, first[k].tolist(), stop[k].tolist())
            if layout.is_rectangular:
                where = tile.rows.start + rows.start, rows.stop - rows.start, *layout.frame_shape
                matrix = layout.matrices[k]
                spans = rectangle_spans(matrix, a[columns], c[columns], b_start, b_step, *where)
            else:
                outline = (layout.outlines[k] - start) / step
                spans = outline_spans(outline, tile.columns[columns], tile.rows[rows])
            if spans.any():
                yield _Footprint(int(k), (rows, columns), (a[columns], b[rows], c[columns]), spans)

    def _mapping(self, frame: int, scaling: np.ndarray) -> tuple[np.ndarray, tuple]:
        """The kernels' matrix and bend, to the frame's pixels after this scaling and shift."""
        layout, scale = self._layout, np.diag(scaling)[:2]
        grid, place = np.empty((0, 0, 2), np.float32), np.zeros((3, 2))
        if layout.bend:
            grid, start, spacing = layout.bend.offsets(int(layout.frames[frame]))
            place = np.array([scale * start + scaling[:2, 2], 1 / (scale * spacing), scale])
        return scaling @ layout.matrices[frame], (grid, place)

    def _scores(self, part: _Footprint) -> np.ndarray:
        shape, tapered = (len(part.rays[1]), len(part.rays[0])), self._blend == "feather"
        matrix, bend = self._mapping(part.frame, self._to_unit)
        where = *part.rays, part.spans, self._across, tapered
        if self._layout.is_rectangular:
            tile_kernels.score(matrix, *where, scores := np.empty(shape, np.float32))
        else:
            tile_kernels.score_bent(matrix, bend, *where, scores := np.zeros(shape, np.float32))
        return scores

    def _feather(
        self, part: _Footprint, frames: np.ndarray, best: np.ndarray, leaders: np.ndarray
    ) -> np.ndarray:
        # The closer two frames lie, the more slowly their scores part across their seam.
        outlines, scale = self._layout.outlines, self._layout.stretch[part.frame] * self._radius
        apart = np.linalg.norm(outlines[frames] - outlines[part.frame], axis=2).mean(axis=1)
        seams = np.minimum(self._seam * (3 * apart / scale).clip(0.05, 1), 1)
        weights = self._scores(part)
        tile_kernels.feather(weights, best[part.box], leaders[part.box], seams.astype(np.float32))
        return weights

    def _fillers(
        self, tile: Tile, frames: np.ndarray, covered: np.ndarray
    ) -> tuple[list[_Footprint], np.ndarray]:
        """The fillers that have something to draw, and the one that draws each pixel, or -1."""
        owners = np.full(covered.shape, -1, np.int32)
        if not len(frames) or covered.all():
            return [], owners
        holes = np.zeros((covered.shape[1], covered.shape[0] + 1), np.int32)
        np.cumsum(~covered.T, axis=1, out=holes[:, 1:])
        needed = []
        for part in self._footprints(tile, filling_order(frames)):
            rows, columns = part.box
            spans = part.spans + np.int32(rows.start)
            if sum(claim(run, holes[columns], owners[:, columns], part.frame) for run in spans):
                needed.append(part)
        return needed, owners

    def _median(
        self,
        tile: Tile,
        frames: np.ndarray,
        plane: tuple[int, ...],
        gains: list[np.ndarray] | None,
        sums: np.ndarray,
    ) -> None:
        height = max(_MEDIAN_BUDGET // (max(len(frames), 1) * sums[0].nbytes), 1)
        for top in range(0, len(sums), height):
            band, into = tile._replace(rows=tile.rows[top : top + height]), sums[top : top + height]
            parts = list(self._footprints(band, frames))
            layers = np.zeros((len(parts), *into.shape), sums.dtype)
            for part, layer in zip(parts, layers, strict=True):
                self._add(band, part, plane, gains, np.sign(self._scores(part)), layer)
            tile_kernels.medians(layers, into)

    def _add(
        self,
        tile: Tile,
        part: _Footprint,
        plane: tuple[int, ...],
        gains: list[np.ndarray] | None,
        weights: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        # The frame is halved until its pixels are about as large as the tile's.
        shrink = self._grid(tile)[1].max() / self._layout.stretch[part.frame]
        level = int(np.clip(np.round(np.log2(shrink)), 0, self._store.top))
        picture = self._store.picture(part.frame, plane, level)
        mapping = self._mapping(part.frame, halving(level))
        grid = np.empty((0, 0, 0), np.float32) if gains is None else gains[part.frame]
        corner, samples = (part.box[0].start, part.box[1].start), (0,) * self._store.samples
        tile_kernels.add(picture, *mapping, grid, *part.rays, weights, sums, corner, samples)
