"""Pictures as bands of detail at one local contrast, so that area counts and not brightness.

A band is a level of a Gaussian pyramid less its local mean, divided by its local energy. That takes
out glow, shadows and flicker. A notch filter can also take out the peaks and lines of the spectrum:
ripple, rolling bands, and row and column noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry import maps
from napari_egomotion.solver.dense.blocks import TINY, known, over_patches, over_regions
from napari_egomotion.solver.engines.engine import BLOCK, LOW_PASS, Moments
from napari_egomotion.solver.engines.selection import Engine
from napari_egomotion.solver.pictures.picture import level_count

#: Shifts are sought, and hypotheses tried, on a level of up to this many pixels.
SEARCHED_PIXELS = 130**2
#: Sampling loses this many pixels at each edge. A level with a side under `_SMALL` gets them back.
_RIM, _SMALL = 2, 48
#: Detail is raised to full contrast only where it has this many times the energy of a quiet patch.
_QUIET = 3.0
#: A wave with this many times the usual power for its length is a peak. In any one picture,
#: chance gives that to one wave in a hundred.
_PEAK = 8.0
#: Less than this share of the power cannot hold a fit.
_SLIGHT = 0.06
#: An axis goes whole if its typical wave is a peak by the inverse of this, at least.
_LINE = 0.99
_NOTCH_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Band:
    #: (frames, rows, columns) of whole blocks and whole vectors, with NaN where unknown.
    values: np.ndarray
    #: From a frame's pixels to the band's.
    from_frame: np.ndarray
    #: The side of a block, in pixels.
    block: int
    engine: Engine

    @classmethod
    def empty(cls, size: tuple[int, ...], level: int, block: int, engine: Engine) -> "Band":
        """With room for (frames, rows, columns) of a pyramid's level."""
        rim, unit = _rim(size[1:]), max(block, 8)
        shape = [-(-(side + 2 * rim) // unit) * unit for side in size[1:]]
        values = np.empty((size[0], *shape), np.float32)
        return cls(values, maps.shift(rim, rim) @ maps.to_level(level), block, engine)

    @classmethod
    def of(cls, images: Sequence[np.ndarray], level: int, engine: Engine) -> "Band":
        band = cls.empty((len(images), *images[0].shape), level, BLOCK, engine)
        for frame, image in enumerate(images):
            band.put(frame, image)
        return band

    def put(self, frame: int, image: np.ndarray) -> None:
        """Store a level less its local mean, and still at its own contrast."""
        out, rim = self.values[frame], _rim(image.shape)
        _high_pass(image, out, rim, self.engine)
        bottom, right = rim + image.shape[0], rim + image.shape[1]
        if rim:
            out[:rim], out[bottom:] = out[rim], out[bottom - 1]
            out[:, :rim], out[:, right:] = out[:, rim, None], out[:, right - 1, None]
        out[bottom + rim :] = out[:, right + rim :] = np.nan

    @property
    def shape(self) -> maps.Shape:
        return self.values.shape[1], self.values.shape[2]

    @property
    def to_frame(self) -> np.ndarray:
        return maps.inverse(self.from_frame)

    @property
    def pixel(self) -> float:
        """The side of a pixel, in a frame's."""
        return float(1 / self.from_frame[0, 0])

    @property
    def level(self) -> int:
        return round(self.pixel).bit_length() - 1

    def holding(self, values: np.ndarray) -> "Band":
        return replace(self, values=values)

    def energy(self, images: np.ndarray) -> np.ndarray:
        """The mean square of each patch; NaN where most of it is unknown."""
        pixels, squares = over_patches(self.engine.energies(images, self.block))
        return squares / np.where(pixels > self.block**2 / 4, pixels, np.float32(np.nan))

    def modulated(self, images: np.ndarray, gains: np.ndarray) -> np.ndarray:
        out = np.empty_like(images)
        self.engine.modulate(images, gains.astype(np.float32, order="C", copy=False), out)
        return out

    def normalize(self) -> "Band":
        """Bring the detail to about one strength wherever there is any, in place."""
        energy = self.energy(self.values)
        ranked = np.sort(energy.reshape(len(energy), -1), axis=1)
        counts = np.isfinite(ranked).sum(axis=1)
        quiet = known(ranked[np.arange(len(ranked)), 2 * counts // 5 - (counts > 0)])
        energy = known(energy)
        # Something bright that comes and goes leaves a frame no quiet part.
        quiet = np.minimum(quiet, _QUIET * np.sort(quiet)[len(quiet) // 2] + 1e-3 * quiet)
        floor = _QUIET * quiet + 1e-3 * energy.sum(axis=(1, 2)) / np.maximum(counts, 1)
        # Stray pixels of a frame with no known patch have no scale, and no say.
        floor[counts == 0] = np.inf
        gains = 1 / np.sqrt(energy + (floor[:, None, None] + 1e-30).astype(np.float32))
        self.engine.modulate(self.values, gains, self.values)
        return self

    def evened(self, images: np.ndarray) -> np.ndarray:
        """With the same energy in each region of the view."""
        energy = over_regions(self.engine.energies(images, self.block)[1])
        energy += energy.mean(axis=(1, 2), keepdims=True) * np.float32(0.1) + TINY
        return self.modulated(images, self.block / np.sqrt(energy))

    def warp(self, images: np.ndarray, matrices: np.ndarray, shape: maps.Shape) -> np.ndarray:
        """Each image at the places that its matrix maps a grid to, blurred by a cubic B-spline."""
        return self.engine.warp(images, np.ascontiguousarray(matrices), *shape)

    def blur(self, images: np.ndarray) -> np.ndarray:
        """Images as a warp blurs them."""
        return self.engine.blur(np.ascontiguousarray(images))

    @cached_property
    def blurred(self) -> np.ndarray:
        """The values, as a warp there and one back leave them."""
        return self.blur(self.blur(self.values))

    def moments(self, frames: np.ndarray, templates: np.ndarray) -> Moments:
        assert frames.shape == templates.shape, "The compiled sums check no bounds."
        return Moments(*self.engine.moments(frames, templates, self.block, 0))

    def notched(self) -> "Band":
        """The band without its waves, or itself if it has none."""
        waves = self.waves()
        return self if waves is None else self.holding(self.values - waves)

    def waves(self) -> np.ndarray | None:
        """What the peaks of the spectrum add to the values; None if that is slight."""
        detail = known(self.values)
        energy = self.energy(detail)
        # All frames have one say, and none of them is all rounding.
        sizes = np.sqrt(_middle(energy) + 1e-4 * energy.mean(axis=(1, 2), keepdims=True) + 1e-30)
        detail /= sizes
        quiet = self._quiet(detail)
        size = tuple(fft.next_fast_len(n + n // 8, real=True) for n in self.shape)
        inside = np.s_[:, : self.shape[0], : self.shape[1]]
        found = np.zeros((len(detail), *size), np.float32)
        for turn in range(_NOTCH_ROUNDS):
            # Bright objects and the padding hide the waves, so the last round's stand in there.
            rest = detail - found[inside]
            energy = self.energy(rest) + TINY
            found[inside] += self.modulated(rest, np.sqrt(np.minimum(_middle(energy) / energy, 1)))
            spectra = fft.rfft2(found)
            power = np.mean(spectra.real**2 + spectra.imag**2, axis=0) + TINY
            usual = np.minimum(_PEAK * _usual(power, size) / power, 1).astype(np.float32)
            if not turn and np.sum((1 - usual) * power) < _SLIGHT * power.sum():
                return None
            # Noise of whole rows or columns fills an axis, also where the scene outshines it.
            for axis in usual[0], usual[:, 0]:
                axis *= np.median(axis) > _LINE
            found = fft.irfft2(spectra * (1 - usual**3), size)
            # Interference is everywhere. Without its own peaks, a scene rings where it was quiet.
            if not turn and self._quiet(detail - found[inside]) > (1 - _SLIGHT) * quiet:
                return None
        return np.asarray(found[inside] * sizes)

    def _quiet(self, images: np.ndarray) -> float:
        energy = self.energy(images).ravel()
        return float(np.partition(energy, len(energy) // 4)[len(energy) // 4])


def level_of(shape: maps.Shape, pixels: int) -> int:
    """The finest level with no more than so many pixels, as far as a pyramid has one."""
    wanted = math.ceil(math.log(shape[0] * shape[1] / pixels, 4))
    return min(max(wanted, 0), level_count(shape) - 1)


def _rim(shape: Sequence[int]) -> int:
    return _RIM * (min(shape) < _SMALL)


def _high_pass(image: np.ndarray, out: np.ndarray, rim: int, engine: Engine) -> None:
    engine.high_pass(image, out, rim, rim)
    # The filter spreads a hole over more rows than this step.
    if np.isfinite(
        out[rim : rim + len(image) : len(LOW_PASS) // 2, rim : rim + image.shape[1]].min()
    ):
        return
    # Normalized convolution: the mean of what is known.
    parts = np.array([known(image), image == image], np.float32)
    details = np.empty_like(parts)
    for part, detail in zip(parts, details, strict=True):
        engine.high_pass(part, detail, 0, 0)
    total, share = parts - details
    out[rim : rim + image.shape[0], rim : rim + image.shape[1]] = image - total / share.clip(1e-3)


def _middle(maps: np.ndarray) -> np.ndarray:
    """The upper median of each map."""
    values = maps.reshape(len(maps), -1)
    return np.partition(values, values.shape[1] // 2)[:, values.shape[1] // 2, None, None]


def _usual(power: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The geometric mean of the power of the waves of each length."""
    rings = _rings(size)
    counts = np.maximum(np.bincount(rings.ravel()), 1)
    return np.exp(np.bincount(rings.ravel(), np.log(power).ravel()) / counts)[rings]


@lru_cache(maxsize=16)
def _rings(size: tuple[int, ...]) -> np.ndarray:
    frequency = np.hypot(fft.fftfreq(size[0])[:, None], fft.rfftfreq(size[1]))
    return (frequency * min(*size, 128) / 2).astype(int)
