"""Global search: the cross-correlation of small copies, over turns and zooms."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.solver.matching.image import Image
from napari_egomotion.solver.matching.orientation import orientations

#: The larger copy has at most so many pixels, while the smaller keeps this side.
_LARGEST, _LEAST_SIDE = 2**19, 24
#: Copies must share this much of the smaller one.
_OVERLAP = 0.2
#: A copy matches while its rim is off by half of this many pixels, which sets the steps.
_TOLERANCE = 3.4
#: A second peak lies this share of the copy's side from the first.
_APART = 0.04
#: So many pixels of rotated copies are transformed at once.
_BATCH = 2**20


class Sweep(NamedTuple):
    #: The side of the smaller copy, in pixels.
    side: int
    #: The furthest turn from each right angle that is tried, in degrees, and the furthest zoom.
    degrees: float
    zoom: float
    quarters: tuple[int, ...] = (0, 1, 2, 3)
    #: Zooms nearer than this have been tried.
    least_zoom: float = 1.0
    mirrored: bool = False


#: From the usual to the unusual. Larger copies find finer texture, and need finer steps.
SWEEPS = (
    Sweep(96, 7, 1.25, (0,)),
    Sweep(64, 45, 1.5),
    Sweep(176, 3, 1.08),
    Sweep(56, 45, 5, least_zoom=1.5),
    Sweep(104, 45, 1.25),
    Sweep(64, 45, 1.25, mirrored=True),
)


class Start(NamedTuple):
    #: The correlation, in standard errors.
    height: float
    #: From the fixed image's pixels to the moving one's.
    matrix: np.ndarray


def starts(
    fixed: Image, moving: Image, sweep: Sweep, zoom: float, pause: Callable[[], None]
) -> list[Start]:
    """The best shifts for each turn and zoom, best first. `zoom` is the likeliest, physically."""
    step = 2 * _TOLERANCE / sweep.side
    count = round(math.log(sweep.zoom) / step)
    powers = step * np.arange(-count, count + 1)
    zooms = np.exp(powers[np.abs(powers) >= math.log(sweep.least_zoom)])
    reach, count = math.radians(sweep.degrees), round(math.radians(sweep.degrees) / step)
    near = np.linspace(-reach, reach, 2 * count + 1)[: -1 if sweep.degrees == 45 else None]
    # Half a turn more is the same copy, flipped.
    bases = sorted({quarter % 2 for quarter in sweep.quarters})
    angles = np.add.outer(np.multiply(bases, np.pi / 2), near if count else 0).ravel()
    found: list[Start] = []
    for each in zooms:
        pause()
        found += _at_zoom(fixed, moving, zoom * each, angles, sweep)
    return sorted(found, key=lambda start: -start.height)


def _at_zoom(
    fixed: Image, moving: Image, zoom: float, angles: np.ndarray, sweep: Sweep
) -> Iterator[Start]:
    # The smaller one is turned. Lengths are in the fixed image's units.
    pairs = [(fixed, 1.0), (moving, zoom)]
    is_swapped = moving.size.prod() / zoom**2 > fixed.size.prod()
    (large, large_zoom), (small, small_zoom) = pairs[::-1] if is_swapped else pairs
    wide, narrow = large.size / large_zoom, small.size / small_zoom
    pixel = max(math.sqrt(narrow.prod()) / sweep.side, math.sqrt(wide.prod() / _LARGEST))
    pixel = max(pixel, *(math.sqrt(x.spacing.prod()) / z for x, z in pairs))
    pixel = min(pixel, math.sqrt(narrow.prod()) / _LEAST_SIDE)
    if wide.prod() / pixel**2 > 8 * _LARGEST or min(*wide, *narrow) < 8 * pixel:
        return
    turns = np.array([maps.similarity(np.exp(1j * angle)) for angle in angles])
    turns = turns @ np.diag([-1 if sweep.mirrored else 1, 1, 1])
    extent = np.abs(turns[:, :2, :2]).transpose(0, 2, 1) @ narrow / pixel
    copy = _Copy(small, pixel * small_zoom, extent.max(axis=0), turns)
    whole = _Copy(large, pixel * large_zoom, wide / pixel, np.eye(3)[None])
    size = tuple(
        fft.next_fast_len(int(a + 0.7 * b)) for a, b in zip(whole.shape, copy.shape, strict=True)
    )
    features = whole.features(slice(None))[0]
    spectrum = fft.fft2(features, size)
    # The place of the small copy's centre that each entry stands for.
    ys, xs = (
        (np.arange(n) + (m - 1) / 2 + (n - whole_side) / 2) % n - (n - whole_side) / 2
        for n, m, whole_side in zip(size, copy.shape, whole.shape, strict=True)
    )
    scales = _scales(features, copy, narrow.prod() / pixel**2, size)
    flip = maps.shift(copy.shape[1] - 1, copy.shape[0] - 1) @ np.diag([-1, -1, 1])
    batch = max(_BATCH // math.prod(size), 1)
    for first in range(0, len(turns), batch):
        turned = copy.features(slice(first, first + batch))
        for is_flipped in (False, True)[: 1 + (2 in sweep.quarters)]:
            own = turned[:, ::-1, ::-1] if is_flipped else turned
            sums = fft.ifft2(spectrum * fft.fft2(own, size).conj(), overwrite_x=True).real * scales
            sums = sums.reshape(len(sums), -1)
            chance = np.sqrt(np.einsum("ij,ij->i", sums, sums) / np.count_nonzero(scales)) + 1e-30
            for k, row, column in _peaks(sums.reshape(-1, *size), chance, max(copy.shape)):
                corner = np.array([xs[column], ys[row]]) - maps.centre(copy.shape)
                to_small = copy.to_image[first + k] @ (flip if is_flipped else np.eye(3))
                matrix = to_small @ maps.shift(*-corner) @ np.linalg.inv(whole.to_image[0])
                height = float(sums[k, row * size[1] + column] / chance[k])
                yield Start(height, np.linalg.inv(matrix) if is_swapped else matrix)


def _peaks(sums: np.ndarray, chance: np.ndarray, side: int) -> Iterator[tuple[int, int, int]]:
    """Each turn's best shift, and the best turn's second, which shows a pattern that repeats."""
    tops = [divmod(int(heights.argmax()), sums.shape[2]) for heights in sums]
    yield from ((k, row, column) for k, (row, column) in enumerate(tops))
    best = int(np.argmax([sums[k, *top] for k, top in enumerate(tops)] / chance))
    near = np.arange(-(reach := math.ceil(_APART * side)), reach + 1)
    rest = sums[best].copy()
    rest[np.ix_(*((at + near) % n for at, n in zip(tops[best], rest.shape, strict=True)))] = 0
    row, column = divmod(int(rest.argmax()), sums.shape[2])
    yield best, row, column


class _Copy:
    """Small copies of an image, each turned about its centre."""

    def __init__(self, image: Image, pixel: float, size: np.ndarray, turns: np.ndarray) -> None:
        self._image, self._step = image, pixel / math.sqrt(image.spacing.prod())
        self.shape = math.ceil(size[1]), math.ceil(size[0])
        to_pixels = maps.shift(*maps.centre(image.shape)) @ np.diag([*pixel / image.spacing, 1])
        self.to_image = to_pixels @ turns @ maps.shift(*-maps.centre(self.shape))

    def features(self, chosen: slice) -> np.ndarray:
        grid = np.dstack([*np.indices(self.shape, np.float32)[::-1]])
        points = np.array(
            [project_ahead(x.astype(np.float32), grid) for x in self.to_image[chosen]]
        )
        return orientations(self._image.view(points, self._step))


def _scales(features: np.ndarray, copy: _Copy, area: float, size: tuple[int, ...]) -> np.ndarray:
    """What evens out the noise of the correlation, for a disc in place of the turned copy."""
    x, y = np.indices(copy.shape)[::-1] - maps.centre(copy.shape)[:, None, None]
    disc = (np.pi * (x**2 + y**2) < area).astype(np.float32)
    energy = features.real**2 + features.imag**2
    spectra = fft.rfft2(np.array([energy, energy > 0]), size) * fft.rfft2(disc, size).conj()
    energies, overlaps = fft.irfft2(spectra, size)
    least = 0.1 * energies.max() + 1e-30
    return np.asarray((overlaps > _OVERLAP * overlaps.max()) / np.sqrt(energies.clip(least)))
