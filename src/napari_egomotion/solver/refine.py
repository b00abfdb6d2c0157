"""From a guess to a fit: coarse to fine, then without the cells that moved on their own."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry import models
from napari_egomotion.geometry.maps import to_level
from napari_egomotion.solver.engines import engine as e
from napari_egomotion.solver.engines.engine import Evidence
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Density, Template

#: A misfit of less than this is not looked into.
_SLIGHT = 0.06
_TURNS = 6
_KEPT = 0.8
_FRESH_LIGHT = np.array([np.nan, 0, 0, 0])
_ITERATIONS = 20
#: The steps, in a level's pixels, below which each stage is done.
_LEADING_STEP, _FITTING_STEP, _LAST_STEP = 0.1, 0.03, 0.1
#: Below this correlation of the gradients a level is mostly noise, and a coarser may do better.
_CLEAR = 0.7
_ROUNDS = 3
#: A misfit of this many times the usual calls for a closer look.
_UNUSUAL = 2.0
#: Past this misfit the scene is not flat, and the votes of a few cells never settle.
_LOOSE = 0.25

#: The warp from the template's unit coordinates to the picture's pixels, and the light.
State = tuple[np.ndarray, np.ndarray]


class Votes(NamedTuple):
    #: (cells,) bool: mostly inside the other picture.
    seen: np.ndarray
    #: (cells,): of the two pictures' gradients; 0 where unseen.
    correlation: np.ndarray
    #: (cells,) bool: nothing speaks against using the cell.
    trust: np.ndarray
    #: (cells,) bool: the cell shows texture that moved as the fit says.
    agrees: np.ndarray
    #: How far the typical matched cell would still move, in pixels of the level.
    misfit: float

    def keeps(self, agreed: np.ndarray) -> bool:
        """Whether nearly all cells that `agreed` with a fit before still match and are trusted."""
        still = agreed & self.trust & (self.correlation > e.MATCHED)
        return count(still) > _KEPT * count(agreed & self.seen)


def majority(
    template: Template, cells: np.ndarray, votes: Votes, gain: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The small motion that most cells still ask for, and the cells to trust then; usually None.

    A sharp object that moved by under a pixel is no outlier anywhere, and holds the fit.
    """
    matched = np.flatnonzero(votes.correlation > e.MATCHED)
    size = template.basis.shape[1]
    if not gain > 0 or votes.misfit < _SLIGHT or len(matched) < 4 * size:
        return None
    # Each cell's sums are scaled to the same energy, so that area counts and not sharpness.
    sums = cells[matched] / (cells[matched, e.FXX] + cells[matched, e.FYY])[:, None]
    design = template.cell_motions[matched] @ template.basis
    wanted = sums[:, e.FXR : e.FYR + 1] / gain
    felt = sums[:, [e.FXX, e.FXY, e.FXY, e.FYY]].reshape(-1, 2, 2) @ design
    design, felt, wanted = design.reshape(-1, size), felt.reshape(-1, size), wanted.ravel()
    left = np.hypot(wanted[::2], wanted[1::2])
    weights, before = np.ones(len(matched)), _quantile(left.copy(), 0.5)
    for turn in range(_TURNS):
        weighted = design.T * np.repeat(weights, 2)
        step = np.linalg.solve(weighted @ felt + 1e-6 * np.eye(size), weighted @ wanted)
        moves = felt @ step
        if turn == 0 and moves @ moves < len(matched) * (0.3 * before) ** 2:
            return None
        left = np.hypot(*(wanted - moves).reshape(-1, 2).T)
        typical = _quantile(left.copy(), 0.5) + 1e-12
        weights = 1 / (1 + (left / typical) ** 2) ** 2
    if typical > 0.7 * before:
        return None
    trust = ~votes.seen
    trust[matched] = left < 3 * typical
    return template.basis @ step, trust


def count(cells: np.ndarray) -> int:
    return int(np.count_nonzero(cells))


def _quantile(values: np.ndarray, share: float) -> float:
    values.sort()
    return float(values[int(share * len(values))])


