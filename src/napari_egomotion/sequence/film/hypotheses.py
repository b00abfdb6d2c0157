"""Trying rival motions, and choosing the one that the larger part of the view follows.

The first motion may be that of an object, of dust on the sensor, or of a ripple's phase.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.aligned import Aligned, Memory
from napari_egomotion.sequence.film.film import MOVES, NONE, Film, Hypothesis
from napari_egomotion.sequence.film.pairs import by_correlation, by_pairs
from napari_egomotion.sequence.film.refinement import (
    ROUNDS,
    SAMPLE,
    Step,
    refined,
    shows_interference,
    with_sensor_layer,
)
from napari_egomotion.sequence.film.sensor import FEWEST_FRAMES, sensor_layer
from napari_egomotion.solver.dense.blocks import (
    cornerness,
    explained,
    known,
    mixed,
    over_patches,
    residual_variance,
    smoothed,
    territory,
)
from napari_egomotion.solver.dense.correlation import SIGNIFICANT, WITHIN_REACH
from napari_egomotion.solver.engines.engine import Moments
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.surround import field_of_view
from napari_egomotion.solver.verdict import WEAKEST

#: Two motions that differ by less than this many of the searched band's pixels are one.
_SAME = 0.15
#: A motion that leads by less than this share of the view may be the wrong one.
_CLOSE_RACE, _CLEAR_LEAD = 0.05, 0.1
#: A motion that this share of the view follows has no competitor.
_MAJORITY = 0.6
#: Votes are averaged over so many frames: noise cancels, and an object has not yet moved far.
_SPAN = 6
#: Detail is strong with this many times the typical energy.
_STRONG = 6.0
#: On a sample a rival may trail by this share of the view.
_HOPE = 0.15
#: Behind a pattern that stands still, something that changes moves if it leads by this share.
_DECISIVE = 0.35
#: The second finest band has only this much of a say, for scenes with no fine detail.
_COARSE_SAY = 0.2
#: A sensor layer fits some noise too, and so lowers the logarithm of the residual by up to this.
_OVERFIT = 0.4
#: Behind dust, a place that stands still has this share of a vote.
_DUST_SAY = 0.1

#: From a film and its best motion so far to what a rival is sought in, and from.
Look = Callable[[Film, Hypothesis], tuple[Film, Hypothesis]]


class Choice(NamedTuple):
    #: The last step of the best motion's fit on the coarse levels.
    step: Step
    #: Motions that came close, each with the probability that it is the right one.
    others: tuple[tuple[float, Hypothesis], ...] = ()
    #: Whether the best stands still, and `fixed_pattern` would choose another.
    may_be_dust: bool = False

    def taking(self, frames: np.ndarray) -> "Choice":
        film, guess = self.step.film, self.step.result
        if len(frames) == len(film):
            return self
        settings = ROUNDS[-1]._replace(memory=self.step.memory)
        step = Step(film.taking(frames), guess.taking(frames), self.step.levels, settings)
        others = tuple((chance, other.taking(frames)) for chance, other in self.others)
        return Choice(step, others, self.may_be_dust)


def choose(film: Film, start: Hypothesis, score: float, *, rivals: bool) -> Choice:
    """`score` is the share of a frame that its neighbour explains.

    A `start` that is known to follow the right thing needs no `rivals`.
    """
    if not rivals and _is_outshone(film, start):
        start = _without_mean(film, start)[1]
    first = refined(film, start, score)
    decide = _best_of_rivals if rivals else Choice
    if not shows_interference(first, film.searched):
        return decide(first)
    notched = film.with_notch()
    start = by_pairs(notched)[0].centred() if rivals else start
    second = refined(notched, start)
    # A notch also takes from the scene, whose pairs may then go astray.
    plain = Hypothesis(*first.result[:2])
    if film.gap(plain, second.result) > MOVES:
        lead = _lead(_votes(notched, film.searched, plain, second.result, False))
        second = refined(notched, plain) if lead.margin > _CLEAR_LEAD else second
    choice = decide(second)
    if not _waves_are_the_scenes(choice.step, first):
        return choice
    if film.gap(first.result, choice.step.result) < MOVES and not choice.others:
        return Choice(first)
    return decide(first)


def _is_outshone(film: Film, guess: Hypothesis) -> bool:
    """Whether no motion at all explains the frames better, as it does a strong fixed pattern."""
    if len(film) < FEWEST_FRAMES or film.stands_still(guess):
        return False
    sample = film.taking(chosen := film.sample(SAMPLE // 2))
    still, moved = (
        np.mean(sample.aligned(x, film.searched, Memory(np.inf)).explained)
        for x in (sample.at_rest(), guess.taking(chosen))
    )
    return bool(still > moved)


def _best_of_rivals(first: Step) -> Choice:
    """Each way to look past the best motion is tried on a sample, and then on all frames."""
    film, choice = first.film, Choice(first)
    # A homography can move the centre of a round window, and still keep its rim in place.
    may_be_held = film.model.name == "homography" and _lacks_majority(first)
    if (may_be_held or film.stands_still(first.result)) and (inside := _inside_field_stop(first)):
        film, choice = inside.film, Choice(inside)

    def tried(look: Look, *, is_needed: bool, is_sure: bool = False) -> Choice:
        if not (is_sure or (is_needed and _is_promising(choice.step, look))):
            return choice
        seen, guess = look(film, choice.step.result)
        return _contest(choice, refined(seen, by_correlation(seen, guess)[0]), film)

    # What a scene loses to for good is an object. What it loses to for a while are specks.
    look = _without_specks if (is_apart := falls_apart(choice.step)) else _without_objects
    # A sample shows neither a short flare, nor a scene that is too faint for single frames.
    is_sure = _flares(film) or (is_apart and np.median(choice.step.searched.explained) < _HOPE)
    choice = tried(look, is_needed=_lacks_majority(choice.step), is_sure=bool(is_sure))
    # What is left unexplained may be a second motion, unless it is noise.
    aligned = choice.step.searched
    is_left = aligned.best_share > 0.8 and np.median(aligned.explained) < _MAJORITY
    choice = tried(_without_explained, is_needed=is_left and _lacks_majority(choice.step))
    for look in (_without_still, _without_mean) if len(film) >= FEWEST_FRAMES else ():
        is_still = film.stands_still(choice.step.result)
        choice = tried(look, is_needed=is_still, is_sure=film.setup.settings.fixed_pattern)
    return choice


def _inside_field_stop(step: Step) -> Step | None:
    """The fit of what an even surround encloses, if there is one and that can be measured alone."""
    film = step.film
    band, mean = (film.band(film.searched), film.mean_picture())
    if (field := field_of_view(Picture(mean, band.engine))) is None:
        return None
    corner = round((band.from_frame @ maps.to_level(-film.searched))[0, 2]) - band.block // 2
    rows, columns = (
        np.arange(-corner, n - corner, band.block).clip(0, m - 1)
        for n, m in zip(band.shape, field.shape, strict=True)
    )
    inside = film.hiding(np.tile(~field[np.ix_(rows, columns)], (len(film), 1, 1)))
    found = refined(inside, by_pairs(inside)[0].centred())
    return None if found.is_lost or np.median(found.searched.certainty) < 2 * SIGNIFICANT else found


def _is_promising(best: Step, look: Look) -> bool:
    """Whether a sample shows another motion in this way, which does not lose at once."""
    sample = best.film.whole.taking(chosen := best.film.sample(SAMPLE * 2 // 3))
    seen, guess = look(sample, ours := best.result.taking(chosen))
    other, height = by_correlation(seen, guess)
    if not (height > SIGNIFICANT and sample.gap(other, ours) > MOVES):
        return False
    for settings in ROUNDS[:2]:
        step = Step(seen, other, [sample.searched], settings)
        other = with_sensor_layer(step) if other.moves else step.result
    if sample.gap(other, ours) < MOVES:
        return False
    lead = _lead(_votes(sample, sample.searched, other, ours, other.moves))
    must_lead = other.moves and sample.stands_still(ours) and lead.disputed < 2 * _HOPE
    return lead.margin > (_CLOSE_RACE if must_lead else -_HOPE)


def _lacks_majority(step: Step) -> bool:
    """Whether a rival could hold more of the view, or more of the film."""
    aligned = step.searched
    followers = np.mean(aligned.patch_shares > aligned.best_share / 2)
    return bool(step.is_lost or falls_apart(step) or followers < _MAJORITY)


def falls_apart(step: Step) -> bool:
    """Whether frames match their neighbours far better than the rest."""
    ncc = step.searched.ncc
    return bool(np.median(ncc) < np.median(ncc.diagonal(1)) / 2)


def _flares(film: Film) -> bool:
    """Whether some frames have far more contrast than the rest."""
    band = film.detail(film.coarse[-1])
    energies = band.engine.energies(band.values, band.block)[1].sum(axis=(1, 2))
    return bool(energies.max() > _STRONG * np.median(energies))


def _strong(film: Film, side: int) -> np.ndarray:
    """The blocks in the middle of a square of strong detail."""
    band = film.detail(film.searched)
    band = band.notched() if film.notched else band
    pixels, squares = band.engine.energies(band.values, band.block)
    energy = np.where(pixels > 0, squares / np.maximum(pixels, 1), np.inf)
    dense = ndimage.minimum_filter(energy, (1, side, side))
    return np.isfinite(dense) & (dense > _STRONG * np.median(dense[pixels > 0]))


def _without_objects(film: Film, guess: Hypothesis) -> tuple[Film, Hypothesis]:
    """Without the places whose detail is both strong and dense. An opening leaves no lone bead."""
    cores = ndimage.minimum_filter(_strong(film, 3), (1, 3, 3))
    return film.hiding(ndimage.maximum_filter(cores, (1, 7, 7))), Hypothesis(*guess[:2])


def _without_specks(film: Film, guess: Hypothesis) -> tuple[Film, Hypothesis]:
    """Without any strong detail."""
    return film.hiding(_strong(film, 1)), Hypothesis(*guess[:2])


def _without_explained(film: Film, guess: Hypothesis) -> tuple[Film, Hypothesis]:
    """Without the half of the view that follows the motion best."""
    aligned = film.aligned(guess._replace(layers=NONE), film.searched, Memory(len(film)))
    sums = aligned.band.moments(aligned.band.blurred, guess.signed(aligned.predictions()))
    shares = explained(*over_patches(np.array(sums[1:4])))
    shares = ndimage.maximum_filter(shares, (1, 3, 3))
    return film.hiding(shares > max(float(np.quantile(shares, 0.4)), 0.3)), Hypothesis(*guess[:2])


def _without_still(film: Film, guess: Hypothesis) -> tuple[Film, Hypothesis]:
    """Without the half of the view that stands still most clearly."""
    return _without_explained(film, film.at_rest())[0], Hypothesis(*guess[:2], moves=True)


def _without_mean(film: Film, guess: Hypothesis) -> tuple[Film, Hypothesis]:
    """With all that stands still taken for the sensor's."""
    means = {level: known(film.band(level).values).mean(axis=0) for level in film.coarse}
    return film, Hypothesis(*guess[:2], moves=True, layers=means)


