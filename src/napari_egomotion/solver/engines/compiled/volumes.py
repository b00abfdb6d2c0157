"""Compiled steps over the blocks of a volume."""

import numpy as np
from numpy import float32 as f32

from napari_egomotion.compiling.vectors import copy
from napari_egomotion.solver.engines.compiled.basics import inline, kernel, summing

_RUN, _EIGHT = 8, (0,) * 8


@kernel
def block_energies(volume: np.ndarray, size: tuple[int, int, int]) -> np.ndarray:
    deep, tall, wide = size
    slices, rows, columns = volume.shape
    result = np.zeros(((slices - 2) // deep, (rows - 2) // tall, (columns - 2) // wide), f32)
    width = result.shape[2] * wide
    sums = np.empty((3, width))
    counts, totals, squares = sums[0], sums[1], sums[2]
    for z in range(len(result) * deep):
        for i in range(result.shape[1]):
            sums[:] = 0
            for y in range(i * tall, (i + 1) * tall):
                line = volume[z + 1, y + 1, 1:]
                for x in range(width):
                    is_known = line[x] == line[x]
                    value = np.float64(line[x]) if is_known else 0.0
                    counts[x] += 1.0 if is_known else 0.0
                    totals[x] += value
                    squares[x] += value * value
            for j in range(result.shape[2]):
                count = total = square = 0.0
                for x in range(j * wide, (j + 1) * wide):
                    count, total, square = count + counts[x], total + totals[x], square + squares[x]
                result[z // deep, i, j] += max(square - total * total / max(count, 1.0), 0.0)
    return result


@inline
def _along(
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """The spline and its slope at `places` from -0.5 to 0.5, among three rows of coefficients."""
    for k in range(len(places)):
        t, slope, bend = places[k], (c[k] - a[k]) * f32(0.5), a[k] - b[k] - b[k] + c[k]
        values[k] = b[k] + t * slope + (t * t * f32(0.5) + f32(0.125)) * bend
        slopes[k] = slope + t * bend


@kernel
def sample_blocks(
    volume: np.ndarray, matrix: np.ndarray, corners: np.ndarray, size: tuple[int, int, int]
) -> np.ndarray:
    slices, rows, columns = volume.shape
    deep, tall, wide = size
    flat, count = volume.reshape(-1), deep * tall * wide
    result = np.empty((len(corners), 4, count), f32)
    taps, fractions = np.empty((27, count + _RUN), f32), np.empty((3, count), f32)
    across, down = np.empty((18, count), f32), np.empty((12, count), f32)
    lines, firsts = taps.reshape(-1), np.empty(count, np.intp)
    offsets = (np.arange(27) // 9 * rows + np.arange(27) // 3 % 3) * columns + np.arange(27) % 3
    for block in range(len(corners)):
        k = 0
        for dz in range(deep):
            for dy in range(tall):
                u, v, w = corners[block, 0], corners[block, 1] + dy, corners[block, 2] + dz
                x = matrix[0, 0] * u + matrix[0, 1] * v + matrix[0, 2] * w + matrix[0, 3] - 0.5
                y = matrix[1, 0] * u + matrix[1, 1] * v + matrix[1, 2] * w + matrix[1, 3] - 0.5
                z = matrix[2, 0] * u + matrix[2, 1] * v + matrix[2, 2] * w + matrix[2, 3] - 0.5
                for _ in range(wide):
                    if 0 <= x < columns - 2 and 0 <= y < rows - 2 and 0 <= z < slices - 2:
                        left, top, front = int(x), int(y), int(z)
                        firsts[k] = (front * rows + top) * columns + left
                        fractions[0, k], fractions[1, k] = x - left - 0.5, y - top - 0.5
                        fractions[2, k] = z - front - 0.5
                    else:
                        firsts[k], fractions[0, k], fractions[1, k], fractions[2, k] = (
                            0,
                            np.nan,
                            np.nan,
                            np.nan,
                        )
                    x, y, z, k = x + matrix[0, 0], y + matrix[1, 0], z + matrix[2, 0], k + 1
        # Neighbours in a row mostly read neighbours, so each tap is copied for a run of them.
        k = 0
        while k < count:
            first, run = firsts[k], 1
            if first + offsets[26] + _RUN <= len(flat):
                for tap in range(27):
                    copy(flat, first + offsets[tap], lines[tap * (count + _RUN) + k :], 0, _EIGHT)
                while run < _RUN and k + run < count and firsts[k + run] == first + run:
                    run += 1
            else:
                for tap in range(27):
                    taps[tap, k] = flat[first + offsets[tap]]
            k += run
        # Short loops over whole rows, which run on vectors.
        for line in range(9):
            _along(
                taps[3 * line],
                taps[3 * line + 1],
                taps[3 * line + 2],
                fractions[0],
                across[line],
                across[9 + line],
            )
        for n in range(6):
            _along(
                across[3 * n],
                across[3 * n + 1],
                across[3 * n + 2],
                fractions[1],
                down[n],
                down[6 + n],
            )
        out = result[block]
        _along(down[0], down[1], down[2], fractions[2], out[0], out[3])
        _along(down[3], down[4], down[5], fractions[2], out[1], across[0])
        _along(down[6], down[7], down[8], fractions[2], out[2], across[0])
    return result.reshape(len(corners), 4, deep, tall, wide)


@summing
def _dot(a: np.ndarray, b: np.ndarray) -> f32:
    total = f32(0)
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def block_products(fixed: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    blocks, _, deep, tall, wide = fixed.shape
    area = tall * wide
    products, counts = np.empty((blocks, 8, 8)), np.zeros(blocks)
    first, second = fixed.reshape(blocks, 4, deep, area), moving.reshape(blocks, 4, deep, area)
    centred, known = np.empty((8, deep, area), f32), np.empty(area, f32)
    rows = centred.reshape(8, -1)
    for block in range(blocks):
        for z in range(deep):
            count = 0
            for k in range(area):
                both = first[block, 0, z, k] + second[block, 0, z, k]
                known[k] = both == both
                count += both == both
            counts[block] += count
            for row in range(8):
                source, line = (first if row < 4 else second)[block, row % 4, z], centred[row, z]
                for k in range(area):
                    line[k] = source[k] if known[k] else f32(0)
                mean = _dot(line, known) / f32(max(count, 1))
                for k in range(area):
                    line[k] -= mean * known[k]
        for row in range(8):
            for other in range(row + 1):
                total = _dot(rows[row], rows[other])
                products[block, row, other] = products[block, other, row] = total
    return products, counts
