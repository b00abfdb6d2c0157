"""Following consecutive frames against a keyframe, and choosing the next keyframe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tracking.readings import Link
from napari_egomotion.solver import status
from napari_egomotion.solver.cells import Votes, count
from napari_egomotion.solver.pictures.picture import Picture, is_defocused
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.refine import Fit
from napari_egomotion.solver.search.ranking import MAJORITY, Match
from napari_egomotion.solver.search.search import Search

#: A keyframe is replaced when less than this share of it is still in view,
_OVERLAP = 0.65
#: or when frames match it with this many times the uncertainty of its neighbour,
_WORSE = 2.0
#: unless that is still below this many pixels.
_FINE = 0.01
#: or when things that move on their own leave less than this share of its first support.
_HIDDEN = 0.65
#: A fit that keeps this share of the last searched fit's support is the same motion.
_STEADY = 0.8
#: So is one that keeps its cells, with up to this misfit.
_SPREAD = 1.0
_STILL = np.eye(3)


class Placed(NamedTuple):
    """A frame, and the map to it from the keyframe."""

    frame: int
    picture: Picture
    matrix: np.ndarray


class Track:
    """An unbroken run of measured frames."""

    def __init__(
        self,
        setup: Setup,
        frame: int,
        picture: Picture,
        pause: Callable[[], None],
        search_widely: Callable[[Search], Match] = Search.anywhere,
    ) -> None:
        self._setup, self._pause, self._search_widely = setup, pause, search_widely
        self.key, self.last = frame, Placed(frame, picture, np.eye(3))
        self._template: Template | None = None
        #: The last frame's fit, if it was against the present keyframe.
        self.fit: Fit | None = None
        #: The uncertainty of the keyframe's nearest neighbour.
        self._fresh: float | None = None
        #: The support of the last fit that a search confirmed; None until there is one.
        self._support: float | None = None
        #: The first fit against the latest keyframe that has one.
        self._first: Fit | None = None
        #: The last fit's votes, carried over to the cells of a new keyframe.
        self._votes: Votes | None = None
        self._repeats = False
        self._level = 0
        #: The last step between neighbours, and the step that the next guess assumes.
        self._step = self._velocity = np.eye(3)
        #: By how many pixels recent guesses were wrong.
        self._surprise = np.inf
        self._hint: np.ndarray | None = None

    def use(self, template: Template) -> None:
        """Take a template of the first frame that is already prepared."""
        self._template = template

    def attach(self, key: int, template: Template, fresh: float, *, insist: bool) -> Link | None:
        """Take a far frame as the keyframe of a new track, if it matches as a neighbour would."""
        frame, picture, _ = self.last
        search = Search(template, picture, np.eye(3), pause=self._pause)
        match = search.anywhere() if insist else search.at_a_glance()
        if match.status != status.OK:
            return None
        if not insist and (_has_decayed(match.fit, fresh) or _is_contested(match.fit)):
            return None
        self.key, self._template, self._fresh = key, template, fresh
        self.last, self.fit = Placed(frame, picture, match.fit.matrix), match.fit
        self._support, self._repeats = match.fit.support, search.has_alternatives
        self._level, self._first = match.fit.level, match.fit
        return Link.of(key, frame, match)

    def fits_focus(self, picture: Picture) -> bool:
        """Whether neither this picture nor the last is blurred beside the other."""
        a, b = picture.sharpness, self.last.picture.sharpness
        return not (is_defocused(a, b) or is_defocused(b, a))

    def measure(self, frame: int, picture: Picture) -> Link:
        """Measure the next frame. Only a usable result moves the track on."""
        against = self._setup.settings.against
        movable = against != "reference" and self.key != self.last.frame
        if movable and (against == "previous" or self._needs_new_keyframe()):
            self._rekey()
            movable = False
        search = self._search(frame, picture)
        match = self._nearby(search)
        if match is None:
            match = self._search_widely(search)
            if movable and match.status not in (status.OK, status.TOO_FAR):
                self._rekey()
                search = self._search(frame, picture)
                match = self._search_widely(search)
            if match.status == status.OK:
                self._support, self._repeats = match.fit.support, search.has_alternatives
        if match.status == status.OK:
            self._advance(Placed(frame, picture, match.fit.matrix), match.fit, search.guess)
        elif match.status in (status.AMBIGUOUS, status.UNDERDETERMINED):
            self._hint = match.fit.matrix
        return Link.of(self.key, frame, match)

    def _needs_new_keyframe(self) -> bool:
        if self.fit is None:
            return False
        first = self._first or self.fit
        hidden = self.fit.support < _HIDDEN * first.support and (
            _is_contested(self.fit) or self.fit.votes.misfit > _SPREAD / 2
        )
        return hidden or _has_decayed(self.fit, self._fresh)

    def _search(self, frame: int, picture: Picture) -> Search:
        if self._template is None:
            self._template = self._setup.template(self.last.picture)
        guess = self._velocity @ self.last.matrix if self._hint is None else self._hint
        allows = self._setup.allows(self.last.matrix, frame - self.last.frame)
        return Search(self._template, picture, guess, allows, self._pause)

    def _nearby(self, search: Search) -> Match | None:
        """The fit next to the guess, if it continues the motion that the track follows."""
        # On repeating texture a jump by one period looks like no jump at all.
        if self._support is None or self._repeats:
            return None
        last = self.fit.votes if self.fit else self._votes
        trust = last.trust if last else None
        match = search.nearby(
            reach=self._surprise, trust=trust, finest=self._level, like=self._first
        )
        if match.status == status.OK and match.fit.support >= min(
            MAJORITY, _STEADY * self._support
        ):
            return match
        # With parallax, cells drift apart without any leaving for another motion.
        spreads = match.fit.support > self._support / 2 and match.fit.votes.misfit < _SPREAD
        if match.status == status.OK and spreads and last and match.fit.votes.keeps(last.agrees):
            return match
        match = search.by_area(match, search.guess)
        if match.status != status.OK or match.fit.support < self._support / 2:
            return None
        self._support = match.fit.support
        return match

    def _advance(self, placed: Placed, fit: Fit, guess: np.ndarray) -> None:
        guesses = np.array([placed.matrix, guess, self.last.matrix, self._step @ self.last.matrix])
        wrong, at_rest, coasting = maps.distances_from_first(guesses, self._setup.shape)
        if abs(placed.frame - self.last.frame) == 1:
            self._step = placed.matrix @ maps.inverse(self.last.matrix)
        # Momentum helps a pan, and only doubles the error of a shake or a single bump.
        self._velocity = self._step if coasting < 0.8 * at_rest else _STILL
        recent = 0.7 * self._surprise if self._surprise < np.inf else 4.0
        self._surprise = max(wrong, recent, 2.0)
        self.last, self.fit, self._hint, self._level = placed, fit, None, fit.level
        if self._fresh is None:
            self._fresh, self._first = fit.uncertainty, fit

    def _rekey(self) -> None:
        template, self._votes = self._setup.template(self.last.picture), None
        if self.fit:
            places = maps.project(np.linalg.inv(self.fit.matrix), template.centres)
            cells, (*fields, misfit) = self.fit.template.cells_at(places), self.fit.votes
            seen, correlation, trust, agrees = (field[cells] for field in fields)
            self._votes = Votes(seen, correlation, trust, agrees, misfit)
            self._support = max(self._support or 0, (self._first or self.fit).support)
        self.key, self.last = self.last.frame, self.last._replace(matrix=np.eye(3))
        self._template, self.fit, self._fresh, self._hint = template, None, None, None
        self._level = max(self._level - 1, 0)


def _is_contested(fit: Fit) -> bool:
    """Whether a fit lacks a majority, while something else clearly moves in view."""
    seen = fit.votes.seen
    return fit.support < 0.5 and 5 * count(seen & ~fit.votes.trust) > count(seen)


def _has_decayed(fit: Fit, fresh: float | None) -> bool:
    worse = fresh is not None and fit.uncertainty > max(_WORSE * fresh, _FINE)
    in_view = count(fit.votes.seen) / max(count(fit.sizes), 1)
    return bool(worse or in_view < _OVERLAP)
