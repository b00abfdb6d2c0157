"""The frames of a block as bands, a hypothesis about their motion, and their templates.

    frame[t] = light[t] × scene(moved by matrix[t]) + sensor layer + interference + noise

The bands take out the light and the interference. The scene is a mean of the other frames.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry import maps
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.solver.dense.bands import SEARCHED_PIXELS, Band, level_of
from napari_egomotion.solver.dense.blocks import TINY, explained, known, over_patches
from napari_egomotion.solver.engines.engine import BLOCK, Moments

#: One array for each level of the pyramid.
ByLevel = Mapping[int, np.ndarray]
NONE: ByLevel = MappingProxyType({})
#: A motion that goes this many of the searched band's pixels is no standstill.
MOVES = 0.5
#: A template is unknown where the frames that show the place have less than this of its weight.
_COVERED = 0.05
#: A band's correlation area, times its mean squared frequency in radians a pixel.
_CORRELATED = 4.5
#: Beyond this many pixels, a canvas is worked through in strips that stay in the cache.
_STRIP_PIXELS = 2**19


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


class Memory(NamedTuple):
    """A frame k steps away counts in a template by `exp((1 - k) / span) + floor`."""

    span: float
    #: With this much of a long tail, a frame is still tied to those beyond a bad stretch.
    floor: float = 0.15
    #: A frame that outweighs all others.
    anchor: int | None = None

    @lru_cache(maxsize=32)  # noqa: B019 - A few numbers stay alive.
    def weights(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's own weight, and (frames, frames): its weight in each other's template."""
        own = np.ones(count, np.float32)
        if self.anchor is not None:
            own[self.anchor] = 1e3 * count
        steps = np.abs(np.arange(count) - np.arange(count)[:, None])
        return own, (steps > 0) * own * (np.exp(-abs(steps - 1) / self.span) + self.floor)

    def shares(self, count: int) -> np.ndarray:
        weights = self.weights(count)[1]
        return (weights / (weights.sum(axis=1, keepdims=True) + TINY)).astype(np.float32)

    def templates(self, band: Band, frames: np.ndarray) -> np.ndarray:
        own, weights = self.weights(len(frames))
        least = _COVERED * weights.sum(axis=1) + TINY
        return band.engine.blend(frames, own, math.exp(-1 / self.span), self.floor, least)


class Film:
    def __init__(
        self,
        pyramids: Sequence[ByLevel],
        times: np.ndarray,
        setup: Setup,
        pause: Callable[[], None],
        *,
        notched: bool = False,
        hidden: np.ndarray | None = None,
    ) -> None:
        """`times` are the frames' numbers. `pause` is called between steps, and may raise."""
        self.pyramids, self.times, self.setup, self.pause = pyramids, times, setup, pause
        #: Whether the peaks of the spectrum are taken for interference.
        self.notched = notched
        #: (frames, rows, columns): True for the searched band's blocks that are left out.
        self.hidden = hidden
        self.model, self.searched = setup.model, level_of(setup.shape, SEARCHED_PIXELS)
        #: The searched level and the next, on which blurred and faint scenes show better.
        self.coarse = [k for k in (self.searched, self.searched + 1) if k in pyramids[0]]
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
        searched = Band.of([self.pyramids[0][self.searched]], self.searched, band.engine)
        to_searched = searched.from_frame @ np.linalg.inv(band.from_frame)
        rows, columns = (
            (np.arange(n) * to_searched[0, 0] + to_searched[0, 2] + 0.5).clip(0, m - 1) // BLOCK
            for n, m in zip(band.shape, searched.shape, strict=True)
        )
        is_hidden = self.hidden.take(rows.astype(int), 1).take(columns.astype(int), 2)
        return band.holding(np.where(is_hidden, np.float32(np.nan), band.values))

    def detail(self, level: int) -> Band:
        """A band with its interference, and at its own contrast."""
        block = min(BLOCK << max(self.searched - level, 0), 4 * BLOCK)
        return Band.of([x[level] for x in self.pyramids], level, self.setup.engine, block)

    def taking(self, frames: np.ndarray) -> "Film":
        if len(frames) == len(self):
            return self
        pyramids = [self.pyramids[t] for t in frames]
        hidden = None if self.hidden is None else self.hidden[frames]
        part = Film(
            pyramids,
            self.times[frames],
            self.setup,
            self.pause,
            notched=self.notched,
            hidden=hidden,
        )
        part._bands = {k: band.holding(band.values[frames]) for k, band in self._bands.items()}
        return part

    def with_notch(self) -> "Film":
        return Film(
            self.pyramids, self.times, self.setup, self.pause, notched=True, hidden=self.hidden
        )

    def hiding(self, hidden: np.ndarray) -> "Film":
        parts = self.pyramids, self.times, self.setup, self.pause
        hidden = hidden if self.hidden is None else hidden | self.hidden
        other = Film(*parts, notched=self.notched, hidden=hidden)
        other._whole = self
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

    def aligned(self, guess: Hypothesis, level: int, memory: Memory) -> "Aligned":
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

    @cached_property
    def longest_steps(self) -> np.ndarray:
        """How far each frame can be from the one before, in the searched band's pixels."""
        most = (self.setup.settings.max_shift or np.inf) / 2**self.searched
        return most * np.abs(np.diff(self.times, prepend=self.times[0] - 1))


