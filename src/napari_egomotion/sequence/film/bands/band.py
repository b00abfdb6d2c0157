"""A film as bands of detail at one local contrast, so that area counts and not brightness."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.bands.block_maps import (
    TINY,
    block_means,
    over_patches,
    to_pixels,
)
from napari_egomotion.sequence.film.bands.interference import interference
from napari_egomotion.solver.engines.engine import BLOCK, Moments
from napari_egomotion.solver.engines.selection import Engine
from napari_egomotion.solver.pictures.picture import level_count

#: Sampling loses this many pixels at each edge. A level with a side under `_SMALL` gets them back.
_RIM, _SMALL = 2, 48
#: Detail is raised to full contrast only where it has this many times the energy of a quiet patch.
_QUIET = 3.0
#: Shifts are sought, and hypotheses tried, on a level of up to this many pixels.
SEARCHED_PIXELS = 130**2


class Band:
    """One level of each frame's pyramid, less its local mean.

    Its arrays are (frames, rows, columns) of whole blocks, with NaN where a pixel is unknown.
    """

    def __init__(
        self, detail: np.ndarray, waves: np.ndarray | None, from_frame: np.ndarray, engine: Engine
    ) -> None:
        #: `waves` is what is taken for interference, and `from_frame` maps a frame's pixels here.
        self.detail, self.waves, self.from_frame, self.engine = detail, waves, from_frame, engine
        self.shape: maps.Shape = detail.shape[1:]
        #: The detail without interference, and of about one strength wherever there is any.
        self.values = _at_even_contrast(detail if waves is None else detail - waves)
        self._blurred: np.ndarray | None = None

    @classmethod
    def of(
        cls, levels: Sequence[np.ndarray], level: int, engine: Engine, *, filtered: bool = True
    ) -> "Band":
        """With `filtered`, the peaks of the spectrum are taken for interference."""
        detail = _detail(np.array(levels, np.float32))
        rim = _RIM * (min(detail.shape[1:]) < _SMALL)
        detail = np.pad(detail, [(0, 0), (rim, rim), (rim, rim)], "edge")
        ends = [(0, 0), *((0, -side % BLOCK) for side in detail.shape[1:])]
        detail = np.pad(detail, ends, constant_values=np.nan)
        waves = interference(known(detail)) if filtered else None
        return cls(detail, waves, maps.shift(rim, rim) @ maps.to_level(level), engine)

    def taking(self, frames: np.ndarray) -> "Band":
        waves = None if self.waves is None else self.waves[frames]
        return Band(self.detail[frames], waves, self.from_frame, self.engine)

    def unfiltered(self) -> "Band":
        return self if self.waves is None else Band(self.detail, None, self.from_frame, self.engine)

    def blurred(self, images: np.ndarray | None = None) -> np.ndarray:
        """The values, or other images, blurred as by a warp there and one back."""
        if images is None:
            if self._blurred is None:
                self._blurred = self.blurred(self.values)
            return self._blurred
        still = np.tile(np.eye(3), (len(images), 1, 1))
        return self.warp(self.warp(images, still, self.shape), still, self.shape)

    def moments(self, frames: np.ndarray, templates: np.ndarray) -> Moments:
        return Moments(*self.engine.moments(frames, templates, len(Moments._fields)))

    def energies(self, frames: np.ndarray, templates: np.ndarray) -> np.ndarray:
        """The first four `Moments`, which need no gradients."""
        return self.engine.moments(frames, templates, 4)

    def warp(self, images: np.ndarray, matrices: np.ndarray, shape: maps.Shape) -> np.ndarray:
        """Each image at the places that its matrix maps a grid to, slightly blurred."""
        out = np.empty((len(images), *shape), np.float32)
        for view, image, matrix in zip(out, images, matrices, strict=True):
            view[:] = self.engine.sample(image, matrix, *_grid(shape)).reshape(shape)
        return out


def known(values: np.ndarray) -> np.ndarray:
    """0 in place of NaN, several times as fast as `nan_to_num`."""
    out = values.copy()
    np.copyto(out, 0, where=values != values)
    return out


def level_of(shape: maps.Shape, pixels: int) -> int:
    """The finest level with no more than so many pixels, as far as a pyramid has one."""
    wanted = math.ceil(math.log(shape[0] * shape[1] / pixels, 4))
    return min(max(wanted, 0), level_count(shape) - 1)


def _at_even_contrast(detail: np.ndarray) -> np.ndarray:
    share = over_patches(block_means(np.isfinite(detail).astype(np.float32)))
    energy = over_patches(block_means(known(detail) ** 2)) / (share + TINY)
    for frame, seen in zip(energy, share > 0.5, strict=True):
        if (some := np.sort(frame[seen])).size:
            frame += _QUIET * some[2 * len(some) // 5] + 1e-3 * some.mean()
    return detail * to_pixels((energy + TINY) ** -0.5)


@lru_cache(maxsize=8)
def _grid(shape: maps.Shape) -> tuple[np.ndarray, np.ndarray]:
    y, x = np.indices(shape, np.float32).reshape(2, -1)
    return x, y


def _detail(levels: np.ndarray) -> np.ndarray:
    """With a typical size of 1 in each frame."""

    def blurred(values: np.ndarray) -> np.ndarray:
        # Two boxes in a row, along each axis.
        for axis in (1, 2):
            values = ndimage.correlate1d(values, np.r_[1:5, 5:0:-1] / 25, axis, mode="reflect")
        return values

    seen = np.isfinite(levels)
    if seen.all():
        detail = levels - blurred(levels)
    else:
        share = blurred(seen.astype(np.float32))
        detail = levels - blurred(known(levels)) / np.maximum(share, TINY)
    some = np.abs(known(detail[:, ::3, ::3])).reshape(len(detail), -1)
    sizes = np.median(some, axis=1) + 1e-3 * np.abs(known(detail)).mean(axis=(1, 2))
    return detail / np.maximum(sizes, np.float32(1e-30))[:, None, None]
