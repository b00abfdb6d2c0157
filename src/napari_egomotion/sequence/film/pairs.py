"""A block's first motion: each frame registered to the one before, or else sought."""

from collections.abc import Iterator
from itertools import accumulate, chain, islice
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.film import Film, Hypothesis
from napari_egomotion.solver.dense.blocks import known
from napari_egomotion.solver.dense.correlation import WITHIN_REACH, locate
from napari_egomotion.solver.dense.register import evidence, register
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.guess import STARTS, by_turning

#: A pair that explains this share of its typical patch leaves too little for a better match
#: elsewhere, unless it leaves this many times as much as the others do.
_EXPLAINED, _UNUSUAL = 0.6, 3.0
#: After a search, a fit is believed if it leaves under this share of the shift's misfit.
_CLEARLY_LESS = 0.8
#: Unrelated patches explain about this share of each other.
_BY_CHANCE = 0.03
#: The part of a turned pair that a shift matches is under this share. So many are sought in vain.
_PARTLY, _MOST_IN_VAIN = 0.2, 2
#: What each frame leaves of the running template.
_MEMORY = 0.8
#: So many of the pairs that all match poorly are sought, to see whether the rest need it.
_TRIED = 4


class _Pairs(NamedTuple):
    #: From each frame to the next.
    steps: np.ndarray
    #: One for each frame, as in a `Hypothesis`.
    polarity: np.ndarray
    #: The share of each frame that the one before explains.
    scores: np.ndarray


def by_pairs(film: Film) -> tuple[Hypothesis, np.ndarray]:
    """Also gives the share of each frame that the one before explains."""
    later, levels = np.arange(1, len(film)), {film.levels[-1], film.searched}
    bands = [film.band(level) for level in sorted(levels, reverse=True)]
    rest = film.at_rest()
    steps, _, scores = register(bands, later - 1, later, rest.matrices[1:], film.model)
    pairs = _Pairs(steps, rest.polarity, scores)
    is_odd = _is_unusual(scores) | (scores < _PARTLY)
    is_odd |= np.hypot(*_shifts(film, steps).T) > film.longest_steps[1:]
    odd, poor = np.flatnonzero(is_odd), np.flatnonzero((scores < _EXPLAINED) & ~is_odd)
    if len(odd) or len(poor):
        pairs = _searched_as_needed(film, pairs, odd, poor)
    steps, polarity, reached = pairs
    if film.model.name != "translation":
        for k, step in _turned(film, Hypothesis(_chained(steps), polarity.copy()), reached):
            steps[k] = step
            polarity[k + 1 :] *= polarity[k] * polarity[k + 1]
    return Hypothesis(_chained(steps), polarity), np.append(scores[0], scores)


def _shifts(film: Film, steps: np.ndarray) -> np.ndarray:
    """Of the view's centre, in the searched band's pixels."""
    centre = maps.centre(film.model.shape)
    return np.asarray((maps.project(steps, centre[None])[:, 0] - centre) / 2**film.searched)


