"""Following a region that moves with the sample, forwards and backwards from the reference.

This takes the place of a block's pairs: each frame needs the place of the region in the one before.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from dask import delayed
from scipy import ndimage

from napari_egomotion.geometry import maps, models
from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status
from napari_egomotion.solver.pair import within
from napari_egomotion.solver.pictures.picture import Picture, is_defocused
from napari_egomotion.solver.pictures.template import Template, motions_and_forms
from napari_egomotion.solver.search.guess import DETAIL
from napari_egomotion.solver.search.overlap import detail, peaks
from napari_egomotion.solver.search.ranking import Match
from napari_egomotion.solver.search.search import Search
from napari_egomotion.stacks.stack import stack_label

#: A region is sought on the coarsest level where it still has this many pixels.
_SOUGHT_PIXELS = 400
_MOST_PLACES = 4
#: At most so many frames, and pixels, are read at once.
_BATCH_FRAMES, _BATCH_PIXELS = 64, 2**25
#: With less than this share in view a region is lost, and with more than that it is whole.
_LOST, _WHOLE = 0.5, 0.9
#: A match with so many times the usual misfit may be something else that looks similar,
_UNLIKE = 2.0
#: unless it is within this much of the usual, which resampling alone can cause.
_SLACK = 0.05
#: A step of less than this share of the region's radius cannot land on a look-alike.
_NEAR = 0.5


class Region:
    """A mask on the reference frame. Matrices map that frame to another."""

    def __init__(self, mask: np.ndarray) -> None:
        self._mask = mask
        rim = np.concatenate([mask[0], mask[-1], mask[:, 0], mask[:, -1]])
        #: Whether it is everything but some holes, and so takes in what comes into view later.
        self.is_open = bool(rim.mean() > 0.5)
        points = np.argwhere(mask)[:, ::-1]
        self.points = points[np.linspace(0, len(points) - 1, 499).astype(int)].astype(float)

    def mask(self, matrix: np.ndarray) -> np.ndarray:
        from skimage import transform

        # A hole that the edge cuts may go on beyond it.
        mode = "edge" if self.is_open else "constant"
        moved = transform.warp(self._mask.astype(np.float32), np.linalg.inv(matrix), mode=mode)
        return np.asarray(moved > 0.5)

    def centre(self, matrix: np.ndarray) -> np.ndarray:
        """The (x, y) of its middle in a frame, or of the frame's if it has no bounds."""
        if self.is_open:
            return maps.centre(self._mask.shape)
        return maps.project(matrix, self.points).mean(axis=0)

    def in_view(self, matrix: np.ndarray) -> float:
        """The share of it that a frame shows."""
        if self.is_open:
            return 1.0
        points, size = maps.project(matrix, self.points), np.array(self._mask.shape[::-1])
        return float(np.all((points > -1) & (points < size), axis=1).mean())


class RegionTemplate(Template):
    """A template whose fits are judged over its unmasked part, and not over the whole frame."""

    def __init__(self, picture: Picture, model: str, aspect: float = 1.0) -> None:
        super().__init__(picture, model, aspect)
        (top, bottom), (left, right) = (e[[0, -1]].astype(int) for e in (self.rows, self.columns))
        self._size = max(int(bottom - top), 2), max(int(right - left), 2)
        self._corner = maps.shift(left, top)
        self.to_unit = models.unit_coordinates(self._size, aspect) @ np.linalg.inv(self._corner)
        self.from_unit = np.linalg.inv(self.to_unit)
        self.radius = float(self.from_unit[1, 1])
        self.metric = models.pixel_metric(self._size, aspect)
        centres = maps.project(self.to_unit, self.centres)
        self.cell_motions, self.cell_forms = motions_and_forms(centres, model)

    def conform(self, matrix: np.ndarray) -> np.ndarray:
        nearest = models.nearest(matrix @ self._corner, self.model, self._size, self.aspect)
        return nearest @ np.linalg.inv(self._corner)

    def places(self, picture: Picture, guess: np.ndarray) -> Iterator[np.ndarray]:
        """`guess` moved to where the picture looks most like the region, the best place first."""
        from skimage import transform

        area = np.count_nonzero(np.isfinite(self.picture.levels[0]))
        level = min(int(np.log2(max(area / _SOUGHT_PIXELS, 1)) / 2), len(picture.levels) - 1)
        down, up = maps.to_level(level), maps.to_level(-level)
        # The region keeps its last turn and size, and is put where all of it shows.
        middle = self.from_unit[:2, 2]
        turned = maps.shift(*maps.centre(picture.shape) - maps.project(guess, middle[None])[0])
        turned = turned @ guess
        to_source = down @ np.linalg.inv(turned) @ up
        patch = transform.warp(self.picture.levels[level], to_source, cval=np.nan, clip=False)
        boxes = ndimage.find_objects(np.isfinite(patch).astype(np.uint8))
        if not boxes:
            return
        rows, columns = boxes[0]
        both = detail(patch, DETAIL)[rows, columns], detail(picture.levels[level], DETAIL)
        found = peaks(*both, _LOST, _MOST_PLACES)
        for row, column in (x.shift for x in found if x.height > found[0].height / 2):
            yield up @ maps.shift(column - columns.start, row - rows.start) @ down @ turned