@dataclass
class Fit:
    """A local optimum, with all that is known about how good it is."""

    template: Template
    #: From the template's pixels to the picture's.
    matrix: np.ndarray
    #: Gain, offset, and the light's slope across and down.
    light: np.ndarray
    level: int
    #: (8, 8), of the small motion of the template that would correct the matrix.
    covariance: np.ndarray
    evidence: Evidence
    votes: Votes
    #: (cells,): how many points each cell has.
    sizes: np.ndarray

    @cached_property
    def uncertainty(self) -> float:
        """The expected error in pixels, as a root mean square over the template."""
        return math.sqrt(max(self.covariance.ravel() @ self.template.metric.ravel(), 0))

    @cached_property
    def _totals(self) -> list[float]:
        return list((np.ones(len(self.sizes)) @ self.evidence.cells).tolist())

    @cached_property
    def correlation(self) -> float:
        """Of the two pictures' gradients, over the trusted cells."""
        return 1 - self.dissimilarity(self.votes.trust)

    def dissimilarity(self, cells: np.ndarray) -> float:
        """One less the correlation of the pictures' gradients, over the chosen cells."""
        return 1 - _correlation((cells @ self.evidence.cells).tolist())

    @property
    def overall_correlation(self) -> float:
        return _correlation(self._totals)

    @property
    def inlier_share(self) -> float:
        return float(self._totals[e.INLIERS] / max(self._totals[e.COUNT], 1))

    @property
    def residual(self) -> float:
        """The typical point's residual, as a share of the template's contrast."""
        steepness = (self._totals[e.FXX] + self._totals[e.FYY]) / max(self._totals[e.COUNT], 1)
        variance = self.evidence.noise + self.evidence.slack * steepness
        return math.sqrt(variance) / max(float(self.light[0]), 1e-30)

    @cached_property
    def support(self) -> float:
        """The share of the visible cells that clearly follow the fit."""
        return count(self.votes.agrees) / max(count(self.votes.seen), 1)


def _correlation(sums: list[float]) -> float:
    energy = (sums[e.FXX] + sums[e.FYY]) * sums[e.GG]
    return (sums[e.FGXX] + sums[e.FGYY]) / math.sqrt(energy + 1e-30)


def refine(
    template: Template,
    picture: Picture,
    guess: np.ndarray,
    *,
    reach: float = np.inf,
    trust: np.ndarray | None = None,
    finest: int = 0,
    usual: float | None = None,
) -> Fit:
    """Fit the template's model, from a guess that is wrong by up to about `reach` pixels.

    `usual` is the misfit of the frames before, whose motion `trust` continues.
    """
    pair = _Levels(template, picture, guess, usual)
    finest = min(max(finest, pair.finest), pair.coarsest)
    first = int(min(max(math.ceil(math.log2(min(max(reach, 1), 1e9))), finest), pair.coarsest))
    trust = np.ones(template.cell_count, bool) if trust is None else trust

    state = guess @ template.from_unit, _FRESH_LIGHT
    if reach == np.inf:
        # A shift alone converges from further away than a richer model does.
        state = pair.fit(first, state, trust, Density.LEADING, models.BASES["translation"])
    states = {}
    # A level is fitted to a tenth of its pixel, so a frame that continues a motion can skip one.
    for level in range(first, finest, -1 if usual is None or reach == np.inf else -2):
        state = states[level] = pair.fit(level, state, trust, Density.LEADING)

    best = fit = pair.finish(finest, state, trust)
    while fit.correlation < _CLEAR and fit.level < min(pair.coarsest - 1, finest + 3):
        fit = pair.finish(fit.level + 1, states.get(fit.level + 1, state), trust)
        if _penalized_error(fit) < 0.85 * _penalized_error(best):
            best = fit
        elif best.correlation > _CLEAR / 2:
            break
    return best


def _penalized_error(fit: Fit) -> float:
    """The uncertainty, raised where there is little similarity: pure noise can seem precise."""
    return fit.uncertainty / max(fit.correlation, 1e-6) ** 0.5


def facing_level(
    fit: Fit, picture: Picture, level: int, density: Density
) -> tuple[np.ndarray, np.ndarray]:
    """The picture's level that shows the scene as large as the template's does, and its map."""
    other = min(max(level + _octaves(fit.template, fit.matrix), 0), len(picture.levels) - 1)
    return picture.level(other, soft=fit.template.is_soft(level, density)), to_level(other)


