"""A block's first motion: each frame registered to the one before, or else sought."""

from collections.abc import Iterator

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.film import Film, Hypothesis
from napari_egomotion.solver.dense.blocks import known
from napari_egomotion.solver.dense.correlation import locate
from napari_egomotion.solver.dense.register import register
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.guess import by_turning

#: A pair that explains this share of its typical patch leaves too little for a better match
#: elsewhere, unless it leaves this many times as much as the others do.
_EXPLAINED, _UNUSUAL = 0.6, 3.0
#: After a search, a turn or a zoom is believed if it leaves under this share of the shift's misfit.
_CLEARLY_LESS = 0.8
#: Unrelated patches explain about this share of each other.
_BY_CHANCE = 0.03
#: The part of a turned pair that a shift matches is under this share. So many are sought in vain.
_PARTLY, _MOST_IN_VAIN = 0.2, 2
#: What each frame leaves of the running template.
_MEMORY = 0.8


def by_pairs(film: Film) -> tuple[Hypothesis, np.ndarray]:
    """Also gives the share of each frame that the one before explains."""
    later, levels = np.arange(1, len(film)), {film.levels[-1], film.searched}
    bands = [film.band(level) for level in sorted(levels, reverse=True)]
    rest = film.at_rest()
    steps, _, scores = register(bands, later - 1, later, rest.matrices[1:], film.model)
    centre = maps.centre(film.model.shape)
    shifts = (maps.project(steps, centre[None])[:, 0] - centre) / 2**film.searched
    is_poor = (scores < _EXPLAINED) | _is_unusual(scores)
    sought = np.flatnonzero(is_poor | (np.hypot(*shifts.T) > film.longest_steps[1:]))
    polarity = rest.polarity
    if len(sought):
        shifts[sought] = np.nan
        path, polarity, _ = _running(film, film.searchable(rest), shifts)
        starts = path[sought + 1] @ np.linalg.inv(path[sought])
        fitted, before, after = register(bands[-1:], sought, sought + 1, starts, film.model)
        # The fit from rest may have found a turn that no shift could.
        is_first = scores[sought] > _clearly_above(after)
        fitted[is_first], after[is_first] = steps[sought][is_first], scores[sought][is_first]
        is_richer = (after > _clearly_above(before)) & (film.model.name != "translation")
        steps[sought] = np.where(is_richer[:, None, None], fitted, starts)
        reached = scores.copy()
        reached[sought] = after
        for k, step in _turned(film, reached):
            steps[k] = step
            polarity[k + 1 :] *= polarity[k] * polarity[k + 1]
    matrices = rest.matrices
    for t, step in enumerate(steps, 1):
        matrices[t] = step @ matrices[t - 1]
    return Hypothesis(matrices, polarity), np.append(scores[0], scores)


def _clearly_above(scores: np.ndarray) -> np.ndarray:
    """Less is left, or more is explained: noise caps the score of a faint or a sparse scene."""
    return np.minimum(1 - _CLEARLY_LESS * (1 - scores), scores / _CLEARLY_LESS + _BY_CHANCE)


def _is_unusual(scores: np.ndarray) -> np.ndarray:
    usual = np.median(scores)
    return (1 - scores > _UNUSUAL * (1 - usual) + 0.05) | (scores < _CLEARLY_LESS**2 * usual)


def _turned(film: Film, scores: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The pairs that match clearly better with a wide turn or zoom, and their maps.

    A shift matches such a pair around one point, which is enough to pass for a scene.
    """
    if (model := film.model).name == "translation":
        return
    band, usual, in_vain = film.band(film.searched), np.median(scores), 0
    suspects = np.flatnonzero(_is_unusual(scores) | (scores < _PARTLY))
    last, enough = None, max(_CLEARLY_LESS * usual, _EXPLAINED)

    def starts(k: int) -> Iterator[np.ndarray]:
        # What spins or zooms tends to go on.
        yield from () if last is None else [last]
        template = Template(film.picture(k), model.name, model.aspect)
        for start in by_turning(template, film.picture(k + 1), np.eye(3)):
            yield maps.on_level(start, -film.searched)

    for k in suspects[scores[suspects].argsort(kind="stable")].tolist():
        # In a faint film every pair is poor, and searching them all would cost most of the time.
        is_typical = scores[k] > min(_CLEARLY_LESS**2 * usual, _EXPLAINED)
        if is_typical and in_vain == _MOST_IN_VAIN:
            return
        # An edge or a few beads match anything, so a pair must come to match as the others do.
        needed, found = max(_clearly_above(scores[k]), usual / 2), []
        for start in starts(k):
            film.pause()
            (step,), _, (score,) = register([band], np.r_[k], np.r_[k + 1], start[None], model)
            if score > needed:
                found.append((score * maps.overlap(step[None], model.shape)[0] ** 0.5, step))
                if score > enough:
                    break
        if found:
            yield k, (last := max(found, key=lambda x: x[0])[1])
        in_vain += is_typical and not found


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
    heights = []
    path, values = np.zeros((len(film), 2)), known(frames)
    # The template follows the frames by whole pixels, which does not blur it.
    template, origin = values[0], np.zeros(2)
    for t, step in enumerate(steps, 1):
        shift, polarity[t] = path[t - 1] - origin + step, polarity[t - 1]
        if np.isnan(step[0]):
            film.pause()
            peak = locate(band, frames[t], template, path[t - 1] - origin, film.longest_steps[t])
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