def _contest(choice: Choice, rival: Step, film: Film) -> Choice:
    """They are judged on the whole `film`, whatever parts of it each was fitted to."""
    step, others, _ = choice
    best, other = step.result, rival.result
    # What stands still beside a scene that moves is that scene's sensor layer.
    if best.moves and film.stands_still(other):
        return choice
    if film.gap(best, other) < _SAME:
        return choice._replace(step=max(step, rival, key=lambda x: x.searched.explained.min()))
    is_still, has_dust = film.stands_still(best), film.setup.settings.fixed_pattern
    if other.moves:
        # The sensor layer comes out of the scene slowly, and this contest turns on it.
        for _ in range(3):
            rival = Step(film, other, film.coarse, ROUNDS[-1])
            other = with_sensor_layer(rival)
    lead, disputed = lead_of(other, best, film, has_dust=has_dust)
    is_open = is_still and not has_dust and lead < _CLOSE_RACE
    needed = _DECISIVE if falls_apart(rival) else _CLEAR_LEAD
    if is_open and lead_of(other, best, film, has_dust=True).margin > needed:
        return Choice(step, ((0.5, other),), may_be_dust=True)
    # A rival that leaps may have swapped like things, so a close race is not enough for it.
    leaps = _steps(rival).max() > 2 * max(_steps(step).max(), WITHIN_REACH * 2**film.searched)
    if lead > _CLOSE_RACE / (1 if leaps else 2):
        step, other, others = rival, best, others if lead < _CLOSE_RACE else ()
    if (chance := (1 - abs(lead) / _CLOSE_RACE) / 2) > 0 and disputed > _CLEAR_LEAD:
        others += ((chance, other),)
    return Choice(step, others, choice.may_be_dust and lead < 0)


