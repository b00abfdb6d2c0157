"""A second opinion on one pair, from evidence that its fit did not use."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.sequence.film.bands.band import SEARCHED_PIXELS, Band, level_of
from napari_egomotion.sequence.film.bands.block_maps import TINY, over_patches
from napari_egomotion.sequence.film.shifts import SIGNIFICANT, independent_pixels
from napari_egomotion.sequence.film.step import Step, equations
from napari_egomotion.sequence.film.templates import Aligned, mixture
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.solver.engines.engine import BLOCK
from napari_egomotion.solver.pictures.picture import Picture

#: In the band's pixels: a bias that is not worth mending,
_SLIGHT = 0.05
#: and in standard errors, one that the scatter over the view explains, as that of parallax does.
_CHANCE = 3.5


class Audit(NamedTuple):
    #: The correlation of the typical patch, without light and interference.
    likeness: float
    #: Whether the pictures are more alike than chance makes them.
    matches: bool
    #: Whether the bands ask for no other matrix; and for none beyond their own scatter.
    is_exact: bool
    is_unbiased: bool


def audit(
    first: Picture, second: Picture, matrix: np.ndarray, setup: Setup, *, quick: bool = False
) -> Audit:
    """`matrix` maps the first picture to the second. A `quick` audit looks one level coarser."""
    level = level_of(setup.shape, SEARCHED_PIXELS // 4 if quick else SEARCHED_PIXELS)
    band = Band.of([first.levels[level], second.levels[level]], level, first.engine)
    aligned = Aligned(band, band.values, np.array([np.eye(3), matrix]), mixture(np.arange(2), 1))
    sums = np.array(aligned.sums()[:4])[:, 0]
    pixels, ff, tt, ft = over_patches(sums)
    patches = (ft / np.sqrt(ff * tt + TINY))[pixels > BLOCK**2 / 2]
    pixels, ff, tt, ft = sums.sum(axis=(1, 2))
    height = np.arctanh(0.99 * ft / np.sqrt(ff * tt + TINY)) * independent_pixels(pixels) ** 0.5
    if not (patches.size and height > SIGNIFICANT):
        return Audit(0.0, False, False, False)

    step = Step([equations(aligned, slack=0.1)], setup)
    bias = step.lengths.sum()
    is_exact = is_unbiased = bool(bias < _SLIGHT * 2**level)
    if not is_exact:
        moves = np.diff(step.jackknife, axis=1)[:, 0]
        variance = np.sum(moves @ setup.metric * moves)
        is_unbiased = bool(bias < _CHANCE * np.sqrt(variance))
    return Audit(float(np.median(patches)), True, is_exact, is_unbiased)
