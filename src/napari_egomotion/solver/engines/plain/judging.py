"""What the sums of a fit's cells say: which cells to trust, and where the optimum lies."""

import numpy as np
from scipy import linalg

from napari_egomotion.geometry import models
from napari_egomotion.solver.engines import engine as e
from napari_egomotion.solver.engines.plain.images import upper_median


def vote(
    cells: np.ndarray, starts: np.ndarray, gain: float, pixel: float, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """The fields of `Votes`. `pixel` is the level's pixel, in unit coordinates."""
    sums = cells.T
    count = np.maximum(sums[e.COUNT], 1)
    seen = (2 * sums[e.COUNT] > np.diff(starts)) & (count > 3)
    energy = sums[e.FXX] + sums[e.FYY] + 1e-30
    correlation = seen * (sums[e.FGXX] + sums[e.FGYY]) / np.sqrt(energy * sums[e.GG] + 1e-30)
    matched = correlation > e.MATCHED
    if not matched.any():
        return seen, correlation, np.ones_like(seen), matched, np.inf

    # A change of light across a cell is no reason to distrust it.
    variance = np.maximum(sums[e.RR] / count - (sums[e.R] / count) ** 2, 0)
    steepness = energy / count * (gain * pixel) ** 2 + 1e-30
    noise = max(np.sort(variance[seen])[seen.sum() // 4], floor * gain**2)
    # One vote a cell, so that the largest area sets the standard, not the sharpest edges.
    slack = max(upper_median(((variance - noise) / steepness)[matched]), e.LEAST_SLACK)
    trust = ~seen | (variance <= e.FOREIGN * (noise + slack * steepness))

    shift = np.hypot(sums[e.FXR], sums[e.FYR]) / (energy * max(gain, 1e-30) * pixel) * 2
    agrees = matched & trust & (shift < e.NEAR)
    return seen, correlation, trust, agrees, upper_median(shift[matched])


def newton(
    hessian: np.ndarray,
    gradients: np.ndarray,
    kept: np.ndarray,
    voters: int,
    light: np.ndarray,
    basis: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step to the optimum of the `kept` cells, the map that takes it, and its covariance.

    The covariance comes from the scatter of the cells' gradients. Taking cells as the independent
    units covers noise that the blur has correlated, and also deformation and parallax, which no
    pixel noise model would.
    """
    size, gradients, hessian = basis.shape[1], gradients[kept], hessian.copy()
    basis, gradient = linalg.block_diag(basis, np.eye(4)), gradients.sum(axis=0)
    for slope in (10, 11):
        gradient[slope] -= e.SLOPE_RIDGE * hessian[slope, slope] * light[slope - 8]
        hessian[slope, slope] *= 1 + e.SLOPE_RIDGE
    try:
        response = basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T)
    except np.linalg.LinAlgError:
        return np.zeros(12), np.eye(3), np.eye(8)
    moves = gradients @ response[:8].T
    covariance = moves.T @ moves * (voters / max(voters - size, 1))
    # One or two cells cannot disagree, so independent pixel noise sets a floor.
    floor = (response[:8, :8] + response[:8, :8].T) / (2 * max(light[0], 1e-30))
    across, down = floor[2, 2], floor[5, 5]
    if min(across, down) > 0 and across + down > covariance[2, 2] + covariance[5, 5]:
        covariance += floor
    step = response @ gradient
    if not (np.isfinite(covariance).all() and np.isfinite(step).all()):
        return np.zeros(12), np.eye(3), np.eye(8)
    return step, models.exponential(-step[:8] / max(4 * np.linalg.norm(step[:8]), 1)), covariance
