"""The first pass: the stack in blocks of consecutive frames, each measured by itself.

A block's last frame is the next block's first. The blocks depend only on the stack's shape and
a video's entry points, so that neither the chunking nor the scheduler can change a result.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.audit import Audit, audit
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tracking.anchor import Anchor, find_anchor
from napari_egomotion.sequence.tracking.readings import Link, Reading
from napari_egomotion.sequence.tracking.track import Keyframe, Track
from napari_egomotion.solver import status
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.search.ranking import Match, is_broad
from napari_egomotion.solver.search.search import Search
from napari_egomotion.solver.underfit import better_model

#: A block has at most this many frames, and this many pixels, since lazy ones are read at once.
_BLOCK_FRAMES, _BLOCK_PIXELS = 64, 2**26
#: So many pixels take longer than a block's first search and its audits.
_WORTH_A_BLOCK = 2**24
#: After so many wide searches in vain, a block leaves hard frames to the film's model.
_PATIENCE = 3
#: A search was needed if it found a frame this share of the radius from its guess.
_JUMP = 0.1
#: The film's model takes a few seconds at most for so many pixels.
_BRIEF = 2**22
#: Where this share of the cells follows every link, one audit in so many frames is enough.
_UNANIMOUS, _AUDIT_EVERY = 0.95, 128


class Block(NamedTuple):
    readings: list[Reading]
    #: Of the link with the least support, and of the last. A clean block may have none.
    audits: list[Audit]
    #: A richer model that fits the last frame clearly better.
    better_model: str
    #: Whether frames were placed without the search that they asked for.
    is_hasty: bool


class _Sample(NamedTuple):
    """A link that may be audited."""

    support: float
    keyframe: Picture
    picture: Picture
    matrix: np.ndarray


def is_brief(count: int, pixels: int) -> bool:
    return count * pixels <= _BRIEF


def measure_blocks(frames: Frames, setup: Setup, monitor: Monitor) -> list[Block]:
    blocks = _blocks(frames)
    anchor = find_anchor(frames, setup, monitor)
    shared = delayed(None if setup.settings.against == "previous" else anchor, traverse=False)
    work = partial(delayed(_measure_group), setup, shared, monitor, len(frames))
    return [block for group in frames.run_spans(work, blocks, monitor) for block in group]


def _blocks(frames: Frames) -> list[range]:
    count, pixels = len(frames), frames.shape[0] * frames.shape[1]
    length = min(_BLOCK_FRAMES, max(8, _BLOCK_PIXELS // pixels))
    # An even number keeps two cores busy. A short stack of large frames is still shared out.
    least = min(count // 24, 4, count * pixels // _WORTH_A_BLOCK)
    number = max(2 * int(np.ceil((count - 1) / length / 2)), least) if count > 8 else 1
    edges = np.linspace(0, count - 1, number + 1).round().astype(int).tolist()
    # A block that starts at an entry point decodes no frame in vain.
    reach = (count - 1) // number // 2 - 1
    for k, edge in enumerate(edges[1:-1], 1):
        entries = frames.stack._entry_point(edge), frames.stack._entry_point(edge + reach)
        entry = min(entries, key=lambda entry: abs(entry - edge))
        edges[k] = entry if abs(entry - edge) <= reach else edge
    return [range(start, last + 1) for start, last in pairwise(edges)]


def _measure_group(
    setup: Setup,
    anchor: Anchor | None,
    monitor: Monitor,
    count: int,
    read: Reader,
    blocks: Sequence[range],
) -> list[Block]:
    @lru_cache(1)
    def picture(frame: int) -> Picture:
        if anchor and frame == anchor.frame:
            return anchor.template.picture
        return setup.picture(read(frame))

    return [_Tracker(setup, anchor, monitor, count).measure(block, picture) for block in blocks]


class _Tracker:
    """Keeps to one track across bad frames, and starts another after a cut."""

    def __init__(self, setup: Setup, anchor: Anchor | None, monitor: Monitor, count: int) -> None:
        self._setup, self._anchor, self._monitor = setup, anchor, monitor
        self._is_brief = is_brief(count, setup.shape[0] * setup.shape[1])
        self._only_anchor = setup.settings.against == "reference"
        self._current: Track | None = None
        #: The last frame that matched nothing. It is the first of a scene if the next matches it.
        self._pending: Track | None = None
        self._searches_in_vain = self._needless_searches = 0
        self._samples: list[_Sample] = []

    def measure(self, block: range, picture: Callable[[int], Picture]) -> Block:
        readings = []
        for frame in block:
            readings.append(self._read(frame, picture(frame)))
            self._monitor.tick(frame != block.start)
        samples, last = self._samples, self._current.last if self._current else None
        is_unanimous = bool(samples) and samples[0].support > _UNANIMOUS
        if is_unanimous:
            samples = samples[:1] if block.start % _AUDIT_EVERY < len(block) - 1 else []
        elif samples and samples[0] is samples[1]:
            samples = samples[:1]
        audits = [
            audit(*sample[1:], self._setup, quick=is_unanimous and not self._is_brief)
            for sample in samples
        ]
        better = better_model(last.fit, last.picture) if last and last.fit else ""
        return Block(readings, audits, better, self._is_hasty)

    def _read(self, frame: int, picture: Picture) -> Reading:
        defect = ""
        if picture.is_flat:
            return Reading(frame, None, picture.sharpness, picture.defect, 0.0)
        if self._only_anchor and self._anchor and frame == self._anchor.frame:
            self._current = None
        for track in (self._current, self._pending):
            if track and (self._only_anchor or track.fits_focus(picture)):
                link = track.measure(frame, picture)
                if link.status == status.OK and (fit := track.last.fit):
                    last = _Sample(fit.support, fit.template.picture, picture, link.matrix)
                    weakest = min([*self._samples[:1], last], key=lambda x: x.support)
                    self._samples = [weakest, last]
                # Noise can seem to match vaguely.
                vague = link.status not in (status.OK, status.TOO_FAR) and picture.is_white
                if not (vague or link.status in (status.NO_MATCH, status.TOO_FAR)):
                    self._current, self._pending = track, None
                    return Reading(frame, link, picture.sharpness)
                defect = link.status if link.status == status.TOO_FAR else defect
        if attached := self._start(frame, picture):
            return Reading(frame, attached, picture.sharpness)
        return Reading(frame, None, picture.sharpness, defect or picture.defect, picture.contrast)

    def _search_widely(self, search: Search) -> Match:
        """Keypoints are left to the bridges, and turns are tried only while they help."""
        if self._only_anchor:
            return search.anywhere()
        if self._is_hasty:
            return search.nearby(reach=np.inf)
        if self._searches_in_vain >= _PATIENCE or search.picture.is_white:
            match = search.at_a_glance()
        else:
            match = search.anywhere(turns=not self._searches_in_vain, keypoints=False)
        self._searches_in_vain += search.was_in_vain
        gap = maps.distance(match.fit.matrix, search.guess, self._setup.shape)
        is_jump = is_broad(match) and gap > _JUMP * search.template.radius
        self._needless_searches += not is_jump
        return match

    @property
    def _is_hasty(self) -> bool:
        """A brief film that keeps asking for searches is measured sooner by its model."""
        return self._is_brief and self._needless_searches > _PATIENCE

    def _start(self, frame: int, picture: Picture) -> Link | None:
        anchor = self._anchor
        own = anchor.template if anchor and frame == anchor.frame else None
        keyframe, insist = Keyframe(frame, own), self._only_anchor
        track = Track(self._setup, keyframe, picture, self._monitor.tick, self._search_widely)
        if own:
            self._current, self._pending = track, None
            return None
        if anchor and not self._current:
            follows = frame > anchor.frame and anchor.fresh
            if (insist or (follows and track.fits_focus(anchor.template.picture))) and (
                link := track.attach(anchor.frame, anchor.template, anchor.fresh, insist=insist)
            ):
                self._current = track
                return link
        if insist:
            return None
        # A frame of noise must not displace the first frame of a new scene.
        if self._current is None and not picture.is_white:
            self._current = track
        elif not (self._pending and picture.is_white and not self._pending.last.picture.is_white):
            self._pending = track
        return None
