"""Global search within an aligned film, for what a Gauss-Newton step cannot reach.

A frame that matches poorly is sought in its template. Where the film falls into two parts that each
match themselves, as after a bad stretch, the mean of one part is sought in that of the other.
"""

import math
from collections.abc import Iterable

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.aligned import Aligned
from napari_egomotion.sequence.film.film import Film, Hypothesis
from napari_egomotion.solver.dense.blocks import TINY, mean_of
from napari_egomotion.solver.dense.correlation import WITHIN_REACH, locate

#: A frame is sought again under this many standard errors, or this share of the usual correlation.
_CERTAIN, _UNUSUAL = 12.0, 0.7
#: A step is checked with the means of so many frames on each side, at up to so many places.
_BANK, MOST_CHECKS = 8, 3
#: Around a break, two parts of a film are apart with under this share of the usual correlation.
_APART = 0.2
#: Means of many frames are good evidence, so the prior against a jump has this share of its say.
_BANK_PRIOR = 0.25


def around(count: int, size: int) -> np.ndarray:
    """(count, size): the frames around each, mirrored at the ends."""
    places = np.arange(count)[:, None] + np.arange(size) - size // 2
    return np.asarray(np.abs((places + count - 1) % max(2 * count - 2, 1) - count + 1))


def unexpected(matrices: np.ndarray, shape: maps.Shape) -> np.ndarray:
    """(frames, 2): how far each frame lies from the median of those around it, in pixels."""
    places = _places(matrices, shape)
    return np.asarray(places - np.sort(places[around(len(places), 5)], axis=1)[:, 2])


def _places(matrices: np.ndarray, shape: maps.Shape) -> np.ndarray:
    return maps.project(np.linalg.inv(matrices), maps.centre(shape)[None])[:, 0]


def relocated(
    film: Film, guess: Hypothesis, levels: Iterable[Aligned], *, faint: bool
) -> Hypothesis | None:
    """The guess that aligned these levels, after the search. None if nothing moved.

    With `faint`, frames that match uncertainly are sought too, and not only the unusual ones.
    """
    aligned = max(levels, key=lambda x: x.certainty.sum())
    band, scale = aligned.band, 2**film.searched / aligned.band.pixel
    matrices, polarity, expected = (
        guess.matrices.copy(),
        guess.polarity.copy(),
        unexpected(guess.matrices, film.model.shape),
    )

    def sought(frames: slice, both: np.ndarray, expected: np.ndarray, prior: float = 1.0) -> bool:
        film.pause()
        limit = 2 * film.longest_steps[frames.start] * scale
        frame, template = band.evened(both)
        peak = locate(band, frame, template, expected / band.pixel, limit, prior=prior)
        polarity[frames] *= peak.polarity
        if is_elsewhere := math.hypot(*peak.shift) > WITHIN_REACH:
            matrices[frames] = matrices[frames] @ maps.shift(*peak.shift * band.pixel)
        return is_elsewhere or peak.polarity < 0

    steps, shares = np.diff(_places(matrices, film.model.shape), axis=0), aligned.explained
    # A first guess of the sensor layer leaves a ghost of the scene in every mean.
    for t, reach in [] if guess.layers else _breaks(aligned.ncc, np.hypot(*steps.T) / band.pixel):
        banks = aligned.frames[t : t + reach], aligned.frames[max(t - reach, 0) : t]
        if sought(np.s_[t:], np.array([*map(mean_of, banks)]), steps[t - 1], _BANK_PRIOR):
            return guess._replace(matrices=matrices, polarity=polarity)
    is_poor = (aligned.certainty < _CERTAIN * faint) | (shares < _UNUSUAL**2 * np.median(shares))
    # One frame alone that leaps away and back may have found a look-alike.
    leaps = np.hypot(*expected.T) / band.pixel
    is_poor |= _is_long(leaps) & (leaps < film.longest_steps * scale)
    moves = [
        sought(np.s_[t : t + 1], np.array([aligned.frames[t], aligned.templates[t]]), expected[t])
        for t in np.flatnonzero(is_poor).tolist()
    ]
    return guess._replace(matrices=matrices, polarity=polarity) if any(moves) else None


def _is_long(lengths: np.ndarray) -> np.ndarray:
    return np.asarray(lengths > max(2 * WITHIN_REACH, 4 * np.median(lengths)))


def _breaks(ncc: np.ndarray, lengths: np.ndarray) -> list[tuple[int, int]]:
    """The frames after which the film jumps, or matches the frames before it unusually little.

    Each comes with the number of frames that are compared on either side.
    """
    if len(ncc) < 4:
        return []
    across = _across(ncc, _BANK // 2)
    ratios = np.where(_is_long(lengths), -lengths, across / (abs(np.median(across)) + TINY))
    ratios[[0, -1]] = np.inf
    found: list[int] = []
    while len(found) < MOST_CHECKS and ratios.min() < _UNUSUAL:
        found.append(int(ratios.argmin()) + 1)
        ratios[max(found[-1] - 3, 0) : found[-1] + 2] = np.inf
    # A slow change, as through the focus, shows only between the two parts as wholes.
    wholes = _across(ncc, len(ncc))[1:-1]
    is_apart = wholes.min() < bool(found) * _APART * np.median(across)
    return [(int(wholes.argmin()) + 2, len(ncc))] * int(is_apart) + [(t, _BANK) for t in found]


def _across(ncc: np.ndarray, reach: int) -> np.ndarray:
    """For each step, the mean correlation of so many frames before it with as many after it."""
    gaps = np.arange(1, len(ncc))[:, None] - np.arange(len(ncc))
    before, after = (gaps > 0) & (gaps <= reach), (gaps <= 0) & (gaps > -reach)
    return np.asarray((before @ ncc * after).sum(axis=1) / (before.sum(axis=1) * after.sum(axis=1)))