def follow_region(
    frames: Frames, setup: Setup, region: Region, monitor: Monitor
) -> tuple[np.ndarray, list[str]]:
    """The map from the reference to each frame, and whether the region was found there."""
    reference = setup.settings.reference or 0
    _, plane = next(planes_in_order(frames, range(reference, reference + 1), monitor))
    first = _View.of(reference, setup.picture(plane), np.eye(3), region, setup)
    masked = first.template.picture
    if masked.is_flat or not np.isfinite(masked.levels[0]).any():
        raise ValueError(
            f"The mask shows nothing to follow in frame {reference} of "
            f"{stack_label(frames.stack)}. "
            "Draw it around some texture, and pass the frame it is drawn on as the reference."
        )
    matrices, statuses = np.tile(np.eye(3), (len(frames), 1, 1)), [status.OK] * len(frames)
    for order in (range(reference + 1, len(frames)), range(reference - 1, -1, -1)):
        follower = _Follower(setup, region, first, monitor.tick)
        for frame, plane in planes_in_order(frames, order, monitor):
            statuses[frame] = follower.follow(frame, setup.picture(plane))
            matrices[frame] = follower.matrix
            monitor.tick(1)
    return matrices, statuses


def planes_in_order(
    frames: Frames, order: range, monitor: Monitor
) -> Iterator[tuple[int, np.ndarray]]:
    """Each frame needs the result of the one before, so only the reading is left to dask."""
    size = int(
        np.clip(
            _BATCH_PIXELS // (np.prod(frames.shape) * frames.slices),
            1 if frames.slices > 1 else 4,
            _BATCH_FRAMES,
        )
    )
    for start in range(0, len(order), size):
        batch = order[start : start + size]
        planes = run([delayed(_read)(frames.reader(batch), batch)], monitor)[0]
        yield from ((frame, planes.pop(frame)) for frame in batch)


def _read(read: Reader, batch: range) -> dict[int, np.ndarray]:
    # A video decodes only forwards.
    return {frame: read(frame) for frame in sorted(batch)}


class _View(NamedTuple):
    """A frame that shows the region, the map to it from the reference, and the region there."""

    frame: int
    picture: Picture
    matrix: np.ndarray
    template: RegionTemplate

    @classmethod
    def of(
        cls, frame: int, picture: Picture, matrix: np.ndarray, region: Region, setup: Setup
    ) -> "_View":
        masked = setup.picture(picture.plane, region.mask(matrix))
        return cls(frame, picture, matrix, RegionTemplate(masked, setup.model.name, setup.aspect))


