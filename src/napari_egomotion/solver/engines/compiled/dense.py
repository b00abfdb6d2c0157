"""Compiled steps over every pixel of a stack of bands, in explicit vectors.

Rows are whole vectors long. Loads are unchecked, so each loop says why it stays within its array.
"""

import numpy as np
from numpy import float32 as f32

from napari_egomotion.compiling.vectors import LANES, fold, if_at_most, load, ramp, store
from napari_egomotion.solver.engines.compiled.basics import inline, kernel, step
from napari_egomotion.solver.engines.engine import BLOCK, LOW_PASS, MARGIN

_REACH = len(LOW_PASS) // 2
_TAPS = tuple(LOW_PASS[_REACH:].astype(f32))
#: Frames are blended in runs of so many pixels, whose running sums stay in the first-level cache.
_RUN = 256
#: A run of pixels reads its 4 × 4 taps as a shift would, while it strays by under this many pixels.
#: A cubic's piece is then read a little beyond its ends: an error of 0.3 % of a 4th difference.
_STRAY = 0.5


@kernel
def high_pass(image: np.ndarray, out: np.ndarray, left: int, top: int) -> None:
    rows, columns = image.shape
    line = np.zeros(columns + 2 * _REACH, f32)
    for y in range(rows):
        # The last vector of a row is moved back to end with it.
        for start in range(0, columns, LANES):
            x = min(start, columns - LANES)
            total = load(image, y * columns + x) * _TAPS[0]
            for k in range(1, _REACH + 1):
                above, below = max(y - k, k - y - 1), min(y + k, 2 * rows - 1 - y - k)
                both = load(image, above * columns + x) + load(image, below * columns + x)
                total = total + both * _TAPS[k]
            store(line, x + _REACH, total)
        for k in range(_REACH):
            line[_REACH - 1 - k] = line[_REACH + k]
            line[_REACH + columns + k] = line[_REACH + columns - 1 - k]
        for start in range(0, columns, LANES):
            x = min(start, columns - LANES)
            total = load(line, x + _REACH) * _TAPS[0]
            for k in range(1, _REACH + 1):
                total = total + (load(line, x + _REACH - k) + load(line, x + _REACH + k)) * _TAPS[k]
            store(out, (top + y) * out.shape[1] + left + x, load(image, y * columns + x) - total)


@step
def _sum_blocks(lines: np.ndarray, columns: int, block: int, out: np.ndarray, row: int) -> None:
    """From each field's sums for each column to those for each block, by halving in place."""
    for field in range(len(out)):
        start, length = field * lines.shape[1], columns
        while length * block > columns:
            length //= 2
            for x in range(0, length, LANES):
                both = fold(load(lines, start + 2 * x), load(lines, start + 2 * x + LANES))
                store(lines, start + x, both)
        for x in range(length):
            out[field, row, x] = lines[field, x]


