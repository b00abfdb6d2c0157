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


class Keyframe(NamedTuple):
    frame: int
    #: None until a frame is measured against it.
    template: Template | None = None
    #: The uncertainty with which its nearest neighbour matched it.
    fresh: float | None = None
    #: The first fit against it, or until there is one, against the keyframe before.
    first: Fit | None = None


class Placed(NamedTuple):
    """A frame, and the map to it from the keyframe."""

    frame: int
    picture: Picture
    matrix: np.ndarray
    #: None for the keyframe itself, which inherits its `votes` and the `level` that was fitted.
    fit: Fit | None = None
    votes: Votes | None = None
    level: int = 0

    @classmethod
    def by(cls, fit: Fit, frame: int, picture: Picture) -> "Placed":
        return cls(frame, picture, fit.matrix, fit, fit.votes, fit.level)


class _Forecast(NamedTuple):
    """Where the next frame is expected."""

    #: The last step between neighbours, and whether the next is taken to repeat it.
    step: np.ndarray = np.eye(3)
    coasts: bool = False
    #: By how many pixels recent guesses were wrong.
    surprise: float = np.inf
    #: A vague fit since the last measured frame.
    hint: np.ndarray | None = None

    def guess(self, last: Placed) -> np.ndarray:
        if self.hint is not None:
            return self.hint
        return self.step @ last.matrix if self.coasts else last.matrix

    def after(self, last: Placed, placed: Placed) -> "_Forecast":
        guesses = np.array([placed.matrix, self.guess(last), last.matrix, self.step @ last.matrix])
        wrong, at_rest, coasting = maps.distances_from_first(guesses, placed.picture.shape)
        is_next = abs(placed.frame - last.frame) == 1
        step = placed.matrix @ maps.inverse(last.matrix) if is_next else self.step
        recent = 0.7 * self.surprise if self.surprise < np.inf else 4.0
        # Momentum helps a pan, and only doubles the error of a shake or a single bump.
        return _Forecast(step, coasting < 0.8 * at_rest, max(wrong, recent, 2.0))


