"""Trying several motions, and choosing by how far their evidence spreads over the view."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.sequence.film.bands.band import known
from napari_egomotion.sequence.film.bands.block_maps import TINY, cornerness, over_patches
from napari_egomotion.sequence.film.model import (
    CLOSE,
    FEWEST_FOR_SENSOR,
    NONE,
    ROUGH,
    ByLevel,
    Film,
    Hypothesis,
)
from napari_egomotion.sequence.film.templates import Aligned, mixture
from napari_egomotion.sequence.film.votes import DECISIVE, lead_of
from napari_egomotion.solver.engines.engine import Moments
from napari_egomotion.solver.verdict import WEAKEST

#: Two motions that differ by less than this many of the searched band's pixels are one.
_SAME = 0.15
#: A motion that leads by less than this share of the view may be the wrong one.
_CLOSE_RACE, _CLEAR_LEAD = 0.05, 0.1
#: A motion that goes this many of those pixels is no standstill.
_MOVES = 0.5
#: With less than this share of the view left unexplained, a motion has no competitor.
_LEFT_OVER = 0.03


class Choice(NamedTuple):
    film: Film
    best: Hypothesis
    #: Motions that came close, each with the probability that it is the right one.
    others: tuple[tuple[float, Hypothesis], ...] = ()
    #: Whether `best` stands still, and `fixed_pattern` would choose another.
    may_be_dust: bool = False

    def taking(self, frames: np.ndarray) -> "Choice":
        if len(frames) == len(self.film):
            return self
        others = tuple((chance, other.taking(frames)) for chance, other in self.others)
        return self._replace(
            film=self.film.taking(frames), best=self.best.taking(frames), others=others
        )


def choose(film: Film, start: Hypothesis, tracked: Hypothesis | None) -> Choice:
    """`start` is from correlation, and `tracked` from the keyframes."""
    choice = _best_of_starts(film, start, tracked)
    if any(band.waves is not None for band in film.bands.values()):
        whole = film.unfiltered()
        start = whole.by_correlation(whole.at_rest())
        motion = _roughly(whole, start)
        if _waves_are_the_scenes(choice, whole, motion):
            is_same = film.gap(motion, choice.best) < _MOVES and not choice.others
            return Choice(whole, choice.best) if is_same else _best_of_starts(whole, start, tracked)
    return choice


def _best_of_starts(film: Film, start: Hypothesis, tracked: Hypothesis | None) -> Choice:
    first = _fitted(film, _roughly(film, start))
    choice, free = Choice(film, first), _unexplained(film, first)
    if first.moves and np.mean(free[film.searched]) < _LEFT_OVER:
        return choice
    for other in _further_starts(film, first, free):
        if _leads_elsewhere(film, other := _roughly(film, other), choice.best):
            choice = _contest(choice, _fitted(film, other))
    if tracked and min(film.gap(tracked, x) for x in (first, choice.best)) > 1:
        return _or_tracked(choice, tracked)
    return choice


def _or_tracked(choice: Choice, tracked: Hypothesis) -> Choice:
    """Keyframes follow turns, which correlation cannot. But they take any jump on trust."""
    film, rough = choice.film, _roughly(choice.film, tracked)
    if not _leads_elsewhere(film, rough, choice.best):
        return choice
    other = _fitted(film, rough)
    is_new = film.gap(other, choice.best) > _SAME
    is_better = is_new and lead_of(other, choice.best, film).margin > _CLEAR_LEAD
    return Choice(film, other) if is_better else choice


def _leads_elsewhere(film: Film, rough: Hypothesis, best: Hypothesis) -> bool:
    """Near a motion the fit has one optimum. Near a standstill, a pattern can make another."""
    return film.gap(rough, best) > (_MOVES if best.moves else _SAME)


def _further_starts(film: Film, first: Hypothesis, free: ByLevel) -> Iterator[Hypothesis]:
    """The first motion may be that of an object, or of something that stays with the sensor."""
    if len(film) >= FEWEST_FOR_SENSOR:
        yield film.by_correlation(Hypothesis(first.matrices, moves=True, free=free))
        means = {level: known(band.values).mean(axis=0) for level, band in film.bands.items()}
        changes = film.by_correlation(Hypothesis(first.matrices, moves=True, layers=means))
        yield changes._replace(layers=NONE)


def _roughly(film: Film, start: Hypothesis) -> Hypothesis:
    return film.refined(start, ROUGH)


def _fitted(film: Film, rough: Hypothesis) -> Hypothesis:
    guess = film.refined(film.located(rough, 2, is_fitted=False)[0], CLOSE[:1])
    moves = guess.moves or film.gap(guess, film.at_rest()) > _MOVES
    return film.refined(guess._replace(moves=moves, free=NONE), CLOSE[1:])


def _contest(choice: Choice, other: Hypothesis) -> Choice:
    film, best, others, _ = choice
    if film.gap(best, other) < _SAME:
        return choice
    if not best.moves:
        # The sensor layer comes out of the scene slowly, and this contest turns on it.
        other = film.refined(other, CLOSE[-1:] * 3)
    has_dust = film.setup.settings.fixed_pattern
    lead, disputed = lead_of(other, best, film, has_dust=has_dust)
    # No film can tell dust before a drifting sample from a still dish under a moving one.
    is_open = not (best.moves or has_dust) and lead < _CLOSE_RACE
    if is_open and lead_of(other, best, film, has_dust=True).margin > DECISIVE:
        return Choice(film, best, ((0.5, other),), may_be_dust=True)
    if lead > 0:
        best, other, others = other, best, others if lead < _CLOSE_RACE else ()
    if (chance := (1 - abs(lead) / _CLOSE_RACE) / 2) > 0 and disputed > _CLEAR_LEAD:
        others += ((chance, other),)
    return Choice(film, best, others, choice.may_be_dust and lead < 0)


def _unexplained(film: Film, guess: Hypothesis) -> ByLevel:
    """For each frame, weights of the sensor's blocks: 0 near those that follow the motion."""
    found = {}
    for level, aligned in film.aligned(guess._replace(layers=NONE), near=len(film)):
        sums = aligned.band.energies(aligned.band.blurred(), aligned.predictions())
        ff, tt, ft = (over_patches(x) for x in sums[1:4])
        likeness = ndimage.maximum_filter(ft.clip(0) ** 2 / (ff * tt + TINY), (1, 3, 3))
        found[level] = (1 - likeness).clip(0.01) ** 2
    return found


