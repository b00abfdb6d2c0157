"""Compiled sampling of a level's cubic B-spline surface."""

import numpy as np
from numpy import float32 as f32

from napari_egomotion.compiling.vectors import mix_rows
from napari_egomotion.solver.engines.compiled.basics import inline, kernel, step
from napari_egomotion.solver.engines.engine import MARGIN

#: Points are handled in batches that stay in the first-level cache.
_BATCH = 128
_Four = tuple[f32, f32, f32, f32]


@inline
def _weights(t: f32) -> _Four:
    s = f32(1) - t
    first, last = s * s * s * f32(1 / 6), t * t * t * f32(1 / 6)
    return first, f32(2 / 3) - t * t + f32(3) * last, f32(2 / 3) - s * s + f32(3) * first, last


@inline
def _slopes(t: f32) -> _Four:
    s = f32(1) - t
    half, more = f32(0.5), f32(1.5)
    return -half * s * s, t * (more * t - f32(2)), s * (f32(2) - more * s), half * t * t


@inline
def _across(mixed: np.ndarray, k: int, w: _Four) -> f32:
    at = 4 * k
    return w[0] * mixed[at] + w[1] * mixed[at + 1] + w[2] * mixed[at + 2] + w[3] * mixed[at + 3]


@inline
def _put(table: np.ndarray, k: int, w: _Four) -> None:
    table[k], table[k + _BATCH], table[k + 2 * _BATCH], table[k + 3 * _BATCH] = w


@step
def _mix(
    level: np.ndarray, corners: np.ndarray, count: int, w: np.ndarray, mixed: np.ndarray
) -> None:
    for k in range(count):
        weights = w[k], w[k + _BATCH], w[k + 2 * _BATCH], w[k + 3 * _BATCH]
        mix_rows(level, np.int64(corners[k]), level.shape[1], weights, mixed, k)


@step
def sample_into(
    level: np.ndarray, matrix: np.ndarray, xs: np.ndarray, ys: np.ndarray, out: np.ndarray
) -> None:
    """Fill row 0 of `out` with values, and rows 1 and 2, if any, with gradients along (x, y)."""
    rows, columns = level.shape
    m0, m1, m2 = f32(matrix[0, 0]), f32(matrix[0, 1]), f32(matrix[0, 2])
    m3, m4, m5 = f32(matrix[1, 0]), f32(matrix[1, 1]), f32(matrix[1, 2])
    m6, m7, m8 = f32(matrix[2, 0]), f32(matrix[2, 1]), f32(matrix[2, 2])
    first, wide, tall = f32(MARGIN - 1), f32(columns - MARGIN), f32(rows - MARGIN)
    corners = np.empty(_BATCH, np.int32)
    right, down = np.empty(_BATCH, f32), np.empty(_BATCH, f32)
    weights, mixed = np.empty(4 * _BATCH, f32), np.empty(4 * _BATCH, f32)
    for start in range(0, len(xs), _BATCH):
        x, y = xs[start : start + _BATCH], ys[start : start + _BATCH]
        count, values = len(x), out[0, start:]
        for k in range(count):
            depth = m6 * x[k] + m7 * y[k] + m8
            u, v = (m0 * x[k] + m1 * y[k] + m2) / depth, (m3 * x[k] + m4 * y[k] + m5) / depth
            seen = (depth > 0) & (u >= first) & (v >= first) & (u < wide) & (v < tall)
            u, v = (u if seen else f32(1)), (v if seen else f32(1))
            column, row = np.int32(u), np.int32(v)
            corners[k] = (row - 1) * columns + column - 1
            right[k], down[k] = (u - f32(column) if seen else f32(np.nan)), v - f32(row)
        for k in range(count):
            _put(weights, k, _weights(down[k]))
        _mix(level, corners, count, weights, mixed)
        for k in range(count):
            values[k] = _across(mixed, k, _weights(right[k]))
        if len(out) == 1:
            continue
        along_x, along_y = out[1, start:], out[2, start:]
        for k in range(count):
            along_x[k] = _across(mixed, k, _slopes(right[k]))
        for k in range(count):
            _put(weights, k, _slopes(down[k]))
        _mix(level, corners, count, weights, mixed)
        for k in range(count):
            along_y[k] = _across(mixed, k, _weights(right[k]))
        for k in range(count):
            near = f32(1) / (m6 * x[k] + m7 * y[k] + m8)
            u, v = (m0 * x[k] + m1 * y[k] + m2) * near, (m3 * x[k] + m4 * y[k] + m5) * near
            du, dv = along_x[k] * near, along_y[k] * near
            along_x[k] = du * (m0 - u * m6) + dv * (m3 - v * m6)
            along_y[k] = du * (m1 - u * m7) + dv * (m4 - v * m7)


@kernel
def sample(level: np.ndarray, matrix: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    out = np.empty((1, len(x)), f32)
    sample_into(level, matrix, x, y, out)
    return out[0]