def _searched_as_needed(film: Film, pairs: _Pairs, odd: np.ndarray, poor: np.ndarray) -> _Pairs:
    """All `odd` pairs are sought. Noise makes all `poor`, so a few of those speak for the rest."""
    frames = film.searchable(film.at_rest())
    tried = poor[:: -(-len(poor) // _TRIED)] if len(poor) else poor
    found = _searched(film, frames, pairs, np.union1d(odd, tried))
    others, shifts = np.setdiff1d(poor, tried), _shifts(film, pairs.steps)
    if not len(others):
        return found
    gaps = np.hypot(*(_shifts(film, found.steps) - shifts)[tried].T)
    if gaps.max() > WITHIN_REACH / 2 or found.polarity.min() < 0:
        return _searched(film, frames, pairs, np.union1d(odd, poor))
    # Where a shift is as good, the rest of a pair's map is noise, which would add up.
    if (found.steps[tried, :2, :2] == np.eye(2)).all():
        found.steps[others] = [maps.shift(*x) for x in shifts[others] * 2**film.searched]
    return found


def _searched(film: Film, frames: np.ndarray, pairs: _Pairs, sought: np.ndarray) -> _Pairs:
    """With the `sought` pairs placed by correlation, and fitted again from there."""
    steps, scores, shifts = pairs.steps.copy(), pairs.scores.copy(), _shifts(film, pairs.steps)
    shifts[sought] = np.nan
    path, polarity, _ = _running(film, frames, shifts)
    starts, band = path[sought + 1] @ np.linalg.inv(path[sought]), film.band(film.searched)
    fitted, before, after = register([band], sought, sought + 1, starts, film.model)
    # The fit from rest may have found a turn that no shift could.
    is_first = 1 - scores[sought] < _CLEARLY_LESS * (1 - after)
    fitted[is_first], after[is_first] = steps[sought][is_first], scores[sought][is_first]
    is_richer = after > _clearly_above(before)
    steps[sought], scores[sought] = np.where(is_richer[:, None, None], fitted, starts), after
    return _Pairs(steps, polarity, scores)


def _chained(steps: np.ndarray) -> np.ndarray:
    return np.array([*accumulate(steps, lambda matrix, step: step @ matrix, initial=np.eye(3))])


def _clearly_above(scores: np.ndarray) -> np.ndarray:
    """Less is left, or more is explained: noise caps the score of a faint or a sparse scene."""
    return np.minimum(1 - _CLEARLY_LESS * (1 - scores), scores / _CLEARLY_LESS + _BY_CHANCE)


def _is_unusual(scores: np.ndarray) -> np.ndarray:
    usual = np.median(scores)
    return (1 - scores > _UNUSUAL * (1 - usual) + 0.05) | (scores < _CLEARLY_LESS**2 * usual)


def _turned(film: Film, guess: Hypothesis, scores: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The pairs that match clearly better with a wide turn or zoom, and their maps.

    A shift matches such a pair around one point, which is enough to pass for a scene.
    """
    band, usual = film.band(film.searched), float(np.median(scores))
    runs, _ = ndimage.label(_is_unusual(scores) | (scores < _PARTLY))
    for (run,) in ndimage.find_objects(runs):
        both = np.r_[run.start, run.stop]
        # The frames on the two sides of a bad stretch still match each other.
        if np.ptp(both) > 1:
            ends = band.holding(guess.taking(both).signed(band.values[both]))
            across = maps.step(*guess.matrices[both, None])
            (score,) = register([ends], np.r_[0], np.r_[1], across, film.model)[2]
            if score > max(_CLEARLY_LESS**2 * usual, 2 * _BY_CHANCE):
                continue
        found, in_vain = None, 0
        for k in (run.start + scores[run].argsort(kind="stable")).tolist():
            step = maps.step(guess.matrices[k], guess.matrices[k + 1])
            if (turn := _best_turn(film, k, step, scores[k], usual, found)) is not None:
                yield k, (found := turn)
            elif (in_vain := in_vain + 1) >= _MOST_IN_VAIN and found is None:
                break


def _best_turn(
    film: Film, k: int, step: np.ndarray, score: float, usual: float, like: np.ndarray | None
) -> np.ndarray | None:
    """In place of the `step` from frame `k`. What spins tends to go on, so `like` comes first."""
    band, model, best = film.band(film.searched), film.model, None
    template = Template(film.picture(k), model.name, model.aspect)
    turns = by_turning(template, film.picture(k + 1), np.eye(3))
    # A pair that matches nearly as usual shares most of its view, so the spectra show its turn.
    is_near = score > max(_PARTLY, usual / _UNUSUAL, 1 - _UNUSUAL**2 * (1 - usual))
    starts = (maps.on_level(x, -film.searched) for x in islice(turns, STARTS if is_near else None))
    allows = film.setup.allows(np.eye(3), film.times[k + 1] - film.times[k])
    most = evidence(band, k, k + 1, step) / _CLEARLY_LESS
    for start in starts if like is None else chain([like], starts):
        film.pause()
        (step,), _, (score,) = register([band], np.r_[k], np.r_[k + 1], start[None], model)
        # The best of many turns gains by chance too, from what it leaves unexplained.
        found = evidence(band, k, k + 1, step) - 2 * _BY_CHANCE * (1 - score)
        # A few beads match anything, so a pair must come to match as the others do.
        if score > usual / 2 and found > most and allows(step):
            best, most = step, found
            if score > max(_CLEARLY_LESS * usual, _EXPLAINED) and found > score / 2:
                break
    return best


def by_correlation(film: Film, guess: Hypothesis) -> tuple[Hypothesis, float]:
    """The guess with its matrices replaced by shifts, from what its layers leave.

    Also gives the typical frame's correlation, in standard errors.
    """
    unknown = np.full((len(film) - 1, 2), np.nan)
    path, polarity, heights = _running(film, film.searchable(guess), unknown)
    return guess._replace(matrices=path, polarity=polarity * guess.polarity).centred(), heights


def _running(
    film: Film, frames: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The frames' shifts and polarities. Steps that are NaN are sought against a running mean."""
    band, polarity = film.band(film.searched), np.ones(len(film), np.float32)
    heights, limits = [], film.longest_steps
    path, values = np.zeros((len(film), 2)), known(frames)
    # The template follows the frames by whole pixels, which does not blur it.
    template, origin = values[0], np.zeros(2)
    for t, step in enumerate(steps, 1):
        shift, polarity[t] = path[t - 1] - origin + step, polarity[t - 1]
        if np.isnan(step[0]):
            film.pause()
            peak = locate(band, frames[t], template, path[t - 1] - origin, limits[t])
            shift, polarity[t] = peak.shift, peak.polarity
            heights.append(peak.height)
        path[t], whole = origin + shift, shift.round()
        template = _MEMORY * _moved(template, *whole.astype(int).tolist()) + polarity[t] * values[t]
        origin += whole
    matrices = film.at_rest().matrices
    matrices[:, :2, 2] = path * 2**film.searched
    return matrices, polarity, float(np.median(heights))


def _moved(image: np.ndarray, x: int, y: int) -> np.ndarray:
    rows, columns = image.shape
    out = np.zeros_like(image)
    out[max(y, 0) : max(rows + min(y, 0), 0), max(x, 0) : max(columns + min(x, 0), 0)] = image[
        max(-y, 0) : max(rows + min(-y, 0), 0), max(-x, 0) : max(columns + min(-x, 0), 0)
    ]
    return out
