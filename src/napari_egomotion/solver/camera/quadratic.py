"""The paper's algorithm: a quadratic flow, fitted from coarse to fine with Tukey's biweight."""

import numpy as np

from napari_egomotion.geometry import flow as flows
from napari_egomotion.geometry import maps
from napari_egomotion.solver.camera.planar import Planar, planar
from napari_egomotion.solver.engines import engine as e
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Density
from napari_egomotion.solver.refine import Fit, facing_level

_ITERATIONS = 20
#: The steps, in a level's pixels, below which a coarse level and the last one are done.
_LEADING_STEP, _LAST_STEP = 0.1, 0.003
#: A level needs this many visible points for each parameter.
_ENOUGH = 8
#: The paper allows only an offset. A gain further from 1 than this is taken out beforehand.
_SAME_GAIN = 0.05


def published(fit: Fit, picture: Picture, K: np.ndarray) -> Planar:
    """The six-parameter flow between the pictures of a homography `fit`, as a camera's motion."""
    parameters, covariance = _fitted(fit, picture, np.linalg.inv(K), flows.CAMERA)
    covariance = flows.TO_MOTION @ covariance @ flows.TO_MOTION.T
    return planar(flows.to_camera(parameters), covariance, fit, K)


def general(fit: Fit, picture: Picture) -> tuple[np.ndarray, float]:
    """The twelve-parameter flow in square pixels from the template's centre; its uncertainty."""
    template = fit.template
    parameters, covariance = _fitted(fit, picture, template.to_unit, flows.GENERAL)
    moves = flows.design(maps.project(template.to_unit, maps.grid(template.shape, 9)), np.eye(12))
    variance = np.sum(moves @ covariance * moves) / len(moves)
    flow = flows.rescaled(parameters.reshape(2, 6), template.radius)
    return flow, float(np.sqrt(max(variance, 0)) * template.radius)


