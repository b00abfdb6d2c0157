"""A tile of a mosaic, and where each frame lies in it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry.maps import Shape
from napari_egomotion.render.mosaic.layout import Layout
from napari_egomotion.render.mosaic.spans import outline_spans, rectangle_spans


class Tile(NamedTuple):
    """Rows and columns of the level whose whole shape is `within`."""

    within: Shape
    rows: range
    columns: range


class Footprint(NamedTuple):
    """The part of a tile around one frame: its place, its rays, and the frame's spans in it."""

    frame: int
    box: tuple[slice, slice]
    rays: tuple[np.ndarray, np.ndarray, np.ndarray]
    spans: np.ndarray


def pixel_grid(layout: Layout, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """The (x, y) of the level's first pixel, and the step to the next."""
    step = np.divide(layout.shape, tile.within)[::-1]
    return np.array(layout.origin[::-1]) + (step - 1) / 2, step


def _reach(layout: Layout, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """(N, 2) each: the first (column, row) of every frame in the tile, and the one past it."""
    start, step = pixel_grid(layout, tile)
    boxes = (layout.boxes - start) / step - (tile.columns.start, tile.rows.start)
    size = len(tile.columns), len(tile.rows)
    first, stop = np.ceil(boxes[:, 0] - 1e-3), np.floor(boxes[:, 1] + 1e-3) + 1
    return first.clip(0, size).astype(int), stop.clip(0, size).astype(int)


def touching(layout: Layout, tile: Tile) -> np.ndarray:
    first, stop = _reach(layout, tile)
    return np.flatnonzero((first < stop).all(axis=1))


def footprints(layout: Layout, tile: Tile, frames: np.ndarray) -> Iterator[Footprint]:
    (start, step), (first, stop) = pixel_grid(layout, tile), _reach(layout, tile)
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
            yield Footprint(int(k), (rows, columns), (a[columns], b[rows], c[columns]), spans)
