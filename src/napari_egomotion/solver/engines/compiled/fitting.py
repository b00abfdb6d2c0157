"""The compiled robust fit on one level, and the sums that judge it."""

import numpy as np

from napari_egomotion.solver.engines.compiled.basics import (
    exponential,
    kernel,
    product,
    ranked,
    solve_in_place,
    step,
    summing,
    transposed,
    with_light,
)
from napari_egomotion.solver.engines.compiled.sampling import sample_into
from napari_egomotion.solver.engines.engine import (
    BRIGHTNESS,
    GRADIENT_X,
    GRADIENT_Y,
    HESSIAN_POINTS,
    MEDIAN_TO_VARIANCE,
    SLOPE_RIDGE,
    TUKEY,
    VALUE,
    Points,
    X,
    Y,
)

f32 = np.float32
#: Jacobians are built for this many points at a time, which stay in the first-level cache.
_TILE = 256


@step
def _trusted(points: Points, trust: np.ndarray, values: np.ndarray) -> np.ndarray:
    """1 for each point that is seen and in a trusted cell, else 0."""
    trusted = np.empty(len(values), f32)
    for k in range(len(values)):
        trusted[k] = values[k] == values[k]
    for cell in range(len(trust)):
        if not trust[cell]:
            for k in range(points.starts[cell], points.starts[cell + 1]):
                trusted[k] = 0
    return trusted


@summing
def _moments(values: np.ndarray, trusted: np.ndarray) -> tuple[float, float, float]:
    count = total = squares = 0.0
    for k in range(len(values)):
        value = np.float64(values[k] if trusted[k] > 0 else f32(0))
        count += trusted[k]
        total += value
        squares += value * value
    mean = total / count
    return count, mean, np.sqrt(max(squares / count - mean * mean, 0.0))


@step
def _residuals(table: np.ndarray, values: np.ndarray, light: np.ndarray) -> np.ndarray:
    gain, offset, across, down = f32(light[0]), f32(light[1]), f32(light[2]), f32(light[3])
    x, y, known, brightness = table[X], table[Y], table[VALUE], table[BRIGHTNESS]
    residuals = np.empty(len(values), f32)
    for k in range(len(values)):
        r = values[k] - offset - gain * known[k] - brightness[k] * (across * x[k] + down * y[k])
        residuals[k] = r if r == r else f32(0)
    return residuals


