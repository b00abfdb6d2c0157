"""The compiled loop that draws a texture: exact coverage, and a filter shaped like the pixel."""

import math

import numpy as np

from napari_egomotion.compiling.jit import compiler

_compiled = compiler(fastmath={"contract", "reassoc"})

#: Of the Gaussian that stands for a pixel, in pixels squared.
_PIXEL_VARIANCE = 0.25
#: What linear interpolation adds to it on average, in texels squared.
_LINEAR_VARIANCE = 1 / 6
#: A footprint that is more slender than this is widened, to bound the work.
_MOST_SLENDER = 16
_MOST_TAPS = 3 * _MOST_SLENDER
#: Less coverage than this is the rounding of a matrix.
_LEAST_COVERAGE = 1e-7


@_compiled
def draw(
    texels: np.ndarray,
    levels: np.ndarray,
    matrix: np.ndarray,
    straight: np.ndarray | None,
    result: np.ndarray,
) -> None:
    """Fill `result`, which starts as zeros. `matrix` maps its pixels to the unit square.

    Each row of `levels` gives a level's first row in `texels`, its height and its width. In a bent
    frame, `matrix` maps `straight`: the (x, y) of the pixels, and of one more all around.
    """
    back, sides = matrix.copy(), np.empty((4, 3))
    _find_sides(back, sides)
    polygons, taps = np.empty((2, 12, 2)), np.empty((2, _MOST_TAPS + 1))
    for row in range(result.shape[0]):
        for column in range(result.shape[1]):
            if straight is not None:
                _linearize(matrix, straight, row, column, back)
                _find_sides(back, sides)
            outside = cut = False
            for k in range(4):
                distance = sides[k, 0] * column + sides[k, 1] * row + sides[k, 2]
                reach = (abs(sides[k, 0]) + abs(sides[k, 1])) / 2
                outside |= distance <= -reach
                cut |= distance < reach
            if outside:
                continue
            area, x, y = 1.0, float(column), float(row)
            if cut:
                area, x, y = _covered(sides, x, y, polygons)
            if area > _LEAST_COVERAGE:
                _filter(texels, levels, back, x, y, area, taps, result[row, column])


@_compiled
def _find_sides(back: np.ndarray, sides: np.ndarray) -> None:
    """Together, these four half-planes also leave out all that is behind the camera."""
    for k in range(3):
        sides[0, k], sides[1, k] = back[0, k], back[1, k]
        sides[2, k], sides[3, k] = back[2, k] - back[0, k], back[2, k] - back[1, k]


@_compiled
def _linearize(
    matrix: np.ndarray, straight: np.ndarray, row: int, column: int, back: np.ndarray
) -> None:
    """Fill `back` with the map that holds around one pixel of a bent frame."""
    i, j = row + 1, column + 1
    for k in range(3):
        across, down, here = 0.0, 0.0, matrix[k, 2]
        for axis in range(2):
            across += matrix[k, axis] * (straight[i, j + 1, axis] - straight[i, j - 1, axis]) / 2
            down += matrix[k, axis] * (straight[i + 1, j, axis] - straight[i - 1, j, axis]) / 2
            here += matrix[k, axis] * straight[i, j, axis]
        back[k, 0], back[k, 1], back[k, 2] = across, down, here - across * column - down * row


@_compiled
def _covered(
    sides: np.ndarray, x: float, y: float, polygons: np.ndarray
) -> tuple[float, float, float]:
    """The area and the centroid of the part of a pixel that is inside all sides."""
    old, new, count = polygons[0], polygons[1], 4
    for k in range(4):
        old[k, 0], old[k, 1] = (k == 1 or k == 2) - 0.5, (k > 1) - 0.5
    for k in range(4):
        a, b = sides[k, 0], sides[k, 1]
        c, kept = a * x + b * y + sides[k, 2], 0
        for i in range(count):
            j = (i + 1) % count
            here, there = a * old[i, 0] + b * old[i, 1] + c, a * old[j, 0] + b * old[j, 1] + c
            if here >= 0:
                new[kept, 0], new[kept, 1] = old[i, 0], old[i, 1]
                kept += 1
            if (here >= 0) != (there >= 0):
                for axis in range(2):
                    step = old[j, axis] - old[i, axis]
                    new[kept, axis] = old[i, axis] + step * here / (here - there)
                kept += 1
        old, new, count = new, old, kept
    area = along_x = along_y = 0.0
    for i in range(count):
        j = (i + 1) % count
        triangle = (old[i, 0] * old[j, 1] - old[j, 0] * old[i, 1]) / 2
        area += triangle
        along_x += triangle * (old[i, 0] + old[j, 0]) / 3
        along_y += triangle * (old[i, 1] + old[j, 1]) / 3
    return area, x + along_x / area, y + along_y / area


