"""From a guess to a fit: coarse to fine, then without the cells that moved on their own."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import linalg

from napari_egomotion.geometry import maps, models
from napari_egomotion.solver import engine as e
from napari_egomotion.solver.cells import Votes, count, majority, vote
from napari_egomotion.solver.engine import Evidence
from napari_egomotion.solver.picture import Picture, to_level
from napari_egomotion.solver.template import Density, Template

_FRESH_LIGHT = np.array([np.nan, 0, 0, 0])
_ITERATIONS = 20
#: The steps, in a level's pixels, below which each stage is done.
_LEADING_STEP, _FITTING_STEP, _LAST_STEP = 0.1, 0.03, 0.1
#: Below this correlation of the gradients a level is mostly noise, and a coarser may do better.
_CLEAR = 0.7
_ROUNDS = 3

#: The warp from the template's unit coordinates to the picture's pixels, and the light.
State = tuple[np.ndarray, np.ndarray]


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
        return float(np.sqrt(max(np.vdot(self.covariance, self.template.metric), 0)))

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.evidence.cells.sum(axis=0)

    @cached_property
    def correlation(self) -> float:
        """Of the two pictures' gradients, over the trusted cells."""
        return _correlation(self.votes.trust @ self.evidence.cells)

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
        return float(np.sqrt(variance) / max(self.light[0], 1e-30))

    @cached_property
    def support(self) -> float:
        """The share of the visible cells that clearly follow the fit."""
        return count(self.votes.agrees) / max(count(self.votes.seen), 1)


def _correlation(sums: np.ndarray) -> float:
    energy = (sums[e.FXX] + sums[e.FYY]) * sums[e.GG]
    return float((sums[e.FGXX] + sums[e.FGYY]) / np.sqrt(energy + 1e-30))


def refine(
    template: Template,
    picture: Picture,
    guess: np.ndarray,
    *,
    reach: float = np.inf,
    trust: np.ndarray | None = None,
    finest: int = 0,
) -> Fit:
    """Fit the template's model, from a guess that is wrong by up to about `reach` pixels."""
    pair = _Levels(template, picture, guess)
    finest = min(max(finest, pair.finest), pair.coarsest)
    first = int(min(max(np.ceil(np.log2(max(reach, 1))), finest), pair.coarsest))
    trust = np.ones(template.cell_count, bool) if trust is None else trust

    state = guess @ template.from_unit, _FRESH_LIGHT
    if reach == np.inf:
        # A shift alone converges from further away than a richer model does.
        state = pair.fit(first, state, trust, Density.LEADING, models.BASES["translation"])
    states = {}
    for level in range(first, finest, -1):
        state = states[level] = pair.fit(level, state, trust, Density.LEADING)

    best = fit = pair.finish(finest, state, trust)
    while fit.correlation < _CLEAR and fit.level < min(pair.coarsest - 1, finest + 3):
        fit = pair.finish(fit.level + 1, states.get(fit.level + 1, state), trust)
        if _doubt(fit) < 0.85 * _doubt(best):
            best = fit
        elif best.correlation > _CLEAR / 2:
            break
    return best


def _doubt(fit: Fit) -> float:
    """The uncertainty, raised where there is little likeness: pure noise can seem precise."""
    return fit.uncertainty / max(fit.correlation, 1e-6) ** 0.5


class _Levels:
    """The levels of two pictures, paired so that they show the scene at about the same size."""

    def __init__(self, template: Template, picture: Picture, guess: np.ndarray) -> None:
        self.template, self.picture, self.engine = template, picture, template.engine
        (a, b), (c, d) = maps.jacobian(guess, maps.centre(template.shape)).tolist()
        counts = len(template.picture.levels), len(picture.levels)
        zoom = round(math.log2(min(max(abs(a * d - b * c), 1e-3), 1e3)) / 2)
        self.zoom = min(max(zoom, 1 - counts[0]), counts[1] - 1)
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
    ) -> State:
        tolerance = _LEADING_STEP if density == Density.LEADING else _FITTING_STEP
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
        warp, light = self.fit(level, state, trust, Density.FITTING)
        light = np.zeros(4) if np.isnan(light[0]) else light
        for remaining in range(_ROUNDS, -1, -1):
            found = Evidence(*self.engine.evidence(points, trust, *target, warp, light))
            votes = vote(found.cells, sizes, light[0], pixel, points.floor)
            if remaining > 1 and (most := majority(template, found.cells, votes, light[0])):
                warp, trust = warp @ models.exponential(-most[0]), most[1]
                warp, light = self.fit(level, (warp, light), trust, Density.FITTING)
                continue
            changed = np.count_nonzero(votes.trust != trust) > 0.02 * len(trust)
            if changed and remaining:
                trust = votes.trust
                warp, light = self.fit(level, (warp, light), trust, Density.FITTING)
                continue
            step, covariance = _newton(found, light, template.model, votes.seen & trust)
            length = math.sqrt(max(step[:8] @ template.metric @ step[:8], 0)) / 2**level
            # A step of over a pixel means that the curvature is too weak to go by.
            if not length < 1:
                break
            warp, light = warp @ models.exponential(-step[:8]), light + step[8:]
            if length < _LAST_STEP:
                break
        matrix = models.conformed(warp @ template.to_unit, template.model)
        return Fit(template, matrix, light, level, covariance, found, votes, sizes)


@cache
def _with_light(model: str) -> np.ndarray:
    return linalg.block_diag(models.BASES[model], np.eye(4))


def _newton(
    found: Evidence, light: np.ndarray, model: str, voting: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step to the optimum, and its covariance from how much the cells' pulls disagree.

    Taking cells as the independent units covers noise that the blur has correlated, and also
    deformation and parallax, which no pixel noise model would.
    """
    basis, curvature, pull = _with_light(model), found.curvature.copy(), found.pulls.sum(axis=0)
    for slope in (10, 11):
        pull[slope] -= e.SLOPE_RIDGE * curvature[slope, slope] * light[slope - 8]
        curvature[slope, slope] *= 1 + e.SLOPE_RIDGE
    try:
        response = basis @ np.linalg.solve(basis.T @ curvature @ basis, basis.T)
    except np.linalg.LinAlgError:
        return np.zeros(12), np.eye(8)
    moves = found.pulls @ response[:8].T
    voters, size = count(voting), basis.shape[1] - 4
    covariance = moves.T @ moves * (voters / max(voters - size, 1))
    # One or two cells cannot disagree, so independent pixel noise sets a floor.
    floor = (response[:8, :8] + response[:8, :8].T) / (2 * max(light[0], 1e-30))
    if (
        min(floor[2, 2], floor[5, 5]) > 0
        and floor[2, 2] + floor[5, 5] > covariance[2, 2] + covariance[5, 5]
    ):
        covariance += floor
    if not np.isfinite(covariance).all():
        return np.zeros(12), np.eye(8)
    return response @ pull, covariance