def extent(matrices: np.ndarray, shape: maps.Shape) -> np.ndarray:
    """The least and the greatest (x, y) that any frame shows, in the scene's coordinates."""
    corners = maps.project(np.linalg.inv(matrices), maps.grid(shape, 2)).reshape(-1, 2)
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def views_covered(matrices: np.ndarray, shape: maps.Shape) -> float:
    """The area of the box around all frames, in frames."""
    return float(np.nan_to_num(np.prod(np.diff(extent(matrices, shape), axis=0)), nan=np.inf)) / (
        shape[0] * shape[1]
    )


def canvas_of(band: Band, matrices: np.ndarray, unit: int) -> tuple[np.ndarray, maps.Shape]:
    """The shift to a canvas's corner, and its shape, in multiples of `unit` band's pixels."""
    moves = band.from_frame @ matrices @ np.linalg.inv(band.from_frame)
    # A frame that has run away must not take the canvas with it.
    reach = np.array(band.shape[::-1])
    low, high = extent(moves, band.shape).clip(-2 * reach, 3 * reach)
    low = np.floor(low / band.block + 0.5) * band.block
    columns, rows = (np.ceil((high - low - 3) / unit).clip(1) * unit).astype(int).tolist()
    return maps.shift(*low), (rows, columns)


class Aligned:
    """A band's frames on one canvas, each beside its leave-one-out template."""

    def __init__(
        self, band: Band, values: np.ndarray, matrices: np.ndarray, memory: Memory
    ) -> None:
        self.band, self._values, self.memory = band, values, memory
        corner, self.shape = canvas_of(band, matrices, max(band.block, 8))
        #: From the canvas to the scene's coordinates, and to each frame's band.
        self.to_scene = np.linalg.inv(band.from_frame) @ corner
        self.to_band = band.from_frame @ matrices @ self.to_scene

    @cached_property
    def frames(self) -> np.ndarray:
        return self.band.warp(self._values, self.to_band, self.shape)

    @cached_property
    def templates(self) -> np.ndarray:
        return self.memory.templates(self.band, self.frames)

    @cached_property
    def sums(self) -> Moments:
        band, (rows, columns) = self.band, self.shape
        if band.block == BLOCK or "frames" in vars(self):
            return band.moments(self.frames, self.templates)
        tall, strips = max(_STRIP_PIXELS // (len(self.to_band) * columns) // 16, 2) * 16, []
        for top in range(0, rows, tall):
            to_band = self.to_band @ maps.shift(0, top - 1)
            frames = band.warp(self._values, to_band, (min(tall, rows - top) + 2, columns))
            templates = self.memory.templates(band, frames)
            strips.append(band.engine.moments(frames, templates, band.block, 1))
        return Moments(*np.concatenate(strips, axis=2))

    @cached_property
    def ncc(self) -> np.ndarray:
        """(frames, frames): the normalized cross-correlation of each two, where they overlap."""
        frames, block = self.frames, self.band.block
        values = known(frames[:, ::2]).reshape(len(frames), -1)
        pixels, squares = self.band.engine.energies(frames, block).reshape(2, len(frames), -1)
        energies = squares @ pixels.T / (2 * block**2)
        return np.asarray(values @ values.T / (np.sqrt(energies * energies.T) + TINY))

    def predictions(self) -> np.ndarray:
        """The templates as the sensor would see them, blurred twice by the sampling."""
        return self.band.warp(self.templates, np.linalg.inv(self.to_band), self.band.shape)

    def from_sensor(self, blocks: np.ndarray) -> np.ndarray:
        """Where a map of the sensor's blocks lies on the canvas, for each frame."""
        side, (rows, columns) = self.band.block, blocks.shape[-2:]
        to_blocks = maps.to_level(side.bit_length() - 1)
        y, x = np.indices([n // side for n in self.shape], np.float32)
        moves = (to_blocks @ self.to_band @ np.linalg.inv(to_blocks)).astype(np.float32)
        u, v, w = (moves @ np.array([x, y, 1 + 0 * x]).reshape(3, -1)).swapaxes(0, 1)
        w = np.maximum(w, 1e-6)
        places = (v / w + 0.5).clip(0, rows - 1).astype(int) * columns
        places += (u / w + 0.5).clip(0, columns - 1).astype(int)
        found = np.take_along_axis(blocks.reshape(-1, rows * columns), places, axis=1)
        return found.reshape(-1, *x.shape)

    @cached_property
    def totals(self) -> Moments:
        """The sums over each whole frame."""
        return Moments(*np.array([x.sum(axis=(1, 2)) for x in self.sums], float))

    @cached_property
    def explained(self) -> np.ndarray:
        """The share of each frame's energy that its template explains."""
        return explained(*self.totals[1:4])

    @cached_property
    def patch_shares(self) -> np.ndarray:
        """For each place in view, the share that the templates explain there, in rising order."""
        pixels, *energies = over_patches(np.array([x.sum(axis=0) for x in self.sums[:4]]))
        return np.sort(explained(*energies)[pixels >= pixels.max() / 4])

    @property
    def best_share(self) -> float:
        """What the templates explain of the best tenth of the places."""
        return float(self.patch_shares[9 * len(self.patch_shares) // 10])

    @cached_property
    def independent_pixels(self) -> np.ndarray:
        """Of each frame. The smoother a picture is, the more its neighbouring pixels are alike."""
        s = self.totals
        return np.asarray(s.pixels * (s.xx + s.yy) / (_CORRELATED * s.tt + TINY))

    @property
    def certainty(self) -> np.ndarray:
        """Each frame's correlation with its template, in standard errors, by Fisher's transform."""
        return np.arctanh(np.sqrt(self.explained).clip(max=0.99)) * np.sqrt(self.independent_pixels)
