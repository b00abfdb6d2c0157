"""One picture made ready for measuring: grey, free of specks, and as a pyramid."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.caching import cached_property
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.solver import status
from napari_egomotion.solver.engines.engine import SIGMA, SPECK_NOISES
from napari_egomotion.solver.engines.selection import Engine

MIN_SIDE = 16
#: Pixel indices are 32-bit.
MAX_PIXELS = 2**30
#: No level has a side shorter than this, unless the picture does.
_COARSEST_SIDE = 20
#: Isolated outliers in more than this share of the pixels are impulse noise, or single photons.
_MANY_SPECKS = 0.01
#: A picture with less than this share of another's fine detail is out of focus beside it.
_DEFOCUS = 1 / 6


def check_size(shape: Shape, label: str) -> None:
    size = f"{shape[1]} × {shape[0]} pixels"
    if min(shape) < MIN_SIDE:
        raise ValueError(
            f"{label} is too small to measure at {size}: each side needs {MIN_SIDE}. "
            "Check that the axes are right, or take a larger crop."
        )
    if shape[0] * shape[1] > MAX_PIXELS:
        raise ValueError(f"{label} has {size}, over the limit of 2³⁰ a frame. Bin or crop it.")


def level_count(shape: Shape) -> int:
    return 1 + max(0, int(math.log2(min(shape) / _COARSEST_SIDE)))


class Sharpness(NamedTuple):
    #: Bounds on the ratio of fine to coarse detail, with the noise taken out of both.
    least: float = 0.0
    most: float = np.inf
    #: The size of the fine detail, in the plane's own units.
    fine: float = 0.0


class Picture:
    """A grey picture's pyramid, finest first. NaN marks what is masked or was not finite."""

    def __init__(self, plane: np.ndarray, engine: Engine, mask: np.ndarray | None = None) -> None:
        self.plane, self.engine = plane, engine
        self.shape: Shape = plane.shape
        #: A level's value times `scale` is the plane's, measured from `black`.
        pixels, self.black, self.scale = _as_float32(plane)
        if mask is not None:
            pixels[~mask] = np.nan
        count = level_count(self.shape)
        self._softened: dict[int, np.ndarray] = {}
        #: Kept where impulses were taken out, which leaves noise no longer white.
        self._with_impulses: np.ndarray | None = None
        # In whole numbers a step of one or two is rounding, however quiet the picture is.
        self._rounding = 0.0 if plane.dtype.kind == "f" else 2.5 / self.scale
        whole = mask is None and (plane.dtype.kind != "f" or np.isfinite(pixels.sum()))
        self.has_holes = not whole
        if whole:
            self.levels, self.noise, specks, rough = engine.prepare(pixels, self._rounding, count)
            if specks < _MANY_SPECKS * pixels.size:
                self._roughness = rough[:4].tolist()
                return
            self.levels = engine.pyramid(self._cleaned(_as_float32(plane)[0]), count)
        else:
            self.noise = engine.noise_level(pixels)
            self.levels = self._pyramid_with_holes(pixels, count)
        self._roughness = [engine.roughness(level) for level in self.levels[:4]]

    def level(self, level: int, *, soft: bool) -> np.ndarray:
        """A level, or with `soft`, that level blurred once more."""
        if soft and level not in self._softened:
            self._softened[level] = self.engine.pyramid(self.levels[level], 1)[0]
        return self._softened[level] if soft else self.levels[level]

    def _cleaned(self, pixels: np.ndarray) -> np.ndarray:
        threshold = max(SPECK_NOISES * self.noise, self._rounding)
        cleaned, specks = self.engine.despeckle(pixels, threshold)
        if specks < _MANY_SPECKS * pixels.size:
            return cleaned
        if _specks_are_signal(pixels, cleaned):
            return self.engine.despeckle(pixels, 8 * float(np.std(pixels - cleaned)))[0]
        self._with_impulses = pixels
        return _without_impulses(pixels, self._rounding)

    def _pyramid_with_holes(self, pixels: np.ndarray, count: int) -> list[np.ndarray]:
        """Blur only what is known, so that a hole neither leaks nor grows from level to level."""
        known = np.isfinite(pixels)
        pixels[~known] = 0
        # Scattered holes take their neighbours' mean; a larger hole has no side to take it from.
        total, share = (self.engine.pyramid(x, 1)[0] for x in (pixels, known.astype(np.float32)))
        rim = ~known & (share > 0.01)
        pixels[rim] = total[rim] / share[rim]
        known |= share > 0.22
        pixels = self._cleaned(pixels) * known
        shares = self.engine.pyramid(known.astype(np.float32), count)
        levels = self.engine.pyramid(pixels, count)
        return [
            level / np.where(share > (0.9 if k == 0 else 0.6), share, np.float32(np.nan))
            for k, (level, share) in enumerate(zip(levels, shares, strict=True))
        ]

    @cached_property
    def contrast(self) -> float:
        """The standard deviation of the scene, in the plane's own units."""
        level = self.levels[min(2, len(self.levels) - 1)]
        known = level[np.isfinite(level)] if self.has_holes else level
        return float(known.std()) * self.scale if known.size else 0.0

    @cached_property
    def grey_step(self) -> float:
        """In a picture without noise, such as a mask, the usual step between unequal neighbours.

        There a shift by a fraction of a pixel changes few pixels by much, and they are no outliers.
        """
        if self.noise > 0:
            return 0.0
        rows = self.plane[:: max(1, len(self.plane) // 64)].astype(float)
        steps = np.abs(np.diff(np.where(np.isfinite(rows), rows, np.nan)))
        steps = steps[steps > 0]
        return float(np.median(steps)) / self.scale if steps.size else 0.0

    @cached_property
    def is_flat(self) -> bool:
        """Whether there is nothing but one value, to within rounding."""
        level = self.levels[len(self.levels) // 2]
        one, other = level.item(0), level.item(level.size // 2)
        if abs(one - other) > 1e-3 * (abs(one) + abs(other)):
            return False
        high, low = np.fmax.reduce(level, axis=None), np.fmin.reduce(level, axis=None)
        return (
            not high - low > 1e-6 * max(abs(high), abs(low))
            and not self._roughness[0] > 1e-9 * high**2
        )

    @cached_property
    def is_white(self) -> bool:
        """Whether no level shows more than pixel noise would. A random texture is white too."""
        levels, energies = self.levels, self._roughness
        if self._with_impulses is not None:
            levels = self.engine.pyramid(self._with_impulses, len(energies))
            energies = list(map(self.engine.roughness, levels))
        return not any(
            energy > noise * energies[0] * (1 + 5 * _scatter(level))
            for level, energy, noise in zip(levels[1:], energies[1:], _white(), strict=False)
        )

    @cached_property
    def sharpness(self) -> Sharpness:
        last = len(self._roughness) - 1
        if last < 2:
            return Sharpness()
        bounds = []
        for k in (1, last):
            noise = _white()[k - 1] * self._roughness[0]
            margin = 3 * noise * _scatter(self.levels[k])
            bounds.append(
                (self._roughness[k] - noise - margin, self._roughness[k] - noise + margin)
            )
        (fine_low, fine_high), (coarse_low, coarse_high) = bounds
        if coarse_low <= 0:
            return Sharpness()
        # Even the smoothest picture loses only a factor of 16 from one level to the next.
        most = max(fine_high / coarse_low, 16.0 ** (1 - last))
        return Sharpness(
            max(fine_low, 0) / coarse_high, most, max(fine_high, 0) ** 0.5 * self.scale
        )

    @property
    def defect(self) -> str:
        """The likeliest reason why this picture matched nothing."""
        if self.plane.dtype.kind in "ui":
            top = (some := self.plane[::4]).max()
            full_scale = top >= 127 and int(top) & (int(top) + 1) == 0
            if full_scale and np.count_nonzero(some == top) / some.size > 0.4:
                return status.SATURATED
        if self.is_flat:
            return status.BLANK
        return status.NOISE if self.is_white else status.NO_MATCH


def is_defocused(sharpness: Sharpness, beside: Sharpness) -> bool:
    """Stray light can add coarse detail too, but only blur takes the fine detail away."""
    return sharpness.most < _DEFOCUS * beside.least and sharpness.fine < 0.8 * beside.fine


def defocused_among(sequence: Sequence[Sharpness]) -> list[bool]:
    """Which pictures of a sequence are blurred beside most of the twenty around them."""
    if len(sequence) < 3:
        return [False] * len(sequence)
    usual = ndimage.median_filter(sequence, (min(21, len(sequence) - 1 | 1), 1), mode="mirror")
    return [is_defocused(own, Sharpness(*x)) for own, x in zip(sequence, usual, strict=True)]


def _as_float32(plane: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A float32 copy that keeps a faint signal on any offset; its black level and its scale."""
    if plane.dtype.kind in "bui" and plane.dtype.itemsize <= 2:
        return plane.astype(np.float32, order="C"), 0.0, 1.0
    stride = max(1, int(np.sqrt(plane.size / 1000))) | 1
    middle, spread = 0.0, 0.0
    for sample in (plane[::stride, ::stride], plane):
        values = np.sort(sample[np.isfinite(sample)]).astype(np.float64)
        if len(values) and values[-1] > values[0]:
            middle, tail = values[len(values) // 2], len(values) // 100
            spread = (values[-1 - tail] - values[tail]) or (values[-1] - values[0])
            break
    spread = spread or 1.0
    wide = np.float32 if plane.dtype.itemsize <= 4 and plane.dtype.kind == "f" else np.float64
    with np.errstate(over="ignore", invalid="ignore"):
        pixels = np.subtract(plane, middle, dtype=wide, order="C")
        pixels /= wide(spread)
        pixels = pixels.astype(np.float32, copy=False)
        # Infinities become holes, and so does a no-data marker such as -3e38.
        pixels[np.abs(pixels) > 1e12] = np.nan
    return pixels, float(-middle / spread), float(spread)


def _specks_are_signal(pixels: np.ndarray, cleaned: np.ndarray) -> bool:
    """Single photons add light where the scene is bright. Impulses fall anywhere."""
    removed = pixels - cleaned
    if np.sum(removed < 0) > 0.1 * np.sum(removed > 0):
        return False
    removed, scene = (ndimage.uniform_filter(x, 8)[::8, ::8].ravel() for x in (removed, cleaned))
    # Means of 64 pixels scatter little more than noise makes them: the specks are all there is.
    if 64 * scene.var() < 4 * cleaned.var():
        return True
    removed, scene = removed - removed.mean(), scene - scene.mean()
    return bool(removed @ scene >= 0.05 * np.sqrt((removed @ removed) * (scene @ scene)))


def _without_impulses(pixels: np.ndarray, least: float) -> np.ndarray:
    """Replace outliers by the local median, before any blur can smear them."""
    median = _median(_median(pixels))
    excess = np.abs(pixels - median)
    # Edges stray further from their median than flat areas do.
    limit = least + 5 * np.median(excess[::3, ::3]) + ndimage.morphological_gradient(median, 3) / 2
    good = (excess <= limit).astype(np.float32)
    ring = np.array([[1, 4, 1], [4, 0, 4], [1, 4, 1]], np.float32)
    around = ndimage.correlate(np.where(good, pixels, median), ring / ring.sum())
    return np.where(good, pixels, around)


def _median(pixels: np.ndarray) -> np.ndarray:
    """Of each 3 × 3 square, by sorting its columns first: ten times as fast as `median_filter`."""

    def in_order(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, ...]:
        low, high = np.minimum(a, b), np.maximum(a, b)
        return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)

    rows = np.pad(pixels, 1, "edge")
    columns = in_order(rows[:-2], rows[1:-1], rows[2:])
    low, middle, high = (in_order(x[:, :-2], x[:, 1:-1], x[:, 2:]) for x in columns)
    return in_order(low[2], middle[1], high[0])[1]


def _scatter(level: np.ndarray) -> float:
    """The relative standard error of a level's roughness, on noise."""
    return math.sqrt(8 / (min(len(level), 32) * level.shape[1]))


@cache
def _white() -> tuple[float, ...]:
    """White noise's roughness on levels 1 to 3, over that on level 0."""
    taps = np.exp(-(np.arange(-2, 3) ** 2) / (2 * SIGMA**2))
    kernel, energies = np.ones(1), []
    for level in range(4):
        gap = np.eye(1, 2**level)[0]
        kernel = np.convolve(kernel, np.kron(taps / taps.sum(), gap))
        flat, bend = (np.convolve(kernel, np.kron(k, gap)) for k in ([0, 1, 0], [1, -2, 1]))
        energies.append(np.sum((np.outer(flat, bend) + np.outer(bend, flat)) ** 2))
        kernel = np.convolve(kernel, np.kron([0.5, 0.5], gap))
    return tuple(float(energy / energies[0]) for energy in energies[1:])
