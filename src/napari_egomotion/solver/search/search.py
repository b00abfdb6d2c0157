"""Finding the right fit: the cheap guess first, then correlation, then keypoints."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.solver import status, verdict
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.refine import Fit, refine
from napari_egomotion.solver.search import guess as guesses
from napari_egomotion.solver.search.consensus import largest_area
from napari_egomotion.solver.search.guess import by_turning
from napari_egomotion.solver.search.keypoints import by_keypoints
from napari_egomotion.solver.search.ranking import (
    CLEAR,
    MAJORITY,
    Match,
    are_apart,
    better,
    followers,
    in_view,
    is_broad,
    is_certain,
    overturns,
)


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
    has_alternatives: bool = False
    #: Set by the search: whether the match was weak, and no turn or zoom gave a good one.
    was_in_vain: bool = False

    def nearby(
        self,
        *,
        reach: float,
        trust: np.ndarray | None = None,
        finest: int = 0,
        like: Fit | None = None,
    ) -> Match:
        """The optimum next to a guess that is known to be good, and `like` a sound earlier fit."""
        usual = like.votes.misfit if like else None
        fit = refine(
            self.template,
            self.picture,
            self.guess,
            reach=reach,
            trust=trust,
            finest=finest,
            usual=usual,
        )
        return self._judged(fit, like)

    def by_area(self, match: Match, *starts: np.ndarray) -> Match:
        """`match`, unless more of the picture follows another motion near one of the `starts`."""
        for start in starts:
            if match.status == status.OK and match.fit.support >= MAJORITY:
                break
            level = match.fit.level if match.status == status.OK else 0
            match = self._or_largest_area(match, start, level)
            if match.status == status.OK:
                match = self._or_the_rest(match, start)
        return match

    def _or_the_rest(self, match: Match, start: np.ndarray) -> Match:
        """The motion of the cells that `match` rejects, if more follow that than follow `match`.

        A faint background loses every other vote, because few of its patches can be tracked.
        """
        votes, template = match.fit.votes, self.template
        rest = votes.seen & ~votes.trust
        if np.count_nonzero(rest) < 0.7 * followers(match.fit):
            return match
        # The cells next to the foreground hold a part of it.
        grid = (rest | ~votes.seen).reshape(len(template.rows) - 1, -1)
        rest = ndimage.binary_erosion(grid, np.ones((3, 3)), border_value=1).ravel()
        if np.count_nonzero(rest & votes.seen) < template.basis.shape[1] + 2:
            return match
        for reach in (np.inf, 4):
            other = self._judged(refine(template, self.picture, start, reach=reach, trust=rest))
            if other.status == status.OK and are_apart(match.fit, other.fit):
                return better(match, other)
        return match

    def _or_largest_area(self, match: Match, start: np.ndarray, level: int) -> Match:
        found = largest_area(self.template, self.picture, start, level)
        if found is None:
            return match
        fit = refine(self.template, self.picture, found[0], reach=2, trust=found[1])
        return better(match, self._judged(fit))

    def at_a_glance(self) -> Match:
        """The match that the pyramid alone finds, for a pair that need not be measured."""
        match = self._judged(refine(self.template, self.picture, self.guess))
        if match.status != status.OK:
            start = next(
                guesses.by_correlation(self.template, self.picture, self.guess), self.guess
            )
            match = self._judged(refine(self.template, self.picture, start, reach=self._blur))
        if match.status == status.NO_MATCH:
            return match
        return self._confirmed(self.by_area(match, match.fit.matrix))

    def anywhere(self, *, turns: bool = True, keypoints: bool = True) -> Match:
        """The best match, however far from the guess. The options allow the two slow searches."""
        match = self._from(self.guess)
        tried: list[np.ndarray] = []
        confirmed = False
        if not is_certain(match):
            for start in guesses.by_correlation(self.template, self.picture, self.guess):
                if match.status == status.OK and self._gap(start, match.fit.matrix) < 0.03:
                    confirmed = True
                elif all(self._gap(start, other) > 0.03 for other in tried):
                    tried.append(start)
                    match = better(match, self._from(start))
                if confirmed or is_certain(match):
                    break
        # A match along one edge, or of a few cells, may be the accident that a turn leaves.
        most = 2 * followers(match.fit) > np.count_nonzero(match.fit.votes.seen)
        if not (is_broad(match) or (confirmed and (most or match.fit.correlation > 0.75 * CLEAR))):
            starts = by_turning(self.template, self.picture, self.guess) if turns else ()
            before, match = match, self._first_broad(match, starts)
            self.was_in_vain = match is before or not is_broad(match)
        settled = match.status != status.NO_MATCH and (confirmed or match.fit.support > 0.5)
        if keypoints and not settled and not self._is_white:
            self.pause()
            for start in by_keypoints(self.template, self.picture):
                match = self._or_close_to(match, start)
                if match.status == status.OK:
                    break
                self.pause()
        return self._confirmed(self._sharpened(match))

    def _sharpened(self, match: Match) -> Match:
        """A fit that came from afar may have converged too late for the finer levels."""
        fit = match.fit
        if match.status != status.OK or fit.level == 0:
            return match
        finer = refine(
            self.template, self.picture, fit.matrix, reach=2**fit.level, trust=fit.votes.trust
        )
        other = self._judged(finer)
        gains = finer.level < fit.level and finer.uncertainty < fit.uncertainty
        return other if gains and other.status == status.OK else match

    def _confirmed(self, match: Match) -> Match:
        """`match` after the checks that are too slow for every fit."""
        fit = match.fit
        if match.status == status.NO_MATCH:
            return match
        if fit.support < 0.5 and not verdict.shares_detail(fit, self.picture):
            return Match(status.NO_MATCH, fit)
        if match.status == status.UNDERDETERMINED:
            return match
        if self.template.model != "translation" and self._is_round(fit):
            return Match(status.UNDERDETERMINED, fit)
        return self._unique(match)

    def _is_round(self, fit: Fit) -> bool:
        """Whether the one object in view matches as well when turned: cells cannot tell."""
        pivot = verdict.pivot(fit)
        if pivot is None:
            return False
        # By 53°, which no polygon is symmetric under.
        turn = maps.turned(0.6 + 0.8j, pivot, self.template.aspect)
        turned = refine(self.template, self.picture, fit.matrix @ turn, reach=2, finest=fit.level)
        both = fit.votes.seen & turned.votes.seen
        as_good = turned.dissimilarity(both) < 1.5 * fit.dissimilarity(both) + 0.005
        return as_good and self._gap(turned.matrix, fit.matrix) > 0.1

    def _first_broad(self, match: Match, starts: Iterable[np.ndarray]) -> Match:
        """The best of `match` and those from `starts`, until one holds for most of the view."""
        for start in starts:
            self.pause()
            if match.status != status.OK or self._gap(start, match.fit.matrix) > 0.03:
                match = self._or_close_to(match, start)
            if is_broad(match):
                break
        return match

    def _or_close_to(self, match: Match, start: np.ndarray) -> Match:
        fit = refine(self.template, self.picture, start, reach=self._blur)
        far = self.by_area(self._judged(fit), start)
        return far if overturns(far, match, white=self._is_white) else match

    @property
    def _is_white(self) -> bool:
        return self.picture.is_white or self.template.picture.is_white

    @property
    def _blur(self) -> float:
        """How many pixels a start from correlation or keypoints may be off."""
        return self.template.radius / 48

    def _from(self, start: np.ndarray) -> Match:
        match = self._judged(refine(self.template, self.picture, start))
        return self.by_area(match, start)

    def _judged(self, fit: Fit, like: Fit | None = None) -> Match:
        found = verdict.judge(fit, like)
        if found != status.NO_MATCH and not self.allows(fit.matrix):
            found = status.TOO_FAR
        return Match(found, fit)

    def _gap(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(maps.distance(a, b, self.template.shape)) / self.template.radius

    def _unique(self, match: Match) -> Match:
        """On repeating texture, walk to the best of the matches, and say so if there is a tie."""
        tied = False
        for step in range(8):
            tied, start, alternatives = False, match, self._alternatives(match.fit)
            if alternatives and step == 0:
                alternatives += self._landmarks(match.fit)
            for alternative in alternatives:
                order = verdict.compare(match.fit, alternative.fit)
                here, there = (self._gap(x.fit.matrix, self.guess) for x in (match, alternative))
                possible = status.TOO_FAR not in (match.status, alternative.status)
                tied |= order == 0 and possible
                if order < 0 or (order == 0 and there < here):
                    match = alternative
            if match is start:
                break
        return Match(status.AMBIGUOUS, match.fit) if tied else match

    def _landmarks(self, fit: Fit) -> list[Match]:
        """Matches many periods away, which no walk would reach: correlation sees them."""
        starts = guesses.by_correlation(self.template, self.picture, fit.matrix)
        found = (refine(self.template, self.picture, s, reach=2, finest=fit.level) for s in starts)
        matches = (self._judged(other) for other in found if verdict.compare(fit, other) < 0)
        return [match for match in matches if match.status in (status.OK, status.TOO_FAR)]

    def _alternatives(self, fit: Fit) -> list[Match]:
        if self.template.periods is None:
            self.template.periods = guesses.periods(self.template.picture)
        alternatives = []
        for period in (sign * p for p in self.template.periods for sign in (1, -1)):
            length = float(np.hypot(*period))
            start = fit.matrix @ maps.shift(*period)
            found = refine(self.template, self.picture, start, reach=length / 16, finest=fit.level)
            alternative = self._judged(found)
            apart = self._gap(found.matrix, fit.matrix) * self.template.radius > length / 2
            # Two like objects match each other too, if half of the texture is out of view.
            full = in_view(found) > 0.6 * in_view(fit)
            is_fixed = alternative.status not in (status.NO_MATCH, status.UNDERDETERMINED)
            if apart and full and is_fixed:
                alternatives.append(alternative)
                self.has_alternatives |= found.support > fit.support / 2
        return alternatives
