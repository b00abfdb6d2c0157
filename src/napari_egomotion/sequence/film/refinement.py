"""Template refinement: every frame registered to the mean of the others, until that converges.

A frame's step also moves the templates of the others, so one linear system moves all at once. Its
jackknife over the cells of the view gives the error of each frame, with what they have in common.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry import models
from napari_egomotion.sequence.film import sensor
from napari_egomotion.sequence.film.aligned import Aligned, Memory
from napari_egomotion.sequence.film.film import Film, Hypothesis
from napari_egomotion.sequence.film.relocation import MOST_CHECKS, relocated
from napari_egomotion.solver.dense.blocks import explained, mean_of
from napari_egomotion.solver.dense.correlation import WITHIN_REACH
from napari_egomotion.solver.dense.normal_equations import (
    Equations,
    Weights,
    block_equations,
    by_cell,
    ridged,
    weighed,
)

#: Holds frames that match nothing, and the film as a whole, in place. Where templates reach only
#: the near frames, a rich model would bend slowly, and the second holds it to what the pairs gave.
_DAMPING, _HELD = 0.003, 0.1
#: A level's fit ends once most frames move by less than this many of its pixels, or, if they are
#: that near, by less than this share of their standard error.
_SETTLED, _NEAR, _OF_THE_ERROR, _MOST_STEPS = 0.1, 0.3, 0.7, 8
#: A finer level is added while the last one brought the standard error down to this share.
_GAINED = 0.8
#: None is added once the error is this many times that of the noise: no matrix fits such a scene.
_MISFIT = 2.5
#: Levels are skipped while the noise, which grows fourfold on each, stays under this share.
_CLEAN = 0.3
#: Frames that explain this share of each other are close to the answer.
_CLEAR = 0.75
#: A pattern with less than this share of the scene's energy cannot hold a fit.
_SLIGHT = 0.01
#: Without its spectrum's peaks, a scene keeps this share of what it explains, and of what not.
_KEPT = 0.75
#: So many frames decide whether there is a sensor layer, interference or a rival motion.
SAMPLE = 12
#: A scene changes if near frames leave under this share of what all together leave unexplained.
_CHANGES = 0.4


class Round(NamedTuple):
    """A step's settings. Far from the answer only near frames match, and regions vote evenly."""

    #: For `weighed`.
    slack: float
    memory: Memory


#: All frames alike blur what crawls, and leave errors no chain to add up along. But in a scene with
#: depth only near frames predict a frame.
_LASTING, _CHANGING = Memory(np.inf), Memory(1.5, 0.0)
#: From far to near, and then on the finer levels.
ROUNDS, _FINE_SLACK = (
    (Round(0.4, Memory(2.5)), Round(0.1, Memory(4)), Round(0.005, _LASTING)),
    0.003,
)


