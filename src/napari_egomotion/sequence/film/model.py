"""The model of a whole film, and its fit.

    frame[t] = light[t] × scene(moved by matrix[t]) + sensor layer + interference + noise

The bands take out the light and the interference. The scene is the mean of the other frames.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film import sensor, shifts
from napari_egomotion.sequence.film.bands.band import Band, known
from napari_egomotion.sequence.film.bands.block_maps import to_pixels, unexplained
from napari_egomotion.sequence.film.step import Step, equations
from napari_egomotion.sequence.film.templates import Aligned, mixture, templates_of
from napari_egomotion.sequence.solver_setup import Setup

#: One array for each band, by its level.
ByLevel = Mapping[int, np.ndarray]
NONE: ByLevel = MappingProxyType({})
#: With fewer frames, what stays with the sensor cannot be told from chance.
FEWEST_FOR_SENSOR = 5


class Round(NamedTuple):
    """A step's settings. Far from the answer only near frames match, and regions vote evenly."""

    #: For `equations`.
    slack: float
    #: For `mixture`.
    near: float


ROUGH = Round(0.5, 1), Round(0.25, 1)
CLOSE = Round(0.1, 2), Round(0.02, 4), Round(0.02, 8)
#: For a scene that changes, and for one that lasts.
_FINE = Round(0.01, 3), Round(0.01, 24)


class Hypothesis(NamedTuple):
    #: (frames, 3, 3): from the film's coordinates to each frame.
    matrices: np.ndarray
    #: Whether the scene is taken to move, so that what stands still belongs to the sensor.
    moves: bool = False
    #: The sensor layer, and with `moves` the weight that this leaves each of the sensor's blocks.
    layers: ByLevel = NONE
    trust: ByLevel = NONE
    #: (frames, rows, columns): weights of the blocks that keep a start away from another motion.
    free: ByLevel = NONE

    def taking(self, frames: np.ndarray) -> "Hypothesis":
        return self._replace(matrices=self.matrices[frames], free=NONE)