class _Follower:
    """One direction in time. A small region has look-alikes, so its matches are checked."""

    def __init__(
        self, setup: Setup, region: Region, reference: _View, pause: Callable[[], None]
    ) -> None:
        self._setup, self._region, self._pause = setup, region, pause
        #: The keyframe is a recent frame that shows the whole region.
        self._reference = self._keyframe = reference
        #: The last frame in which the region was found, and the map to it from the reference.
        self._frame, self._picture, self.matrix = reference[:3]
        #: One less the correlation, of recent matches and of the keyframe's first.
        self._usual: float | None = None
        self._fresh: float | None = None

    def follow(self, frame: int, picture: Picture) -> str:
        if picture.is_flat:
            return picture.defect
        if is_defocused(picture.sharpness, self._picture.sharpness):
            return status.DEFOCUSED
        view, match = self._next_to_last(frame, picture) or self._anywhere(frame, picture)
        if match is None or match.status == status.NO_MATCH:
            return picture.defect
        if match.status != status.OK:
            return match.status
        self._frame, self._picture, self.matrix = frame, picture, match.fit.matrix @ view.matrix
        misfit = 1 - match.fit.correlation
        self._usual = misfit if self._usual is None else 0.7 * self._usual + 0.3 * misfit
        self._fresh = misfit if self._fresh is None else self._fresh
        has_aged = misfit > self._fresh + _SLACK / 2 or misfit > 2 * _SLACK or self._region.is_open
        if has_aged and self._region.in_view(self.matrix) > _WHOLE:
            self._keyframe = _View.of(frame, picture, self.matrix, self._region, self._setup)
            self._fresh = None
        return status.OK

    def _search(self, view: _View, frame: int, picture: Picture) -> Search:
        """`max_shift` limits the region's centre: a small turn of it throws the frame's far off."""
        guess, limit = self.matrix @ np.linalg.inv(view.matrix), self._setup.settings.max_shift
        limit = limit and limit * abs(frame - self._frame)
        allows = partial(within, start=guess, point=self._region.centre(view.matrix), limit=limit)
        return Search(view.template, picture, guess, allows, self._pause)

    def _next_to_last(self, frame: int, picture: Picture) -> tuple[_View, Match] | None:
        """The match, if it is the region beyond doubt: near, in view, and as alike as usual."""
        view = self._keyframe
        search = self._search(view, frame, picture)
        if self._region.is_open:
            return view, search.anywhere()
        if abs(frame - self._frame) > 1:
            return None
        match = search.nearby(reach=view.template.radius * _NEAR)
        matrix = match.fit.matrix @ view.matrix
        is_near = self._step(matrix) < _NEAR and self._region.in_view(matrix) > _LOST
        is_found = match.status == status.OK and is_near and self._is_alike(match.fit.correlation)
        return (view, match) if is_found else None

    def _anywhere(self, frame: int, picture: Picture) -> tuple[_View, Match | None]:
        """Look all over the frame, and compare all places that match."""
        refused, earlier = None, self._keyframe
        for view in {view.frame: view for view in (earlier, self._reference)}.values():
            self._pause()
            search, template = self._search(view, frame, picture), view.template
            starts = [search.guess, *template.places(picture, search.guess)]
            matches = [
                match
                for match in matches_near(template, picture, starts, search.allows)
                if self._region.in_view(match.fit.matrix @ view.matrix) > _LOST
            ]
            steps = [self._step(match.fit.matrix @ view.matrix) for match in matches]
            trusted = [k for k, x in enumerate(matches) if self._is_trusted(frame, x, steps[k])]
            if not trusted:
                continue
            # Of matches that are all alike, one that is possible and near comes first.
            k = min(trusted, key=lambda k: (matches[k].status == status.TOO_FAR, steps[k] > _NEAR))
            best = matches[k]
            if best.status != status.TOO_FAR and steps[k] > _NEAR:
                # Far from where it was, it may be any of the look-alikes that were there before.
                own = earlier.matrix @ np.linalg.inv(view.matrix)
                places = list(template.places(earlier.picture, own))
                before = matches_near(template, earlier.picture, places)
                if _has_twin(best, matches, best.fit.matrix) or _has_twin(best, before, own):
                    return view, None
            if best.status == status.OK:
                return view, best
            refused = best
        return earlier, refused

    def _step(self, matrix: np.ndarray) -> float:
        """How far the region moved since it was last seen, as a share of its own size."""
        before, after = (self._region.centre(m) for m in (self.matrix, matrix))
        return float(np.hypot(*(after - before))) / self._reference.template.radius

    def _is_alike(self, correlation: float) -> bool:
        if self._usual is None:
            return correlation > 0.5
        limit = min(_UNLIKE * self._usual, self._usual + (1 - self._usual) / 3) + _SLACK
        return 1 - correlation < limit

    def _is_trusted(self, frame: int, match: Match, step: float) -> bool:
        """A region may change at once, but only one that stayed in its place is taken for it."""
        stayed = abs(frame - self._frame) == 1 and step < _NEAR / 2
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