@kernel
def energies(images: np.ndarray, block: int) -> np.ndarray:
    count, rows, columns = images.shape
    out = np.empty((2, count * rows // block, columns // block), f32)
    lines = np.zeros((2, columns + 2 * LANES), f32)
    for row in range(out.shape[1]):
        for x in range(0, columns, LANES):
            pixels = squares = ramp() * 0
            for y in range(row * block, (row + 1) * block):
                value = load(images, y * columns + x)
                pixels = pixels + if_at_most(value, value, 1, 0)
                squares = squares + if_at_most(value, value, value * value, 0)
            store(lines, x, pixels)
            store(lines, x + lines.shape[1], squares)
        _sum_blocks(lines, columns, block, out, row)
    return out.reshape(2, count, rows // block, columns // block)


@kernel
def modulate(images: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    count, rows, columns = images.shape
    tall, wide = gains.shape[1:]
    stretched = np.empty((tall, columns), f32)
    lefts, shares = np.empty(columns, np.uint64), np.empty(columns, f32)
    for x in range(columns):
        place = min(max((x + 0.5) * wide / columns - 0.5, 0.0), wide - 1.000001)
        lefts[x], shares[x] = int(place), place - int(place)
    for n in range(count):
        for row in range(tall):
            for x in range(columns):
                before, after = gains[n, row, lefts[x]], gains[n, row, lefts[x] + np.uint64(1)]
                stretched[row, x] = before + shares[x] * (after - before)
        for y in range(rows):
            place = min(max((y + 0.5) * tall / rows - 0.5, 0.0), tall - 1.000001)
            above, share, at = (
                int(place) * columns,
                f32(place - int(place)),
                (n * rows + y) * columns,
            )
            for x in range(0, columns, LANES):
                upper = load(stretched, above + x)
                gain = upper + (load(stretched, above + columns + x) - upper) * share
                store(out, at + x, load(images, at + x) * gain)


@inline
def _spline(t: f32) -> tuple[f32, f32, f32, f32]:
    """Six times the cubic B-spline's weights."""
    s = 1 - t
    ss, tt = s * s, t * t
    return ss * s, (t * 3 - 6) * tt + 4, (s * 3 - 6) * ss + 4, tt * t


@step
def _run_length(m: np.ndarray, rows: int, columns: int, most: int) -> int:
    """Along so many pixels of a row, a map strays from a shift by under `_STRAY`."""
    stray = 1e-9
    for corner in range(4):
        x, y = corner % 2 * columns, corner // 2 * rows
        w = m[2, 0] * x + m[2, 1] * y + m[2, 2]
        for k in range(2):
            slope = (m[k, 0] - m[2, 0] * (m[k, 0] * x + m[k, 1] * y + m[k, 2]) / w) / w
            stray += abs(slope - (k == 0)) / 4 if w > 0 else np.inf
    run = int(min(_STRAY / stray, most - 1)) + 1 if stray < 1 < most else 1
    return run - run % LANES * (run > LANES)


@inline
def _weighted(images: np.ndarray, k: int, stride: int, w: tuple[f32, f32, f32, f32]) -> f32:
    near = load(images, k) * w[0] + load(images, k + stride) * w[1]
    return near + load(images, k + 2 * stride) * w[2] + load(images, k + 3 * stride) * w[3]


@kernel
def warp(images: np.ndarray, matrices: np.ndarray, rows: int, columns: int) -> np.ndarray:
    count, tall, wide = images.shape
    # The last vector of a row may run into the next, which is written later.
    out = np.empty(count * rows * columns + LANES, f32)
    us, vs = np.empty(columns + 2 * LANES, f32), np.empty(columns + 2 * LANES, f32)
    first, right, bottom = MARGIN - 1, f32(wide - MARGIN - 1e-3), f32(tall - MARGIN - 1e-3)
    for n in range(count):
        m, run = matrices[n], _run_length(matrices[n], rows, columns, wide - LANES)
        ux, vx, wx = f32(m[0, 0]), f32(m[1, 0]), f32(m[2, 0])
        for y in range(rows):
            u0, v0 = f32(m[0, 1] * y + m[0, 2]), f32(m[1, 1] * y + m[1, 2])
            w0, at, xs = f32(m[2, 1] * y + m[2, 2]), (n * rows + y) * columns, ramp()
            for x in range(0, columns + LANES, LANES):
                near = if_at_most(1e-9, xs * wx + w0, 1 / (xs * wx + w0), np.nan)
                store(us, x, (xs * ux + u0) * near)
                store(vs, x, (xs * vx + v0) * near)
                xs = xs + LANES
            for start in range(0, columns, run):
                end = min(start + run, columns)
                half = (end - start) // 2
                u, v = us[np.uint64(start + half)], vs[np.uint64(start + half)]
                # With these bounds the taps of all lanes lie within the image, read as one line.
                if not (-half <= u < wide + half and 1.5 < v < tall - 2.5):
                    for x in range(start, end, LANES):
                        store(out, at + x, np.nan)
                    continue
                column, row = int(u + f32(half)) - 2 * half - start, max(int(v), first)
                row = min(row, tall - MARGIN - 1)
                places, corner = ramp() + (column + start), (n * tall + row - 1) * wide + column - 1
                is_inner = first < row < tall - MARGIN - 1
                for x in range(start, end, LANES):
                    across, down, k = load(us, x), load(vs, x), corner + x
                    (a, b, c, d), w = _spline(across - places), _spline(down - row)
                    total = (
                        _weighted(images, k, wide, w) * a + _weighted(images, k + 1, wide, w) * b
                    )
                    total = total + _weighted(images, k + 2, wide, w) * c
                    total = total + _weighted(images, k + 3, wide, w) * d
                    if not (is_inner and first < column + x < wide - MARGIN - LANES - 1):
                        total = if_at_most(across, right, total, np.nan)
                        total = if_at_most(first, across, total, np.nan)
                        total = if_at_most(down, bottom, total, np.nan)
                        total = if_at_most(first, down, total, np.nan)
                    store(out, at + x, total * (1 / 36))
                    places = places + LANES
    return out[:-LANES].reshape(count, rows, columns)


@kernel
def blur(images: np.ndarray) -> np.ndarray:
    count, rows, columns = images.shape
    out = np.empty(images.shape, f32)
    for row in range(count * rows):
        for x in range(0, columns, LANES):
            k, total, places = row * columns + x, ramp() * np.nan, ramp() + x
            # Without the first and the last rows, all taps lie within the array.
            if MARGIN - 1 <= row % rows < rows - MARGIN:
                total = _three(images, k - columns) + _three(images, k + columns)
                total = (total + _three(images, k) * 4) * (1 / 36)
                total = if_at_most(places, columns - MARGIN - 1, total, np.nan)
            store(out, k, if_at_most(MARGIN - 1, places, total, np.nan))
    return out


@inline
def _three(images: np.ndarray, k: int) -> f32:
    return load(images, k - 1) + load(images, k + 1) + load(images, k) * 4


@step
def _blend_evenly(
    frames: np.ndarray, weights: np.ndarray, least: np.ndarray, out: np.ndarray
) -> None:
    """Without decay, a template is the sum of all frames less the frame itself."""
    count, size = len(frames), frames.shape[1] * frames.shape[2]
    sums = np.zeros((2, size), f32)
    for n in range(count):
        for x in range(0, size, LANES):
            value = load(frames, n * size + x)
            store(sums, x, load(sums, x) + if_at_most(value, value, value * weights[n], 0))
            store(sums, size + x, load(sums, size + x) + if_at_most(value, value, weights[n], 0))
    for n in range(count):
        for x in range(0, size, LANES):
            value = load(frames, n * size + x)
            total = load(sums, x) - if_at_most(value, value, value * weights[n], 0)
            cover = load(sums, size + x) - if_at_most(value, value, weights[n], 0)
            store(out, n * size + x, if_at_most(least[n], cover, total / cover, np.nan))


@kernel
def blend(
    frames: np.ndarray, weights: np.ndarray, decay: float, floor: float, least: np.ndarray
) -> np.ndarray:
    count, size = len(frames), frames.shape[1] * frames.shape[2]
    out, covers = np.empty(frames.shape, f32), np.empty((count, _RUN), f32)
    # Beside one frame of great weight, the difference would be mostly rounding.
    if decay == 1 and weights.max() == 1:
        _blend_evenly(frames, weights, least / (1 + floor), out)
        return out
    # The sums of values and of weights: decaying with time, and whole.
    sums = np.empty((4, _RUN), f32)
    for start in range(0, size, _RUN):
        length = min(_RUN, size - start)
        for forward in (True, False):
            for x in range(0, 4 * _RUN, LANES):
                store(sums, x, 0)
            for turn in range(count):
                n = turn if forward else count - 1 - turn
                at = n * size + start
                for x in range(0, length, LANES):
                    near, near_cover = load(sums, x), load(sums, x + _RUN)
                    far, far_cover = load(sums, x + 2 * _RUN), load(sums, x + 3 * _RUN)
                    total, cover = near + far * floor, near_cover + far_cover * floor
                    if forward:
                        store(covers, n * _RUN + x, cover)
                    else:
                        cover = cover + load(covers, n * _RUN + x)
                        total = (total + load(out, at + x)) / cover
                        total = if_at_most(least[n], cover, total, np.nan)
                    store(out, at + x, total)
                    value = load(frames, at + x)
                    weight = if_at_most(value, value, weights[n], 0)
                    value = if_at_most(value, value, value * weights[n], 0)
                    store(sums, x, near * decay + value)
                    store(sums, x + _RUN, near_cover * decay + weight)
                    store(sums, x + 2 * _RUN, far + value)
                    store(sums, x + 3 * _RUN, far_cover + weight)
    return out


@inline
def _store_four(lines: np.ndarray, start: int, a: f32, b: f32, c: f32, d: f32) -> None:
    store(lines, start, a)
    store(lines, start + lines.shape[1], b)
    store(lines, start + 2 * lines.shape[1], c)
    store(lines, start + 3 * lines.shape[1], d)


@kernel
def moments(frames: np.ndarray, templates: np.ndarray, block: int, halo: int) -> np.ndarray:
    count, rows, columns = frames.shape
    tall, stride, line = (rows - 2 * halo) // block, 1 + (block > BLOCK), columns + 2 * LANES
    out, lines = np.empty((14, count * tall, columns // block), f32), np.zeros((14, line), f32)
    for row in range(count * tall):
        # The first and last rows are left out, so all four neighbours lie within the array.
        n, top = row // tall, halo + row % tall * block
        top, end = top + stride * (top == 0), min(top + block, rows - 1)
        for x in range(0, columns, LANES):
            places = ramp() + x
            inner = if_at_most(1, places, if_at_most(places, columns - 2, 0, np.nan), np.nan)
            ones = ff = tt = ft = xf = yf = xt = yt = xx = xy = yy = sxx = sxy = syy = ramp() * 0
            k, last = (n * rows + top) * columns + x, (n * rows + end) * columns
            while k < last:
                f, t = load(frames, k), load(templates, k)
                fx = load(frames, k + 1) - load(frames, k - 1)
                fy = load(frames, k + columns) - load(frames, k - columns)
                tx = load(templates, k + 1) - load(templates, k - 1)
                ty = load(templates, k + columns) - load(templates, k - columns)
                known = (f + t) + (fx + fy) + (tx + ty) + inner
                f, t = if_at_most(known, known, f, 0), if_at_most(known, known, t, 0)
                fx, fy = if_at_most(known, known, fx, 0), if_at_most(known, known, fy, 0)
                tx, ty = if_at_most(known, known, tx, 0), if_at_most(known, known, ty, 0)
                ones = ones + if_at_most(known, known, 1, 0)
                ff, tt, ft = ff + f * f, tt + t * t, ft + f * t
                xf, yf, xt, yt = xf + tx * f, yf + ty * f, xt + tx * t, yt + ty * t
                xx, xy, yy = xx + tx * tx, xy + tx * ty, yy + ty * ty
                sxx, sxy, syy = sxx + tx * fx, sxy + tx * fy + ty * fx, syy + ty * fy
                k += stride * columns
            # Each row stands for `stride` of them, and the differences span two pixels.
            one, half, quarter = f32(stride), f32(stride / 2), f32(stride / 4)
            _store_four(lines, x, ones * one, ff * one, tt * one, ft * one)
            _store_four(lines, x + 4 * line, xf * half, yf * half, xt * half, yt * half)
            _store_four(
                lines, x + 8 * line, xx * quarter, xy * quarter, yy * quarter, sxx * quarter
            )
            store(lines, x + 12 * line, sxy * (quarter / 2))
            store(lines, x + 13 * line, syy * quarter)
        _sum_blocks(lines, columns, block, out, row)
    return out.reshape(14, count, tall, columns // block)
