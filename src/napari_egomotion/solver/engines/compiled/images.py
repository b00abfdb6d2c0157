"""Compiled steps over whole images. Inner loops run along rows, so that they vectorize."""

import numpy as np

from napari_egomotion.solver.engines.compiled.basics import inline, kernel, ranked, step, summing
from napari_egomotion.solver.engines.engine import (
    MEDIAN_TO_VARIANCE,
    SIGMA,
    SPECK_NOISES,
    SPECK_RATIO,
)

f32 = np.float32
_TAPS = np.exp(-(np.arange(-2, 3) ** 2) / (2 * SIGMA**2))
_FAR, _NEAR, _MIDDLE = (_TAPS / _TAPS.sum()).astype(f32)[:3]


@kernel
def noise_level(image: np.ndarray) -> float:
    rows, columns = image.shape
    stride = max(1, int(np.sqrt(image.size / 1000))) | 1
    squares = np.empty((rows // stride + 1) * (columns // stride + 1), f32)
    count = np.int64(0)
    for y in range(0, rows - 1, stride):
        for x in range(0, columns - 1, stride):
            mixed = (image[y + 1, x + 1] - image[y, x + 1]) - (image[y + 1, x] - image[y, x])
            squares[count] = mixed * mixed / 4
            count += abs(mixed) < np.inf
    return np.sqrt(MEDIAN_TO_VARIANCE * ranked(squares, count, count // 2))


@inline
def _lesser(a: float, b: float) -> float:
    return a if a < b else b


@inline
def _greater(a: float, b: float) -> float:
    return a if a > b else b


@inline
def _extremes(a: float, b: float, c: float, d: float) -> tuple[float, float, float, float]:
    """Four values in order."""
    a, b, c, d = _lesser(a, b), _greater(a, b), _lesser(c, d), _greater(c, d)
    a, c, b, d = _lesser(a, c), _greater(a, c), _lesser(b, d), _greater(b, d)
    return a, _lesser(b, c), _greater(b, c), d


@step
def _despeckle_row(image: np.ndarray, y: int, limit: float, clean: np.ndarray) -> int:
    rows, columns = image.shape
    above, here, below = image[max(y - 1, 0)], image[y], image[min(y + 1, rows - 1)]
    clean[0], clean[columns - 1] = here[0], here[columns - 1]
    threshold, count = f32(limit if 0 < y < rows - 1 else np.inf), np.int32(0)
    for x in range(columns - 2):
        a0, a1, a2, a3 = _extremes(above[x], above[x + 1], above[x + 2], here[x])
        b0, b1, b2, b3 = _extremes(below[x], below[x + 1], below[x + 2], here[x + 2])
        low = _lesser(_greater(a0, b0), _lesser(a1, b1))
        high = _greater(_lesser(a3, b3), _greater(a2, b2))
        value = here[x + 1]
        speck = _greater(value - high, low - value) > threshold + f32(SPECK_RATIO) * (high - low)
        clean[x + 1] = (low + high) * f32(0.5) if speck else value
        count = np.int32(count + np.int32(speck))
    return int(count)


@kernel
def despeckle(image: np.ndarray, threshold: float) -> tuple[np.ndarray, int]:
    out, count = np.empty(image.shape, f32), 0
    for y in range(len(image)):
        count += _despeckle_row(image, y, threshold, out[y])
    return out, count


@kernel
def _blur(image: np.ndarray, out: np.ndarray, threshold: float) -> int:
    """Blur into `out`, after halving if that is smaller, or despeckling by a finite threshold.

    Only five rows are held in between, so they stay in the cache, and `out` may be `image`.
    """
    rows, columns = out.shape
    recent, line, count = np.empty((5, columns), f32), np.empty(columns + 4, f32), 0
    for y in range(-2, rows):
        ahead = y + 2
        new = recent[ahead % 5]
        if ahead < rows and rows < len(image):
            a, b = image[2 * ahead], image[2 * ahead + 1]
            for x in range(columns):
                new[x] = f32(0.25) * (a[2 * x] + a[2 * x + 1] + b[2 * x] + b[2 * x + 1])
        elif ahead < rows and threshold < np.inf:
            count += _despeckle_row(image, ahead, threshold, new)
        elif ahead < rows:
            a = image[ahead]
            for x in range(columns):
                new[x] = a[x]
        if y < 0:
            continue
        a, b, c = recent[max(y - 2, 0) % 5], recent[max(y - 1, 0) % 5], recent[y % 5]
        d, e = recent[min(y + 1, rows - 1) % 5], recent[min(y + 2, rows - 1) % 5]
        for x in range(columns):
            line[x + 2] = _FAR * (a[x] + e[x]) + _NEAR * (b[x] + d[x]) + _MIDDLE * c[x]
        line[0] = line[1] = line[2]
        line[columns + 3] = line[columns + 2] = line[columns + 1]
        row = out[y]
        for x in range(columns):
            far, near = line[x] + line[x + 4], line[x + 1] + line[x + 3]
            row[x] = _FAR * far + _NEAR * near + _MIDDLE * line[x + 2]
    return count


def pyramid(image: np.ndarray, count: int) -> list[np.ndarray]:
    rows, columns = image.shape
    levels = [np.empty((rows >> k, columns >> k), f32) for k in range(count)]
    for finer, level in zip([image, *levels], levels, strict=False):
        _blur(finer, level, np.inf)
    return levels


def prepare(
    image: np.ndarray, least: float, count: int
) -> tuple[list[np.ndarray], float, int, np.ndarray]:
    # One call for all levels: each return to Python waits for the interpreter's lock.
    room, roughnesses = np.empty(image.size // 3, f32), np.empty(count)
    noise, specks = _prepare(image, least, room, roughnesses)
    levels, start = [image], 0
    for k in range(1, count):
        rows, columns = image.shape[0] >> k, image.shape[1] >> k
        levels.append(room[start : start + rows * columns].reshape(rows, columns))
        start += rows * columns
    return levels, noise, specks, roughnesses


@kernel
def _prepare(
    level: np.ndarray, least: float, room: np.ndarray, roughnesses: np.ndarray
) -> tuple[float, int]:
    noise = noise_level(level)
    specks = _blur(level, level, max(SPECK_NOISES * noise, least))
    roughnesses[0] = roughness(level)
    for k in range(1, len(roughnesses)):
        rows, columns = level.shape[0] // 2, level.shape[1] // 2
        finer, level = level, room[: rows * columns].reshape(rows, columns)
        room = room[rows * columns :]
        _blur(finer, level, np.inf)
        roughnesses[k] = roughness(level)
    return noise, specks


@summing
def _bends(above: np.ndarray, here: np.ndarray, below: np.ndarray) -> tuple[float, float]:
    squares = known = f32(0)
    for x in range(len(here) - 4):
        bend = above[x + 2] + below[x + 2] + here[x + 1] + here[x + 3] - f32(4) * here[x + 2]
        squares += bend * bend if bend == bend else f32(0)
        known += f32(1) if bend == bend else f32(0)
    return float(squares), float(known)


@kernel
def roughness(level: np.ndarray) -> float:
    total = count = 0.0
    for y in range(2, len(level) - 2, max(1, len(level) // 32)):
        squares, known = _bends(level[y - 1], level[y], level[y + 1])
        total, count = total + squares, count + known
    return total / max(count, 1.0)


@inline
def describe(level: np.ndarray, y: int, x: int, table: np.ndarray, k: int) -> None:
    """Write the spline's value and gradient at a pixel into column k."""
    a, b, c = level[y - 1, x - 1], level[y - 1, x], level[y - 1, x + 1]
    d, e, f = level[y, x - 1], level[y, x], level[y, x + 1]
    g, h, i = level[y + 1, x - 1], level[y + 1, x], level[y + 1, x + 1]
    table[0, k], table[1, k], four = x, y, f32(4)
    table[2, k] = (a + c + g + i + four * (b + d + f + h + four * e)) * f32(1 / 36)
    table[3, k] = ((c - a) + four * (f - d) + (i - g)) * f32(1 / 12)
    table[4, k] = ((g - a) + four * (h - b) + (i - c)) * f32(1 / 12)


@step
def _steepest_in_columns(
    level: np.ndarray, top: int, bottom: int, steepest: np.ndarray, where: np.ndarray
) -> None:
    """For a band of rows: each column's steepest gradient and its row. Entry x is column x + 1."""
    for x in range(len(steepest)):
        steepest[x] = 0
    for y in range(top, bottom):
        above, here, below = level[y - 1], level[y], level[y + 1]
        for x in range(len(steepest)):
            across, down = here[x + 2] - here[x], below[x + 1] - above[x + 1]
            steepness, old, row = across * across + down * down, steepest[x], where[x]
            where[x] = np.int32(y) if steepness > old else row
            steepest[x] = steepness if steepness > old else old


@kernel
def strongest(
    level: np.ndarray, rows: np.ndarray, columns: np.ndarray, stride: int, keep: float, steep: float
) -> tuple[np.ndarray, np.ndarray]:
    across, down = len(columns) - 1, len(rows) - 1
    tall = wide = 0
    for i in range(down):
        tall = max(tall, (rows[i + 1] - rows[i]) // stride + 1)
    for j in range(across):
        wide = max(wide, (columns[j + 1] - columns[j]) // stride + 1)
    steepest = np.empty((tall, level.shape[1] - 2), f32)
    where = np.empty((tall, level.shape[1] - 2), np.int32)
    strengths, scratch = np.empty(tall * wide, f32), np.empty(tall * wide, f32)
    found = np.empty((2, tall * wide), np.int64)
    table = np.empty((5, across * down * tall * wide), f32)
    starts = np.zeros(across * down + 1, np.int64)
    total = np.int64(0)
    for i in range(down):
        bands = (rows[i + 1] - rows[i] + stride - 1) // stride
        for band in range(bands):
            top = rows[i] + band * stride
            _steepest_in_columns(
                level, top, min(top + stride, rows[i + 1]), steepest[band], where[band]
            )
        for j in range(across):
            count = np.int64(0)
            for band in range(bands):
                for left in range(columns[j], columns[j + 1], stride):
                    best, strength = left, f32(0)
                    for x in range(left, min(left + stride, columns[j + 1])):
                        value = steepest[band, np.uint64(x - 1)]
                        best = x if value > strength else best
                        strength = value if value > strength else strength
                    y, x = where[band, np.uint64(best - 1)], best
                    found[0, count], found[1, count] = y, x
                    strengths[count] = scratch[count] = strength
                    # The differences have already met a hole beside the pixel.
                    if strength > 0:
                        rest = level[y - 1, x - 1] + level[y - 1, x + 1] + level[y, x]
                        count += abs(rest + level[y + 1, x - 1] + level[y + 1, x + 1]) < np.inf
            # The differences here span two pixels.
            least = min(ranked(scratch, count, int(count * (1 - keep))), 4 * steep)
            for k in range(count):
                if strengths[k] >= least:
                    describe(level, found[0, k], found[1, k], table, total)
                    total += 1
            starts[i * across + j + 1] = total
    return table[:, :total], starts
