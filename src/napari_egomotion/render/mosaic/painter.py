"""Draws any tile of a mosaic, at any level, from the frames that touch it."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.render.mosaic import tile_kernels
from napari_egomotion.render.mosaic.exposure import even_gains
from napari_egomotion.render.mosaic.footprints import (
    Footprint,
    Tile,
    claim,
    footprints,
    mark,
    pixel_grid,
    touching,
)
from napari_egomotion.render.mosaic.layout import Layout
from napari_egomotion.render.mosaic.seams import View, coarse_shape, cut_seams, share_of
from napari_egomotion.render.mosaic.store import FrameStore, plane_axes
from napari_egomotion.render.mosaic.thinning import choose_blended, filling_order
from napari_egomotion.render.resampling.resample import converted
from napari_egomotion.sequence.tasks.monitor import Progress
from napari_egomotion.stacks.stack import Stack

#: A narrow feather is about this share of a frame's diagonal wide, and at least this many pixels.
_SEAM, _SEAM_PIXELS = 0.02, 12
#: Steps in brightness that were not evened out get this many times the width to fade in.
_UNEVEN = 4
#: A seam that was cut is blurred by this many of its cells.
_CUT_BLUR = 0.6
#: Beyond its seams a frame keeps this share of its score, to draw what the coarse cells missed.
_RESERVE = 1e-3
#: Across a cut, a frame fades out as its score falls to this share of the best.
_CUT_FLOOR = 0.05
#: A median holds this much at a time, in bytes.
_MEDIAN_BUDGET = 192 * 2**20


@lru_cache(maxsize=4)
def _found_in_this_process(name: str) -> dict[Any, Any]:
    return {}


class Painter:
    def __init__(
        self, stack: Stack, layout: Layout, blend: str, exposure: bool, aspect: float
    ) -> None:
        self._layout, self._blend, self._exposure = layout, blend, exposure
        self._axes, self._dtype = stack.axes.replace("T", ""), stack.data.dtype
        self._blended = choose_blended(layout, sparse=blend == "median")
        self._store = FrameStore(stack, layout, self._blended)
        self._sum_type = "f4" if self._store.dtype == np.uint8 else "f8"
        self._name = uuid.uuid4().hex
        #: The gains by their plane, and the seams.
        self._found: dict[Any, Any] = {}
        height, width = layout.frame_shape
        to_unit = np.diag([2 / width, 2 / height, 1]) @ maps.shift(*-maps.centre((height, width)))
        self._to_unit = to_unit
        self._across = (width * aspect) ** 2 / ((width * aspect) ** 2 + height**2)
        self._radius = np.hypot(height, width) / 2
        self._seam = 2 * max(_SEAM, _SEAM_PIXELS / self._radius) * (1 if exposure else _UNEVEN)
        self._blur = _CUT_BLUR * (1 if exposure else _UNEVEN)
        self.cuts_seams = blend == "feather" and layout.is_survey

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A cluster's worker gets a new copy for every band of a file that is saved.
        found = _found_in_this_process(state["_name"])
        found.update(state["_found"])
        vars(self).update(state, _found=found)

    def gains(self, plane: tuple[int, ...]) -> list[np.ndarray] | None:
        if self._exposure and plane not in self._found:
            self._found[plane] = even_gains(self._store, self._layout, self._blended, plane)
        return self._found.get(plane)

    def seams(
        self,
        plane: tuple[int, ...],
        gains: list[np.ndarray] | None,
        on_cut: Callable[[int], None] = lambda frame: None,
    ) -> np.ndarray | None:
        """The frame that draws each cell of a coarse canvas. None if nearness decides."""
        shape, samples = coarse_shape(self._layout), self._store.samples
        whole = Tile(shape, range(shape[0]), range(shape[1]))

        def views() -> Iterator[View]:
            for part in footprints(self._layout, whole, np.flatnonzero(self._blended)):
                scores = self._scores(part)
                sums = np.zeros((*scores.shape, samples + 1), self._sum_type)
                alone = part._replace(box=np.s_[0:, 0:])
                self._add(whole, alone, plane, gains, np.sign(scores), sums)
                known = (sums[..., -1] > 0) & np.isfinite(sums).all(axis=-1)
                colours = np.where(known[..., None], sums[..., :-1], 0).astype(np.float32)
                yield View(part.frame, part.box, colours, scores * known)
                on_cut(part.frame)

        if self.cuts_seams and "seams" not in self._found:
            self._found["seams"] = cut_seams(views(), shape, samples, self._blur)
        return self._found.get("seams")

    @contextmanager
    def prepared(self, plane: tuple[int, ...], progress: Progress) -> Iterator[None]:
        """Cut any seams now. Frames count as they are cut, and as this process reads them."""
        count, done = len(self._blended), set[tuple[str, int]]()

        def report(step: str, frame: int) -> None:
            done.add((step, frame))
            progress(len(done), count + self.cuts_seams * int(self._blended.sum()))

        self._store.on_read = partial(report, "read")
        try:
            self.seams(plane, self.gains(plane), partial(report, "cut"))
            yield
        finally:
            self._store.on_read = None

    def coverage(self, tile: Tile) -> np.ndarray:
        steps = np.zeros((len(tile.rows) + 1, len(tile.columns)), np.int32)
        for part in footprints(self._layout, tile, touching(self._layout, tile)):
            mark(part.spans, steps[part.box[0].start :, part.box[1]])
        return steps[:-1].cumsum(axis=0, dtype=np.int32)

    def image(
        self,
        tile: Tile,
        plane: tuple[int, ...],
        gains: list[np.ndarray] | None,
        seams: np.ndarray | None,
    ) -> np.ndarray:
        """One chunk of a level, with the mosaic's axes."""
        store, shape = self._store, (len(tile.rows), len(tile.columns))
        near = touching(self._layout, tile)
        if (fronts := self._layout.fronts) is not None:
            inside = plane[plane_axes(self._axes).index("Z")] - fronts[near, 0]
            near = near[(inside >= -0.5) & (inside < fronts[near, 1] - fronts[near, 0] - 0.5)]
        parts = list(footprints(self._layout, tile, near[self._blended[near]]))
        frames = np.array([part.frame for part in parts], int)
        best, leaders = np.zeros(shape, np.float32), np.full(shape, -1, np.int32)
        for number, part in enumerate(parts):
            scores = self._scores(part) if seams is None else self._cut_scores(tile, part, seams)
            tile_kernels.lead(scores, best[part.box], leaders[part.box], number)
        covered = best > 0
        fillers, owners = self._fillers(tile, near[~self._blended[near]], covered)
        sums = np.zeros((*shape, store.samples + 1), self._sum_type)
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
            elif seams is not None:
                weights = self._cut_scores(tile, part, seams) - _CUT_FLOOR * best[part.box]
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

    def _mapping(self, frame: int, scaling: np.ndarray) -> tuple[np.ndarray, tuple]:
        """The kernels' matrix and bend, to the frame's pixels after this scaling and shift."""
        layout, scale = self._layout, np.diag(scaling)[:2]
        grid, place = np.empty((0, 0, 2), np.float32), np.zeros((3, 2))
        if layout.bend:
            grid, start, spacing, _ = layout.bend.offsets(int(layout.frames[frame]))
            place = np.array([scale * start + scaling[:2, 2], 1 / (scale * spacing), scale])
        return scaling @ layout.matrices[frame], (grid, place)

    def _scores(self, part: Footprint) -> np.ndarray:
        shape, tapered = (len(part.rays[1]), len(part.rays[0])), self._blend == "feather"
        matrix, bend = self._mapping(part.frame, self._to_unit)
        where = *part.rays, part.spans, self._across, tapered
        if self._layout.is_rectangular:
            tile_kernels.score(matrix, *where, scores := np.empty(shape, np.float32))
        else:
            tile_kernels.score_bent(matrix, bend, *where, scores := np.zeros(shape, np.float32))
        return scores

    def _cut_scores(self, tile: Tile, part: Footprint, seams: np.ndarray) -> np.ndarray:
        y, x = (
            (np.array(pixels[inside]) + 0.5) * (cells / length) - 0.5
            for pixels, inside, cells, length in zip(
                (tile.rows, tile.columns), part.box, seams.shape, tile.within, strict=True
            )
        )
        return self._scores(part) * (share_of(seams, part.frame, x, y, self._blur) + _RESERVE)

    def _feather(
        self, part: Footprint, frames: np.ndarray, best: np.ndarray, leaders: np.ndarray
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
    ) -> tuple[list[Footprint], np.ndarray]:
        """The fillers that have something to draw, and the one that draws each pixel, or -1."""
        owners = np.full(covered.shape, -1, np.int32)
        if not len(frames) or covered.all():
            return [], owners
        holes = np.zeros((covered.shape[1], covered.shape[0] + 1), np.int32)
        np.cumsum(~covered.T, axis=1, out=holes[:, 1:])
        needed = []
        for part in footprints(self._layout, tile, filling_order(frames)):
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
            parts = list(footprints(self._layout, band, frames))
            layers = np.zeros((len(parts), *into.shape), sums.dtype)
            for part, layer in zip(parts, layers, strict=True):
                self._add(band, part, plane, gains, np.sign(self._scores(part)), layer)
            tile_kernels.medians(layers, into)

    def _add(
        self,
        tile: Tile,
        part: Footprint,
        plane: tuple[int, ...],
        gains: list[np.ndarray] | None,
        weights: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        # The frame is halved until its pixels are about as large as the tile's.
        shrink = pixel_grid(self._layout, tile)[1].max() / self._layout.stretch[part.frame]
        level = int(np.clip(np.round(np.log2(shrink)), 0, self._store.top))
        picture = self._store.picture(part.frame, plane, level)
        mapping = self._mapping(part.frame, maps.to_level(level))
        grid = np.empty((0, 0, 0), np.float32) if gains is None else gains[part.frame]
        corner, samples = (part.box[0].start, part.box[1].start), (0,) * self._store.samples
        # A survey's photographs are not linear in light, but a microscope's tiles must stay so.
        white = 255.0 if self._layout.is_survey and self._store.dtype == np.uint8 else np.inf
        tile_kernels.add(picture, *mapping, grid, white, *part.rays, weights, sums, corner, samples)
