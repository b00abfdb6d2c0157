"""The compiled votes of the cells, and the step to their optimum."""

import numpy as np

from napari_egomotion.solver.engines import engine as e
from napari_egomotion.solver.engines.compiled.basics import (
    brief,
    exponential,
    product,
    ranked,
    solve_in_place,
    transposed,
    with_light,
)

f32 = np.float32


@brief
def vote(
    cells: np.ndarray, starts: np.ndarray, gain: float, pixel: float, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    total = len(cells)
    flags, figures = np.empty((3, total), np.bool_), np.zeros((4, total))
    seen, trust, agrees = flags[0], flags[1], flags[2]
    correlation, variance, steepness, shift = figures[0], figures[1], figures[2], figures[3]
    ranks, shifts = np.empty(total, f32), np.empty(total, f32)
    shown = matched = np.int64(0)
    for k in range(total):
        sums = cells[k]
        count, energy = max(sums[e.COUNT], 1.0), sums[e.FXX] + sums[e.FYY] + 1e-30
        seen[k] = 2 * sums[e.COUNT] > starts[k + 1] - starts[k] and count > 3
        similarity = (sums[e.FGXX] + sums[e.FGYY]) / np.sqrt(energy * sums[e.GG] + 1e-30)
        correlation[k], mean = (similarity if seen[k] else 0.0), sums[e.R] / count
        variance[k] = max(sums[e.RR] / count - mean * mean, 0.0)
        steepness[k] = energy / count * (gain * pixel) * (gain * pixel) + 1e-30
        gradient = np.sqrt(sums[e.FXR] * sums[e.FXR] + sums[e.FYR] * sums[e.FYR])
        shift[k] = 2 * gradient / (energy * max(gain, 1e-30) * pixel)
        ranks[shown] = variance[k]
        shown += seen[k]
    noise = max(np.float64(ranked(ranks, shown, shown // 4)), floor * gain * gain)
    for k in range(total):
        ranks[matched], shifts[matched] = (variance[k] - noise) / steepness[k], shift[k]
        matched += correlation[k] > e.MATCHED
    slack = max(np.float64(ranked(ranks, matched, matched // 2)), e.LEAST_SLACK)
    for k in range(total):
        usual = variance[k] <= e.FOREIGN * (noise + slack * steepness[k])
        trust[k] = usual | (matched == 0) | (not seen[k])
        agrees[k] = (correlation[k] > e.MATCHED) & trust[k] & (shift[k] < e.NEAR)
    misfit = np.float64(ranked(shifts, matched, matched // 2)) if matched else np.inf
    return seen, correlation, trust, agrees, misfit


@brief
def newton(
    hessian: np.ndarray,
    gradients: np.ndarray,
    kept: np.ndarray,
    voters: int,
    light: np.ndarray,
    basis: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    gradient, scatter, held = np.zeros((12, 1)), np.zeros((12, 12)), np.zeros((12, 12))
    for cell in range(len(kept)):
        for i in range(12 if kept[cell] else 0):
            gradient[i, 0] += gradients[cell, i]
            for j in range(12):
                scatter[i, j] += gradients[cell, i] * gradients[cell, j]
    for i in range(12):
        for j in range(12):
            held[i, j] = hessian[i, j]
        if i >= 10:
            gradient[i, 0] -= e.SLOPE_RIDGE * held[i, i] * light[i - 8]
            held[i, i] *= 1 + e.SLOPE_RIDGE
    model = with_light(basis)
    solved = transposed(model)
    solve_in_place(product(solved, product(held, model)), solved)
    response = product(model, solved)
    spread = product(response, product(scatter, transposed(response)))
    change = product(response, gradient)

    more, gain = voters / max(voters - basis.shape[1], 1), max(light[0], 1e-30)
    across, down = response[2, 2] / gain, response[5, 5] / gain
    floored = min(across, down) > 0 and across + down > more * (spread[2, 2] + spread[5, 5])
    step, covariance, size = np.zeros(12), np.zeros((8, 8)), 0.0
    for i in range(12):
        size += abs(spread[i, i]) + abs(change[i, 0])
    for i in range(12):
        step[i] = change[i, 0] if size < np.inf else 0.0
    for i in range(8):
        for j in range(8):
            floor = (response[i, j] + response[j, i]) / (2 * gain) if floored else 0.0
            covariance[i, j] = more * spread[i, j] + floor if size < np.inf else 1.0 * (i == j)
    return step, exponential(step, -1.0)[0], covariance
