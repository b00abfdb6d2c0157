"""Block matching from coarse to fine: from a rough start to a matrix, and then to a field."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.transform import Field, Transform
from napari_egomotion.solver.matching.fitting import Fitted, Matches, fitted
from napari_egomotion.solver.matching.image import Image
from napari_egomotion.solver.matching.orientation import (
    CELL,
    REACH,
    Surfaces,
    blobs,
    orientations,
    peaks,
)

#: The overlap's side on the first level, in pixels, and the least that is made of a small one.
_FIRST_SIDE, _LEAST_SIDE = 190, 112
#: A level with more pixels is read in so many tiles along each side, of so many pixels.
MOST_PIXELS, _TILES, _TILE = 1200**2, 4, 256
#: So many triples of cells propose a matrix.
_TRIALS = 400
#: Cells are pooled over these distances, until the typical peak has this height.
_POOLS, _CLEAR = (0.5, 1.0, 2.0), 4.5
_FEWEST_CELLS = 6
#: A field is pooled over so many cells, expects steps of so many pixels, and takes two a level.
_FIELD_POOL, _FIELD_PRIOR, _FIELD_STEPS = 0.75, 4.0, 2

_Maker = Callable[[np.ndarray, np.ndarray], Surfaces]


class Canvas(NamedTuple):
    #: From its pixels, which are square in the sample, to the fixed image's.
    to_fixed: np.ndarray
    shape: maps.Shape

    @property
    def step(self) -> float:
        """The side of a pixel, in the fixed image's."""
        return math.sqrt(self.to_fixed[0, 0] * self.to_fixed[1, 1])