def _octaves(template: Template, matrix: np.ndarray) -> int:
    """How often a map doubles the size of the template's middle."""
    (a, b, c), (d, e, f), (g, h, i) = (matrix @ template.from_unit).tolist()
    area = (a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)) / (i**3 or 1e-30)
    area *= template.aspect / template.radius**2
    return round(math.log2(min(max(abs(area), 1e-3), 1e3)) / 2)


class _Levels:
    """The levels of two pictures, paired so that they show the scene at about the same size."""

    def __init__(
        self, template: Template, picture: Picture, guess: np.ndarray, usual: float | None
    ) -> None:
        self.usual = usual
        self.template, self.picture, self.engine = template, picture, template.engine
        counts = len(template.picture.levels), len(picture.levels)
        self.zoom = min(max(_octaves(template, guess), 1 - counts[0]), counts[1] - 1)
        self.finest = max(0, -self.zoom)
        self.coarsest = min(counts[0], counts[1] - self.zoom) - 1
        # A small unmasked region has nothing left on the coarsest levels.
        while template.picture.has_holes and self.coarsest > self.finest:
            if template.points(self.coarsest, Density.LEADING).starts[-1] >= 100:
                break
            self.coarsest -= 1

    def _target(self, level: int, density: Density) -> tuple[np.ndarray, np.ndarray]:
        soft = self.template.is_soft(level, density)
        return self.picture.level(level + self.zoom, soft=soft), to_level(level + self.zoom)

    def fit(
        self,
        level: int,
        state: State,
        trust: np.ndarray,
        density: Density,
        basis: np.ndarray | None = None,
        misfit: float = 0.0,
    ) -> State:
        tolerance = _FITTING_STEP if density == Density.FITTING else _LEADING_STEP
        # Where the cells disagree among themselves, small steps only creep.
        tolerance = max(tolerance, min(misfit, 1.0) / 3)
        return self.engine.fit_level(
            self.template.points(level, density),
            trust,
            *self._target(level, density),
            *state,
            self.template.basis if basis is None else basis,
            _ITERATIONS,
            tolerance * 2**level / self.template.radius,
        )

    def finish(self, level: int, state: State, trust: np.ndarray) -> Fit:
        """Fit until the cells' votes stop changing, then take exact steps on the final points."""
        template, pixel = self.template, 2**level / self.template.radius
        points, target = template.points(level, Density.FINAL), self._target(level, Density.FINAL)
        sizes = points.starts[1:] - points.starts[:-1]
        # A frame that continues a motion needs few points to come within reach of the exact step.
        steady = self.usual is not None and not template.is_noisy(level)
        warp, light = self.fit(level, state, trust, Density.THINNED if steady else Density.FITTING)
        light = np.zeros(4) if math.isnan(light[0]) else light
        for remaining in range(_ROUNDS, -1, -1):
            found = Evidence(*self.engine.evidence(points, trust, *target, warp, light))
            votes = Votes(
                *self.engine.vote(found.cells, points.starts, light[0], pixel, points.floor)
            )
            misfit = votes.misfit
            unusual = self.usual is None or misfit > _UNUSUAL * self.usual
            if (
                unusual
                and remaining == _ROUNDS
                and (most := majority(template, found.cells, votes, light[0]))
            ):
                warp, trust = warp @ models.exponential(-most[0]), most[1]
                warp, light = self.fit(level, (warp, light), trust, Density.FITTING)
                continue
            strict = unusual and (remaining == _ROUNDS or misfit < _LOOSE)
            if remaining and count(votes.trust != trust) > (0.02 if strict else 0.15) * len(trust):
                trust = votes.trust
                warp, light = self.fit(level, (warp, light), trust, Density.FITTING, misfit=misfit)
                continue
            trust = trust & votes.trust
            step, motion, covariance = self.engine.newton(
                found.hessian,
                found.gradients,
                trust,
                count(votes.seen & trust),
                light,
                template.basis,
            )
            length = math.sqrt(max(step[:8] @ template.metric @ step[:8], 0)) / 2**level
            # A step of over a pixel means that the Hessian is too weak to go by.
            if not length < 1:
                break
            warp, light = warp @ motion, light + step[8:]
            if length < max(_LAST_STEP, min(misfit, 1.0)):
                break
        matrix = models.conformed(warp @ template.to_unit, template.model)
        return Fit(template, matrix, light, level, covariance, found, votes, sizes)