def _waves_are_the_scenes(notched: Step, whole: Step) -> bool:
    """Whether the peaks that were taken out move as one with the rest of the picture."""
    film, chosen = notched.film, notched.film.sample(SAMPLE // 2)
    if film.gap(whole.result, notched.result) < _SAME:
        return whole.standard_error < notched.standard_error
    # Without its own waves a scene matches worse, and like parts of it trade places.
    kept, held = (np.median(x.searched.explained) for x in (notched, whole))
    ours, theirs, pixel = _steps(whole), _steps(notched), 2**film.searched
    # Behind waves that stand still, a scene may well drift by a pixel a frame.
    usual = ours.sum() + len(film) * pixel * (np.median(ours) < _SAME * pixel)
    if kept < held and theirs.sum() > 3 * usual and not falls_apart(whole):
        return True
    totals, guesses = np.zeros((2, len(Moments._fields))), (whole.result, film.at_rest())
    band = film.taking(chosen).detail(film.searched)
    if (waves := band.waves()) is not None:
        waves /= waves.std(axis=(1, 2), keepdims=True) + np.float32(1e-30)
        for total, guess in zip(totals, guesses, strict=True):
            total += np.sum(Aligned(band, waves, guess.matrices[chosen], Memory(2.5)).totals, 1)
    s = Moments(*totals.T)
    moved, at_rest = 1 - explained(s.ff, s.tt, s.ft)
    aligned = whole.film.aligned(notched.result._replace(layers=NONE), film.searched, Memory(2.5))
    xx, xy, yy = (x.sum() for x in aligned.totals[-3:])
    least, most = np.linalg.eigvalsh([[xx, xy], [xy, yy]])
    # Of pure stripes a filter leaves only its own error, which would pass for a scene.
    if abs(least) < WEAKEST * most:
        return True
    if not moved < 0.5:
        return False
    if not moved < 0.8 * at_rest:
        # Waves that stand still are the sensor's, if the rest holds together without them.
        return notched.is_lost or falls_apart(notched)
    # Any phase of a single wave passes for a shift. Waves in all directions seldom agree on one.
    lead = lead_of(notched.result, whole.result._replace(layers=NONE), film)
    return bool(lead.margin < _CLEAR_LEAD + cornerness(s.xx, s.xy, s.yy)[0] / 2)


def _steps(step: Step) -> np.ndarray:
    """How far the view's centre goes in each, in pixels."""
    places = maps.project(step.result.matrices, maps.centre(step.film.model.shape)[None])[:, 0]
    return np.asarray(np.hypot(*np.diff(places, axis=0).T))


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
    votes = [_votes(film, level, motion, other, has_dust) for level in film.coarse]
    lead, finer = _lead(*votes), film.searched - 1
    # The finer the band, the more a sensor's own grain outshines the scene.
    if has_dust and lead.margin > 2 * _CLEAR_LEAD:
        return lead
    # A bright object's halo is wide on a coarse band, so a finer one checks any lead that matters.
    if abs(lead.margin) < _MAJORITY and film.gap(motion, other) > 0.5 and finer in film.levels:
        return _lead(_votes(film, finer, motion, other, has_dust), votes[0])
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


def _votes(
    film: Film, level: int, motion: Hypothesis, other: Hypothesis, has_dust: bool
) -> np.ndarray:
    count, ours, theirs = len(film), _account(film, motion, level), _account(film, other, level)
    spans = np.arange(count) * max(count // _SPAN, 1) // count
    lasting = (spans == np.unique(spans)[:, None]).astype(np.float32)
    lasting /= lasting.sum(axis=1, keepdims=True)
    whole, by_scene = (mixed(lasting, known(theirs[k] - ours[k]).clip(-1, 1)) for k in (0, 1))
    # A sensor layer explains anything that stands still. Unless it does clearly better there, such
    # a place counts for the motion that needs no layer.
    votes = np.where(np.abs(whole) > _OVERFIT, whole, by_scene)
    if has_dust:
        votes[np.sign(votes) * (by_scene - whole) > 0.3] *= _DUST_SAY
    # A straight edge, such as a window's rim, says nothing about a motion along it.
    shapes = np.where(votes > 0, mixed(lasting, ours.cornerness), mixed(lasting, theirs.cornerness))
    return votes * shapes**4


def _account(film: Film, guess: Hypothesis, level: int) -> _Account:
    band, layer = film.band(level), guess.layers.get(level)
    predictions = guess.signed(film.aligned(guess, level, Memory(_SPAN)).predictions())
    if layer is None and guess.layers:
        guess = guess._replace(layers={level: (layer := sensor_layer(band, predictions))})
        predictions = guess.signed(film.aligned(guess, level, Memory(_SPAN)).predictions())
    whole = by_scene = band.moments(band.blurred, predictions)
    if layer is not None:
        whole = band.moments(band.blurred - band.blur(band.blur(layer[None])), predictions)
    seen = smoothed(whole.pixels, 0.5) > band.block**2 / 2
    a, b = (
        np.where(seen, np.log(residual_variance(x, 0.5) + 3e-4), np.nan) for x in (whole, by_scene)
    )
    return _Account(a, b, cornerness(*over_patches(np.array([whole.xx, whole.xy, whole.yy]))))