class Matcher:
    def __init__(self, fixed: Image, moving: Image, pause: Callable[[], None]) -> None:
        self.fixed, self.moving, self.pause = fixed, moving, pause
        self.aspect = float(fixed.spacing[0] / fixed.spacing[1])

    def overlap(self, matrix: np.ndarray) -> np.ndarray:
        """(N, 2): points all over what both images show, in the fixed one's pixels."""
        inward = project_ahead(np.linalg.inv(matrix), maps.grid(self.moving.shape, 25))
        points = np.vstack([maps.grid(self.fixed.shape, 25), inward])
        pairs = (self.fixed, points), (self.moving, project_ahead(matrix, points))
        inside = [((p >= -0.5) & (p <= np.subtract(x.shape[::-1], 0.5))).all(1) for x, p in pairs]
        return np.asarray(points[inside[0] & inside[1]])

    def zoom(self, matrix: np.ndarray, point: np.ndarray) -> float:
        """The moving pixels along one fixed pixel."""
        return math.sqrt(abs(np.linalg.det(maps.jacobian(matrix, point))))

    def steps(self, matrix: np.ndarray) -> list[float]:
        """The side of each level's pixels in the fixed image's, down to the coarser image's own."""
        if len(points := self.overlap(matrix)) < 4 or not np.ptp(points, axis=0).all():
            return []
        side = math.sqrt(np.ptp(points, axis=0).prod())
        finest = max(self.fixed.finest, self.moving.finest / self.zoom(matrix, points.mean(axis=0)))
        finest = min(finest, side / _LEAST_SIDE)
        first = max(side / _FIRST_SIDE, finest)
        count = math.ceil(math.log2(first / finest) - 0.3) + 1
        return list(np.geomspace(finest, first, count)[::-1])

    def canvas(self, matrix: np.ndarray, step: float) -> Canvas:
        """Over all of the overlap."""
        points = self.overlap(matrix)
        points = points if len(points) else maps.centre(self.fixed.shape)[None]
        return self._around(points.min(axis=0), points.max(axis=0), step)

    def _around(self, low: np.ndarray, high: np.ndarray, step: float) -> Canvas:
        steps = step * np.array([self.aspect**-0.5, self.aspect**0.5])
        columns, rows = (CELL * (np.rint((high - low) / steps / CELL).clip(1) + 1)).astype(int)
        corner = np.rint((low + high - steps * (columns - 1, rows - 1)) / 2)
        return Canvas(maps.shift(*corner) @ np.diag([*steps, 1]), (int(rows), int(columns)))

    def canvases(self, matrix: np.ndarray, step: float) -> list[Canvas]:
        whole = self.canvas(matrix, step)
        if math.prod(whole.shape) <= MOST_PIXELS:
            return [whole]
        shares = (np.indices((_TILES, _TILES)).reshape(2, -1).T + 0.5) / _TILES
        centres, half = project_ahead(whole.to_fixed, shares * whole.shape[::-1]), _TILE * step / 2
        return [self._around(centre - half, centre + half, step) for centre in centres]

    def views(self, transform: Transform, canvas: Canvas) -> tuple[np.ndarray, np.ndarray]:
        self.pause()
        grid = np.dstack([*np.indices(canvas.shape, np.float32)[::-1]])
        points = grid * np.diag(canvas.to_fixed)[:2] + canvas.to_fixed[:2, 2]
        zoom = self.zoom(transform.matrix, points[len(points) // 2, points.shape[1] // 2])
        fixed = self.fixed.view(points, canvas.step)
        return fixed, self.moving.view(transform.forward(points), canvas.step * zoom)

    def surfaces(
        self,
        transform: Transform,
        canvas: Canvas,
        *,
        with_blobs: bool = False,
        make: _Maker = Surfaces,
    ) -> Surfaces:
        views = self.views(transform, canvas)
        surfaces = make(*map(orientations, views))
        if with_blobs:
            surfaces.add(make(*map(blobs, views)))
        return surfaces

    def score(self, matrix: np.ndarray, step: float) -> float:
        surfaces = self.surfaces(Transform(matrix), self.canvas(matrix, step), with_blobs=True)
        return surfaces.score if surfaces.seen.sum() >= _FEWEST_CELLS else 0.0

    def improved(
        self, matrix: np.ndarray, step: float, model: str, *, is_rough: bool = False
    ) -> Fitted | None:
        """One step on one level. None if the images share too little."""
        parts: list[tuple[np.ndarray, ...]] = []
        for canvas in self.canvases(matrix, step):
            surfaces = self.surfaces(Transform(matrix), canvas)
            if (seen := surfaces.seen).sum() < _FEWEST_CELLS:
                continue
            expected = _consensus(surfaces) if is_rough else None
            for sigma in _POOLS:
                found = peaks(surfaces.pooled(sigma), expected, 1.0 if is_rough else 2.0)
                if is_rough or np.median(found.heights[seen]) > _CLEAR:
                    break
            here, moves = surfaces.centres[seen], found.moves[seen]
            # A low peak is likely to be one of chance.
            says = 1 / (1 + np.exp(2 * (2.5 - found.heights[seen]).clip(-9, 9)))
            information = found.hessians[seen] * says[:, None, None]
            information /= np.outer(*[np.diag(canvas.to_fixed)[:2]] * 2)
            there = project_ahead(matrix @ canvas.to_fixed, here + moves)
            parts.append((project_ahead(canvas.to_fixed, here), there, information))
        if not parts:
            return None
        matches = Matches(*map(np.concatenate, zip(*parts, strict=True)))
        return fitted(matrix, matches, model, self.aspect, 0.3 * step)

    def bent(self, matrix: np.ndarray) -> Transform:
        """With a field on top, as fine as a level that can be held whole."""
        transform = Transform(matrix)
        for step in self._field_steps(matrix):
            canvas = self.canvas(matrix, step)
            for _ in range(_FIELD_STEPS):
                surfaces = self.surfaces(transform, canvas, with_blobs=True, make=_both_ways)
                moves = _smooth_moves(surfaces)
                spacing = np.diag(canvas.to_fixed)[:2]
                start = project_ahead(canvas.to_fixed, surfaces.centres[0, 0])
                field = _doubled(Field(moves * spacing[:, None, None], start, CELL * spacing))
                if transform.field:
                    later = transform.field.at(field.nodes + np.moveaxis(field.moves, 0, -1))
                    field = field._replace(moves=field.moves + np.moveaxis(later, -1, 0))
                transform = Transform(matrix, field.unfolded())
                if np.sqrt(np.mean(moves**2)) < 0.15:
                    break
        return transform

    def _field_steps(self, matrix: np.ndarray) -> Iterator[float]:
        for step in self.steps(matrix):
            if math.prod(self.canvas(matrix, step).shape) <= MOST_PIXELS:
                yield step


def _both_ways(fixed: np.ndarray, moving: np.ndarray) -> Surfaces:
    """One way alone is lopsided where the texture is uneven, and would bend equal pictures."""
    surfaces = Surfaces(fixed, moving)
    surfaces.values = (surfaces.values + Surfaces(moving, fixed).values[..., ::-1, ::-1]) / 2
    return surfaces


def _consensus(surfaces: Surfaces) -> np.ndarray:
    """Each cell's displacement by RANSAC: the affine map along which the surfaces are highest."""
    found, seen = peaks(surfaces.pooled(0.7)), surfaces.seen
    rays = np.dstack([surfaces.centres - surfaces.centres[seen].mean(axis=0), np.ones(seen.shape)])
    odds = np.linalg.det(found.hessians[seen]).clip(1e-9) ** 0.5 * found.heights[seen].clip(0.1)
    triples = np.random.default_rng(0).choice(len(odds), (_TRIALS, 3), p=odds / odds.sum())
    triples = triples[np.abs(np.linalg.det(rays[seen][triples])) > CELL**2 / 2]
    affine = np.linalg.solve(rays[seen][triples], found.moves[seen][triples])
    affine = np.concatenate([affine, np.zeros((1, 3, 2))])
    scores = surfaces.at(rays[seen] @ affine).clip(max=4).sum(axis=1)
    return np.asarray(rays @ affine[scores.argmax()])


def _smooth_moves(surfaces: Surfaces) -> np.ndarray:
    """(2, rows, columns): each cell's posterior mean, smoothed where it is uncertain."""
    pooled, lags = surfaces.pooled(_FIELD_POOL), np.arange(-REACH, REACH + 1, dtype=np.float32)
    squares = lags[:, None] ** 2 + lags**2
    # Half the usual likelihood, as neighbouring pixels are not independent.
    odds = pooled.clip(0) ** 2 / 4 - squares / (2 * _FIELD_PRIOR**2)
    odds = np.exp(odds - odds.max(axis=(2, 3), keepdims=True))
    odds /= odds.sum(axis=(2, 3), keepdims=True)
    moves = np.array([odds.sum(axis=2) @ lags, odds.sum(axis=3) @ lags])
    variance = np.sum(odds * squares, axis=(2, 3)) - np.sum(moves**2, axis=0)
    # The mean of a sharp peak would cling to whole pixels.
    tops = peaks(pooled, np.moveaxis(moves, 0, -1), 1.0).moves
    moves = np.where(variance < 1, np.moveaxis(tops, -1, 0), moves)
    says = (surfaces.seen + 1e-3) / (variance + 1)
    parts = np.array([*moves * says, says])
    total = ndimage.gaussian_filter(parts, _FIELD_POOL, mode="nearest", axes=(1, 2))
    return np.asarray(total[:2] / total[2])


def _doubled(field: Field) -> Field:
    """With a node between each two, on a cubic spline, so that the field has no visible kinks."""
    rows, columns = field.moves.shape[1:]
    places = np.indices((2 * rows + 1, 2 * columns + 1)) / 2 - 0.5
    moves = [ndimage.map_coordinates(x, places, order=3, mode="nearest") for x in field.moves]
    return Field(np.array(moves), field.start - field.spacing / 2, field.spacing / 2)
