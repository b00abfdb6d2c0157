"""The compiled loops behind `resample`.

Pictures are contiguous (rows, columns, samples), the result starts as zeros, and the length of
the tuple `samples` is their number. Each row is first located in the source, in a loop that
vectorizes, and then gathered. Positions are computed in the type `real`. A `bend` is
the fields of `Offsets`, or None, for which numba compiles none of its code.
"""

import numpy as np
from numba import uintp

from napari_egomotion.compiling.jit import compiler
from napari_egomotion.compiling.vectors import copy, mix

_compiled = compiler(fastmath={"contract"})
_inlined = compiler(fastmath={"contract"}, forceinline=True)


@_compiled
def _bent(bend: tuple, x: float, y: float) -> tuple[float, float]:
    grid, (left, top), (wide, tall) = bend
    u, v = (x - left) / wide, (y - top) / tall
    # These comparisons also put NaN on the table.
    u, v = min(u if u > 0 else 0.0, grid.shape[1] - 1), min(v if v > 0 else 0.0, grid.shape[0] - 1)
    j, i = min(int(u), grid.shape[1] - 2), min(int(v), grid.shape[0] - 2)
    u, v = u - j, v - i
    a, b, c, d = (1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v
    x += a * grid[i, j, 0] + b * grid[i, j + 1, 0] + c * grid[i + 1, j, 0]
    y += a * grid[i, j, 1] + b * grid[i, j + 1, 1] + c * grid[i + 1, j, 1]
    return x + d * grid[i + 1, j + 1, 0], y + d * grid[i + 1, j + 1, 1]


@_compiled
def _locate(
    matrix: np.ndarray,
    bend: tuple | None,
    row: int,
    shape: tuple,
    bias: float,
    pixels: np.ndarray,
    fractions: np.ndarray,
) -> None:
    """Where one row of the result lies in the source, plus `bias`. Outside, the column is -1."""
    real = fractions.dtype.type
    x_step, y_step, depth_step = real(matrix[0, 0]), real(matrix[1, 0]), real(matrix[2, 0])
    x_start = real(matrix[0, 1] * row + matrix[0, 2])
    y_start = real(matrix[1, 1] * row + matrix[1, 2])
    depth_start = real(matrix[2, 1] * row + matrix[2, 2])
    bottom, right, extra = real(shape[0] - 1), real(shape[1] - 1), real(bias)
    zero, half = real(0), real(0.5)
    lefts, tops, across, down = pixels[0], pixels[1], fractions[0], fractions[1]
    for column in range(len(lefts)):
        # Only 32-bit integers convert in vectors.
        k = real(np.int32(column))
        depth = depth_start + depth_step * k
        x, y = (x_start + x_step * k) / depth, (y_start + y_step * k) / depth
        if bend is not None:
            bent = _bent(bend, x, y)
            x, y = real(bent[0]), real(bent[1])
        inside = (depth > zero) & (x >= -half) & (x < right + half)
        inside &= (y >= -half) & (y < bottom + half)
        x, y = (x if x > zero else zero), (y if y > zero else zero)
        x, y = (x if x < right else right) + extra, (y if y < bottom else bottom) + extra
        left, top = np.int32(x), np.int32(y)
        lefts[column], tops[column] = (left if inside else np.int32(-1)), top
        across[column], down[column] = x - real(left), y - real(top)


@_compiled
def nearest(
    source: np.ndarray,
    matrix: np.ndarray,
    bend: tuple | None,
    result: np.ndarray,
    samples: tuple,
    real: np.dtype,
) -> None:
    count, flat, (_, width, _) = len(samples), source.reshape(-1), source.shape
    pixels = np.empty((2, result.shape[1]), np.int32)
    lefts, tops, unused = pixels[0], pixels[1], np.empty(pixels.shape, real)
    for row in range(len(result)):
        _locate(matrix, bend, row, source.shape, 0.5, pixels, unused)
        line = result[row]
        for column in range(len(lefts)):
            if lefts[column] >= 0:
                copy(flat, (tops[column] * width + lefts[column]) * count, line, column, samples)


@_compiled
def interpolate(
    source: np.ndarray,
    matrix: np.ndarray,
    bend: tuple | None,
    result: np.ndarray,
    samples: tuple,
    taps: tuple,
    limits: np.ndarray,
    floats: bool,
    real: np.dtype,
) -> None:
    """Linear with two `taps`, and Catmull-Rom with four, in the precision of `limits`."""
    height, width = source.shape[:2]
    count, side, columns = len(samples), len(taps), result.shape[1]
    flat, stride, before = source.reshape(-1), width * count, side // 2 - 1
    pixels, fractions = np.empty((2, columns), np.int32), np.empty((2, columns), real)
    lefts, tops, across, down = pixels[0], pixels[1], fractions[0], fractions[1]
    weights = np.empty((2 * side, columns), limits.dtype)
    # A row of a window is read as one vector, which may reach into the next row.
    window = np.zeros((side + 1) * side * count, source.dtype)
    starts = np.empty(side * side, np.intp)
    wide, tall = uintp(max(width - side + 1, 0)), uintp(max(height - side, 0))
    low, high = limits[0], limits[1]
    for row in range(len(result)):
        _locate(matrix, bend, row, source.shape, 0.0, pixels, fractions)
        _weigh(across, weights[:side])
        _weigh(down, weights[side:])
        line = result[row]
        for column in range(columns):
            left, top = lefts[column] - before, tops[column] - before
            between = not floats or (across[column] > 0 and down[column] > 0)
            if uintp(left) < wide and uintp(top) < tall and between:
                start = top * stride + left * count
                mix(flat, start, stride, weights, column, low, high, line, samples, taps)
            elif lefts[column] >= 0:
                _surround(source.shape, pixels, fractions, column, side, starts)
                for k in range(side * side):
                    copy(flat, starts[k], window, k, samples)
                mix(window, 0, side * count, weights, column, low, high, line, samples, taps)


@_compiled
def linear_counts(
    source: np.ndarray, matrix: np.ndarray, bend: tuple | None, result: np.ndarray, real: np.dtype
) -> None:
    """`interpolate` for grey integers, which fill a vector only across pixels of the result."""
    (_, width, _), columns, flat = source.shape, result.shape[1], source.reshape(-1)
    pixels, fractions = np.empty((2, columns), np.int32), np.empty((2, columns), real)
    lefts, tops, across, down = pixels[0], pixels[1], fractions[0], fractions[1]
    upper, lower = np.empty(2 * columns, source.dtype), np.empty(2 * columns, source.dtype)
    for row in range(len(result)):
        _locate(matrix, bend, row, source.shape, 0.0, pixels, fractions)
        for k in range(columns):
            start = tops[k] * width + lefts[k]
            if lefts[k] >= 0 and start + width + 1 < flat.size:
                copy(flat, start, upper, k, (0, 0))
                copy(flat, start + width, lower, k, (0, 0))
            else:
                # Past the last row and column the weights are zero.
                for step in range(2):
                    at, seen = start + step, lefts[k] >= 0
                    upper[2 * k + step] = flat[min(at, flat.size - 1)] if seen else 0
                    lower[2 * k + step] = flat[min(at + width, flat.size - 1)] if seen else 0
        line = result[row].reshape(-1)
        for k in range(columns):
            a, b = np.float32(upper[2 * k]), np.float32(upper[2 * k + 1])
            c, d = np.float32(lower[2 * k]), np.float32(lower[2 * k + 1])
            a, c = a + (b - a) * across[k], c + (d - c) * across[k]
            line[k] = np.int32(a + (c - a) * down[k] + np.float32(0.5))


@_compiled
def linear_colour(
    source: np.ndarray, matrix: np.ndarray, bend: tuple | None, result: np.ndarray, real: np.dtype
) -> None:
    """`linear_counts` for three bytes a pixel. Two neighbours are fetched as two words."""
    (_, width, _), columns, flat = source.shape, result.shape[1], source.reshape(-1)
    pixels, fractions = np.empty((2, columns), np.int32), np.empty((2, columns), real)
    lefts, tops, across, down = pixels[0], pixels[1], fractions[0], fractions[1]
    upper, lower = np.empty(8 * columns, np.uint8), np.empty(8 * columns, np.uint8)
    above, below, stride = upper.view(np.int32), lower.view(np.int32), 3 * width
    for row in range(len(result)):
        _locate(matrix, bend, row, source.shape, 0.0, pixels, fractions)
        for k in range(columns):
            start = tops[k] * stride + 3 * lefts[k]
            if lefts[k] >= 0 and start + stride + 8 <= flat.size:
                copy(flat, start, upper, k, (0, 0, 0, 0, 0, 0, 0, 0))
                copy(flat, start + stride, lower, k, (0, 0, 0, 0, 0, 0, 0, 0))
            elif lefts[k] < 0:
                above[2 * k] = above[2 * k + 1] = below[2 * k] = below[2 * k + 1] = 0
            else:
                for step in range(6):
                    upper[8 * k + step] = flat[min(start + step, flat.size - 1)]
                    lower[8 * k + step] = flat[min(start + stride + step, flat.size - 1)]
        line = result[row].reshape(-1)
        for k in range(columns):
            a, b, c, d = above[2 * k], above[2 * k + 1], below[2 * k], below[2 * k + 1]
            u, v = across[k], down[k]
            line[3 * k] = _between(a, a >> 24, c, c >> 24, u, v)
            line[3 * k + 1] = _between(a >> 8, b, c >> 8, d, u, v)
            line[3 * k + 2] = _between(a >> 16, b >> 8, c >> 16, d >> 8, u, v)


@_inlined
def _between(a: int, b: int, c: int, d: int, across: float, down: float) -> np.int32:
    """Among the lowest bytes of a square's four corners."""
    p, q = np.float32(np.int32(a & 255)), np.float32(np.int32(b & 255))
    r, s = np.float32(np.int32(c & 255)), np.float32(np.int32(d & 255))
    top, bottom = p + (q - p) * across, r + (s - r) * across
    return np.int32(top + (bottom - top) * down + np.float32(0.5))


@_compiled
def _weigh(fractions: np.ndarray, weights: np.ndarray) -> None:
    first, second, third, last = weights[0], weights[1], weights[-2], weights[-1]
    half, one, more, two = np.float32(0.5), np.float32(1), np.float32(1.5), np.float32(2)
    if len(weights) == 2:
        for k in range(len(fractions)):
            first[k], second[k] = one - fractions[k], fractions[k]
        return
    for k in range(len(fractions)):
        t = fractions[k]
        first[k], second[k] = (
            t * (t * (one - half * t) - half),
            t * t * (more * t - two - half) + one,
        )
        third[k], last[k] = t * (t * (two - more * t) + half), t * t * (half * t - half)


@_compiled
def _surround(
    shape: tuple, pixels: np.ndarray, fractions: np.ndarray, k: int, side: int, starts: np.ndarray
) -> None:
    """Where the pixels around point k begin in the flat source, with the edge repeated.

    A neighbour without weight is left out, since it may be NaN.
    """
    height, width, count = shape
    for i in range(side):
        row = min(max(pixels[1, k] + (i + 1 - side // 2) * (fractions[1, k] > 0), 0), height - 1)
        for j in range(side):
            step = (j + 1 - side // 2) * (fractions[0, k] > 0)
            column = min(max(pixels[0, k] + step, 0), width - 1)
            starts[i * side + j] = (row * width + column) * count
