"""Finding the right fit: the cheap guess first, then correlation, then features."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.solver import guess as guesses
from napari_egomotion.solver import status, verdict
from napari_egomotion.solver.consensus import largest_area
from napari_egomotion.solver.picture import Picture
from napari_egomotion.solver.refine import Fit, refine
from napari_egomotion.solver.template import Template

#: With this share of the cells behind a fit, no other motion can have the largest area.
MAJORITY = 0.7


class Match(NamedTuple):
    status: str
    fit: Fit


@dataclass
class Search:
    """One pair's search, around a guess of the map from the template to the picture."""

    template: Template
    picture: Picture
    guess: np.ndarray
    #: Whether the user thinks a map possible.
    allows: Callable[[np.ndarray], bool] = lambda matrix: True
    #: Called between slow steps; it may raise to stop the search.
    pause: Callable[[], None] = lambda: None
    #: Set by the search: whether the pictures also match in another place, however much worse.
    has_rivals: bool = False

    def nearby(self, *, reach: float, trust: np.ndarray | None, finest: int) -> Match:
        """The optimum next to a guess that is known to be good."""
        fit = refine(
            self.template, self.picture, self.guess, reach=reach, trust=trust, finest=finest
        )
        return self._judged(fit)

    def by_area(self, match: Match, *starts: np.ndarray) -> Match:
        """`match`, unless more of the picture follows another motion near one of the `starts`."""
        for start in starts:
            if match.status == status.OK and match.fit.support >= MAJORITY:
                break
            level = match.fit.level if match.status == status.OK else 0
            if found := largest_area(self.template, self.picture, start, level):
                matrix, members = found
                fit = refine(self.template, self.picture, matrix, reach=2, trust=members)
                match = _better(match, self._judged(fit))
        return match

    def at_a_glance(self) -> Match:
        """The match that the pyramid alone finds, for a pair that need not be measured."""
        match = self._judged(refine(self.template, self.picture, self.guess))
        if match.status != status.OK:
            start = next(guesses.by_correlation(self.template, self.picture, self.guess))
            match = self._judged(refine(self.template, self.picture, start, reach=self._blur))
        if match.status == status.NO_MATCH:
            return match
        return self._unique(self.by_area(match, match.fit.matrix))

    def anywhere(self, *, features: bool = True) -> Match:
        """The best match, however far from the guess."""
        match = self._from(self.guess)
        tried, confirmed = [], False
        if not _is_certain(match):
            for start in guesses.by_correlation(self.template, self.picture, self.guess):
                if match.status == status.OK and self._gap(start, match.fit.matrix) < 0.03:
                    confirmed = True
                elif all(self._gap(start, other) > 0.03 for other in tried):
                    tried.append(start)
                    match = _better(match, self._from(start))
                if confirmed or _is_certain(match):
                    break
        settled = match.status != status.NO_MATCH and (confirmed or match.fit.support > 0.5)
        if (
            features
            and not settled
            and not (self.picture.is_white or self.template.picture.is_white)
        ):
            self.pause()
            for start in guesses.by_features(self.template, self.picture):
                fit = refine(self.template, self.picture, start, reach=self._blur)
                match = _better(match, self.by_area(self._judged(fit), start))
                if match.status == status.OK:
                    break
                self.pause()
        return self._unique(match) if match.status in (status.OK, status.TOO_FAR) else match

    @property
    def _blur(self) -> float:
        """How many pixels a start from correlation or features may be off."""
        return self.template.radius / 48

    def _from(self, start: np.ndarray) -> Match:
        match = self._judged(refine(self.template, self.picture, start))
        return self.by_area(match, start)

    def _judged(self, fit: Fit) -> Match:
        found = verdict.judge(fit)
        if found != status.NO_MATCH and not self.allows(fit.matrix):
            found = status.TOO_FAR
        return Match(found, fit)

    def _gap(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(maps.distance(a, b, self.template.shape)) / self.template.radius

    def _unique(self, match: Match) -> Match:
        """On repeating texture, walk to the best of the matches, and say so if there is a tie."""
        tied = False
        for _ in range(8):
            tied, start = False, match
            for rival in self._rivals(match.fit):
                order = verdict.compare(match.fit, rival.fit)
                nearer = self._gap(rival.fit.matrix, self.guess) < self._gap(
                    match.fit.matrix, self.guess
                )
                possible = status.TOO_FAR not in (match.status, rival.status)
                tied |= order == 0 and possible
                if order < 0 or (order == 0 and nearer):
                    match = rival
            if match is start:
                break
        return Match(status.AMBIGUOUS, match.fit) if tied else match

    def _rivals(self, fit: Fit) -> list[Match]:
        if self.template.periods is None:
            self.template.periods = guesses.periods(self.template.picture)
        rivals = []
        for period in (sign * p for p in self.template.periods for sign in (1, -1)):
            length = float(np.hypot(*period))
            start = fit.matrix @ maps.shift(*period)
            found = refine(self.template, self.picture, start, reach=length / 16, finest=fit.level)
            rival = self._judged(found)
            apart = self._gap(found.matrix, fit.matrix) * self.template.radius > length / 2
            if apart and rival.status != status.NO_MATCH:
                rivals.append(rival)
                self.has_rivals |= found.support > fit.support / 2
        return rivals


def _is_certain(match: Match) -> bool:
    return (
        match.status == status.OK and match.fit.support >= MAJORITY and match.fit.correlation > 0.8
    )


def _better(match: Match, other: Match) -> Match:
    """The match that more of the picture supports. It takes a clear lead to replace the first."""
    if status.NO_MATCH in (match.status, other.status):
        return match if other.status == status.NO_MATCH else other
    if (match.status == status.TOO_FAR) != (other.status == status.TOO_FAR):
        # What the user rules out loses to any real match, but not to a faint accident.
        far, near = (match, other) if match.status == status.TOO_FAR else (other, match)
        return near if _area(near.fit) > _area(far.fit) / 2 else far
    return other if _area(other.fit) > 1.05 * _area(match.fit) else match


def _area(fit: Fit) -> float:
    """How many cells follow a fit, each counted by how well, and fairly across overlaps."""
    likeness = np.maximum(fit.votes.correlation, 0) ** 2 * np.where(fit.votes.agrees, 1, 0.5)
    return float(likeness.sum() / np.sqrt(max(np.count_nonzero(fit.votes.seen), 1)))
