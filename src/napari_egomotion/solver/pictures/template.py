"""A picture that others are measured against: a grid of cells, and chosen points on each level."""

import math
from enum import IntEnum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry import maps, models
from napari_egomotion.solver.engines.engine import MARGIN, SCALE_SAMPLES, Points
from napari_egomotion.solver.pictures.picture import Picture

_CELLS = 144
_SMALLEST_CELL = 8

#: The start and the stop of the rows, then those of the columns.
_Box = tuple[tuple[int, int], ...]
#: The share of a cell's squares that give a point. The rest hold little of the information.
_KEEP = 0.4
_LEADING_POINTS, _FITTING_POINTS, _MOST_POINTS = 800, 4_000, 30_000
#: Points are added until noise alone should leave no more error than this, in pixels.
_AIM = 0.002


class Grid(NamedTuple):
    #: The cells' edges, in pixels.
    rows: np.ndarray
    columns: np.ndarray
    #: (cells, 2): the (x, y) of each cell's middle, in pixels.
    centres: np.ndarray
    #: (cells, 2, 8): how each small motion moves each cell, in unit coordinates.
    motions: np.ndarray
    #: (cells, 3, k, k): the model's Hessian from a cell's xx, xy and yy gradient sums.
    forms: np.ndarray


@lru_cache(maxsize=16)
def grid(box: _Box, shape: maps.Shape, model: str, aspect: float) -> Grid:
    """All keyframes of a stack share one, so nothing in it may be changed."""
    ends = np.clip(box, MARGIN, np.array(shape)[:, None] - MARGIN)
    sides = ends[:, 1] - ends[:, 0]
    size = max(np.sqrt(sides.prod() / _CELLS), _SMALLEST_CELL)
    rows, columns = (
        np.linspace(low, high, max(2, round(side / size)) + 1)
        for (low, high), side in zip(ends, sides, strict=True)
    )
    across, down = np.meshgrid(*((e[1:] + e[:-1] - 1) / 2 for e in (columns, rows)))
    centres = np.column_stack([across.ravel(), down.ravel()])
    to_unit = models.unit_coordinates(shape, aspect)
    return Grid(rows, columns, centres, *motions_and_forms(maps.project(to_unit, centres), model))


def motions_and_forms(centres: np.ndarray, model: str) -> tuple[np.ndarray, np.ndarray]:
    """The last two fields of a `Grid`, from its centres in unit coordinates."""
    motions = models.small_motions(centres)
    x, y = (motions @ models.BASES[model]).swapaxes(0, 1)[..., None]
    mixed = x * y.swapaxes(1, 2)
    forms = [x * x.swapaxes(1, 2), mixed + mixed.swapaxes(1, 2), y * y.swapaxes(1, 2)]
    return motions, np.stack(forms, 1)


class Density(IntEnum):
    #: Enough to lead to the next level.
    LEADING = auto()
    #: A quarter of the next, which is cheaper to choose than points of its own.
    THINNED = auto()
    #: Enough to converge and to hear every cell.
    FITTING = auto()
    #: As many as the noise calls for, for the last step.
    FINAL = auto()