@step
def _medians(
    table: np.ndarray, chosen: np.ndarray, residuals: np.ndarray, trusted: np.ndarray
) -> tuple[float, float]:
    """The residuals' robust variance and the median squared gradient, over chosen points."""
    squares, steepness = np.empty(len(chosen), f32), np.empty(len(chosen), f32)
    count = np.int64(0)
    for k in chosen:
        gx, gy = table[GRADIENT_X, k], table[GRADIENT_Y, k]
        squares[count], steepness[count] = residuals[k] * residuals[k], gx * gx + gy * gy
        count += trusted[k] > 0
    variance = MEDIAN_TO_VARIANCE * ranked(squares, count, count // 2)
    return variance, ranked(steepness, count, count // 2)


@step
def _weigh(
    points: Points, residuals: np.ndarray, trusted: np.ndarray, gain: float
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Each point's weight and its room below the biweight's cut-off; the noise and the slack."""
    typical, flat = _medians(points.table, points.typical, residuals, trusted)
    strong, steep = _medians(points.table, points.strong, residuals, trusted)
    slack = max(strong - typical, 0.0) / (steep - flat) if steep > 1.5 * flat else 0.0
    noise = max(max(typical - slack * flat, typical / 4), strong / 100)
    noise = max(noise, max(points.floor * gain * gain, 1e-20))
    gx, gy = points.table[GRADIENT_X], points.table[GRADIENT_Y]
    weights, rooms = np.empty(len(residuals), f32), np.empty(len(residuals), f32)
    for k in range(len(residuals)):
        precision = f32(1) / (f32(noise) + f32(slack) * (gx[k] * gx[k] + gy[k] * gy[k]))
        room = f32(1) - residuals[k] * residuals[k] * precision * f32(TUKEY**-2)
        room = room if room > 0 else f32(0)
        rooms[k], weights[k] = room, trusted[k] * room * room * precision
    return weights, rooms, noise, slack


@step
def _jacobian(
    table: np.ndarray, gx: np.ndarray, gy: np.ndarray, start: int, stop: int, tile: np.ndarray
) -> None:
    """Fill twelve rows of `_TILE` numbers, for the points from `start` to `stop`."""
    xs, ys, gx, gy = table[X, start:], table[Y, start:], gx[start:], gy[start:]
    known, brightness = table[VALUE, start:], table[BRIGHTNESS, start:]
    for k in range(stop - start):
        x, y = xs[k], ys[k]
        a, b = (gx[k] if gx[k] == gx[k] else f32(0)), (gy[k] if gy[k] == gy[k] else f32(0))
        outward = -(a * x + b * y)
        tile[k], tile[k + _TILE], tile[k + 2 * _TILE] = a * x, a * y, a
        tile[k + 3 * _TILE], tile[k + 4 * _TILE], tile[k + 5 * _TILE] = b * x, b * y, b
        tile[k + 6 * _TILE], tile[k + 7 * _TILE] = outward * x, outward * y
    for k in range(stop - start):
        tile[k + 8 * _TILE], tile[k + 9 * _TILE] = known[k], 1
        tile[k + 10 * _TILE], tile[k + 11 * _TILE] = brightness[k] * xs[k], brightness[k] * ys[k]


@summing
def _accumulate(row: np.ndarray, weights: np.ndarray, tile: np.ndarray, sums: np.ndarray) -> None:
    """Add to twelve sums the weighted products of one row with each row of a tile."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = s11 = f32(0)
    for k in range(len(weights)):
        w = weights[k] * row[k]
        s0 += w * tile[k]
        s1 += w * tile[k + _TILE]
        s2 += w * tile[k + 2 * _TILE]
        s3 += w * tile[k + 3 * _TILE]
        s4 += w * tile[k + 4 * _TILE]
        s5 += w * tile[k + 5 * _TILE]
        s6 += w * tile[k + 6 * _TILE]
        s7 += w * tile[k + 7 * _TILE]
        s8 += w * tile[k + 8 * _TILE]
        s9 += w * tile[k + 9 * _TILE]
        s10 += w * tile[k + 10 * _TILE]
        s11 += w * tile[k + 11 * _TILE]
    for j, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11)):
        sums[j] += total


@step
def _products(
    table: np.ndarray, gx: np.ndarray, gy: np.ndarray, weights: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The template's weighted Jacobian times that of (gx, gy), and times the residuals."""
    sums, gradient = np.zeros((12, 12)), np.zeros((1, 12))
    own, other = np.empty(12 * _TILE, f32), np.empty(12 * _TILE, f32)
    for start in range(0, len(weights), _TILE):
        stop = min(start + _TILE, len(weights))
        _jacobian(table, table[GRADIENT_X], table[GRADIENT_Y], start, stop, own)
        _jacobian(table, gx, gy, start, stop, other)
        for i in range(12):
            _accumulate(own[i * _TILE :], weights[start:stop], other, sums[i])
        _accumulate(residuals[start:], weights[start:stop], own, gradient[0])
    return sums, transposed(gradient)


@step
def _solved(normal: np.ndarray, gradient: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The twelve parameters' damped step within the model."""
    size, model = basis.shape[1], with_light(basis)
    back = transposed(model)
    system, change = product(back, product(normal, model)), product(back, gradient)
    largest = 0.0
    for i in range(size):
        largest = max(largest, system[i, i])
    for i in range(size + 4):
        system[i, i] += 1e-5 * (largest if i < size else system[i, i]) + 1e-30
    solve_in_place(system, change)
    return transposed(product(model, change))[0]


@kernel
def fit_level(
    points: Points,
    trust: np.ndarray,
    level: np.ndarray,
    to_level: np.ndarray,
    warp: np.ndarray,
    initial_light: np.ndarray,
    basis: np.ndarray,
    iterations: int,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    table, light = points.table, np.zeros(4)
    for i in range(4):
        light[i] = initial_light[i]
    sampled = np.empty((1, table.shape[1]), f32)
    for _ in range(iterations):
        sample_into(level, product(to_level, warp), table[X], table[Y], sampled)
        trusted = _trusted(points, trust, sampled[0])
        count, mean, spread = _moments(sampled[0], trusted)
        if count < 2 * (basis.shape[1] + 4):
            break
        _, known_mean, known_spread = _moments(table[VALUE], trusted)
        contrast = spread / max(known_spread, 1e-6)
        if np.isnan(light[0]):
            light[0], light[1], light[2], light[3] = contrast, mean - contrast * known_mean, 0, 0
        residuals = _residuals(table, sampled[0], light)
        weights = _weigh(points, residuals, trusted, light[0])[0]
        normal, gradient = _products(
            table, table[GRADIENT_X], table[GRADIENT_Y], weights, residuals
        )
        for slope in range(10, 12):
            gradient[slope, 0] -= SLOPE_RIDGE * normal[slope, slope] * light[slope - 8]
            normal[slope, slope] *= 1 + SLOPE_RIDGE
        change = _solved(normal, gradient, basis)
        for i in range(4):
            light[i] += change[8 + i]
        motion, length = exponential(change, -1 / max(max(light[0], contrast / 2), 1e-30))
        if not length < np.inf:
            break
        warp = product(warp, motion)
        if length < tolerance:
            break
    return warp, light


@summing
def _cell_sums(
    table: np.ndarray,
    sampled: np.ndarray,
    residuals: np.ndarray,
    rooms: np.ndarray,
    start: int,
    stop: int,
    sums: np.ndarray,
    cell: int,
) -> None:
    n = r1 = rr = fxx = fxy = fyy = fgxx = fgxy = fgyy = gg = fxr = fyr = inliers = f32(0)
    # Unsigned indices vectorize, and need no slices, whose reference counts cost more than a cell.
    for k in range(np.uint64(start), np.uint64(stop)):
        seen = sampled[1, k] == sampled[1, k]
        one, r = (f32(1) if seen else f32(0)), residuals[k]
        fx, fy = one * table[GRADIENT_X, k], one * table[GRADIENT_Y, k]
        gx, gy = sampled[1, k], sampled[2, k]
        gx, gy = (gx if seen else f32(0)), (gy if seen else f32(0))
        n, r1, rr = n + one, r1 + r, rr + r * r
        fxx, fxy, fyy = fxx + fx * fx, fxy + fx * fy, fyy + fy * fy
        fgxx, fgxy, fgyy = fgxx + fx * gx, fgxy + (fx * gy + fy * gx) * f32(0.5), fgyy + fy * gy
        gg, fxr, fyr = gg + (gx * gx + gy * gy), fxr + fx * r, fyr + fy * r
        inliers += one if rooms[k] > 0 else f32(0)
    for j, total in enumerate((n, r1, rr, fxx, fxy, fyy, fgxx, fgxy, fgyy, gg, fxr, fyr, inliers)):
        sums[cell, j] = total


@summing
def _cell_gradient(
    table: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    start: int,
    stop: int,
    gradients: np.ndarray,
    cell: int,
) -> None:
    """A cell's weighted residuals times the rows of `_jacobian`, without storing those."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = s11 = f32(0)
    for k in range(np.uint64(start), np.uint64(stop)):
        x, y, r = table[X, k], table[Y, k], weights[k] * residuals[k]
        a, b, lit = r * table[GRADIENT_X, k], r * table[GRADIENT_Y, k], r * table[BRIGHTNESS, k]
        outward = a * x + b * y
        s0, s1, s2, s3, s4, s5 = s0 + a * x, s1 + a * y, s2 + a, s3 + b * x, s4 + b * y, s5 + b
        s6, s7, s8 = s6 - outward * x, s7 - outward * y, s8 + r * table[VALUE, k]
        s9, s10, s11 = s9 + r, s10 + lit * x, s11 + lit * y
    for j, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11)):
        gradients[cell, j] = total


@summing
def _slope(trusted: np.ndarray, rooms: np.ndarray) -> float:
    """The biweight's mean slope, over its mean weight."""
    slopes = heights = f32(0)
    for k in range(len(rooms)):
        slopes += trusted[k] * rooms[k] * (f32(5) * rooms[k] - f32(4))
        heights += trusted[k] * rooms[k] * rooms[k]
    return max(np.float64(slopes) / (np.float64(heights) + 1e-30), 0.5)


@kernel
def evidence(
    points: Points,
    trust: np.ndarray,
    level: np.ndarray,
    to_level: np.ndarray,
    warp: np.ndarray,
    light: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
    table = points.table
    sampled = np.empty((3, table.shape[1]), f32)
    sample_into(level, product(to_level, warp), table[X], table[Y], sampled)
    trusted = _trusted(points, trust, sampled[0])
    residuals = _residuals(table, sampled[0], light)
    weights, rooms, noise, slack = _weigh(points, residuals, trusted, light[0])
    every = max(len(weights) // HESSIAN_POINTS, 1)
    few = np.empty((9, (len(weights) + every - 1) // every), f32)
    for row in range(9):
        whole = table[row] if row < 6 else sampled[row - 5] if row < 8 else weights
        for k in range(few.shape[1]):
            few[row, k] = whole[np.uint64(k * every)]
    hessian = _products(few, few[6], few[7], few[8], few[8])[0]
    factor = every * _slope(trusted, rooms)
    for i in range(12):
        for j in range(12):
            hessian[i, j] *= factor

    gradients, cells = np.zeros((len(trust), 12)), np.zeros((len(trust), 13))
    for cell in range(len(trust)):
        first, last = points.starts[cell], points.starts[cell + 1]
        _cell_sums(table, sampled, residuals, rooms, first, last, cells, cell)
        _cell_gradient(table, residuals, weights, first, last, gradients, cell)
    return hessian, gradients, cells, noise, slack
