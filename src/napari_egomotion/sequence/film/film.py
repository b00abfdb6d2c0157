"""The frames of a block as bands, a hypothesis about their motion, and their templates.

    frame[t] = light[t] × scene(moved by matrix[t]) + sensor layer + interference + noise

The bands take out the light and the interference. The scene is a mean of the other frames.
"""

from collections.abc import Callable, Mapping
from copy import copy
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.aligned import Aligned, Memory
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.solver.dense.bands import SEARCHED_PIXELS, Band, level_of
from napari_egomotion.solver.dense.blocks import known
from napari_egomotion.solver.engines.engine import BLOCK
from napari_egomotion.solver.pictures.picture import Picture, level_count

#: One array for each level of the pyramid.
ByLevel = Mapping[int, np.ndarray]
NONE: ByLevel = MappingProxyType({})
#: A motion that goes this many of the searched band's pixels is no standstill.
MOVES = 0.5


class Hypothesis(NamedTuple):
    #: (frames, 3, 3): from the scene's coordinates to each frame.
    matrices: np.ndarray
    #: (frames,): -1 where the contrast is reversed, else 1.
    polarity: np.ndarray
    #: Whether the scene is taken to move, so that what stands still belongs to the sensor.
    moves: bool = False
    #: The sensor layer, and with `moves` the weight that this leaves each of the sensor's blocks.
    layers: ByLevel = NONE
    trust: ByLevel = NONE

    @classmethod
    def of(cls, matrices: np.ndarray) -> "Hypothesis":
        return cls(matrices, np.ones(len(matrices), np.float32))

    def taking(self, frames: np.ndarray) -> "Hypothesis":
        return self._replace(matrices=self.matrices[frames], polarity=self.polarity[frames])

    def centred(self) -> "Hypothesis":
        """In the coordinates of the middle frame."""
        middle = self.matrices[len(self.matrices) // 2]
        return self._replace(matrices=self.matrices @ np.linalg.inv(middle))

    def signed(self, images: np.ndarray) -> np.ndarray:
        return images * self.polarity[:, None, None] if self.polarity.min() < 0 else images


class Store:
    """The high-passed pyramids of a window's frames, written while each is still in the cache.

    One large array for each level gets huge pages, which cost far less to fault in than small ones.
    """

    def __init__(self, room: int, finest: int, setup: Setup) -> None:
        (rows, columns), self.searched = setup.shape, level_of(setup.shape, SEARCHED_PIXELS)
        self.levels = range(finest, min(self.searched + 3, level_count(setup.shape)))
        self.details = {
            level: Band.empty(
                (room, rows >> level, columns >> level),
                level,
                min(BLOCK << max(self.searched - level, 0), 4 * BLOCK),
                setup.engine,
            )
            for level in self.levels
        }
        #: Each frame's searched level, with its local mean.
        self.pictures: list[np.ndarray] = []

    def add(self, picture: Picture) -> None:
        for level, band in self.details.items():
            band.put(len(self.pictures), picture.levels[level])
        self.pictures.append(picture.levels[self.searched].copy())


class Film:
    def __init__(
        self, store: Store, times: np.ndarray, setup: Setup, pause: Callable[[], None]
    ) -> None:
        """`times` are the frames' numbers. `pause` is called between steps, and may raise."""
        self._store, self.times, self.setup, self.pause = store, times, setup, pause
        self._rows = np.arange(len(times))
        #: Whether the peaks of the spectrum are taken for interference.
        self.notched = False
        #: (frames, rows, columns): True for the searched band's blocks that are left out.
        self.hidden: np.ndarray | None = None
        self.model, self.levels, self.searched = setup.model, store.levels, store.searched
        #: The searched level and the next, on which blurred and faint scenes show better.
        self.coarse = [k for k in (self.searched, self.searched + 1) if k in self.levels]
        self._bands: dict[int, Band] = {}
        self._whole: Film | None = None

    @property
    def memory(self) -> Memory | None:
        """The templates that the settings ask for. Otherwise the film's correlations choose."""
        against = self.setup.settings.against
        if self.setup.anchor in self.times:
            return Memory(np.inf, anchor=int(np.flatnonzero(self.times == self.setup.anchor)[0]))
        return {"previous": Memory(0.1, 0.0), "template": Memory(np.inf)}.get(against)

    def __len__(self) -> int:
        return len(self.times)

    def band(self, level: int) -> Band:
        if level not in self._bands:
            band = self.detail(level)
            self._bands[level] = self._hiding(band.notched() if self.notched else band).normalize()
        return self._bands[level]

    def has_waves(self, level: int) -> bool:
        band = self.detail(level)
        if (notched := band.notched()) is not band and self.notched:
            self._bands[level] = self._hiding(notched).normalize()
        return notched is not band

    def _hiding(self, band: Band) -> Band:
        if self.hidden is None:
            return band
        searched = self._store.details[self.searched]
        to_searched = searched.from_frame @ band.to_frame
        rows, columns = (
            (np.arange(n) * to_searched[0, 0] + to_searched[0, 2] + 0.5).clip(0, m - 1) // BLOCK
            for n, m in zip(band.shape, searched.shape, strict=True)
        )
        is_hidden = self.hidden.take(rows.astype(int), 1).take(columns.astype(int), 2)
        return band.holding(np.where(is_hidden, np.float32(np.nan), band.values))

    def detail(self, level: int) -> Band:
        """A band with its interference, and at its own contrast. The caller may change it."""
        details = self._store.details
        # The finest levels are large, and only the last steps of a film's fit read them.
        if level < self.searched - 1 and len(self) == len(self._store.pictures):
            band = details.pop(level)
            return band.holding(band.values[: len(self)])
        return details[level].holding(details[level].values[self._rows])

    def picture(self, frame: int) -> Picture:
        """On the searched level, without what is hidden."""
        level, band = self._store.pictures[self._rows[frame]], self.band(self.searched)
        rim = round((band.from_frame @ maps.to_level(-self.searched))[0, 2])
        values = band.values[frame, rim : rim + level.shape[0], rim : rim + level.shape[1]]
        return Picture(level, band.engine, None if self.hidden is None else values == values)

    def mean_picture(self) -> np.ndarray:
        """On the searched level, and unaligned."""
        return np.asarray(np.mean([self._store.pictures[k] for k in self._rows], axis=0))

    def taking(self, frames: np.ndarray) -> "Film":
        if len(frames) == len(self):
            return self
        part = self._variant()
        part.times, part._rows = self.times[frames], self._rows[frames]
        part.hidden = None if self.hidden is None else self.hidden[frames]
        part._bands = {k: band.holding(band.values[frames]) for k, band in self._bands.items()}
        return part

    def with_notch(self) -> "Film":
        other = self._variant()
        other.notched = True
        return other

    def hiding(self, hidden: np.ndarray) -> "Film":
        other = self._variant()
        other.hidden, other._whole = hidden if self.hidden is None else hidden | self.hidden, self
        return other

    def _variant(self) -> "Film":
        other = copy(self)
        other._bands, other._whole = {}, None
        return other

    @property
    def whole(self) -> "Film":
        return self._whole or self

    def stands_still(self, guess: Hypothesis) -> bool:
        """Judged by the centre, since the rim of a round window would let the view turn."""
        places = maps.project(guess.centred().matrices, maps.centre(self.model.shape)[None])[:, 0]
        lengths = np.sort(np.hypot(*(places - maps.centre(self.model.shape)).T))
        return bool(lengths[round(0.85 * (len(self) - 1))] < MOVES * 2**self.searched)

    def sample(self, count: int) -> np.ndarray:
        """Up to so many frames, evenly spread."""
        return np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(int)

    def at_rest(self) -> Hypothesis:
        return Hypothesis.of(np.tile(np.eye(3), (len(self), 1, 1)))

    def gap(self, a: Hypothesis, b: Hypothesis) -> float:
        """How far two motions differ, but for their worst frames, in the searched band's pixels."""
        distances = maps.distance(a.centred().matrices, b.centred().matrices, self.model.shape)
        return float(np.sort(distances)[round(0.85 * (len(self) - 1))]) / 2**self.searched

    def scene(self, guess: Hypothesis, level: int) -> np.ndarray:
        """A band's values without the sensor layer."""
        values = self.band(level).values
        return guess.signed(values - guess.layers[level] if level in guess.layers else values)

    def aligned(self, guess: Hypothesis, level: int, memory: Memory) -> Aligned:
        self.pause()
        return Aligned(self.band(level), self.scene(guess, level), guess.matrices, memory)

    def searchable(self, guess: Hypothesis) -> np.ndarray:
        """The coarse bands as one, with the same energy in each region of the view.

        So a dense object cannot outvote a sparse scene.
        """
        fine, total = self.band(self.searched), None
        for level in self.coarse:
            band, scene = self.band(level), self.scene(guess, level)
            scene = band.evened(scene)
            if total is None:
                total = scene
                continue
            corner = round((2 * band.from_frame - fine.from_frame)[0, 2] + 0.5)
            large = known(scene).repeat(2, axis=1).repeat(2, axis=2)[:, corner:, corner:]
            rows, columns = np.minimum(large.shape[1:], fine.shape)
            total[:, :rows, :columns] += large[:, :rows, :columns]
        assert total is not None
        return total

    @property
    def longest_steps(self) -> np.ndarray:
        """How far each frame can be from the one before, in the searched band's pixels."""
        most = (self.setup.settings.max_shift or np.inf) / 2**self.searched
        return most * np.abs(np.diff(self.times, prepend=self.times[0] - 1))