@dataclass(frozen=True, eq=False)
class Film:
    bands: Mapping[int, Band]
    #: The level on which shifts are sought.
    searched: int
    #: Each frame's number in the stack.
    times: np.ndarray
    setup: Setup
    #: Called between slow steps; it may raise to stop the work.
    pause: Callable[[], None]
    #: For each frame number, its pyramid's levels, from which finer bands are made.
    pyramids: Mapping[int, ByLevel]
    #: Whether the peaks of the spectrum are taken for interference.
    filters: bool = True
    _at_rest: dict[Band, np.ndarray] = field(default_factory=dict)
    _finer: list[Band] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.times)

    def taking(self, frames: np.ndarray) -> "Film":
        bands = {level: band.taking(frames) for level, band in self.bands.items()}
        return self._with(bands, times=self.times[frames])

    def unfiltered(self) -> "Film":
        return self._with({k: band.unfiltered() for k, band in self.bands.items()}, filters=False)

    def finer(self) -> "Film | None":
        """The film with the next finer band, if there is one. It may lose the coarsest."""
        level = min(self.bands) - 1
        if level not in self.pyramids[self.times[0]]:
            return None
        if not self._finer:
            levels = [self.pyramids[t][level] for t in self.times]
            engine = self.bands[level + 1].engine
            self._finer.append(Band.of(levels, level, engine, filtered=self.filters))
        coarser = {k: band for k, band in self.bands.items() if k <= max(level + 2, self.searched)}
        return self._with({level: self._finer[0]} | coarser)

    def _with(self, bands: Mapping[int, Band], **changes: Any) -> "Film":
        return replace(self, bands=bands, _at_rest={}, _finer=[], **changes)

    def at_rest(self) -> Hypothesis:
        return Hypothesis(np.tile(np.eye(3), (len(self), 1, 1)))

    def gap(self, a: Hypothesis, b: Hypothesis) -> float:
        """How far two motions differ, but for their worst frames, in the searched band's pixels."""
        first, second = (x.matrices @ np.linalg.inv(x.matrices[len(self) // 2]) for x in (a, b))
        distances = maps.distance(first, second, self.setup.shape)
        return float(np.quantile(distances, 0.85)) / 2**self.searched

    def aligned(self, guess: Hypothesis, near: float) -> Iterator[tuple[int, Aligned]]:
        """For each level, finest first."""
        shares = mixture(self.times, near)
        for level, band in self.bands.items():
            self.pause()
            yield level, Aligned(band, self._scene(guess, level), guess.matrices, shares)

    def step(self, guess: Hypothesis, settings: Round, *, learn: bool) -> tuple[Hypothesis, Step]:
        """With `learn`, what stays with the sensor is measured again too."""
        layers, trust, found = dict(guess.layers), dict(guess.trust), []
        for level, aligned in self.aligned(guess, settings.near):
            if learn and len(self) >= FEWEST_FOR_SENSOR:
                band, predictions = aligned.band, aligned.predictions()
                layers[level] = sensor.sensor_layer(band, predictions)
                if guess.moves:
                    trust[level] = sensor.moving_places(band, predictions, self._still(band))
            weights = trust.get(level)
            if level in guess.free:
                weights = guess.free[level] * trust.get(level, 1)
            found.append(equations(aligned, settings.slack, weights))
        step = Step(found, self.setup)
        matrices = step.applied(guess.matrices)
        return guess._replace(matrices=matrices, layers=layers, trust=trust), step

    def refined(self, guess: Hypothesis, rounds: Iterable[Round]) -> Hypothesis:
        for settings in rounds:
            guess = self.step(guess, settings, learn=guess.moves or settings in CLOSE[1:])[0]
        return guess

    def fine_round(self, guess: Hypothesis) -> Round:
        """The settings whose templates predict the frames best."""
        band = self.bands[self.searched]
        scene = self._scene(guess, self.searched)
        frames = Aligned(band, scene, guess.matrices, mixture(self.times, 1)).frames

        def left(settings: Round) -> float:
            templates = templates_of(frames, mixture(self.times, settings.near))
            variances = unexplained(band.energies(frames, templates))
            return float(np.mean(np.log(variances[variances > 0] + 1e-3))) if variances.any() else 0

        return min(_FINE, key=left)

    def by_correlation(self, guess: Hypothesis) -> Hypothesis:
        """The guess with its matrices replaced by shifts, each against the frames before."""
        self.pause()
        frames = self._searchable(guess, power=0.5)
        path = shifts.chained(self.bands[self.searched], frames, self._longest_steps())
        path = (path - np.median(path, axis=0)) * 2**self.searched
        return guess._replace(matrices=np.array([maps.shift(*place) for place in path]))

    def located(
        self, guess: Hypothesis, near: float, *, is_fitted: bool
    ) -> tuple[Hypothesis, list[shifts.Located]]:
        """Each frame sought again over the whole of its template, and moved if it is elsewhere."""
        band, size = self.bands[self.searched], 2**self.searched
        frames = self._searchable(guess, power=1)
        templates = self.merged({k: one.predictions() for k, one in self.aligned(guess, near)})
        places = maps.project(guess.matrices, maps.centre(self.setup.shape)[None])[:, 0] / size
        expected = ndimage.median_filter(places, (5, 1), mode="mirror") - places
        found, matrices = [], guess.matrices.copy()
        for t, limit in enumerate(2 * self._longest_steps()):
            self.pause()
            both = frames[t], templates[t]
            found.append(shifts.locate(band, *both, expected[t], limit, is_fitted=is_fitted))
            if np.hypot(*found[t].peak.shift) > shifts.WITHIN_REACH:
                matrices[t] = maps.shift(*found[t].peak.shift * size) @ matrices[t]
        return guess._replace(matrices=matrices), found

    def merged(self, images: ByLevel) -> np.ndarray:
        """The bands' images as one, on the searched level."""
        band, total = self.bands[self.searched], shifts.evened(images[self.searched])
        for level in images.keys() - {self.searched}:
            up = maps.shift(3, 3) @ self.bands[level].from_frame @ np.linalg.inv(band.from_frame)
            coarse = np.pad(known(shifts.evened(images[level])), [(0, 0), (3, 3), (3, 3)])
            total += known(band.warp(coarse, np.tile(up, (len(self), 1, 1)), band.shape))
        return total

    def _still(self, band: Band) -> np.ndarray:
        if band not in self._at_rest:
            self._at_rest[band] = sensor.unexplained_at_rest(band, mixture(self.times, 4))
        return self._at_rest[band]

    def _scene(self, guess: Hypothesis, level: int) -> np.ndarray:
        values = self.bands[level].values
        return values - guess.layers[level] if level in guess.layers else values

    def _searchable(self, guess: Hypothesis, power: float) -> np.ndarray:
        frames = {level: self._scene(guess, level) for level in self.bands}
        for level, free in guess.free.items():
            frames[level] = frames[level] * to_pixels(free**power)
        return self.merged(frames)

    def _longest_steps(self) -> np.ndarray:
        """How far each frame can be from the one before, in the searched band's pixels."""
        most = (self.setup.settings.max_shift or np.inf) / 2**self.searched
        return most * np.diff(self.times, prepend=self.times[0] - 1)
