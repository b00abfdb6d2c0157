"""Frames on one canvas, each beside its leave-one-out template, and the sums that compare them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry import maps
from napari_egomotion.solver.dense.bands import Band
from napari_egomotion.solver.dense.blocks import TINY, explained, known, over_patches
from napari_egomotion.solver.engines.engine import BLOCK, Moments

#: A template is unknown where the frames that show the place have less than this of its weight.
_COVERED = 0.05
#: A band's correlation area, times its mean squared frequency in radians a pixel.
_CORRELATED = 4.5
#: Beyond this many pixels, a canvas is worked through in strips that stay in the cache.
_STRIP_PIXELS = 2**19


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
    corners = extent(band.from_frame @ matrices @ band.to_frame, band.shape).T.tolist()
    starts, sides = [], []
    for (low, high), reach in zip(corners, band.shape[::-1], strict=True):
        # A frame that has run away must not take the canvas with it.
        low, high = (min(3 * reach, max(-2 * reach, x)) for x in (low, high))
        starts.append(math.floor(low / band.block + 0.5) * band.block)
        sides.append(max(math.ceil((high - starts[-1] - 3) / unit), 1) * unit)
    return maps.shift(*starts), (sides[1], sides[0])


class Aligned:
    """A band's frames on one canvas, each beside its leave-one-out template."""

    def __init__(
        self, band: Band, values: np.ndarray, matrices: np.ndarray, memory: Memory
    ) -> None:
        self.band, self._values, self.memory = band, values, memory
        corner, self.shape = canvas_of(band, matrices, max(band.block, 8))
        #: From the canvas to the scene's coordinates, and to each frame's band.
        self.to_scene = band.to_frame @ corner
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
