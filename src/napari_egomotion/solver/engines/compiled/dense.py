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
#: The lanes of a vector share their 4 × 4 taps' places while they stray by under this many pixels.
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


@kernel
def warp(images: np.ndarray, matrices: np.ndarray, rows: int, columns: int) -> np.ndarray:
    count, tall, wide = images.shape
    # The last vector of a row may run into the next, which is written later.
    out = np.empty(count * rows * columns + LANES, f32)
    us, vs = np.empty(columns + 2 * LANES, f32), np.empty(columns + 2 * LANES, f32)
    first, right, bottom = MARGIN - 1, wide - MARGIN - 1e-3, tall - MARGIN - 1e-3
    for n in range(count):
        m = matrices[n]
        ux, vx, wx = f32(m[0, 0]), f32(m[1, 0]), f32(m[2, 0])
        for y in range(rows):
            u0, v0 = f32(m[0, 1] * y + m[0, 2]), f32(m[1, 1] * y + m[1, 2])
            w0, at = f32(m[2, 1] * y + m[2, 2]), (n * rows + y) * columns
            for x in range(0, columns + LANES, LANES):
                xs = ramp() + x
                near = if_at_most(1e-9, xs * wx + w0, 1 / (xs * wx + w0), np.nan)
                store(us, x, (xs * ux + u0) * near)
                store(vs, x, (xs * vx + v0) * near)
            stray = f32(1e-9)
            for x in (0, columns):
                stray += abs(us[x + 1] - us[x] - 1) + abs(vs[x + 1] - vs[x])
            run = int(min(2 * _STRAY / stray, LANES - 1)) + 1 if stray < 1 else 1
            half = run // 2
            for x in range(0, columns, run):
                u, v = us[np.uint64(x + half)], vs[np.uint64(x + half)]
                # With these bounds the taps of all lanes lie within the image, read as one line.
                if not (-half <= u < wide + half and 1.5 < v < tall - 2.5):
                    store(out, at + x, np.nan)
                    continue
                column, row = int(u + f32(LANES)) - LANES - half, max(int(v), first)
                row = min(row, tall - MARGIN - 1)
                across, down = load(us, x), load(vs, x)
                a, b, c, d = _spline(across - (ramp() + column))
                total, k = ramp() * 0, (n * tall + row - 1) * wide + column - 1
                for weight in _spline(down - row):
                    line = load(images, k) * a + load(images, k + 1) * b
                    line = line + load(images, k + 2) * c + load(images, k + 3) * d
                    total, k = total + line * weight, k + wide
                if not (first < row < tall - MARGIN - 1 and first < column < right - LANES - 1):
                    total = if_at_most(
                        first, across, if_at_most(across, right, total, np.nan), np.nan
                    )
                    total = if_at_most(first, down, if_at_most(down, bottom, total, np.nan), np.nan)
                store(out, at + x, total * (1 / 36))
    return out[:-LANES].reshape(count, rows, columns)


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