class Step:
    """One Gauss-Newton step for all frames, from the equations of some levels."""

    def __init__(
        self,
        film: Film,
        guess: Hypothesis,
        levels: Sequence[int],
        settings: Round,
        coarser: "Step | None" = None,
    ) -> None:
        """The equations of a `coarser` step are added as they were, linearized about its start."""
        self.film, self.start, self.levels, self._model = film, guess, levels, film.model
        self.aligned = {level: film.aligned(guess, level, settings.memory) for level in levels}
        #: On the searched level, from this step or from the last that used it.
        self.searched: Aligned = coarser.searched if coarser else self.aligned[levels[0]]
        self.memory: Memory = settings.memory
        self.weights: dict[int, Weights] = {}
        shares, found = self.memory.shares(len(film)), [coarser._at(guess)] if coarser else []
        # Weights that change slowly keep the fit on one surface, however near the templates are.
        usual = shares if self.memory.floor else Memory(SAMPLE * 2 / 3, 0).shares(len(film))
        for level, aligned in self.aligned.items():
            self.weights[level] = weighing = weighed(aligned.sums, usual, settings.slack)
            if level in guess.trust:
                weighing.weights[:] *= aligned.from_sensor(guess.trust[level])
            blocks, side = block_equations(aligned.sums, weighing), aligned.band.block
            found.append(by_cell(blocks, aligned.sums.pixels, aligned.to_scene, side, film.model))
        self.cells = cells = reduce(Equations.plus, found)

        # In each cell a frame is off from its template by its own error, less the mean error of
        # the frames that show that cell.
        links = shares * np.maximum(self.searched.ncc, 0) * cells.pixels[:, None]
        self._links = links = links / (links.sum(axis=2, keepdims=True) + 1e-30)
        self._inverse = np.linalg.inv(ridged(cells.hessian.sum(axis=0), film.model))
        count, size = self._inverse.shape[:2]
        says = (self._inverse @ cells.hessian).astype(np.float32).reshape(-1, count, size**2)
        coupling = (links.transpose(1, 2, 0) @ says.swapaxes(0, 1)).reshape(count, count, size, -1)
        self._coupling = coupling.swapaxes(1, 2).reshape(count * size, -1)
        self._damping = (
            _DAMPING + settings.slack / 20 + _HELD * (film.model.size > 4 and not self.memory.floor)
        )
        self._system = self._factored(self._damping)
        self._moves = self._together(
            self._system, self._inverse @ cells.gradient.sum(axis=0)[None, ..., None]
        )[0]
        lengths = np.sort(np.sqrt(film.model.squares(self._moves)))
        #: How far all but a few frames move, in the pixels of the finest level.
        self.length = max(lengths[round(0.85 * (count - 1))], lengths[-1] / 4) / 2 ** levels[0]

    @cached_property
    def result(self) -> Hypothesis:
        # Beyond this the gradients say nothing.
        most, lengths = 0.05 * max(self._model.shape), np.sqrt(self._model.squares(self._moves))
        moves = self._moves * (most / np.maximum(lengths, most))[:, None]
        matrices = self.start.matrices @ self._model.exp(-moves)
        return self.start._replace(matrices=models.conformed(matrices, self._model.name))

    @property
    def remaining(self) -> np.ndarray:
        """(frames, k): how far a fit that has not settled may still go."""
        return np.asarray(self._moves * (0 if self.is_settled else 2))

    @cached_property
    def jackknife(self) -> np.ndarray:
        """(cells, frames, k): how each frame would move if one cell of the view were left out."""
        gradient, shared = self.cells.gradient[..., None], self.cells.shared_hessian
        # Noise can make one frame's Hessian singular, so it is shrunk to the shape of the film's.
        sizes = np.einsum("ctij,ij->ct", shared, np.linalg.inv(self._model.metric)).clip(0)
        shares = sizes / (sizes.sum(axis=1, keepdims=True) + 1e-30)
        shared = (shared + shares[..., None, None] * shared.sum(axis=1, keepdims=True)) / 2
        whole = shared.sum(axis=0)
        moves = np.linalg.solve(ridged(whole, self._model), gradient.sum(axis=0))
        # An object that is alone in the view is still taken to fix something.
        rest = ridged(whole - 0.8 * shared, self._model)
        system = self._system if self._damping < _HELD else self._factored(_DAMPING)
        return self._together(system, np.linalg.solve(rest, gradient - shared @ moves))

    @cached_property
    def standard_error(self) -> float:
        """Of the typical frame, in pixels."""
        squares = self._model.squares(self.jackknife).sum(axis=0)
        return float(np.sort(squares)[len(squares) // 2] ** 0.5)

    @property
    def noise_error(self) -> float:
        """What independent noise alone would leave of `standard_error`."""
        # About four pixels of a band share their noise.
        variances = np.sum(self._inverse * self._model.metric, axis=(1, 2))
        return float(2 * np.sort(variances)[len(variances) // 2] ** 0.5)

    @property
    def is_misfit(self) -> bool:
        """Whether the error is that of a scene which no matrix fits, as one with depth."""
        return self.standard_error > _MISFIT * self.noise_error

    @property
    def wanders(self) -> bool:
        """Whether the step is short, in a scene where no matrix is a place to settle."""
        return self.length < 5 * _SETTLED and self.is_misfit

    @property
    def is_settled(self) -> bool:
        pixel = 2 ** self.levels[0]
        # Where little noise is left, the weights follow the misalignment and halve each step.
        # Making up for that costs least before the finer levels.
        is_clean = self.levels[0] == self.film.searched and self.searched.best_share > 1 - _SLIGHT
        if is_clean and self.length > _SETTLED / 5 and self.length * pixel > self.standard_error:
            return False
        return self.length < _SETTLED or (
            self.length < _NEAR and self.length * pixel < _OF_THE_ERROR * self.standard_error
        )

    @property
    def is_lost(self) -> bool:
        return max(self.length, self.standard_error / 2 ** self.levels[0]) > WITHIN_REACH / 2

    def weakest_direction(self) -> float:
        """The share of its displacement that the gradients see, for the motion they see least."""
        seen = self.cells.shared_hessian.sum(axis=(0, 1))
        return float(linalg.eigvals(seen, ridged(self.cells.isotropic, self._model)).real.min())

    def _factored(self, damping: float) -> Any:
        system = np.float32(1 + damping) * np.eye(len(self._coupling), dtype=np.float32)
        return linalg.lu_factor(system - self._coupling, overwrite_a=True, check_finite=False)

    def _together(self, system: Any, offsets: np.ndarray) -> np.ndarray:
        """From sets of (frames, k, 1) offsets from the templates to motions of all frames."""
        sides = offsets.reshape(len(offsets), -1).T.astype(np.float32)
        moves = linalg.lu_solve(system, sides, check_finite=False).T.astype(float)
        moves = moves.reshape(offsets.shape[:3])
        # A motion of the whole film changes nothing.
        return np.asarray(moves - np.sort(moves, axis=1)[:, [moves.shape[1] // 2]])

    def _at(self, guess: Hypothesis) -> Equations:
        moves = self._model.log(np.linalg.solve(self.start.matrices, guess.matrices))
        change = self.cells.hessian @ (moves - self._links @ moves)[..., None]
        return self.cells._replace(gradient=self.cells.gradient + change[..., 0])


def with_sensor_layer(step: Step) -> Hypothesis:
    """The step's result, with what stays with the sensor measured again."""
    guess, layers, trust = step.start, {}, {}
    if len(step.film) < sensor.FEWEST_FRAMES:
        return step.result
    for level, aligned in step.aligned.items():
        predictions = guess.signed(aligned.predictions())
        layers[level] = sensor.sensor_layer(aligned.band, predictions)
        if guess.moves:
            trust[level] = sensor.moving_places(aligned.band, predictions)
    return step.result._replace(layers={**guess.layers, **layers}, trust={**guess.trust, **trust})


def shows_sensor_layer(step: Step, level: int) -> bool:
    """Whether the residuals of a sample of the frames share a pattern that could hold the fit."""
    whole, chosen = step.aligned[level], step.film.sample(SAMPLE)
    if len(chosen) < sensor.FEWEST_FRAMES or np.median(whole.explained) > 1 - _SLIGHT:
        return False
    band, guess = whole.band.holding(whole.band.values[chosen]), step.result.taking(chosen)
    aligned = Aligned(band, guess.signed(band.values), guess.matrices, Memory(2.5))
    residuals = band.blurred - guess.signed(aligned.predictions())
    # Noise and a scene that changes leave nothing that the two halves of the film share.
    shared = band.moments(*(mean_of(half)[None] for half in np.array_split(residuals, 2)))
    pattern, scene = (x.shared_xx + x.shared_yy for x in (shared, whole.totals))
    return bool(pattern.sum() > _SLIGHT * scene.mean())


def shows_interference(step: Step, level: int) -> bool:
    """Whether a sample of the frames has peaks in its spectrum, and fits otherwise without them."""
    film, chosen = step.film, step.film.sample(SAMPLE // 2)
    if film.notched or np.min(step.aligned[level].explained) > 1 - _SLIGHT:
        return False
    part, guess = film.taking(chosen), Hypothesis(*step.result.taking(chosen)[:2])
    notched = part.with_notch()
    if not notched.has_waves(level):
        return False
    if step.is_lost:
        return True
    whole, rest = (Step(x, guess, [level], ROUNDS[0]) for x in (part, notched))
    share, kept = (float(np.median(x.searched.explained)) for x in (whole, rest))
    is_moved = part.gap(whole.result, rest.result) * 2**film.searched > 2 * _SETTLED * 2**level
    return is_moved or kept < _KEPT * share or 1 - kept < _KEPT * (1 - share)


def refined(film: Film, guess: Hypothesis, score: float = 0.0) -> Step:
    """Steps on the coarse levels until they settle.

    `score` is the share of a frame that the guess is known to explain. The lower, the further from
    the answer it may be, and the more the coarser level has to add.
    """
    start, has_layer, last = guess, True if guess.moves else None, len(ROUNDS) - 1
    stage, levels = (last, film.coarse[:1]) if score > _CLEAR else (0, film.coarse)
    rounds, tries = [*ROUNDS[:-1], Round(ROUNDS[-1].slack, film.memory or _LASTING)], 0
    for turn in range(_MOST_STEPS):
        step = Step(film, guess, levels, rounds[stage])
        # A bad stretch matches itself, and stands out only against the long templates.
        for _ in range(MOST_CHECKS if not turn or (stage == last and not tries) else 0):
            if not (moved := relocated(film, step.start, step.aligned.values(), faint=not turn)):
                break
            step = Step(film, start := moved, levels, rounds[stage])
        guess, tries = step.result, tries + (stage == last)
        is_open = not film.memory and rounds[last].memory is _LASTING and score > _CLEAR
        if is_open and (step.is_settled or tries == 2) and _changes(step):
            guess, rounds[last] = start, rounds[last]._replace(memory=_CHANGING)
            continue
        if stage == last and has_layer is None:
            has_layer = shows_sensor_layer(step, film.searched)
            moves = has_layer and not film.stands_still(guess)
            step.start, guess = (x._replace(moves=moves) for x in (step.start, guess))
        is_done = step.is_settled or (step.memory is _CHANGING and step.wanders)
        if stage == last and is_done and has_layer == bool(guess.layers):
            break
        if has_layer:
            guess = with_sensor_layer(step)._replace(moves=guess.moves)
        stage = min(stage + 1 + (step.length < _NEAR), last)
    if step.is_lost and score > _CLEAR and step.memory is _LASTING:
        return refined(film, start)
    return step


def converged(coarse: Step) -> Step:
    """The last step of the fit, with finer bands added while they lower the error."""
    film, step, before = coarse.film, coarse, np.inf
    settings, finest, level = Round(_FINE_SLACK, coarse.memory), film.levels[0], film.searched
    while level > finest and step.standard_error < _GAINED * before:
        if step.is_misfit and level < film.searched:
            break
        noise = max(1 - float(np.median(step.aligned[level].explained)), 1e-6)
        skips = math.log(_CLEAN / noise, 4) if step.standard_error < step.noise_error / 2 else 1
        level = max(level - max(int(skips), 1), finest)
        finer = _settled(step.film, step.result, level, settings, step)
        if finer.standard_error > step.standard_error / _GAINED:
            break
        before, step = step.standard_error, finer
    return step


def _settled(film: Film, guess: Hypothesis, level: int, settings: Round, coarser: Step) -> Step:
    has_layer, step = bool(guess.layers), Step(film, guess, [level], settings, coarser)
    error, before = step.standard_error, coarser.standard_error
    # A level that neither changes the error nor moves a frame by twice that adds nothing.
    is_idle = _GAINED * before < error < before / _GAINED and step.length * 2**level < 2 * before
    if is_idle and not has_layer:
        return step
    if not step.is_settled or error > before:
        # A fine pattern shows only now, and biases the fit of the coarser levels.
        if level == film.searched - 1 and shows_interference(step, level):
            return _settled(film.with_notch(), guess, level, settings, coarser)
        has_layer = has_layer or shows_sensor_layer(step, level)
    for turn in range(_MOST_STEPS // 2 - 1):
        if has_layer and not turn:
            guess = with_sensor_layer(step)
        elif step.is_settled or step.wanders:
            break
        else:
            guess = step.result
        step = Step(film, guess, [level], settings, coarser)
    return step


def _changes(step: Step) -> bool:
    """Whether only near frames predict a frame, as in a scene with depth."""

    ncc = step.searched.ncc
    # A simple model cannot bend to what moves, and is held by whatever part of the view lasts.
    if step.film.model.size <= 4 and step.searched.best_share > 1 - _CHANGES:
        return False

    def left(memory: Memory) -> float:
        shares = memory.shares(len(ncc))
        energies = (shares @ ncc * shares).sum(axis=1)
        return 1 - float(explained(np.ones(1), energies, (shares * ncc).sum(axis=1)).mean())

    return 3 * _SLIGHT < left(_LASTING) > left(_CHANGING) / _CHANGES
