"""The compiled loops behind `resample`.

Pictures are contiguous (rows, columns, samples), the result starts as zeros, and the length of
the tuple `samples` is their number. Each row is first located in the source, in a loop that
vectorizes, and then gathered. Indices are unsigned, which spares the test for negative ones.
"""

import numpy as np
from numba import uintp

from napari_egomotion.geometry.jit import compiler
from napari_egomotion.render.vectors import mix

_compiled = compiler(fastmath={"contract"})


@_compiled
def _locate(
    matrix: np.ndarray, row: int, height: int, width: int, xs: np.ndarray, ys: np.ndarray
) -> None:
    """Where one row of the result lies in the source, with an x of -1 where it is outside."""
    x_step, y_step, depth_step = matrix[0, 0], matrix[1, 0], matrix[2, 0]
    x_start = matrix[0, 1] * row + matrix[0, 2]
    y_start = matrix[1, 1] * row + matrix[1, 2]
    depth_start = matrix[2, 1] * row + matrix[2, 2]
    for column in range(len(xs)):
        depth = depth_start + depth_step * column
        scale = 1 / depth
        x, y = (x_start + x_step * column) * scale, (y_start + y_step * column) * scale
        inside = (depth > 0) & (x >= -0.5) & (x < width - 0.5) & (y >= -0.5) & (y < height - 0.5)
        xs[column] = min(max(x, 0.0), width - 1.0) if inside else -1.0
        ys[column] = min(max(y, 0.0), height - 1.0) if inside else 0.0


@_compiled
def nearest(source: np.ndarray, matrix: np.ndarray, result: np.ndarray, samples: tuple) -> None:
    height, width = source.shape[:2]
    count, flat = len(samples), source.reshape(-1)
    xs, ys = np.empty(result.shape[1]), np.empty(result.shape[1])
    for row in range(len(result)):
        _locate(matrix, row, height, width, xs, ys)
        line = result[row].reshape(-1)
        for column in range(len(xs)):
            if xs[column] >= 0:
                start = (int(ys[column] + 0.5) * width + int(xs[column] + 0.5)) * count
                for sample in range(count):
                    line[uintp(column * count + sample)] = flat[uintp(start + sample)]


@_compiled
def interpolate(
    source: np.ndarray,
    matrix: np.ndarray,
    result: np.ndarray,
    samples: tuple,
    taps: tuple,
    limits: np.ndarray,
    floats: bool,
) -> None:
    """Linear with two `taps`, and Catmull-Rom with four, in the precision of `limits`."""
    height, width = source.shape[:2]
    count, side, columns = len(samples), len(taps), result.shape[1]
    flat, stride, before = source.reshape(-1), width * count, side // 2 - 1
    xs, ys, starts = np.empty(columns), np.empty(columns), np.empty(columns, np.int64)
    weights = np.empty((2 * side, columns), limits.dtype)
    # A row of a window is read as one vector, which may be up to twice as long.
    window, last = np.zeros((side + 1) * side * count, source.dtype), flat.size - 2 * side * count
    low, high = limits[0], limits[1]
    for row in range(len(result)):
        _locate(matrix, row, height, width, xs, ys)
        _weigh(xs, weights[:side])
        _weigh(ys, weights[side:])
        for column in range(columns):
            x, y = xs[column], ys[column]
            left, top = np.int32(x) - before, np.int32(y) - before
            start = top * stride + left * count
            whole = (left >= 0) & (top >= 0) & (left + side <= width)
            whole &= start + (side - 1) * stride <= last
            whole &= ((x > np.floor(x)) & (y > np.floor(y))) | (not floats)
            starts[column] = start if whole & (x >= 0) else -1
        line = result[row]
        for column in range(columns):
            if starts[column] >= 0:
                mix(flat, starts[column], stride, weights, column, low, high, line, samples, taps)
            elif xs[column] >= 0:
                _gather(source, xs[column], ys[column], side, window)
                mix(window, 0, side * count, weights, column, low, high, line, samples, taps)


@_compiled
def _weigh(positions: np.ndarray, weights: np.ndarray) -> None:
    first, second, third, last = weights[0], weights[1], weights[-2], weights[-1]
    if len(weights) == 2:
        for k in range(len(positions)):
            t = positions[k] - np.floor(positions[k])
            first[k], second[k] = 1 - t, t
        return
    for k in range(len(positions)):
        t = positions[k] - np.floor(positions[k])
        first[k], second[k] = t * (t * (1 - 0.5 * t) - 0.5), t * t * (1.5 * t - 2.5) + 1
        third[k], last[k] = t * (t * (2 - 1.5 * t) + 0.5), t * t * (0.5 * t - 0.5)


@_compiled
def _gather(source: np.ndarray, x: float, y: float, side: int, window: np.ndarray) -> None:
    """The pixels around a point, with the edge repeated.

    A neighbour without weight is not read, since it may be NaN.
    """
    height, width, count = source.shape
    for i in range(side):
        row = min(max(int(y) + (i + 1 - side // 2) * (y > int(y)), 0), height - 1)
        for j in range(side):
            column = min(max(int(x) + (j + 1 - side // 2) * (x > int(x)), 0), width - 1)
            for sample in range(count):
                window[(i * side + j) * count + sample] = source[row, column, sample]
