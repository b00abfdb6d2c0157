"""The robust fit on one level, and the sums that judge it."""

import numpy as np
from scipy import linalg

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.models import small_motions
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
from napari_egomotion.solver.engines.plain.images import upper_median
from napari_egomotion.solver.engines.plain.sampling import sample


def _light_terms(table: np.ndarray) -> np.ndarray:
    """(N, 4): what the gain, the offset and the light's slope across and down each multiply."""
    brightness = table[BRIGHTNESS]
    terms = [table[VALUE], np.ones_like(brightness), brightness * table[X], brightness * table[Y]]
    return np.array(terms, float).T


def _jacobian(table: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    motions = np.einsum("kn,nki->ni", gradients, small_motions(table[[X, Y]].T))
    return np.hstack([motions, _light_terms(table)])


def _variances(
    points: Points, residuals: np.ndarray, trusted: np.ndarray, gain: float
) -> tuple[np.ndarray, float, float]:
    """Each point's residual variance: noise, plus slack in proportion to its squared gradient.

    The slack keeps photon noise and slight deformation on strong edges from counting as outliers,
    and caps the vote of any one sharp point.
    """
    steepness = points.table[GRADIENT_X] ** 2 + points.table[GRADIENT_Y] ** 2
    (typical, flat), (strong, steep) = (
        (MEDIAN_TO_VARIANCE * upper_median(residuals[k] ** 2), upper_median(steepness[k]))
        for k in (points.typical[trusted[points.typical]], points.strong[trusted[points.strong]])
    )
    slack = max(strong - typical, 0) / (steep - flat) if steep > 1.5 * flat else 0.0
    noise = max(typical - slack * flat, typical / 4, strong / 100, points.floor * gain**2, 1e-20)
    return noise + slack * steepness, noise, slack


def fit_level(
    points: Points,
    trust: np.ndarray,
    level: np.ndarray,
    to_level: np.ndarray,
    warp: np.ndarray,
    light: np.ndarray,
    basis: np.ndarray,
    iterations: int,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Improve `warp` and `light` on one level, by reweighted inverse-compositional steps.

    `warp` maps the template's unit coordinates to the picture's pixels, and `to_level` those to
    the level's. Only the cells in `trust` take part. A gain of NaN asks for a fresh start.
    """
    table = points.table
    jacobian = _jacobian(table, table[[GRADIENT_X, GRADIENT_Y]])
    model = linalg.block_diag(basis, np.eye(4))
    for _ in range(iterations):
        values = sample(level, to_level @ warp, table[X], table[Y])
        trusted = np.isfinite(values) & np.repeat(trust, np.diff(points.starts))
        if trusted.sum() < 2 * model.shape[1]:
            break
        seen, known = values[trusted], table[VALUE][trusted]
        contrast = seen.std() / max(known.std(), 1e-6)
        if np.isnan(light[0]):
            light = np.array([contrast, seen.mean() - contrast * known.mean(), 0, 0])
        residuals = np.where(trusted, values - _light_terms(table) @ light, 0)
        variances = _variances(points, residuals, trusted, light[0])[0]
        weights = trusted * np.maximum(1 - residuals**2 / (TUKEY**2 * variances), 0) ** 2
        weighted = jacobian.T * (weights / variances)
        normal, gradient = weighted @ jacobian, weighted @ residuals
        for slope in (10, 11):
            gradient[slope] -= SLOPE_RIDGE * normal[slope, slope] * light[slope - 8]
            normal[slope, slope] *= 1 + SLOPE_RIDGE
        normal = model.T @ normal @ model
        # Directions that the picture does not fix stay where they are.
        size = basis.shape[1]
        damping = (
            1e-5 * np.r_[np.full(size, normal.diagonal()[:size].max()), normal.diagonal()[size:]]
        )
        step = model @ np.linalg.solve(normal + np.diag(damping + 1e-30), model.T @ gradient)
        light = light + step[8:]
        # Far from the answer the fitted gain collapses, and would inflate the step.
        motion = step[:8] / max(light[0], contrast / 2, 1e-30)
        length = np.linalg.norm(motion)
        motion *= 0.25 / max(float(length), 0.25)
        warp = warp @ linalg.expm(-np.append(motion, 0).reshape(3, 3))
        if length < tolerance:
            break
    return warp, light


def evidence(
    points: Points,
    trust: np.ndarray,
    level: np.ndarray,
    to_level: np.ndarray,
    warp: np.ndarray,
    light: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
    """The fields of `Evidence` for a finished fit."""
    table, matrix = points.table, to_level @ warp
    nudge = 1e-3 / np.abs(maps.jacobian(matrix, np.zeros(2))).max()
    x = table[X] + nudge * np.array([[0], [1], [-1], [0], [0]])
    y = table[Y] + nudge * np.array([[0], [0], [0], [1], [-1]])
    around = sample(level, matrix, x.ravel(), y.ravel()).reshape(5, -1)
    seen = np.isfinite(around).all(axis=0)
    values, right, left, below, above = np.where(seen, around, 0)
    gx, gy = (right - left) / (2 * nudge), (below - above) / (2 * nudge)
    fx, fy = table[[GRADIENT_X, GRADIENT_Y]] * seen

    trusted = seen & np.repeat(trust, np.diff(points.starts))
    r = seen * (values - _light_terms(table) @ light)
    variances, noise, slack = _variances(points, r, trusted, light[0])
    room = seen * np.maximum(1 - r**2 / (TUKEY**2 * variances), 0)
    weights = trusted * room**2 / variances
    weighted = _jacobian(table, np.array([fx, fy])).T * weights
    # The biweight's slope is less than its weight, and the Hessian follows the slope.
    slope = float((trusted * room * (5 * room - 4)).sum() / ((trusted * room**2).sum() + 1e-30))
    every = max(len(r) // HESSIAN_POINTS, 1)
    other = _jacobian(table, np.array([gx, gy]))
    hessian = max(slope, 0.5) * every * weighted[:, ::every] @ other[::every]

    cell = np.repeat(np.arange(len(trust)), np.diff(points.starts))
    products = [fx * fx, fx * fy, fy * fy, fx * gx, (fx * gy + fy * gx) / 2, fy * gy]
    terms = [seen, r, r * r, *products, gx * gx + gy * gy, fx * r, fy * r, room > 0]
    gradients, cells = (
        np.array([np.bincount(cell, row, len(trust)) for row in rows]).T
        for rows in (weighted * r, terms)
    )
    return hessian, gradients, cells, noise, slack