def _waves_are_the_scenes(choice: Choice, whole: Film, motion: Hypothesis) -> bool:
    """Whether the peaks that were taken out move as one with the rest of the picture.

    `whole` is the film with those peaks, and `motion` is what it shows.
    """
    film = choice.film
    if _shows_only_stripes(whole, choice.best):
        return True
    (moved, shape), (at_rest, _) = (_waves_left(film, x) for x in (motion, film.at_rest()))
    if not moved < min(at_rest, 0.5):
        return False
    motion = whole.refined(motion, CLOSE)._replace(layers=NONE)
    # Any phase of a single wave passes for a shift. Waves in all directions seldom agree on one.
    return lead_of(choice.best, motion, film).margin < _CLEAR_LEAD + shape / 2


def _shows_only_stripes(film: Film, motion: Hypothesis) -> bool:
    """Then all that a filter leaves is its own error, which would pass for a scene."""
    _, aligned = next(film.aligned(Hypothesis(motion.matrices), near=1))
    xx, xy, yy = (x.sum() for x in aligned.sums()[-3:])
    least, most = np.linalg.eigvalsh([[xx, xy], [xy, yy]])
    return bool(abs(least) < WEAKEST * most)


def _waves_left(film: Film, guess: Hypothesis) -> tuple[float, float]:
    """The share of the waves that a motion leaves unexplained, and their cornerness."""
    shares, totals = mixture(film.times, 1), np.zeros(len(Moments._fields))
    for band in film.bands.values():
        if band.waves is not None:
            totals += [x.sum() for x in Aligned(band, band.waves, guess.matrices, shares).sums()]
    s = Moments(*totals)
    left = 1 - max(float(s.ft), 0) ** 2 / (s.ff * s.tt + TINY)
    return float(left), float(cornerness(s.xx, s.xy, s.yy))
