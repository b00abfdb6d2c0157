"""Following a region that moves with the sample, forwards and backwards from the reference."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.tracking.link_graph import LinkGraph
from napari_egomotion.sequence.tracking.readings import Link, Reading
from napari_egomotion.sequence.tracking.region_template import Region, RegionTemplate
from napari_egomotion.sequence.tracking.track import Keyframe, Track
from napari_egomotion.solver import status
from napari_egomotion.solver.pair import within
from napari_egomotion.solver.pictures.picture import Picture, is_defocused
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.ranking import Match
from napari_egomotion.solver.search.search import Search

#: At most so many frames, and pixels, are read at once.
_BATCH_FRAMES, _BATCH_PIXELS = 64, 2**25
#: With less than this share in view a region is lost, and with more than that it is whole.
_LOST, _WHOLE = 0.5, 0.9
#: A match with so many times the usual unlikeness may be something else that looks similar,
_UNLIKE = 2.0
#: unless it is within this much of the usual, which resampling alone can cause.
_SLACK = 0.05
#: A step of less than this share of the region's radius cannot land on a look-alike.
_NEAR = 0.5


def follow_region(frames: Frames, setup: Setup, region: np.ndarray, monitor: Monitor) -> LinkGraph:
    """The links of `region`, which is True where to look in the reference frame."""
    reference = setup.settings.reference or 0
    _, plane = next(planes_in_order(frames, range(reference, reference + 1), monitor))
    picture, place = setup.picture(plane), Region(region)
    template = _RegionSetup(setup, place).template(picture)
    if template.picture.is_flat or not np.isfinite(template.picture.levels[0]).any():
        raise ValueError(
            f"The mask shows nothing to follow in frame {reference} of {frames.stack._label}. "
            "Draw it around some texture, and pass the frame it is drawn on as the reference."
        )
    readings = {reference: Reading(reference, None, picture.sharpness, status.NO_MATCH)}
    for order in (range(reference + 1, len(frames)), range(reference - 1, -1, -1)):
        follower = _Follower(_RegionSetup(setup, place), reference, picture, template, monitor)
        for frame, plane in planes_in_order(frames, order, monitor):
            readings[frame] = follower.read(frame, setup.picture(plane))
            monitor.tick(1)
    if not any(r.link and r.link.status == status.OK for r in readings.values()):
        raise ValueError(
            f"What the mask shows in frame {reference} of {frames.stack._label} could not be "
            "followed into any other frame. Draw it around more texture, or choose a simpler "
            'model: a round cell has no turn to measure, and needs model="translation".'
        )
    graph = LinkGraph(len(frames))
    graph.add_block([readings[t] for t in range(len(frames))], setup.shape, verify=False)
    return graph


def planes_in_order(
    frames: Frames, order: range, monitor: Monitor
) -> Iterator[tuple[int, np.ndarray]]:
    """Each frame needs the result of the one before, so only the reading is left to dask."""
    size = int(np.clip(_BATCH_PIXELS // np.prod(frames.shape), 4, _BATCH_FRAMES))
    for start in range(0, len(order), size):
        batch = order[start : start + size]
        planes = run([delayed(_read)(frames.reader(batch), batch)], monitor)[0]
        yield from ((frame, planes.pop(frame)) for frame in batch)


def _read(read: Reader, batch: range) -> dict[int, np.ndarray]:
    # A video decodes only forwards.
    return {frame: read(frame) for frame in sorted(batch)}


class _RegionSetup(Setup):
    """Makes templates of the region alone, as it lies in the last measured frame."""

    def __init__(self, setup: Setup, region: Region) -> None:
        vars(self).update(vars(setup))
        self.region = region
        #: From the reference to the last measured frame.
        self.latest = np.eye(3)

    def template(self, picture: Picture, region: np.ndarray | None = None) -> RegionTemplate:
        masked = super().template(picture, self.region.mask(self.latest)).picture
        return RegionTemplate(masked, self.settings.model, self.aspect)

    def allows(self, start: np.ndarray, steps: int) -> Callable[[np.ndarray], bool]:
        """`max_shift` limits the region's centre: a small turn of it throws the frame's far off."""
        limit = self.settings.max_shift and self.settings.max_shift * max(abs(steps), 1)
        point = maps.project(np.linalg.inv(start), self.region.centre(self.latest)[None])[0]
        return partial(within, start=start, point=point, limit=limit)


class _View(NamedTuple):
    """A frame that shows the whole region, and the map to it from the reference."""

    frame: int
    picture: Picture
    matrix: np.ndarray


class _Follower:
    """One direction in time. A small region has look-alikes, so its matches are checked."""

    def __init__(
        self, setup: _RegionSetup, frame: int, picture: Picture, first: Template, monitor: Monitor
    ) -> None:
        self._setup, self._region, self._pause = setup, setup.region, monitor.tick
        self._track = Track(setup, Keyframe(frame, first), picture, monitor.tick)
        self._reference = self._whole = _View(frame, picture, np.eye(3))
        self._templates: dict[int, RegionTemplate] = {}
        #: For each measured frame, the map and the squared uncertainty from the reference.
        self._placed = {frame: (np.eye(3), 0.0)}
        #: One less the correlation, of recent matches; None until there is one.
        self._usual: float | None = None

    def read(self, frame: int, picture: Picture) -> Reading:
        last = self._track.last
        if picture.is_flat:
            return Reading(frame, None, picture.sharpness, picture.defect, 0.0)
        if is_defocused(picture.sharpness, last.picture.sharpness):
            return Reading(frame, None, picture.sharpness, status.DEFOCUSED)
        # A match that is turned down must leave no trace in the track.
        track, link = copy(self._track), None
        if self._region.is_open or abs(frame - last.frame) == 1:
            link = track.measure(frame, picture)
        if not (self._region.is_open or (link and self._continues(link, track))):
            track = Track(self._setup, Keyframe(frame), picture, self._pause)
            link = self._find(track, link)
        if link is None or link.status in (status.NO_MATCH, status.TOO_FAR):
            defect = status.TOO_FAR if link and link.status == status.TOO_FAR else picture.defect
            return Reading(frame, None, picture.sharpness, defect, picture.contrast)

        matrix, variance = self._matrix(link), self._placed[link.key][1] + link.uncertainty**2
        if link.status == status.OK and track.last.fit:
            self._track, self._setup.latest = track, matrix
            self._placed[frame] = matrix, variance
            unlike = 1 - track.last.fit.correlation
            self._usual = unlike if self._usual is None else 0.7 * self._usual + 0.3 * unlike
            if self._region.in_view(matrix) > _WHOLE:
                self._whole = _View(frame, picture, matrix)
        if link.key > frame:
            # A graph places its frames in order, and only its root is known ahead of them.
            link = link._replace(key=self._reference.frame, matrix=matrix)
            link = link._replace(uncertainty=float(np.sqrt(variance)))
        return Reading(frame, link, picture.sharpness)

    def _matrix(self, link: Link) -> np.ndarray:
        return link.matrix @ self._placed[link.key][0]

    def _step(self, link: Link) -> float:
        """How far the region moved since it was last seen, as a share of its own size."""
        before, after = (self._region.centre(m) for m in (self._setup.latest, self._matrix(link)))
        return float(np.hypot(*(after - before))) / self._template(self._reference).radius

    def _is_alike(self, correlation: float) -> bool:
        if self._usual is None:
            return correlation > 0.5
        limit = min(_UNLIKE * self._usual, self._usual + (1 - self._usual) / 3) + _SLACK
        return 1 - correlation < limit

    def _continues(self, link: Link, track: Track) -> bool:
        """Whether the track's match is the region beyond doubt: near, in view, and as alike."""
        return bool(
            link.status == status.OK
            and track.last.fit
            and self._is_alike(track.last.fit.correlation)
            and self._step(link) < _NEAR
            and self._region.in_view(self._matrix(link)) > _LOST
        )

    def _template(self, view: _View) -> RegionTemplate:
        if view.frame not in self._templates:
            setup = copy(self._setup)
            setup.latest = view.matrix
            kept = {t: x for t, x in self._templates.items() if t == self._reference.frame}
            self._templates = kept | {view.frame: setup.template(view.picture)}
        return self._templates[view.frame]

    def _find(self, track: Track, offered: Link | None) -> Link | None:
        """Look all over the first frame of a new track, and compare all places that match."""
        frame, picture, *_ = track.last
        against, refused = self._setup.settings.against, None
        views = {view.frame: view for view in (self._whole, self._reference)}
        for view in [self._reference] if against == "reference" else views.values():
            self._pause()
            template, back = self._template(view), np.linalg.inv(view.matrix)
            guess = self._setup.latest @ back
            allows = self._setup.allows(guess, frame - self._track.last.frame)
            starts = [guess, *template.places(picture, guess)]
            if offered and offered.status != status.NO_MATCH:
                starts.append(self._matrix(offered) @ back)
            matches = [
                match
                for match in matches_near(template, picture, starts, allows)
                if self._region.in_view(match.fit.matrix @ view.matrix) > _LOST
            ]
            links = [Link.of(view.frame, frame, match) for match in matches]
            trusted = [k for k, m in enumerate(matches) if self._is_trusted(links[k], m)]
            if not trusted:
                continue
            # Of matches that are all alike, one that is possible and near comes first.
            k = min(
                trusted,
                key=lambda k: (links[k].status == status.TOO_FAR, self._step(links[k]) > _NEAR),
            )
            best, link = matches[k], links[k]
            if best.status != status.TOO_FAR and self._step(link) > _NEAR:
                # Far from where it was, it may be any of the look-alikes that were there before.
                earlier = self._whole
                own = earlier.matrix @ back
                before = matches_near(
                    template, earlier.picture, list(template.places(earlier.picture, own))
                )
                if _has_twin(best, matches, best.fit.matrix) or _has_twin(best, before, own):
                    return link._replace(status=status.NO_MATCH)
            if best.status == status.OK:
                track.start_from(Keyframe(view.frame, template), best.fit)
                return link
            refused = link
        return refused

    def _is_trusted(self, link: Link, match: Match) -> bool:
        """A region may change at once, but only one that stayed in its place is taken for it."""
        stayed = abs(link.frame - self._track.last.frame) == 1 and self._step(link) < _NEAR / 2
        least = (1 - (self._usual or 1.0)) / 2
        return self._is_alike(match.fit.correlation) or (stayed and match.fit.correlation > least)


def matches_near(
    template: Template,
    picture: Picture,
    starts: list[np.ndarray],
    allows: Callable[[np.ndarray], bool] = lambda matrix: True,
) -> list[Match]:
    """What matches next to the starts, the most alike first."""
    searches = (Search(template, picture, start, allows) for start in starts)
    matches = (search.nearby(reach=4) for search in searches)
    found = (match for match in matches if match.status != status.NO_MATCH)
    return sorted(found, key=lambda match: -match.fit.correlation)


def _has_twin(best: Match, matches: list[Match], own: np.ndarray) -> bool:
    """Whether a match that lies apart from `own` is nearly as alike as the best."""
    template, unlike = best.fit.template, 1 - best.fit.correlation
    middle = template.from_unit[:2, 2]
    return any(
        match.status != status.TOO_FAR
        and not within(match.fit.matrix, start=own, point=middle, limit=template.radius / 4)
        and 1 - match.fit.correlation < unlike + min(unlike, (1 - unlike) / 3) + _SLACK
        for match in matches
    )
