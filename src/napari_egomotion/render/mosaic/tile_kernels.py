"""The compiled loops that draw a tile.

A tile's pixel (row, column) is the ray (a[column], b[row], c[column]), and a matrix maps it to a
straight frame.

A `bend` is a grid of offsets, or an empty one, and a (3, 2) array with the (x, y) of the grid's
start, its nodes per unit, and the units per pixel of offset. Units are those of the matrix.
"""

import numpy as np
from numba import njit, uintp

from napari_egomotion.compiling.jit import compiler

_compiled = compiler()
_inlined = njit(inline="always")
#: A score falls to zero over this share of the way from a frame's centre to its edge.
_TAPER = 0.25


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
    """How near each pixel is to a rectangle's centre: up to about 1, and 0 outside it.

    `matrix` maps to a frame that spans -1 to 1 both ways. `across` is the share of its squared
    diagonal that is due to its width.
    """
    one, wide = np.float32(1), np.float32(across)
    us = matrix[0, 0] * a + matrix[0, 2] * c
    vs = matrix[1, 0] * a + matrix[1, 2] * c
    depths = matrix[2, 0] * a + matrix[2, 2] * c
    first, stop = spans[0, 0], spans[0, 1]
    for row in range(len(b)):
        line = scores[row]
        du, dv, deeper = matrix[0, 1] * b[row], matrix[1, 1] * b[row], matrix[2, 1] * b[row]
        for column in range(len(a)):
            scale = one / np.float32(depths[column] + deeper)
            u = abs(np.float32(us[column] + du) * scale)
            v = abs(np.float32(vs[column] + dv) * scale)
            value = _nearness(u, v, wide, tapered)
            inside = (first[column] <= row) & (row < stop[column])
            line[column] = value if inside else np.float32(0)


@_compiled
def score_bent(
    matrix: np.ndarray,
    bend: tuple,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    spans: np.ndarray,
    across: float,
    tapered: bool,
    scores: np.ndarray,
) -> None:
    """`score` for any outline, into zeros. It is apart because it cannot be vectorized."""
    grid, place = bend
    offsets, (high, wide) = grid.reshape(-1), grid.shape[:2]
    for run in spans:
        for row in range(len(b)):
            for column in range(len(a)):
                if run[0, column] <= row < run[1, column]:
                    ray = a[column], b[row], c[column]
                    scale = 1 / _dot(matrix, 2, ray)
                    u, v = _dot(matrix, 0, ray) * scale, _dot(matrix, 1, ray) * scale
                    # The bend only matters in the taper, and is small beside its width.
                    if tapered and high and max(abs(u), abs(v)) > 1 - 1.5 * _TAPER:
                        u, v = _bent(offsets, high, wide, place, u, v)
                    near = np.float32(min(abs(u), 1.0)), np.float32(min(abs(v), 1.0))
                    scores[row, column] = _nearness(near[0], near[1], np.float32(across), tapered)


@_inlined
def _nearness(u: np.float32, v: np.float32, wide: np.float32, tapered: bool) -> np.float32:
    one, least, taper = np.float32(1), np.float32(1e-4), np.float32(1 / _TAPER)
    value = np.float32(1.02) - np.sqrt(wide * u * u + (one - wide) * v * v)
    if tapered:
        value *= max(min((one - u) * taper, one), least)
        value *= max(min((one - v) * taper, one), least)
    return value


@_inlined
def _bent(
    offsets: np.ndarray, high: int, wide: int, place: np.ndarray, x: float, y: float
) -> tuple:
    cell = _cell((x - place[0, 0]) * place[1, 0], (y - place[0, 1]) * place[1, 1], high, wide, 2)
    return x + place[2, 0] * _linear(offsets, cell, 0), y + place[2, 1] * _linear(offsets, cell, 1)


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
    bend: tuple,
    gains: np.ndarray,
    white: float,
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

    `gains` is a coarse grid over the straight picture, or empty. A pixel with a NaN is passed over.
    What they brighten rolls off towards `white`, which may be infinite.
    The length of `samples` is known at compile time, which unrolls their loop.
    """
    height, width = picture.shape[:2]
    count, flat, factors = len(samples), picture.reshape(-1), gains.reshape(-1)
    high, wide = gains.shape[:2]
    grid, place = bend
    offsets, nodes, values = grid.reshape(-1), grid.shape, np.empty(count)
    for row in range(len(b)):
        line = sums[corner[0] + row, corner[1] :]
        for column in range(len(a)):
            weight = weights[row, column]
            if weight <= 0:
                continue
            ray = a[column], b[row], c[column]
            scale = 1 / _dot(matrix, 2, ray)
            x, y = _dot(matrix, 0, ray) * scale, _dot(matrix, 1, ray) * scale
            u, v = x, y
            if nodes[0]:
                u, v = _bent(offsets, nodes[0], nodes[1], place, x, y)
            cell, known = _cell(u, v, height, width, count), True
            for sample in range(count):
                values[sample] = _linear(flat, cell, sample)
                known &= not np.isnan(values[sample])
            if not known:
                continue
            if high:
                x, y = (x + 0.5) * (wide / width) - 0.5, (y + 0.5) * (high / height) - 0.5
                cell = _cell(x, y, high, wide, count)
                before, after = 0.0, 0.0
                for sample in range(min(count, 3)):
                    before = max(before, values[sample])
                for sample in range(count):
                    values[sample] *= _linear(factors, cell, sample)
                for sample in range(min(count, 3)):
                    after = max(after, values[sample])
                if after > max(before, white / 2):
                    # A shoulder that takes white to white, with one factor to keep the hue.
                    excess = (after / white) ** 8 - (before / white) ** 8
                    shoulder = 1 / np.sqrt(np.sqrt(np.sqrt(1 + excess)))
                    for sample in range(min(count, 3)):
                        values[sample] *= shoulder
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