class Template:
    """The fixed side of a measurement. Everything is prepared once, when first needed."""

    def __init__(self, picture: Picture, model: str, aspect: float = 1.0) -> None:
        self.picture, self.model, self.aspect = picture, model, aspect
        self.engine, self.shape = picture.engine, picture.shape
        self.basis = models.BASES[model]
        self.to_unit = models.unit_coordinates(self.shape, aspect)
        self.from_unit = np.linalg.inv(self.to_unit)
        #: Pixels in one unit.
        self.radius = float(self.from_unit[1, 1])
        self.metric = models.pixel_metric(self.shape, aspect)
        cells = grid(self._box(), self.shape, model, aspect)
        self.rows, self.columns, self.centres, self.cell_motions, self.cell_forms = cells
        self.cell_count = (len(self.rows) - 1) * (len(self.columns) - 1)
        #: Filled by `search`: the shifts after which the texture repeats.
        self.periods: list[np.ndarray] | None = None
        self._points: dict[tuple[int, Density], Points] = {}
        self._wanted: dict[int, float] = {}

    def as_model(self, model: str) -> "Template":
        """The same picture and points, for another model."""
        other = Template(self.picture, model, self.aspect)
        other._points, other._wanted = dict(self._points), dict(self._wanted)
        return other

    def _box(self) -> _Box:
        """Cells cover the box around what is not masked."""
        box = [(0, self.shape[0]), (0, self.shape[1])]
        if self.picture.has_holes and (known := np.isfinite(self.picture.levels[0])).any():
            lines = (np.flatnonzero(known.any(axis=k)) for k in (1, 0))
            box = [(int(line[0]), int(line[-1]) + 1) for line in lines]
        return tuple(box)

    @cached_property
    def value_range(self) -> tuple[float, float]:
        """The mean and the spread by which values are scaled, the same on all levels."""
        level = self.picture.levels[min(2, len(self.picture.levels) - 1)]
        stride = max(1, len(self.picture.levels[0]) // 64) | 1
        values = np.append(level, self.picture.levels[0][::stride, ::stride])
        values = values[np.isfinite(values)].astype(float)
        return (float(values.mean()), float(values.std()) or 1.0) if values.size else (0.0, 1.0)

    def brightness(self, values: np.ndarray) -> np.ndarray:
        """Scaled values as measured from black, and of a size near 1."""
        mean, spread = self.value_range
        above_black = (mean - self.picture.black) / spread
        return (values + above_black) / math.hypot(1, above_black)

    def conform(self, matrix: np.ndarray) -> np.ndarray:
        return models.nearest(matrix, self.model, self.shape, self.aspect)

    def is_plausible(self, matrix: np.ndarray) -> bool:
        """Whether a map keeps the picture in front, unmirrored, and within five times its size."""
        (a, b, c), (d, e, f), (g, h, i) = (matrix @ self.from_unit).tolist()
        if not i > abs(g) + abs(h):
            return False
        a, b, d, e = a * i - c * g, b * i - c * h, d * i - f * g, e * i - f * h
        a, b, d, e = (x / (i * i * self.radius) for x in (a * self.aspect, b * self.aspect, d, e))
        area = a * e - b * d
        return 1 / 25 < area < 25 and a * a + b * b + d * d + e * e < 5 * area

    def points(self, level: int, density: Density) -> Points:
        """A level's points. A noisy picture's final ones are more, and from a softer surface."""
        if density == Density.FINAL and not self.is_noisy(level):
            density = Density.FITTING
        if (level, density) not in self._points:
            choose = self._thin if density == Density.THINNED else self._choose
            self._points[level, density] = choose(level, density)
        return self._points[level, density]

    def is_noisy(self, level: int) -> bool:
        return self._points_wanted(level) > 1.5 * _FITTING_POINTS

    def is_soft(self, level: int, density: Density) -> bool:
        """Whether the points are read after a second blur, which pays only in heavy noise."""
        return density == Density.FINAL and self._points_wanted(level) > _MOST_POINTS

    def _noise(self, level: int) -> float:
        # The blur leaves a third of the noise, and each halving half of that.
        return self.picture.noise / 3 / 2**level

    def _points_wanted(self, level: int) -> float:
        if level not in self._wanted:
            energy = float(np.sum(self.points(level, Density.FITTING).table[4:] ** 2, dtype=float))
            noise = 2 * self.radius * self._noise(level) / self.value_range[1]
            variance = noise**2 * self.basis.shape[1] / max(energy, 1e-30)
            self._wanted[level] = _FITTING_POINTS * variance / _AIM**2
        return self._wanted[level]

    def _thin(self, level: int, density: Density) -> Points:
        table, starts, *_, floor = self.points(level, Density.FITTING)
        every = max(table.shape[1] // _LEADING_POINTS, 1)
        return _ranked(table[:, ::every].copy(), -(-starts // every), floor)

    def _choose(self, level: int, density: Density) -> Points:
        soft = self.is_soft(level, density)
        image = self.picture.level(level, soft=soft)
        rows, columns = (
            np.round(edges / 2**level).clip(MARGIN, side - MARGIN).astype(np.int64)
            for edges, side in zip((self.rows, self.columns), image.shape, strict=True)
        )
        area = max((rows[-1] - rows[0]) * (columns[-1] - columns[0]), 1)
        budget = evenly = _LEADING_POINTS if density == Density.LEADING else _FITTING_POINTS
        if density == Density.FINAL:
            budget = min(round(self._points_wanted(level)), _MOST_POINTS)
        # Neighbouring pixels repeat each other after the blur, so they are taken only if few.
        stride = max(round(np.sqrt(area * _KEEP / budget)), 2 if area > 2 * budget else 1)
        steep = np.inf
        if budget > evenly:
            # The further points go where the gradient is, if it stands above the noise.
            faint = self._noise(level) ** 2 * (0.8 if soft else 2.5)
            steep = max(_steepness_of_top(image, budget * stride**2 / area), faint)
        keep = min(evenly * stride**2 / area, 1.0)
        found, starts = self.engine.strongest(image, rows, columns, stride, keep, steep)

        mean, spread = self.value_range
        table, size = np.empty((6, found.shape[1]), np.float32), 2**level
        for axis, (*scales, at_zero) in enumerate(self.to_unit[:2].tolist()):
            scale = scales[axis]
            table[axis] = found[axis] * (scale * size) + (at_zero + scale * (size - 1) / 2)
            table[4 + axis] = found[3 + axis] / (scale * size * spread)
        table[2] = (found[2] - mean) / spread
        table[3] = self.brightness(table[2])
        # Both pictures are rounded, and the blur leaves a third of that error.
        floor = max((self.picture.grey_step / 3 / 2**level / spread) ** 2 / 6, 1e-8)
        return _ranked(table, starts, float(floor))


def _ranked(table: np.ndarray, starts: np.ndarray, floor: float) -> Points:
    steepness = table[4] ** 2 + table[5] ** 2
    ranks = np.sort(steepness)
    half = ranks.cumsum().searchsorted(ranks.sum() / 2)
    least = ranks[max(0, min(half, len(ranks) - 32))] if len(ranks) else 0
    typical, strong = np.arange(len(ranks)), (steepness >= least).nonzero()[0]
    return Points(table, starts, _thinned(typical), _thinned(strong), floor)


def _thinned(indices: np.ndarray) -> np.ndarray:
    if len(indices) <= SCALE_SAMPLES:
        return indices
    return indices[np.arange(SCALE_SAMPLES) * len(indices) // SCALE_SAMPLES]


def _steepness_of_top(image: np.ndarray, share: float) -> float:
    """The squared gradient that about this share of the pixels reach."""
    k = max(1, int(np.sqrt(image.size / 2000))) | 1
    across = image[1:-1:k, 2::k] - image[1:-1:k, :-2:k]
    down = image[2::k, 1:-1:k] - image[:-2:k, 1:-1:k]
    steepness = (across**2 + down**2)[np.isfinite(across + down)] / 4
    return (
        float(np.sort(steepness)[int(len(steepness) * max(1 - share, 0))])
        if steepness.size
        else 0.0
    )