@_compiled
def _filter(
    texels: np.ndarray,
    levels: np.ndarray,
    back: np.ndarray,
    x: float,
    y: float,
    area: float,
    taps: np.ndarray,
    pixel: np.ndarray,
) -> None:
    """Average the texture over the ellipse that the pixel at (x, y) covers on it."""
    scale = 1 / (back[2, 0] * x + back[2, 1] * y + back[2, 2])
    u = (back[0, 0] * x + back[0, 1] * y + back[0, 2]) * scale
    v = (back[1, 0] * x + back[1, 1] * y + back[1, 2]) * scale
    ux, uy = (back[0, 0] - u * back[2, 0]) * scale, (back[0, 1] - u * back[2, 1]) * scale
    vx, vy = (back[1, 0] - v * back[2, 0]) * scale, (back[1, 1] - v * back[2, 1]) * scale
    uu, uv, vv = ux * ux + uy * uy, ux * vx + uy * vy, vx * vx + vy * vy

    major, minor, _, _ = _ellipse(uu, uv, vv, levels[0, 2], levels[0, 1])
    level = int(min(math.log2(max(minor, major / _MOST_SLENDER**2, 1.0)) / 2, len(levels) - 1))
    start, height, width = levels[level, 0], levels[level, 1], levels[level, 2]
    major, minor, cos, sin = _ellipse(uu, uv, vv, width, height)
    # A level brings part of the blur. At the poster's own size or larger, none is added.
    brought = _PIXEL_VARIANCE + _LINEAR_VARIANCE * (1 - 1 / (1 << 2 * level))
    along = _gaussian(_PIXEL_VARIANCE * major - brought, taps[0])
    across = _gaussian(_PIXEL_VARIANCE * minor - brought, taps[1])

    red = green = blue = alpha = total = 0.0
    for i in range(-along, along + 1):
        for j in range(-across, across + 1):
            weight = taps[0, abs(i)] * taps[1, abs(j)]
            column = min(max(u * width - 0.5 + i * cos - j * sin, 0.0), width - 1.0)
            row = min(max(v * height - 0.5 + i * sin + j * cos, 0.0), height - 1.0)
            left, top = int(column), int(row)
            for down in range(2):
                line = start + min(top + down, height - 1) * width
                share = weight * (row - top if down else 1 - row + top)
                first, second = line + left, line + min(left + 1, width - 1)
                b = share * (column - left)
                a = share - b
                red += a * texels[first, 0] + b * texels[second, 0]
                green += a * texels[first, 1] + b * texels[second, 1]
                blue += a * texels[first, 2] + b * texels[second, 2]
                alpha += a * texels[first, 3] + b * texels[second, 3]
            total += weight
    gain = area / total
    pixel[0], pixel[1], pixel[2], pixel[3] = red * gain, green * gain, blue * gain, alpha * gain


@_compiled
def _ellipse(
    uu: float, uv: float, vv: float, width: int, height: int
) -> tuple[float, float, float, float]:
    """A footprint's squared axes in the texels of a level, and the direction of the longer."""
    a, b, c = uu * width * width, uv * width * height, vv * height * height
    spread = math.sqrt((a - c) ** 2 / 4 + b * b)
    cos_twice = (a - c) / (2 * spread) if spread > 1e-9 * (a + c) else 1.0
    cos, sin = math.sqrt(max(1 + cos_twice, 0) / 2), math.sqrt(max(1 - cos_twice, 0) / 2)
    return (a + c) / 2 + spread, (a + c) / 2 - spread, cos, math.copysign(sin, b)


@_compiled
def _gaussian(variance: float, weights: np.ndarray) -> int:
    """Fill in the weights at 0, 1, 2… texels from the middle, and return how far they reach."""
    weights[0] = 1.0
    if not variance > 1e-4:
        return 0
    if variance < 0.45:
        # So narrow a Gaussian, sampled, would fall short of its variance.
        weights[0], weights[1] = 1 - variance, variance / 2
        return 1
    reach = int(min(3 * math.sqrt(variance), _MOST_TAPS))
    for k in range(1, reach + 1):
        weights[k] = math.exp(-k * k / (2 * variance))
    return reach
