"""Which of two motions the larger part of the view follows."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from napari_egomotion.sequence.film.bands.band import known
from napari_egomotion.sequence.film.bands.block_maps import (
    cornerness,
    over_patches,
    smoothed,
    territory,
    unexplained,
)
from napari_egomotion.sequence.film.model import FEWEST_FOR_SENSOR, Film, Hypothesis
from napari_egomotion.sequence.film.sensor import sensor_layer
from napari_egomotion.sequence.film.templates import Aligned, mixed
from napari_egomotion.solver.engines.engine import BLOCK

#: Votes are averaged over so many frames: noise cancels, and an object has not yet moved far.
_SPAN = 6
#: A bright object's halo is wide on a coarse band, so a smaller lead is checked on a finer one,
DECISIVE = 0.35
#: and the second finest band has only this much of a say, for scenes with no fine detail.
_COARSE_SAY = 0.2
#: A sensor layer fits some noise too, and so lowers the logarithm of the residual by up to this.
_OVERFIT = 0.4
#: Behind dust, a place that stands still has this share of a vote.
_DUST_SAY = 0.1


class _Account(NamedTuple):
    """How a hypothesis explains one band: maps of the sensor's blocks, for each frame."""

    #: The logarithm of the residual variance, with the sensor layer and without it.
    whole: np.ndarray
    by_scene: np.ndarray
    cornerness: np.ndarray


class Lead(NamedTuple):
    #: The share of the view that one motion explains better, less the share that the other does.
    margin: float
    #: The smaller of the two shares, counting only regions that are clear about it.
    disputed: float


def lead_of(motion: Hypothesis, other: Hypothesis, film: Film, *, has_dust: bool = False) -> Lead:
    """With `has_dust`, what stands still has little say."""
    spans = np.arange(len(film)) * max(len(film) // _SPAN, 1) // len(film)
    lasting = (spans == np.unique(spans)[:, None]).astype(np.float32)
    lasting /= lasting.sum(axis=1, keepdims=True)

    def votes_on(film: Film, count: int) -> list[np.ndarray]:
        pairs = zip(*(_accounts(film, x, count) for x in (motion, other)), strict=True)
        return [_votes(ours, theirs, lasting, has_dust) for ours, theirs in pairs]

    votes = votes_on(film, 2)
    lead = _lead(*votes)
    # Between motions under a pixel apart, little rests on the choice.
    if abs(lead.margin) < DECISIVE and film.gap(motion, other) > 0.5 and (finer := film.finer()):
        return _lead(votes_on(finer, 1)[0], votes[0])
    return lead


def _lead(fine: np.ndarray, coarse: np.ndarray | None = None) -> Lead:
    sizes = np.abs(fine)
    if coarse is not None:
        rows, columns = (
            np.arange(n) * m // n for n, m in zip(fine.shape[1:], coarse.shape[1:], strict=True)
        )
        coarse = _COARSE_SAY * coarse[:, rows[:, None], columns]
        fine, sizes = fine + coarse, sizes + np.abs(coarse)
    regions = territory(fine, sizes, quiet=0.01)
    return Lead(float(regions.mean()), float(min(np.mean(regions > 0.5), np.mean(regions < -0.5))))


def _votes(ours: _Account, theirs: _Account, lasting: np.ndarray, has_dust: bool) -> np.ndarray:
    whole, by_scene = (mixed(lasting, known(theirs[k] - ours[k]).clip(-1, 1)) for k in (0, 1))
    # A sensor layer explains anything that stands still. Unless it does clearly better there, such
    # a place counts for the motion that needs no layer.
    votes = np.where(np.abs(whole) > _OVERFIT, whole, by_scene)
    if has_dust:
        votes[np.sign(votes) * (by_scene - whole) > 0.3] *= _DUST_SAY
    # A straight edge, such as a window's rim, says nothing about a motion along it.
    shapes = np.where(votes > 0, mixed(lasting, ours.cornerness), mixed(lasting, theirs.cornerness))
    return votes * shapes**4


def _accounts(film: Film, guess: Hypothesis, count: int) -> list[_Account]:
    """For so many of the finest bands."""
    found = []
    for level, aligned in islice(film.aligned(guess, near=4), count):
        band, predictions, layer = aligned.band, aligned.predictions(), guess.layers.get(level)
        if layer is None and guess.layers and len(film) >= FEWEST_FOR_SENSOR:
            layer = sensor_layer(band, predictions)
            predictions = Aligned(
                band, band.values - layer, guess.matrices, aligned.shares
            ).predictions()
        scene = band.blurred() if layer is None else band.blurred() - band.blurred(layer[None])
        whole = band.moments(scene, predictions)
        by_scene = band.energies(band.blurred(), predictions)
        seen = smoothed(whole.pixels, 0.5) > BLOCK**2 / 2
        a, b = (
            np.where(seen, np.log(unexplained(x, 0.5) + 3e-4), np.nan) for x in (whole, by_scene)
        )
        found.append(_Account(a, b, cornerness(*map(over_patches, (whole.xx, whole.xy, whole.yy)))))
    return found
