"""The compiled loops behind `resample`.

Pictures are contiguous (rows, columns, samples), the result starts as zeros, and the length of
the tuple `samples` is their number. Each row is first located in the source, in a loop that
vectorizes, and then gathered. Indices are unsigned, which spares the test for negative ones.
"""

import numpy as np
from numba import njit, uintp

_compiled = njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})
_inlined = njit(inline="always")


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
def linear(
    source: np.ndarray, matrix: np.ndarray, result: np.ndarray, samples: tuple, rounding: float
) -> None:
    height, width = source.shape[:2]
    count, flat = len(samples), source.reshape(-1)
    xs, ys = np.empty(result.shape[1]), np.empty(result.shape[1])
    for row in range(len(result)):
        _locate(matrix, row, height, width, xs, ys)
        line = result[row].reshape(-1)
        for column in range(len(xs)):
            x, y = xs[column], ys[column]
            if x < 0:
                continue
            across, down = x - np.floor(x), y - np.floor(y)
            start = (int(y) * width + int(x)) * count
            # A neighbour without weight is not read: it may be NaN, or past the edge.
            right = count if across > 0 else 0
            below = width * count if down > 0 else 0
            for sample in range(count):
                at = start + sample
                upper = _between(flat, at, right, across)
                lower = _between(flat, at + below, right, across)
                line[uintp(column * count + sample)] = upper + (lower - upper) * down + rounding


@_inlined
def _between(flat: np.ndarray, at: int, step: int, share: float) -> float:
    first = np.float64(flat[uintp(at)])
    return first + (np.float64(flat[uintp(at + step)]) - first) * share


@_compiled
def linear_bytes(
    words: np.ndarray,
    height: int,
    width: int,
    matrix: np.ndarray,
    result: np.ndarray,
    samples: tuple,
) -> None:
    """`linear` for video, with up to four bytes a pixel: one read gets a pixel and the next.

    `words[i]` holds the source's eight bytes from byte i on, and goes on for one row of padding.
    """
    count, columns = len(samples), result.shape[1]
    xs, ys = np.empty(columns), np.empty(columns)
    upper, lower = np.empty(columns, np.uint64), np.empty(columns, np.uint64)
    for row in range(len(result)):
        _locate(matrix, row, height, width, xs, ys)
        for column in range(columns):
            if xs[column] < 0:
                upper[column] = lower[column] = 0
            else:
                start = (int(ys[column]) * width + int(xs[column])) * count
                upper[column] = words[uintp(start)]
                lower[column] = words[uintp(start + width * count)]
        _blend_words(upper, lower, xs, ys, result[row].reshape(-1), samples)


@_compiled
def _blend_words(
    upper: np.ndarray,
    lower: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    line: np.ndarray,
    samples: tuple,
) -> None:
    count = len(samples)
    for column in range(len(xs)):
        across = np.float32(xs[column] - np.floor(xs[column]))
        down = np.float32(ys[column] - np.floor(ys[column]))
        for sample in range(count):
            top = _between_bytes(upper[column], sample, count, across)
            bottom = _between_bytes(lower[column], sample, count, across)
            line[uintp(column * count + sample)] = np.int32(
                top + (bottom - top) * down + np.float32(0.5)
            )


@_inlined
def _between_bytes(word: np.uint64, at: int, step: int, share: np.float32) -> np.float32:
    first = np.float32(np.uint8(word >> 8 * at))
    return first + (np.float32(np.uint8(word >> 8 * (at + step))) - first) * share


@_compiled
def cubic(
    source: np.ndarray,
    matrix: np.ndarray,
    result: np.ndarray,
    samples: tuple,
    rounding: float,
    low: float,
    high: float,
) -> None:
    height, width = source.shape[:2]
    count, flat = len(samples), source.reshape(-1)
    xs, ys = np.empty(result.shape[1]), np.empty(result.shape[1])
    for row in range(len(result)):
        _locate(matrix, row, height, width, xs, ys)
        line = result[row].reshape(-1)
        for column in range(len(xs)):
            if xs[column] < 0:
                continue
            x_taps, x_weights = _catmull_rom(xs[column], width, count)
            y_taps, y_weights = _catmull_rom(ys[column], height, width * count)
            for sample in range(count):
                value = (
                    y_weights[0] * _weighted(flat, y_taps[0] + sample, x_taps, x_weights)
                    + y_weights[1] * _weighted(flat, y_taps[1] + sample, x_taps, x_weights)
                    + y_weights[2] * _weighted(flat, y_taps[2] + sample, x_taps, x_weights)
                    + y_weights[3] * _weighted(flat, y_taps[3] + sample, x_taps, x_weights)
                )
                # Written so that NaN stays NaN.
                value = low if value < low else high if value > high else value
                line[uintp(column * count + sample)] = value + rounding


@_compiled
def _catmull_rom(position: float, length: int, stride: int) -> tuple[tuple, tuple]:
    """The offsets and the weights of the four pixels around a position on one axis."""
    at, t = int(position), position - np.floor(position)
    step = 1 if t > 0 else 0
    taps = (
        max(at - step, 0) * stride,
        at * stride,
        (at + step) * stride,
        min(at + 2 * step, length - 1) * stride,
    )
    weights = (
        t * (t * (1 - 0.5 * t) - 0.5),
        t * t * (1.5 * t - 2.5) + 1,
        t * (t * (2 - 1.5 * t) + 0.5),
        t * t * (0.5 * t - 0.5),
    )
    return taps, weights


@_compiled
def _weighted(flat: np.ndarray, start: int, taps: tuple, weights: tuple) -> float:
    return (
        weights[0] * flat[uintp(start + taps[0])] + weights[1] * flat[uintp(start + taps[1])]
    ) + (weights[2] * flat[uintp(start + taps[2])] + weights[3] * flat[uintp(start + taps[3])])
