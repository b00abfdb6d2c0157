"""The scikit-image engine: the readable definition of every hot step."""

from itertools import pairwise, product

import numpy as np
from scipy import linalg, ndimage
from skimage import filters, transform

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.models import small_motions
from napari_egomotion.solver.engine import (
    BRIGHTNESS,
    GRADIENT_X,
    GRADIENT_Y,
    MARGIN,
    MEDIAN_TO_VARIANCE,
    SIGMA,
    SLOPE_RIDGE,
    SPECK_RATIO,
    TUKEY,
    VALUE,
    Points,
    X,
    Y,
)

#: The cubic B-spline at whole pixels, and its derivative.
_SPLINE = np.array([1, 4, 1]) / 6
_SLOPE = np.array([-1, 0, 1]) / 2


def _filtered(image: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    return ndimage.correlate(image.astype(float), np.outer(down, across))


def _upper_median(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0


def noise_level(image: np.ndarray) -> float:
    """The pixel noise's standard deviation, from the mixed differences of a thousand squares."""
    step = max(1, int(np.sqrt(image.size / 1000))) | 1
    mixed = np.diff(np.diff(image, axis=0), axis=1)[::step, ::step] / 2
    return float(np.sqrt(MEDIAN_TO_VARIANCE * _upper_median(mixed[np.isfinite(mixed)] ** 2)))


def despeckle(image: np.ndarray, threshold: float) -> tuple[np.ndarray, int]:
    """Replace pixels, alone or in twos, that stand far outside their neighbours; count them."""
    ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
    low, high = (ndimage.rank_filter(image, rank, footprint=ring) for rank in (1, 6))
    specks = np.maximum(image - high, low - image) > threshold + SPECK_RATIO * (high - low)
    specks[[0, -1]] = specks[:, [0, -1]] = False
    return np.where(specks, (low + high) / 2, image), int(specks.sum())


def pyramid(image: np.ndarray, count: int) -> list[np.ndarray]:
    """scikit-image's Gaussian pyramid, each level with the light blur that precedes its halving.

    An odd last row or column is dropped, so that every level is exactly half the one before.
    """
    levels = []
    for _ in range(count):
        levels.append(filters.gaussian(image, SIGMA, mode="nearest", truncate=3))
        rows, columns = np.array(image.shape) // 2 * 2
        image = transform.downscale_local_mean(levels[-1][:rows, :columns], 2)
    return levels


def roughness(level: np.ndarray) -> float:
    """The mean squared Laplacian, over some thirty rows."""
    rows = ndimage.laplace(level)[2 : -2 : max(1, len(level) // 32), 2:-2]
    return float(np.nansum(rows**2) / max(1, np.isfinite(rows).sum()))


def strongest(
    level: np.ndarray, rows: np.ndarray, columns: np.ndarray, step: int, keep: float, steep: float
) -> tuple[np.ndarray, np.ndarray]:
    """Choose points: the steepest pixel of each `step`-wide square, and the best of those a cell.

    `rows` and `columns` are the cells' edges, and `keep` is the share of squares kept, besides
    all whose squared gradient reaches `steep`. Returns the rows x, y, value, x-gradient and
    y-gradient, and where each cell's points start.
    """
    value = _filtered(level, _SPLINE, _SPLINE)
    across, down = _filtered(level, _SPLINE, _SLOPE), _filtered(level, _SLOPE, _SPLINE)
    steepness = np.nan_to_num(np.gradient(level, axis=0) ** 2 + np.gradient(level, axis=1) ** 2)
    chosen: list[tuple[int, int]] = []
    starts = [0]
    for (top, bottom), (left, right) in product(pairwise(rows), pairwise(columns)):
        best = []
        for y, x in product(range(top, bottom, step), range(left, right, step)):
            square = steepness[y : min(y + step, bottom), x : min(x + step, right)]
            dy, dx = divmod(int(square.argmax()), square.shape[1])
            if square[dy, dx] > 0 and np.isfinite(value[y + dy, x + dx]):
                best.append((y + dy, x + dx))
        if best:
            least = np.sort([steepness[p] for p in best])[int(len(best) * (1 - keep))]
            chosen += [p for p in best if steepness[p] >= min(least, steep)]
        starts.append(len(chosen))
    ys, xs = np.array(chosen, int).reshape(-1, 2).T
    table = np.array([xs, ys, value[ys, xs], across[ys, xs], down[ys, xs]], np.float32)
    return table, np.array(starts)


def sample(level: np.ndarray, matrix: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The level's smooth surface at the points that `matrix` maps (x, y) to; NaN where unseen.

    Blurring by the B-spline before interpolating with it leaves almost no bias toward whole
    pixels, and the same noise at every fraction of a pixel.
    """
    column, row, depth = matrix @ np.array([x, y, np.ones_like(x)], float)
    with np.errstate(all="ignore"):
        where = np.array([row, column]) / depth
    # Points are chosen MARGIN from the edge, and stay visible when they move a little.
    last = np.array(level.shape)[:, None] - MARGIN
    seen = (depth > 0) & np.all((where >= MARGIN - 1) & (where < last), axis=0)
    where = np.where(seen, where, MARGIN)
    holes = ndimage.maximum_filter(np.isnan(level), 4, origin=-1)
    seen &= ~holes[tuple(where.astype(int))]
    surface = _filtered(np.nan_to_num(level), _SPLINE, _SPLINE)
    values = transform.warp(surface, where[:, None], order=3, mode="symmetric", clip=False)[0]
    return np.where(seen, values, np.nan)


def track_patches(
    first: np.ndarray,
    second: np.ndarray,
    matrix: np.ndarray,
    centres: np.ndarray,
    shifts: np.ndarray,
    radius: int,
    iterations: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lucas and Kanade's steps for square patches, each with a gain and an offset of its own.

    A patch at p in `first` is sought at `matrix` of (p + shift) in `second`. Returns the fields of
    `Patches`. A patch that is lost keeps the shift that it came with.
    """
    side = np.arange(-radius, radius + 1)
    x = np.rint(centres[:, :1]).astype(int) + np.tile(side, len(side))
    y = np.rint(centres[:, 1:]).astype(int) + np.repeat(side, len(side))
    inside = (x > 0) & (y > 0) & (x < first.shape[1] - 1) & (y < first.shape[0] - 1)
    kernels = (_SPLINE, _SPLINE), (_SPLINE, _SLOPE), (_SLOPE, _SPLINE)
    known = np.array([_filtered(first, *k)[y * inside, x * inside] for k in kernels])
    inside &= np.isfinite(known).all(axis=0)

    moved, information = shifts.copy(), np.zeros((len(centres), 2, 2))
    correlation, active = np.zeros(len(centres)), np.ones(len(centres), bool)
    for _ in range(iterations):
        values = sample(second, matrix, (x + moved[:, :1]).ravel(), (y + moved[:, 1:]).ravel())
        for k, patch in enumerate(values.reshape(x.shape)):
            seen = inside[k] & np.isfinite(patch)
            if not active[k]:
                continue
            # The rows and columns are f, its two gradients, and g.
            rows = np.vstack([known[:, k, seen], patch[seen]])
            sums = np.cov(rows, bias=True) if 3 * seen.sum() > len(seen) else np.zeros((4, 4))
            if not min(sums[0, 0], sums[3, 3], sums[1, 1] + sums[2, 2]) > 1e-12:
                correlation[k], active[k] = 0, False
                continue
            gain = np.sqrt(sums[3, 3] / sums[0, 0])
            curvature = sums[1:3, 1:3]
            damped = curvature + 1e-3 * curvature.trace() * np.eye(2)
            step = np.linalg.solve(damped, sums[1:3, 3] / gain - sums[1:3, 0])
            moved[k] -= step * min(1, 2 / (np.hypot(*step) + 1e-30))
            correlation[k] = sums[0, 3] / (gain * sums[0, 0])
            # The blur makes about ten pixels count as one.
            information[k] = curvature * seen.sum() / (20 * sums[0, 0] * (1.0001 - correlation[k]))
            active[k] = np.hypot(*step) > 0.02
    return np.where(correlation[:, None] > 0.3, moved, shifts), information, correlation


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
        (MEDIAN_TO_VARIANCE * _upper_median(residuals[k] ** 2), _upper_median(steepness[k]))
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
        normal, pull = weighted @ jacobian, weighted @ residuals
        for slope in (10, 11):
            pull[slope] -= SLOPE_RIDGE * normal[slope, slope] * light[slope - 8]
            normal[slope, slope] *= 1 + SLOPE_RIDGE
        normal = model.T @ normal @ model
        # Directions that the picture does not fix stay where they are.
        size = basis.shape[1]
        damping = (
            1e-5 * np.r_[np.full(size, normal.diagonal()[:size].max()), normal.diagonal()[size:]]
        )
        step = model @ np.linalg.solve(normal + np.diag(damping + 1e-30), model.T @ pull)
        light = light + step[8:]
        # Far from the answer the fitted gain collapses, and would inflate the step.
        motion = step[:8] / max(light[0], contrast / 2, 1e-30)
        length = np.linalg.norm(motion)
        motion *= 0.25 / max(length, 0.25)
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
    # The biweight's slope is less than its weight, and the curvature follows the slope.
    slope = (trusted * room * (5 * room - 4)).sum() / max((trusted * room**2).sum(), 1e-30)
    curvature = max(slope, 0.5) * weighted @ _jacobian(table, np.array([gx, gy]))

    cell = np.repeat(np.arange(len(trust)), np.diff(points.starts))
    products = [fx * fx, fx * fy, fy * fy, fx * gx, (fx * gy + fy * gx) / 2, fy * gy]
    terms = [seen, r, r * r, *products, gx * gx + gy * gy, fx * r, fy * r, room > 0]
    pulls, cells = (
        np.array([np.bincount(cell, row, len(trust)) for row in rows]).T
        for rows in (weighted * r, terms)
    )
    return curvature, pulls, cells, noise, slack