class Track:
    """An unbroken run of measured frames. A shallow copy can go on without changing it."""

    def __init__(
        self,
        setup: Setup,
        keyframe: Keyframe,
        picture: Picture,
        pause: Callable[[], None],
        search_widely: Callable[[Search], Match] = Search.anywhere,
    ) -> None:
        self._setup, self._pause, self._search_widely = setup, pause, search_widely
        self.keyframe, self.last = keyframe, Placed(keyframe.frame, picture, np.eye(3))
        self._forecast = _Forecast()
        #: The support of the last fit that a search confirmed. None if every frame needs a search.
        self._support: float | None = None

    def attach(self, key: int, template: Template, fresh: float, *, insist: bool) -> Link | None:
        """Take a far frame as the keyframe of a new track, if it matches as a neighbour would."""
        search = Search(template, self.last.picture, np.eye(3), pause=self._pause)
        match = search.anywhere() if insist else search.at_a_glance()
        if match.status != status.OK:
            return None
        if not insist and (_has_decayed(match.fit, fresh) or _is_contested(match.fit)):
            return None
        self.start_from(Keyframe(key, template, fresh, match.fit), match.fit)
        self._confirm(match.fit, search)
        return Link.of(key, self.last.frame, match)

    def start_from(self, keyframe: Keyframe, fit: Fit) -> None:
        """Begin with a `fit` of the first frame that was found elsewhere."""
        self.keyframe, self._support = keyframe, fit.support
        self.last = Placed.by(fit, self.last.frame, self.last.picture)

    def fits_focus(self, picture: Picture) -> bool:
        """Whether neither this picture nor the last is blurred beside the other."""
        a, b = picture.sharpness, self.last.picture.sharpness
        return not (is_defocused(a, b) or is_defocused(b, a))

    def measure(self, frame: int, picture: Picture) -> Link:
        """Measure the next frame. Only a usable result moves the track on."""
        against = self._setup.settings.against
        if self.last.fit and against != "reference" and self._needs_new_keyframe(self.last.fit):
            self._rekey(self.last.fit)
        search = self._search(frame, picture)
        if (match := self._nearby(search)) is None:
            match = self._search_widely(search)
            is_lost = match.status not in (status.OK, status.TOO_FAR)
            if is_lost and self.last.fit and against != "reference":
                self._rekey(self.last.fit)
                match = self._search_widely(search := self._search(frame, picture))
            if match.status == status.OK:
                self._confirm(match.fit, search)
        if match.status == status.OK:
            placed = Placed.by(match.fit, frame, picture)
            self.last, self._forecast = placed, self._forecast.after(self.last, placed)
            if self.keyframe.fresh is None:
                self.keyframe = self.keyframe._replace(fresh=match.fit.uncertainty, first=match.fit)
        elif match.status in (status.AMBIGUOUS, status.UNDERDETERMINED):
            self._forecast = self._forecast._replace(hint=match.fit.matrix)
        return Link.of(self.keyframe.frame, frame, match)

    def _confirm(self, fit: Fit, search: Search) -> None:
        # On repeating texture a jump by one period looks like no jump at all.
        self._support = None if search.has_alternatives else fit.support

    def _needs_new_keyframe(self, fit: Fit) -> bool:
        if self._setup.settings.against == "previous" or _has_decayed(fit, self.keyframe.fresh):
            return True
        is_hidden = fit.support < _HIDDEN * (self.keyframe.first or fit).support
        return is_hidden and (_is_contested(fit) or fit.votes.misfit > _SPREAD / 2)

    def _search(self, frame: int, picture: Picture) -> Search:
        if (template := self.keyframe.template) is None:
            template = self._setup.template(self.last.picture)
            self.keyframe = self.keyframe._replace(template=template)
        allows = self._setup.allows(self.last.matrix, frame - self.last.frame)
        return Search(template, picture, self._forecast.guess(self.last), allows, self._pause)

    def _nearby(self, search: Search) -> Match | None:
        """The fit next to the guess, if it continues the motion that the track follows."""
        if (support := self._support) is None or (votes := self.last.votes) is None:
            return None
        reach, like = self._forecast.surprise, self.keyframe.first
        match = search.nearby(reach=reach, trust=votes.trust, finest=self.last.level, like=like)
        if match.status == status.OK:
            fit = match.fit
            if fit.support >= min(MAJORITY, _STEADY * support):
                return match
            # With parallax, cells drift apart without any leaving for another motion.
            spreads = fit.support > support / 2 and fit.votes.misfit < _SPREAD
            if spreads and fit.votes.keeps(votes.agrees):
                return match
        match = search.by_area(match, search.guess)
        if match.status != status.OK or match.fit.support < support / 2:
            return None
        self._support = match.fit.support
        return match

    def _rekey(self, fit: Fit) -> None:
        """Make the last frame, whose `fit` this is, the keyframe."""
        last, first = self.last, self.keyframe.first
        template, (*by_cell, misfit) = self._setup.template(last.picture), fit.votes
        cells = fit.template.cells_at(maps.project(np.linalg.inv(fit.matrix), template.centres))
        votes = Votes._make([*(field[cells] for field in by_cell), misfit])
        self.keyframe = Keyframe(last.frame, template, None, first)
        self.last = Placed(last.frame, last.picture, np.eye(3), None, votes, max(last.level - 1, 0))
        self._forecast = self._forecast._replace(hint=None)
        if self._support is not None:
            self._support = max(self._support, (first or fit).support)


def _is_contested(fit: Fit) -> bool:
    """Whether a fit lacks a majority, while something else clearly moves in view."""
    seen = fit.votes.seen
    return fit.support < 0.5 and 5 * count(seen & ~fit.votes.trust) > count(seen)


def _has_decayed(fit: Fit, fresh: float | None) -> bool:
    worse = fresh is not None and fit.uncertainty > max(_WORSE * fresh, _FINE)
    in_view = count(fit.votes.seen) / max(count(fit.sizes), 1)
    return bool(worse or in_view < _OVERLAP)
