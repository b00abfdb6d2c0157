"""The first pass: the stack in blocks of consecutive frames, each measured by itself.

A block's last frame is the next block's first. The blocks depend only on the stack's shape and
a video's entry points, so that neither the chunking nor the scheduler can change a result.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from dask import delayed

from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.tracking.anchor import Anchor, find_anchor
from napari_egomotion.sequence.tracking.readings import Link, Reading
from napari_egomotion.sequence.tracking.track import Track
from napari_egomotion.solver import status
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.underfit import better_model

#: A block has at most this many frames, and this many pixels, since lazy ones are read at once.
_BLOCK_FRAMES, _BLOCK_PIXELS = 64, 2**26


def measure_blocks(frames: Frames, recipe: Recipe, monitor: Monitor) -> list[list[Reading]]:
    blocks = _blocks(frames)
    anchor = find_anchor(frames, recipe, monitor)
    shared = delayed(None if recipe.settings.against == "previous" else anchor, traverse=False)
    # A video is decoded from its entry points, so the blocks between two of them share a task.
    groups: dict[int, list[range]] = {}
    for block in blocks:
        groups.setdefault(frames.entry_point(block.start), []).append(block)
    spans = [range(group[0].start, group[-1].stop) for group in groups.values()]
    tasks = [
        delayed(_measure_group)(frames.reader(span), group, recipe, shared, monitor)
        for span, group in zip(spans, groups.values(), strict=True)
    ]
    results = run(tasks, monitor, (len(span) - 1 for span in spans))
    return [readings for group in results for readings in group]


def _blocks(frames: Frames) -> list[range]:
    count, pixels = len(frames), frames.shape[0] * frames.shape[1]
    length = min(_BLOCK_FRAMES, max(8, _BLOCK_PIXELS // pixels))
    # An even number keeps two cores busy, and a short stack of large frames is still shared out.
    number = (
        max(2 * int(np.ceil((count - 1) / length / 2)), min(count // 24, 4)) if count > 8 else 1
    )
    edges = np.linspace(0, count - 1, number + 1).round().astype(int).tolist()
    # A block that starts at an entry point decodes no frame in vain.
    reach = (count - 1) // number // 2 - 1
    for k, edge in enumerate(edges[1:-1], 1):
        entries = frames.entry_point(edge), frames.entry_point(edge + reach)
        entry = min(entries, key=lambda entry: abs(entry - edge))
        edges[k] = entry if abs(entry - edge) <= reach else edge
    return [range(start, last + 1) for start, last in pairwise(edges)]


def _measure_group(
    read: Reader, blocks: Sequence[range], recipe: Recipe, anchor: Anchor | None, monitor: Monitor
) -> list[list[Reading]]:
    latest: dict[int, Picture] = {}

    def pictures(block: range) -> Iterator[tuple[int, Picture]]:
        nonlocal latest
        for frame in block:
            if frame not in latest:
                is_anchor = anchor is not None and frame == anchor.frame
                latest = {
                    frame: anchor.template.picture
                    if anchor and is_anchor
                    else recipe.picture(read(frame))
                }
            yield frame, latest[frame]
            monitor.tick(frame != block.start)

    return [_Block(recipe, anchor, monitor).measure(pictures(block)) for block in blocks]


class _Block:
    """Keeps to one track across bad frames, and starts another after a cut."""

    def __init__(self, recipe: Recipe, anchor: Anchor | None, monitor: Monitor) -> None:
        self._recipe, self._anchor, self._monitor = recipe, anchor, monitor
        self._only_anchor = recipe.settings.against == "reference"
        self._current: Track | None = None
        #: The last frame that matched nothing. It is the first of a scene if the next matches it.
        self._pending: Track | None = None

    def measure(self, pictures: Iterator[tuple[int, Picture]]) -> list[Reading]:
        readings = [self._read(frame, picture) for frame, picture in pictures]
        track = self._current
        if track and track.fit and (better := better_model(track.fit, track.last.picture)):
            readings[-1] = readings[-1]._replace(better_model=better)
        return readings

    def _read(self, frame: int, picture: Picture) -> Reading:
        tried, defect = [], ""
        if picture.is_flat:
            return Reading(frame, None, picture.sharpness, picture.defect, 0.0)
        if self._only_anchor and self._anchor and frame == self._anchor.frame:
            self._current = None
        for track in (self._current, self._pending):
            if track and (self._only_anchor or track.fits_focus(picture)):
                last = track.last.frame
                link = track.measure(frame, picture)
                # Noise can seem to match vaguely.
                vague = link.status not in (status.OK, status.TOO_FAR) and picture.is_white
                if not (vague or link.status in (status.NO_MATCH, status.TOO_FAR)):
                    self._current, self._pending = track, None
                    return Reading(frame, link, picture.sharpness)
                tried.append(last)
                defect = link.status if link.status == status.TOO_FAR else defect
        if attached := self._start(frame, picture):
            return Reading(frame, attached, picture.sharpness)
        defect = defect or picture.defect
        return Reading(frame, None, picture.sharpness, defect, picture.contrast, tuple(tried))

    def _start(self, frame: int, picture: Picture) -> Link | None:
        track, anchor = Track(self._recipe, frame, picture, self._monitor.tick), self._anchor
        if anchor and frame == anchor.frame:
            track.use(anchor.template)
            self._current, self._pending = track, None
            return None
        if anchor and not self._current:
            wanted = (
                frame > anchor.frame and anchor.fresh and track.fits_focus(anchor.template.picture)
            )
            if self._only_anchor or wanted:
                link = track.attach(
                    anchor.frame, anchor.template, anchor.fresh, insist=self._only_anchor
                )
                if link:
                    self._current = track
                    return link
        if not self._only_anchor:
            # A frame of noise must not displace the first frame of a new scene.
            if self._current is None and not picture.is_white:
                self._current = track
            elif not (
                self._pending and picture.is_white and not self._pending.last.picture.is_white
            ):
                self._pending = track
        return None
