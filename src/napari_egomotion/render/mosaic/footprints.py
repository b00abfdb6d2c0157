"""A tile of a mosaic, and where each frame lies in it.

A frame covers runs of rows in each column: `spans` is (runs, 2, columns), with the first row of
each run and the row after its last.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_egomotion.compiling.jit import compiler
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.render.mosaic.layout import Layout

_compiled = compiler()
#: In pixels: forgives the rounding of matrices, as the canvas does.
_SLACK = 1e-6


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
            spans = _rectangle_spans(matrix, a[columns], c[columns], b_start, b_step, *where)
        else:
            outline = (layout.outlines[k] - start) / step
            spans = _outline_spans(outline, tile.columns[columns], tile.rows[rows])
        if spans.any():
            yield Footprint(int(k), (rows, columns), (a[columns], b[rows], c[columns]), spans)


def _outline_spans(outline: np.ndarray, columns: range, rows: range) -> np.ndarray:
    """Of a polygon, whose (x, y) are in the columns and rows of the whole level."""
    (x0, y0), (x1, y1) = outline.T, np.roll(outline, -1, axis=0).T
    x = np.arange(columns.start, columns.stop)
    column, side = np.nonzero((x0 <= x[:, None]) != (x1 <= x[:, None]))
    y = y0[side] + (x[column] - x0[side]) / (x1 - x0)[side] * (y1 - y0)[side]
    y = y[np.lexsort((y, column))]
    # Down a column, the outline is entered and left by turns.
    turn = np.arange(len(column)) - np.searchsorted(column, column)
    spans = np.zeros((turn.max(initial=0) // 2 + 1, 2, len(x)), np.int32)
    spans[turn // 2, turn % 2, column] = (np.ceil(y) - rows.start).clip(0, len(rows))
    return spans * (spans[:, :1] < spans[:, 1:])


@_compiled
def _rectangle_spans(
    matrix: np.ndarray,
    a: np.ndarray,
    c: np.ndarray,
    b_start: float,
    b_step: float,
    top: int,
    rows: int,
    height: int,
    width: int,
) -> np.ndarray:
    """Of a rectangle. A column of the tile is a straight line there, so it has one run.

    `b_start` is that of the mosaic's row 0, and `top` the tile's first row.
    """
    x, y, depth = matrix[0], matrix[1], matrix[2]
    edge = 0.5 + _SLACK
    sides = (
        x + edge * depth,
        y + edge * depth,
        (width - edge) * depth - x,
        (height - edge) * depth - y,
    )
    spans = np.zeros((1, 2, len(a)), np.int32)
    for column in range(len(a)):
        first, stop = float(top), float(top + rows)
        for side in sides:
            offset = side[0] * a[column] + side[1] * b_start + side[2] * c[column]
            slope = side[1] * b_step
            if slope > 0:
                first = max(first, np.ceil(-offset / slope))
            elif slope < 0:
                stop = min(stop, np.floor(-offset / slope) + 1)
            elif offset < 0:
                stop = first
        if first < stop:
            spans[0, 0, column], spans[0, 1, column] = first - top, stop - top
    return spans


@_compiled
def mark(spans: np.ndarray, steps: np.ndarray) -> None:
    """Count a frame in `steps`, whose running sum down each column is the coverage."""
    for run in spans:
        for column in range(run.shape[1]):
            steps[run[0, column], column] += 1
            steps[run[1, column], column] -= 1


@_compiled
def claim(run: np.ndarray, holes: np.ndarray, owners: np.ndarray, frame: int) -> bool:
    """Give a frame the holes that one of its runs covers, and say whether there were any.

    `holes` is (columns, rows + 1): the number of holes above each row.
    """
    found = False
    for column in range(run.shape[1]):
        first, stop, above = run[0, column], run[1, column], holes[column]
        taken = above[stop] - above[first]
        if taken:
            found = True
            for row in range(first, stop):
                if above[row + 1] > above[row]:
                    owners[row, column] = frame
            # As slices, these two loops would take numba seconds to compile.
            for row in range(first + 1, stop):
                above[row] = above[first]
            for row in range(stop, len(above)):
                above[row] -= taken
    return found