def _fitted(
    fit: Fit, picture: Picture, to_frame: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A flow's parameters and their covariance, in the coordinates that `to_frame` leads to."""
    template = fit.template
    grid = maps.project(to_frame, maps.grid(template.shape, 9))
    parameters = flows.nearest(to_frame @ fit.matrix @ np.linalg.inv(to_frame), grid, basis)
    for level in range(len(template.picture.levels) - 1, fit.level, -1):
        coarse = _Level(fit, picture, to_frame, basis, level, Density.LEADING)
        parameters = coarse.improved(parameters, _LEADING_STEP)
    finest = _Level(fit, picture, to_frame, basis, fit.level, Density.FINAL)
    parameters = finest.improved(parameters, _LAST_STEP)
    return parameters, finest.covariance(parameters)


def _gain(fit: Fit, picture: Picture) -> float:
    """From the template's scaled values to the picture's."""
    same = fit.template.value_range[1] * fit.template.picture.scale / picture.scale
    return same if abs(fit.light[0] / same - 1) < _SAME_GAIN else float(fit.light[0])


class _Level:
    """The displaced frame difference g(p + u(p)) − f(p) + ξ, at one level's points."""

    def __init__(
        self,
        fit: Fit,
        picture: Picture,
        to_frame: np.ndarray,
        basis: np.ndarray,
        level: int,
        density: Density,
    ) -> None:
        template, self.basis, self.engine = fit.template, basis, picture.engine
        points, gain = template.points(level, density), _gain(fit, picture)
        table, from_unit = points.table.astype(float), to_frame @ template.from_unit
        self.places = maps.project(from_unit, table[[e.X, e.Y]].T)
        self.design = np.ascontiguousarray(flows.design(self.places, basis).swapaxes(0, 1))
        self.values = gain * table[e.VALUE]
        self.gradients = gain * table[[e.GRADIENT_X, e.GRADIENT_Y]] / np.diag(from_unit)[:2, None]
        self.cells = np.repeat(np.arange(template.cell_count), np.diff(points.starts))
        #: The cells that follow the verdict's motion set the scale, so no foreground can widen it.
        self.trusted = fit.votes.trust[self.cells]
        self.samples = [k[self.trusted[k]] for k in (points.typical, points.strong)]
        self.floor = points.floor * gain**2
        self.image, to_level = facing_level(fit, picture, level, density)
        self.to_level = to_level @ np.linalg.inv(to_frame)
        self.pixel = 2**level * to_frame[1, 1]
        self.offset = np.nan

    def _sampled(self, places: np.ndarray) -> np.ndarray:
        x, y = np.ascontiguousarray(places, np.float32)
        return self.engine.sample(self.image, self.to_level, x, y).astype(float)

    def _weighed(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The residuals and the roots of their biweights, or None if too few are in view."""
        residuals = self._sampled(self.places.T + self.design @ parameters) - self.values
        seen = np.isfinite(residuals)
        samples = [k[seen[k]] for k in self.samples if seen[k].any()]
        if not samples or np.count_nonzero(seen & self.trusted) < _ENOUGH * len(parameters):
            return None
        if np.isnan(self.offset):
            self.offset = -float(np.median(residuals[samples[0]]))
        residuals = np.where(seen, residuals + self.offset, 0)
        # Where most of a picture is even, its edges must not all count as outliers.
        typical = max(float(np.median(residuals[k] ** 2)) for k in samples)
        variance = max(e.MEDIAN_TO_VARIANCE * typical, self.floor, 1e-20)
        return residuals, seen * np.maximum(1 - residuals**2 / (e.TUKEY**2 * variance), 0)

    def _jacobian(self, across: np.ndarray, down: np.ndarray) -> np.ndarray:
        motion = across[:, None] * self.design[0] + down[:, None] * self.design[1]
        return np.column_stack([motion, np.ones(len(motion))])

    def _expected(self, parameters: np.ndarray) -> np.ndarray:
        """The Jacobian from f's gradients, carried into g: they share no noise with g's values."""
        linear = flows.jacobians((self.basis @ parameters).reshape(2, 6), self.places)
        (a, b), (c, d) = linear.transpose(1, 2, 0)
        (x, y), area = self.gradients, np.maximum(a * d - b * c, 1e-3)
        return self._jacobian((x * d - y * c) / area, (y * a - x * b) / area)

    def improved(self, parameters: np.ndarray, tolerance: float) -> np.ndarray:
        """Reweighted Gauss-Newton steps, until one is under `tolerance` of the level's pixels."""
        jacobian = self._expected(parameters)
        for _ in range(_ITERATIONS):
            if (found := self._weighed(parameters)) is None:
                break
            weighted = jacobian.T * found[1] ** 2
            normal = weighted @ jacobian
            normal += np.diag(1e-6 * normal.diagonal() + 1e-30)
            step = np.linalg.solve(normal, weighted @ found[0])
            length = np.sqrt(2 * np.mean((self.design @ step[:-1]) ** 2)) / self.pixel
            # Gradients see no further than a pixel.
            step /= max(length, 1)
            parameters, self.offset = parameters - step[:-1], self.offset - step[-1]
            if length < tolerance:
                break
        return parameters

    def covariance(self, parameters: np.ndarray) -> np.ndarray:
        """From how much the cells' gradients disagree, as for the matrix models."""
        size = len(parameters)
        if (found := self._weighed(parameters)) is None:
            return np.eye(size)
        (residuals, room), nudge = found, self.pixel / 4
        moved = self.places.T + self.design @ parameters
        across, down = (
            np.nan_to_num(self._sampled(moved + step) - self._sampled(moved - step)) / (2 * nudge)
            for step in nudge * np.eye(2)[:, :, None]
        )
        weighted = self._expected(parameters).T * room**2
        slope = max(room @ (5 * room - 4) / max(room @ room, 1e-30), 0.5)
        cell_gradients = np.array([np.bincount(self.cells, row) for row in weighted * residuals])
        try:
            moves = np.linalg.solve(
                slope * weighted @ self._jacobian(across, down), cell_gradients
            )[:size]
        except np.linalg.LinAlgError:
            return np.eye(size)
        count = int(np.count_nonzero(cell_gradients[-1]))
        return moves @ moves.T * (count / max(count - size, 1))
