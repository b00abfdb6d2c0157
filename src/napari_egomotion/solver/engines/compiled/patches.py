"""Compiled tracking of small patches."""

import numpy as np

from napari_egomotion.solver.engines.compiled.basics import kernel, summing
from napari_egomotion.solver.engines.compiled.images import describe
from napari_egomotion.solver.engines.compiled.sampling import sample_into

f32 = np.float32


@summing
def _covariances(known: np.ndarray, values: np.ndarray) -> tuple[np.float32, ...]:
    """Over the pixels seen in both: their count, then ff, gg, fg, xx, xy, yy, xf, yf, xg and yg."""
    fs, xs, ys = known[2], known[3], known[4]
    count = sf = sg = sx = sy = f32(0)
    for k in range(len(values)):
        seen = fs[k] + values[k] == fs[k] + values[k]
        count += f32(1) if seen else f32(0)
        sf, sg = sf + (fs[k] if seen else f32(0)), sg + (values[k] if seen else f32(0))
        sx, sy = sx + (xs[k] if seen else f32(0)), sy + (ys[k] if seen else f32(0))
    sf, sg, sx, sy = sf / count, sg / count, sx / count, sy / count
    ff = gg = fg = xx = xy = yy = xf = yf = xg = yg = f32(0)
    for k in range(len(values)):
        seen = fs[k] + values[k] == fs[k] + values[k]
        f, g = (fs[k] - sf if seen else f32(0)), (values[k] - sg if seen else f32(0))
        x, y = (xs[k] - sx if seen else f32(0)), (ys[k] - sy if seen else f32(0))
        ff, gg, fg = ff + f * f, gg + g * g, fg + f * g
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
        xf, yf, xg, yg = xf + x * f, yf + y * f, xg + x * g, yg + y * g
    return count, ff, gg, fg, xx, xy, yy, xf, yf, xg, yg


@kernel
def track_patches(
    first: np.ndarray,
    second: np.ndarray,
    matrix: np.ndarray,
    centres: np.ndarray,
    shifts: np.ndarray,
    radius: int,
    iterations: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    side, total = 2 * radius + 1, len(centres)
    moved, information, correlation = np.zeros((total, 2)), np.zeros((total, 2, 2)), np.zeros(total)
    known, sampled = np.empty((5, side * side), f32), np.empty((1, side * side), f32)
    shifted = np.zeros((3, 3))
    for k in range(total):
        left, top = int(np.rint(centres[k, 0])) - radius, int(np.rint(centres[k, 1])) - radius
        size = np.int64(0)
        for y in range(max(top, 1), min(top + side, first.shape[0] - 1)):
            for x in range(max(left, 1), min(left + side, first.shape[1] - 1)):
                describe(first, y, x, known, size)
                size += 1
        dx, dy = shifts[k, 0], shifts[k, 1]
        for _ in range(iterations):
            for i in range(3):
                shifted[i, 0], shifted[i, 1] = matrix[i, 0], matrix[i, 1]
                shifted[i, 2] = matrix[i, 0] * dx + matrix[i, 1] * dy + matrix[i, 2]
            sample_into(second, shifted, known[0, :size], known[1, :size], sampled)
            count, ff, gg, fg, xx, xy, yy, xf, yf, xg, yg = _covariances(known, sampled[0, :size])
            if not (3 * count > side * side and min(min(ff, gg), xx + yy) > 1e-12 * count):
                correlation[k] = 0
                break
            gain = np.sqrt(np.float64(gg) / ff)
            a, b = xx + 1e-3 * (xx + yy), yy + 1e-3 * (xx + yy)
            u, v, determinant = xg / gain - xf, yg / gain - yf, a * b - np.float64(xy) * xy
            u, v = (b * u - xy * v) / determinant, (a * v - xy * u) / determinant
            length = np.sqrt(u * u + v * v)
            share = min(1.0, 2 / (length + 1e-30))
            dx, dy = dx - share * u, dy - share * v
            correlation[k] = fg / (gain * ff)
            precision = count / (20 * ff * (1.0001 - correlation[k]))
            information[k, 0, 0], information[k, 1, 1] = xx * precision, yy * precision
            information[k, 0, 1] = information[k, 1, 0] = xy * precision
            if not length > 0.02:
                break
        found = correlation[k] > 0.3
        moved[k, 0], moved[k, 1] = (dx if found else shifts[k, 0]), (dy if found else shifts[k, 1])
    return moved, information, correlation
