"""Compiled sampling of a level's cubic B-spline surface."""

import numpy as np

from napari_egomotion.solver.compiled.basics import kernel, step
from napari_egomotion.solver.engine import MARGIN

f32, u64 = np.float32, np.uint64
#: Points are handled in batches that stay in the first-level cache.
_BATCH = 128


@step
def _weights(t: float) -> tuple[float, float, float, float]:
    s = f32(1) - t
    first, last = s * s * s * f32(1 / 6), t * t * t * f32(1 / 6)
    return first, f32(2 / 3) - t * t + f32(3) * last, f32(2 / 3) - s * s + f32(3) * first, last


@step
def _slopes(t: float) -> tuple[float, float, float, float]:
    s = f32(1) - t
    half, more = f32(0.5), f32(1.5)
    return -half * s * s, t * (more * t - f32(2)), s * (f32(2) - more * s), half * t * t


@step
def _along(taps: np.ndarray, k: int, w: tuple[float, float, float, float]) -> float:
    return (
        w[0] * taps[k]
        + w[1] * taps[k + _BATCH]
        + w[2] * taps[k + 2 * _BATCH]
        + w[3] * taps[k + 3 * _BATCH]
    )


@step
def _blend(
    taps: np.ndarray,
    k: int,
    across: tuple[float, float, float, float],
    down: tuple[float, float, float, float],
) -> float:
    return (
        down[0] * _along(taps, k, across)
        + down[1] * _along(taps, k + 4 * _BATCH, across)
        + down[2] * _along(taps, k + 8 * _BATCH, across)
        + down[3] * _along(taps, k + 12 * _BATCH, across)
    )


@step
def sample_into(
    level: np.ndarray, matrix: np.ndarray, xs: np.ndarray, ys: np.ndarray, out: np.ndarray
) -> None:
    """Fill row 0 of `out` with values, and rows 1 and 2, if any, with gradients along (x, y).

    Only the fetching of pixels is scalar. The loops before and after it vectorize.
    """
    rows, columns = level.shape
    pixels = level.reshape(level.size)
    m0, m1, m2 = matrix[0, 0], matrix[0, 1], matrix[0, 2]
    m3, m4, m5 = matrix[1, 0], matrix[1, 1], matrix[1, 2]
    m6, m7, m8 = matrix[2, 0], matrix[2, 1], matrix[2, 2]
    corner = np.empty(_BATCH, np.int32)
    right, down = np.empty(_BATCH, f32), np.empty(_BATCH, f32)
    taps = np.empty(16 * _BATCH, f32)
    for start in range(0, len(xs), _BATCH):
        x, y = xs[start : start + _BATCH], ys[start : start + _BATCH]
        count = len(x)
        for k in range(count):
            depth = m6 * x[k] + m7 * y[k] + m8
            u, v = (m0 * x[k] + m1 * y[k] + m2) / depth, (m3 * x[k] + m4 * y[k] + m5) / depth
            seen = (depth > 0) & (u >= MARGIN - 1) & (v >= MARGIN - 1)
            seen &= (u < columns - MARGIN) & (v < rows - MARGIN)
            u, v = (u if seen else 1.0), (v if seen else 1.0)
            column, row = np.int32(u), np.int32(v)
            corner[k] = (row - 1) * columns + column - 1
            right[k], down[k] = (f32(u - column) if seen else f32(np.nan)), v - row
        for k in range(count):
            for i in range(4):
                for j in range(4):
                    taps[u64((4 * i + j) * _BATCH + k)] = pixels[u64(corner[k] + i * columns + j)]
        values = out[0, start:]
        for k in range(count):
            values[k] = _blend(taps, k, _weights(right[k]), _weights(down[k]))
        if len(out) == 1:
            continue
        along_x, along_y = out[1, start:], out[2, start:]
        for k in range(count):
            along_x[k] = _blend(taps, k, _slopes(right[k]), _weights(down[k]))
        for k in range(count):
            along_y[k] = _blend(taps, k, _weights(right[k]), _slopes(down[k]))
        for k in range(count):
            near = 1 / (m6 * x[k] + m7 * y[k] + m8)
            u, v = (m0 * x[k] + m1 * y[k] + m2) * near, (m3 * x[k] + m4 * y[k] + m5) * near
            du, dv = along_x[k] * near, along_y[k] * near
            along_x[k] = du * (m0 - u * m6) + dv * (m3 - v * m6)
            along_y[k] = du * (m1 - u * m7) + dv * (m4 - v * m7)


@kernel
def sample(level: np.ndarray, matrix: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    out = np.empty((1, len(x)), f32)
    sample_into(level, matrix, x, y, out)
    return out[0]
