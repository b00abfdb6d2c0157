"""The compiled loops that draw a tile.

A tile's pixel (row, column) is the ray (a[column], b[row], c[column]), and a matrix maps it to a
frame. Each column of the tile is a straight line there, so the frame covers one run of its rows:
`spans` is (2, columns), with the first row of each run and the row after its last.
"""

import numpy as np
from numba import njit, uintp

from napari_egomotion.compiling.jit import compiler

_compiled = compiler()
_inlined = njit(inline="always")
#: In pixels: forgives the rounding of matrices, as the canvas does.
_SLACK = 1e-6
#: A score falls to zero over this share of the way from a frame's centre to its edge.
_TAPER = 0.25


@_compiled
def find_spans(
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
    """`b_start` is that of the mosaic's row 0, and `top` the tile's first row."""
    x, y, depth = matrix[0], matrix[1], matrix[2]
    edge = 0.5 + _SLACK
    sides = (
        x + edge * depth,
        y + edge * depth,
        (width - edge) * depth - x,
        (height - edge) * depth - y,
    )
    spans = np.zeros((2, len(a)), np.int32)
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
            spans[0, column], spans[1, column] = first - top, stop - top
    return spans


@_compiled
def mark(spans: np.ndarray, steps: np.ndarray) -> None:
    """Count a frame in `steps`, whose running sum down each column is the coverage."""
    for column in range(spans.shape[1]):
        steps[spans[0, column], column] += 1
        steps[spans[1, column], column] -= 1


@_compiled
def claim(spans: np.ndarray, holes: np.ndarray, owners: np.ndarray, frame: int) -> bool:
    """Give a frame the holes that it covers, and say whether there were any.

    `holes` is (columns, rows + 1): the number of holes above each row.
    """
    found = False
    for column in range(spans.shape[1]):
        first, stop, above = spans[0, column], spans[1, column], holes[column]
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


@_compiled
def score(
    matrix: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    spans: np.ndarray,
    across: float,
    tapered: bool,
    scores: np.ndarray,
) -> None:
    """How near each pixel is to the frame's centre: up to about 1, and 0 outside the frame.

    `matrix` maps to a frame that spans -1 to 1 both ways. `across` is the share of its squared
    diagonal that is due to its width.
    """
    one, least, taper = np.float32(1), np.float32(1e-4), np.float32(1 / _TAPER)
    wide, tall, peak = np.float32(across), np.float32(1 - across), np.float32(1.02)
    us = matrix[0, 0] * a + matrix[0, 2] * c
    vs = matrix[1, 0] * a + matrix[1, 2] * c
    depths = matrix[2, 0] * a + matrix[2, 2] * c
    first, stop = spans[0], spans[1]
    for row in range(len(b)):
        line = scores[row]
        du, dv, deeper = matrix[0, 1] * b[row], matrix[1, 1] * b[row], matrix[2, 1] * b[row]
        for column in range(len(a)):
            scale = one / np.float32(depths[column] + deeper)
            u = abs(np.float32(us[column] + du) * scale)
            v = abs(np.float32(vs[column] + dv) * scale)
            value = peak - np.sqrt(wide * u * u + tall * v * v)
            if tapered:
                value *= max(min((one - u) * taper, one), least)
                value *= max(min((one - v) * taper, one), least)
            inside = (first[column] <= row) & (row < stop[column])
            line[column] = value if inside else np.float32(0)


@_compiled
def lead(scores: np.ndarray, best: np.ndarray, leaders: np.ndarray, number: int) -> None:
    """Keep the best score of each pixel, and whose it is. A tie goes to the earlier frame."""
    for row in range(scores.shape[0]):
        for column in range(scores.shape[1]):
            if scores[row, column] > best[row, column]:
                best[row, column], leaders[row, column] = scores[row, column], number


@_compiled
def feather(scores: np.ndarray, best: np.ndarray, leaders: np.ndarray, seams: np.ndarray) -> None:
    """Turn scores into weights, positive within a share `seams[leader]` of the best score."""
    for row in range(scores.shape[0]):
        for column in range(scores.shape[1]):
            if scores[row, column] > 0:
                behind = best[row, column] - scores[row, column]
                scores[row, column] = best[row, column] - behind / seams[leaders[row, column]]


@_compiled
def add(
    picture: np.ndarray,
    matrix: np.ndarray,
    gains: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    corner: tuple[int, int],
    samples: tuple,
) -> None:
    """Add the weighted picture to `sums` from the (row, column) `corner` on.

    The extra last sample of `sums` gathers the weights. Given a slice of it, numba would compile
    once for a contiguous one and again for the others.

    `gains` is a coarse grid over the picture, or empty. A pixel with a NaN is passed over. The
    length of `samples` is known at compile time, which unrolls their loop.
    """
    height, width = picture.shape[:2]
    count, flat, factors = len(samples), picture.reshape(-1), gains.reshape(-1)
    high, wide = gains.shape[:2]
    values = np.empty(count)
    for row in range(len(b)):
        line = sums[corner[0] + row, corner[1] :]
        for column in range(len(a)):
            weight = weights[row, column]
            if weight <= 0:
                continue
            ray = a[column], b[row], c[column]
            scale = 1 / _dot(matrix, 2, ray)
            x, y = _dot(matrix, 0, ray) * scale, _dot(matrix, 1, ray) * scale
            cell, known = _cell(x, y, height, width, count), True
            for sample in range(count):
                values[sample] = _linear(flat, cell, sample)
                known &= not np.isnan(values[sample])
            if not known:
                continue
            if high:
                x, y = (x + 0.5) * (wide / width) - 0.5, (y + 0.5) * (high / height) - 0.5
                cell = _cell(x, y, high, wide, count)
                for sample in range(count):
                    values[sample] *= _linear(factors, cell, sample)
            for sample in range(count):
                line[column, sample] += weight * values[sample]
            line[column, count] += weight


@_inlined
def _dot(matrix: np.ndarray, row: int, ray: tuple) -> float:
    return matrix[row, 0] * ray[0] + matrix[row, 1] * ray[1] + matrix[row, 2] * ray[2]


@_inlined
def _cell(x: float, y: float, height: int, width: int, count: int) -> tuple:
    x, y = min(x, width - 1.0) if x > 0 else 0.0, min(y, height - 1.0) if y > 0 else 0.0
    across, down = x - int(x), y - int(y)
    # A neighbour without weight is not read: it may be NaN, or past the edge.
    right, below = count if across > 0 else 0, width * count if down > 0 else 0
    return (int(y) * width + int(x)) * count, right, below, across, down


@_inlined
def _linear(flat: np.ndarray, cell: tuple, sample: int) -> float:
    start, right, below, across, down = cell
    at = start + sample
    upper, lower = np.float64(flat[uintp(at)]), np.float64(flat[uintp(at + below)])
    upper += (np.float64(flat[uintp(at + right)]) - upper) * across
    lower += (np.float64(flat[uintp(at + below + right)]) - lower) * across
    return upper + (lower - upper) * down


@_compiled
def medians(layers: np.ndarray, sums: np.ndarray) -> None:
    """Put the median of `layers`, each made by `add` with weights of 1, into `sums`."""
    count = sums.shape[2] - 1
    ranked = np.empty((count, len(layers)))
    for row in range(sums.shape[0]):
        for column in range(sums.shape[1]):
            seen = 0
            for layer in range(len(layers)):
                if layers[layer, row, column, count] > 0:
                    for sample in range(count):
                        value, place = layers[layer, row, column, sample], seen
                        while place and ranked[sample, place - 1] > value:
                            ranked[sample, place] = ranked[sample, place - 1]
                            place -= 1
                        ranked[sample, place] = value
                    seen += 1
            if seen:
                for sample in range(count):
                    middle = ranked[sample, (seen - 1) // 2] + ranked[sample, seen // 2]
                    sums[row, column, sample] = middle / 2
                sums[row, column, count] = 1


@_compiled
def divide(sums: np.ndarray, result: np.ndarray, rounding: float, top: float) -> None:
    """The weighted means, up to `top`. Pixels without weight are left as they are."""
    count = result.shape[2]
    for row in range(result.shape[0]):
        for column in range(result.shape[1]):
            weight = np.float64(sums[row, column, count])
            if weight > 0:
                for sample in range(count):
                    mean = sums[row, column, sample] / weight
                    result[row, column, sample] = min(mean + rounding, top)


@_compiled
def halve(picture: np.ndarray, rounding: float, samples: tuple) -> np.ndarray:
    """The mean of each 2 × 2 pixels. An odd last row or column is repeated."""
    height, width, count = picture.shape[0], picture.shape[1], len(samples)
    result = np.empty(((height + 1) // 2, (width + 1) // 2, count), picture.dtype)
    for row in range(len(result)):
        upper, line = picture[2 * row].reshape(-1), result[row].reshape(-1)
        lower = picture[min(2 * row + 1, height - 1)].reshape(-1)
        for column in range(result.shape[1]):
            for sample in range(count):
                left = uintp(2 * column * count + sample)
                right = uintp(min(2 * column + 1, width - 1) * count + sample)
                total = np.float64(upper[left]) + upper[right] + lower[left] + lower[right]
                # A rounding that always went up would brighten each level.
                bias = rounding * (0.75 if (row + column) & 1 else 1.0)
                line[uintp(column * count + sample)] = total / 4 + bias
    return result
